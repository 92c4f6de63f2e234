//! ACL policies: managing them, and their effect on real requests.

use crate::harness::*;

const READER: &str = r#"path "secret/data/*" { capabilities = ["read"] }"#;

async fn write_policy(client: &Client, name: &str, text: &str) -> Reply {
    client.put(&format!("sys/policies/acl/{name}"), json!({"policy": text})).await
}

/// A client whose token has the default policy and `app`.
async fn holder_of(root: &Client, text: &str) -> Client {
    write_policy(root, "app", text).await.expect(204);
    root.with_token(&root.create_token(json!({"policies": ["app"]})).await)
}

#[tokio::test]
async fn both_routes_manage_the_same_policies_under_one_spelling() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    write_policy(&root, "Team/App", READER).await.expect(204);
    assert_eq!(root.get("sys/policies/acl/TEAM/app").await.data(), json!({"name": "team/app", "policy": READER}));
    assert_eq!(root.get("sys/policy/team/app").await.ok()["rules"], READER);
    assert_eq!(root.get("sys/policy").await.ok()["policies"], json!(["default", "team/app", "root"]));
    assert_eq!(root.list("sys/policies/acl?after=default&limit=1").await.data()["keys"], json!(["root"]));
    assert_eq!(root.list("sys/policies/acl/team").await.data()["keys"], json!(["team/app"]));

    write_policy(&root, "team/app", "path \"a\" {\n  oops = 1\n}").await.error(400, "line 2, column 3");
    root.put("sys/policy/team/app", json!({"policy": "# none", "ttl": "1h"})).await.error(400, "not supported");
    assert_eq!(root.get("sys/policy/team/app").await.data()["rules"], READER);

    for name in ["root", "%20ROOT"] {
        write_policy(&root, name, READER).await.error(400, "cannot update");
        root.delete(&format!("sys/policy/{name}")).await.error(400, "cannot delete");
    }
    root.delete("sys/policy/Default").await.error(400, "cannot delete");
    root.delete("sys/policy/team/APP").await.expect(204);
    root.get("sys/policies/acl/team/app").await.expect(404);
}

#[tokio::test]
async fn a_change_of_policy_holds_for_the_next_request_on_every_node() {
    let cluster = Cluster::of(3).start().await;
    let root = cluster.client();
    root.write_secret("a", "v").await.ok();
    let token = root.create_token(json!({"policies": ["app"]})).await;
    let expect_everywhere = async |status| {
        for node in 0..3 {
            cluster.at(node).with_token(&token).get("secret/data/a").await.expect(status);
        }
    };
    expect_everywhere(403).await;
    for (text, status) in [(READER, 200), (&READER.replace("read", "deny"), 403), (READER, 200)] {
        write_policy(&root, "app", text).await.ok();
        expect_everywhere(status).await;
    }
    root.delete("sys/policy/app").await.ok();
    expect_everywhere(403).await;
}

#[tokio::test]
async fn creating_updating_and_patching_are_told_apart() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    for (capability, statuses) in [("create", [200, 403, 403]), ("update", [403, 200, 403]), ("patch", [403, 403, 200])]
    {
        let app = holder_of(&root, &READER.replace("read", capability)).await;
        root.write_secret("old", "v").await.ok();
        let created = app.write_secret(capability, "v").await.status;
        let updated = app.write_secret("old", "v").await.status;
        let patched = app.patch("secret/data/old", json!({"data": {}})).await.status;
        assert_eq!([created, updated, patched], statuses, "{capability}");
    }
}

#[tokio::test]
async fn no_spelling_of_a_request_evades_a_denial() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    root.write_secret("hr/pay", "v").await.ok();
    let policy = r#"
        path "*" { capabilities = ["read", "list", "update"] }
        path "secret/metadata/hr" { capabilities = ["deny"] }
        path "secret/data/hr/pay" { capabilities = ["deny"] }
        path "sys/policies/acl/app" { capabilities = ["deny"] }
        path "auth/token/create" {
            capabilities = ["update"]
            denied_parameters = { no_default_policy = [true] }
        }
    "#;
    let app = holder_of(&root, policy).await;
    app.list("secret/metadata").await.ok();
    app.call("SCAN", "secret/metadata", Value::Null).await.expect(403);
    for path in ["metadata/hr?list=true", "metadata/hr/?list=1", "metadata/%68r%2f?list=true", "data/hr%2fpay"] {
        app.get(&format!("secret/{path}")).await.expect(403);
    }
    for path in ["data/hr/pay/", "data//hr/pay", "data/hr//pay", "metadata/hr//?list=true"] {
        assert!(!app.get(&format!("secret/{path}")).await.is_ok(), "{path}");
    }
    write_policy(&app, "APP", READER).await.expect(403);
    app.post("auth/token/create", json!({"no_default_policy": "T"})).await.expect(403);
    app.post("auth/token/create", json!({"no_default_policy": false})).await.ok();
}

#[tokio::test]
async fn capabilities_are_told_by_token_by_accessor_and_to_the_caller() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    let app = holder_of(&root, READER).await;
    let own = app.get("auth/token/lookup-self").await.data();
    let paths = json!(["secret/data/a", "sys/mounts"]);
    for reply in [
        app.post("sys/capabilities-self", json!({"paths": paths, "token": cluster.root_token})).await,
        root.post("sys/capabilities", json!({"paths": paths, "token": own["id"]})).await,
        root.post("sys/capabilities-accessor", json!({"paths": paths, "accessor": own["accessor"]})).await,
    ] {
        assert_eq!(reply.data(), json!({"secret/data/a": ["read"], "sys/mounts": ["deny"]}));
    }
    assert_eq!(root.post("sys/capabilities-self", json!({"path": "a"})).await.ok()["capabilities"], json!(["root"]));
    root.post("sys/capabilities", json!({"path": "a", "token": "unknown"})).await.error(400, "invalid token");
    app.post("sys/capabilities", json!({"path": "a", "token": own["id"]})).await.expect(403);
}
