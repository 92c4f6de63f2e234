//! ACL policies: managing them, and their effect on real requests.

use crate::harness::{api_tests, *};

const READER: &str = r#"path "secret/data/*" { capabilities = ["read"] }"#;

pub async fn write_policy(client: &Client, name: &str, text: &str) -> Reply {
    client.put(&format!("sys/policies/acl/{name}"), json!({"policy": text})).await
}

/// A client whose token has the default policy and `app`.
pub async fn holder_of(root: &Client, text: &str) -> Client {
    write_policy(root, "app", text).await.expect(204);
    root.with_token(&root.create_token(json!({"policies": ["app"]})).await)
}

async fn both_routes_manage_the_same_policies_under_one_spelling(cluster: Cluster) {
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

    write_policy(&root, "%20root", READER).await.error(400, "begin or end with a space");
    assert!(root.get("sys/policy/response-wrapping").await.ok()["rules"].as_str().unwrap().contains("unwrap"));
    for name in ["root", "ROOT", "response-wrapping"] {
        write_policy(&root, name, READER).await.error(400, "cannot update");
        root.delete(&format!("sys/policy/{name}")).await.error(400, "cannot delete");
    }
    root.delete("sys/policy/Default").await.error(400, "cannot delete");
    root.delete("sys/policy/team/APP").await.expect(204);
    root.get("sys/policies/acl/team/app").await.expect(404);

    root.post("sys/mounts/plain", json!({"type": "kv"})).await.ok();
    let rule = |path: &str| READER.replace("secret/data/*", path);
    let sound =
        ["secret/*", "secret/+/a", "secret/d*", "secret/config", "secret/undelete/a", "plain/a", "+/a", "secret"];
    write_policy(&root, "kv", &sound.map(rule).join("\n")).await.expect(204);
    for name in ["app/*", "app", "database*", "", "app/{{identity.entity.id}}"] {
        let text = format!("{READER}\n{}", rule(&format!("secret/{name}")));
        let warnings = &write_policy(&root, "kv", &text).await.expect(200)["warnings"];
        let [Value::String(warning)] = warnings.as_array().unwrap().as_slice() else { panic!("{warnings}") };
        assert!(warning.starts_with("line 2: ") && warning.contains(&format!("\"secret/data/{name}\"")), "{warning}");
    }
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

async fn creating_updating_and_patching_are_told_apart(cluster: Cluster) {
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

async fn no_spelling_of_a_request_evades_a_denial(cluster: Cluster) {
    let root = cluster.client();
    root.write_secret("hr/pay", "v").await.ok();
    let policy = r#"
        path "*" { capabilities = ["read", "list", "update"] }
        path "secret/metadata/hr" { capabilities = ["deny"] }
        path "secret/data/hr/pay" { capabilities = ["deny"] }
        path "sys/policies/acl/app" { capabilities = ["deny"] }
        path "sys/policy/Ops" { capabilities = ["deny"] }
        path "auth/userpass/users/Admin/*" { capabilities = ["deny"] }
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
    write_policy(&app, "app%20", READER).await.expect(400);
    root.post("sys/auth/userpass", json!({"type": "userpass"})).await.ok();
    for path in
        ["sys/policy/ops", "sys/policy/OPS", "auth/userpass/users/admin/policies", "auth/userpass/users/ADMIN/policies"]
    {
        app.post(path, json!({"policy": READER})).await.expect(403);
        assert_eq!(app.post("sys/capabilities-self", json!({"path": path})).await.data()[path], json!(["deny"]));
    }
    app.post("auth/token/create", json!({"no_default_policy": "T"})).await.expect(403);
    app.post("auth/token/create", json!({"no_default_policy": false})).await.ok();
}

async fn capabilities_are_told_by_token_by_accessor_and_to_the_caller(cluster: Cluster) {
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

    let summed = app.get("sys/internal/ui/resultant-acl").await.data();
    assert_eq!(summed["glob_paths"]["secret/data/"], json!({"capabilities": ["read"]}));
    assert_eq!(summed["exact_paths"]["sys/wrapping/wrap"], json!({"capabilities": ["update"]}));
    assert_eq!(root.get("sys/internal/ui/resultant-acl").await.data(), json!({"root": true}));
}

async fn a_parents_policy_reaches_a_child_namespace_by_its_prefix(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/namespaces/eu", json!({})).await.ok();
    let eu = root.with_header("x-vault-namespace", "eu");
    eu.post("sys/mounts/secret", json!({"type": "kv-v2"})).await.ok();
    eu.post("sys/mounts/prod", json!({"type": "kv"})).await.ok();
    for name in ["a", "b"] {
        eu.write_secret(name, "v").await.ok();
    }
    let policy = r#"
        path "secret/data/*" { capabilities = ["read"] }
        path "eu/secret/data/a" { capabilities = ["read"] }
        path "eu/sys/*" { capabilities = ["delete"] }
        path "eu/sys/mounts/prod/" { capabilities = ["deny"] }
        path "eu/sys/policies/acl/Ops" { capabilities = ["deny"] }
    "#;
    let app = holder_of(&root, policy).await;
    for (client, prefix) in [(app.clone(), "eu/"), (app.with_header("x-vault-namespace", "eu"), "")] {
        client.get(&format!("{prefix}secret/data/a")).await.expect(200);
        client.get(&format!("{prefix}secret/data/b")).await.expect(403);
        client.delete(&format!("{prefix}sys/policies/acl/Dev")).await.expect(204);
        for path in ["mounts/prod", "mounts/prod/", "policies/acl/ops", "policies/acl/OPS/"] {
            client.delete(&format!("{prefix}sys/{path}")).await.expect(403);
        }
    }
    let paths = json!({"paths": ["eu/secret/data/a", "eu/secret/data/b", "eu/sys/mounts/prod"]});
    let expected = json!({"eu/secret/data/a": ["read"], "eu/secret/data/b": ["deny"], "eu/sys/mounts/prod": ["deny"]});
    assert_eq!(app.post("sys/capabilities-self", paths).await.data(), expected);

    write_policy(&eu, "all", r#"path "*" { capabilities = ["read"] }"#).await.ok();
    let inner = eu.create_token(json!({"policies": ["all"]})).await;
    let asked = root.post("sys/capabilities", json!({"token": inner, "paths": ["eu/x", "secret/data/a"]})).await;
    assert_eq!(asked.data(), json!({"eu/x": ["read"], "secret/data/a": ["deny"]}));
    eu.post("sys/capabilities", json!({"token": cluster.root_token, "path": "x"})).await.error(400, "invalid token");
    let warned = write_policy(&root, "slip", r#"path "eu/secret/a" { policy = "read" }"#).await;
    assert!(warned.expect(200)["warnings"][0].as_str().unwrap().contains("eu/secret/data/a"));
}

async fn a_rule_can_demand_wrapping_within_bounds(cluster: Cluster) {
    let root = cluster.client();
    root.write_secret("a", "v").await.ok();
    let app = holder_of(&root, &READER.replace('}', r#"min_wrapping_ttl = "30s" max_wrapping_ttl = "5m" }"#)).await;
    app.get("secret/data/a").await.expect(403);
    let wrapped_for = async |ttl| app.with_header("x-vault-wrap-ttl", ttl).get("secret/data/a").await;
    for ttl in ["0", "29", "301s"] {
        wrapped_for(ttl).await.expect(403);
    }
    for ttl in ["30", "5m"] {
        let wrapper = root.with_token(wrapped_for(ttl).await.ok()["wrap_info"]["token"].as_str().unwrap());
        assert_eq!(wrapper.post("sys/wrapping/unwrap", json!({})).await.data()["data"]["value"], "v");
    }
}

api_tests!(
    both_routes_manage_the_same_policies_under_one_spelling,
    creating_updating_and_patching_are_told_apart,
    no_spelling_of_a_request_evades_a_denial,
    capabilities_are_told_by_token_by_accessor_and_to_the_caller,
    a_parents_policy_reaches_a_child_namespace_by_its_prefix,
    a_rule_can_demand_wrapping_within_bounds,
);
