//! One client connection: its handshake, and what HTTP/1.1 and HTTP/2 share in answering a request.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderValue, Method, StatusCode};
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::{ALPN, Stream, l4};
use pingora_http::RequestHeader;
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::{http1, http2, proxy_protocol};
use crate::config::{ListenerConfig, Purpose};
use crate::metrics;
use crate::proxy::{self, Client, Memory, Refusal, Reply};
use crate::quota::Share;
use crate::state::{Gateway, Phase};

/// How long a client that has been refused may pause in sending the rest of its request.
pub const LINGER: Duration = Duration::from_secs(2);

pub struct Connection {
    pub gateway: &'static Gateway,
    /// Its settings as of the last reload.
    pub listener: Arc<ArcSwap<ListenerConfig>>,
    client: Client,
    /// Over `max_connections`, and kept only to be told so.
    pub surplus: bool,
}

/// Hands a connection that was just accepted to a worker.
pub fn admit(gateway: &'static Gateway, listener: &Arc<ArcSwap<ListenerConfig>>, socket: std::net::TcpStream) {
    let limit = gateway.config.load().limits.max_connections;
    // A refusal takes a handshake too, so only so many are given. Metrics matter most under overload.
    let for_metrics = listener.load().purpose == Purpose::Metrics;
    let Some(place) = gateway.connections.take(limit.saturating_add(limit / 4 + if for_metrics { 32 } else { 16 }))
    else {
        return Refusal::Overloaded("max_connections").count(gateway.metrics);
    };
    let surplus = !for_metrics && gateway.connections.used() > limit;
    gateway.workers.spawn(serve(gateway, listener.clone(), socket, surplus, place));
}

async fn serve(
    gateway: &'static Gateway,
    listener: Arc<ArcSwap<ListenerConfig>>,
    socket: std::net::TcpStream,
    surplus: bool,
    _place: Share<'static>,
) {
    let settings = listener.load_full();
    let handshake = timeout(settings.http_read_header_timeout, Box::pin(handshake(gateway, &settings, socket))).await;
    let (stream, client) = match handshake.unwrap_or_else(|late| Err(late.into())) {
        Ok(established) => established,
        Err(error) => return debug!(%error, "a client's handshake failed"),
    };
    let connection = Connection { gateway, listener, client, surplus };
    match stream.selected_alpn_proto() {
        Some(ALPN::H2) => Box::pin(http2::serve(Arc::new(connection), stream)).await,
        _ => http1::serve(&connection, stream).await,
    };
}

async fn handshake(
    gateway: &Gateway,
    listener: &ListenerConfig,
    socket: std::net::TcpStream,
) -> io::Result<(Stream, Client)> {
    socket.set_nodelay(true)?;
    let mut address = proxy_protocol::canonical(socket.peer_addr()?);
    let mut socket = l4::stream::Stream::from(tokio::net::TcpStream::from_std(socket)?);
    if let Some(rules) = &listener.proxy_protocol {
        address = rules.client_address(address, &mut socket).await.map_err(|error| {
            if !matches!(error, proxy_protocol::Error::Io(_)) {
                gateway.metrics.refusals.with_label_values(&["proxy_protocol"]).inc();
            }
            io::Error::other(format!("{address}: {error}"))
        })?;
    }
    let stream: Stream = match &listener.tls {
        Some(tls) => Box::new(
            Acceptor::from_server_config(tls.config.clone()).tls_handshake(socket).await.map_err(io::Error::other)?,
        ),
        None => Box::new(socket),
    };
    let header = |text: String| HeaderValue::try_from(text).map_err(io::Error::other);
    let certificate = stream.get_ssl().and_then(|tls| tls.peer_certificate_der()).map(|der| STANDARD.encode(der));
    let client = Client { address: header(address.to_string())?, certificate: certificate.map(header).transpose()? };
    Ok((stream, client))
}

impl Connection {
    /// Answers the request whose head `session` has read. Returns `None` if the reply was cut short.
    pub async fn answer(&self, session: &mut ServerSession, started: Instant, fits_in_memory: bool) -> Option<()> {
        let gateway = self.gateway;
        let (config, listener) = (gateway.config.load_full(), self.listener.load_full());
        let mut memory = Memory::new(gateway, &config);
        let reply = match listener.purpose {
            Purpose::Metrics => Ok(telemetry(gateway, session.req_header()).await),
            Purpose::Api if !fits_in_memory => Err(Refusal::Overloaded("max_buffered_bytes")),
            Purpose::Api if self.surplus => Err(Refusal::Overloaded("max_connections")),
            Purpose::Api => {
                proxy::answer(gateway, &config, &listener, &self.client, session, started, &mut memory).await
            }
        };
        // The rest of a body that is unread or badly framed could pass for another request.
        let out_of_step = !session.is_body_done() || matches!(reply, Err(Refusal::Malformed));
        if out_of_step || self.surplus || gateway.phase() != Phase::Serving {
            session.set_keepalive(None);
        }
        let reply = reply.unwrap_or_else(|refusal| refusal.into_reply(gateway.metrics));
        let (status, wants_body) = (reply.status, session.req_header().method != Method::HEAD);
        let sent = reply.send(session, wants_body, listener.max_request_duration).await;
        // Balancers' checks would dilute the error rate and the latency.
        if listener.purpose == Purpose::Api && session.req_header().uri.path() != "/v1/sys/health" {
            gateway.metrics.count_response(status);
            gateway.metrics.request_duration.observe(started.elapsed().as_secs_f64());
        }
        sent
    }
}

async fn telemetry(gateway: &Gateway, head: &RequestHeader) -> Reply {
    match head.uri.path() {
        "/metrics" => match metrics::render(gateway) {
            Ok(text) => Reply::new(StatusCode::OK, prometheus::TEXT_FORMAT, text),
            Err(error) => Reply::error(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
        },
        // For checks that cannot pass the API's listener: it may want a certificate, or be on a floating address.
        "/v1/sys/health" => proxy::health::answer(gateway, head).await,
        _ => Reply::error(StatusCode::NOT_FOUND, "this address serves only /metrics and /v1/sys/health"),
    }
}
