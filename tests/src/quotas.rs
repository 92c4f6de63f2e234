//! Quotas on the rate of requests and on the number of leases.

use std::net::IpAddr;

use futures_util::future::join_all;

use crate::audit::Log;
use crate::harness::{api_tests, *};

/// A node applies a rate limit from the state that it has, so this waits until all have it.
async fn configure(cluster: &Cluster, path: &str, body: Value) -> Value {
    let reply = cluster.client().post(&format!("sys/quotas/{path}"), body).await.ok();
    for node in 0..cluster.nodes.len() {
        cluster.wait_until_caught_up(node).await;
    }
    reply
}

/// So slow that nothing is earned back during a test.
async fn limit(cluster: &Cluster, name: &str, rate: u32, mut body: Value) {
    (body["rate"], body["interval"]) = (json!(rate), json!("100h"));
    configure(cluster, &format!("rate-limit/{name}"), body).await;
}

/// How many writes get past the rate limit. They all reach one node, whichever the front door is.
async fn admitted(client: &Client, path: &str) -> usize {
    const TRIES: usize = 9;
    for count in 0..TRIES {
        if client.post(path, json!({"data": {}})).await.status == 429 {
            return count;
        }
    }
    TRIES
}

async fn counter(root: &Client, name: &str) -> u64 {
    root.get(&format!("sys/quotas/lease-count/{name}")).await.data()["counter"].as_u64().unwrap()
}

async fn wait_for_counter(root: &Client, name: &str, expected: u64) {
    eventually(name, async || when(counter(root, name).await, |count| *count == expected)).await;
}

