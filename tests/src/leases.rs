//! Leases, as KV version 1 issues them. Those that cannot be revoked are tested in the core, with an engine that fails.

use crate::harness::*;

async fn lease(client: &Client, path: &str) -> String {
    client.get(path).await.ok()["lease_id"].as_str().unwrap().into()
}

async fn look_up(client: &Client, id: &str) -> Reply {
    client.put("sys/leases/lookup", json!({"lease_id": id})).await
}

async fn listed(client: &Client, folder: &str) -> Value {
    client.list(&format!("sys/leases/lookup/{folder}")).await.json["data"]["keys"].take()
}

async fn a_lease_is_looked_up_listed_renewed_and_revoked(cluster: Cluster) {
    let root = cluster.client();
    root.add_leased_secret("team/leased", "1h").await;
    root.post("sys/mounts/team/leased/tune", json!({"max_lease_ttl": "2h"})).await.ok();
    let id = lease(&root, "team/leased/app").await;
    let shown = look_up(&root, &id).await.data();
    assert!(shown["id"] == id && shown["renewable"] == true && shown["last_renewal"].is_null(), "{shown}");
    assert_eq!(listed(&root, "").await, json!(["team/"]));
    assert_eq!(listed(&root, "team/leased").await, json!(["app/"]));
    assert_eq!(listed(&root, "team/leased/app").await, json!([id.strip_prefix("team/leased/app/").unwrap()]));

    let renewed = root.put("sys/leases/renew", json!({"lease_id": id, "increment": "90m"})).await.ok();
    assert!(renewed["lease_id"] == id && renewed["lease_duration"] == 5400, "{renewed}");
    let capped = root.put(&format!("sys/renew/{id}"), json!({"increment": "9h"})).await.ok();
    assert!(capped["lease_duration"].as_u64().unwrap() <= 7200 && capped["warnings"][0].is_string(), "{capped}");

    // A rule about one lease's path gives no power over another lease.
    let other = lease(&root, "team/leased/app").await;
    root.write_policy("one", &format!(r#"path "sys/leases/revoke/{other}" {{ capabilities = ["update"] }}"#)).await;
    let holder = root.as_holder_of("one").await;
    holder.put(&format!("sys/leases/revoke/{other}"), json!({"lease_id": id})).await.error(400, "different leases");
    holder.list("sys/leases/lookup/team").await.expect(403);
    look_up(&holder, &id).await.ok();

    root.put("sys/leases/revoke", json!({"lease_id": id})).await.expect(204);
    root.put(&format!("sys/revoke/{other}"), json!({"sync": false})).await.expect(202);
    for id in [&id, &other] {
        look_up(&root, id).await.error(400, "invalid lease");
        root.put("sys/leases/renew", json!({"lease_id": id})).await.error(400, "lease not found");
    }
    root.put("sys/leases/revoke", json!({"lease_id": id})).await.expect(204);

    root.post("team/leased/fixed", json!({"a": "b"})).await.ok();
    let fixed = lease(&root, "team/leased/fixed").await;
    root.put("sys/leases/renew", json!({"lease_id": fixed})).await.error(400, "not renewable");
}

async fn a_prefix_is_whole_segments_and_covers_tokens(cluster: Cluster) {
    let root = cluster.client();
    root.add_leased_secret("leased", "1h").await;
    root.post("leased/apple", json!({"a": "b"})).await.ok();
    let kept = lease(&root, "leased/apple").await;
    for _ in 0..150 {
        lease(&root, "leased/app").await;
    }
    root.put("sys/leases/revoke-prefix/leased/app", Value::Null).await.expect(204);
    assert_eq!(listed(&root, "leased").await, json!(["apple/"]));
    root.put(&format!("sys/leases/revoke-force/{kept}"), Value::Null).await.expect(204);
    root.list("sys/leases/lookup/leased").await.expect(404);

    root.post("sys/auth/userpass", json!({"type": "userpass"})).await.ok();
    root.post("auth/userpass/users/user", json!({"password": "p"})).await.ok();
    let shouted = root.post("auth/userpass/login/USER", json!({"password": "p"})).await.token();
    root.put("sys/leases/revoke-prefix/auth/userpass/login/user", Value::Null).await.expect(204);
    root.with_token(&shouted).get("auth/token/lookup-self").await.expect(403);

    let token = root.as_holder_of("any").await;
    let id = format!("auth/token/create/{}", listed(&root, "auth/token/create").await[0].as_str().unwrap());
    assert!(look_up(&root, &id).await.data()["ttl"].as_u64().unwrap() > 0);
    root.put("sys/leases/renew", json!({"lease_id": id})).await.error(400, "auth/token/renew");
    root.put("sys/leases/revoke-prefix/auth/", Value::Null).await.expect(204);
    token.get("auth/token/lookup-self").await.expect(403);
    root.get("auth/token/lookup-self").await.ok();
}

async fn leases_end_with_their_token_and_their_mount(cluster: Cluster) {
    let root = cluster.client();
    root.add_leased_secret("leased", "1h").await;
    root.write_policy("app", r#"path "leased/*" { policy = "read" } path "auth/token/create" { policy = "write" }"#)
        .await;
    let parent = root.as_holder_of("app").await;
    let of_child = lease(&parent.as_holder_of("app").await, "leased/app").await;
    parent.post("auth/token/revoke-self", Value::Null).await.ok();
    look_up(&root, &of_child).await.expect(400);
    eventually("the lease to be revoked", async || when(listed(&root, "leased").await, Value::is_null)).await;

    let last_use = root.create_token(json!({"policies": ["app"], "num_uses": 1})).await;
    root.with_token(&last_use).get("leased/app").await.error(400, "one use left");

    let before_move = lease(&root, "leased/app").await;
    root.post("sys/remount", json!({"from": "leased", "to": "moved"})).await.ok();
    let after_move = lease(&root, "moved/app").await;
    look_up(&root, &before_move.replace("leased/", "moved/")).await.expect(400);
    root.delete("sys/mounts/moved").await.expect(204);
    root.add_leased_secret("moved", "1h").await;
    look_up(&root, &after_move).await.expect(400);
}

#[tokio::test]
async fn a_new_leader_expires_the_leases_of_the_last() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = cluster.client();
    root.add_leased_secret("brief", "3s").await;
    root.add_leased_secret("lasting", "1h").await;
    let (brief, lasting) = (lease(&root, "brief/app").await, lease(&root, "lasting/app").await);
    let leader = cluster.leader().await;
    cluster.nodes[leader].kill();
    eventually("the lease to be revoked", async || when(listed(&root, "").await, |keys| *keys == json!(["lasting/"])))
        .await;
    look_up(&root, &brief).await.expect(400);
    root.put("sys/leases/renew", json!({"lease_id": lasting})).await.ok();
}

api_tests!(
    a_lease_is_looked_up_listed_renewed_and_revoked,
    a_prefix_is_whole_segments_and_covers_tokens,
    leases_end_with_their_token_and_their_mount,
);
