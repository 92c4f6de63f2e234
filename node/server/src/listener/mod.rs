//! HTTP/1.1 and HTTP/2 listeners for clients. Each connection is a task of its own, so a panic ends only that one.

mod connection;
mod exchange;
mod forwarded;
mod limits;
mod secure;
mod streams;
#[cfg(test)]
mod tests;
mod watch;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use limits::Budget;
use secure::Secure;
use strongroom_core::Core;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Address, ListenerConfig};
use crate::{Error, Request, Response, metrics};

const BACKLOG: u32 = 4096;
/// Accepting fails for lack of files or memory, which takes a moment to pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// What a listener hands its requests to.
pub(crate) trait Handler: Clone + Send + Sync + 'static {
    fn respond(&self, request: Request) -> impl Future<Output = Response> + Send;
}

impl Handler for Arc<Core> {
    fn respond(&self, request: Request) -> impl Future<Output = Response> + Send {
        self.handle(request)
    }
}

/// How far along all of a node's listeners are in stopping.
#[derive(Default)]
pub(crate) struct Lifecycle {
    draining: AtomicBool,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Lifecycle {
    /// From now on each HTTP/1 reply closes its connection, so that no client is sending just as it is closed.
    pub(crate) fn begin_drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    /// Closes the ports, and returns when the requests in flight have been answered.
    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

pub(crate) struct Listener {
    config: ListenerConfig,
    max_request_duration: Duration,
    secure: Option<Secure>,
    connections: Arc<Semaphore>,
    requests: Budget,
    body_bytes: Arc<Budget>,
}

impl Listener {
    pub(crate) fn new(
        config: &ListenerConfig,
        max_request_duration: Duration,
        allowance: usize,
    ) -> Result<Self, Error> {
        let limits = config.limits;
        Ok(Self {
            config: config.clone(),
            max_request_duration,
            secure: config.tls.clone().map(Secure::load).transpose()?,
            connections: Arc::new(Semaphore::new(limits.connections.min(allowance).min(Semaphore::MAX_PERMITS))),
            requests: Budget::new("max_requests_in_flight", limits.requests_in_flight),
            body_bytes: Budget::new("max_request_bytes_in_flight", limits.bytes_in_flight).into(),
        })
    }

    pub(crate) fn start(self, socket: TcpListener, handler: impl Handler, lifecycle: Arc<Lifecycle>) -> Arc<Self> {
        self.publish_expiry();
        let listener = Arc::new(self);
        let accepting = listener.clone().accept(socket, handler, lifecycle.clone());
        lifecycle.tasks.spawn(lifecycle.stopping.clone().run_until_cancelled_owned(accepting));
        listener
    }

    /// Reads the certificate, key and CAs again. If any is unusable, the ones in use stay.
    pub(crate) fn reload(&self) {
        let listener = &self.config.address;
        match self.secure.as_ref().map(Secure::reload) {
            Some(Ok(())) => tracing::info!(%listener, "reloaded the TLS files"),
            Some(Err(error)) => tracing::error!(%listener, %error, "cannot reload the TLS files; the old ones stay"),
            None => {}
        }
        self.publish_expiry();
    }

    fn publish_expiry(&self) {
        if let Some(secure) = &self.secure {
            metrics::set_certificate_expiry(&self.config.address.to_string(), secure.expiry());
        }
    }

    async fn accept(self: Arc<Self>, socket: TcpListener, handler: impl Handler, lifecycle: Arc<Lifecycle>) {
        // At the limit, new connections wait in the kernel's queue.
        while let Ok(place) = self.connections.clone().acquire_owned().await {
            match socket.accept().await {
                Ok((stream, peer)) => {
                    let client = connection::Client::new(self.clone(), handler.clone(), lifecycle.clone(), peer);
                    lifecycle.tasks.spawn(async move {
                        client.serve(stream).await;
                        drop(place);
                    });
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(listener = %self.config.address, %error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

/// Sets the address's port to the one that was bound, which differs if it was 0.
pub(crate) async fn bind(address: &mut Address, audience: &str) -> Result<TcpListener, Error> {
    let failed = Error::system(format!("listen on {address} for {audience}"));
    let bound = bind_first_usable(address).await.and_then(|socket| Ok((socket.local_addr()?.port(), socket)));
    let (port, socket) = bound.map_err(failed)?;
    address.port = port;
    Ok(socket)
}

async fn bind_first_usable(address: &Address) -> io::Result<TcpListener> {
    let candidates: Vec<SocketAddr> = if address.host.is_empty() {
        vec![(Ipv6Addr::UNSPECIFIED, address.port).into(), (Ipv4Addr::UNSPECIFIED, address.port).into()]
    } else {
        let mut found: Vec<_> = tokio::net::lookup_host((address.host.as_str(), address.port)).await?.collect();
        found.sort_by_key(SocketAddr::is_ipv6);
        found
    };
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        let socket = if candidate.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
        outcome = socket.and_then(|socket| {
            socket.set_reuseaddr(true)?;
            socket.bind(candidate)?;
            socket.listen(BACKLOG)
        });
        // A taken port is not a reason to move to the name's other address: its owner would get our clients.
        if outcome.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::AddrInUse) {
            break;
        }
    }
    outcome
}
