//! The part of a node's configuration that requests consult.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::audit;
use crate::config::{ConsistencyConfig, LockoutConfig};
use crate::error::{Error, Result};

#[derive(Clone)]
pub(crate) struct Settings {
    /// Absent with in-memory storage.
    pub data_folder: Option<Arc<Path>>,
    pub default_lease_ttl: Duration,
    pub max_lease_ttl: Duration,
    pub max_json_depth: usize,
    pub consistency: ConsistencyConfig,
    pub audit: audit::Outputs,
    pub lockout: LockoutConfig,
    pub raw_storage_endpoint: bool,
    pub recovery_mode: bool,
}

impl Settings {
    pub fn uses_raft(&self) -> bool {
        self.data_folder.is_some()
    }

    /// The data folder, or the refusal of a route that needs Raft.
    pub fn raft_folder(&self) -> Result<&Arc<Path>> {
        self.data_folder.as_ref().ok_or_else(|| Error::invalid("raft storage is not in use"))
    }
}
