//! Nodes that unseal themselves, and their recovery keys.

mod faults;
pub mod setup;

use setup::*;
use strongroom_common::health::State;

use crate::ceremonies::gnupg::Gnupg;
use crate::ceremonies::{generate_root, give, give_through_bao, operator, shares_in, spoilt};
use crate::harness::*;
use crate::secrecy::{files_under, reveals};
use crate::{recovery, recovery_mode};

#[tokio::test]
async fn a_cluster_forms_restarts_and_grows_with_nobody_giving_a_key() {
    let mut cluster = launch(Cluster::of(3).gateway().log_level("trace"), &fixed("a", "")).await;
    let blank = status(&cluster.nodes[0]).await;
    assert_eq!(
        [&blank["type"], &blank["recovery_seal"], &blank["initialized"]],
        [&json!("static"), &json!(true), &json!(false)]
    );
    for (body, cause) in [
        (json!({"secret_shares": 5, "secret_threshold": 3}), "not applicable to seal type static"),
        (json!({}), "recovery_shares"),
        (json!({"recovery_shares": 2, "recovery_threshold": 3}), "larger than shares"),
        (json!({"recovery_shares": 1, "recovery_threshold": 1, "recovery_pgp_keys": ["x"]}), "recovery_pgp_keys[0]"),
    ] {
        cluster.at(0).put("sys/init", body).await.error(400, cause);
    }
    let made = cluster.at(0).put("sys/init", five_keys(false)).await.ok();
    assert_eq!((&made["keys"], made["recovery_keys_base64"].as_array().unwrap().len()), (&json!([]), 5));
    let shown = status(&cluster.nodes[0]).await;
    let fields = ["type", "sealed", "t", "n", "recovery_seal", "recovery_seal_type", "migration", "emergency_unseal"];
    assert_eq!(json!(fields.map(|field| &shown[field])), json!(["static", false, 3, 5, true, "shamir", false, false]));
    furnish(&mut cluster, &made).await;

    cluster.nodes[2].wipe();
    for node in &mut cluster.nodes {
        node.launch().await;
    }
    for node in 0..3 {
        assert_serves(&cluster, node, "first").await;
    }
    let secrets = [key_of("a"), cluster.shares[0].clone()].map(|secret| hex::decode(secret).unwrap());
    for node in &cluster.nodes {
        let files = files_under(&node.data_folder()).into_iter().filter_map(|file| std::fs::read(file).ok());
        for contents in files.chain([node.process().log().into_bytes()]) {
            assert!(!secrets.iter().any(|secret| reveals(&contents, secret)));
        }
    }

    cluster.nodes[2].wipe();
    relaunch(&mut cluster.nodes[2], &fixed("stranger", "")).await;
    assert_sealed_because(&cluster.nodes[2], "does not open it").await;
}

#[tokio::test]
async fn a_node_that_is_sealed_by_request_waits_for_recovery_keys_or_a_restart() {
    let mut cluster = start(Cluster::of(1), &fixed("a", ""), false).await;
    cluster.client().put("sys/seal", Value::Null).await.expect(204);
    // Several times as long as the node takes to unseal itself.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let node = &cluster.nodes[0];
    assert!(node.wait_for_state(State::Sealed).await.reason.unwrap().contains("sealed by request"));
    let wrong = [cluster.shares[0].clone(), cluster.shares[1].clone(), spoilt(&cluster.shares[2])];
    unseal(node, &wrong, false).await.error(400, "do not open the seal");
    assert_eq!(unseal(node, &cluster.shares, false).await.ok()["sealed"], false);
    assert_serves(&cluster, 0, "first").await;

    cluster.client().put("sys/seal", Value::Null).await.expect(204);
    cluster.nodes[0].launch().await;
    assert_serves(&cluster, 0, "first").await;
}

