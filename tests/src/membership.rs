//! Joining a cluster, leaving it, and what the nodes say of each other.

use strongroom_common::health::State;

use crate::harness::*;

#[tokio::test]
async fn a_joining_node_is_initialised_and_sealed_until_it_gets_shares() {
    let mut cluster = Cluster::of(2).prepare().await;
    // It starts first, so it has to keep trying.
    cluster.nodes[1].launch().await;
    cluster.found().await;
    cluster.at(0).write_secret("early", "a").await.ok();

    let waiting =
        async || when(cluster.at(1).get("sys/seal-status").await.ok(), |status| status["initialized"] == true);
    let status = eventually("the node to find the cluster", waiting).await;
    assert_eq!((&status["sealed"], &status["t"], &status["n"]), (&json!(true), &json!(3), &json!(5)));
    assert_eq!(cluster.servers().await.len(), 1);
    cluster.at(1).put("sys/init", json!({"secret_shares": 1, "secret_threshold": 1})).await.expect(400);

    cluster.unseal(1).await;
    cluster.wait_for_voters(2).await;
    assert_eq!(cluster.at(1).read_secret("early").await, "a");
}

#[tokio::test]
async fn another_clusters_shares_admit_no_node() {
    let stranger = Cluster::in_memory().await;
    let mut cluster = Cluster::of(2).prepare().await;
    cluster.found().await;
    cluster.nodes[1].launch().await;
    cluster.nodes[1].give_shares(&stranger.shares[..2]).await;
    cluster.nodes[1].give_share(&stranger.shares[2]).await.error(400, "");
    cluster.nodes[1].wait_for_state(State::Sealed).await;
    assert_eq!(cluster.servers().await.len(), 1);

    cluster.unseal(1).await;
    cluster.wait_for_voters(2).await;
}

#[tokio::test]
async fn a_node_joins_by_the_api_through_the_leader_or_a_standby() {
    let mut cluster = Cluster::of(3).tls().without_retry_join().prepare().await;
    cluster.found().await;
    let ca = cluster.authority.as_ref().unwrap().pem();
    for node in 1..3 {
        cluster.nodes[node].launch().await;
        let (joiner, address) = (cluster.nodes[node].client(), &cluster.nodes[node - 1].url);
        let untrusted = joiner.post("sys/storage/raft/join", json!({"leader_api_addr": address})).await;
        assert!(untrusted.status >= 400 && untrusted.text.contains("certificate"), "{untrusted:?}");

        let joined =
            joiner.post("sys/storage/raft/join", json!({"leader_api_addr": address, "leader_ca_cert": ca})).await;
        assert_eq!(joined.ok()["joined"], true);
        cluster.unseal(node).await;
        cluster.wait_for_voters(node + 1).await;
    }
}

#[tokio::test]
async fn retry_join_falls_back_on_the_systems_trust_store() {
    let mut cluster = Cluster::of(2).tls().prepare().await;
    let ca_file = cluster.authority.as_ref().unwrap().file.display().to_string();
    let joiner = &mut cluster.nodes[1];
    joiner.config = joiner.config.replace("leader_ca_cert_file", "# leader_ca_cert_file");
    joiner.env.push(("SSL_CERT_FILE".into(), ca_file));
    cluster.start().await;
    assert_eq!(cluster.servers().await.len(), 2);
}

