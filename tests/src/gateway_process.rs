//! The gateway as a process: its start, SIGHUP, SIGTERM and the upgrade in place.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use reqwest::ClientBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::gateway::{over_http2, wait_for_metric};
use crate::harness::*;

const UPGRADE_SOCKET: &str = r#"upgrade_socket = "upgrade.sock""#;

/// Each of its requests meets the listener, and makes a handshake.
fn without_keep_alive(cluster: &Cluster, authority: Option<&Authority>) -> Client {
    let client = Client::custom(cluster.url(), authority, |builder| builder.http1_only().pool_max_idle_per_host(0));
    client.with_token(&cluster.root_token)
}

async fn reload(cluster: &Cluster, result: &str, count: f64) {
    cluster.gateway().write_config();
    cluster.gateway().process().signal(Signal::HUP);
    wait_for_metric(cluster, "reloads_total", &[("result", result)], |reloads| reloads == count).await;
}

fn upgrade_command(gateway: &Gateway) -> std::process::Command {
    let mut command = gateway.command();
    command.arg("-upgrade");
    command
}

/// Starts a successor, and returns the process that it is to replace.
fn upgrade(cluster: &mut Cluster, log: &str) -> Process {
    let successor = Process::spawn(upgrade_command(cluster.gateway()), cluster.scratch.join(log));
    cluster.gateway_mut().process.replace(successor).unwrap()
}

/// A connection that has sent all of a write but its last byte.
async fn start_write(cluster: &Cluster) -> TcpStream {
    let mut socket = TcpStream::connect(cluster.gateway().address).await.unwrap();
    let headers = format!("Host: h\r\nX-Vault-Token: {}\r\nContent-Length: 16", cluster.root_token);
    let request = format!("POST /v1/secret/data/slow HTTP/1.1\r\n{headers}\r\n\r\n{{\"data\":{{\"a\":1}}");
    socket.write_all(request.as_bytes()).await.unwrap();
    socket
}

async fn finish_write(mut socket: TcpStream) {
    socket.write_all(b"}").await.unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && reply.contains("Connection: close"), "{reply}");
}

#[tokio::test]
async fn a_start_that_cannot_work_is_refused_with_its_cause() {
    let mut cluster = Cluster::of(1).tls().gateway().prepare().await;
    let good = cluster.gateway().config.clone();
    let mut refused = async |config: String, words: &[&str]| {
        cluster.gateway_mut().config = config;
        run(cluster.gateway().command()).await.refused(words);
    };
    refused(format!("\n\nthreads = = 1\n{good}"), &["gateway.hcl:3:11"]).await;
    refused(good.replace("gateway.key", "node-1.key"), &["node-1.key", "does not match"]).await;
    refused(good.replace("ca.pem", "missing.pem"), &["cannot read", "missing.pem"]).await;
    refused(good.replace("https://", ""), &["\"nodes\"", "https://node-1:8200"]).await;
    refused(format!("{good}upgrade_socket = \"gateway.hcl\""), &["something other than a socket"]).await;

    let gateway = cluster.gateway_mut();
    gateway.config = good;
    run(upgrade_command(gateway)).await.refused(&["upgrade_socket"]);
    let taken = TcpListener::bind(gateway.address).unwrap();
    run(gateway.command()).await.refused(&[&gateway.address.to_string(), "in use"]);
    drop(taken);
    gateway.config.push_str("therads = 2");
    gateway.launch().await;
    gateway.process().wait_for_log("unknown key \"therads\"").await;
}

