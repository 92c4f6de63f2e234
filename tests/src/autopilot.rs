//! Growing and shrinking a running cluster, and nodes that come back changed.

use std::time::{Duration, Instant};

use strongroom_common::health::State;

use crate::harness::*;

const CONFIGURATION: &str = "sys/storage/raft/autopilot/configuration";

async fn wait_for_autopilot(client: &Client, what: &str, good: impl Fn(&Value) -> bool) -> Value {
    let state = async || client.get("sys/storage/raft/autopilot/state").await.json["data"].take();
    eventually(what, async || when(state().await, &good)).await
}

async fn act(client: &Client, action: &str, node: &Node) -> Reply {
    client.post(&format!("sys/storage/raft/{action}"), json!({"server_id": node.id})).await
}

/// The last node is left out, and no other node or gateway is told of it.
async fn start_without_last(plan: Plan) -> (Cluster, Node) {
    let mut cluster = plan.prepare().await;
    let last = cluster.nodes.pop().unwrap();
    if let Some(gateway) = &mut cluster.gateway {
        gateway.config = gateway.config.replace(&format!(", {:?}", last.url), "");
        assert!(!gateway.config.contains(&last.url));
    }
    cluster.start().await;
    (cluster, last)
}

#[tokio::test]
async fn the_configuration_has_vaults_defaults_and_refuses_what_is_unsafe() {
    let cluster = Cluster::of(1).start().await;
    let root = cluster.client();
    let mut expected = json!({
        "cleanup_dead_servers": false, "last_contact_threshold": "10s", "dead_server_last_contact_threshold": "24h0m0s",
        "max_trailing_logs": 1000, "min_quorum": 0, "server_stabilization_time": "10s", "disable_upgrade_migration": true,
    });
    assert_eq!(root.get(CONFIGURATION).await.data(), expected);
    root.post(CONFIGURATION, json!({"cleanup_dead_servers": true})).await.error(400, "min_quorum");
    root.post(CONFIGURATION, json!({"dead_server_last_contact_threshold": "1s"})).await.error(400, "less than");
    root.without_token().get(CONFIGURATION).await.expect(403);

    cluster.bao(0, "operator raft autopilot set-config -cleanup-dead-servers -min-quorum=3").await.ok();
    cluster.bao(0, "operator raft autopilot set-config -server-stabilization-time=30s").await.ok();
    (expected["cleanup_dead_servers"], expected["min_quorum"]) = (json!(true), json!(3));
    expected["server_stabilization_time"] = json!("30s");
    assert_eq!(root.get(CONFIGURATION).await.data(), expected);
    let table = cluster.bao(0, "operator raft autopilot get-config").await.ok();
    assert!(table.contains("30s") && table.contains("24h0m0s"), "{table}");
}

#[tokio::test]
async fn the_state_tells_each_members_health() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (client, leader_id) = (cluster.at(standbys[0]), cluster.nodes[leader].id.clone());
    let state = wait_for_autopilot(&client, "health", |state| state["healthy"] == true).await;
    assert_eq!(
        json!([state["failure_tolerance"], state["leader"], state["voters"][0]]),
        json!([1, leader_id, leader_id])
    );
    for node in &cluster.nodes {
        let (server, status) = (&state["servers"][&node.id], if node.id == leader_id { "leader" } else { "voter" });
        assert_eq!(json!([server["address"], server["status"]]), json!([node.cluster.to_string(), status]));
        assert!(server["last_index"].as_u64() > Some(1) && server["last_term"].as_u64() > Some(0), "{server}");
    }
    let shown = cluster.bao(standbys[0], "operator raft autopilot state").await.ok();
    assert!(cluster.nodes.iter().all(|node| shown.contains(&node.cluster.to_string())), "{shown}");

    let impatient = json!({"last_contact_threshold": "1s", "dead_server_last_contact_threshold": "1s"});
    client.post(CONFIGURATION, impatient).await.ok();
    cluster.nodes[standbys[1]].kill();
    let dead = &cluster.nodes[standbys[1]].id;
    let state = wait_for_autopilot(&client, "a death", |state| state["servers"][dead]["node_status"] == "left").await;
    assert_eq!(
        json!([state["healthy"], state["failure_tolerance"], state["servers"][dead]["healthy"]]),
        json!([false, 0, false])
    );
}

