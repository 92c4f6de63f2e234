//! `sys/tools`, password policies, and the API's description of itself.

use std::collections::BTreeSet;

use crate::harness::{api_tests, *};
use crate::policies::holder_of;

async fn random_bytes_and_hashes_come_in_vaults_forms(cluster: Cluster) {
    let root = cluster.client();
    let random = async |path: &str, body| root.post(&format!("sys/tools/random{path}"), body).await;
    let mut seen = BTreeSet::new();
    for (path, body, length) in [
        ("", json!({}), 44),
        ("", json!({}), 44),
        ("/platform", json!({"bytes": 9}), 12),
        ("/20", json!({"format": "hex"}), 40),
        ("/all/131072", json!({"format": "hex"}), 262_144),
    ] {
        let bytes = random(path, body).await.data()["random_bytes"].as_str().unwrap().to_owned();
        assert!(bytes.len() == length && seen.insert(bytes), "{path}");
    }
    for path in ["/0", "/-1", "/131073", "/all/many"] {
        random(path, json!({})).await.error(400, "from 1 to 131072");
    }
    random("/dice", json!({})).await.error(400, "'source' must be");

    // The sums of "abc" that NIST publishes.
    let anyone = root.with_token(&root.create_token(json!({"policies": ["default"]})).await);
    for (algorithm, start) in [
        ("", "ba7816bf8f01cfea"),
        ("/sha2-224", "23097d223405d822"),
        ("/sha2-384", "cb00753f45a35e8b"),
        ("/sha2-512", "ddaf35a193617aba"),
        ("/sha3-224", "e642824c3f8cf24a"),
        ("/sha3-256", "3a985da74fe225b2"),
        ("/sha3-384", "ec01498288516fc9"),
        ("/sha3-512", "b751850b1a57168a"),
    ] {
        let hashed = anyone.post(&format!("sys/tools/hash{algorithm}"), json!({"input": "YWJj"})).await.data();
        assert!(hashed["sum"].as_str().unwrap().starts_with(start), "{algorithm}");
    }
    let million = json!({"input": "YWFh\n".repeat(333_333) + "YQ==", "algorithm": "sha2-256", "format": "base64"});
    let sum = "zcduXJkU+5KBocfihNc+Z/GAmkiklyAOBG05zMcRLNA=";
    assert_eq!(anyone.post("sys/tools/hash", million).await.data()["sum"], sum);
    anyone.post("sys/tools/hash/sha1", json!({"input": "YWJj"})).await.error(400, "unsupported algorithm");
    anyone.post("sys/tools/hash", json!({"input": "no base64"})).await.error(400, "as base64");
    anyone.post("sys/tools/random", json!({})).await.expect(403);
}

async fn a_password_meets_its_namespaces_policy(cluster: Cluster) {
    const PATH: &str = "sys/policies/password/db";
    let policy = r#"length = 24
        rule "charset" { charset = "abcdefghijklmnopqrstuvwxyzé" }
        rule "charset" { charset = "0123456789" min-chars = 8 }
        rule "charset" { charset = "!" min-chars = 8 }"#;
    let root = cluster.client();
    root.put(PATH, json!({"policy": policy})).await.expect(204);
    root.put(PATH, json!({"policy": policy.replace("24", "15")})).await.error(400, "less than the 16");
    assert_eq!(root.get(PATH).await.data(), json!({"policy": policy}));
    assert_eq!(root.list("sys/policies/password").await.data()["keys"], json!(["db"]));
    let mut seen = BTreeSet::new();
    for _ in 0..10 {
        let password = root.get(&format!("{PATH}/generate")).await.data()["password"].as_str().unwrap().to_owned();
        assert!(password.matches(char::is_numeric).count() >= 8 && password.matches('!').count() >= 8, "{password}");
        assert!(password.chars().count() == 24 && seen.insert(password));
    }
    root.post("sys/namespaces/eu", json!({})).await.ok();
    root.get(&format!("eu/{PATH}/generate")).await.error(404, "does not exist");
    root.delete(PATH).await.expect(204);
    root.get(&format!("{PATH}/generate")).await.error(404, "does not exist");
}

async fn the_api_describes_the_mounts_that_the_caller_can_use(cluster: Cluster) {
    const SPEC: &str = "sys/internal/specs/openapi";
    let root = cluster.client();
    root.post("sys/auth/people", json!({"type": "userpass"})).await.ok();
    let paths = &root.get(SPEC).await.ok()["paths"];
    assert_eq!(paths["/sys/seal"]["x-vault-sudo"], true);
    assert_eq!(paths["/sys/health"]["x-vault-unauthenticated"], true);
    assert!(paths["/sys/mounts"]["get"].is_object() && paths["/sys/mounts"]["x-vault-sudo"].is_null());
    assert!(paths["/secret/data/{path}"]["patch"].is_object() && paths["/secret/{path}"].is_null());
    let listing = paths["/secret/metadata/"]["get"]["parameters"].as_array().unwrap();
    assert!(listing.iter().map(|parameter| &parameter["name"]).eq(["after", "limit", "list", "scan"].iter()));
    let quota = &paths["/sys/quotas/rate-limit/{name}"]["post"]["requestBody"]["content"]["application/json"];
    assert_eq!(quota["schema"]["properties"]["inheritable"], json!({"type": "boolean"}));
    assert_eq!(quota["schema"]["properties"]["rate"], json!({"type": "number"}));
    let mut ids = BTreeSet::new();
    for (path, item) in paths.as_object().unwrap() {
        let declared = item["parameters"].as_array().into_iter().flatten().map(|it| it["name"].as_str().unwrap());
        assert!(declared.eq(path.split(['{', '}']).skip(1).step_by(2)), "{path}");
        let own = item.as_object().unwrap().values().filter_map(|method| method["operationId"].as_str());
        assert!(own.into_iter().all(|id| ids.insert(id)), "{path}");
    }

    let app = holder_of(&root, r#"path "secret/data/a" { capabilities = ["read"] }"#).await;
    let shown = app.get(SPEC).await.text;
    assert!(shown.contains("/secret/data/") && !shown.contains("/auth/people/"));
    assert_eq!(root.without_token().get(SPEC).await.ok()["paths"], json!({}));
    app.get("auth/people/users/a?help=1").await.expect(403);
    root.post("sys/namespaces/eu", json!({})).await.ok();
    let inner = &root.get(&format!("eu/{SPEC}")).await.ok()["paths"];
    assert!(inner["/sys/mounts"].is_object() && inner["/sys/seal"].is_null());

    let help = cluster.bao_at(cluster.url(), "path-help auth/people/users/ann").await.ok();
    assert!(help.contains("password (string") && help.contains("token_policies (array)"), "{help}");
    let overview = cluster.bao_at(cluster.url(), "path-help secret").await.ok();
    assert!(overview.contains("undelete/") && !overview.contains("Parameters"), "{overview}");
}

api_tests!(
    random_bytes_and_hashes_come_in_vaults_forms,
    a_password_meets_its_namespaces_policy,
    the_api_describes_the_mounts_that_the_caller_can_use,
);
