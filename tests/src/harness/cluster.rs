//! A cluster, run the way an operator would run it.

use std::sync::Arc;

use strongroom_common::health::State;

use super::{Authority, Client, Gateway, Node, Plan, Scratch, Value, eventually, json, when};

const SHARES: usize = 5;
const THRESHOLD: usize = 3;

/// Nodes are named by their place in `nodes`.
pub struct Cluster {
    pub nodes: Vec<Node>,
    pub gateway: Option<Gateway>,
    /// All five, in hex. Three unseal.
    pub shares: Vec<String>,
    pub root_token: String,
    pub authority: Option<Authority>,
    pub scratch: Arc<Scratch>,
    /// The node that is the front door when there is no gateway.
    pub(super) front: usize,
}

impl Cluster {
    pub fn of(size: usize) -> Plan {
        Plan::new(size)
    }

    /// One node without a disk or a gateway, started: the quickest way to test the API.
    pub async fn in_memory() -> Self {
        Self::of(1).in_memory().start().await
    }

    /// A leader and a standby behind a gateway, which sends writes to the one and reads to the other.
    pub async fn behind_gateway() -> Self {
        Self::of(2).gateway().start().await
    }

    /// A leader and a standby, with the standby as the front door.
    pub async fn behind_standby() -> Self {
        let cluster = Self::of(2).start().await;
        Self { front: cluster.roles().await.1[0], ..cluster }
    }

    /// The front door's address: the gateway's, or else a node's.
    pub fn url(&self) -> &str {
        self.gateway.as_ref().map_or(&self.nodes[self.front].url, |gateway| &gateway.url)
    }

    /// A new client of the front door, with the root token once there is one.
    pub fn client(&self) -> Client {
        self.client_of(self.url())
    }

    /// A new client of one node, with the root token once there is one.
    pub fn at(&self, node: usize) -> Client {
        self.client_of(&self.nodes[node].url)
    }

    fn client_of(&self, url: &str) -> Client {
        let client = Client::new(url, self.authority.as_ref());
        if self.root_token.is_empty() { client } else { client.with_token(&self.root_token) }
    }

    pub fn gateway(&self) -> &Gateway {
        self.gateway.as_ref().expect("the plan has no gateway")
    }

    pub fn gateway_mut(&mut self) -> &mut Gateway {
        self.gateway.as_mut().expect("the plan has no gateway")
    }

    /// The rest of [`Plan::launch`], for a prepared cluster.
    pub async fn launch(&mut self) {
        for node in &mut self.nodes {
            node.launch().await;
        }
        if let Some(gateway) = &mut self.gateway {
            gateway.launch().await;
        }
    }

    /// The rest of [`Plan::start`], for a prepared cluster.
    pub async fn start(&mut self) {
        self.found().await;
        for node in &mut self.nodes[1..] {
            node.launch().await;
        }
        for node in 1..self.nodes.len() {
            self.unseal(node).await;
        }
        if self.nodes.len() > 1 {
            self.wait_for_voters(self.nodes.len()).await;
        }
        if let Some(gateway) = &mut self.gateway {
            gateway.launch().await;
            self.client().wait_for_status("secret/config", 200).await;
        }
    }

    /// Starts the first node as a cluster of one, with KV v2 at `secret/`.
    pub async fn found(&mut self) {
        self.nodes[0].launch().await;
        self.initialise().await;
        self.unseal(0).await;
        self.nodes[0].wait_for_state(State::Active).await;
        self.at(0).post("sys/mounts/secret", json!({"type": "kv-v2"})).await.ok();
        if self.nodes.len() > 1 {
            let vote_at_once = json!({"server_stabilization_time": "1ms"});
            self.at(0).post("sys/storage/raft/autopilot/configuration", vote_at_once).await.ok();
        }
    }

    /// Initialises the first node, keeps the shares and the root token, and returns the whole reply.
    pub async fn initialise(&mut self) -> Value {
        let made =
            self.at(0).put("sys/init", json!({"secret_shares": SHARES, "secret_threshold": THRESHOLD})).await.ok();
        self.shares = serde_json::from_value(made["keys"].clone()).unwrap();
        self.root_token = made["root_token"].as_str().unwrap().into();
        made
    }

    /// Gives a node enough shares. Without a quorum it will not serve.
    pub async fn give_shares(&self, node: usize) {
        self.nodes[node].give_shares(&self.shares[..THRESHOLD]).await;
    }

    /// Gives a node enough shares, and waits until it serves.
    pub async fn unseal(&self, node: usize) {
        self.give_shares(node).await;
        self.nodes[node].wait_until_serving().await;
    }

    /// Launches and unseals these nodes, killing any that still run, and waits until they serve.
    pub async fn restart(&mut self, nodes: &[usize]) {
        for &node in nodes {
            self.nodes[node].launch().await;
            self.give_shares(node).await;
        }
        for &node in nodes {
            self.nodes[node].wait_until_serving().await;
        }
    }

    /// Waits for a leader.
    pub async fn leader(&self) -> usize {
        eventually("a leader", async || self.current_leader().await.ok_or("none")).await
    }

    /// Of the nodes that claim to lead, the one with the highest term.
    pub async fn current_leader(&self) -> Option<usize> {
        let mut claims = Vec::new();
        for (number, node) in self.nodes.iter().enumerate().filter(|(_, node)| node.is_running()) {
            claims.extend(node.health().await.filter(|h| h.state == State::Active).map(|h| (h.term, number)));
        }
        claims.into_iter().max().map(|(_, number)| number)
    }

    /// Waits for a leader, and returns it and all the other nodes.
    pub async fn roles(&self) -> (usize, Vec<usize>) {
        let leader = self.leader().await;
        (leader, (0..self.nodes.len()).filter(|&node| node != leader).collect())
    }

    /// The leader's term, which every election raises.
    pub async fn term(&self) -> u64 {
        self.nodes[self.leader().await].wait_until_serving().await.term
    }

    /// Waits until `node` serves and has applied all that the leader has by now.
    pub async fn wait_until_caught_up(&self, node: usize) {
        let goal = self.nodes[self.leader().await].wait_until_serving().await.position();
        self.nodes[node].wait_for_health("to catch up", |h| h.state.is_serving() && h.position() >= goal).await;
    }

    /// The `servers` of the leader's Raft configuration.
    pub async fn servers(&self) -> Vec<Value> {
        let reply = self.at(self.leader().await).wait_for_status("sys/storage/raft/configuration", 200).await;
        reply.data()["config"]["servers"].as_array().unwrap().clone()
    }

    /// Waits until the cluster has this many members, and all of them vote.
    pub async fn wait_for_voters(&self, count: usize) {
        let complete = |servers: &Vec<Value>| servers.len() == count && servers.iter().all(|s| s["voter"] == true);
        eventually(&format!("{count} voters"), async || when(self.servers().await, complete)).await;
    }
}