#[tokio::test]
async fn a_joiner_serves_at_once_and_votes_only_when_it_has_been_stable() {
    let (mut cluster, joiner) = start_without_last(Cluster::of(2)).await;
    let root = cluster.client();
    root.post(CONFIGURATION, json!({"server_stabilization_time": "1h"})).await.ok();
    cluster.nodes.push(joiner);
    let start = Instant::now();
    cluster.restart(&[1]).await;
    cluster.at(1).write_secret("app", "a").await.ok();
    let state = wait_for_autopilot(&root, "health", |state| state["healthy"] == true).await;
    assert_eq!(json!([state["non_voters"], state["servers"]["node-2"]["node_type"]]), json!([["node-2"], "voter"]));

    root.post(CONFIGURATION, json!({"server_stabilization_time": "3s"})).await.ok();
    cluster.wait_for_voters(2).await;
    assert!(start.elapsed() >= Duration::from_secs(3));
}

#[tokio::test]
async fn dead_servers_are_removed_down_to_min_quorum() {
    let mut cluster = Cluster::of(5).start().await;
    let (leader, standbys) = cluster.roles().await;
    let root = cluster.at(leader);
    let cleanup = json!({
        "cleanup_dead_servers": true, "min_quorum": 4,
        "last_contact_threshold": "1s", "dead_server_last_contact_threshold": "3s",
    });
    root.post(CONFIGURATION, cleanup).await.ok();
    standbys[..2].iter().for_each(|&node| cluster.nodes[node].kill());
    cluster.wait_for_voters(4).await;
    // Several of autopilot's rounds.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(cluster.servers().await.len(), 4);

    root.post(CONFIGURATION, json!({"min_quorum": 3})).await.ok();
    cluster.wait_for_voters(3).await;
    let left = cluster.servers().await;
    assert!(standbys[..2].iter().all(|&dead| left.iter().all(|server| server["node_id"] != cluster.nodes[dead].id)));
}

#[tokio::test]
async fn a_demotion_lasts_until_a_promotion() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (client, demoted) = (cluster.at(standbys[1]), standbys[0]);
    act(&client, "demote", &cluster.nodes[leader]).await.error(400, "step down");
    client.post("sys/storage/raft/promote", json!({"server_id": "nobody"})).await.error(400, "not a member");
    cluster.bao(standbys[1], &format!("operator raft demote {}", cluster.nodes[demoted].id)).await.ok();
    cluster.restart(&[demoted]).await;
    // Long enough for autopilot to give the vote back, if it wanted to.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(cluster.servers().await[demoted]["voter"], false);
    cluster.at(demoted).write_secret("app", "a").await.ok();

    cluster.bao(standbys[1], &format!("operator raft promote {}", cluster.nodes[demoted].id)).await.ok();
    cluster.nodes[leader].kill();
    client.write_secret("app", "needs the vote").await.ok();
}

