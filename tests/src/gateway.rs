//! The gateway as a proxy: protocols, TLS, node-bound routes, resends and limits.

use std::net::SocketAddr;

use reqwest::{ClientBuilder, Version};
use strongroom_common::headers;
use strongroom_common::health::State;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::harness::*;

pub fn over_http2(cluster: &Cluster) -> Client {
    let client = Client::custom(cluster.url(), cluster.authority.as_ref(), ClientBuilder::http2_prior_knowledge);
    client.with_token(&cluster.root_token)
}

/// `name` is without the gateway's prefix.
pub async fn wait_for_metric(cluster: &Cluster, name: &str, labels: &[(&str, &str)], good: impl Fn(f64) -> bool) {
    let name = format!("strongroom_gateway_{name}");
    let value = async || cluster.gateway().metrics().await.sum(&name, labels);
    eventually(&format!("{name} {labels:?}"), async || when(value().await, |value| good(*value))).await;
}

/// Sends `request` as it is, and returns all that arrives until the gateway closes the connection.
async fn exchange(address: SocketAddr, request: &str) -> String {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut reply = String::new();
    tokio::time::timeout(PATIENCE, socket.read_to_string(&mut reply)).await.unwrap().unwrap();
    reply
}

#[tokio::test]
async fn http2_carries_concurrent_requests_and_large_secrets() {
    let cluster = Cluster::of(1).in_memory().tls().gateway().start().await;
    let client = over_http2(&cluster);
    let round_trip = |(client, size): (Client, usize)| async move {
        let (name, value) = (size.to_string(), "v".repeat(size));
        let written = client.write_secret(&name, &value).await;
        assert_eq!((written.status, written.version), (200, Version::HTTP_2), "{written:?}");
        assert!(client.read_secret(&name).await == value, "{size} bytes came back changed");
    };
    let sizes = (1..20).chain([16_000, 17_000, 70_000, 1 << 20]);
    JoinSet::from_iter(std::iter::repeat(client.clone()).zip(sizes).map(round_trip)).join_all().await;
    assert_eq!(client.list("secret/metadata/").await.data()["keys"].as_array().unwrap().len(), 23);
    client.call_raw("POST", "secret/data/huge", vec![b' '; 33 << 20]).await.error(413, "max_request_size");
    client.delete("secret/metadata/1").await.expect(204);
    assert_eq!(client.call("HEAD", "sys/health", Value::Null).await.status, 200);
    wait_for_metric(&cluster, "buffered_bytes", &[], |bytes| bytes == 0.0).await;
}