#[tokio::test]
async fn sighup_reloads_certificates_and_listeners_and_keeps_them_on_an_error() {
    let mut cluster = Cluster::of(1).in_memory().tls().gateway().start().await;
    let load = Load::start([cluster.client(), over_http2(&cluster)]);
    load.advance(3).await;

    let renewed = Authority::create(&cluster.scratch, "renewed");
    let identity = renewed.issue(&cluster.scratch, "gateway");
    let added = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let original = cluster.gateway().config.clone();
    cluster.gateway_mut().config += &format!("listener \"tcp\" {{\n address = \"{added}\"\n tls_disable = true\n}}");
    reload(&cluster, "ok", 1.0).await;
    let (client, second) =
        (without_keep_alive(&cluster, Some(&renewed)), Client::new(&format!("http://{added}"), None));
    client.get("secret/config").await.ok();
    second.get("sys/health").await.ok();
    assert!(
        cluster.client().try_call("GET", "sys/health", Value::Null).await.is_err(),
        "the old certificate is served"
    );

    cluster.gateway_mut().config = original;
    std::fs::write(&identity.key_file, "half written").unwrap();
    reload(&cluster, "error", 1.0).await;
    cluster.gateway().process().wait_for_log("holds no private key").await;
    client.get("secret/config").await.ok();
    TcpStream::connect(added).await.unwrap();

    renewed.issue(&cluster.scratch, "gateway");
    reload(&cluster, "ok", 2.0).await;
    assert!(TcpStream::connect(added).await.is_err(), "a listener that left the file is still open");
    load.advance(3).await;
    load.stop().await.assert_flawless(&client).await;

    // Connections that were verified under the old authority are not kept.
    Authority::create(&cluster.scratch, "ca");
    reload(&cluster, "ok", 3.0).await;
    client.wait_for_status("sys/health", 503).await;
}

#[tokio::test]
async fn a_listener_can_require_client_certificates() {
    let mut cluster = Cluster::of(1).in_memory().tls().gateway().start().await;
    let authority = cluster.authority.as_ref().unwrap();
    let own = authority.issue(&cluster.scratch, "client");
    let pem = [own.cert_file, own.key_file].map(|file| std::fs::read(file).unwrap()).concat();
    let settings = strongroom_common::tls::ClientTls {
        ca_pem: Some(authority.pem()),
        identity_pem: Some(String::from_utf8(pem).unwrap().into()),
        server_name: None,
    };
    let certified = |builder: ClientBuilder| builder.tls_backend_preconfigured(settings.config().unwrap());
    let certified = Client::custom(cluster.url(), None, certified).with_token(&cluster.root_token);
    let keys = format!("tls_require_and_verify_client_cert = true\n tls_client_ca_file = {:?}\n", authority.file);
    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace("tls_cert_file", &format!("{keys} tls_cert_file"));
    reload(&cluster, "ok", 1.0).await;
    certified.get("secret/config").await.ok();
    assert!(cluster.client().try_call("GET", "sys/health", Value::Null).await.is_err());
}