async fn mount_leased(root: &Client, path: &str, secrets: &[&str]) {
    let (namespace, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
    let leased = json!({"type": "kv", "options": {"leased_passthrough": "true"}});
    root.post(&format!("{namespace}sys/mounts/{name}"), leased).await.ok();
    for secret in secrets {
        root.post(&format!("{path}/{secret}"), json!({"ttl": "1h"})).await.ok();
    }
}

async fn quotas_are_managed_and_follow_their_mounts(cluster: Cluster) {
    const PATH: &str = "sys/quotas/rate-limit/kv";
    let root = cluster.client();
    let body = json!({"path": "/secret/data/*/", "rate": "897.5", "interval": "2m", "block_interval": 300});
    root.post(PATH, body).await.expect(204);
    let expected = json!({
        "name": "kv", "type": "rate-limit", "path": "secret/data/*", "rate": 897.5, "interval": 120,
        "block_interval": 300, "role": "", "inheritable": false, "group_by": "ip",
    });
    assert_eq!(root.get(PATH).await.data(), expected);
    root.post(PATH, expected.clone()).await.expect(204);
    for (field, value, cause) in [
        ("rate", json!(0), "positive"),
        ("rate", json!("NaN"), "positive"),
        ("interval", json!("10ms"), "whole seconds"),
        ("path", json!("nowhere"), "invalid mount path"),
        ("path", json!("secret/+/a"), "no wildcard"),
        ("role", json!("app"), "\"role\" is not supported"),
        ("group_by", json!("entity_then_ip"), "\"group_by\""),
        ("inheritable", json!(true), "only a quota on a namespace"),
    ] {
        let mut changed = expected.clone();
        changed[field] = value;
        root.post(PATH, changed).await.error(400, cause);
    }
    root.post("sys/quotas/rate-limit/twin", expected.clone()).await.error(400, "\"kv\" already has this path");
    root.post("sys/quotas/lease-count/none", json!({"max_leases": 0})).await.error(400, "positive");
    assert_eq!(root.get(PATH).await.data(), expected);

    root.post("sys/namespaces/eu", json!({})).await.ok();
    root.post("sys/quotas/rate-limit/eu", json!({"path": "eu", "rate": 1000})).await.ok();
    root.get("eu/sys/quotas/config").await.expect(404);
    root.post("sys/remount", json!({"from": "secret", "to": "moved"})).await.ok();
    assert_eq!(root.get(PATH).await.data()["path"], "moved/data/*");
    assert_eq!(root.list("sys/quotas/rate-limit").await.data()["keys"], json!(["eu", "kv"]));
    root.delete("sys/mounts/moved").await.ok();
    root.delete("sys/namespaces/eu").await.ok();
    root.wait_for_status("sys/quotas/rate-limit?list=true", 404).await;
}

async fn the_most_specific_rate_limit_applies(cluster: Cluster) {
    let root = cluster.client();
    for path in ["sys/namespaces/eu", "eu/sys/namespaces/de", "sys/namespaces/us", "us/sys/namespaces/ny"] {
        root.post(path, json!({})).await.ok();
    }
    root.post("sys/auth/userpass", json!({"type": "userpass"})).await.ok();
    let exempt = json!({"rate_limit_exempt_paths": "sys/quotas/*, free", "absolute_rate_limit_exempt_paths": "eu/own"});
    configure(&cluster, "config", exempt).await;
    for (rate, path) in [(1, "secret/data/a/b"), (2, "secret/data/a/*"), (3, "secret/data/*"), (4, "secret"), (5, "us")]
    {
        limit(&cluster, &rate.to_string(), rate, json!({"path": path})).await;
    }
    limit(&cluster, "ann", 1, json!({"path": "auth/userpass/users/ann"})).await;
    limit(&cluster, "eu", 6, json!({"path": "eu", "inheritable": true})).await;
    limit(&cluster, "global", 8, json!({})).await;
    for (path, expected) in [
        ("secret/data/a/b", 1),
        ("secret/data//a/%62/", 0),
        ("secret/data/a/bc", 2),
        ("secret/data/ab", 3),
        ("secret/config", 4),
        ("auth/userpass/users/ANN", 1),
        ("us/x", 5),
        ("eu/de/x", 6),
        ("eu/x", 0),
        ("us/ny/x", 8),
        ("x", 0),
        ("eu/free", 9),
        ("eu/own", 9),
        ("own", 0),
    ] {
        assert_eq!(admitted(&root, path).await, expected, "{path}");
    }
    root.get("sys/seal-status").await.expect(200);
}

async fn a_request_is_limited_before_its_body_or_token_is_looked_at(cluster: Cluster) {
    let (root, path) = (cluster.client(), "secret/data/a");
    let log = Log::enable(&root, "log", json!({})).await;
    limit(&cluster, "kv", 1, json!({"path": "secret", "block_interval": "200h"})).await;
    let send = async || root.with_token("wrong").call_raw("POST", path, "[".repeat(1000)).await;
    send().await.error(400, "failed to parse JSON");
    let refused = send().await;
    refused.error(429, "request path \"secret/data/a\": rate limit quota exceeded");
    assert!(refused.header("retry-after").is_none() && !log.text().contains("too many requests"));

    let change = json!({"enable_rate_limit_audit_logging": true, "enable_rate_limit_response_headers": true});
    assert!(configure(&cluster, "config", change).await["warnings"][0].as_str().unwrap().contains("X-Ratelimit"));
    assert!(root.get("sys/quotas/config").await.text.contains("sys/unseal"));
    let hours = send().await.header("retry-after").unwrap().parse::<u64>().unwrap().div_ceil(3600);
    assert!(hours == 200 && log.text().contains("too many requests"), "{hours}");

    root.delete("sys/quotas/rate-limit/kv").await.expect(204);
    eventually("the limit to go", async || when(root.write_secret("a", "v").await, Reply::is_ok)).await;
}

#[tokio::test]
async fn each_client_behind_a_trusted_gateway_has_its_own_allowance_on_each_node() {
    let trust = "x_forwarded_for_authorized_addrs = \"127.0.0.1\"\nx_forwarded_for_reject_not_present = false";
    let cluster = Cluster::of(2).gateway().listener_config(trust).start().await;
    let from = |host: u8, url: &str| {
        let client = Client::custom(url, None, |builder| builder.local_address(IpAddr::from([127, 0, 0, host])));
        client.with_token(&cluster.root_token)
    };
    let (ann, bob, path) = (from(2, cluster.url()), from(3, cluster.url()), "secret/data/a");
    limit(&cluster, "kv", 2, json!({"path": "secret"})).await;
    assert_eq!([admitted(&ann, path).await, admitted(&bob, path).await], [2, 2]);
    assert_eq!(admitted(&ann.with_header("x-forwarded-for", "127.0.0.4"), path).await, 0);
    // The leader does not count again what a standby passes on.
    assert_eq!(admitted(&from(2, &cluster.nodes[cluster.roles().await.1[0]].url), path).await, 2);
    limit(&cluster, "kv", 2, json!({"path": "secret", "group_by": "none"})).await;
    assert_eq!([admitted(&ann, path).await, admitted(&bob, path).await], [2, 0]);
}

async fn a_lease_count_is_exact_and_the_most_specific_applies(cluster: Cluster) {
    let root = cluster.client();
    let cap = async |name: &str, path: &str, max_leases: u32| {
        root.post(&format!("sys/quotas/lease-count/{name}"), json!({"path": path, "max_leases": max_leases}))
            .await
            .ok();
    };
    mount_leased(&root, "db", &["a", "a/deep", "vip-1"]).await;
    let first = root.get("db/a").await.ok()["lease_id"].take();
    root.get("db/a/deep").await.ok();
    cap("all", "", 1000).await;
    cap("db", "db", 5).await;
    cap("a", "db/a", 1).await;
    cap("vip", "db/vip-*", 2).await;
    assert_eq!([counter(&root, "all").await, counter(&root, "db").await, counter(&root, "a").await], [2, 2, 1]);
    root.get("db/a").await.error(429, "request path \"db/a\": lease count quota exceeded");

    let raced = join_all((0..12).map(|_| root.get("db/a/deep"))).await;
    assert_eq!(raced.iter().filter(|reply| reply.is_ok()).count(), 3);
    for status in [200, 200, 429] {
        root.get("db/vip-1").await.expect(status);
    }
    assert_eq!(counter(&root, "db").await, 7);
    root.put("sys/leases/revoke", json!({"lease_id": first, "sync": true})).await.ok();
    root.post("db/a", json!({"ttl": "1s"})).await.ok();
    root.get("db/a").await.ok();
    wait_for_counter(&root, "db", 6).await;

    cap("tokens", "auth/token", 1).await;
    let token = root.create_token(json!({"policies": ["default"]})).await;
    root.post("auth/token/create", json!({"policies": ["default"]})).await.error(429, "lease count quota");
    root.create_token(json!({"policies": ["default"], "type": "batch"})).await;
    assert_eq!(counter(&root, "all").await, 7);
    root.post("auth/token/revoke", json!({"token": token})).await.ok();
    wait_for_counter(&root, "tokens", 0).await;

    root.post("sys/remount", json!({"from": "db", "to": "moved"})).await.ok();
    root.get("moved/vip-1").await.ok();
    root.post("sys/namespaces/eu", json!({})).await.ok();
    mount_leased(&root, "eu/db", &["a"]).await;
    root.get("eu/db/a").await.ok();
    assert_eq!([counter(&root, "all").await, counter(&root, "db").await, counter(&root, "vip").await], [2, 1, 1]);
    root.delete("sys/namespaces/eu").await.ok();
    wait_for_counter(&root, "all", 1).await;
    root.delete("sys/mounts/moved").await.ok();
    wait_for_counter(&root, "all", 0).await;
    assert_eq!(root.list("sys/quotas/lease-count").await.data()["keys"], json!(["all", "tokens"]));
}

#[tokio::test]
async fn a_lease_count_holds_across_a_failover() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = cluster.client();
    mount_leased(&root, "db", &["a"]).await;
    root.post("sys/quotas/lease-count/db", json!({"path": "db", "max_leases": 20})).await.ok();
    let leader = cluster.leader().await;
    let lease = async || root.get("db/a").await.status;
    let kill_meanwhile = async {
        let status = lease().await;
        cluster.nodes[leader].kill();
        status
    };
    let (first, others) = tokio::join!(kill_meanwhile, join_all((0..14).map(|_| lease())));
    assert!(first == 200 && others == [200; 14], "{others:?}");
    let later = join_all((0..10).map(|_| lease())).await;
    assert_eq!(later.iter().filter(|status| **status == 200).count(), 5, "{later:?}");
    let listed = root.list("sys/leases/lookup/db/a").await.data()["keys"].as_array().unwrap().len();
    assert_eq!((counter(&root, "db").await, listed), (20, 20));
}

api_tests!(
    quotas_are_managed_and_follow_their_mounts,
    the_most_specific_rate_limit_applies,
    a_request_is_limited_before_its_body_or_token_is_looked_at,
    a_lease_count_is_exact_and_the_most_specific_applies,
);