#[tokio::test]
async fn http1_takes_chunks_expect_head_and_pipelining() {
    let cluster = Cluster::of(1).in_memory().gateway().start().await;
    let common = format!("HTTP/1.1\r\nHost: vault.test\r\nX-Vault-Token: {}\r\n", cluster.root_token);
    let requests = [
        format!("POST /v1/secret/data/a {common}Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n"),
        "8\r\n{\"data\":\r\nf\r\n{\"in\":\"pieces\"}\r\n1\r\n}\r\n0\r\n\r\n".to_owned(),
        format!("HEAD /v1/secret/data/a {common}\r\n"),
        format!("GET /v1/secret/data/a {common}Connection: close\r\n\r\n"),
    ];
    let replies = exchange(cluster.gateway().address, &requests.concat()).await;
    let statuses: Vec<_> = replies.split("HTTP/1.1 ").skip(1).map(|reply| &reply[..3]).collect();
    assert!(matches!(statuses[..], ["100", "200", _, "200"]), "{replies}");
    assert_eq!(replies.matches(r#""in":"pieces""#).count(), 1, "{replies}");
}

#[tokio::test]
async fn a_node_is_used_only_with_a_certificate_for_its_address_from_the_right_authority() {
    let mut cluster = Cluster::of(1).tls().gateway().start().await;
    let stranger = Authority::create(&cluster.scratch, "stranger");
    let ours = cluster.authority.take().unwrap();
    let client = Client::new(cluster.url(), Some(&ours)).with_token(&cluster.root_token);
    for (authority, host, complaint) in
        [(&stranger, "127.0.0.1", "UnknownIssuer"), (&ours, "localhost", "not valid for")]
    {
        authority.issue_for(&cluster.scratch, "node-1", &[host]);
        cluster.nodes[0].launch().await;
        cluster.gateway().process().wait_for_log(complaint).await;
        let health = client.get("sys/health").await.expect(503);
        assert!(health["reason"].as_str().unwrap().contains("1 unreachable"), "{health}");
    }

    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace("cluster {", "cluster {\n  tls_server_name = \"localhost\"");
    gateway.launch().await;
    for share in &cluster.shares[..3] {
        client.put("sys/unseal", json!({"key": share})).await.ok();
    }
    client.get("secret/config").await.ok();
}

#[tokio::test]
async fn a_cluster_is_initialised_and_unsealed_through_the_gateway() {
    let mut cluster = Cluster::of(3).gateway().launch().await;
    let client = cluster.client();
    let init = async || client.put("sys/init", json!({"secret_shares": 2, "secret_threshold": 2})).await;
    client.get("sys/health").await.expect(501);
    client.get("sys/health?uninitcode=299").await.expect(299);
    cluster.nodes[2].kill();
    init().await.error(503, "may be initialized already");
    cluster.nodes[2].launch().await;

    let (first, second) = tokio::join!(init(), init());
    let (made, refused) = if first.is_ok() { (first.ok(), second) } else { (second.ok(), first) };
    refused.error(400, "already initialized");
    assert_eq!(client.get("sys/init").await.ok()["initialized"], true);
    assert_eq!(client.get("sys/health").await.expect(503)["sealed"], true);
    client.get("sys/mounts").await.error(503, "Vault is sealed");

    for (number, node) in cluster.nodes.iter().enumerate() {
        node.wait_for_health("to be initialised", |health| health.initialized).await;
        for (progress, share) in made["keys"].as_array().unwrap().iter().enumerate() {
            let status = client.get("sys/seal-status").await.ok();
            assert_eq!((&status["sealed"], &status["progress"]), (&json!(true), &json!(progress)), "node {number}");
            client.put("sys/unseal", json!({"key": share})).await.ok();
        }
        node.wait_until_serving().await;
    }
    assert_eq!(client.get("sys/seal-status").await.ok()["sealed"], false);
    client.with_token(made["root_token"].as_str().unwrap()).get("sys/mounts").await.ok();
}

#[tokio::test]
async fn members_are_discovered_and_dropped_and_a_stranger_gets_nothing() {
    let (mut cluster, other) = tokio::join!(Cluster::of(3).gateway_config("threads = 3").start(), Cluster::in_memory());
    let (leader, standbys) = cluster.roles().await;
    let all = format!("{:?}", cluster.nodes.iter().map(|node| &node.url).collect::<Vec<_>>());
    let listed = format!("{:?}", [&cluster.nodes[standbys[0]].url, &other.nodes[0].url]);
    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace(&all, &listed);
    gateway.launch().await;
    let state_of = async |node: &Node, state| {
        wait_for_metric(&cluster, "node_state", &[("node", &node.url), ("state", state)], |is| is == 1.0).await;
    };
    state_of(&other.nodes[0], "foreign").await;
    state_of(&cluster.nodes[leader], "active").await;
    let removed = &cluster.nodes[standbys[1]];
    state_of(removed, "standby").await;

    let load = Load::start(vec![cluster.client(); 2]);
    load.advance(5).await;
    cluster.client().post("sys/storage/raft/remove-peer", json!({"server_id": removed.id})).await.ok();
    wait_for_metric(&cluster, "node_state", &[("node", &removed.url)], |series| series == 0.0).await;
    load.advance(5).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
    wait_for_metric(&cluster, "requests_total", &[("node", &other.nodes[0].url)], |sent| sent == 0.0).await;
}

#[tokio::test]
async fn a_large_write_that_reached_a_leader_before_it_died_is_applied_once() {
    let mut cluster = Cluster::of(3).gateway_config("threads = 3").links().start().await;
    let (client, (leader, standbys)) = (cluster.client(), cluster.roles().await);
    let value = "v".repeat(1 << 20);
    wait_for_metric(&cluster, "has_leader", &[], |known| known == 1.0).await;
    // The write gets as far as the standbys' links, so the leader cannot answer and yet it may commit.
    for &standby in &standbys {
        cluster.nodes[standby].link().hold();
    }
    let write = tokio::spawn({
        let (client, value) = (client.clone(), value.clone());
        async move { client.write_secret("large", &value).await }
    });
    wait_for_metric(&cluster, "requests_in_flight", &[], |requests| requests == 1.0).await;
    cluster.nodes[leader].kill();
    for &standby in &standbys {
        cluster.nodes[standby].link().release();
    }
    assert_eq!(write.await.unwrap().data()["version"], 1);
    assert_eq!(client.get("secret/metadata/large").await.data()["current_version"], 1);
    assert!(client.read_secret("large").await == value);
}

#[tokio::test]
async fn a_clients_old_index_does_not_weaken_an_unstamped_read() {
    let cluster = Cluster::of(3).links().gateway_cluster_config(r#"read_consistency = "strong""#).start().await;
    let (client, behind) = (cluster.client(), cluster.roles().await.1[0]);
    cluster.nodes[behind].link().delay(std::time::Duration::from_millis(150));
    let with_old_index = client.with_header(headers::INDEX, client.write_secret("app", "first").await.index());
    for round in 0..8 {
        cluster.wait_until_caught_up(behind).await;
        client.write_secret("app", &round.to_string()).await.ok();
        let (one, other) = tokio::join!(with_old_index.read_secret("app"), with_old_index.read_secret("app"));
        assert_eq!([one, other], [round.to_string(), round.to_string()]);
    }
}

#[tokio::test]
async fn many_streams_on_one_connection_count_as_buffered_bytes() {
    let plan = Cluster::of(1).tls().gateway_cluster_config(r#"hold_timeout = "30s""#);
    let mut cluster = plan.gateway_config("limits { max_buffered_bytes = 40000 }").prepare().await;
    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace("tls_cert_file", "max_request_size = 100\n tls_cert_file");
    gateway.launch().await;
    let client = over_http2(&cluster);
    client.get("sys/health").await.expect(503);
    // No node runs, so the four that fit are held.
    let read = |client: Client| async move { client.get("secret/data/a").await };
    let mut reads = JoinSet::from_iter(std::iter::repeat_n(client, 5).map(read));
    reads.join_next().await.unwrap().unwrap().error(503, "max_buffered_bytes");
}

#[tokio::test]
async fn when_no_node_answers_the_client_learns_whether_its_write_may_apply() {
    let plan = Cluster::of(1).in_memory().gateway_cluster_config(r#"hold_timeout = "1s""#);
    let mut cluster = plan.start().await;
    let client = cluster.client();
    // On a slow machine the gateway may notice the freeze first, and then it rightly sends nothing.
    let unknown = eventually("a write that reaches the frozen node", async || {
        cluster.nodes[0].signal(Signal::CONT);
        client.wait_for_status("secret/config", 200).await;
        cluster.nodes[0].signal(Signal::STOP);
        let reply = client.write_secret("app", "a").await;
        when(reply, |reply| reply.header(headers::UNAVAILABLE) == Some("outcome-unknown"))
    })
    .await;
    unknown.error(503, "the outcome is unknown");

    cluster.nodes[0].kill();
    let unsent = client.write_secret("app", "b").await;
    unsent.error(503, "quorum");
    assert_eq!((unsent.header(headers::UNAVAILABLE), unsent.header("retry-after")), (Some("no-quorum"), Some("1")));
    assert_eq!(client.health().await.unwrap().state, State::Failed);
}

#[tokio::test]
async fn each_limit_is_refused_by_name() {
    let limits = "limits {\n max_connections = 4\n max_held_requests = 1\n max_buffered_bytes = 100000\n}";
    let plan = Cluster::of(1).gateway_config(limits).gateway_cluster_config(r#"hold_timeout = "30s""#);
    let mut cluster = plan.prepare().await;
    let gateway = cluster.gateway_mut();
    let keys = "tls_disable = true\n max_request_size = 80000\n http_read_header_timeout = \"2s\"";
    gateway.config = gateway.config.replace("tls_disable = true", keys);
    gateway.launch().await;
    let address = gateway.address;
    let refused = async |request: &str, status: &str, cause: &str| {
        let reply = exchange(address, request).await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")) && reply.contains(cause), "{reply}");
    };
    let post = |size| {
        let head = format!("POST /v1/a HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: {size}\r\n\r\n");
        head + &"v".repeat(size)
    };
    refused(&post(80_001), "413", "max_request_size").await;
    refused("GET /v1/a HTTP/1.1\r\nHost", "408", "http_read_header_timeout").await;
    refused(&format!("GET /v1/a HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(70_000)), "431", "65536 bytes").await;
    refused("GET /v1/a HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n", "400", "well-formed").await;

    let bad_chunk = "POST /v1/a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n";
    refused(bad_chunk, "400", "Connection: close").await;

    // No node runs, so this request is held.
    let mut held = TcpStream::connect(address).await.unwrap();
    held.write_all(post(80_000).as_bytes()).await.unwrap();
    wait_for_metric(&cluster, "held_requests", &[], |held| held == 1.0).await;
    refused(&post(30_000), "503", "max_buffered_bytes").await;
    refused(&post(10), "503", "max_held_requests").await;

    let mut slow = Vec::new();
    for _ in 0..3 {
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket.write_all(post(10).trim_end_matches('v').as_bytes()).await.unwrap();
        slow.push(socket);
    }
    refused(&post(0), "503", "max_connections").await;
}
