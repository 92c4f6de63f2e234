//! The userpass auth method.

use tokio::task::JoinSet;

use crate::harness::*;

pub const WRONG: &str = "invalid username or password";
/// libxcrypt's hashes of the password "imported", at the costs that they name.
const CHEAP_HASH: &str = "$2b$05$4yXMBACoY5.gj1gOlzgsye6GB6QlHzqWQqS9l5oesEociMrMysm8S";
const DEAR_HASH: &str = "$2b$12$e91.6XqiSCZyFE0m.I2Hbe8dpEf5GU2YmQN0UHNaCSxTNNyOq1wdq";
const TOO_DEAR_HASH: &str = "$2b$13$MZZ1IKUu16dk5SKOHinuH.HZYfLhZ8hPbdcixXZCqh4UNEScrE8yi";

/// Mounts an auth method under its own name, and returns the mount's accessor.
pub async fn enable(root: &Client, kind: &str) -> String {
    root.post(&format!("sys/auth/{kind}"), json!({"type": kind})).await.ok();
    root.get("sys/auth").await.data()[format!("{kind}/")]["accessor"].as_str().unwrap().into()
}

pub async fn write_user(root: &Client, name: &str, fields: Value) -> Reply {
    root.post(&format!("auth/userpass/users/{name}"), fields).await
}

pub async fn log_in(client: &Client, name: &str, password: &str) -> Reply {
    client.without_token().post(&format!("auth/userpass/login/{name}"), json!({"password": password})).await
}

/// A client with the token that a login gave.
pub fn holder(client: &Client, login: &Reply) -> Client {
    client.with_token(login.ok()["auth"]["client_token"].as_str().unwrap())
}

pub async fn renew(holder: &Client) -> Reply {
    holder.post("auth/token/renew-self", json!({})).await
}

/// A client whose token has just this policy.
pub async fn limited_to(root: &Client, policy: &str) -> Client {
    root.put("sys/policy/limited", json!({"policy": policy})).await.ok();
    root.with_token(&root.create_token(json!({"policies": ["limited"]})).await)
}

async fn a_user_logs_in_and_renews_while_nothing_has_changed(cluster: Cluster) {
    let root = cluster.client();
    enable(&root, "userpass").await;
    root.list("auth/userpass/users").await.expect(404);
    let old_names = json!({"password": "first", "policies": "B, a", "ttl": "10m", "bound_cidrs": "127.0.0.1/32"});
    write_user(&root, "Alice", old_names).await.expect(204);
    write_user(&root, "bob", json!({"password_hash": CHEAP_HASH, "token_type": "batch"})).await.expect(204);
    assert_eq!(root.list("auth/userpass/users").await.data()["keys"], json!(["alice", "bob"]));
    let shown = root.get("auth/userpass/users/alice").await;
    for (field, value) in [("policies", json!(["a", "b"])), ("ttl", json!(600)), ("bound_cidrs", json!(["127.0.0.1"]))]
    {
        assert_eq!([&shown.data()[field], &shown.data()[format!("token_{field}")]], [&value; 2]);
    }
    assert!(!shown.text.contains("password") && !shown.text.contains("$2"), "{shown:?}");

    let login = log_in(&root, "ALICE", "first").await;
    let (auth, alice) = (login.ok()["auth"].take(), holder(&root, &login));
    assert_eq!((&auth["policies"], &auth["lease_duration"]), (&json!(["a", "b", "default"]), &json!(600)));
    assert_eq!(auth["metadata"], json!({"username": "alice"}));
    assert_eq!(alice.get("auth/token/lookup-self").await.data()["display_name"], "userpass-alice");
    assert_eq!(log_in(&root, "bob", "imported").await.ok()["auth"]["token_type"], "batch");
    log_in(&root, "bob", CHEAP_HASH).await.error(400, WRONG);

    write_user(&root, "alice/password", json!({"password": "second"})).await.expect(204);
    write_user(&root, "alice", json!({"token_ttl": 300})).await.expect(204);
    assert_eq!(root.get("auth/userpass/users/alice").await.data().get("ttl"), None);
    log_in(&root, "alice", "first").await.error(400, WRONG);
    assert_eq!(log_in(&root, "alice", "second").await.ok()["auth"]["entity_id"], auth["entity_id"]);
    assert_eq!(renew(&alice).await.ok()["auth"]["lease_duration"], 300);

    write_user(&root, "alice/policies", json!({"token_policies": ["a"]})).await.expect(204);
    renew(&alice).await.error(400, "policies have changed");
    root.delete("auth/userpass/users/aLice").await.expect(204);
    root.get("auth/userpass/users/alice").await.expect(404);
    renew(&alice).await.error(400, "no longer exists");
    log_in(&root, "alice", "second").await.error(400, WRONG);
}

