//! The AppRole auth method.

use std::time::Duration;

use futures_util::future::join_all;

use crate::harness::*;
use crate::userpass::{enable, holder, limited_to, renew};

pub const WRONG: &str = "invalid role or secret ID";

pub struct Role {
    client: Client,
    path: String,
    pub id: String,
}

impl Role {
    pub async fn create(root: &Client, name: &str, fields: Value) -> Self {
        let mut role = Self { client: root.clone(), path: format!("auth/approle/role/{name}"), id: String::new() };
        role.post("", fields).await.ok();
        role.id = text(&role.get("/role-id").await, "role_id");
        role
    }

    pub async fn post(&self, rest: &str, fields: Value) -> Reply {
        self.client.post(&format!("{}{rest}", self.path), fields).await
    }

    async fn get(&self, rest: &str) -> Reply {
        self.client.get(&format!("{}{rest}", self.path)).await
    }

    async fn delete(&self, rest: &str) -> Reply {
        self.client.delete(&format!("{}{rest}", self.path)).await
    }

    async fn accessors(&self) -> Reply {
        self.get("/secret-id?list=true").await
    }

    pub async fn issue(&self, terms: Value) -> String {
        text(&self.post("/secret-id", terms).await, "secret_id")
    }

    async fn look_up(&self, secret_id: &str) -> Reply {
        self.post("/secret-id/lookup", json!({"secret_id": secret_id})).await
    }

    pub async fn log_in(&self, secret_id: &str) -> Reply {
        log_in(&self.client, &self.id, secret_id).await
    }
}

pub async fn log_in(client: &Client, role_id: &str, secret_id: &str) -> Reply {
    client.without_token().post("auth/approle/login", json!({"role_id": role_id, "secret_id": secret_id})).await
}

fn text(reply: &Reply, field: &str) -> String {
    reply.data()[field].as_str().unwrap().into()
}

/// Without lockout, since these tests fail many logins on purpose.
async fn prepare(cluster: &Cluster) -> Client {
    let root = cluster.client();
    enable(&root, "approle").await;
    root.post("sys/auth/approle/tune", json!({"user_lockout_config": {"lockout_disable": true}})).await.ok();
    root
}

async fn a_role_is_changed_whole_or_one_setting_at_a_time(cluster: Cluster) {
    let root = prepare(&cluster).await;
    let role = Role::create(&root, "Web", json!({"local_secret_ids": true})).await;
    assert_eq!(root.list("auth/approle/role").await.data()["keys"], json!(["web"]));
    let fresh = role.get("").await.data();
    assert_eq!((&fresh["bind_secret_id"], &fresh["token_type"]), (&json!(true), &json!("default")));
    assert_eq!(role.get("/local-secret-ids").await.data(), json!({"local_secret_ids": true}));

    let settings = [
        ("/secret-id-bound-cidrs", "secret_id_bound_cidrs", json!("10.0.0.1"), json!(["10.0.0.1/32"])),
        ("/bound-cidr-list", "bound_cidr_list", json!("10.0.0.0/8, ::1/128"), json!(["10.0.0.0/8", "::1/128"])),
        ("/bind-secret-id", "bind_secret_id", json!("false"), json!(false)),
        ("/secret-id-num-uses", "secret_id_num_uses", json!("3"), json!(3)),
        ("/secret-id-ttl", "secret_id_ttl", json!("1h"), json!(3600)),
        ("/policies", "token_policies", json!("b,A"), json!(["a", "b"])),
        ("/period", "token_period", json!("1m"), json!(60)),
        ("/token-bound-cidrs", "token_bound_cidrs", json!(["10.0.0.0/8"]), json!(["10.0.0.0/8"])),
        ("/token-num-uses", "token_num_uses", json!(4), json!(4)),
        ("/token-ttl", "token_ttl", json!("5m"), json!(300)),
        ("/token-max-ttl", "token_max_ttl", json!(600), json!(600)),
    ];
    for (path, field, given, shown) in &settings {
        role.post(path, json!({})).await.error(400, &format!("missing {field}"));
        // A path that a policy hands out must change nothing else.
        role.post(path, json!({*field: given, "token_no_default_policy": true, "role_id": "mine"})).await.ok();
        assert_eq!(role.get(path).await.data(), json!({*field: shown}));
    }
    for (path, ..) in settings.iter().rev() {
        role.delete(path).await.expect(204);
    }
    assert_eq!((role.get("").await.data(), text(&role.get("/role-id").await, "role_id")), (fresh, role.id.clone()));

    role.post("", json!({"policies": "old", "period": 30})).await.expect(204);
    assert_eq!(role.get("/policies").await.data(), json!({"policies": ["old"], "token_policies": ["old"]}));
    assert_eq!(role.get("").await.data()["period"], 30);
    role.post("/policies", json!({"token_policies": "new"})).await.expect(204);
    assert_eq!(role.get("/policies").await.data(), json!({"token_policies": ["new"]}));

    let other = Role::create(&root, "other", json!({})).await;
    let before = role.get("").await.data();
    for (path, fields, cause) in [
        ("", json!({"local_secret_ids": false}), "only when a role is created"),
        ("", json!({"token_ttl": 1, "secret_id_num_uses": -1}), "secret_id_num_uses"),
        ("", json!({"secret_id_bound_cidrs": "10.0.0.0/33"}), "secret_id_bound_cidrs"),
        ("/bind-secret-id", json!({"bind_secret_id": false}), "at least one constraint"),
        ("/role-id", json!({"role_id": " "}), "missing role_id"),
        ("/role-id", json!({"role_id": other.id}), "already in use"),
        ("/role-id", json!({"role_id": other.id.to_uppercase()}), "already in use"),
    ] {
        role.post(path, fields).await.error(400, cause);
    }
    assert_eq!(role.get("").await.data(), before);
    assert!(role.post("", json!({"token_max_ttl": "999d"})).await.text.contains("max lease TTL"));
    root.post("auth/approle/tidy/secret-id", json!({})).await.expect(202);

    role.delete("").await.expect(204);
    role.get("/token-ttl").await.expect(404);
    role.post("/token-ttl", json!({"token_ttl": 1})).await.error(404, "does not exist");
    role.delete("/token-ttl").await.expect(204);
    assert_eq!(root.list("auth/approle/role").await.data()["keys"], json!(["other"]));
}

