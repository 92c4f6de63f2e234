//! A KMS that is away, another key than the stored one, and keys that change.

use std::time::Instant;

use super::setup::*;
use crate::ceremonies::{generate_root, give};
use crate::harness::*;

#[tokio::test]
async fn an_outage_holds_up_a_start_and_spares_running_nodes() {
    let keeper = Keeper::start().await;
    let stanza = keeper.stanza("unseal", "");
    let mut cluster = launch(Cluster::of(3), &stanza).await;
    keeper.set_available(false).await;
    cluster.at(0).put("sys/init", five_keys(false)).await.error(400, "cannot be used");
    cluster.nodes[0].launch().await;
    assert_eq!(status(&cluster.nodes[0]).await["initialized"], false);
    keeper.set_available(true).await;
    let made = cluster.at(0).put("sys/init", five_keys(false)).await.ok();
    furnish(&mut cluster, &made).await;

    keeper.set_available(false).await;
    let (leader, standbys) = cluster.roles().await;
    cluster.nodes[leader].launch().await;
    assert_sealed_because(&cluster.nodes[leader], "the KMS refused").await;
    let root = cluster.at(standbys[0]);
    cluster.leader().await;
    root.write_secret("app", "in the outage").await.ok();
    root.put("sys/rotate", Value::Null).await.ok();
    generate_root(&root, &cluster.shares[..3]).await;
    root.call_raw("POST", SNAPSHOT, root.download(SNAPSHOT).await).await.ok();
    rekey(&root, &cluster.shares, None).await.error(400, "the KMS refused");

    // A node stops at once even while its KMS keeps it waiting.
    keeper.link.hold();
    cluster.nodes[leader].launch().await;
    cluster.nodes[leader].stop().await;
    keeper.link.release();
    let nobody = format!("127.0.0.1:{}", free_port());
    relaunch(&mut cluster.nodes[leader], &stanza.replace(&keeper.link.address.to_string(), &nobody)).await;
    assert_sealed_because(&cluster.nodes[leader], "the KMS cannot be reached").await;

    relaunch(&mut cluster.nodes[leader], &stanza).await;
    assert_sealed_because(&cluster.nodes[leader], "the KMS refused").await;
    keeper.set_available(true).await;
    assert_serves(&cluster, leader, "in the outage").await;
    assert_eq!(status(&cluster.nodes[leader]).await["warnings"], Value::Null);
    // Only the last share of the rekey was not counted.
    let nonce = root.get(REKEY).await.ok()["nonce"].take();
    let dealt = give(&root, "sys/rekey-recovery-key/update", &nonce, &cluster.shares[2..3]).await.ok();
    assert_eq!(dealt["complete"], true);
}

