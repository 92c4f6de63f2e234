//! A node over its whole life, sealed or not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use strongroom_store::{Member, OpenError, Store};
use tokio_util::sync::CancellationToken;

use crate::backend::{AuthMethod, Engine};
use crate::cluster::Joiner;
use crate::config::{CoreConfig, DEFAULT_SNAPSHOT_THRESHOLD, DEFAULT_TRAILING_LOGS, RaftConfig, StorageConfig};
use crate::error::{Error, Result};
use crate::mount::Backends;
use crate::seal::{Seals, Shares};
use crate::settings::Settings;
use crate::time::Time;
use crate::unsealed::Unsealed;
use crate::{audit, quota, recovery_mode};

pub(crate) const NAME_RECORD: &str = "name";

pub struct Core {
    pub(crate) store: Arc<Store>,
    pub(crate) member: Member,
    pub(crate) settings: Settings,
    pub(crate) storage: StorageSettings,
    pub(crate) cluster_name: Option<String>,
    pub(crate) backends: Arc<Backends>,
    pub(crate) unsealed: ArcSwapOption<Unsealed>,
    pub(crate) limiter: quota::Limiter,
    pub(crate) recovery: recovery_mode::State,
    pub(crate) shares: Mutex<Shares>,
    pub(crate) seals: Arc<Seals>,
    pub(crate) joiner: Joiner,
    /// Held while the node is initialised, joined, unsealed or sealed.
    pub(crate) transition: tokio::sync::Mutex<()>,
    pub(crate) started: Time,
    pub(crate) draining: AtomicBool,
    pub(crate) stopping: CancellationToken,
}

pub(crate) struct StorageSettings {
    pub cache_bytes: usize,
    pub performance_multiplier: u32,
    pub snapshot_threshold: u64,
    pub trailing_logs: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] strongroom_store::Error),
    #[error("node_id is {configured:?}, but the data folder belongs to the node {stored:?}")]
    OtherNode { configured: String, stored: String },
    #[error("{0}")]
    Unreadable(String),
    #[error("cannot recover: {0}")]
    Recovery(String),
    #[error("only one seal may be enabled, and only one disabled")]
    TooManySeals,
}

impl Core {
    /// Must be called inside a tokio runtime. The node starts sealed, and looks for its cluster if it has none.
    pub fn open(
        config: CoreConfig,
        engines: Vec<Box<dyn Engine>>,
        methods: Vec<Box<dyn AuthMethod>>,
    ) -> Result<Arc<Self>, StartError> {
        let (store, raft) = match config.storage {
            StorageConfig::InMemory => (Store::in_memory()?, None),
            StorageConfig::Raft(raft) => (Store::open(&raft.path, config.cluster_listeners)?, Some(raft)),
        };
        if let Some(raft) = &raft {
            crate::recovery::apply_peers_file(&store, &raft.path)?;
        }
        let cluster_addr = config.cluster_addr.split_once("://").map_or(&*config.cluster_addr, |(_, rest)| rest);
        let tuned = |read: fn(&RaftConfig) -> u64, default| raft.as_ref().map_or(default, read);
        let core = Arc::new(Self {
            member: Member {
                name: own_name(&store, raft.as_ref().and_then(|raft| raft.node_id.clone()))?,
                api_addr: config.api_addr,
                cluster_addr: cluster_addr.trim_end_matches('/').into(),
                wants_vote: true,
            },
            store: Arc::new(store),
            settings: Settings {
                default_lease_ttl: config.default_lease_ttl,
                max_lease_ttl: config.max_lease_ttl,
                max_json_depth: config.max_json_depth,
                data_folder: raft.as_ref().map(|raft| raft.path.as_path().into()),
                consistency: config.consistency,
                audit: audit::Outputs::new(config.audit, raft.as_ref().map(|raft| raft.path.as_path())),
                lockout: config.lockout,
                raw_storage_endpoint: config.raw_storage_endpoint,
                recovery_mode: config.recovery_mode,
            },
            storage: StorageSettings {
                cache_bytes: config.cache_bytes,
                performance_multiplier: raft.as_ref().map_or(1, |raft| raft.performance_multiplier),
                snapshot_threshold: tuned(|raft| raft.snapshot_threshold, DEFAULT_SNAPSHOT_THRESHOLD),
                trailing_logs: tuned(|raft| raft.trailing_logs, DEFAULT_TRAILING_LOGS),
            },
            cluster_name: config.cluster_name,
            backends: Arc::new(Backends::new(engines, methods)),
            unsealed: ArcSwapOption::empty(),
            limiter: quota::Limiter::default(),
            recovery: recovery_mode::State::default(),
            shares: Mutex::default(),
            seals: Arc::new(Seals::new(config.seals).ok_or(StartError::TooManySeals)?),
            joiner: raft.map(|raft| Joiner::new(raft.retry_join, raft.non_voter)).unwrap_or_default(),
            transition: tokio::sync::Mutex::default(),
            started: Time::now(),
            draining: AtomicBool::new(false),
            stopping: CancellationToken::new(),
        });
        core.stored_seal().map_err(|error| StartError::Unreadable(error.to_string()))?;
        tokio::spawn(core.stopping.clone().run_until_cancelled_owned(core.clone().retry_join()));
        tokio::spawn(core.clone().tend_auto_seal());
        Ok(core)
    }

    pub fn node_id(&self) -> &str {
        &self.member.name
    }

    /// From now on the health check fails and the node stands for no election. Requests are still served.
    pub fn begin_drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
        if let Some(node) = self.unsealed.load().as_ref() {
            node.replica.retire();
        }
    }

    /// Passes leadership on, if this node has it and another can take it.
    pub async fn hand_over(&self) {
        if let Some(node) = self.unsealed.load_full() {
            node.replica.hand_over().await;
        }
    }

    /// Stops Raft, leaves the state on disk and wipes the keys.
    pub async fn shutdown(&self) {
        self.stopping.cancel();
        self.seal().await;
    }

    pub(crate) fn unsealed(&self) -> Result<Arc<Unsealed>> {
        self.unsealed.load_full().ok_or_else(Error::sealed)
    }
}

/// A data folder that is started under another name has most likely been mixed up with another's, or copied.
fn own_name(store: &Store, configured: Option<String>) -> Result<String, StartError> {
    let stored = store.node_record(NAME_RECORD)?.map(|name| String::from_utf8_lossy(&name).into_owned());
    match (configured, stored) {
        (Some(configured), Some(stored)) if configured != stored && store.view().index() > 0 => {
            Err(StartError::OtherNode { configured, stored })
        }
        (configured, Some(stored)) if configured.as_ref().is_none_or(|name| *name == stored) => Ok(stored),
        (configured, _) => {
            let name = configured.unwrap_or_else(|| crate::random::uuid().to_string());
            store.set_node_record(NAME_RECORD, name.as_bytes())?;
            Ok(name)
        }
    }
}
