//! Planted secrets turn up neither on disk, nor between nodes, nor in errors, audit entries or the most talkative logs.

use std::fs;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use strongroom_common::token;

use crate::harness::*;

const VALUE: &str = "planted-value-0f6c1d2e";
const NAME: &str = "planted-name-7b3a9c4d";

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Whether the secret is there as it is, in hex, in base64, or as Rust's `Debug` prints bytes.
pub fn reveals(haystack: &[u8], secret: &[u8]) -> bool {
    let listed = format!("{secret:?}");
    let texts = [
        hex::encode(secret),
        STANDARD_NO_PAD.encode(&secret[..secret.len() / 3 * 3]),
        listed[1..listed.len() - 1].into(),
    ];
    // One character for each byte, so that the standard library's fast search applies.
    let widen = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect::<String>();
    let haystack = widen(haystack);
    haystack.contains(&widen(secret)) || texts.iter().any(|text| haystack.contains(text))
}

#[test]
fn the_search_sees_through_the_usual_spellings() {
    for spelling in [VALUE.into(), hex::encode(VALUE), STANDARD_NO_PAD.encode(VALUE), format!("{:?}", VALUE.as_bytes())]
    {
        assert!(reveals(format!("a {spelling} b").as_bytes(), VALUE.as_bytes()), "{spelling}");
    }
    assert!(!reveals(NAME.as_bytes(), VALUE.as_bytes()));
}

/// Returns the credentials that it has made.
async fn plant_in_logins(client: &Client) -> Vec<String> {
    client.post("auth/userpass/users/user", json!({"password": VALUE})).await.ok();
    let person = client.post("auth/userpass/login/user", json!({"password": VALUE})).await.token();
    client.with_token(&person).post("cubbyhole/app", json!({"a": VALUE})).await.ok();
    let role = client.add_approle("auth/approle", json!({"token_type": "batch"})).await;
    let unopened = client.wrapping("1h").post("sys/wrapping/wrap", json!({"a": VALUE})).await.token();
    let opened = client.wrapping("1h").post("auth/approle/login", role.clone()).await.token();
    let batch = client.with_token(&opened).post("sys/wrapping/unwrap", Value::Null).await.token();
    let service =
        [person, unopened, opened].into_iter().flat_map(|token| [token::open(&token).unwrap().id.to_string(), token]);
    service.chain([batch, role["secret_id"].as_str().unwrap().into()]).collect()
}

