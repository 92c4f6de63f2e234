//! An operator's first day, with OpenBao's command line and curl as the only clients.

use strongroom_common::health::State;

use crate::harness::*;

struct Terminal<'c> {
    cluster: &'c Cluster,
    token: String,
}

impl Terminal<'_> {
    fn ca_file(&self) -> &std::path::Path {
        &self.cluster.authority.as_ref().unwrap().file
    }

    async fn bao_at(&self, url: &str, line: &str) -> Finished {
        let mut bao = command(bao());
        bao.args(line.split(' ')).env("HOME", self.cluster.scratch.path()).env("BAO_MAX_RETRIES", "0");
        bao.env("BAO_ADDR", url).env("BAO_CACERT", self.ca_file()).env("BAO_TOKEN", &self.token);
        run(bao).await
    }

    async fn bao(&self, line: &str) -> Finished {
        self.bao_at(self.cluster.url(), line).await
    }

    /// Returns the HTTP version and status, such as `2 200`, and the body.
    async fn curl(&self, options: &[&str], path: &str) -> (String, Value) {
        let mut curl = command("curl");
        curl.args(["--silent", "--show-error", "--write-out", "\n%{http_version} %{http_code}"]).args(options);
        curl.arg("--cacert").arg(self.ca_file()).args(["--header", &format!("X-Vault-Token: {}", self.token)]);
        curl.arg(format!("{}/v1/{path}", self.cluster.url()));
        let printed = run(curl).await.ok();
        let (body, status) = printed.rsplit_once('\n').unwrap();
        (status.into(), serde_json::from_str(body).unwrap_or_default())
    }
}

fn parse(finished: Finished) -> Value {
    serde_json::from_str(&finished.ok()).unwrap()
}

#[tokio::test]
async fn bao_and_curl_drive_five_tls_nodes_through_the_gateway() {
    let cluster = Cluster::of(5).tls().gateway().launch().await;
    let mut terminal = Terminal { cluster: &cluster, token: String::new() };
    cluster.client().wait_for_status("sys/health", 501).await;
    assert_eq!(terminal.bao("operator init -status").await.status.code(), Some(2));

    let made = parse(terminal.bao("operator init -key-shares=3 -key-threshold=2 -format=json").await);
    let shares: Vec<String> = serde_json::from_value(made["unseal_keys_b64"].clone()).unwrap();
    assert_eq!(shares.len(), 3);
    let sealed = terminal.bao("status").await;
    assert_eq!(sealed.status.code(), Some(2), "{sealed:?}");

    // The gateway finds the one node that was initialised. The others join it, and are unsealed one by one.
    for share in &shares[..2] {
        terminal.bao(&format!("operator unseal {share}")).await.ok();
    }
    let first = cluster.leader().await;
    for node in cluster.nodes.iter().filter(|node| node.id != cluster.nodes[first].id) {
        node.wait_for_state(State::Sealed).await;
        for share in &shares[1..] {
            terminal.bao_at(&node.url, &format!("operator unseal {share}")).await.ok();
        }
        node.wait_until_serving().await;
    }

    terminal.token = made["root_token"].as_str().unwrap().into();
    let status = parse(terminal.bao("status -format=json").await);
    for (field, value) in [("sealed", json!(false)), ("t", json!(2)), ("n", json!(3)), ("ha_enabled", json!(true))] {
        assert_eq!(status[field], value, "{status}");
    }
    let peers = eventually("five voters", async || {
        when(terminal.bao("operator raft list-peers").await.ok(), |table| table.matches("true").count() == 5)
    })
    .await;
    assert_eq!((peers.matches("leader").count(), peers.matches("follower").count()), (1, 4), "{peers}");
    assert!(cluster.nodes.iter().all(|node| peers.contains(&node.id)), "{peers}");

    terminal.bao("secrets enable -path=apps kv-v2").await.ok();
    assert_eq!(parse(terminal.bao("secrets list -format=json").await)["apps/"]["options"]["version"], "2");
    terminal.bao("kv put apps/orders password=first").await.ok();
    assert_eq!(terminal.bao("kv get -field=password apps/orders").await.ok(), "first");
    assert_eq!(parse(terminal.bao("kv list -format=json apps").await), json!(["orders"]));

    let (status, body) = terminal.curl(&["--http2"], "apps/data/orders").await;
    assert_eq!((status.as_str(), &body["data"]["data"]["password"]), ("2 200", &json!("first")));
    let (status, body) =
        terminal.curl(&["--http1.1", "--data", r#"{"data":{"password":"second"}}"#], "apps/data/orders").await;
    assert_eq!((status.as_str(), &body["data"]["version"]), ("1.1 200", &json!(2)));
    for node in &cluster.nodes {
        assert_eq!(terminal.bao_at(&node.url, "kv get -field=password apps/orders").await.ok(), "second");
    }

    terminal.bao("kv delete apps/orders").await.ok();
    assert_eq!(terminal.curl(&["--http2"], "apps/data/orders").await.0, "2 404");
    assert_eq!(terminal.curl(&["--http2", "--request", "DELETE"], "apps/metadata/orders").await.0, "2 204");
    terminal.bao("kv get apps/orders").await.refused(&["No value found"]);
}