async fn a_login_follows_its_role_and_its_secret_id(cluster: Cluster) {
    let root = prepare(&cluster).await;
    let cidrs = "127.0.0.0/8, 192.0.2.0/24";
    let fields = json!({"token_policies": "app", "token_ttl": 600, "secret_id_num_uses": 3, "secret_id_ttl": "1h",
        "secret_id_bound_cidrs": cidrs, "token_bound_cidrs": cidrs});
    let mut role = Role::create(&root, "web", fields).await;
    for (terms, cause) in [
        (json!({"num_uses": 4}), "num_uses cannot be higher"),
        (json!({"num_uses": 0}), "num_uses cannot be higher"),
        (json!({"ttl": "2h"}), "ttl cannot be longer"),
        (json!({"ttl": 0}), "ttl cannot be longer"),
        (json!({"cidr_list": "192.0.0.0/16"}), "not a subset"),
        (json!({"token_bound_cidrs": "127.0.0.1, 10.0.0.1"}), "not a subset"),
        (json!({"metadata": "nonsense"}), "failed to parse metadata"),
    ] {
        role.post("/secret-id", terms).await.error(400, cause);
    }
    role.accessors().await.expect(404);

    let metadata = json!({"team": "red", "role_name": "admin"});
    let terms = json!({"metadata": metadata.to_string(), "num_uses": 2, "token_bound_cidrs": "127.0.0.1/32"});
    let secret_id = role.issue(terms).await;
    let login = role.log_in(&format!("{secret_id}\n")).await;
    let app = holder(&root, &login);
    assert_eq!(login.ok()["auth"]["metadata"], json!({"team": "red", "role_name": "web"}));
    assert_eq!(app.get("auth/token/lookup-self").await.data()["bound_cidrs"], json!(["127.0.0.1"]));
    let shown = role.look_up(&secret_id).await.data();
    assert_eq!([&shown["secret_id_num_uses"], &shown["secret_id_ttl"]], [1, 3600]);
    assert_eq!((&shown["metadata"], &shown["token_bound_cidrs"]), (&metadata, &json!(["127.0.0.1/32"])));
    role.log_in(&secret_id).await.ok();
    role.log_in(&secret_id).await.error(400, WRONG);
    role.look_up(&secret_id).await.expect(204);
    role.accessors().await.expect(404);

    let remote = role.issue(json!({"cidr_list": "192.0.2.1"})).await;
    role.log_in(&remote).await.error(400, "CIDR restrictions on the secret ID");
    assert_eq!(role.look_up(&remote).await.data()["secret_id_num_uses"], 3);

    let custom = json!({"secret_id": "chosen"});
    assert_eq!(text(&role.post("/custom-secret-id", custom.clone()).await, "secret_id"), "chosen");
    role.post("/custom-secret-id", custom).await.error(400, "already registered");
    role.post("/role-id", json!({"role_id": "Chosen"})).await.expect(204);
    role.log_in("chosen").await.error(400, WRONG);
    role.id = "Chosen".into();
    role.log_in("chosen").await.ok();
    role.post("", json!({"secret_id_bound_cidrs": "192.0.2.0/24", "bind_secret_id": false})).await.ok();
    role.log_in("").await.error(400, "CIDR restrictions on the role");
    role.post("/secret-id", json!({})).await.error(400, "bind_secret_id");
    role.post("", json!({"secret_id_bound_cidrs": "", "token_ttl": 300, "token_policies": "other"})).await.ok();
    role.log_in("").await.ok();

    let renewed = renew(&app).await.ok()["auth"].take();
    assert_eq!((&renewed["lease_duration"], &renewed["policies"]), (&json!(300), &json!(["app", "default"])));
    role.delete("").await.expect(204);
    renew(&app).await.error(400, "no longer exists");
    let successor = Role::create(&root, "web", json!({"role_id": "Chosen"})).await;
    successor.log_in("chosen").await.error(400, WRONG);
    successor.accessors().await.expect(404);
}