#[tokio::test]
async fn every_node_tells_who_leads() {
    let cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    for (number, node) in cluster.nodes.iter().enumerate() {
        let leads = number == leader;
        let health = node.client().get("sys/health").await.expect(if leads { 200 } else { 429 });
        assert_eq!((&health["standby"], &health["performance_standby"]), (&json!(!leads), &json!(!leads)));
        node.client().get("sys/health?standbyok=true").await.expect(200);
        node.client().call("HEAD", "sys/health?perfstandbyok=true", Value::Null).await.expect(200);

        let told = node.client().get("sys/leader").await.ok();
        assert_eq!((&told["ha_enabled"], &told["is_self"]), (&json!(true), &json!(leads)));
        assert_eq!(told["leader_address"], cluster.nodes[leader].url);

        let status = cluster.at(number).get("sys/ha-status").await.ok();
        let server = cluster.servers().await.into_iter().find(|server| server["node_id"] == node.id).unwrap();
        assert_eq!((&server["address"], &server["leader"]), (&json!(node.cluster.to_string()), &json!(leads)));
        let listed = status["nodes"].as_array().unwrap_or_else(|| panic!("{status}"));
        let own = listed.iter().find(|listed| listed["api_address"] == node.url).unwrap();
        assert_eq!((listed.len(), &own["active_node"]), (3, &json!(leads)));
    }
    let anonymous = cluster.nodes[standbys[0]].client();
    for path in ["sys/ha-status", "sys/storage/raft/configuration", "sys/metrics?format=prometheus"] {
        anonymous.get(path).await.expect(403);
    }
    anonymous.put("sys/step-down", Value::Null).await.expect(403);
    anonymous.post("sys/storage/raft/remove-peer", json!({"server_id": "node-1"})).await.expect(403);
}

#[tokio::test]
async fn each_node_serves_its_own_metrics() {
    let cluster = Cluster::of(2).start().await;
    let (leader, standbys) = cluster.roles().await;
    for (node, active) in [(leader, 1.0), (standbys[0], 0.0)] {
        let metrics = Metrics(cluster.at(node).get("sys/metrics?format=prometheus").await.text);
        let gauges = ["vault_core_unsealed", "vault_core_active"].map(|name| metrics.sum(name, &[]));
        assert_eq!(gauges, [1.0, active], "{metrics:?}");
    }
}

async fn remove(cluster: &Cluster, through: usize, node: usize) {
    let request = json!({"server_id": cluster.nodes[node].id});
    cluster.at(through).post("sys/storage/raft/remove-peer", request).await.ok();
}

#[tokio::test]
async fn a_removed_node_serves_nothing_and_the_quorum_shrinks() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let (leader, standbys) = cluster.roles().await;
    let load = Load::start(vec![cluster.client(); 2]);
    load.advance(5).await;

    remove(&cluster, standbys[1], standbys[0]).await;
    cluster.wait_for_voters(2).await;
    cluster.at(standbys[0]).wait_for_status("sys/health", 530).await;
    cluster.at(standbys[0]).get("secret/config").await.expect(503);

    // Of two voters both are needed, so the last can go on alone only if it was removed in earnest.
    remove(&cluster, leader, standbys[1]).await;
    cluster.wait_for_voters(1).await;
    standbys.iter().for_each(|&node| cluster.nodes[node].kill());
    load.advance(5).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
}

#[tokio::test]
async fn a_node_that_was_removed_while_down_cannot_come_back() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (gone, term) = (standbys[0], cluster.term().await);
    cluster.nodes[gone].kill();
    remove(&cluster, leader, gone).await;

    cluster.nodes[gone].launch().await;
    cluster.give_shares(gone).await;
    cluster.nodes[gone].wait_for_state(State::Removed).await;
    cluster.at(gone).get("secret/config").await.expect(503);
    assert_eq!((cluster.servers().await.len(), cluster.term().await), (2, term));
}

#[tokio::test]
async fn the_leader_can_be_removed() {
    let cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    remove(&cluster, leader, leader).await;
    cluster.nodes[leader].wait_for_state(State::Removed).await;
    cluster.wait_for_voters(2).await;
    cluster.at(standbys[0]).write_secret("after", "a").await.ok();
}

#[tokio::test]
async fn a_wiped_node_joins_again_once_it_is_removed() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let wiped = standbys[0];
    cluster.at(leader).write_secret("app", "a").await.ok();
    cluster.nodes[wiped].kill();
    std::fs::remove_dir_all(cluster.nodes[wiped].data_folder()).unwrap();
    remove(&cluster, leader, wiped).await;

    cluster.restart(&[wiped]).await;
    cluster.wait_for_voters(3).await;
    assert_eq!(cluster.at(wiped).read_secret("app").await, "a");
}
