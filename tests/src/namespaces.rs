//! Namespaces: what each has of its own, what crosses between them, and deleting one.

use tokio::task::JoinSet;

use crate::harness::*;

const SELF: &str = "auth/token/lookup-self";
const EVERYTHING: &str = r#"path "*" { capabilities = ["create", "read", "update", "delete", "list", "sudo"] }"#;

/// Makes a namespace with KV at `secret/` and the policy `all`, and returns the root's client for it.
async fn found(root: &Client, path: &str) -> Client {
    let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
    assert_eq!(
        root.in_namespace(parent).post(&format!("sys/namespaces/{name}"), json!({})).await.data()["path"],
        format!("{path}/")
    );
    let inside = root.in_namespace(path);
    inside.post("sys/mounts/secret", json!({"type": "kv-v2"})).await.ok();
    inside.write_policy("all", EVERYTHING).await;
    inside
}

async fn a_namespace_is_chosen_by_header_by_path_or_by_both(cluster: Cluster) {
    let root = cluster.client();
    found(&root, "org").await;
    found(&root, "org/team").await.write_secret("app", "ours").await.ok();
    for (header, path) in [("/org/team/", ""), ("org", "team/"), ("", "org/team/"), ("root", "org//team/")] {
        let read = root.in_namespace(header).get(&format!("{path}secret/data/app")).await;
        assert_eq!(read.data()["data"]["value"], "ours");
    }
    root.get("secret/data/app").await.expect(404);
    root.in_namespace("secret").get("config").await.error(404, "namespace not found");
    root.in_namespace("org/team/..").get("secret/config").await.expect(400);
    root.in_namespace("org").get("sys/seal-status").await.ok();
    for of_the_cluster in ["sys/audit", "sys/key-status", "sys/storage/raft/configuration", "sys/seal-status"] {
        root.get(&format!("org/{of_the_cluster}")).await.error(404, "root namespace");
    }
    let read = cluster.bao_at(cluster.url(), "kv get -field=value org/team/secret/app").await;
    assert_eq!(read.ok().trim(), "ours");

    for (name, refusal) in
        [("SYS", "reserved"), ("root", "reserved"), ("a%20b", "only ASCII"), ("a/b", "parent"), ("secret", "in use")]
    {
        root.post(&format!("sys/namespaces/{name}"), json!({})).await.error(400, refusal);
    }
    root.post("sys/mounts/org/x", json!({"type": "kv"})).await.expect(400);
    root.post("sys/namespaces/org", json!({"custom_metadata": {"a": "1", "b": "2"}})).await.ok();
    root.patch("sys/namespaces/org", json!({"custom_metadata": {"a": null, "c": "3"}})).await.ok();
    assert_eq!(
        root.list("sys/namespaces").await.data()["key_info"]["org/"]["custom_metadata"],
        json!({"b": "2", "c": "3"})
    );
    assert_eq!(root.call("SCAN", "sys/namespaces", Value::Null).await.data()["keys"], json!(["org/", "org/team/"]));
    root.delete("sys/namespaces/org").await.error(400, "child namespaces");

    root.post("sys/remount", json!({"from": "org/team/secret", "to": "org/moved"})).await.ok();
    assert_eq!(root.get("org/moved/data/app").await.data()["data"]["value"], "ours");
}

