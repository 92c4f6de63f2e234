//! One node: its load, how far it has applied, and the connections to it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_core::protocols::{Stream, l4, tls};
use pingora_core::tls::TlsConnector;
use pingora_http::RequestHeader;
use strongroom_common::index::Position;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::NodeAddress;
use crate::coalesce::{Coalescing, SendOn};
use crate::config::ClusterConfig;
use crate::metrics::NodeCounters;
use crate::quota::Quota;
use crate::workers;

/// An unused connection is closed after this long.
const POOL_IDLE_TIME: Duration = Duration::from_secs(30);

/// The generation of a connection whose request may not have been sent whole.
const NEVER_REUSED: u64 = u64::MAX;

/// Unused connections with the time of their last use, the latest last.
type Pool = Mutex<Vec<(Connection, Instant)>>;

pub struct Node {
    pub address: NodeAddress,
    pub counters: NodeCounters,
    pub in_flight: Quota,
    /// Asks the node's poller not to wait for its next turn.
    pub poll_now: Notify,
    applied: AtomicU64,
    /// Where the poller last reached the node, so that no request waits for a name to resolve.
    resolved: Mutex<Option<SocketAddr>>,
    /// One for each worker, since a socket wakes only the thread that opened it.
    idle: Box<[Pool]>,
    /// Connections of an earlier generation are not used again.
    generation: AtomicU64,
}

pub struct Connection {
    stream: Stream,
    generation: u64,
}

/// A request that has been sent, or begun, and its reply.
pub struct Exchange {
    pub session: HttpSession,
    generation: u64,
}

/// Says nothing more, because pingora's errors can quote the bytes that they failed on.
#[derive(Debug, thiserror::Error)]
#[error("the connection broke, or the reply was not HTTP")]
pub struct Broken;

impl Node {
    pub fn new(address: NodeAddress, counters: NodeCounters, workers: usize) -> Arc<Self> {
        Arc::new(Self {
            address,
            counters,
            in_flight: Quota::default(),
            poll_now: Notify::new(),
            applied: AtomicU64::new(0),
            resolved: Mutex::new(None),
            idle: (0..workers).map(|_| Mutex::default()).collect(),
            generation: AtomicU64::new(0),
        })
    }

    pub fn applied(&self) -> Position {
        Position::unpack(self.applied.load(Relaxed))
    }

    /// From the node's health, which may go back: the node may have been wiped.
    pub fn set_applied(&self, position: Position) {
        self.applied.store(position.pack(), Relaxed);
    }

    pub fn raise_applied(&self, position: Position) {
        if self.applied() < position {
            self.applied.fetch_max(position.pack(), Relaxed);
        }
    }

    pub fn resolved(&self) -> Option<SocketAddr> {
        *self.resolved.lock()
    }

    pub fn set_resolved(&self, address: SocketAddr) {
        if self.resolved.lock().replace(address).is_some_and(|earlier| earlier != address) {
            self.disconnect();
        }
    }

    pub async fn connect(&self, config: &ClusterConfig) -> io::Result<Connection> {
        let address = self.resolved().ok_or(io::ErrorKind::NotConnected)?;
        self.establish(TcpStream::connect(address).await?, config).await
    }

    /// The certificate is checked against the address as written, be it a name or an IP address.
    pub async fn establish(&self, socket: TcpStream, config: &ClusterConfig) -> io::Result<Connection> {
        let generation = self.generation.load(Relaxed);
        socket.set_nodelay(true)?;
        let socket = l4::stream::Stream::from(socket);
        let stream: Stream = if self.address.tls {
            let connector = TlsConnector::from(config.tls.clone());
            Box::new(tls::client::handshake(&connector, &self.address.host, socket).await.map_err(io::Error::other)?)
        } else {
            Box::new(socket)
        };
        Ok(Connection { stream: Coalescing::wrap(stream, SendOn::Read), generation })
    }

    pub fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle[workers::current()].lock();
        std::iter::from_fn(|| idle.pop()).find_map(|(connection, _)| self.if_usable(connection))
    }

    pub fn keep_idle(&self, connection: Connection, since: Instant) {
        self.idle[workers::current()].lock().push((connection, since));
    }

    /// An idle connection has nothing to read unless the node has closed it. Looking costs no system call.
    pub fn if_usable(&self, mut connection: Connection) -> Option<Connection> {
        let current = connection.generation == self.generation.load(Relaxed);
        let look = tokio::task::unconstrained(connection.stream.read_u8());
        (current && look.now_or_never().is_none()).then_some(connection)
    }

    pub fn close_long_idle(&self, now: Instant) {
        for idle in &self.idle {
            idle.lock().retain(|(_, since)| now - *since < POOL_IDLE_TIME);
        }
    }

    /// Attempts under way finish undisturbed.
    pub fn disconnect(&self) {
        self.generation.fetch_add(1, Relaxed);
        for idle in &self.idle {
            idle.lock().clear();
        }
    }
}

impl Connection {
    pub async fn send(self, head: RequestHeader, body: &[u8]) -> Result<Exchange, Broken> {
        let mut session = HttpSession::new(self.stream);
        session.write_request_header(Box::new(head)).await.map_err(|_| Broken)?;
        // A node that refuses a large body answers without reading it all.
        let sent = body.is_empty() || session.write_body(body).await.is_ok();
        let mut exchange = Exchange { session, generation: if sent { self.generation } else { NEVER_REUSED } };
        exchange.answered().await?;
        Ok(exchange)
    }

    /// Sends a head that has `Expect`, and waits until the node asks for the body or answers without it.
    pub async fn begin(self, head: RequestHeader) -> Result<Exchange, Broken> {
        let mut session = HttpSession::new(self.stream);
        session.write_request_header(Box::new(head)).await.map_err(|_| Broken)?;
        session.read_response().await.map_err(|_| Broken)?;
        Ok(Exchange { session, generation: NEVER_REUSED })
    }
}

impl Exchange {
    pub fn is_answered(&self) -> bool {
        self.session.get_status().is_some_and(|status| !status.is_informational())
    }

    /// Waits for the head of the reply. It loses nothing if cancelled.
    pub async fn answered(&mut self) -> Result<(), Broken> {
        while !self.is_answered() {
            self.session.read_response().await.map_err(|_| Broken)?;
        }
        Ok(())
    }

    /// `None` ends the request's body.
    pub async fn send_piece(&mut self, piece: Option<&[u8]>) -> Result<(), Broken> {
        let sent = match piece {
            // An empty chunk would end it too.
            Some([]) => return Ok(()),
            Some(piece) => self.session.write_body(piece).await,
            None => self.session.finish_body().await,
        };
        sent.map(drop).map_err(|_| Broken)
    }

    pub async fn next_chunk(&mut self) -> Result<Option<&[u8]>, Broken> {
        self.session.read_body_ref().await.map_err(|_| Broken)
    }

    /// Reads the rest of the body, which must fit in `limit`.
    pub async fn read_body(&mut self, limit: usize) -> Result<Vec<u8>, Broken> {
        let mut body = Vec::new();
        while let Some(chunk) = self.next_chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(Broken);
            }
            body.extend_from_slice(chunk);
        }
        Ok(body)
    }

    /// The connection, if it can carry another request.
    pub fn finish(mut self) -> Option<Connection> {
        self.session.respect_keepalive();
        let reusable = self.session.is_body_done() && self.session.will_keepalive();
        reusable.then(|| Connection { stream: self.session.into_inner(), generation: self.generation })
    }
}
