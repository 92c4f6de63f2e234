//! The listening sockets, kept in step with the configuration.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinHandle;
use tracing::{error, info, warn};

use super::connection;
use crate::config::{ListenerConfig, Purpose, ReadConsistency};
use crate::state::Gateway;

/// The kernel lowers this to its own limit.
const BACKLOG: u32 = 65535;
/// An error in accepting, such as too many open files, would only repeat at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {0}: {1}")]
pub struct BindError(SocketAddr, io::Error);

pub struct Listeners {
    gateway: &'static Gateway,
    open: Vec<Listener>,
}

struct Listener {
    socket: Arc<TcpListener>,
    config: Arc<ArcSwap<ListenerConfig>>,
    accepting: Option<JoinHandle<()>>,
}

impl Listeners {
    pub fn new(gateway: &'static Gateway) -> Self {
        Self { gateway, open: Vec::new() }
    }

    /// Changes nothing unless every address can be bound. New listeners wait for [`Self::accept`].
    pub async fn configure(
        &mut self,
        wanted: &[Arc<ListenerConfig>],
        inherited: Vec<OwnedFd>,
    ) -> Result<(), BindError> {
        let mut inherited: Vec<std::net::TcpListener> = inherited.into_iter().map(Into::into).collect();
        let mut added = Vec::new();
        for config in wanted.iter().filter(|config| self.open.iter().all(|open| open.address() != config.address)) {
            let address = config.address;
            let socket = match inherited.iter().position(|socket| socket.local_addr().ok() == Some(address)) {
                Some(at) => TcpListener::from_std(inherited.swap_remove(at)),
                None => bind(address),
            };
            let socket = Arc::new(socket.map_err(|error| BindError(address, error))?);
            added.push(Listener { socket, config: Arc::new(ArcSwap::new(config.clone())), accepting: None });
        }
        for listener in std::mem::replace(&mut self.open, added) {
            match wanted.iter().find(|config| config.address == listener.address()) {
                Some(config) => {
                    listener.config.store(config.clone());
                    self.open.push(listener);
                }
                None => listener.close(self.gateway).await,
            }
        }
        Ok(())
    }

    pub fn accept(&mut self) {
        for listener in self.open.iter_mut().filter(|listener| listener.accepting.is_none()) {
            let config = listener.config.load();
            info!(address = %config.address, tls = config.tls.is_some(), "listening");
            remark_if_absent(self.gateway, &config);
            let accepting = accept_all(self.gateway, listener.socket.clone(), listener.config.clone());
            listener.accepting = Some(tokio::spawn(accepting));
        }
    }

    pub fn duplicate_sockets(&self) -> io::Result<Vec<OwnedFd>> {
        self.open.iter().map(|listener| listener.socket.as_fd().try_clone_to_owned()).collect()
    }

    pub async fn close(&mut self) {
        for listener in self.open.drain(..) {
            listener.close(self.gateway).await;
        }
    }
}

impl Listener {
    fn address(&self) -> SocketAddr {
        self.config.load().address
    }

    /// Connections that the kernel has already accepted would be reset, so they are served too.
    async fn close(self, gateway: &'static Gateway) {
        if let Some(accepting) = self.accepting {
            accepting.abort();
            let _ = accepting.await;
        }
        let socket = SockRef::from(&*self.socket);
        for (queued, _) in (0..BACKLOG).map_while(|_| socket.accept().ok()) {
            if queued.set_nonblocking(true).is_ok() {
                connection::admit(gateway, &self.config, queued.into());
            }
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // A floating address may be on another host for now.
    let options = SockRef::from(&socket);
    if address.is_ipv4() { options.set_freebind_v4(true) } else { options.set_freebind_v6(true) }?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// An address that the host lacks is a floating one or a mistake, and nothing else would show either.
fn remark_if_absent(gateway: &Gateway, listener: &ListenerConfig) {
    let (address, mut any_port) = (listener.address, listener.address);
    any_port.set_port(0);
    if !UdpSocket::bind(any_port).is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable) {
        return;
    }
    warn!(%address, "this host does not have the address; the listener serves once it does");
    if listener.purpose == Purpose::Api && gateway.config.load().cluster.read_consistency != ReadConsistency::Strong {
        warn!("gateways that share an address need read_consistency = \"strong\", or a read may be stale");
    }
}

async fn accept_all(gateway: &'static Gateway, socket: Arc<TcpListener>, config: Arc<ArcSwap<ListenerConfig>>) {
    loop {
        match socket.accept().await.and_then(|(accepted, _)| accepted.into_std()) {
            Ok(accepted) => connection::admit(gateway, &config, accepted),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                error!(%error, "cannot accept a connection");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}