#[tokio::test]
async fn nothing_secret_lies_in_the_clear() {
    let plan = Cluster::of(3).links().log_level("trace").gateway_config(r#"log_level = "trace""#);
    let mut cluster = plan.storage_config("snapshot_threshold = 10\n  trailing_logs = 2").prepare().await;
    let audit_folder = Scratch::create();
    cluster.nodes.iter().for_each(|node| node.link().start_recording());
    cluster.start().await;
    let (leader, standbys) = cluster.roles().await;
    cluster.nodes[standbys[1]].kill();

    let mut tokens = vec![cluster.root_token.clone()];
    cluster.client().post("sys/mounts/plain", json!({"type": "kv"})).await.ok();
    let audit = json!({"type": "file", "options": {"file_path": audit_folder.join("audit.json")}});
    cluster.client().put("sys/audit/file", audit).await.ok();
    cluster.client().post("sys/config/auditing/request-headers/x-note", json!({"hmac": true})).await.ok();
    for method in ["userpass", "approle"] {
        cluster.client().post(&format!("sys/auth/{method}"), json!({"type": method})).await.ok();
    }
    for client in [cluster.client(), cluster.at(leader), cluster.at(standbys[0])] {
        let client = client.with_header("x-note", VALUE);
        tokens.extend(plant_in_logins(&client).await);
        client.write_secret(NAME, VALUE).await.ok();
        assert_eq!(client.read_secret(NAME).await, VALUE);
        client.post("plain/app", json!({"a": [VALUE, {"b": VALUE}]})).await.ok();
        client
            .put("sys/policy/app", json!({"policy": format!("# {VALUE}\npath \"a\" {{ policy = \"read\" }}")}))
            .await
            .ok();
        let token = client.create_token(json!({"policies": ["app"]})).await;
        client.post("auth/token/lookup", json!({"token": token})).await.ok();
        client
            .without_token()
            .with_header("authorization", &format!("Bearer {token}"))
            .get("plain/app")
            .await
            .expect(403);
        tokens.extend([token::open(&token).unwrap().id.to_string(), token]);

        for refused in [
            client.call_raw("POST", "secret/data/app", format!(r#"{{"data": {{"a": "{VALUE}" oops"#)).await,
            client.post("secret/data/app", json!({"data": VALUE})).await,
            client.post("secret/data/app", json!({"data": {}, "options": {"cas": VALUE}})).await,
            client.with_token(VALUE).get("secret/data/app").await,
            client.get(&format!("secret/data/app?version={VALUE}")).await,
            client.post("auth/token/create", json!({"ttl": VALUE})).await,
            client.post("auth/token/create", json!({"type": VALUE})).await,
            client.post("auth/token/roles/r", json!({"token_bound_cidrs": VALUE})).await,
            client.post("auth/userpass/login/nobody", json!({"password": VALUE})).await,
            client.post("auth/approle/login", json!({"role_id": VALUE, "secret_id": VALUE})).await,
            client.post("sys/wrapping/unwrap", json!({"token": VALUE})).await,
            client.post("sys/tools/hash", json!({"input": format!("{VALUE}!")})).await,
            client.put("sys/generate-root/update", json!({"key": VALUE, "nonce": "a"})).await,
        ] {
            assert!(refused.status >= 400 && !refused.text.contains(VALUE), "{refused:?}");
        }
    }
    for _ in 0..30 {
        cluster.client().write_secret(NAME, VALUE).await.ok();
    }
    cluster.restart(&standbys[1..]).await;
    cluster.nodes[standbys[1]].process().wait_for_log("installing a snapshot").await;
    cluster.wait_until_caught_up(standbys[1]).await;
    cluster.nodes.iter_mut().for_each(Node::kill);

    let shares = cluster.shares.iter().map(|share| hex::decode(share).unwrap());
    let secrets: Vec<_> = tokens.into_iter().chain([VALUE.into()]).map(String::into_bytes).chain(shares).collect();
    let assert_clean = |place: &str, bytes: &[u8], may_name_paths: bool| {
        for secret in &secrets {
            assert!(!reveals(bytes, secret), "{place} reveals {}", secret.escape_ascii());
        }
        assert!(may_name_paths || !reveals(bytes, NAME.as_bytes()), "{place} reveals a secret's name");
    };
    for file in files_under(cluster.scratch.path()) {
        let is_process_log = file.parent() == Some(cluster.scratch.path());
        assert_clean(&file.display().to_string(), &fs::read(&file).unwrap(), is_process_log);
    }
    let audited = fs::read(audit_folder.join("audit.json")).unwrap();
    assert!(reveals(&audited, b"auth/approle/login"));
    assert_clean("the audit file", &audited, true);
    for node in &cluster.nodes {
        let traffic = node.link().recording();
        assert!(!traffic.is_empty() && !files_under(&node.data_folder()).is_empty());
        assert_clean(&format!("the traffic of {}", node.id), &traffic, false);
    }
}

#[tokio::test]
async fn core_dumps_are_off_and_memory_is_locked_unless_disabled() {
    let mut cluster = Cluster::of(1).in_memory().prepare().await;
    let node = &mut cluster.nodes[0];
    node.launch().await;
    let limits = fs::read_to_string(node.process().proc_folder().join("limits")).unwrap();
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().collect::<Vec<_>>(), ["0", "0", "bytes"]);
    assert_eq!(node.process().memory("VmLck"), 0);
    node.kill();

    // Whether it may lock memory depends on who runs the tests. It must never run unlocked.
    node.config = node.config.replace("disable_mlock = true", "");
    let process = Process::spawn(node.command(), cluster.scratch.join("locked.log"));
    let settled = async || when(node.health().await, |health| health.is_some() || !process.is_running());
    match eventually("the node to serve or refuse", settled).await {
        Some(_) => assert!(process.memory("VmLck") > 0),
        None => assert!(process.log().contains("disable_mlock"), "{}", process.log()),
    }
}
