//! `sys/policies/explain`, against what really happens to the request.

use crate::harness::{api_tests, *};
use crate::identity::{Method, update};
use crate::policies::write_policy;

const USER: &str = r#"path "secret/*" { capabilities = ["read", "list"] }
path "secret/data/hr/*" { capabilities = ["read"] }
path "secret/data/{{identity.entity.name}}" { capabilities = ["create"] required_parameters = ["options"] }
path "secret/data/{{identity.entity.metadata.team}}/*" { capabilities = ["create"] }
path "secret/data/keys" { capabilities = ["read"] max_wrapping_ttl = 60 }
path "sys/audit" { capabilities = ["read"] }
path "sys/policy/Ops" { capabilities = ["read"] }"#;

async fn an_explanation_names_the_rule_and_agrees_with_the_request(cluster: Cluster) {
    let root = cluster.client();
    write_policy(&root, "user", USER).await.ok();
    write_policy(&root, "limits", "# Not for staff.\npath \"secret/data/hr/*\" { policy = \"deny\" }").await.ok();
    let ann = Method::enable(&root, "approle").await.log_in("ann").await;
    update(&root, "entity", &ann.entity, json!({"name": "ann", "policies": ["limits", "absent"]})).await.ok();

    let explain = async |operation: &str, path: &str, parameters: Value, wrap_ttl: u32| {
        let asked = json!({
            "token": ann.token, "path": path, "operation": operation, "parameters": parameters, "wrap_ttl": wrap_ttl,
        });
        let explained = root.post("sys/policies/explain", asked).await.data();
        let method = match operation {
            "create" => "POST",
            "read" => "GET",
            other => &other.to_uppercase(),
        };
        let client = ann.client.with_header("x-vault-wrap-ttl", &wrap_ttl.to_string());
        let status = client.call(method, path, parameters).await.status;
        assert_eq!(explained["allowed"], status != 403, "{status} for {explained}");
        explained
    };
    for (operation, path, reason) in [
        ("read", "secret/data/a", "granted"),
        ("list", "secret//metadata", "granted"),
        ("read", "sys/policy/oPS/", "granted"),
        ("delete", "secret/data/a", "missing_capability"),
        ("read", "sys/audit", "missing_sudo"),
        ("read", "sys/mounts", "no_matching_rule"),
        ("read", "sys/seal-status", "public_route"),
        ("read", "secret/data/keys", "failed_constraint"),
    ] {
        assert_eq!(explain(operation, path, Value::Null, 0).await["reason"], reason, "{operation} {path}");
    }
    assert_eq!(explain("read", "secret/data/keys", Value::Null, 60).await["reason"], "granted");

    let rule = |policy, source, line, pattern, capabilities: &[&str]| json!({"policy": policy, "source": source, "line": line, "pattern": pattern, "capabilities": capabilities});
    let expected = json!({
        "namespace": "", "path": "secret/data/hr/pay", "operation": "read", "allowed": false, "reason": "denied",
        "message": "the rule on line 2 of policy \"limits\" denies the path",
        "capabilities": ["deny"],
        "deciding_rule": rule("limits", "identity", 2, "secret/data/hr/*", &["deny"]),
        "failed_constraint": null,
        "merged_rules": [rule("user", "token", 2, "secret/data/hr/*", &["read"])],
        "outranked_rules": [rule("user", "token", 1, "secret/*", &["list", "read"])],
        "unfilled_templates": [{
            "policy": "user", "line": 4, "template": "secret/data/{{identity.entity.metadata.team}}/*",
            "parameter": "identity.entity.metadata.team", "value": "missing",
        }],
        "missing_policies": ["absent"],
    });
    assert_eq!(explain("read", "secret/data/hr/pay", Value::Null, 0).await, expected);

    let lacking = explain("create", "secret/data/ann", json!({"data": {}}), 0).await;
    assert_eq!(lacking["failed_constraint"], json!({"name": "required_parameters", "parameter": "options"}));
    assert_eq!(lacking["deciding_rule"]["template"], "secret/data/{{identity.entity.name}}");
    assert_eq!(explain("create", "secret/data/ann", json!({"data": {}, "options": {}}), 0).await["allowed"], true);
    let line = format!("write -field=reason sys/policies/explain token={} path=secret/data/ann", ann.token);
    let printed = cluster.bao_at(cluster.url(), &format!("{line} operation=create parameters=options=1")).await;
    assert_eq!(printed.ok().trim(), "granted");

    let mut asked = json!({"path": "secret/data/hr/pay", "operation": "read"});
    ann.client.post("sys/policies/explain-self", asked.clone()).await.expect(403);
    assert_eq!(root.post("sys/policies/explain-self", asked.clone()).await.data()["reason"], "root_token");
    root.post("sys/policies/explain", asked.clone()).await.error(400, "either 'token' or 'accessor'");
    asked["accessor"] = ann.client.get("auth/token/lookup-self").await.data()["accessor"].take();
    assert_eq!(root.post("sys/policies/explain", asked.clone()).await.data(), expected);
    root.post("sys/namespaces/eu", json!({})).await.ok();
    root.post("eu/sys/policies/explain", asked.clone()).await.error(400, "invalid accessor");
    asked["operation"] = json!("write");
    root.post("sys/policies/explain", asked).await.error(400, "one of: create, read");

    update(&root, "entity", &ann.entity, json!({"disabled": true})).await.ok();
    assert_eq!(explain("read", "secret/data/a", Value::Null, 0).await["reason"], "disabled_entity");
}

api_tests!(an_explanation_names_the_rule_and_agrees_with_the_request);