async fn an_accessor_or_secret_id_works_only_in_its_own_role_however_that_is_spelt(cluster: Cluster) {
    let root = prepare(&cluster).await;
    let (mine, theirs) = (Role::create(&root, "mine", json!({})).await, Role::create(&root, "theirs", json!({})).await);
    let issued = theirs.post("/secret-id", json!({})).await;
    let (secret_id, accessor) = (text(&issued, "secret_id"), text(&issued, "secret_id_accessor"));
    let by_accessor = json!({"secret_id_accessor": accessor});
    for path in ["/secret-id-accessor/lookup", "/secret-id-accessor/destroy"] {
        mine.post(path, by_accessor.clone()).await.error(404, "failed to find accessor entry");
    }
    mine.look_up(&secret_id).await.expect(204);
    mine.post("/secret-id/destroy", json!({"secret_id": secret_id})).await.expect(204);
    mine.log_in(&secret_id).await.error(400, WRONG);
    theirs.log_in(&accessor).await.error(400, WRONG);

    let policy = r#"
        path "auth/approle/role/*" { capabilities = ["create", "read", "update", "delete", "list"] }
        path "auth/approle/role/theirs*" { capabilities = ["deny"] }"#;
    let client = limited_to(&root, policy).await;
    client.get("auth/approle/role/MINE/role-id").await.ok();
    let respelt = Role { client, path: "auth/approle/role/Theirs".into(), id: String::new() };
    for path in ["", "/role-id", "/policies", "/secret-id", "/custom-secret-id", "/secret-id-accessor/destroy"] {
        respelt.post(path, by_accessor.clone()).await.expect(403);
    }
    respelt.accessors().await.expect(403);

    theirs.log_in(&secret_id).await.ok();
    let shown = theirs.post("/secret-id-accessor/lookup", by_accessor.clone()).await;
    assert_eq!(text(&shown, "expiration_time"), "0001-01-01T00:00:00Z");
    let second = theirs.issue(json!({})).await;
    let keys = theirs.accessors().await.data()["keys"].take();
    let after_first = theirs.get(&format!("/secret-id?list=true&after={}", keys[0].as_str().unwrap())).await;
    assert_eq!(after_first.data()["keys"], json!([keys[1]]));
    theirs.post("/secret-id-accessor/destroy", by_accessor).await.expect(204);
    theirs.log_in(&secret_id).await.error(400, WRONG);
    theirs.delete(&format!("/secret-id/destroy?secret_id={second}")).await.expect(204);
    theirs.accessors().await.expect(404);
}

async fn a_login_with_unlimited_uses_and_batch_tokens_writes_nothing(cluster: Cluster) {
    const LOGINS: u64 = 20;
    let root = cluster.client();
    enable(&root, "approle").await;
    let role = Role::create(&root, "web", json!({"token_type": "batch"})).await;
    role.post("/custom-secret-id", json!({"secret_id": "chosen"})).await.ok();
    for secret_id in [role.issue(json!({})).await, "chosen".into()] {
        let mut indexes = Vec::new();
        for _ in 0..=LOGINS {
            let login = role.log_in(&secret_id).await;
            assert_eq!(holder(&root, &login).get("auth/token/lookup-self").await.data()["type"], "batch");
            indexes.push(login.position().index);
        }
        // The cluster's own work may add an entry or two.
        assert!(indexes[indexes.len() - 1] < indexes[0] + LOGINS / 2, "{indexes:?}");
    }
}

