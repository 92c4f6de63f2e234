//! Rekeying and generating a root token.

pub mod gnupg;
mod pgp;

use strongroom_common::headers::REQUEST_ID;
use strongroom_common::request_id::RequestId;

use crate::audit::Log;
use crate::harness::*;

const REKEY: &str = "sys/rekey/init";
const UPDATE: &str = "sys/rekey/update";
const VERIFY: &str = "sys/rekey/verify";
const ATTEMPT: &str = "sys/generate-root/attempt";
const FOR_ROOT: &str = "sys/generate-root/update";

/// Returns the reply to the last share.
pub async fn give(client: &Client, path: &str, nonce: &Value, shares: &[String]) -> Reply {
    let (last, others) = shares.split_last().unwrap();
    for share in others {
        client.put(path, json!({"key": share, "nonce": nonce})).await.ok();
    }
    client.put(path, json!({"key": last, "nonce": nonce})).await
}

pub fn shares_in(reply: &Value) -> Vec<String> {
    serde_json::from_value(reply["keys"].clone()).unwrap()
}

/// Makes five new shares, of which three unseal.
pub async fn rekey(client: &Client, shares: &[String]) -> Value {
    let begun = client.put(REKEY, json!({"secret_shares": 5, "secret_threshold": 3})).await.ok();
    give(client, UPDATE, &begun["nonce"], shares).await.ok()
}

pub async fn generate_root(client: &Client, shares: &[String]) -> String {
    let begun = client.put(ATTEMPT, Value::Null).await.ok();
    let made = give(client, FOR_ROOT, &begun["nonce"], shares).await.ok();
    decode(client, &made["encoded_token"], &begun["otp"]).await
}

async fn decode(client: &Client, encoded: &Value, otp: &Value) -> String {
    let decoded = client.without_token().put("sys/decode-token", json!({"encoded_token": encoded, "otp": otp})).await;
    decoded.data()["token"].as_str().unwrap().into()
}

async fn assert_is_root(client: &Client, token: &str) {
    assert_eq!(client.with_token(token).get("auth/token/lookup-self").await.data()["policies"], json!(["root"]));
}

pub async fn operator(cluster: &Cluster, command: &str, flags: &str) -> Value {
    let printed = cluster.bao_at(cluster.url(), &format!("operator {command} -format=json {flags}")).await.ok();
    // Some commands print a notice first, and some steps nothing but text.
    printed.find('{').map_or(Value::String(printed.clone()), |start| {
        serde_json::Deserializer::from_str(&printed[start..]).into_iter().next().unwrap().unwrap()
    })
}

pub async fn give_through_bao(cluster: &Cluster, command: &str, nonce: &Value, shares: &[String]) -> Value {
    let mut last = Value::Null;
    for share in shares {
        last = operator(cluster, command, &format!("-nonce={} {share}", nonce.as_str().unwrap())).await;
    }
    last
}

/// As the share, but for its first digit.
pub fn spoilt(share: &str) -> String {
    format!("{}{}", if share.starts_with('0') { 1 } else { 0 }, &share[1..])
}