async fn a_refusal_quotes_no_password_and_makes_no_user_or_token(cluster: Cluster) {
    let root = cluster.client();
    enable(&root, "userpass").await;
    for (name, fields, status, cause) in [
        ("new", json!({}), 400, "missing password"),
        ("new", json!({"password": "hush", "password_hash": CHEAP_HASH}), 400, "only one of"),
        ("new", json!({"password": "hush".repeat(19)}), 400, "72 bytes"),
        ("new", json!({"password": ["hush"]}), 400, "\"password\""),
        ("new", json!({"password_hash": "hush"}), 400, "not a valid bcrypt hash"),
        ("new", json!({"password_hash": TOO_DEAR_HASH}), 400, "from 5 to 12"),
        ("new", json!({"password": "hush", "ttl": "hush"}), 400, "\"ttl\""),
        ("new", json!({"password": "hush", "ttl": 2, "max_ttl": 1}), 400, "token_max_ttl"),
        ("new%20", json!({"password": "hush"}), 400, "username takes only"),
        ("new/password", json!({"password": "hush"}), 404, "does not exist"),
        ("new/policies", json!({"policies": "a"}), 404, "does not exist"),
    ] {
        let refused = write_user(&root, name, fields).await;
        refused.error(status, cause);
        assert!(!refused.text.contains("hush"), "{refused:?}");
    }
    root.list("auth/userpass/users").await.expect(404);

    write_user(&root, "remote", json!({"password": "hush", "token_bound_cidrs": "192.0.2.0/24"})).await.ok();
    write_user(&root, "usurper", json!({"password": "hush", "token_policies": " Root"})).await.ok();
    let accessors = root.list("auth/token/accessors").await.data();
    log_in(&root, "remote", "").await.error(400, "missing password");
    log_in(&root, "remote", "other").await.error(400, WRONG);
    log_in(&root, "remote", "hush").await.error(403, "permission denied");
    log_in(&root, "usurper", "hush").await.error(400, "root");
    assert_eq!(root.list("auth/token/accessors").await.data(), accessors);
    root.list("identity/entity/id").await.expect(404);
}

async fn no_spelling_of_a_user_evades_a_deny(cluster: Cluster) {
    let root = cluster.client();
    enable(&root, "userpass").await;
    for name in ["kim", "other"] {
        write_user(&root, name, json!({"password_hash": CHEAP_HASH})).await.ok();
    }
    let policy = r#"
        path "auth/userpass/users/*" { capabilities = ["read", "update", "delete"] }
        path "auth/userpass/users/kim" { capabilities = ["deny"] }
        path "auth/userpass/users/kim/*" { capabilities = ["deny"] }"#;
    let helpdesk = limited_to(&root, policy).await;
    // The last begins with the Kelvin sign, whose lower case is "k".
    for name in ["kim", "KIM", "%4Bim", "%E2%84%AAim"] {
        let path = format!("auth/userpass/users/{name}");
        helpdesk.get(&path).await.expect(403);
        helpdesk.delete(&path).await.expect(403);
        for rest in ["", "/password", "/policies"] {
            helpdesk.post(&format!("{path}{rest}"), json!({"password": "mine", "policies": "mine"})).await.expect(403);
        }
    }
    write_user(&helpdesk, "new", json!({"password": "mine"})).await.expect(403);
    write_user(&helpdesk, "OTHER/password", json!({"password": "mine", "token_policies": "mine"})).await.ok();
    assert_eq!(log_in(&root, "other", "mine").await.ok()["auth"]["policies"], json!(["default"]));
    log_in(&root, "kim", "imported").await.ok();
}

/// If a hash held the leader's turn, each write would wait for one, and the logins would end first.
#[tokio::test]
async fn writes_go_on_while_passwords_are_hashed() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    enable(&root, "userpass").await;
    write_user(&root, "slow", json!({"password_hash": DEAR_HASH})).await.ok();
    let count = 4 * std::thread::available_parallelism().unwrap().get();
    let login = |root: Client| async move { log_in(&root, "slow", "imported").await.ok() };
    let mut logins: JoinSet<_> = (0..count).map(|_| login(root.clone())).collect();
    logins.join_next().await.unwrap().unwrap();
    for _ in 0..count {
        root.write_secret("app", "value").await.ok();
    }
    while logins.try_join_next().is_some() {}
    assert!(!logins.join_all().await.is_empty());
}

api_tests!(
    a_user_logs_in_and_renews_while_nothing_has_changed,
    a_refusal_quotes_no_password_and_makes_no_user_or_token,
    no_spelling_of_a_user_evades_a_deny,
);
