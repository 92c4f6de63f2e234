//! Real sockets and clients, before a handler that echoes what it was given.

mod streams;

use serde_json::{Value, json};
use strongroom_common::tls::{self, ClientTls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::config::Config;

const PATIENCE: Duration = Duration::from_secs(20);

/// Holds each request for `/v1/hold` until `release` has a permit.
#[derive(Clone)]
struct Echo {
    entered: Arc<Semaphore>,
    release: Arc<Semaphore>,
}

impl Handler for Echo {
    async fn respond(&self, request: Request) -> Response {
        assert_ne!(request.path, "/v1/panic");
        if request.path == "/v1/hold" {
            self.entered.add_permits(1);
            self.release.acquire().await.unwrap().forget();
        }
        if request.path == "/v1/large" {
            return Response { status: 200, body: vec![b'x'; 32 << 20].into(), ..Response::default() };
        }
        if request.path == "/v1/download" {
            return streams::download(&request.query);
        }
        if request.path.ends_with("/snapshot") {
            return streams::receive(self, request).await;
        }
        let body = serde_json::to_vec(&request).unwrap().into();
        Response { status: 200, body, index: Some("abc".into()), ..Response::default() }
    }
}

struct Served {
    listener: Arc<Listener>,
    lifecycle: Arc<Lifecycle>,
    echo: Echo,
}

async fn serve(lines: &str) -> Served {
    let text = format!("storage \"inmem\" {{}} listener \"tcp\" {{ address = \"127.0.0.1:0\" {lines} }}");
    let mut config = Config::load(&text, &[]).unwrap();
    let socket = bind(&mut config.listeners[0].address, "a test").await.unwrap();
    let listener = Listener::new(&config.listeners[0], config.max_request_duration(&config.listeners[0]), 100).unwrap();
    let echo = Echo { entered: Semaphore::new(0).into(), release: Semaphore::new(0).into() };
    let lifecycle = Arc::new(Lifecycle::default());
    Served { listener: listener.start(socket, echo.clone(), lifecycle.clone()), lifecycle, echo }
}

async fn plain(lines: &str) -> Served {
    serve(&format!("tls_disable = true {lines}")).await
}

impl Served {
    async fn send(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.listener.config.address.to_string()).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    }

    async fn ask(&self, start: &str, headers: &str, body: &str) -> String {
        rest(self.send(&format!("{start} HTTP/1.1\r\nConnection: close\r\n{headers}\r\n{body}")).await).await
    }

    async fn hold(&self) -> TcpStream {
        let stream = self.send("POST /v1/hold HTTP/1.1\r\nContent-Length: 4\r\n\r\n1234").await;
        self.echo.entered.acquire().await.unwrap().forget();
        stream
    }
}

