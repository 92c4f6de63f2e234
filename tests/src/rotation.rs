//! Rotating the storage key, and how nodes and snapshots fare across rotations and rekeys.

use std::time::Instant;

use strongroom_common::headers::REQUEST_ID;
use strongroom_common::health::State;
use strongroom_common::request_id::RequestId;

use crate::ceremonies::{generate_root, give, rekey, shares_in};
use crate::harness::*;
use crate::secrecy::{files_under, reveals};

const SNAPSHOT: &str = "sys/storage/raft/snapshot";
const FORCE: &str = "sys/storage/raft/snapshot-force";

async fn rotate(client: &Client) {
    client.put("sys/rotate", Value::Null).await.expect(204);
}

/// The term, and its count of encryptions.
async fn key_status(client: &Client) -> (u64, u64) {
    let status = client.get("sys/key-status").await.data();
    (status["term"].as_u64().unwrap(), status["encryptions"].as_u64().unwrap())
}

async fn assert_refuses(node: &Node, shares: &[String]) {
    node.give_shares(&shares[..2]).await;
    node.give_share(&shares[2]).await.error(400, "do not open the seal");
}

async fn rotation_keeps_old_values_and_tokens_and_has_settings(cluster: Cluster) {
    let root = cluster.client();
    let mut tokens = Vec::new();
    for (term, path) in [(2, "sys/rotate"), (3, "sys/rotate/keyring")] {
        root.write_secret(&format!("before-{term}"), "kept").await.ok();
        root.put(path, Value::Null).await.expect(204);
        assert_eq!(key_status(&root).await, (term, 0));
        tokens.push(root.create_token(json!({"type": "batch", "policies": ["default"]})).await);
    }
    for (name, token) in ["before-2", "before-3"].iter().zip(&tokens) {
        assert_eq!(root.read_secret(name).await, "kept");
        root.with_token(token).get("auth/token/lookup-self").await.ok();
    }

    let config = async || root.get("sys/rotate/config").await.data();
    assert_eq!(config().await, json!({"enabled": true, "interval": 0, "max_operations": 3_865_470_566_u64}));
    root.put("sys/rotate/config", json!({"max_operations": 999_999})).await.error(400, "max_operations");
    root.put("sys/rotate/config", json!({"interval": "23h"})).await.error(400, "interval");
    let capped = root.put("sys/rotate/config", json!({"max_operations": 3_000_000_000_u64})).await.ok();
    assert!(capped["warnings"][0].as_str().unwrap().contains("2147483648"));
    root.put("sys/rotate/config", json!({"max_operations": 1_000_000, "interval": "48h"})).await.expect(204);
    root.put("sys/rotate/keyring/config", json!({"enabled": false})).await.expect(204);
    rotate(&root).await;
    assert_eq!(config().await, json!({"enabled": false, "interval": "48h0m0s", "max_operations": 1_000_000}));
    root.list("sys/raw/").await.error(404, "raw_storage_endpoint");
}

api_tests!(rotation_keeps_old_values_and_tokens_and_has_settings);

#[tokio::test]
async fn no_request_fails_while_keys_change_and_the_count_survives_crashes() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = cluster.client();
    let load = Load::start([cluster.client(), cluster.client(), cluster.at(0), cluster.at(1), cluster.at(2)]);
    for _ in 0..4 {
        tokio::join!(rotate(&root), rotate(&root), rotate(&root));
        cluster.shares = shares_in(&rekey(&root, &cluster.shares[..3]).await);
        load.advance(3).await;
    }
    load.stop().await.assert_flawless(&root).await;
    for node in 0..3 {
        cluster.nodes[node].process().wait_for_log("every member has the new root key: rekeys=4").await;
        cluster.wait_until_caught_up(node).await;
    }

    let mut before = key_status(&root).await;
    assert_eq!(before.0, 13);
    for victims in [vec![cluster.leader().await], vec![0, 1, 2]] {
        for _ in 0..10 {
            root.write_secret("app", "counted").await.ok();
        }
        victims.iter().for_each(|&node| cluster.nodes[node].kill());
        cluster.restart(&victims).await;
        let after = key_status(&cluster.at(victims[0])).await;
        assert!(after.0 == before.0 && after.1 >= before.1 + 20, "{before:?} became {after:?}");
        before = after;
        root.wait_for_status("secret/data/app", 200).await;
    }
}

