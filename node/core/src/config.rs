//! What a node is told at start. The server crate fills this in from the configuration files.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::PathBuf;
use std::time::Duration;

use strongroom_common::tls::ClientTls;

pub use crate::audit::Device as AuditDevice;
use crate::kms::SealSetting;

pub struct CoreConfig {
    pub storage: StorageConfig,
    /// The URL at which clients reach this node.
    pub api_addr: String,
    /// The URL at which other nodes reach this one. In-memory storage needs none.
    pub cluster_addr: String,
    /// Already bound, so that a taken port is reported at start rather than at unsealing.
    pub cluster_listeners: Vec<TcpListener>,
    /// Used at initialisation; a name is made up if there is none.
    pub cluster_name: Option<String>,
    pub default_lease_ttl: Duration,
    pub max_lease_ttl: Duration,
    /// How many bytes of decrypted values to keep.
    pub cache_bytes: usize,
    /// How deeply a request's JSON may nest.
    pub max_json_depth: usize,
    pub consistency: ConsistencyConfig,
    pub audit: AuditConfig,
    pub lockout: LockoutConfig,
    /// `sys/raw` is served outside recovery mode too.
    pub raw_storage_endpoint: bool,
    pub recovery_mode: bool,
    /// At most one that is enabled, and one that is disabled.
    pub seals: Vec<SealSetting>,
}

pub enum StorageConfig {
    InMemory,
    Raft(RaftConfig),
}

pub struct RaftConfig {
    pub path: PathBuf,
    /// If absent, one is made up at the first start and kept in the data folder.
    pub node_id: Option<String>,
    pub retry_join: Vec<JoinTarget>,
    /// `retry_join_as_non_voter`.
    pub non_voter: bool,
    /// Stretches every Raft timeout. From 1 to 10.
    pub performance_multiplier: u32,
    /// How many log entries may gather before the log is compacted.
    pub snapshot_threshold: u64,
    /// How many entries compaction leaves, so that a node that is a little behind needs no snapshot.
    pub trailing_logs: u64,
}

pub struct JoinTarget {
    pub api_addr: String,
    /// Called at each attempt, so that renewed certificate files take effect.
    pub tls: Box<dyn Fn() -> Result<ClientTls, String> + Send + Sync>,
}

/// The `replication` stanza.
#[derive(Clone, Copy, Debug, Default)]
pub struct ConsistencyConfig {
    /// `read_consistency = "eventual"`: a read without `X-Vault-Index` waits for its token's index alone.
    pub eventual_reads: bool,
    pub allow_forwarding_via_header: bool,
    /// `allow_forwarding_via_token = "new_token"`.
    pub allow_forwarding_via_token: bool,
}

#[derive(Clone, Default)]
pub struct AuditConfig {
    /// The `audit` stanzas.
    pub devices: Vec<AuditDevice>,
    /// If given, the only folders that devices may write in.
    pub allowed_folders: Option<Vec<PathBuf>>,
    /// The configuration's folders and the TLS files, which no device may write in or to.
    pub protected: Vec<PathBuf>,
    /// `unsafe_allow_api_audit_creation = false`.
    pub refuses_api: bool,
}

/// The `user_lockout` stanzas.
#[derive(Clone, Debug, Default)]
pub struct LockoutConfig {
    /// `VAULT_DISABLE_USER_LOCKOUT`, which overrides every other setting.
    pub disabled: bool,
    /// Under `all`, `userpass`, `approle` or `ldap`.
    pub by_kind: BTreeMap<String, LockoutRule>,
}

#[derive(Clone, Debug, Default)]
pub struct LockoutRule {
    pub threshold: Option<u64>,
    pub duration: Option<Duration>,
    pub counter_reset: Option<Duration>,
    pub disable: Option<bool>,
}

pub const DEFAULT_SNAPSHOT_THRESHOLD: u64 = 8192;
pub const DEFAULT_TRAILING_LOGS: u64 = 10_000;
pub const DEFAULT_CACHE_BYTES: usize = 64 << 20;
