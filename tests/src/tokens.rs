//! Service tokens: their envelope, their rights, and every way in which they end.

use strongroom_common::token;

use crate::harness::*;

const SELF: &str = "auth/token/lookup-self";

/// Writes the policy `maker`, which may create tokens, and `admin`, which has sudo over them.
async fn with_policies(cluster: &Cluster) -> Client {
    let root = cluster.client();
    for (name, capabilities) in [("maker", r#""update""#), ("admin", r#""update", "sudo""#)] {
        let policy = format!(r#"path "auth/token/create*" {{ capabilities = [{capabilities}] }}"#);
        root.put(&format!("sys/policies/acl/{name}"), json!({"policy": policy})).await.ok();
    }
    root
}

async fn child(parent: &Client, parameters: Value) -> (String, Client) {
    let token = parent.create_token(parameters).await;
    (token.clone(), parent.with_token(&token))
}

async fn accessor_count(root: &Client) -> usize {
    root.list("auth/token/accessors").await.data()["keys"].as_array().unwrap().len()
}

async fn a_token_carries_the_index_that_stored_it_under_a_mac(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let created = root.post("auth/token/create", json!({"policies": ["maker"], "meta": {"a": "b"}})).await;
    let token = created.ok()["auth"]["client_token"].as_str().unwrap().to_owned();
    let envelope = token::open(&token).unwrap();
    assert!(token.starts_with("hvs.CAESI") && envelope.position == created.position());
    assert_eq!(cluster.root_token.len(), 28);

    let shown = root.without_token().with_header("Authorization", &format!("Bearer {token}")).get(SELF).await.data();
    assert_eq!(shown["id"], token);
    assert_eq!((&shown["policies"], &shown["meta"]), (&json!(["default", "maker"]), &json!({"a": "b"})));
    assert_eq!((&shown["creation_ttl"], &shown["orphan"]), (&json!(2_764_800), &json!(false)));
    root.with_token(&envelope.id).get(SELF).await.ok();

    let forged = token::wrap(&envelope.id, Default::default(), |_| envelope.mac.clone().try_into().unwrap());
    root.with_token(&forged).get(SELF).await.error(403, "permission denied");
    for route in ["lookup", "revoke"] {
        root.post(&format!("auth/token/{route}"), json!({"token": *forged})).await.error(403, "bad token");
    }
}

async fn a_child_gets_no_more_than_its_parent_has(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let (_, maker) = child(&root, json!({"policies": ["maker"], "no_default_policy": true})).await;
    for (parameters, refusal) in [
        (json!({"policies": ["admin"]}), "subset of parent"),
        (json!({"policies": ["default"]}), "subset of parent"),
        (json!({"policies": [" ROOT"]}), "subset of parent"),
        (json!({"no_parent": true}), "sudo"),
        (json!({"period": "1h"}), "sudo"),
        (json!({"id": "mine"}), "sudo"),
        (json!({"type": "other"}), "type"),
        (json!({"entity_alias": "someone"}), "token role"),
        (json!({"meta": {"a": "b".repeat(9000)}}), "at most 8 KiB"),
        (json!({"num_uses": -1}), "num_uses"),
    ] {
        maker.post("auth/token/create", parameters).await.error(400, refusal);
    }
    assert_eq!(maker.post("auth/token/create", json!({})).await.ok()["auth"]["policies"], json!(["maker"]));

    let (_, admin) = child(&root, json!({"policies": ["admin"]})).await;
    admin.create_token(json!({"policies": ["anything"], "no_parent": true})).await;
    admin.post("auth/token/create", json!({"policies": ["Root "]})).await.error(400, "parent token being root");
    admin.post("auth/token/create", json!({"policies": ["response-wrapping"]})).await.error(400, "cannot assign");
    let (_, brief_root) = child(&root, json!({"ttl": "1h"})).await;
    brief_root.post("auth/token/create", json!({})).await.error(400, "non-expiring");
}

async fn revoking_ends_a_whole_tree_at_once_but_no_orphan(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let (top, mut client) = child(&root, json!({"id": "top", "policies": ["maker"]})).await;
    let orphan = client.post("auth/token/create-orphan", json!({})).await.ok()["auth"]["client_token"].clone();
    for _ in 0..200 {
        client.create_token(json!({})).await;
    }
    for _ in 0..10 {
        client = child(&client, json!({})).await.1;
    }
    root.post("auth/token/create", json!({"id": top})).await.error(400, "duplicate");
    root.post("auth/token/revoke", json!({"token": top})).await.expect(204);
    client.get(SELF).await.error(403, "invalid token");
    assert_eq!(accessor_count(&root).await, 2);
    root.with_token(orphan.as_str().unwrap()).get(SELF).await.ok();

    // A new token with the old ID does not bring the tree back.
    root.create_token(json!({"id": top})).await;
    client.get(SELF).await.expect(403);
}

async fn children_outlive_revoke_orphan_before_and_after_the_sweep(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let (grandparent, client) = child(&root, json!({"policies": ["maker"]})).await;
    let (parent, client) = child(&client, json!({})).await;
    let (_, survivor) = child(&client, json!({})).await;
    root.post("auth/token/revoke-orphan", json!({"token": parent})).await.ok();
    let revoked = root.post("auth/token/revoke", json!({"token": grandparent})).await;
    client.get(SELF).await.expect(403);
    assert_eq!(survivor.get(SELF).await.data()["orphan"], true);

    root.create_token(json!({"ttl": 1})).await;
    let swept = |reply: &Reply| reply.position().index >= revoked.position().index + 2;
    assert_eq!(eventually("a sweep", async || when(survivor.get(SELF).await, swept)).await.data()["orphan"], true);
}

async fn a_token_expires_with_its_children_and_renews_within_its_limits(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let (token, client) = child(&root, json!({"policies": ["maker"], "ttl": "1h", "explicit_max_ttl": "2h"})).await;
    let (_, long_lived) = child(&client, json!({"ttl": "10h"})).await;
    let renewed = client.post("auth/token/renew-self", json!({"increment": "5h"})).await.ok();
    assert!((7100..=7200).contains(&renewed["auth"]["lease_duration"].as_u64().unwrap()), "{renewed}");
    assert!(renewed["auth"]["client_token"] == token && renewed["warnings"][0].as_str().unwrap().contains("capped"));

    root.post("auth/token/renew", json!({"token": token, "increment": 1})).await.ok();
    client.wait_for_status(SELF, 403).await;
    long_lived.get(SELF).await.expect(403);
    root.post("auth/token/renew", json!({"token": token})).await.error(400, "token not found");

    let (_, fixed) = child(&root, json!({"policies": ["maker"], "renewable": false})).await;
    fixed.post("auth/token/renew-self", json!({})).await.error(400, "not renewable");
    root.post("sys/auth/token/tune", json!({"max_lease_ttl": "90s"})).await.ok();
    assert_eq!(child(&root, json!({"policies": ["maker"]})).await.1.get(SELF).await.data()["creation_ttl"], 90);
}

async fn an_accessor_manages_a_token_without_showing_it(cluster: Cluster) {
    let root = with_policies(&cluster).await;
    let (_, client) = child(&root, json!({"policies": ["maker"], "display_name": "my app!"})).await;
    let by_accessor = json!({"accessor": client.get(SELF).await.data()["accessor"]});
    let shown = root.post("auth/token/lookup-accessor", by_accessor.clone()).await.data();
    assert_eq!((&shown["id"], &shown["display_name"]), (&json!(""), &json!("token-my-app")));
    assert_eq!(root.post("auth/token/renew-accessor", by_accessor.clone()).await.ok()["auth"]["client_token"], "");
    root.with_token(by_accessor["accessor"].as_str().unwrap()).get(SELF).await.expect(403);
    root.post("auth/token/revoke-accessor", by_accessor.clone()).await.expect(204);
    client.get(SELF).await.expect(403);
    root.post("auth/token/lookup-accessor", by_accessor).await.error(400, "invalid accessor");
}

#[tokio::test]
async fn uses_are_counted_across_nodes_under_a_race() {
    let cluster = Cluster::of(3).start().await;
    let token = cluster.client().create_token(json!({"policies": ["default"], "num_uses": 6})).await;
    // A refusal costs a use. The look-up that command lines make first does not.
    cluster.at(1).with_token(&token).get("secret/data/app").await.expect(403);
    cluster.at(1).with_token(&token).get("sys/internal/ui/mounts/sys").await.ok();
    let reads =
        (0..24).map(|n| cluster.at(n % 3).with_token(&token)).map(|client| async move { client.get(SELF).await });
    let replies = reads.collect::<tokio::task::JoinSet<_>>().join_all().await;
    let mut left: Vec<_> =
        replies.iter().filter(|reply| reply.is_ok()).map(|reply| reply.data()["num_uses"].as_u64()).collect();
    left.sort();
    assert_eq!(left, [0, 1, 2, 3, 4].map(Some));
}

api_tests!(
    a_token_carries_the_index_that_stored_it_under_a_mac,
    a_child_gets_no_more_than_its_parent_has,
    revoking_ends_a_whole_tree_at_once_but_no_orphan,
    children_outlive_revoke_orphan_before_and_after_the_sweep,
    a_token_expires_with_its_children_and_renews_within_its_limits,
    an_accessor_manages_a_token_without_showing_it,
);