async fn a_rekey_takes_effect_only_once_it_is_verified(cluster: Cluster) {
    let (root, holder, old) = (cluster.client(), cluster.client().without_token(), &cluster.shares);
    let asked = json!({"secret_shares": 3, "secret_threshold": 2, "require_verification": true});
    root.put(REKEY, json!({"secret_shares": 3, "secret_threshold": 1})).await.error(400, "threshold");
    root.put(REKEY, json!({"secret_shares": 1, "secret_threshold": 1, "backup": true})).await.error(400, "pgp_keys");
    give(&holder, UPDATE, &json!("none"), &old[..1]).await.error(400, "no rekey in progress");

    let nonce = root.put(REKEY, asked.clone()).await.ok()["nonce"].take();
    let abandoned = shares_in(&give(&holder, UPDATE, &nonce, &old[..3]).await.ok());
    root.delete(REKEY).await.expect(204);
    assert_eq!(holder.get(REKEY).await.ok()["started"], false);

    let nonce = root.put(REKEY, asked.clone()).await.ok()["nonce"].take();
    root.put(REKEY, asked).await.error(400, "already in progress");
    give(&holder, VERIFY, &nonce, &old[..1]).await.error(400, "no rekey verification");
    let status = give(&holder, UPDATE, &nonce, &old[..2]).await.ok();
    assert_eq!(["n", "t", "progress", "required"].map(|field| &status[field]), [3, 2, 2, 3]);
    let dealt = give(&holder, UPDATE, &nonce, &old[4..]).await.ok();
    let (new, first_nonce) = (shares_in(&dealt), &dealt["verification_nonce"]);
    assert_eq!((new.len(), &dealt["complete"]), (3, &json!(true)));
    give(&holder, UPDATE, &nonce, &old[..1]).await.error(400, "verification must be performed");
    give(&holder, VERIFY, first_nonce, &abandoned[..2]).await.error(400, "do not fit");
    assert_eq!(give(&holder, VERIFY, first_nonce, &new[..1]).await.ok()["progress"], 1);
    assert_is_root(&root, &generate_root(&root, &old[..3]).await).await;

    let restarted = root.delete(VERIFY).await.ok();
    assert_eq!(restarted["progress"], 0);
    give(&holder, VERIFY, first_nonce, &new[..1]).await.error(400, "incorrect nonce");
    root.put(ATTEMPT, Value::Null).await.ok();
    assert_eq!(give(&holder, VERIFY, &restarted["nonce"], &new[1..]).await.ok()["complete"], true);

    let status = root.get(ATTEMPT).await.ok();
    assert_eq!((&status["started"], &status["required"]), (&json!(false), &json!(2)));
    assert_is_root(&root, &generate_root(&root, &new[..2]).await).await;
    let nonce = root.put(ATTEMPT, Value::Null).await.ok()["nonce"].take();
    give(&holder, FOR_ROOT, &nonce, &old[..2]).await.error(400, "do not fit");
}

async fn wrong_shares_change_nothing_and_the_attempt_goes_on(cluster: Cluster) {
    let (root, shares, otp) = (cluster.client(), &cluster.shares, json!("BMjzW3wAsEzINXCM05Wbas3u9zSl"));
    root.put(ATTEMPT, json!({"otp": "short"})).await.error(400, "incorrect length");
    let begun = root.put(ATTEMPT, json!({"otp": otp})).await.ok();
    assert_eq!((&begun["otp"], &begun["otp_length"]), (&json!(""), &json!(28)));
    let rekeying = root.put(REKEY, json!({"secret_shares": 1, "secret_threshold": 1})).await.ok();

    for (status, path, nonce) in [(ATTEMPT, FOR_ROOT, &begun["nonce"]), (REKEY, UPDATE, &rekeying["nonce"])] {
        give(&root, path, nonce, &shares[..2]).await.ok();
        for (share, cause) in [("", "must be specified"), ("abcd", "bytes"), ("?", "hex"), (&shares[0], "already")] {
            give(&root, path, nonce, &[share.into()]).await.error(400, cause);
        }
        give(&root, path, &json!("guess"), &shares[2..3]).await.error(400, "incorrect nonce");
        assert_eq!(root.get(status).await.ok()["progress"], 2);
        give(&root, path, nonce, &[spoilt(&shares[2])]).await.error(400, "do not fit");
        let after = root.get(status).await.ok();
        assert_eq!((&after["progress"], &after["nonce"]), (&json!(0), nonce));
    }
    let made = give(&root, FOR_ROOT, &begun["nonce"], &shares[2..]).await.ok();
    assert_is_root(&root, &decode(&root, &made["encoded_root_token"], &otp).await).await;
    let mismatched = json!({"encoded_token": made["encoded_token"], "otp": "short"});
    root.put("sys/decode-token", mismatched).await.error(400, "differ in length");
}

