//! Initialising, unsealing and sealing.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use strongroom_common::health::State;

use crate::harness::*;

async fn sealed_node() -> (Cluster, Value) {
    let mut cluster = Cluster::of(1).in_memory().launch().await;
    let made = cluster.initialise().await;
    (cluster, made)
}

/// Gives a share, and returns whether the node is still sealed and how many shares it holds.
async fn give(cluster: &Cluster, share: &str) -> (bool, u64) {
    let status = cluster.nodes[0].give_share(share).await.ok();
    (status["sealed"].as_bool().unwrap(), status["progress"].as_u64().unwrap())
}

#[tokio::test]
async fn a_new_node_says_that_it_is_not_initialised() {
    let cluster = Cluster::of(1).launch().await;
    let client = cluster.client();
    assert_eq!(client.get("sys/init").await.ok()["initialized"], false);
    assert_eq!(client.get("sys/health").await.expect(501)["initialized"], false);
    client.get("sys/health?uninitcode=299").await.expect(299);
    let status = client.get("sys/seal-status").await.ok();
    assert_eq!((&status["initialized"], &status["sealed"]), (&json!(false), &json!(true)));
    cluster.nodes[0].give_share(&"ab".repeat(33)).await.error(400, "not initialized");
    client.with_token("any").get("sys/mounts").await.expect(503);
}

#[tokio::test]
async fn init_refuses_impossible_shares_and_happens_once() {
    let mut cluster = Cluster::of(1).launch().await;
    for (shares, threshold) in [(0, 0), (3, 0), (2, 3), (3, 1), (256, 3), (-1, -1)] {
        let asked = json!({"secret_shares": shares, "secret_threshold": threshold});
        cluster.client().put("sys/init", asked).await.error(400, "");
    }
    let made = cluster.initialise().await;
    let decode = |share: &Value| hex::encode(STANDARD.decode(share.as_str().unwrap()).unwrap());
    assert_eq!(made["keys_base64"].as_array().unwrap().iter().map(decode).collect::<Vec<_>>(), cluster.shares);
    assert_eq!(cluster.shares.len(), 5);
    assert!(cluster.root_token.starts_with("hvs."));

    for _ in 0..2 {
        let again = cluster.client().put("sys/init", json!({"secret_shares": 1, "secret_threshold": 1})).await;
        again.error(400, "already initialized");
        let status = cluster.client().get("sys/seal-status").await.ok();
        for (field, value) in [("type", json!("shamir")), ("sealed", json!(true)), ("t", json!(3)), ("n", json!(5))] {
            assert_eq!(status[field], value, "{status}");
        }
        cluster.nodes[0].launch().await;
    }
    cluster.unseal(0).await;
}

#[tokio::test]
async fn of_rival_inits_one_wins() {
    let cluster = Cluster::of(1).launch().await;
    let init = async |client: Client| client.put("sys/init", json!({"secret_shares": 1, "secret_threshold": 1})).await;
    let replies = (0..6).map(|_| init(cluster.client())).collect::<tokio::task::JoinSet<_>>().join_all().await;
    let won: Vec<_> = replies.iter().filter(|reply| reply.is_ok()).collect();
    assert_eq!(won.len(), 1, "{replies:?}");
    assert_eq!(give(&cluster, won[0].json["keys"][0].as_str().unwrap()).await, (false, 0));
    cluster.client().with_token(won[0].json["root_token"].as_str().unwrap()).wait_for_status("sys/mounts", 200).await;
}

#[tokio::test]
async fn shares_count_once_in_any_order_and_either_encoding() {
    let (cluster, made) = sealed_node().await;
    let base64 = |number: usize| made["keys_base64"][number].as_str().unwrap();
    assert_eq!(give(&cluster, &cluster.shares[4]).await, (true, 1));
    assert_eq!(give(&cluster, &cluster.shares[4]).await, (true, 1));
    assert_eq!(give(&cluster, base64(4)).await, (true, 1));
    assert_eq!(give(&cluster, base64(0)).await, (true, 2));
    assert_eq!(give(&cluster, &cluster.shares[2]).await, (false, 0));
    assert_eq!(give(&cluster, &cluster.shares[1]).await, (false, 0));
}

#[tokio::test]
async fn a_wrong_set_of_shares_starts_the_count_again() {
    let ((cluster, _), (stranger, _)) = (sealed_node().await, sealed_node().await);
    give(&cluster, &cluster.shares[0]).await;
    give(&cluster, &cluster.shares[1]).await;
    cluster.nodes[0].give_share(&stranger.shares[2]).await.error(400, "");
    let status = cluster.client().get("sys/seal-status").await.ok();
    assert_eq!((&status["sealed"], &status["progress"]), (&json!(true), &json!(0)));
    cluster.unseal(0).await;
}

#[tokio::test]
async fn a_malformed_share_keeps_the_count_and_reset_clears_it() {
    let (cluster, _) = sealed_node().await;
    give(&cluster, &cluster.shares[0]).await;
    for share in ["", "not a share!", "abcd", &"ab".repeat(200)] {
        cluster.nodes[0].give_share(share).await.error(400, "");
    }
    assert_eq!(give(&cluster, &cluster.shares[1]).await, (true, 2));
    assert_eq!(cluster.client().put("sys/unseal", json!({"reset": true})).await.ok()["progress"], 0);
    assert_eq!(give(&cluster, &cluster.shares[2]).await, (true, 1));
}

#[tokio::test]
async fn sealing_takes_sudo_and_hides_even_what_was_cached() {
    for plan in [Cluster::of(1), Cluster::of(1).in_memory()] {
        let cluster = plan.start().await;
        let root = cluster.client();
        root.write_secret("app", "kept").await.ok();
        assert_eq!(root.read_secret("app").await, "kept");

        root.put("sys/policy/almost", json!({"policy": r#"path "sys/seal" { capabilities = ["update"] }"#})).await.ok();
        let almost = root.create_token(json!({"policies": ["almost"]})).await;
        for client in [root.without_token(), root.with_token("wrong"), root.with_token(&almost)] {
            client.put("sys/seal", Value::Null).await.expect(403);
        }
        root.put("sys/seal", Value::Null).await.expect(204);
        root.get("secret/data/app").await.error(503, "sealed");
        root.write_secret("app", "lost").await.error(503, "sealed");
        assert_eq!(root.get("sys/health").await.expect(503)["sealed"], true);

        cluster.unseal(0).await;
        assert_eq!(root.read_secret("app").await, "kept");
    }
}

#[tokio::test]
async fn sealing_one_node_leaves_the_cluster_serving() {
    let cluster = Cluster::of(3).gateway().start().await;
    let load = Load::start(vec![cluster.client(); 2]);
    let (leader, standbys) = cluster.roles().await;
    for node in [standbys[0], leader] {
        load.advance(5).await;
        cluster.at(node).put("sys/seal", Value::Null).await.expect(204);
        cluster.nodes[node].wait_for_state(State::Sealed).await;
        load.advance(5).await;
        cluster.unseal(node).await;
    }
    load.stop().await.assert_flawless(&cluster.client()).await;
}
