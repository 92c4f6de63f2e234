//! `strongroom server -recovery`, and `sys/raw`.

use crate::ceremonies::{give, give_through_bao, operator, spoilt};
use crate::harness::*;

const ATTEMPT: &str = "sys/generate-recovery-token/attempt";
const UPDATE: &str = "sys/generate-recovery-token/update";
const POLICIES: &str = "sys/raw/shared/policy/root";

pub async fn launch_for_recovery(node: &mut Node) {
    node.launcher = ["sh", "-c", r#"exec "$@" -recovery"#, "-"].map(String::from).into();
    node.launch().await;
    node.launcher.clear();
}

/// Returns a client with the recovery token, and the warning that came with it.
pub async fn open(cluster: &Cluster, node: usize) -> (Client, String) {
    let client = cluster.nodes[node].client();
    let begun = client.put(ATTEMPT, Value::Null).await.ok();
    let made = give(&client, UPDATE, &begun["nonce"], &cluster.shares[..3]).await.ok();
    let token = strongroom_common::otp::decode(made["encoded_token"].as_str().unwrap(), begun["otp"].as_str().unwrap());
    (client.with_token(&token.unwrap()), made["warnings"][0].to_string())
}

async fn add_policy(client: &Client, name: &str) {
    let policy = r#"path "sys/raw/*" { capabilities = ["create", "read", "update", "delete", "list"] }"#;
    client.put(&format!("sys/policies/acl/{name}"), json!({"policy": policy})).await.ok();
}

async fn assert_serves_raw_storage(client: &Client) {
    assert_eq!(client.list("sys/raw").await.data()["keys"], json!(["boot/", "local/", "shared/"]));
    client.put("sys/raw/notes/text", json!({"value": "grüße"})).await.expect(204);
    client.put("sys/raw/notes/bytes", json!({"value": "/wA=", "encoding": "base64"})).await.expect(204);
    assert_eq!(client.get("sys/raw/notes/text").await.data(), json!({"value": "grüße"}));
    assert_eq!(client.get("sys/raw/notes/text?encoding=base64").await.data()["value"], "Z3LDvMOfZQ==");
    assert_eq!(client.get("sys/raw/notes/bytes").await.data(), json!({"value": "/wA=", "encoding": "base64"}));
    for (body, cause) in [
        (json!({}), "value"),
        (json!({"value": "*", "encoding": "base64"}), "not base64"),
        (json!({"value": "", "encoding": "hex"}), "encoding"),
        (json!({"value": "", "compression_type": "gzip"}), "compression_type"),
    ] {
        client.put("sys/raw/notes/text", body).await.error(400, cause);
    }
    client.delete("sys/raw/notes/bytes").await.expect(204);
    assert_eq!(client.list("sys/raw/notes").await.data()["keys"], json!(["text"]));
    client.get("sys/raw/notes/bytes").await.expect(404);
    for key in ["boot/seal", "boot/cluster", "local/key-usage", "local/ceremony/rekey", "local/reply/1", "%00roster"] {
        for method in ["GET", "PUT", "DELETE"] {
            client.call(method, &format!("sys/raw/{key}"), json!({"value": "x"})).await.expect(400);
        }
    }
}

#[tokio::test]
async fn raw_storage_needs_its_setting_and_sudo_and_spares_the_keys() {
    let cluster = Cluster::of(2).node_config("raw_storage_endpoint = true").start().await;
    let root = cluster.at(cluster.roles().await.1[0]);
    assert_serves_raw_storage(&root).await;
    add_policy(&root, "no-sudo").await;
    let weak = root.with_token(&root.create_token(json!({"policies": ["no-sudo"]})).await);
    weak.get("sys/raw/notes/text").await.expect(403);

    // What it writes is what the rest of the node then reads.
    let stored = root.get(&format!("{POLICIES}/no-sudo?encoding=base64")).await.data();
    root.delete(&format!("{POLICIES}/no-sudo")).await.ok();
    root.get("sys/policies/acl/no-sudo").await.expect(404);
    root.put(&format!("{POLICIES}/no-sudo"), stored).await.ok();
    root.get("sys/policies/acl/no-sudo").await.ok();
}

#[tokio::test]
async fn bao_gets_a_recovery_token_that_opens_only_raw_storage_until_a_restart() {
    let mut cluster = Cluster::of(1).start().await;
    add_policy(&cluster.client(), "last-before-the-crash").await;
    launch_for_recovery(&mut cluster.nodes[0]).await;
    let root = cluster.client();
    root.list(POLICIES).await.expect(403);
    root.without_token().list(POLICIES).await.expect(403);
    cluster.nodes[0].give_share(&cluster.shares[0]).await.error(404, "recovery mode");

    let command = "generate-root -recovery-token";
    operator(&cluster, command, "-init").await;
    operator(&cluster, command, "-cancel").await;
    let begun = operator(&cluster, command, "-init").await;
    let wrong = [spoilt(&cluster.shares[0]), cluster.shares[1].clone(), cluster.shares[2].clone()];
    give(&root, UPDATE, &begun["nonce"], &wrong).await.error(400, "do not fit");
    let made = give_through_bao(&cluster, command, &begun["nonce"], &cluster.shares[..3]).await;
    let flags = format!("-decode={} -otp={}", made["encoded_token"].as_str().unwrap(), begun["otp"].as_str().unwrap());
    let token = operator(&cluster, command, &flags).await["token"].as_str().unwrap().to_owned();
    assert!(token.starts_with("hvr."));

    let mender = root.with_token(&token);
    assert_serves_raw_storage(&mender).await;
    mender.get(&format!("{POLICIES}/last-before-the-crash")).await.ok();
    mender.get("sys/mounts").await.error(404, "recovery mode");
    root.list(POLICIES).await.expect(403);
    root.delete(ATTEMPT).await.ok();
    root.put(ATTEMPT, Value::Null).await.error(400, "generated already");
    assert!(!cluster.nodes[0].process().log().contains(&token));

    launch_for_recovery(&mut cluster.nodes[0]).await;
    cluster.client().with_token(&token).list(POLICIES).await.expect(403);
    assert_eq!(open(&cluster, 0).await.0.get("sys/raw/notes/text").await.data()["value"], "grüße");
    cluster.restart(&[0]).await;
    cluster.client().with_token(&token).get("sys/mounts").await.expect(403);
}

#[tokio::test]
async fn a_node_leaves_its_cluster_for_recovery_only_if_that_has_stopped() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    launch_for_recovery(&mut cluster.nodes[standbys[0]]).await;
    add_policy(&cluster.at(leader), "harmful").await;
    let (reader, warning) = open(&cluster, standbys[0]).await;
    assert!(warning.contains("only reads"), "{warning}");
    reader.get(&format!("{POLICIES}/harmful")).await.ok();
    reader.delete(&format!("{POLICIES}/harmful")).await.error(400, "stop or seal all the others");
    cluster.wait_for_voters(3).await;

    cluster.at(leader).write_secret("app", "acknowledged").await.ok();
    cluster.nodes.iter_mut().for_each(Node::kill);
    launch_for_recovery(&mut cluster.nodes[leader]).await;
    cluster.nodes[leader].process().wait_for_log("its log ends here").await;
    let (mender, warning) = open(&cluster, leader).await;
    assert!(standbys.iter().all(|&node| warning.contains(&cluster.nodes[node].id)), "{warning}");
    mender.delete(&format!("{POLICIES}/harmful")).await.ok();

    cluster.restart(&[leader]).await;
    standbys.iter().for_each(|&node| cluster.nodes[node].wipe());
    cluster.restart(&standbys).await;
    cluster.wait_for_voters(3).await;
    assert_eq!(cluster.at(standbys[0]).read_secret("app").await, "acknowledged");
    cluster.at(standbys[1]).get("sys/policies/acl/harmful").await.expect(404);
}
