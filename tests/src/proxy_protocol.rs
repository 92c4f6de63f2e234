//! The client's address on its way from a TCP balancer, through the gateway, to a node.

use std::net::{IpAddr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use crate::gateway::wait_for_metric;
use crate::harness::*;

const BALANCER: &str = "127.0.0.2";
const STRANGER: &str = "127.0.0.3";
const V1: &[u8] = b"PROXY TCP4 198.51.100.7 192.0.2.10 50000 8200\r\n";
const REQUEST: &[u8] =
    b"GET /v1/sys/leader HTTP/1.1\r\nHost: h\r\nX-Forwarded-For: 10.9.9.9\r\nConnection: close\r\n\r\n";

/// The gateway reaches its node in plain HTTP, through a relay that can record.
async fn start(behavior: &str, more: &str) -> Cluster {
    let mut cluster = Cluster::of(1).in_memory().links().gateway().start().await;
    let gateway = cluster.gateway_mut();
    let keys = format!("proxy_protocol_behavior = {behavior:?}\n {more}\n tls_disable");
    gateway.config = gateway.config.replace("tls_disable", &keys);
    gateway.launch().await;
    cluster
}

fn listed() -> String {
    format!("proxy_protocol_authorized_addrs = \"2001:db8::/32, {BALANCER}\"")
}

/// The `X-Forwarded-For` that the node gets with the request for `sys/leader`, if it gets that.
async fn address_at_node(cluster: &Cluster, request: impl Future) -> Option<String> {
    let link = cluster.nodes[0].api_link.as_ref().unwrap();
    link.start_recording();
    request.await;
    let traffic = String::from_utf8_lossy(&link.recording()).into_owned();
    let head = traffic.split_once("GET /v1/sys/leader")?.1.split("\r\n\r\n").next()?;
    let sent = head.lines().filter_map(|line| line.strip_prefix("x-forwarded-for: "));
    Some(sent.map(|sent| sent.parse::<std::net::SocketAddr>().unwrap().ip().to_string()).collect())
}

/// Sends each part by itself, and reads until the gateway closes the connection.
async fn send(cluster: &Cluster, from: &str, parts: &[&[u8]]) -> Option<String> {
    let exchange = async {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(SocketAddr::new(from.parse().unwrap(), 0)).unwrap();
        let mut socket = socket.connect(cluster.gateway().address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        // A refused connection may be reset at any point.
        for part in parts {
            let _ = socket.write_all(part).await;
        }
        let _ = tokio::time::timeout(PATIENCE, socket.read_to_end(&mut Vec::new())).await.unwrap();
    };
    address_at_node(cluster, exchange).await
}

#[tokio::test]
async fn each_behavior_believes_whom_it_should() {
    let client = Some("198.51.100.7");
    for (behavior, keys, with_header, without) in [
        ("use_always", String::new(), client, Some(STRANGER)),
        ("allow_authorized", listed(), Some(STRANGER), Some(STRANGER)),
        ("deny_unauthorized", listed(), None, None),
        ("", String::new(), None, Some(STRANGER)),
    ] {
        let cluster = start(behavior, &keys).await;
        assert_eq!(send(&cluster, STRANGER, &[V1, REQUEST]).await.as_deref(), with_header, "{behavior}");
        assert_eq!(send(&cluster, STRANGER, &[REQUEST]).await.as_deref(), without, "{behavior}");
        let through_balancer = send(&cluster, BALANCER, &[&[V1, REQUEST].concat()]).await;
        assert_eq!(through_balancer.as_deref(), client.filter(|_| !behavior.is_empty()), "{behavior}");
    }
}

#[tokio::test]
async fn a_bad_header_ends_only_its_own_connection() {
    let cluster = start("deny_unauthorized", &format!("{}\n http_read_header_timeout = \"2s\"", listed())).await;
    let endless = [b"PROXY TCP4 ", &[b'1'; 200][..]].concat();
    let (misspelt, oversized) = (b"PROXY TCP4 here there 1 2\r\n", b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff");
    for header in [&endless[..], misspelt, oversized] {
        assert_eq!(send(&cluster, BALANCER, &[header, REQUEST]).await, None);
    }
    wait_for_metric(&cluster, "refusals_total", &[("cause", "proxy_protocol")], |count| count >= 3.0).await;
    assert_eq!(send(&cluster, BALANCER, &[&V1[..20]]).await, None, "a header that stalls is given up on");

    let bytewise: Vec<_> = V1.chunks(1).chain([REQUEST]).collect();
    assert_eq!(send(&cluster, BALANCER, &bytewise).await.unwrap(), "198.51.100.7");
    let from_ipv6 = b"PROXY TCP6 2001:db8::7 2001:db8::10 50000 8200\r\n";
    assert_eq!(send(&cluster, BALANCER, &[from_ipv6, REQUEST]).await.unwrap(), "2001:db8::7");
    assert_eq!(send(&cluster, BALANCER, &[b"PROXY UNKNOWN\r\n", REQUEST]).await.unwrap(), BALANCER);
}

#[tokio::test]
async fn haproxy_passes_on_the_address_of_a_tls_client_in_both_versions() {
    let mut cluster = start("deny_unauthorized", &listed()).await;
    let authority = Authority::create(&cluster.scratch, "ca");
    let tls = Identity::listener_lines(Some(&authority.issue(&cluster.scratch, "gateway")));
    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace("tls_disable = true", &tls);
    gateway.launch().await;

    let target = gateway.address;
    let versions = ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c"];
    let fronts = versions.map(|version| (SocketAddr::from(([127, 0, 0, 1], free_port())), version));
    let mut config = "global\n maxconn 16\ndefaults\n timeout connect 60s\n timeout client 60s\n".to_owned();
    for (front, version) in fronts {
        config += &format!("listen on{}\n bind {front}\n timeout server 60s\n", front.port());
        config += &format!(" server gateway {target} source {BALANCER} {version}\n");
    }
    let mut haproxy = command("haproxy");
    haproxy.args(["-db", "-f"]).arg(cluster.scratch.write("haproxy.cfg", config));
    let haproxy = Process::spawn(haproxy, cluster.scratch.join("haproxy.log"));

    let own: IpAddr = "127.0.0.77".parse().unwrap();
    for (front, version) in fronts {
        haproxy.wait_for_port(front).await;
        let client = Client::custom(&format!("https://{front}"), Some(&authority), |new| new.local_address(own));
        let request = async { assert_eq!(client.get("sys/leader").await.version, reqwest::Version::HTTP_2) };
        assert_eq!(address_at_node(&cluster, request).await, Some(own.to_string()), "{version}");
    }
}
