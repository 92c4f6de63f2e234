//! Where the gateway sends requests, as its metrics tell it.

use strongroom_common::health::State;
use strongroom_common::token;

use crate::harness::*;

const READS: usize = 30;

/// How many requests the gateway sends to each node while `work` runs.
async fn sent_during(cluster: &Cluster, work: impl Future<Output = ()>) -> Vec<usize> {
    let before = cluster.gateway().metrics().await;
    work.await;
    let after = cluster.gateway().metrics().await;
    let sent =
        |metrics: &Metrics, node: &Node| metrics.sum("strongroom_gateway_requests_total", &[("node", &node.url)]);
    cluster.nodes.iter().map(|node| (sent(&after, node) - sent(&before, node)) as usize).collect()
}

async fn reads_sent(cluster: &Cluster, client: &Client) -> Vec<usize> {
    sent_during(cluster, async {
        for _ in 0..READS {
            client.get("auth/token/lookup-self").await.ok();
        }
    })
    .await
}

#[tokio::test]
async fn writes_go_to_the_leader_and_reads_spread_over_the_standbys() {
    let cluster = Cluster::of(3).gateway().start().await;
    let (client, (leader, standbys)) = (cluster.client(), cluster.roles().await);
    let spread = |sent: &Vec<usize>| sent[leader] == 0 && standbys.iter().all(|&node| sent[node] > 0);
    eventually("reads on both standbys", async || when(reads_sent(&cluster, &client).await, spread)).await;
    let sent = sent_during(&cluster, async {
        for _ in 0..10 {
            client.write_secret("app", "a").await.ok();
        }
    })
    .await;
    assert_eq!((sent[leader], sent.iter().sum()), (10, 10), "{sent:?}");
}

async fn assert_a_new_token_avoids_a_held_standby(plan: Plan) {
    let cluster = plan.links().start().await;
    let (root, held) = (cluster.client(), cluster.roles().await.1[0]);
    let node = &cluster.nodes[held];

    // After 5 s the held node calls itself cut off, and is avoided for that. Such a round shows nothing.
    let client = eventually("a round in which the held node stays healthy", async || {
        node.link().release();
        eventually("reads on the standby", async || when(reads_sent(&cluster, &root).await, |sent| sent[held] > 0))
            .await;
        node.link().hold();
        let token = root.create_token(json!({"policies": ["default"]})).await;
        let client = root.with_token(&token);
        let sent = reads_sent(&cluster, &client).await;
        assert_eq!(sent[held], 0, "reads went to the held standby: {sent:?}");
        assert!(sent.iter().sum::<usize>() >= READS, "{sent:?}");

        let health = node.health().await.ok_or("no health")?;
        assert!(health.position() < token::open(&token).unwrap().position, "the standby was not held back");
        if health.state == State::Standby { Ok(client) } else { Err("it was cut off") }
    })
    .await;

    node.link().release();
    eventually("the reads to return", async || when(reads_sent(&cluster, &client).await, |sent| sent[held] > 0)).await;
}

#[tokio::test]
async fn a_new_tokens_reads_avoid_a_held_standby_until_it_catches_up() {
    assert_a_new_token_avoids_a_held_standby(Cluster::of(3).gateway()).await;
}

#[tokio::test]
async fn the_tokens_index_steers_without_the_gateways_stamp() {
    assert_a_new_token_avoids_a_held_standby(Cluster::of(3).gateway_cluster_config(r#"read_consistency = "strong""#))
        .await;
}

#[tokio::test]
async fn the_stamp_keeps_reads_fresh_even_from_eventual_standbys_that_lag() {
    let plan = Cluster::of(3).gateway().links().node_config(r#"replication { read_consistency = "eventual" }"#);
    let cluster = plan.start().await;
    cluster.nodes[cluster.roles().await.1[0]].link().delay(std::time::Duration::from_millis(150));
    let load = Load::start(vec![cluster.client(); 2]);
    load.advance(40).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
}
