//! Enabling, tuning, moving and disabling mounts.

use crate::harness::*;

async fn mount(root: &Client, path: &str) -> Reply {
    root.post(&format!("sys/mounts/{path}"), json!({"type": "kv"})).await
}

async fn mounts_never_nest_and_never_take_a_reserved_path(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/mounts/team/a/b", json!({"type": "kv", "local": true})).await.expect(204);
    mount(&root, "team/c/").await.expect(204);
    for taken in ["team", "team/a", "team/a/b", "team/a/b/c", "team/c", "secret/x"] {
        mount(&root, taken).await.error(400, "path is already in use");
    }
    for reserved in ["sys/x", "auth/x", "cubbyhole", "identity"] {
        mount(&root, reserved).await.error(400, "cannot mount");
    }
    root.delete("sys/mounts/sys").await.error(400, "cannot unmount");
    root.post("sys/mounts/x", json!({"type": "nothing"})).await.error(400, "nothing");
    let listed = root.get("sys/mounts").await.ok();
    let paths: Vec<_> = listed["data"].as_object().unwrap().keys().collect();
    assert_eq!(paths, ["cubbyhole/", "identity/", "secret/", "sys/", "team/a/b/", "team/c/"]);
    assert_eq!(listed["team/a/b/"]["local"], true);

    root.delete("sys/mounts/team/a/b").await.ok();
    mount(&root, "team").await.expect(400);
    root.delete("sys/mounts/team/c").await.ok();
    mount(&root, "team").await.ok();
}

async fn data_moves_with_a_mount_and_goes_when_it_is_disabled(cluster: Cluster) {
    let root = cluster.client();
    mount(&root, "old").await.ok();
    root.post("old/app", json!({"a": "b"})).await.ok();
    // A move that fails half-way leaves the mount where it was.
    root.post("sys/remount", json!({"from": "old", "to": "secret"})).await.error(400, "already in use");
    root.post("sys/remount", json!({"from": "old", "to": "a/../b"})).await.error(400, "cannot mount");
    let id = root.post("sys/remount", json!({"from": "old", "to": "new/place"})).await.data()["migration_id"].clone();
    let status = root.get(&format!("sys/remount/status/{}", id.as_str().unwrap())).await.data();
    assert_eq!(
        status["migration_info"],
        json!({"source_mount": "old/", "target_mount": "new/place/", "status": "success"})
    );
    root.get("old/app").await.error(404, "no handler");
    assert_eq!(root.get("new/place/app").await.data(), json!({"a": "b"}));

    root.delete("sys/mounts/new/place").await.ok();
    mount(&root, "new/place").await.ok();
    root.get("new/place/app").await.expect(404);
}

async fn tuning_changes_only_what_it_names(cluster: Cluster) {
    let root = cluster.client();
    let new = json!({"type": "kv", "description": "ours", "config": {"max_lease_ttl": "1h"}, "seal_wrap": true});
    assert!(root.post("sys/mounts/team", new).await.ok()["warnings"][0].as_str().unwrap().contains("seal_wrap"));
    let tune = async |change| root.post("sys/mounts/team/tune", change).await;
    tune(json!({"default_lease_ttl": "2h"})).await.error(400, "exceeds");
    tune(json!({"listing_visibility": "loud"})).await.error(400, "listing_visibility");
    tune(json!({"default_lease_ttl": 60})).await.expect(204);
    let tuned = root.get("sys/mounts/team/tune").await.data();
    assert_eq!(
        [&tuned["description"], &tuned["default_lease_ttl"], &tuned["max_lease_ttl"]],
        [&json!("ours"), &json!(60), &json!(3600)]
    );
    tune(json!({"max_lease_ttl": "system"})).await.ok();
    assert_eq!(root.get("sys/mounts/team/tune").await.data()["max_lease_ttl"], 2_764_800);
}

