//! Where transit's work is done: on standbys, and out of the way of other requests.

use futures_util::future::join_all;

use super::*;

/// One request of each kind that only computes.
async fn compute(transit: &Transit) {
    let (ciphertext, message) = (transit.encrypt("app", "a").await, json!({"input": "YQ=="}));
    let signature = transit.ask("sign/signer", message.clone(), "signature").await;
    for (path, body) in [
        ("decrypt/app", json!({"ciphertext": ciphertext})),
        ("rewrap/app", json!({"batch_input": vec![json!({"ciphertext": ciphertext}); 2000]})),
        ("datakey/plaintext/app", json!({})),
        ("verify/signer", with(&message, json!({"signature": signature}))),
        ("hmac/app/sha2-512", message.clone()),
        ("hash", message),
        ("random", json!({})),
    ] {
        transit.post(path, body).await.ok();
    }
}

const COMPUTED: f64 = 9.0;

#[tokio::test]
async fn standbys_compute_without_a_write_and_the_gateway_spreads_that_over_them() {
    let cluster = Cluster::of(3).gateway().start().await;
    let (transit, (leader, standbys)) = (Transit::mount(cluster.client()).await, cluster.roles().await);
    transit.create("app", json!({})).await;
    transit.create("signer", json!({"type": "rsa-2048"})).await;

    let served = async |node: usize, how: &str| {
        let metrics = Metrics(cluster.at(node).get("sys/metrics?format=prometheus").await.text);
        metrics.sum("strongroom_requests_total", &[("served", how)])
    };
    let writes = served(leader, "write").await;
    for &node in &standbys {
        let before = (served(node, "read").await, served(node, "forwarded").await);
        compute(&Transit(cluster.at(node))).await;
        assert!(served(node, "read").await >= before.0 + COMPUTED);
        assert_eq!(served(node, "forwarded").await, before.1);
    }

    let sent = async |node: usize| {
        let labels = [("node", cluster.nodes[node].url.as_str())];
        cluster.gateway().metrics().await.sum("strongroom_gateway_requests_total", &labels)
    };
    eventually("a round on both standbys and none of it on the leader", async || {
        let counts = async || [sent(leader).await, sent(standbys[0]).await, sent(standbys[1]).await];
        let before = counts().await;
        compute(&transit).await;
        when(counts().await, |after| after[0] == before[0] && after[1] > before[1] && after[2] > before[2])
    })
    .await;
    assert_eq!(served(leader, "write").await, writes);
}

/// The slow work would take a minute or so. It is abandoned once the other requests have been answered.
#[tokio::test]
async fn slow_key_work_holds_up_no_write_and_no_other_key_work() {
    let cluster = Cluster::of(1).start().await;
    let transit = Transit::mount(cluster.client()).await;
    transit.create("signer", json!({"type": "rsa-4096"})).await;
    let log = Log::enable(&transit.0, "log", json!({})).await;

    // Spending a use makes a write of the batch.
    let limited = Transit(transit.0.with_token(&transit.0.create_token(json!({"num_uses": 5})).await));
    let batch = limited.post("sign/signer", json!({"batch_input": vec![json!({"input": ""}); 10_000]}));
    let paths: Vec<_> = (0..48).map(|number| format!("keys/new-{number}")).collect();
    let generating = join_all(paths.iter().map(|path| transit.post(path, json!({"type": "rsa-4096"}))));
    let others = async {
        eventually("the slow requests to arrive", async || {
            let arrived = log.entries().into_iter().filter(|entry| entry["type"] == "request");
            let is_slow = |entry: &Value| text(&entry["request"]["path"]).starts_with("transit/");
            when(arrived.filter(is_slow).count(), |count| *count > paths.len())
        })
        .await;
        for round in 0..20 {
            transit.0.write_secret("app", "a").await.ok();
            transit.encrypt(&format!("quick-{round}"), "a").await;
            transit.post("sign/signer", json!({"input": ""})).await.ok();
        }
    };
    tokio::select! {
        reply = batch => panic!("the other requests waited for the batch: {reply:?}"),
        replies = generating => panic!("the other requests waited for every new key: {:?}", replies[0]),
        () = others => {}
    }
}
