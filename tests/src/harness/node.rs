//! One `strongroom server` process, through all its restarts.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use strongroom_common::health::{Health, State};

use super::{Client, Identity, Link, Process, Reply, Scratch, Signal, binary, command, eventually, json, when};

/// A machine other than loopback for a node to run on.
#[derive(Clone)]
pub struct Host {
    pub ip: IpAddr,
    /// A command that runs its arguments there.
    pub launcher: Vec<String>,
}

pub struct Node {
    pub id: String,
    /// The API address that the node advertises, such as `http://127.0.0.1:10001`.
    pub url: String,
    /// Where it listens.
    pub api: SocketAddr,
    pub cluster: SocketAddr,
    /// With [`Plan::links`](super::Plan::links), the relays that its advertised addresses lead to.
    pub api_link: Option<Link>,
    pub cluster_link: Option<Link>,
    pub identity: Option<Identity>,
    /// The text of its configuration file. Like `launcher` and `env`, it takes effect at the next launch.
    pub config: String,
    /// A command that runs the node, given as its arguments, in the same process.
    pub launcher: Vec<String>,
    pub env: Vec<(String, String)>,
    pub(super) anonymous: Client,
    pub(super) process: Option<Process>,
    pub(super) scratch: Arc<Scratch>,
}

impl Node {
    /// A client without a token. [`Cluster::at`](super::Cluster::at) has the root token.
    pub fn client(&self) -> Client {
        self.anonymous.clone()
    }

    /// The relay before its cluster port.
    pub fn link(&self) -> &Link {
        self.cluster_link.as_ref().expect("the plan has no links")
    }

    pub fn data_folder(&self) -> PathBuf {
        self.scratch.join(&self.id)
    }

    /// Writes the configuration file, and returns the command that would start the node.
    pub fn command(&self) -> Command {
        std::fs::create_dir_all(self.data_folder()).unwrap();
        let file = self.scratch.write(&format!("{}.hcl", self.id), &self.config);
        let mut words = self.launcher.clone();
        words.extend([
            binary("strongroom").display().to_string(),
            "server".into(),
            format!("-config={}", file.display()),
        ]);
        let mut command = command(&words[0]);
        command.args(&words[1..]).envs(self.env.clone());
        command
    }

    /// Starts the node, in place of any earlier process, and waits until it listens.
    pub async fn launch(&mut self) {
        self.kill();
        let process = Process::spawn(self.command(), self.scratch.join(&format!("{}.log", self.id)));
        self.process.insert(process).wait_for_port(self.api).await;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the node is not launched")
    }

    pub fn is_running(&self) -> bool {
        self.process.as_ref().is_some_and(Process::is_running)
    }

    pub fn signal(&self, signal: Signal) {
        self.process().signal(signal);
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// SIGTERM, which must end the node cleanly.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.process.take().unwrap().wait().await;
        assert!(status.success(), "{} ended with {status} on SIGTERM", self.id);
    }

    pub async fn health(&self) -> Option<Health> {
        self.anonymous.health().await
    }

    pub async fn wait_for_health(&self, what: &str, good: impl Fn(&Health) -> bool) -> Health {
        let what = format!("{} {what}", self.id);
        eventually(&what, async || when(self.health().await, |health| health.as_ref().is_some_and(&good)))
            .await
            .unwrap()
    }

    pub async fn wait_for_state(&self, state: State) -> Health {
        self.wait_for_health(&format!("to be {state:?}"), |health| health.state == state).await
    }

    pub async fn wait_until_serving(&self) -> Health {
        self.wait_for_health("to serve", |health| health.state.is_serving()).await
    }

    pub async fn give_share(&self, share: &str) -> Reply {
        self.anonymous.put("sys/unseal", json!({"key": share})).await
    }

    /// Waits until the node knows its cluster's seal, and gives it all of `shares`. It may not serve yet.
    pub async fn give_shares(&self, shares: &[String]) {
        self.wait_for_health("to be initialised", |health| health.initialized).await;
        for share in shares {
            self.give_share(share).await.ok();
        }
    }

    pub(super) fn advertised_cluster(&self) -> SocketAddr {
        self.cluster_link.as_ref().map_or(self.cluster, |link| link.address)
    }
}