#[tokio::test]
async fn a_single_use_secret_id_lets_in_one_of_a_race_and_nobody_after_a_failover() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = prepare(&cluster).await;
    // With batch tokens, the use is all that a standby cannot do by itself.
    let role = Role::create(&root, "once", json!({"secret_id_num_uses": 1, "token_type": "batch"})).await;
    let race = async |clients: &[Client], secret_id: &str| {
        let replies = join_all(clients.iter().cycle().take(12).map(|client| log_in(client, &role.id, secret_id))).await;
        replies.iter().filter(|reply| !reply.is_ok()).for_each(|reply| reply.error(400, WRONG));
        replies.iter().filter(|reply| reply.is_ok()).count()
    };
    let everyone = [root.clone(), cluster.at(0), cluster.at(1), cluster.at(2)];
    let mut secret_ids = join_all((0..24).map(|_| role.issue(json!({})))).await;
    let contested = secret_ids.split_off(4);
    for secret_id in &secret_ids {
        assert_eq!(race(&everyone, secret_id).await, 1);
    }

    let (leader, standbys) = cluster.roles().await;
    let survivors = [root.clone(), cluster.at(standbys[0]), cluster.at(standbys[1])];
    let expiring = Role::create(&root, "expiring", json!({})).await;
    let short_lived = expiring.issue(json!({"ttl": 2})).await;
    let crash = async {
        tokio::time::sleep(Duration::from_millis(30)).await;
        cluster.nodes[leader].kill();
    };
    let (winners, ()) = tokio::join!(join_all(contested.iter().map(|secret_id| race(&survivors, secret_id))), crash);
    assert_eq!(winners, [1; 20]);
    for secret_id in secret_ids.iter().chain(&contested[..2]) {
        assert_eq!(race(&survivors, secret_id).await, 0);
    }

    eventually("the new leader to remove it", async || when(expiring.accessors().await, |it| it.status == 404)).await;
    expiring.log_in(&short_lived).await.error(400, WRONG);
}

#[tokio::test]
async fn no_storage_key_holds_a_credential_and_a_deleted_role_leaves_none() {
    let cluster = Cluster::of(1).node_config("raw_storage_endpoint = true").start().await;
    let root = cluster.client();
    enable(&root, "approle").await;
    let role = Role::create(&root, "web", json!({"role_id": "planted-role-id"})).await;
    let issued = role.post("/custom-secret-id", json!({"secret_id": "planted-secret-id", "ttl": "1h"})).await;
    join_all((0..200).map(|_| role.issue(json!({})))).await;
    role.log_in("planted-secret-id").await.ok();
    role.log_in("planted-guess").await.error(400, WRONG);
    log_in(&root, "planted-stranger", "").await.error(400, WRONG);

    let keys = [stored_keys(&root, "shared/").await, stored_keys(&root, "local/").await].concat();
    let accessor = text(&issued, "secret_id_accessor");
    assert_eq!(keys.iter().find(|key| key.contains("planted") || key.contains(&accessor)), None);
    assert_eq!(keys.iter().filter(|key| key.contains("/secret-id/") && key.starts_with("shared/")).count(), 2 * 201);
    role.delete("").await.expect(204);
    assert_eq!(stored_keys(&root, "shared/data/").await, [""; 0]);
}

/// Needs `raw_storage_endpoint`, and passes over the folders that it keeps closed.
pub async fn stored_keys(root: &Client, folder: &str) -> Vec<String> {
    let (mut folders, mut keys) = (vec![folder.to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        let listing = root.list(&format!("sys/raw/{folder}")).await;
        if listing.status != 404 && !listing.text.contains("protected") {
            for name in listing.data()["keys"].as_array().unwrap().iter().filter_map(Value::as_str) {
                if name.ends_with('/') { &mut folders } else { &mut keys }.push(format!("{folder}{name}"));
            }
        }
    }
    keys
}

api_tests!(
    a_role_is_changed_whole_or_one_setting_at_a_time,
    a_login_follows_its_role_and_its_secret_id,
    an_accessor_or_secret_id_works_only_in_its_own_role_however_that_is_spelt,
    a_login_with_unlimited_uses_and_batch_tokens_writes_nothing,
);