#[tokio::test]
async fn nodes_that_missed_rekeys_and_rotations_carry_on() {
    let plan = Cluster::of(3).links().storage_config("snapshot_threshold = 20\n  trailing_logs = 5");
    let mut cluster = plan.start().await;
    let (leader, standbys) = cluster.roles().await;
    let (root, away) = (cluster.at(leader), standbys[0]);
    // So much is written that the node can catch up only from a snapshot.
    let change_keys = async |mut shares: Vec<String>, value: &str| {
        for _ in 0..2 {
            shares = shares_in(&rekey(&root, &shares[..3]).await);
            rotate(&root).await;
        }
        for _ in 0..60 {
            root.write_secret("app", value).await.ok();
        }
        shares
    };

    cluster.nodes[away].link().hold();
    cluster.shares = change_keys(cluster.shares.clone(), "while cut off").await;
    cluster.nodes[away].link().release();
    cluster.wait_until_caught_up(away).await;
    assert_eq!(cluster.at(away).read_secret("app").await, "while cut off");

    cluster.at(away).put("sys/seal", Value::Null).await.ok();
    let silent = async || root.get("sys/storage/raft/autopilot/state").await.data()["healthy"].take();
    eventually("the node to be missed", async || when(silent().await, |healthy| *healthy == false)).await;
    let dealt = rekey(&root, &cluster.shares[..3]).await;
    assert!(dealt["warnings"][0].as_str().unwrap().contains(&cluster.nodes[away].id), "{dealt}");
    let new = change_keys(shares_in(&dealt), "while sealed").await;
    assert_eq!(cluster.at(away).get("sys/seal-status").await.ok()["rekeys"], 2);
    assert_refuses(&cluster.nodes[away], &new).await;
    cluster.unseal(away).await;
    assert_eq!(cluster.at(away).read_secret("app").await, "while sealed");
    cluster.nodes[away].launch().await;
    assert_refuses(&cluster.nodes[away], &cluster.shares).await;

    // It finds the cluster, whose shares and threshold then change before it is given any.
    cluster.nodes[away].wipe();
    cluster.nodes[away].launch().await;
    cluster.nodes[away].wait_for_health("to find the cluster", |health| health.initialized).await;
    let begun = root.put("sys/rekey/init", json!({"secret_shares": 2, "secret_threshold": 2})).await.ok();
    let newest = shares_in(&give(&root, "sys/rekey/update", &begun["nonce"], &new[..3]).await.ok());
    cluster.nodes[away].give_shares(&newest[..1]).await;
    assert_eq!(cluster.at(away).get("sys/seal-status").await.ok()["t"], 2);
    cluster.nodes[away].give_share(&new[0]).await.error(400, "do not open the seal");
    cluster.nodes[away].give_shares(&newest).await;
    cluster.nodes[away].wait_until_serving().await;
    assert_eq!(cluster.at(away).read_secret("app").await, "while sealed");
}

/// RocksDB's manifest names some keys, but has no values.
fn holds(node: &Node, bytes: &[u8]) -> bool {
    let files =
        files_under(&node.data_folder()).into_iter().filter(|file| !file.to_string_lossy().contains("MANIFEST"));
    files.filter_map(|file| std::fs::read(file).ok()).any(|contents| reveals(&contents, bytes))
}

/// Looks for a seal record with handovers: the field's name, and an array of one or two, in MessagePack.
fn holds_a_handover(node: &Node) -> bool {
    holds(node, b"handovers\x91") || holds(node, b"handovers\x92")
}

/// Returns a wait for that reply to leave the node's files, which it can once its record has been dropped.
pub async fn rekey_with_a_recorded_reply(cluster: &Cluster, id: RequestId) -> impl Future<Output = ()> {
    let (root, node) = (cluster.client(), &cluster.nodes[0]);
    let nonce =
        root.put("sys/rekey/init", json!({"secret_shares": 1, "secret_threshold": 1})).await.ok()["nonce"].take();
    give(&root, "sys/rekey/update", &nonce, &cluster.shares[..2]).await.ok();
    give(&root.with_header(REQUEST_ID, &id.to_string()), "sys/rekey/update", &nonce, &cluster.shares[2..3]).await.ok();
    assert!(holds(node, &id.random));
    async move {
        node.process().wait_for_log("no longer lead from old keys to new ones").await;
        eventually("the reply to be erased", async || when(holds(node, &id.random), |holds| !holds)).await;
    }
}

pub async fn wait_until_handovers_are_erased(cluster: &Cluster) {
    for node in &cluster.nodes {
        eventually("the handover to be erased", async || when(holds_a_handover(node), |holds| !holds)).await;
    }
}

#[tokio::test]
async fn no_file_leads_from_old_shares_to_new_keys_once_every_member_has_them() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    cluster.nodes[standbys[0]].kill();
    let new = shares_in(&rekey(&cluster.at(leader), &cluster.shares[..3]).await);
    rotate(&cluster.at(leader)).await;
    assert!(holds_a_handover(&cluster.nodes[leader]));

    cluster.restart(&[standbys[0]]).await;
    // It crashes before it has had time to erase anything.
    cluster.nodes[standbys[1]].process().wait_for_log("every member has the new root key").await;
    cluster.shares = new;
    cluster.restart(&[standbys[1]]).await;
    wait_until_handovers_are_erased(&cluster).await;
    cluster.restart(&[0, 1, 2]).await;
    cluster.client().write_secret("app", "after").await.ok();
}