#[tokio::test]
async fn another_key_or_seal_is_named_and_overwrites_nothing() {
    let mut cluster = start(Cluster::of(1), &fixed("right", ""), false).await;
    let same_id = fixed("other", "").replace("\"other\"", "\"right\"");
    let transit = format!(
        "seal \"transit\" {{\n address = \"http://127.0.0.1:{}\"\n token = \"t\"\n mount_path = \"m\"\n key_name = \"k\"\n}}",
        free_port()
    );
    for (stanzas, cause) in [
        (
            fixed("wrong", ""),
            r#"the key "right", and the configured seal "static" with the key "wrong" does not open it"#,
        ),
        (same_id, "the configured key does not open it"),
        (transit, r#"under seal "static" with the key "right", but this node is configured with seal "transit""#),
        (String::new(), "but this node is configured with a Shamir seal"),
    ] {
        relaunch(&mut cluster.nodes[0], &stanzas).await;
        assert_sealed_because(&cluster.nodes[0], cause).await;
        cluster.at(0).put("sys/init", five_keys(false)).await.error(400, "already initialized");
        unseal(&cluster.nodes[0], &cluster.shares, false).await.error(400, "recovery keys alone open nothing");
        let migrating = json!({"key": cluster.shares[0], "migrate": true});
        cluster.at(0).put("sys/unseal", migrating).await.error(400, "no migration seal found");
    }
    relaunch(&mut cluster.nodes[0], &fixed("right", "")).await;
    assert_serves(&cluster, 0, "first").await;
}

#[tokio::test]
async fn a_static_seals_new_key_replaces_the_previous_one_even_on_a_node_that_was_down() {
    let mut cluster = start(Cluster::of(3), &fixed("old", ""), false).await;
    let both = fixed("new", &format!("previous_key_id = \"old\"\n previous_key = {:?}", key_of("old")));
    cluster.nodes[2].kill();
    for node in 0..2 {
        relaunch(&mut cluster.nodes[node], &both).await;
    }
    for node in 0..2 {
        wait_for_field(&cluster.nodes[node], "seal_key_id", "new").await;
    }
    for node in &mut cluster.nodes {
        relaunch(node, &fixed("new", "")).await;
    }
    for node in 0..3 {
        assert_serves(&cluster, node, "first").await;
    }
    relaunch(&mut cluster.nodes[2], &fixed("old", "")).await;
    assert_sealed_because(&cluster.nodes[2], "does not open it").await;
}

#[tokio::test]
async fn a_new_version_of_the_kms_key_is_taken_up() {
    let keeper = Keeper::start().await;
    let mut cluster = start(Cluster::of(1), &keeper.stanza("unseal", ""), false).await;
    keeper.root.post("transit/keys/unseal/rotate", json!({})).await.ok();
    cluster.nodes[0].launch().await;
    wait_for_field(&cluster.nodes[0], "seal_key_id", "transit/unseal:v2").await;
    keeper.root.post("transit/keys/unseal/config", json!({"min_decryption_version": 2})).await.ok();
    cluster.nodes[0].launch().await;
    assert_serves(&cluster, 0, "first").await;
}

#[tokio::test]
async fn a_running_node_warns_if_its_key_would_not_unseal_it() {
    let mut cluster = start(Cluster::of(3), &fixed("old", ""), false).await;
    let (leader, standbys) = cluster.roles().await;
    let both = fixed("new", &format!("previous_key_id = \"old\"\n previous_key = {:?}", key_of("old")));
    for (node, stanza) in [(standbys[0], both.replace(&key_of("new"), &key_of("typo"))), (standbys[1], both.clone())] {
        relaunch(&mut cluster.nodes[node], &stanza).await;
        cluster.wait_until_caught_up(node).await;
    }
    cluster.at(leader).put("sys/step-down", Value::Null).await.ok();
    wait_for_field(&cluster.nodes[leader], "seal_key_id", "new").await;
    let successor = cluster.leader().await;
    for node in (0..3).filter(|node| *node != successor) {
        let warns = |shown: &Value| shown["warnings"][0].as_str().is_some_and(|it| it.contains("does not open it"));
        eventually("a warning", async || when(status(&cluster.nodes[node]).await, warns)).await;
        assert_serves(&cluster, node, "first").await;
    }
}

#[tokio::test]
async fn a_new_node_that_was_shown_another_cluster_migrates_nothing_and_goes_on_to_find_its_own() {
    let other = start(Cluster::of(1), &fixed("other", ""), true).await;
    let mut cluster = launch(Cluster::of(2), &fixed("a", "")).await;
    cluster.at(1).post("sys/storage/raft/join", json!({"leader_api_addr": other.nodes[0].url})).await.ok();
    assert_sealed_because(&cluster.nodes[1], "does not open it").await;
    cluster.at(1).put("sys/unseal", json!({"key": other.shares[0], "migrate": true})).await.error(400, "not joined");
    let made = cluster.at(0).put("sys/init", five_keys(false)).await.ok();
    furnish(&mut cluster, &made).await;
    assert_serves(&cluster, 1, "first").await;
}

#[tokio::test]
async fn requests_without_a_token_cause_only_so_many_calls_to_the_kms() {
    let keeper = Keeper::start().await;
    let stanza = keeper.stanza("unseal", "");
    let cluster = start(Cluster::of(1), &stanza, false).await;
    let mut blank = launch(Cluster::of(1).without_retry_join(), &stanza).await;
    blank.nodes[0].config = blank.nodes[0].config.replace("\"node-1\"", "\"newcomer\"");
    blank.nodes[0].launch().await;
    keeper.set_available(false).await;
    keeper.link.start_recording();
    let calls =
        |kind: &str| String::from_utf8_lossy(&keeper.link.recording()).matches(&format!("/v1/transit/{kind}")).count();
    let (member, newcomer, start) = (cluster.nodes[0].client(), blank.nodes[0].client(), Instant::now());
    let allowed = || 30 * (start.elapsed().as_secs() as usize / 10 + 2);

    for _ in 0..200 {
        member.post("sys/storage/raft/bootstrap/challenge", json!({})).await.ok();
        member.post("sys/storage/raft/bootstrap/answer", json!({"sealed": "AAAA"})).await.expect(403);
    }
    assert!(calls("decrypt") < 10, "only the member's own checks of its key are expected");
    for _ in 0..200 {
        newcomer.put("sys/init", five_keys(false)).await.expect(400);
    }
    assert!((1..=allowed()).contains(&calls("encrypt")), "{}", calls("encrypt"));
    for _ in 0..200 {
        newcomer.post("sys/storage/raft/join", json!({"leader_api_addr": cluster.nodes[0].url})).await.ok();
    }
    assert!(calls("decrypt") <= allowed() + 10, "{}", calls("decrypt"));
    keeper.set_available(true).await;
    blank.nodes[0].wait_until_serving().await;
}
