//! Malformed and oversized requests get Vault's errors and store nothing, at a node and through the gateway.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::*;

const PATH: &str = "secret/data/app";

async fn cluster_and_doors() -> (Cluster, [Client; 3]) {
    let cluster = Cluster::of(2).gateway().start().await;
    let doors = [cluster.client(), cluster.at(0), cluster.at(1)];
    (cluster, doors)
}

fn nested(depth: usize) -> String {
    format!(r#"{{"data": {{"a": {}{}}}}}"#, "[".repeat(depth - 2), "]".repeat(depth - 2))
}

#[tokio::test]
async fn malformed_json_gets_a_400_and_stores_nothing() {
    let (_cluster, doors) = cluster_and_doors().await;
    let (too_deep, bottomless) = (nested(301), nested(200_000));
    let bodies: [&[u8]; 10] = [
        b"{",
        br#"{"data": {"a": "b"}"#,
        br#"{"data": {"a": "b",}}"#,
        br#"{"data": {"a": 01}}"#,
        br#"{"data": {"a": "\q"}}"#,
        br#"[{"data": {}}]"#,
        br#""data""#,
        b"\x00\xff\xfe",
        too_deep.as_bytes(),
        bottomless.as_bytes(),
    ];
    for door in &doors {
        for body in bodies {
            door.with_header("content-type", "application/json").call_raw("POST", PATH, body).await.error(400, "");
        }
        door.get(PATH).await.expect(404);
    }
}

#[tokio::test]
async fn what_is_just_within_the_limits_comes_back_whole() {
    let (_cluster, doors) = cluster_and_doors().await;
    let large = "0123456789abcdef".repeat(1 << 16);
    for door in &doors {
        door.write_secret("large", &large).await.ok();
        assert!(door.read_secret("large").await == large);

        door.call_raw("POST", PATH, nested(300)).await.ok();
        assert!(door.get(PATH).await.text.contains(&"[".repeat(298)));

        let digits = "123456789012345678901234567890.10";
        door.call_raw("POST", PATH, format!(r#"{{"data": {{"a": {digits}}}}}"#)).await.ok();
        assert!(door.get(PATH).await.text.contains(digits));
    }
}

/// Sends bytes as they are, and returns all that comes back, even if the server stops listening halfway.
async fn exchange(address: SocketAddr, request: &[u8]) -> String {
    let (mut from, mut to) = TcpStream::connect(address).await.unwrap().into_split();
    let mut reply = Vec::new();
    let talk = async { tokio::join!(to.write_all(request), from.read_to_end(&mut reply)) };
    let _ = tokio::time::timeout(PATIENCE, talk).await.expect("the server neither answered nor hung up");
    String::from_utf8_lossy(&reply).into()
}

fn head(cluster: &Cluster, path: &str, framing: &str) -> String {
    let token = &cluster.root_token;
    format!(
        "POST /v1/{path} HTTP/1.1\r\nHost: test\r\nConnection: close\r\nX-Vault-Token: {token}\r\n{framing}\r\n\r\n"
    )
}

#[tokio::test]
async fn an_oversized_body_gets_a_413_and_stores_nothing() {
    let cluster = Cluster::of(1).in_memory().gateway().start().await;
    let body = format!(r#"{{"data": {{"a": "{}"}}}}"#, "x".repeat(32 << 20));
    let declared = head(&cluster, PATH, &format!("Content-Length: {}", body.len())) + &body;
    let chunked =
        head(&cluster, PATH, "Transfer-Encoding: chunked") + &format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    for address in [cluster.nodes[0].api, cluster.gateway().address] {
        for request in [&declared, &chunked] {
            let reply = exchange(address, request.as_bytes()).await;
            assert!(reply.starts_with("HTTP/1.1 413") && reply.contains(r#"{"errors":[""#), "{address}: {reply}");
        }
    }
    cluster.client().get(PATH).await.expect(404);
}

#[tokio::test]
async fn a_body_cut_short_stores_nothing_even_if_it_is_whole_json() {
    let cluster = Cluster::of(1).in_memory().gateway().start().await;
    let request = head(&cluster, PATH, "Content-Length: 100") + r#"{"data": {}}"#;
    for address in [cluster.nodes[0].api, cluster.gateway().address] {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.shutdown().await.unwrap();
        let _ = tokio::time::timeout(PATIENCE, stream.read_to_end(&mut Vec::new())).await.unwrap();
    }
    cluster.client().get(PATH).await.expect(404);
}

#[tokio::test]
async fn a_path_with_dot_segments_or_bad_escapes_reaches_no_secret() {
    let cluster = Cluster::of(1).in_memory().gateway().start().await;
    let body = r#"{"data": {}}"#;
    for address in [cluster.nodes[0].api, cluster.gateway().address] {
        for path in ["secret/data/a/../app", "secret/data/a/%2e%2e/app", "secret/data/./app", "secret/data/%zz"] {
            let request = head(&cluster, path, &format!("Content-Length: {}", body.len())) + body;
            let reply = exchange(address, request.as_bytes()).await;
            assert!(reply.starts_with("HTTP/1.1 400"), "{path} at {address}: {reply}");
        }
    }
    cluster.client().list("secret/metadata").await.expect(404);
}
