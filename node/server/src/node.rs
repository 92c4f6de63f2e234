//! A node's life: open, serve, reload on SIGHUP, and stop without failing a request.

use std::sync::Arc;

use strongroom_common::logging;
use strongroom_core::Core;
use strongroom_core::config::CoreConfig;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::config::{Config, Storage};
use crate::listener::{self, Lifecycle, Listener};
use crate::process::{self, PidFile};
use crate::{Error, Request, Response};

/// A node whose ports are bound and whose store is open. Clients' connections queue until [`Node::serve`].
pub struct Node {
    config: Config,
    core: Arc<Core>,
    listeners: Vec<(Listener, TcpListener)>,
    signals: Signals,
    _pid_file: Option<PidFile>,
}

impl Node {
    /// Reads every certificate and key that the configuration names, checks where its audit devices would write, and
    /// changes nothing.
    pub fn verify(config: &Config) -> Result<(), Error> {
        Self::prepare(config).map(drop)
    }

    fn prepare(config: &Config) -> Result<Vec<Listener>, Error> {
        config.storage.iter().try_for_each(Storage::check_tls)?;
        config.check_audit_places()?;
        let allowance = process::connection_allowance() / config.listeners.len().max(1);
        let prepare = |settings| Listener::new(settings, config.max_request_duration(settings), allowance);
        config.listeners.iter().map(prepare).collect()
    }

    /// Needs a multi-threaded runtime.
    pub async fn open(mut config: Config) -> Result<Self, Error> {
        let signals = Signals::install().map_err(Error::system("handle signals"))?;
        let listeners = Self::prepare(&config)?;
        let mut sockets = Vec::new();
        for settings in &mut config.listeners {
            sockets.push(listener::bind(&mut settings.address, "clients").await?);
        }
        let cluster_listeners = bind_cluster_ports(&mut config).await?;
        let core_config = CoreConfig {
            storage: config.storage.as_ref().unwrap_or(&Storage::InMemory).for_core(),
            api_addr: config.api_addr(),
            cluster_addr: config.cluster_addr(),
            cluster_listeners,
            cluster_name: config.cluster_name.clone(),
            default_lease_ttl: config.default_lease_ttl(),
            max_lease_ttl: config.max_lease_ttl(),
            cache_bytes: config.cache_bytes(),
            max_json_depth: config.max_json_depth(),
            consistency: config.consistency,
            audit: config.audit.clone(),
            lockout: config.lockout.clone(),
            raw_storage_endpoint: config.raw_storage_endpoint,
            recovery_mode: config.recovery_mode,
            seals: config.seals.clone(),
        };
        let core = Core::open(core_config, strongroom_secrets::engines(), strongroom_auth::methods())?;
        if let Some(Storage::Raft(raft)) = &mut config.storage {
            raft.node_id = Some(core.node_id().to_owned());
        }
        // Written last, so that a second node started by mistake leaves the first one's file alone.
        let _pid_file = config.pid_file.as_deref().map(PidFile::write).transpose()?;
        Ok(Self { config, core, listeners: listeners.into_iter().zip(sockets).collect(), signals, _pid_file })
    }

    /// With the ports that were bound in place of port 0, and the node's ID.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Serves a request from within the process.
    pub async fn handle(&self, request: Request) -> Response {
        self.core.handle(request).await
    }

    /// Serves until SIGTERM or SIGINT. On SIGHUP, `reload` is asked for the configuration as it is by then.
    pub async fn serve(self, reload: impl Fn() -> Result<Config, Error>) {
        let Self { config, core, listeners, mut signals, _pid_file } = self;
        let lifecycle = Arc::new(Lifecycle::default());
        let start = |(listener, socket): (Listener, _)| listener.start(socket, core.clone(), lifecycle.clone());
        let listeners: Vec<_> = listeners.into_iter().map(start).collect();

        while signals.next().await == Order::Reload {
            match reload().and_then(|fresh| fresh.check_audit_places().map(|()| fresh)) {
                Ok(fresh) => {
                    logging::set_level(fresh.log_level);
                    core.configure_audit(fresh.audit);
                }
                Err(error) => {
                    tracing::error!(%error, "cannot reload the configuration; log level and audit devices are unchanged");
                }
            }
            core.reopen_audit_devices();
            listeners.iter().for_each(|listener| listener.reload());
        }

        tracing::info!("stopping; a second signal cuts the wait for clients short");
        core.begin_drain();
        let drain = async {
            core.hand_over().await;
            lifecycle.begin_drain();
            tokio::time::sleep(config.shutdown_delay()).await;
            if tokio::time::timeout(config.shutdown_timeout(), lifecycle.stop()).await.is_err() {
                tracing::warn!("requests were still in flight at the end of shutdown_timeout");
            }
        };
        tokio::select! {
            () = drain => {}
            () = async { while signals.next().await != Order::Stop {} } => {}
        }
        core.flush_audit_devices().await;
        core.shutdown().await;
        tracing::info!("stopped");
    }
}

async fn bind_cluster_ports(config: &mut Config) -> Result<Vec<std::net::TcpListener>, Error> {
    let mut sockets = Vec::new();
    for wanted in config.cluster_addresses() {
        let mut bound = wanted.clone();
        let socket = listener::bind(&mut bound, "other nodes (cluster_address)").await?;
        sockets.push(socket.into_std().map_err(Error::system("set up the cluster port"))?);
        for settings in config.listeners.iter_mut().filter(|settings| settings.cluster_address == wanted) {
            settings.cluster_address = bound.clone();
        }
    }
    Ok(sockets)
}

#[derive(PartialEq)]
enum Order {
    Reload,
    Stop,
}

struct Signals {
    hangup: Signal,
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    fn install() -> std::io::Result<Self> {
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    async fn next(&mut self) -> Order {
        tokio::select! {
            _ = self.hangup.recv() => Order::Reload,
            _ = self.terminate.recv() => Order::Stop,
            _ = self.interrupt.recv() => Order::Stop,
        }
    }
}