#[tokio::test]
async fn a_restore_never_undoes_a_rekey_that_ends_beside_it() {
    let mut cluster = Cluster::of(2).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (holder, restorer) = (cluster.at(leader), cluster.at(standbys[0]));
    let (snapshot, start) = (holder.download(SNAPSHOT).await, Instant::now());
    restorer.call_raw("POST", SNAPSHOT, snapshot.clone()).await.ok();
    let span = start.elapsed();
    for tenths in 0..10 {
        let begun = holder.put("sys/rekey/init", json!({"secret_shares": 5, "secret_threshold": 3})).await.ok();
        give(&holder, "sys/rekey/update", &begun["nonce"], &cluster.shares[..2]).await.ok();
        let last_share = async {
            tokio::time::sleep(span * tenths / 10).await;
            give(&holder, "sys/rekey/update", &begun["nonce"], &cluster.shares[2..3]).await
        };
        let (dealt, restored) = tokio::join!(last_share, restorer.call_raw("POST", SNAPSHOT, snapshot.clone()));
        restored.ok();
        // If the restore came first, it has ended the attempt.
        if dealt.is_ok() {
            cluster.shares = shares_in(&dealt.json);
        }
        generate_root(&restorer, &cluster.shares[..3]).await;
    }
    cluster.restart(&[0, 1]).await;
}

#[tokio::test]
async fn the_clusters_own_snapshots_are_restored_under_the_current_shares() {
    let mut cluster = Cluster::of(2).start().await;
    let (root, first_shares) = (cluster.at(1), cluster.shares.clone());
    root.write_secret("app", "early").await.ok();
    let early = root.download(SNAPSHOT).await;
    rotate(&root).await;
    cluster.shares = shares_in(&rekey(&root, &first_shares[..3]).await);
    root.write_secret("app", "late").await.ok();
    let lost_token = root.create_token(json!({"type": "batch", "policies": ["default"]})).await;
    root.put("sys/generate-root/attempt", Value::Null).await.ok();
    let late = root.download(SNAPSHOT).await;
    cluster.shares = shares_in(&rekey(&root, &cluster.shares[..3]).await);

    for (path, snapshot, value, term) in
        [(SNAPSHOT, &early, "early", 2), (FORCE, &late, "late", 3), (FORCE, &early, "early", 2)]
    {
        root.call_raw("POST", path, snapshot.clone()).await.ok();
        // The snapshot's count is too low, so its key is retired. Term 2 is now another key than it was.
        root.write_secret("first", "write").await.ok();
        root.write_secret("second", value).await.ok();
        for node in [cluster.at(0), cluster.at(1)] {
            assert_eq!([node.read_secret("app").await, node.read_secret("second").await], [value; 2]);
            assert_eq!(key_status(&node).await.0, term);
            assert_eq!(node.with_token(&lost_token).get("auth/token/lookup-self").await.is_ok(), value == "late");
            assert_eq!(node.get("sys/generate-root/attempt").await.ok()["started"], false);
        }
    }
    cluster.nodes[0].launch().await;
    assert_refuses(&cluster.nodes[0], &first_shares).await;
    cluster.restart(&[0, 1]).await;
    assert_eq!(cluster.at(0).read_secret("second").await, "early");
}

/// The file was saved by a build that had neither rotation nor rekeying. Its one share guards nothing else.
#[tokio::test]
async fn a_snapshot_in_the_first_format_opens_and_can_be_rekeyed() {
    let share = ["92f053d8d47f2f3cac69a315b6a01de2b1428c5a69c2e01218bcec73693372a2".to_owned()];
    let mut cluster = Cluster::of(1).listener_config("disable_unauthed_generate_root_endpoints = false").start().await;
    let snapshot = std::fs::read(checkout().join("tests/data/before-rotation.snap")).unwrap();
    cluster.client().call_raw("POST", FORCE, snapshot.clone()).await.ok();
    cluster.nodes[0].wait_for_state(State::Sealed).await;
    cluster.nodes[0].give_shares(&share).await;
    cluster.nodes[0].wait_until_serving().await;
    cluster.root_token = generate_root(&cluster.nodes[0].client(), &share).await;
    assert_eq!(key_status(&cluster.client()).await.0, 2);

    cluster.shares = shares_in(&rekey(&cluster.client(), &share).await);
    cluster.client().call_raw("POST", SNAPSHOT, snapshot).await.ok();
    cluster.restart(&[0]).await;
    cluster.root_token = generate_root(&cluster.nodes[0].client(), &cluster.shares[..3]).await;
    assert_eq!(cluster.client().read_secret("app").await, "from the first format");
    // The leader adds the mounts that it lacks.
    cluster.client().wait_for_status("identity/oidc/config", 200).await;
    cluster.client().post("cubbyhole/a", json!({"a": "b"})).await.ok();
}