async fn a_token_sees_only_the_mounts_that_it_can_use(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/mounts/lobby", json!({"type": "kv", "config": {"listing_visibility": "unauth"}})).await.ok();
    let policy = r#"path "secret/data/app" { capabilities = ["read"] }"#;
    root.put("sys/policies/acl/app", json!({"policy": policy})).await.ok();
    let app = root.with_token(&root.create_token(json!({"policies": ["app"], "no_default_policy": true})).await);

    let found = app.get("sys/internal/ui/mounts/secret/app").await.data();
    assert_eq!((&found["path"], &found["options"]["version"]), (&json!("secret/"), &json!("2")));
    for hidden in ["lobby", "nowhere"] {
        app.get(&format!("sys/internal/ui/mounts/{hidden}")).await.error(403, "preflight");
        app.get(&format!("{hidden}/x")).await.error(403, "permission denied");
    }
    let listed = async |client: &Client| client.get("sys/internal/ui/mounts").await.data()["secret"].take();
    assert_eq!(listed(&app).await.as_object().unwrap().keys().collect::<Vec<_>>(), ["secret/"]);
    let public = listed(&root.without_token()).await;
    assert!(public["lobby/"]["type"] == "kv" && public["lobby/"]["accessor"].is_null() && public["secret/"].is_null());
}

async fn headers_that_a_client_relies_on_are_refused_rather_than_passed_over(cluster: Cluster) {
    let root = cluster.client();
    root.with_header("X-Vault-Wrap-TTL", "soon").write_secret("app", "a").await.error(400, "X-Vault-Wrap-TTL");
    let as_jwt = root.with_header("X-Vault-Wrap-TTL", "60").with_header("X-Vault-Wrap-Format", "jwt");
    as_jwt.write_secret("app", "a").await.error(400, "X-Vault-Wrap-Format");
    root.with_header("X-Vault-Namespace", "team").write_secret("app", "a").await.error(404, "namespace");
    root.with_header("X-Vault-Namespace", "root/").get("secret/data/app").await.expect(404);
    assert!(root.get("sys/mounts?help=1").await.ok()["help"].as_str().unwrap().contains("secrets engines"));
}

async fn an_auth_method_is_enabled_tuned_moved_and_disabled_with_its_tokens(cluster: Cluster) {
    let root = cluster.client();
    let enable = async |path: &str, kind| root.post(&format!("sys/auth/{path}"), json!({"type": kind})).await;
    enable("team/apps", "approle").await.expect(204);
    enable("team/apps", "approle").await.error(400, "already in use at team/apps/");
    enable("token", "approle").await.error(400, "already in use");
    enable("other", "kv").await.error(400, "not found in the catalog");
    root.delete("sys/auth/token").await.error(400, "cannot unmount");
    root.delete("sys/mounts/auth/team/apps").await.error(400, "cannot unmount");
    root.post("sys/auth/token/tune", json!({"token_type": "batch"})).await.error(400, "token_type");
    root.write_policy("methods", r#"path "sys/auth/*" { capabilities = ["update", "delete"] }"#).await;
    root.as_holder_of("methods").await.delete("sys/auth/team/apps").await.expect(403);

    let role = root.add_approle("auth/team/apps", json!({"token_ttl": "2h"})).await;
    let log_in = async |mount: &str| root.without_token().post(&format!("{mount}/login"), role.clone()).await;
    let service = log_in("auth/team/apps").await.token();
    root.post("sys/auth/team/apps/tune", json!({"token_type": "default-batch", "max_lease_ttl": "1h"})).await.ok();
    assert_eq!(root.get("sys/auth/team/apps").await.data()["config"]["token_type"], "default-batch");
    let batch = log_in("auth/team/apps").await;
    assert!(batch.token().starts_with("hvb.") && batch.ok()["auth"]["lease_duration"] == 3600, "{batch:?}");

    root.post("sys/remount", json!({"from": "auth/team/apps", "to": "apps"})).await.error(400, "auth/");
    root.post("sys/remount", json!({"from": "auth/team/apps", "to": "auth/apps"})).await.ok();
    for token in [service, batch.token()] {
        root.with_token(&token).get("auth/token/lookup-self").await.expect(403);
    }
    root.post("sys/mounts/auth/apps/tune", json!({"token_type": "service"})).await.ok();
    let moved = root.with_token(&log_in("auth/apps").await.token());
    moved.get("auth/token/lookup-self").await.ok();
    root.delete("sys/auth/apps").await.expect(204);
    moved.get("auth/token/lookup-self").await.expect(403);
    enable("apps", "approle").await.expect(204);
    log_in("auth/apps").await.expect(400);
}

api_tests!(
    an_auth_method_is_enabled_tuned_moved_and_disabled_with_its_tokens,
    mounts_never_nest_and_never_take_a_reserved_path,
    data_moves_with_a_mount_and_goes_when_it_is_disabled,
    tuning_changes_only_what_it_names,
    a_token_sees_only_the_mounts_that_it_can_use,
    headers_that_a_client_relies_on_are_refused_rather_than_passed_over,
);