async fn starting_or_cancelling_a_ceremony_needs_sudo(cluster: Cluster) {
    let root = cluster.client();
    let policy = r#"path "sys/*" { capabilities = ["create", "read", "update", "delete"] }"#;
    root.put("sys/policies/acl/no-sudo", json!({"policy": policy})).await.ok();
    let (stranger, weak) =
        (root.without_token(), root.with_token(&root.create_token(json!({"policies": ["no-sudo"]})).await));
    let without_policy = root.with_token(&root.create_token(json!({"policies": ["default"]})).await);
    root.post("sys/namespaces/tenant", json!({})).await.ok();
    root.in_namespace("tenant").write_policy("no-sudo", policy).await;
    let tenant = root.with_token(&root.in_namespace("tenant").create_token(json!({"policies": ["no-sudo"]})).await);
    let asked = json!({"secret_shares": 1, "secret_threshold": 1});
    for (path, vaults) in [
        (REKEY, REKEY),
        ("sys/rotate/root/init", REKEY),
        (ATTEMPT, ATTEMPT),
        ("sys/generate-root-token/attempt", ATTEMPT),
    ] {
        for client in [&stranger, &weak] {
            client.put(path, asked.clone()).await.expect(403);
        }
        let nonce = root.put(path, asked.clone()).await.data()["nonce"].take();
        for client in [&stranger, &weak] {
            client.delete(path).await.expect(403);
            client.delete(VERIFY).await.expect(403);
            client.get("sys/rekey/backup").await.expect(403);
            client.put("sys/rotate", Value::Null).await.expect(403);
        }
        for outsider in [&stranger, &without_policy, &tenant] {
            let seen = outsider.get(vaults).await;
            assert_eq!(seen.ok()["started"], true);
            assert!(!seen.text.contains(nonce.as_str().unwrap()), "{seen:?}");
        }
        assert_eq!(weak.get(vaults).await.ok()["nonce"], nonce);
        root.delete(path).await.expect(204);
    }
}

async fn ceremonies_are_audited_without_their_secrets(cluster: Cluster) {
    let (root, stranger, old) = (cluster.client(), cluster.client().without_token(), &cluster.shares);
    let log = Log::enable(&root, "log", json!({})).await;
    stranger.delete(REKEY).await.expect(403);
    assert!(log.response(REKEY).await["error"].as_str().unwrap().contains("permission denied"));
    let begun = root.put(ATTEMPT, Value::Null).await.ok();
    let made = give(&stranger, FOR_ROOT, &begun["nonce"], &old[..3]).await.ok();
    let token = decode(&stranger, &made["encoded_token"], &begun["otp"]).await;
    let dealt = rekey(&root, &old[..3]).await;

    for path in [ATTEMPT, FOR_ROOT, "sys/decode-token", UPDATE] {
        assert_eq!(log.response(path).await["request"]["operation"], "update");
    }
    let told = [&begun["otp"], &begun["nonce"], &made["encoded_token"], &dealt["keys"][0], &dealt["keys_base64"][0]];
    let logs: String = cluster.nodes.iter().map(|node| node.process().log()).chain([log.text()]).collect();
    for secret in told.iter().map(|told| told.as_str().unwrap()).chain([&*token, &*old[0]]) {
        assert!(!logs.contains(secret), "{secret} was logged");
    }
}

api_tests!(
    ceremonies_are_audited_without_their_secrets,
    a_rekey_takes_effect_only_once_it_is_verified,
    wrong_shares_change_nothing_and_the_attempt_goes_on,
    starting_or_cancelling_a_ceremony_needs_sudo,
);

