//! What audit entries hold, and who may enable which device.

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::{api_tests, *};

/// A log that all nodes append to. A cluster's own folder holds its configuration, so this has another.
pub struct Log {
    pub path: PathBuf,
    pub folder: Scratch,
}

impl Log {
    pub fn unmade() -> Self {
        let folder = Scratch::create();
        Self { path: folder.join("audit/entries"), folder }
    }

    pub async fn enable(root: &Client, name: &str, mut options: Value) -> Self {
        let log = Self::unmade();
        options["file_path"] = json!(log.path);
        enable(root, name, "file", options).await.ok();
        log
    }

    pub fn text(&self) -> String {
        fs::read_to_string(&self.path).unwrap_or_default()
    }

    /// Leaves out a last line that is still being written.
    pub fn entries(&self) -> Vec<Value> {
        let text = self.text();
        let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole.map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"))).collect()
    }

    /// The last response about `path`, once there is one.
    pub async fn response(&self, path: &str) -> Value {
        let is_it = |entry: &Value| entry["type"] == "response" && entry["request"]["path"] == path;
        eventually(&format!("an entry for {path}"), async || self.entries().into_iter().rfind(is_it).ok_or("none"))
            .await
    }
}

pub async fn enable(root: &Client, name: &str, kind: &str, options: Value) -> Reply {
    root.put(&format!("sys/audit/{name}"), json!({"type": kind, "options": options})).await
}

pub async fn hash(root: &Client, device: &str, input: &str) -> Value {
    root.post(&format!("sys/audit-hash/{device}"), json!({"input": input})).await.data()["hash"].take()
}

async fn token_with(root: &Client, policy: &str) -> Value {
    root.put("sys/policies/acl/app", json!({"policy": policy})).await.ok();
    let wanted = json!({"policies": ["app"], "display_name": "app", "meta": {"team": "a"}, "ttl": "1h"});
    root.post("auth/token/create", wanted).await.ok()["auth"].take()
}