/// All that arrives until the listener hangs up.
async fn rest(mut stream: TcpStream) -> String {
    let mut text = String::new();
    tokio::time::timeout(PATIENCE, stream.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

#[track_caller]
fn expect(reply: &str, status: u16, words: &str) {
    assert!(reply.starts_with(&format!("HTTP/1.1 {status} ")) && reply.contains(words), "{reply}");
}

#[tokio::test]
async fn a_request_and_its_reply_are_carried_whole() {
    let custom = r#"custom_response_headers { "2xx" { X-A = ["b", "c"] } default { X-A = "a" } "404" { X-B = "d" } }"#;
    let served = plain(&format!("x_forwarded_for_authorized_addrs = \"127.0.0.1\" {custom}")).await;
    let headers = "Authorization: Bearer t\r\nX-Vault-Index: a\r\nX-Vault-Index: b\r\nX-Forwarded-For: 192.0.2.1\r\n\
                   Content-Type: application/merge-patch+json; charset=utf-8\r\nTransfer-Encoding: chunked\r\n";
    let reply = served.ask("LIST /v1/a%2Fb?c=d", headers, "1\r\nx\r\n1\r\ny\r\n0\r\n\r\n").await;
    for header in ["Cache-Control: no-store\r\n", "X-Vault-Index: abc\r\n", "X-A: b; c\r\n"] {
        expect(&reply, 200, header);
    }
    assert!(!reply.contains("X-B"));
    let seen: Value = serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
    let fields = ["method", "path", "query", "token", "body", "client_addr"].map(|field| &seen[field]);
    assert_eq!(json!(fields), json!(["List", "/v1/a%2Fb", "c=d", "t", b"xy", "192.0.2.1"]));
    assert_eq!((&seen["headers"]["index"], &seen["headers"]["merge_patch"]), (&json!([b"a", b"b"]), &json!(true)));
}

#[tokio::test]
async fn each_refusal_names_its_limit() {
    let limits = r#"max_request_size = 4 max_token_header_size = 4 http_read_timeout = "50ms""#;
    let served = plain(&format!("{limits} max_request_duration = \"50ms\"")).await;
    expect(&served.ask("PUT /v1/a", "Content-Length: 4\r\n", "1234").await, 200, "");
    let flood = "x".repeat(8 << 20);
    expect(&served.ask("PUT /v1/a", "Content-Length: 8388608\r\n", &flood).await, 413, "max_request_size");
    expect(&served.ask("PUT /v1/a", "Content-Length: 5\r\nExpect: 100-continue\r\n", "").await, 413, "4 bytes");
    let chunks = "3\r\n123\r\n2\r\n45\r\n0\r\n\r\n";
    expect(&served.ask("PUT /v1/a", "Transfer-Encoding: chunked\r\n", chunks).await, 413, "max_request_size");
    expect(&served.ask("GET /v1/a", "X-Vault-Token: 12345\r\n", "").await, 400, "max_token_header_size");
    expect(&served.ask("GET /v1/a", &format!("A: {}\r\n", "a".repeat(256 << 10)), "").await, 431, "");
    expect(&served.ask("GET /v1/hold", "", "").await, 504, "max_request_duration");
    expect(&served.ask("BREW /v1/a", "", "").await, 405, r#"{"errors":[]}"#);
    expect(&served.ask("GET /ui/", "", "").await, 404, r#"{"errors":[]}"#);

    let mut stalled = served.send("PUT /v1/a HTTP/1.1\r\nContent-Length: 2\r\n\r\n1").await;
    stalled.readable().await.unwrap();
    stalled.shutdown().await.unwrap();
    expect(&rest(stalled).await, 408, "http_read_timeout");
}

#[tokio::test]
async fn overload_is_shed_but_health_is_served() {
    let served = plain("max_requests_in_flight = 2 max_request_size = 4 max_request_bytes_in_flight = 8").await;
    let held = [served.hold().await, served.hold().await];
    let shed = served.ask("GET /v1/a", "", "").await;
    for words in ["max_requests_in_flight", "Retry-After: 1", "X-Strongroom-Unavailable: overloaded"] {
        expect(&shed, 503, words);
    }
    expect(&served.ask("GET /v1/sys/health", "", "").await, 200, "");
    expect(&served.ask("PUT /v1/sys/health", "Content-Length: 1\r\n", "1").await, 503, "max_request_bytes_in_flight");

    served.echo.release.add_permits(2);
    for stream in held {
        stream.readable().await.unwrap();
    }
    expect(&served.ask("PUT /v1/a", "Content-Length: 4\r\n", "1234").await, 200, "");
}

#[tokio::test]
async fn replies_that_are_not_taken_count_and_only_reads_are_shed_for_them() {
    let served = plain("max_request_bytes_in_flight = 50000000").await;
    let untaken = served.send("GET /v1/large HTTP/1.1\r\nConnection: close\r\n\r\n").await;
    untaken.peek(&mut [0]).await.unwrap();
    let shed = served.ask("GET /v1/large", "", "").await;
    expect(&shed, 503, "Retry-After: 1");
    assert!(shed.contains("max_request_bytes_in_flight") && !shed.contains("X-Strongroom-Unavailable"));
    expect(&served.ask("GET /v1/a", "", "").await, 200, "");
    expect(&served.ask("POST /v1/large", "", "").await[..20], 200, "");

    assert!(rest(untaken).await.len() > 32 << 20);
    expect(&served.ask("GET /v1/large", "", "").await[..20], 200, "");
}

#[tokio::test]
async fn slow_headers_end_a_connection_but_idling_and_serving_do_not() {
    let served = plain(r#"http_read_header_timeout = "1s""#).await;
    let (held, mut idle) = (served.hold().await, served.send("GET /v1/a HTTP/1.1\r\n\r\n").await);
    idle.readable().await.unwrap();
    for opening in ["", "GET /v1/a HTTP/1.1\r\nX-"] {
        assert_eq!(rest(served.send(opening).await).await, "");
    }
    served.echo.release.add_permits(1);
    assert_eq!(held.peek(&mut [0]).await.unwrap(), 1);
    idle.write_all(b"GET /v1/a HTTP/1.1\r\n\r\n").await.unwrap();
    let mut seen = Vec::new();
    while seen.windows(6).filter(|bytes| bytes == b"200 OK").count() < 2 {
        assert_ne!(idle.read_buf(&mut seen).await.unwrap(), 0);
    }
    idle.write_all(b"GET /v1/a HT").await.unwrap();
    assert!(!rest(idle).await.contains("200 OK"));

    let served = plain(r#"http_idle_timeout = "100ms""#).await;
    expect(&rest(served.send("GET /v1/a HTTP/1.1\r\n\r\n").await).await, 200, "");
}

#[tokio::test]
async fn a_panic_ends_only_its_connection_and_frees_its_places() {
    let served = plain("max_connections = 1 max_requests_in_flight = 1").await;
    assert_eq!(served.ask("GET /v1/panic", "", "").await, "");
    expect(&served.ask("GET /v1/a", "", "").await, 200, "");
}

#[tokio::test]
async fn stopping_waits_for_requests_in_flight() {
    let served = plain("").await;
    let (silent, held) = (served.send("").await, served.hold().await);
    served.lifecycle.begin_drain();
    expect(&rest(served.send("GET /v1/a HTTP/1.1\r\n\r\n").await).await, 200, "Connection: close");

    let lifecycle = served.lifecycle.clone();
    let stopping = tokio::spawn(async move { lifecycle.stop().await });
    assert_eq!(rest(silent).await, "");
    assert!(!stopping.is_finished());
    served.echo.release.add_permits(1);
    expect(&rest(held).await, 200, "/v1/hold");
    stopping.await.unwrap();
}

#[tokio::test]
async fn tls_speaks_http2_and_reloads_the_clients_ca() {
    let folder = tempfile::tempdir().unwrap();
    let issue = |name: &str| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let path = folder.path().join(name);
        std::fs::write(&path, made.cert.pem() + &made.signing_key.serialize_pem()).unwrap();
        path
    };
    let (own, ca) = (issue("own.pem"), issue("ca.pem"));
    let files = format!("tls_cert_file = {own:?} tls_key_file = {own:?} tls_client_ca_file = {ca:?}");
    let served = serve(&format!("{files} tls_require_and_verify_client_cert = true")).await;
    let client = || {
        let identity_pem = tls::read_identity(&ca, &ca).ok();
        let mut config =
            ClientTls { ca_pem: tls::read_ca(&own).ok(), identity_pem, server_name: None }.config().unwrap();
        config.alpn_protocols = vec![b"h2".to_vec()];
        config
    };
    let head = async |config: &rustls::ClientConfig| {
        let client = reqwest::Client::builder().no_proxy().tls_backend_preconfigured(config.clone()).build().unwrap();
        client.head(format!("{}/v1/a", served.listener.config.url())).send().await
    };

    let former = client();
    let reply = head(&former).await.unwrap();
    assert_eq!((reply.version(), reply.status().as_u16()), (http::Version::HTTP_2, 200));
    assert_eq!(reply.bytes().await.unwrap(), "");
    assert!(served.ask("GET /v1/a", "", "").await.contains("HTTP request to an HTTPS server"));

    issue("ca.pem");
    served.listener.reload();
    assert!(head(&former).await.is_err());
    assert!(head(&client()).await.is_ok());
}