#[tokio::test]
async fn a_listener_can_open_one_ceremony_to_an_operator_without_a_token() {
    let cluster = Cluster::of(2).listener_config("disable_unauthed_generate_root_endpoints = false").start().await;
    let stranger = cluster.nodes[cluster.roles().await.1[0]].client();
    stranger.put(REKEY, json!({"secret_shares": 1, "secret_threshold": 1})).await.expect(403);
    let nonce = stranger.put("sys/generate-root-token/attempt", Value::Null).await.data()["nonce"].take();
    assert_eq!(stranger.get(ATTEMPT).await.ok()["nonce"], nonce);
    stranger.delete(ATTEMPT).await.expect(204);
    assert_is_root(&stranger, &generate_root(&stranger, &cluster.shares[..3]).await).await;
}

#[tokio::test]
async fn bao_holds_every_ceremony_through_the_gateway() {
    let mut cluster = Cluster::of(1).gateway().start().await;
    for command in ["rekey", "rotate-keys"] {
        operator(&cluster, command, "-init").await;
        operator(&cluster, command, "-cancel").await;
        let begun = operator(&cluster, command, "-init -key-shares=4 -key-threshold=3 -verify").await;
        let dealt = give_through_bao(&cluster, command, &begun["nonce"], &cluster.shares[..3]).await;
        cluster.shares = shares_in(&dealt);
        let (verify, nonce) = (format!("{command} -verify"), &dealt["verification_nonce"]);
        assert_eq!(&operator(&cluster, &verify, "-status").await["nonce"], nonce);
        give_through_bao(&cluster, &verify, nonce, &cluster.shares[1..]).await;
        assert_eq!(operator(&cluster, command, "-status").await["started"], false);
    }
    let begun = operator(&cluster, "generate-root", "-init").await;
    let made = give_through_bao(&cluster, "generate-root", &begun["nonce"], &cluster.shares[..3]).await;
    let flags = format!("-decode={} -otp={}", made["encoded_token"].as_str().unwrap(), begun["otp"].as_str().unwrap());
    cluster.root_token = operator(&cluster, "generate-root", &flags).await["token"].as_str().unwrap().into();
    let mut own = command(binary("strongroom"));
    own.args(["operator", "generate-root"]).args(flags.split(' '));
    assert_eq!(run(own).await.ok().trim(), cluster.root_token);

    cluster.bao_at(cluster.url(), "operator rotate").await.ok();
    assert_eq!(operator(&cluster, "key-status", "-non-interactive").await["term"], 2);
}

#[tokio::test]
async fn a_ceremony_and_its_new_shares_outlive_the_leader() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let (root, old) = (cluster.client(), cluster.shares.clone());
    let nonce = root.put(REKEY, json!({"secret_shares": 5, "secret_threshold": 3})).await.ok()["nonce"].take();
    let begun = root.put(ATTEMPT, Value::Null).await.ok();
    give(&root, UPDATE, &nonce, &old[..2]).await.ok();
    give(&root, FOR_ROOT, &begun["nonce"], &old[..2]).await.ok();
    let first = cluster.leader().await;
    cluster.nodes[first].kill();
    let made = give(&root, FOR_ROOT, &begun["nonce"], &old[2..3]).await.ok();
    assert_is_root(&root, &decode(&root, &made["encoded_token"], &begun["otp"]).await).await;
    cluster.restart(&[first]).await;

    // The last share is sent as a gateway sends it, and again as if the leader had died before its reply.
    let (second, standbys) = cluster.roles().await;
    let id = RequestId { since: root.get(REKEY).await.position(), random: rand::random(), resent: false };
    let send = async |client: Client, id: RequestId| {
        give(&client.with_header(REQUEST_ID, &id.to_string()), UPDATE, &nonce, &old[2..3]).await.ok()
    };
    let dealt = send(cluster.nodes[second].client(), id).await;
    cluster.nodes[second].kill();
    assert_eq!(send(cluster.nodes[standbys[0]].client(), RequestId { resent: true, ..id }).await, dealt);

    cluster.shares = shares_in(&dealt);
    cluster.restart(&[second]).await;
    assert_is_root(&root, &generate_root(&root, &cluster.shares[2..]).await).await;
}