async fn requests_responses_and_refusals_have_vaults_shape(cluster: Cluster) {
    let root = cluster.client();
    let log = Log::enable(&root, "log", json!({})).await;
    assert_eq!(log.entries()[0]["request"]["path"], "sys/audit/test");
    let issued = token_with(&root, r#"path "secret/data/app" { capabilities = ["create", "read"] }"#).await;
    let token = issued["client_token"].as_str().unwrap();
    let [token_hash, accessor_hash, value_hash] = futures_util::future::join3(
        hash(&root, "log", token),
        hash(&root, "log", issued["accessor"].as_str().unwrap()),
        hash(&root, "log", "é\n"),
    )
    .await
    .into();
    let made = log.response("auth/token/create").await["response"]["auth"].take();
    assert_eq!([&made["client_token"], &made["accessor"]], [&token_hash, &accessor_hash]);

    let app = root.with_token(token);
    app.post("secret/data/app", json!({"data": {"text": "é\n", "list": [1, true, "é\n"]}})).await.ok();
    let (written, data) =
        (log.response("secret/data/app").await, json!({"text": value_hash, "list": [1, true, value_hash]}));
    assert_eq!([&written["request"]["operation"], &written["request"]["data"]["data"]], [&json!("create"), &data]);

    let reply = app.get("secret/data/app?version=1").await.ok();
    let pair: Vec<_> =
        log.entries().into_iter().filter(|entry| entry["request"]["id"] == reply["request_id"]).collect();
    let [asked, answered] = &pair[..] else { panic!("{pair:?}") };
    assert_eq!([&asked["type"], &answered["type"]], ["request", "response"]);
    assert_eq!([&asked["auth"], &asked["request"]], [&answered["auth"], &answered["request"]]);
    for (pointer, expected) in [
        ("/auth/client_token", &token_hash),
        ("/auth/accessor", &accessor_hash),
        ("/auth/display_name", &json!("token-app")),
        ("/auth/policies", &json!(["app", "default"])),
        ("/auth/metadata", &json!({"team": "a"})),
        ("/auth/token_type", &json!("service")),
        ("/auth/token_ttl", &json!(3600)),
        ("/auth/policy_results/allowed", &json!(true)),
        ("/request/operation", &json!("read")),
        ("/request/mount_point", &json!("secret/")),
        ("/request/mount_type", &json!("kv")),
        ("/request/namespace", &json!({"id": "root"})),
        ("/request/client_token", &token_hash),
        ("/request/data/version", &hash(&root, "log", "1").await),
        ("/request/remote_address", &json!("127.0.0.1")),
        ("/response/data/data", &data),
        ("/response/data/metadata/version", &json!(1)),
    ] {
        assert_eq!(answered.pointer(pointer), Some(expected), "{pointer} of {answered}");
    }
    assert!(answered.get("error").is_none() && answered["time"].as_str().unwrap().ends_with('Z'));

    app.get("secret/data/denied").await.expect(403);
    let denied: Vec<_> = log.entries().into_iter().filter(|it| it["request"]["path"] == "secret/data/denied").collect();
    assert_eq!(denied.len(), 2);
    assert!(
        denied.iter().all(|it| it["error"] == "permission denied" && it["auth"]["policy_results"]["allowed"] == false)
    );
    root.with_token("unknown").get("secret/data/stranger").await.expect(403);
    let stranger = log.response("secret/data/stranger").await;
    assert_eq!(stranger["request"]["client_token"], hash(&root, "log", "unknown").await);
    assert_eq!(stranger["error"], "permission denied: invalid token");

    let wrapped = app.with_header("x-vault-wrap-ttl", "1m").get("secret/data/app").await.ok();
    let entry = log.response("secret/data/app").await;
    let wrapping_hash = hash(&root, "log", wrapped["wrap_info"]["token"].as_str().unwrap()).await;
    assert_eq!([&entry["request"]["wrap_ttl"], &entry["response"]["wrap_info"]["token"]], [&json!(60), &wrapping_hash]);

    root.post("sys/namespaces/team", json!({})).await.ok();
    root.post("team/sys/capabilities-self", json!({"path": "a"})).await.ok();
    let inside = log.response("sys/capabilities-self").await["request"].take();
    assert_eq!([&inside["namespace"]["path"], &inside["mount_point"]], ["team/", "team/sys/"]);
}

async fn no_planted_secret_reaches_the_log_by_body_query_header_or_error(cluster: Cluster) {
    const PLANTED: &str = "zebra-crossing";
    let root = cluster.client();
    let log = Log::enable(&root, "log", json!({})).await;
    root.put("sys/config/auditing/request-headers/X-Trace", json!({})).await.ok();
    for name in ["X-Vault-Token", "authorization"] {
        root.put(&format!("sys/config/auditing/request-headers/{name}"), json!({})).await.error(400, "credentials");
    }
    let client = root.with_header("x-trace", PLANTED).with_header("x-other", PLANTED);
    client.write_secret("app", PLANTED).await.ok();
    client.get(&format!("secret/data/app?colour={PLANTED}")).await.ok();
    client.without_token().with_header("authorization", &format!("Bearer {PLANTED}")).get("secret/config").await;
    client.post("auth/token/lookup", json!({"token": PLANTED})).await;
    client.get(&format!("auth/token/lookup/{PLANTED}")).await.expect(404);
    let issued = client.post("auth/token/create", json!({"id": PLANTED, "policies": ["default"]})).await.ok();
    client.with_token(PLANTED).get("auth/token/lookup-self").await.ok();
    let wrapped = client.with_header("x-vault-wrap-ttl", "60").get("secret/data/app").await.ok()["wrap_info"].take();
    client.post("sys/wrapping/unwrap", json!({"token": wrapped["token"]})).await.ok();

    let echo = client.post("sys/mounts/echo", json!({"type": PLANTED})).await;
    echo.error(400, PLANTED);
    let entry = log.response("sys/mounts/echo").await;
    assert_eq!(entry["error"], "invalid request");
    assert_eq!(entry["response"]["data"]["error"], hash(&root, "log", echo.json["errors"][0].as_str().unwrap()).await);
    assert_eq!(entry["request"]["headers"], json!({"x-trace": [hash(&root, "log", PLANTED).await]}));

    let deep = format!(r#"{{"data":{{"a":{}"{PLANTED}"{}}}}}"#, "[".repeat(200), "]".repeat(200));
    let swelling = format!(r#"{{"a":[{}"{PLANTED}"]}}"#, r#""","#.repeat(20_000));
    for (number, body) in
        [format!(r#"{{"data": "{PLANTED}"#), format!("{PLANTED}=1"), deep, swelling].iter().enumerate()
    {
        let path = format!("secret/data/raw-{number}");
        client.call_raw("POST", &path, &**body).await;
        let whole = json!({"http_raw_body": hash(&root, "log", body).await});
        assert_eq!(log.response(&path).await["request"]["data"], whole);
    }
    client.call_raw("POST", "secret/data/bytes", [b"\xff\n", PLANTED.as_bytes()].concat()).await.expect(400);
    client.get("sys/metrics?format=prometheus").await.ok();
    assert!(log.response("sys/metrics").await["response"]["data"]["http_raw_body"].is_string());

    let hidden = [&issued["auth"]["accessor"], &wrapped["token"], &wrapped["accessor"]].map(|it| it.as_str().unwrap());
    for secret in hidden.into_iter().chain([PLANTED, &cluster.root_token]) {
        assert_eq!(log.text().lines().find(|line| line.contains(secret)), None, "{secret}");
    }
}

async fn options_and_tuning_choose_what_stays_in_the_clear(cluster: Cluster) {
    let root = cluster.client();
    let raw = Log::enable(&root, "raw", json!({"log_raw": true})).await;
    let lean = Log::enable(&root, "lean", json!({"hmac_accessor": "false", "elide_list_responses": "true"})).await;
    let keys = json!({"audit_non_hmac_request_keys": "user", "audit_non_hmac_response_keys": ["keys", "host"]});
    root.post("sys/mounts/secret/tune", keys).await.ok();
    let header = "sys/config/auditing/request-headers/X-Trace";
    root.put(header, json!({"hmac": false})).await.ok();
    assert_eq!(root.get(header).await.data(), json!({"X-Trace": {"hmac": false}}));
    let all = root.get("sys/config/auditing/request-headers").await.data();
    assert_eq!(all, json!({"headers": {"x-trace": {"hmac": false}}}));

    let (secret, traced) = (json!({"user": "u", "host": "h"}), root.with_header("x-trace", "a\"b"));
    traced.post("secret/data/app", json!({"data": secret})).await.ok();
    let request = lean.response("secret/data/app").await["request"].take();
    assert_eq!(request["data"]["data"], json!({"user": "u", "host": hash(&root, "lean", "h").await}));
    assert_eq!(request["headers"], json!({"x-trace": ["a\"b"]}));
    assert_eq!(request["client_token_accessor"], root.get("auth/token/lookup-self").await.data()["accessor"]);
    assert_eq!(request["client_token"], hash(&root, "lean", &cluster.root_token).await);
    assert_ne!(request["client_token"], hash(&root, "raw", &cluster.root_token).await);
    let request = raw.response("secret/data/app").await["request"].take();
    assert_eq!([&request["data"]["data"], &request["client_token"]], [&secret, &json!(cluster.root_token)]);

    root.delete(header).await.ok();
    root.get(header).await.expect(400);
    traced.post("secret/data/other", json!({"data": secret})).await.ok();
    traced.get("secret/data/other").await.ok();
    traced.get("secret/metadata?list=true").await.ok();
    assert_eq!(lean.response("secret/metadata/").await["response"]["data"], json!({"keys": 2}));
    assert_eq!(raw.response("secret/metadata/").await["response"]["data"], json!({"keys": ["app", "other"]}));
    let read = lean.response("secret/data/other").await;
    assert_eq!(read["response"]["data"]["data"], json!({"user": hash(&root, "lean", "u").await, "host": "h"}));
    assert_eq!(read["request"].get("headers"), None);
}

async fn a_device_is_listed_and_once_disabled_is_silent_and_loses_its_salt(cluster: Cluster) {
    let (root, log) = (cluster.client(), Log::unmade());
    let device =
        json!({"type": "file", "description": "d", "local": true, "options": {"path": log.path, "mode": "640"}});
    root.put("sys/audit/a/b", device.clone()).await.expect(204);
    let mut listed = root.get("sys/audit").await.data();
    assert_eq!(listed["a/b/"].as_object_mut().unwrap().remove("path").unwrap(), "a/b/");
    assert_eq!(listed, json!({"a/b/": device}));
    assert_eq!(fs::metadata(&log.path).unwrap().permissions().mode() & 0o777, 0o640);
    for taken in ["a", "a/b/", "a/b/c"] {
        enable(&root, taken, "file", json!({"path": "discard"})).await.error(400, "path already in use");
    }
    let nobody = json!({"address": format!("127.0.0.1:{}", free_port())});
    enable(&root, "dead", "socket", nobody).await.error(400, "Connection refused");

    let before = hash(&root, "a/b", "x").await;
    root.delete("sys/audit/a/b").await.expect(204);
    assert_eq!(log.entries().last().unwrap()["request"]["operation"], "delete");
    root.write_secret("unlogged", "a").await.ok();
    root.post("sys/audit-hash/a/b", json!({"input": "x"})).await.error(400, "unknown audit backend");
    assert!(!log.text().contains("unlogged") && root.get("sys/audit").await.data() == json!({}));
    root.put("sys/audit/a/b", device).await.expect(204);
    assert_ne!(hash(&root, "a/b", "x").await, before);
}

async fn a_device_needs_sudo_and_cannot_be_turned_on_the_nodes_files(cluster: Cluster) {
    let (root, folder) = (cluster.client(), Scratch::create());
    let issued = token_with(&root, r#"path "sys/*" { capabilities = ["create", "read", "update", "delete"] }"#).await;
    let admin = root.with_token(issued["client_token"].as_str().unwrap());
    for (method, path) in
        [("GET", "audit"), ("PUT", "audit/a"), ("DELETE", "audit/a"), ("PUT", "config/auditing/request-headers/a")]
    {
        admin.call(method, &format!("sys/{path}"), Value::Null).await.error(403, "permission denied");
    }

    let data = cluster.nodes[cluster.leader().await].data_folder();
    let [victim, twin, script] = ["victim", "twin", "script"].map(|name| folder.write(name, "untouched"));
    fs::set_permissions(&script, Permissions::from_mode(0o700)).unwrap();
    fs::hard_link(&twin, folder.join("hard")).unwrap();
    symlink(&victim, folder.join("link")).unwrap();
    symlink(folder.join("unmade"), folder.join("dangling")).unwrap();
    symlink(&data, folder.join("way")).unwrap();
    for (path, reason) in [
        (data.join("new"), "the node's data"),
        (folder.join("way/deep/new"), "the node's data"),
        (folder.join("way/../new.hcl"), "its configuration"),
        (cluster.scratch.join("new.hcl"), "its configuration"),
        (folder.join("unmade/../new"), "\"..\""),
        (folder.join("link"), "symbolic link"),
        (folder.join("dangling"), "symbolic link"),
        (folder.join("hard"), "hard link"),
        (script.clone(), "executable"),
        (folder.path().into(), "neither a file nor"),
    ] {
        enable(&root, "a", "file", json!({"file_path": path})).await.error(400, reason);
    }
    enable(&root, "a", "file", json!({"path": data.join("new"), "skip_test": true}))
        .await
        .error(400, "the node's data");
    enable(&root, "a", "file", json!({"path": victim, "mode": "0755"})).await.error(400, "not executable");
    enable(&root, "a", "file", json!({"path": victim, "prefix": "text"})).await.error(400, "prefix");
    assert!([victim, twin, script].iter().all(|file| fs::read(file).unwrap() == b"untouched"));
    let unmade = [data.join("new"), data.join("deep"), cluster.scratch.join("new.hcl"), folder.join("unmade")];
    assert!(!unmade.iter().any(|path| path.exists()) && root.get("sys/audit").await.data() == json!({}));
}

#[tokio::test]
async fn the_clients_own_address_and_port_are_logged_through_the_gateway_and_for_a_forwarded_write() {
    let trust = r#"x_forwarded_for_authorized_addrs = "127.0.0.1"
        x_forwarded_for_reject_not_present = false
        x_forwarded_for_reject_not_authorized = false"#;
    let cluster = Cluster::of(2).gateway().listener_config(trust).start().await;
    let log = Log::enable(&cluster.client(), "log", json!({})).await;
    let (gateway, standby) = (cluster.gateway().address, cluster.nodes[cluster.roles().await.1[0]].api);
    for (name, door, method) in [("read", gateway, "GET"), ("write", gateway, "PUT"), ("forwarded", standby, "PUT")] {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind((IpAddr::from([127, 0, 0, 9]), 0).into()).unwrap();
        let mut stream = socket.connect(door).await.unwrap();
        let head = format!("Host: h\r\nX-Vault-Token: {}\r\nX-Forwarded-For: 10.9.9.9:9", cluster.root_token);
        let body = "Connection: close\r\nContent-Length: 11\r\n\r\n{\"data\":{}}";
        stream
            .write_all(format!("{method} /v1/secret/data/{name} HTTP/1.1\r\n{head}\r\n{body}").as_bytes())
            .await
            .unwrap();
        let port = stream.local_addr().unwrap().port();
        stream.read_to_end(&mut Vec::new()).await.unwrap();

        let entry = log.response(&format!("secret/data/{name}")).await;
        let origin = [&entry["request"]["remote_address"], &entry["request"]["remote_port"], &entry["forwarded_from"]];
        let forwarder = (door == standby).then(|| standby.to_string());
        assert_eq!(origin, [&json!("127.0.0.9"), &json!(port), &json!(forwarder)], "{name}");
    }
    assert_eq!(log.text().matches("secret/data/forwarded").count(), 2);
}

#[tokio::test]
async fn the_gateway_passes_on_a_nodes_429_and_keeps_using_the_node() {
    let cluster = Cluster::of(2).gateway().start().await;
    let root = cluster.client();
    root.post("sys/quotas/config", json!({"enable_rate_limit_response_headers": true})).await.ok();
    let quota = json!({"path": "secret/", "rate": 1, "interval": "1h"});
    root.post("sys/quotas/rate-limit/slow", quota).await.ok();
    let retries =
        async || cluster.gateway().metrics().await.sum("strongroom_gateway_retries_total", &[("cause", "unavailable")]);
    let before = retries().await;
    let limited = root.wait_for_status("secret/config", 429).await;
    assert!(limited.header("retry-after").unwrap().parse::<u64>().unwrap() > 1, "{:?}", limited.headers);
    limited.error(429, "rate limit");
    root.get("sys/health").await.ok();
    root.get("sys/mounts").await.ok();
    let serving = async || {
        let metrics = cluster.gateway().metrics().await;
        ["active", "standby"].map(|state| metrics.sum("strongroom_gateway_node_state", &[("state", state)]))
    };
    eventually("both nodes to serve", async || when(serving().await, |counts| *counts == [1.0, 1.0])).await;
    assert_eq!(retries().await, before);
}

api_tests!(
    requests_responses_and_refusals_have_vaults_shape,
    no_planted_secret_reaches_the_log_by_body_query_header_or_error,
    options_and_tuning_choose_what_stays_in_the_clear,
    a_device_is_listed_and_once_disabled_is_silent_and_loses_its_salt,
    a_device_needs_sudo_and_cannot_be_turned_on_the_nodes_files,
);
