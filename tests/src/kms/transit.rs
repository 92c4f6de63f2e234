//! A real OpenBao and our own cluster, each keeping the key for the other.

use std::net::SocketAddr;

use super::setup::Keeper;
use super::*;

const POLICY: &str = r#"path "transit/+/*" { capabilities = ["update"] }"#;
const RENEWAL: &str = "POST /v1/auth/token/renew-self";

/// Makes the key `other`, and returns a periodic token that may use it and `unseal`.
async fn admit(keeper: &Client, period: &str) -> String {
    keeper.post("transit/keys/other", json!({})).await.ok();
    keeper.write_policy("unseal", POLICY).await;
    keeper.create_token(json!({"policies": ["unseal"], "period": period})).await
}

async fn wait_for_renewal(keeper: &Client, token: &str) {
    let look_up = async || keeper.post("auth/token/lookup", json!({"token": token})).await.data();
    eventually("a renewal", async || when(look_up().await, |seen| seen["last_renewal_time"].is_u64())).await;
}

fn for_key(url: &str, token: &str, lines: &str) -> String {
    stanza(
        "transit",
        &format!(r#"address = {url:?} token = {token:?} mount_path = "transit/" key_name = "unseal" {lines}"#),
    )
}

/// `right` names the key `unseal` and has `token`.
async fn assert_only_the_right_key_unseals(cluster: &mut Cluster, right: &str, token: &str) {
    for (wrong, cause) in [
        (right.replace("\"unseal\"", "\"other\""), r#"transit/other" does not open it: the configured key does not"#),
        (right.replace("\"unseal\"", "\"absent\""), "key not found"),
        (right.replace(token, "not-the-token"), "answered 403 to transit/decrypt/unseal"),
    ] {
        assert_stays_sealed(cluster, &wrong, cause).await;
    }
    assert_unseals(cluster, right).await;
    assert!(stored_key(cluster).await.ends_with("transit/unseal:v1"));
    assert_keeps_quiet_about(cluster, &[token, "not-the-token"]);
}

#[tokio::test]
async fn openbao_unseals_a_node_which_keeps_renewing_its_token() {
    let keeper = Keeper::start().await;
    let (url, token) = (format!("http://{}", keeper.link.address), admit(&keeper.root, "1h").await);
    keeper.link.start_recording();
    let right = for_key(&url, &token, "disable_renewal = \"true\"");
    let mut cluster = start(&right, vec![]).await;
    assert_only_the_right_key_unseals(&mut cluster, &right, &token).await;
    assert!(!recorded(&keeper.link).contains(RENEWAL));

    let brief = admit(&keeper.root, "20s").await;
    cluster.nodes[0].env = variables(&[
        ("VAULT_SEAL_TYPE", "transit"),
        ("VAULT_ADDR", &url),
        ("VAULT_TOKEN", &brief),
        ("VAULT_TRANSIT_SEAL_MOUNT_PATH", "transit"),
        ("VAULT_TRANSIT_SEAL_KEY_NAME", "unseal"),
    ]);
    assert_unseals(&mut cluster, "").await;
    wait_for_renewal(&keeper.root, &brief).await;
    eventually("another renewal", async || when(recorded(&keeper.link).matches(RENEWAL).count(), |&n| n > 1)).await;
    keeper.root.post("auth/token/revoke", json!({"token": brief})).await.ok();
    cluster.nodes[0].process().wait_for_log("cannot keep the transit seal's token alive").await;
    assert_serves(&cluster, 0, "first").await;

    cluster.nodes[0].kill();
    keeper.root.post("transit/keys/unseal/rotate", json!({})).await.ok();
    keeper.root.post("transit/keys/unseal/config", json!({"min_decryption_version": 2})).await.ok();
    assert_stays_sealed(&mut cluster, &right, "too old").await;
    assert_keeps_quiet_about(&cluster, &[brief]);
}

/// Behind a gateway with TLS, and in a namespace. Returns the cluster, a client there, a token and the stanza.
async fn own_keeper() -> (Cluster, Client, String, String) {
    let cluster = Cluster::of(2).tls().gateway().start().await;
    cluster.client().post("sys/namespaces/seals", json!({})).await.ok();
    let root = cluster.client().in_namespace("seals");
    root.post("sys/mounts/transit", json!({"type": "transit"})).await.ok();
    root.post("transit/keys/unseal", json!({})).await.ok();
    let token = admit(&root, "1h").await;
    let lines = format!("namespace = \"seals/\" tls_ca_cert = {:?}", cluster.authority.as_ref().unwrap().file);
    let stanza = for_key(cluster.url(), &token, &lines);
    (cluster, root, token, stanza)
}

#[tokio::test]
async fn our_cluster_unseals_a_node() {
    let (keeper, root, token, right) = own_keeper().await;
    let mut cluster = start(&right, vec![]).await;
    wait_for_renewal(&root, &token).await;
    Authority::create(&keeper.scratch, "stranger");
    assert_stays_sealed(&mut cluster, &right.replace("ca.pem", "stranger.pem"), "certificate").await;
    assert_only_the_right_key_unseals(&mut cluster, &right, &token).await;
}

#[tokio::test]
async fn our_cluster_unseals_openbao() {
    let (keeper, root, token, stanza) = own_keeper().await;
    let [api, raft] = [(); 2].map(|()| SocketAddr::from(([127, 0, 0, 1], free_port())));
    let folder = keeper.scratch.write("bao/.keep", "").with_file_name("");
    let settings = format!(
        "storage \"raft\" {{ path = {folder:?} performance_multiplier = 1 }}\n\
         listener \"tcp\" {{ address = \"{api}\" cluster_address = \"{raft}\" tls_disable = true }}\n\
         api_addr = \"http://{api}\"\ncluster_addr = \"https://{raft}\"\n{stanza}"
    );
    let file = keeper.scratch.write("bao.hcl", settings);
    let launch = async || {
        let mut server = command(bao());
        server.arg("server").arg("-config").arg(&file).env("HOME", keeper.scratch.path());
        let server = Process::spawn(server, keeper.scratch.join("bao.log"));
        server.wait_for_port(api).await;
        (server, Client::new(&format!("http://{api}"), None))
    };

    let (server, bao) = launch().await;
    let made = bao.put("sys/init", json!({"recovery_shares": 1, "recovery_threshold": 1})).await.ok();
    let root_token = made["root_token"].as_str().unwrap();
    bao.wait_for_status("sys/health", 200).await;
    bao.with_token(root_token).post("cubbyhole/app", json!({"value": "first"})).await.ok();
    wait_for_renewal(&root, &token).await;

    drop(server);
    root.post("transit/keys/unseal/rotate", json!({})).await.ok();
    let (_server, bao) = launch().await;
    assert_eq!(bao.with_token(root_token).wait_for_status("cubbyhole/app", 200).await.data()["value"], "first");
}
