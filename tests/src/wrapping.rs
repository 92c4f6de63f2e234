//! Cubbyholes and wrapped replies.

use tokio::task::JoinSet;

use crate::harness::*;

const UNWRAP: &str = "sys/wrapping/unwrap";
const UNKNOWN: &str = "wrapping token is not valid or does not exist";

async fn a_cubbyhole_is_its_tokens_alone_and_ends_with_it(cluster: Cluster) {
    let root = cluster.client();
    let create = async || root.with_token(&root.create_token(json!({"id": "reused", "policies": ["default"]})).await);
    let owner = create().await;
    owner.call_raw("POST", "cubbyhole/a/b", r#"{"n": 12345678901234567890.10}"#).await.expect(204);
    assert!(owner.get("cubbyhole/a/b").await.text.contains(r#""data":{"n":12345678901234567890.10}"#));
    assert_eq!(owner.list("cubbyhole").await.data()["keys"], json!(["a/"]));
    owner.post("cubbyhole/a/", json!({"a": "b"})).await.error(400, "ending in '/'");
    root.get("cubbyhole/a/b").await.expect(404);
    owner.post("cubbyhole/c", json!({"a": "b"})).await.ok();
    owner.delete("cubbyhole/c").await.expect(204);
    owner.get("cubbyhole/c").await.expect(404);
    owner.post("auth/token/revoke-self", Value::Null).await.ok();
    create().await.get("cubbyhole/a/b").await.expect(404);
}

async fn a_reply_is_wrapped_looked_up_rewrapped_and_opened(cluster: Cluster) {
    let (root, stranger) = (cluster.client(), cluster.client().without_token());
    root.write_secret("app", "hidden").await.ok();
    root.post("sys/mounts/secret/tune", json!({"max_lease_ttl": "1m"})).await.ok();
    let wrapped = root.wrapping("5m").get("secret/data/app").await;
    assert!(!wrapped.text.contains("hidden") && wrapped.json["wrap_info"]["ttl"] == 300, "{wrapped:?}");
    let first = json!({"token": wrapped.token()});
    let shown = stranger.post("sys/wrapping/lookup", first.clone()).await.data();
    assert_eq!((&shown["creation_path"], &shown["creation_ttl"]), (&json!("secret/data/app"), &json!(300)));
    stranger.post(UNWRAP, first.clone()).await.expect(403);

    let rewrapped = root.post("sys/wrapping/rewrap", first.clone()).await;
    assert_eq!(rewrapped.ok()["wrap_info"]["creation_path"], "secret/data/app");
    root.post(UNWRAP, first).await.error(400, UNKNOWN);
    let holder = root.with_token(&rewrapped.token());
    holder.post("sys/wrapping/lookup", Value::Null).await.ok();
    assert_eq!(holder.post(UNWRAP, Value::Null).await.data()["data"]["value"], "hidden");
    holder.post(UNWRAP, Value::Null).await.error(400, UNKNOWN);

    let made = root.wrapping("1m").post("auth/token/create", json!({"policies": ["default"]})).await;
    let inner = root.as_holder_of("any").await.post(UNWRAP, json!({"token": made.token()})).await.token();
    let accessor = root.with_token(&inner).get("auth/token/lookup-self").await.data()["accessor"].take();
    assert!(inner.starts_with("hvs.CAESI") && made.json["wrap_info"]["wrapped_accessor"] == accessor);

    let data = root.wrapping("1m").post("sys/wrapping/wrap", json!({"a": 1})).await.token();
    let text = root.with_token(&data).get("cubbyhole/response").await.data()["response"].take();
    assert_eq!(serde_json::from_str::<Value>(text.as_str().unwrap()).unwrap()["data"], json!({"a": 1}));
    root.post(UNWRAP, json!({"token": data})).await.error(400, UNKNOWN);
    root.post("sys/wrapping/wrap", json!({"a": 1})).await.error(400, "requires response wrapping");
}

async fn only_a_success_is_wrapped_and_its_token_opens_nothing_else(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/auth/approle", json!({"type": "approle"})).await.ok();
    let stranger = root.without_token().wrapping("1h");
    root.wrapping("1h").get("secret/data/missing").await.expect(404);
    root.wrapping("1h").delete("secret/data/missing").await.expect(204);
    root.wrapping("1h").put("sys/step-down", Value::Null).await.error(400, "cannot be wrapped");
    stranger.get("secret/config").await.expect(403);
    for anyone in [&stranger, &root.wrapping("1h")] {
        anyone.get("sys/internal/ui/mounts").await.error(400, "cannot be wrapped");
    }
    stranger.post("auth/approle/login", json!({"role_id": "a".repeat(200_000)})).await.error(413, "at most");
    stranger.post("auth/approle/login", json!({"role_id": "a", "secret_id": "b"})).await.expect(400);
    assert_eq!(root.list("auth/token/accessors").await.data()["keys"].as_array().unwrap().len(), 1);

    root.post(UNWRAP, json!({"token": cluster.root_token})).await.error(400, UNKNOWN);
    let misused = root.wrapping("1h").get("secret/config").await.token();
    root.with_token(&misused).get("secret/config").await.expect(403);
    root.post(UNWRAP, json!({"token": misused})).await.error(400, UNKNOWN);

    let brief = root.with_token(&root.wrapping("1s").get("secret/config").await.token());
    brief.wait_for_status("sys/wrapping/lookup", 400).await;
    brief.post(UNWRAP, Value::Null).await.error(400, UNKNOWN);
}

#[tokio::test]
async fn a_wrapped_reply_opens_exactly_once_across_nodes_and_a_failover() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let (root, (leader, standbys)) = (cluster.client(), cluster.roles().await);
    let doors = [root.clone(), cluster.at(standbys[0]), cluster.at(standbys[1])];
    let mut attempts = JoinSet::new();
    for number in 0..20 {
        let token = root.wrapping("1h").post("sys/wrapping/wrap", json!({"number": number})).await.token();
        for door in &doors {
            let (own, third_party, body) = (door.with_token(&token), door.clone(), json!({"token": token}));
            attempts.spawn(async move { own.post(UNWRAP, Value::Null).await });
            attempts.spawn(async move { third_party.post(UNWRAP, body).await });
        }
        if number == 10 {
            tokio::time::sleep(std::time::Duration::from_millis(3)).await;
            cluster.nodes[leader].kill();
        }
    }
    let (opened, refused): (Vec<_>, Vec<_>) = attempts.join_all().await.into_iter().partition(Reply::is_ok);
    refused.iter().for_each(|reply| reply.error(400, UNKNOWN));
    let mut numbers: Vec<_> = opened.iter().map(|reply| reply.data()["number"].as_u64().unwrap()).collect();
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(0..20));
}

api_tests!(
    a_cubbyhole_is_its_tokens_alone_and_ends_with_it,
    a_reply_is_wrapped_looked_up_rewrapped_and_opened,
    only_a_success_is_wrapped_and_its_token_opens_nothing_else,
);