async fn a_token_reaches_down_by_its_own_policies_and_never_up_or_across(cluster: Cluster) {
    let root = cluster.client();
    root.write_policy("all", EVERYTHING).await;
    let (org, other, team) = (found(&root, "org").await, found(&root, "org2").await, found(&root, "org/team").await);
    let admin = org.as_holder_of("all").await;
    admin.get("team/secret/config").await.ok();
    for elsewhere in ["", "org2"] {
        admin.in_namespace(elsewhere).get("secret/config").await.expect(403);
        assert_eq!(admin.in_namespace(elsewhere).get(SELF).await.data()["namespace_path"], "org/");
    }
    admin.put("sys/seal", Value::Null).await.expect(404);
    admin.in_namespace("").put("sys/seal", Value::Null).await.expect(403);
    org.post("auth/token/create", json!({"policies": ["root"]})).await.error(400, "parent namespace");

    org.write_policy("narrow", r#"path "secret/*" { policy = "read" } path "team/secret/config" { policy = "read" } path "team/auth/token/create" { policy = "write" }"#).await;
    team.write_policy("narrow", EVERYTHING).await;
    let narrow = org.as_holder_of("narrow").await.in_namespace("org/team");
    narrow.get("secret/config").await.ok();
    narrow.get("secret/data/app").await.expect(403);
    narrow.post("auth/token/create", json!({"policies": ["narrow"]})).await.error(400, "sudo");

    // What belongs to another namespace cannot be named from this one, on the older routes either.
    for foreign in [&root, &other] {
        foreign.add_leased_secret("leased", "1h").await;
        let lease = json!({"lease_id": foreign.get("leased/app").await.ok()["lease_id"]});
        let token = foreign.create_token(json!({"policies": ["all"]})).await;
        let accessor = json!({"accessor": foreign.with_token(&token).get(SELF).await.data()["accessor"]});
        for route in ["auth/token/lookup-accessor", "auth/token/renew-accessor", "sys/capabilities-accessor"] {
            admin
                .post(route, json!({"accessor": accessor["accessor"], "paths": ["a"]}))
                .await
                .error(400, "invalid accessor");
        }
        for route in ["sys/leases/lookup", "sys/leases/renew", "sys/renew"] {
            admin.put(route, lease.clone()).await.expect(400);
        }
        admin.post("auth/token/revoke", json!({"token": token})).await.expect(403);
        admin.post("auth/token/revoke-accessor", accessor).await.ok();
        for route in ["sys/leases/revoke", "sys/revoke", "sys/revoke-prefix/leased", "sys/revoke-force/leased"] {
            admin.put(route, lease.clone()).await.ok();
        }
        foreign.put("sys/leases/lookup", lease).await.ok();
        foreign.with_token(&token).get(SELF).await.ok();
    }
    assert_eq!(org.list("auth/token/accessors").await.data()["keys"].as_array().unwrap().len(), 2);
}

async fn a_deleted_namespace_leaves_nothing_to_its_successor(cluster: Cluster) {
    let root = cluster.client();
    let team = found(&root, "team").await;
    team.write_secret("app", "ours").await.ok();
    team.add_leased_secret("leased", "1h").await;
    team.get("leased/app").await.ok();
    team.post("sys/auth/approle", json!({"type": "approle"})).await.ok();
    let login = team.post("auth/approle/login", team.add_approle("auth/approle", json!({})).await).await.token();
    assert!(team.list("identity/entity/id").await.is_ok() && root.list("identity/entity/id").await.status == 404);
    let batch = team.create_token(json!({"policies": ["all"], "type": "batch"})).await;
    let tokens = [login, batch, team.create_token(json!({"policies": ["all"]})).await];
    let wrapped = team.wrapping("1h").get("secret/data/app").await.token();
    for token in &tokens {
        root.with_token(token).get(SELF).await.ok();
    }

    root.delete("sys/namespaces/team").await.expect(204);
    team.get("secret/config").await.error(404, "namespace not found");
    root.post("sys/namespaces/team", json!({})).await.ok();
    for token in &tokens {
        team.with_token(token).get(SELF).await.expect(403);
    }
    root.post("sys/wrapping/unwrap", json!({"token": wrapped})).await.expect(400);
    for gone in
        ["secret/data/app", "sys/policies/acl/all", "identity/entity/id?list=true", "sys/leases/lookup?list=true"]
    {
        team.get(gone).await.expect(404);
    }
}

#[tokio::test]
async fn a_deletion_goes_on_under_the_next_leader() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let team = found(&cluster.at(leader), "team").await;
    team.add_leased_secret("leased", "1h").await;
    let holder = team.as_holder_of("all").await;
    let read_many = |holder: Client| async move {
        for _ in 0..100 {
            holder.get("leased/app").await.ok();
        }
    };
    (0..20).map(|_| read_many(holder.clone())).collect::<JoinSet<_>>().join_all().await;

    let (deleting, watcher) = (cluster.at(leader), cluster.at(standbys[0]));
    tokio::spawn(async move { deleting.try_call("DELETE", "sys/namespaces/team", Value::Null).await });
    let has_begun = |reply: &Reply| reply.status == 404 || reply.data()["tainted"] == true;
    eventually("the deletion to begin", async || when(watcher.get("sys/namespaces/team").await, has_begun)).await;
    cluster.nodes[leader].kill();
    watcher.wait_for_status("sys/namespaces/team", 404).await;
    watcher.list("sys/namespaces").await.expect(404);
}

api_tests!(
    a_namespace_is_chosen_by_header_by_path_or_by_both,
    a_token_reaches_down_by_its_own_policies_and_never_up_or_across,
    a_deleted_namespace_leaves_nothing_to_its_successor,
);