#[tokio::test]
async fn a_non_voter_joins_through_the_gateway_gets_reads_and_leaves_unnoticed() {
    let (mut cluster, mut extra) = start_without_last(Cluster::of(3).tls().gateway()).await;
    let ca = &cluster.authority.as_ref().unwrap().file;
    let join = format!("retry_join {{\nleader_api_addr = {:?}\nleader_ca_cert_file = {ca:?}\n}}", cluster.url());
    let blocks = extra.config.find("retry_join").unwrap()..extra.config.find("}\nlistener").unwrap();
    extra.config.replace_range(blocks, &format!("{join}\nretry_join_as_non_voter = true\n"));
    let (root, url) = (cluster.client(), extra.url.clone());
    let load = Load::start(vec![root.clone(); 4]);
    cluster.nodes.push(extra);
    cluster.restart(&[2]).await;

    let sent = async || cluster.gateway().metrics().await.sum("strongroom_gateway_requests_total", &[("node", &url)]);
    eventually("reads on the new node", async || {
        root.with_token(&root.create_token(json!({})).await).get("secret/config").await.ok();
        when(sent().await, |sent| *sent >= 10.0)
    })
    .await;
    let state = wait_for_autopilot(&root, "health", |state| state["healthy"] == true).await;
    assert_eq!(json!([state["non_voters"], state["servers"]["node-3"]["node_type"]]), json!([["node-3"], "non-voter"]));

    act(&root, "remove-peer", &cluster.nodes[2]).await.ok();
    cluster.at(2).wait_for_status("sys/health", 530).await;
    load.advance(10).await;
    cluster.nodes[2].kill();
    load.advance(10).await;
    load.stop().await.assert_flawless(&root).await;
}

async fn assert_found_again(moving: impl FnOnce(usize, Vec<usize>) -> Vec<usize>) {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let (leader, standbys) = cluster.roles().await;
    let moving = moving(leader, standbys);
    cluster.client().write_secret("app", "a").await.ok();
    moving.iter().for_each(|&node| cluster.nodes[node].relocate());
    cluster.restart(&moving).await;
    let is_true = |servers: &Vec<Value>| {
        servers
            .iter()
            .map(|server| server["address"].clone())
            .eq(cluster.nodes.iter().map(|n| json!(n.cluster.to_string())))
    };
    eventually("the new addresses", async || when(cluster.servers().await, is_true)).await;
    cluster.wait_for_voters(3).await;

    let urls: Vec<_> = cluster.nodes.iter().map(|node| &node.url).collect();
    let knows_all = |metrics: &Metrics| urls.iter().all(|url| metrics.0.contains(*url));
    eventually("the gateway to follow", async || when(cluster.gateway().metrics().await, knows_all)).await;
    cluster.nodes[(0..3).find(|node| !moving.contains(node)).unwrap()].kill();
    assert_eq!(cluster.client().read_secret("app").await, "a");
    cluster.client().write_secret("app", "b").await.ok();
}

#[tokio::test]
async fn a_node_comes_back_on_a_new_address() {
    assert_found_again(|_, standbys| vec![standbys[0]]).await;
}

#[tokio::test]
async fn both_standbys_come_back_on_new_addresses() {
    assert_found_again(|_, standbys| standbys).await;
}

#[tokio::test]
async fn the_leader_and_a_standby_come_back_on_new_addresses() {
    assert_found_again(|leader, standbys| vec![leader, standbys[0]]).await;
}

#[tokio::test]
async fn a_wiped_node_replaces_its_old_self_but_never_lends_a_quorum() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (wiped, behind) = (standbys[0], standbys[1]);
    cluster.nodes[wiped].wipe();
    cluster.restart(&[wiped]).await;
    cluster.wait_for_voters(3).await;

    // Only the leader and the node about to be wiped have this write. The other two must not go on without it.
    cluster.nodes[behind].kill();
    cluster.at(leader).write_secret("app", "a").await.ok();
    cluster.nodes[leader].kill();
    cluster.nodes[wiped].wipe();
    cluster.nodes[behind].launch().await;
    cluster.give_shares(behind).await;
    cluster.nodes[wiped].launch().await;
    cluster.at(behind).get("secret/data/app").await.error(503, "quorum");
    cluster.nodes[behind].wait_for_state(State::CutOff).await;

    cluster.restart(&[leader]).await;
    cluster.unseal(wiped).await;
    cluster.wait_for_voters(3).await;
    for node in 0..3 {
        assert_eq!(cluster.at(node).read_secret("app").await, "a");
    }
}