#[tokio::test]
async fn sigterm_finishes_requests_and_does_not_wait_for_idle_connections() {
    let mut cluster = Cluster::of(1).in_memory().gateway().start().await;
    let address = cluster.gateway().address;
    let mut idle = TcpStream::connect(address).await.unwrap();
    idle.write_all(b"GET /v1/sys/health HTTP/1.1\r\nHost: h\r\n\r\n").await.unwrap();
    idle.read_u8().await.unwrap();
    let write = start_write(&cluster).await;

    let mut gateway = cluster.gateway_mut().process.take().unwrap();
    gateway.signal(Signal::TERM);
    gateway.wait_for_log("draining").await;
    assert!(TcpStream::connect(address).await.is_err(), "it still listens");
    tokio::time::timeout(PATIENCE, idle.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    finish_write(write).await;
    assert!(gateway.wait().await.success());
    assert_eq!(cluster.at(0).get("secret/data/slow").await.data()["data"]["a"], 1);
}

#[tokio::test]
async fn upgrades_under_load_fail_no_request() {
    let mut cluster = Cluster::of(2).tls().gateway_config(UPGRADE_SOCKET).start().await;
    let reconnecting = without_keep_alive(&cluster, cluster.authority.as_ref());
    let load = Load::start([cluster.client(), cluster.client(), reconnecting]);
    // This client does not resend a stream that it opened just as GOAWAY came, so it sends only between upgrades.
    let http2 = over_http2(&cluster);
    for log in ["second.log", "third.log"] {
        http2.get("secret/config").await.ok();
        load.advance(5).await;
        assert!(upgrade(&mut cluster, log).wait().await.success());
        cluster.gateway().process().wait_for_log("has exited").await;
    }
    load.advance(5).await;
    load.stop().await.assert_flawless(&http2).await;
}

#[tokio::test]
async fn a_failed_upgrade_changes_nothing_and_a_good_one_waits_for_its_connections() {
    let mut cluster = Cluster::of(1).in_memory().links().gateway_config(UPGRADE_SOCKET).start().await;
    let mode = std::fs::metadata(cluster.scratch.join("upgrade.sock")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let good = cluster.gateway().config.clone();
    cluster.gateway_mut().config = good.replace(&cluster.nodes[0].url, &format!("http://127.0.0.1:{}", free_port()));
    run(upgrade_command(cluster.gateway())).await.refused(&["no node can be reached"]);
    cluster.gateway_mut().config = good;

    let link = cluster.nodes[0].api_link.take().unwrap();
    let client = without_keep_alive(&cluster, None);
    let is_stamped = async || {
        link.start_recording();
        client.get("secret/config").await.ok();
        let traffic = String::from_utf8_lossy(&link.recording()).into_owned();
        let head = traffic.split("GET /v1/secret/config").nth(1).unwrap().split("\r\n\r\n").next().unwrap();
        head.contains("x-vault-index") && !head.contains("x-vault-index: leader")
    };
    eventually("a stamped read", async || when(is_stamped().await, |stamped| *stamped)).await;

    let write = start_write(&cluster).await;
    let mut old = upgrade(&mut cluster, "second.log");
    old.wait_for_log("draining").await;
    assert!(!is_stamped().await, "the new process cannot know what the old one acknowledges");
    finish_write(write).await;
    assert!(old.wait().await.success());
    eventually("a stamped read", async || when(is_stamped().await, |stamped| *stamped)).await;
}

#[tokio::test]
async fn verify_only_checks_the_files_and_starts_nothing() {
    let mut cluster = Cluster::of(1).tls().gateway_config("therads = 2").prepare().await;
    let gateway = cluster.gateway_mut();
    let _taken = TcpListener::bind(gateway.address).unwrap();
    let verify = async |gateway: &Gateway| {
        let mut command = gateway.command();
        command.arg("-verify-only");
        run(command).await
    };
    let verified = verify(gateway).await;
    assert!(verified.stderr.contains("unknown key \"therads\""), "{verified:?}");
    assert!(verified.ok().contains("is valid"));
    gateway.config = gateway.config.replace("gateway.key", "node-1.key");
    verify(gateway).await.refused(&["does not match"]);
}

#[tokio::test]
async fn the_expiry_gauge_follows_the_certificate_that_is_served() {
    let mut cluster = Cluster::of(1).in_memory().tls().gateway().prepare().await;
    cluster.gateway_mut().launch().await;
    let (gateway, key) = (cluster.gateway(), rcgen::KeyPair::generate().unwrap());
    let identity = gateway.identity.as_ref().unwrap();
    for (year, expiry) in [(2040, 2_208_988_800.0), (2001, 978_307_200.0)] {
        let mut params = rcgen::CertificateParams::default();
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        std::fs::write(&identity.cert_file, params.self_signed(&key).unwrap().pem()).unwrap();
        std::fs::write(&identity.key_file, key.serialize_pem()).unwrap();
        gateway.process().signal(Signal::HUP);
        let labels = [("listener", &*gateway.address.to_string())];
        wait_for_metric(&cluster, "tls_certificate_expiry_timestamp_seconds", &labels, |at| at == expiry).await;
    }
}