#[tokio::test]
async fn bao_makes_recovery_keys_for_pgp_keys_rekeys_them_and_gets_a_root_token() {
    let (mut cluster, gpg) = (launch(Cluster::of(2).gateway(), &fixed("a", "")).await, Gnupg::create());
    cluster.scratch.write("key", gpg.generate("holder", "future-default default never").await);
    let line = "operator init -format=json -recovery-shares=2 -recovery-threshold=2 -recovery-pgp-keys=key,key";
    let made: Value = serde_json::from_str(&cluster.bao(0, line).await.ok()).unwrap();
    let read = async |both: &Value| vec![gpg.decrypt(&both[0]).await, gpg.decrypt(&both[1]).await];
    let first = read(&made["recovery_keys_b64"]).await;
    furnish(&mut cluster, &json!({"recovery_keys": first, "root_token": made["root_token"]})).await;
    let root = cluster.client();

    for command in ["rekey -target=recovery", "rotate-keys -target=recovery"] {
        let terms = "-init -key-shares=2 -key-threshold=2 -pgp-keys=key,key -backup -verify";
        let begun = operator(&cluster, command, terms).await;
        let dealt = give_through_bao(&cluster, command, &begun["nonce"], &cluster.shares).await;
        cluster.shares = read(&dealt["keys_base64"]).await;
        give_through_bao(&cluster, &format!("{command} -verify"), &dealt["verification_nonce"], &cluster.shares).await;
        let backup = operator(&cluster, command, "-backup-retrieve").await.to_string();
        assert!(backup.contains(dealt["keys"][0].as_str().unwrap()), "{backup}");
    }
    assert_eq!(status(&cluster.nodes[cluster.leader().await]).await["rekeys"], 2);
    root.delete("sys/rekey-recovery-key/backup").await.expect(204);
    root.get("sys/rekey/recovery-key-backup").await.error(400, "no backed-up keys");

    let begun = operator(&cluster, "generate-root", "-init").await;
    let made = give_through_bao(&cluster, "generate-root", &begun["nonce"], &cluster.shares).await;
    let decoding = json!({"encoded_token": made["encoded_token"], "otp": begun["otp"]});
    cluster.root_token = root.put("sys/decode-token", decoding).await.data()["token"].as_str().unwrap().into();
    let begun = root.put("sys/generate-root/attempt", Value::Null).await.ok();
    give(&root, "sys/generate-root/update", &begun["nonce"], &first).await.error(400, "do not fit");
    cluster.nodes[0].launch().await;
    assert_serves(&cluster, 0, "first").await;
}

#[tokio::test]
async fn a_rekey_of_the_unseal_keys_replaces_the_root_key_and_keeps_the_recovery_keys() {
    let mut cluster = start(Cluster::of(2).gateway(), &fixed("a", ""), true).await;
    let (root, asked) = (cluster.client(), json!({"secret_shares": 1, "secret_threshold": 1}));
    root.put("sys/rekey/init", json!({"require_verification": true})).await.error(400, "-target=recovery");
    for command in ["rekey", "rotate-keys"] {
        let begun = operator(&cluster, command, "-init").await;
        root.put(REKEY, asked.clone()).await.error(400, "for the other -target");
        assert_eq!(root.get(REKEY).await.ok()["started"], false);
        root.delete(REKEY).await.expect(204);
        let done = give_through_bao(&cluster, command, &begun["nonce"], &cluster.shares[..3]).await;
        assert_eq!((&done["complete"], &done["keys"]), (&json!(true), &json!([])));
    }
    for node in 0..2 {
        wait_for_field(&cluster.nodes[node], "rekeys", 2).await;
    }
    relaunch(&mut cluster.nodes[0], "").await;
    unseal(&cluster.nodes[0], &cluster.shares, false).await.ok();
    cluster.nodes[1].launch().await;
    assert_serves(&cluster, 1, "first").await;
}

#[tokio::test]
async fn the_gateway_initialises_one_node_and_finds_the_one_that_wants_recovery_keys() {
    let mut cluster = launch(Cluster::of(3).gateway(), &fixed("a", "")).await;
    let front = cluster.client();
    assert_eq!(front.wait_for_status("sys/seal-status", 200).await.json["recovery_seal"], true);
    let line = "write -format=json sys/init recovery_shares=5 recovery_threshold=3 emergency_unseal=true";
    let made: Value = serde_json::from_str(&cluster.bao_at(cluster.url(), line).await.ok()).unwrap();
    front.with_token(made["data"]["root_token"].as_str().unwrap()).get("sys/mounts").await.ok();
    front.put("sys/init", five_keys(false)).await.error(400, "already initialized");
    furnish(&mut cluster, &made["data"]).await;

    let (root, leader) = (cluster.client(), cluster.leader().await);
    root.put("sys/seal", Value::Null).await.expect(204);
    let shown = front.get("sys/seal-status").await.ok();
    assert!(shown["warnings"][0].as_str().unwrap().contains("sealed by request") && shown["emergency_unseal"] == true);
    root.write_secret("app", "meanwhile").await.ok();
    for share in &cluster.shares[..3] {
        cluster.bao_at(cluster.url(), &format!("operator unseal {share}")).await.ok();
    }
    assert_serves(&cluster, leader, "meanwhile").await;
}

