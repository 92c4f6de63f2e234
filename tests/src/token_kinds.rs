//! Token roles, periodic tokens, bound addresses and batch tokens.

use crate::harness::*;

const SELF: &str = "auth/token/lookup-self";

async fn in_role(client: &Client, role: &str, parameters: Value) -> Reply {
    client.post(&format!("auth/token/create/{role}"), parameters).await
}

async fn a_role_grants_its_own_policies_and_no_others(cluster: Cluster) {
    let root = cluster.client();
    root.write_policy("maker", r#"path "auth/token/create/*" { capabilities = ["update"] }"#).await;
    let maker = root.as_holder_of("maker").await;
    let role = json!({
        "allowed_policies": "App,root", "allowed_policies_glob": "team-*", "disallowed_policies": "team-admin",
        "allowed_entity_aliases": "job-*", "orphan": true, "path_suffix": "v1", "token_num_uses": 9,
    });
    root.post("auth/token/roles/jobs", role).await.expect(204);
    root.post("auth/token/roles/jobs", json!({"renewable": false})).await.expect(204);
    assert_eq!(root.get("auth/token/roles/jobs").await.data()["allowed_policies"], json!(["app", "root"]));
    assert_eq!(root.list("auth/token/roles").await.data()["keys"], json!(["jobs"]));

    let wish = json!({"policies": ["team-a", "app"], "entity_alias": "Job-1", "num_uses": 20});
    let token = in_role(&maker, "jobs", wish.clone()).await.token();
    let shown = root.post("auth/token/lookup", json!({"token": token})).await.data();
    assert_eq!(
        (&shown["policies"], &shown["path"]),
        (&json!(["app", "default", "team-a"]), &json!("auth/token/create/jobs/v1"))
    );
    assert_eq!([&shown["orphan"], &shown["renewable"], &shown["num_uses"]], [&json!(true), &json!(false), &json!(9)]);
    assert!(
        shown["entity_id"] != "" && in_role(&maker, "jobs", wish).await.ok()["auth"]["entity_id"] == shown["entity_id"]
    );
    for (parameters, refusal) in [
        (json!({"policies": ["maker"]}), "subset of the role's"),
        (json!({"policies": ["TEAM-admin "]}), "disallowed"),
        (json!({"policies": ["root"]}), "parent token being root"),
        (json!({"policies": ["app"], "entity_alias": "admin"}), "entity_alias"),
        (json!({"policies": ["app"], "role_name": "other"}), "role_name"),
    ] {
        in_role(&maker, "jobs", parameters).await.error(400, refusal);
    }
    in_role(&maker, "none", json!({})).await.error(400, "unknown role");

    // As in Vault, a role that only forbids allows everything else.
    let written = root.post("auth/token/roles/strict", json!({"disallowed_policies": "default"})).await.ok();
    assert!(written["warnings"][0].as_str().unwrap().contains("any policy"));
    in_role(&maker, "strict", json!({"policies": ["app"]})).await.ok();
    in_role(&maker, "strict", json!({"policies": ["default"]})).await.error(400, "disallowed");
    root.post("auth/token/roles/plain", json!({})).await.expect(204);
    in_role(&maker, "plain", json!({"policies": ["app"]})).await.error(400, "subset of parent");
    assert_eq!(
        in_role(&maker, "strict", json!({"policies": ["maker"]})).await.ok()["auth"]["policies"],
        json!(["maker"])
    );

    root.put("sys/leases/revoke-prefix/auth/token/create/jobs/v1", Value::Null).await.expect(204);
    root.with_token(&token).get(SELF).await.expect(403);
    maker.get(SELF).await.ok();
}

async fn a_periodic_token_follows_its_role_up_to_its_explicit_maximum(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/auth/token/tune", json!({"max_lease_ttl": "3h"})).await.ok();
    let set = async |role| root.post("auth/token/roles/daemon", role).await.ok();
    set(json!({"period": "1h", "allowed_policies": "app"})).await;
    let daemon = root.with_token(&in_role(&root, "daemon", json!({"ttl": "5s"})).await.token());
    let renew = async || daemon.post("auth/token/renew-self", json!({"increment": "5s"})).await;
    assert_eq!(renew().await.ok()["auth"]["lease_duration"], 3600);
    set(json!({"token_period": "2h"})).await;
    assert_eq!(renew().await.ok()["auth"]["lease_duration"], 7200);
    set(json!({"token_explicit_max_ttl": "30m"})).await;
    assert!((1700..=1800).contains(&renew().await.ok()["auth"]["lease_duration"].as_u64().unwrap()));
    root.delete("auth/token/roles/daemon").await.expect(204);
    renew().await.error(400, "could not be found");
}

#[tokio::test]
async fn a_bound_token_works_only_from_its_addresses_and_so_do_its_children() {
    let trusted = "x_forwarded_for_authorized_addrs = \"127.0.0.1\"\n  x_forwarded_for_reject_not_present = false\n  x_forwarded_for_reject_not_authorized = false";
    let cluster = Cluster::of(2).gateway().listener_config(trusted).start().await;
    let root = cluster.client();
    root.write_policy("maker", r#"path "auth/token/create" { capabilities = ["update"] }"#).await;
    root.post("auth/token/roles/near", json!({"token_bound_cidrs": "127.0.0.2/32", "allowed_policies": "maker"}))
        .await
        .ok();
    let token = in_role(&root, "near", json!({})).await.token();
    for door in [cluster.url(), &cluster.nodes[cluster.roles().await.1[0]].url] {
        let from = |ip: [u8; 4]| Client::custom(door, None, |builder| builder.local_address(Some(ip.into())));
        let (near, far) = (from([127, 0, 0, 2]), from([127, 0, 0, 3]).with_header("x-forwarded-for", "127.0.0.2"));
        let child = async |kind| near.with_token(&token).create_token(json!({"type": kind})).await;
        for token in [token.clone(), child("service").await, child("batch").await] {
            assert_eq!(near.with_token(&token).get(SELF).await.data()["bound_cidrs"], json!(["127.0.0.2"]));
            far.with_token(&token).get(SELF).await.expect(403);
            far.with_token(&token).post("auth/token/create", json!({})).await.expect(403);
        }
    }
}

async fn a_batch_token_needs_no_write_and_ends_with_its_parent(cluster: Cluster) {
    let root = cluster.client();
    root.add_leased_secret("leased", "1h").await;
    root.write_policy("app", r#"path "auth/token/create" { policy = "write" } path "leased/*" { policy = "read" }"#)
        .await;
    let made = root.post("auth/token/create", json!({"policies": ["app"]})).await;
    let parent = root.with_token(&made.token());
    let issued = parent.post("auth/token/create", json!({"type": "batch", "ttl": "10m", "meta": {"a": "b"}})).await;
    let (token, batch) = (issued.token(), root.with_token(&issued.token()));
    assert!(token.starts_with("hvb.") && issued.position() == made.position(), "{issued:?}");
    let shown = batch.get(SELF).await.data();
    assert_eq!([&shown["type"], &shown["accessor"], &shown["meta"]["a"]], ["batch", "", "b"]);

    batch.post("auth/token/renew-self", json!({})).await.error(400, "cannot be renewed");
    batch.post("auth/token/revoke-self", json!({})).await.error(400, "cannot be revoked");
    batch.post("auth/token/create", json!({})).await.error(400, "cannot create more tokens");
    batch.post("cubbyhole/a", json!({"a": "b"})).await.error(400, "service");
    root.post("auth/token/create", json!({"type": "batch"})).await.error(400, "cannot be root");
    parent.post("auth/token/create", json!({"type": "batch", "num_uses": 1})).await.error(400, "num_uses");
    let flipped = format!("{}{}{}", &token[..40], if &token[40..41] == "A" { "B" } else { "A" }, &token[41..]);
    for damaged in [flipped, format!("{token}.abcde"), token[..token.len() - 4].into(), "hvb.".into()] {
        root.with_token(&damaged).get(SELF).await.expect(403);
    }

    let lease = batch.get("leased/app").await.ok();
    assert!(lease["lease_duration"].as_u64().unwrap() <= 600, "{lease}");
    root.put("sys/rotate", Value::Null).await.ok();
    batch.get(SELF).await.ok();
    parent.post("auth/token/revoke-self", json!({})).await.ok();
    batch.get(SELF).await.expect(403);
    root.put("sys/leases/lookup", json!({"lease_id": lease["lease_id"]})).await.error(400, "invalid lease");

    let brief = json!({"type": "batch", "policies": ["app"], "ttl": 1});
    root.with_token(&root.post("auth/token/create-orphan", brief).await.token()).wait_for_status(SELF, 403).await;
}

#[tokio::test]
async fn a_standby_issues_batch_tokens_by_itself() {
    let cluster = Cluster::behind_standby().await;
    let root = cluster.client();
    root.post("sys/auth/approle", json!({"type": "approle"})).await.ok();
    let role = root.add_approle("auth/approle", json!({"token_type": "batch"})).await;
    // The first login makes the entity.
    root.post("auth/approle/login", role.clone()).await.ok();
    let here_only = root.with_header("X-Vault-No-Request-Forwarding", "1");
    here_only.post("auth/token/create", json!({"policies": ["app"]})).await.expect(307);
    let created = here_only.create_token(json!({"policies": ["app"], "type": "batch"})).await;
    for token in [created, here_only.post("auth/approle/login", role).await.token()] {
        assert_eq!(cluster.at(cluster.leader().await).with_token(&token).get(SELF).await.data()["type"], "batch");
    }
}

api_tests!(
    a_role_grants_its_own_policies_and_no_others,
    a_periodic_token_follows_its_role_up_to_its_explicit_maximum,
    a_batch_token_needs_no_write_and_ends_with_its_parent,
);