#[tokio::test]
async fn a_lost_quorum_is_recovered_and_grown_again_with_nobody_giving_a_key() {
    let mut cluster = start(Cluster::of(3), &fixed("a", ""), false).await;
    let (survivor, others) = cluster.roles().await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    recovery::recover(&cluster, survivor, &[]).await.ok();
    cluster.nodes[others[0]].wipe();
    for node in [survivor, others[0]] {
        cluster.nodes[node].launch().await;
        assert_serves(&cluster, node, "first").await;
    }
    cluster.wait_for_voters(2).await;
}

#[tokio::test]
async fn a_shamir_seal_has_no_recovery_keys_and_no_emergency_unseal() {
    let mut cluster = Cluster::of(1).in_memory().launch().await;
    let asked = json!({"secret_shares": 1, "secret_threshold": 1, "emergency_unseal": true});
    cluster.client().put("sys/init", asked.clone()).await.error(400, "emergency_unseal does not apply");
    cluster.found().await;
    cluster.client().put("sys/rekey/init", asked.clone()).await.error(400, "emergency_unseal does not apply");
    cluster.client().put(REKEY, asked).await.error(400, "no recovery keys");
}

#[tokio::test]
async fn recovery_mode_takes_the_recovery_keys_and_the_kms() {
    let mut cluster = start(Cluster::of(1), &fixed("a", ""), false).await;
    configure(&mut cluster.nodes[0], &fixed("b", ""));
    recovery_mode::launch_for_recovery(&mut cluster.nodes[0]).await;
    let client = cluster.nodes[0].client();
    let begun = client.put("sys/generate-recovery-token/attempt", Value::Null).await.ok();
    let refusal = give(&client, "sys/generate-recovery-token/update", &begun["nonce"], &cluster.shares[..3]).await;
    refusal.error(400, "recovery keys alone open nothing");

    configure(&mut cluster.nodes[0], &fixed("a", ""));
    recovery_mode::launch_for_recovery(&mut cluster.nodes[0]).await;
    recovery_mode::open(&cluster, 0).await.0.get("sys/raw/shared/policy/root/default").await.ok();
}

#[tokio::test]
async fn a_snapshot_is_restored_wherever_its_kms_key_is_and_nowhere_else() {
    let old = start(Cluster::of(1), &fixed("a", ""), false).await;
    old.client().write_secret("app", "saved").await.ok();
    let snapshot = old.client().download(SNAPSHOT).await;
    old.client().write_secret("app", "later").await.ok();
    let newer_keys = shares_in(&rekey(&old.client(), &old.shares, None).await.ok());
    old.client().call_raw("POST", SNAPSHOT, snapshot.clone()).await.ok();
    assert_serves(&old, 0, "saved").await;
    generate_root(&old.client(), &newer_keys[..3]).await;

    let other = start(Cluster::of(1), &fixed("b", ""), false).await;
    for path in [SNAPSHOT, FORCE] {
        other.client().call_raw("POST", path, snapshot.clone()).await.error(400, "only its KMS key opens");
    }
    assert_serves(&other, 0, "first").await;

    let mut new = start(Cluster::of(3), &fixed("a", ""), false).await;
    new.at(1).call_raw("POST", SNAPSHOT, snapshot).await.ok();
    new.root_token.clone_from(&old.root_token);
    let id = status(&old.nodes[0]).await["cluster_id"].take();
    for node in &new.nodes {
        wait_for_field(node, "cluster_id", id.clone()).await;
    }
    for node in 0..3 {
        assert_serves(&new, node, "saved").await;
    }
    generate_root(&new.client(), &old.shares[..3]).await;
}
