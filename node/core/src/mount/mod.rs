//! Mounts: which backend serves which path.

mod backends;
mod routes;
mod table;
mod tuning;

use std::time::Duration;

pub(crate) use backends::Backends;
pub(crate) use routes::routes;
use serde::{Deserialize, Serialize};
pub(crate) use table::serving;
use tuning::Tuning;

use crate::backend::Options;
use crate::error::Result;
use crate::storage::Transaction;
use crate::storage::keys::{self, Scope};
use crate::unsealed::Settings;

const SYSTEM: &str = "system";
const TOKEN: &str = "token";
const AUTH_PREFIX: &str = "auth/";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Mount {
    /// Ends in a slash. That of an auth method begins with `auth/`.
    pub path: String,
    pub namespace: String,
    pub kind: String,
    description: String,
    uuid: String,
    accessor: String,
    local: bool,
    options: Options,
    tuning: Tuning,
    /// Named after the UUID, so that moving a mount moves no data.
    storage_prefix: String,
}

pub(crate) struct LeaseTtls {
    pub default: Duration,
    pub max: Duration,
}

impl Mount {
    fn new(namespace: &str, path: String, kind: &str, description: String, local: bool) -> Self {
        let uuid = crate::random::uuid().to_string();
        let family = if path.starts_with(AUTH_PREFIX) { "auth_" } else { "" };
        Self {
            storage_prefix: keys::mount_data(scope(local), &uuid),
            accessor: format!("{family}{kind}_{}", crate::random::suffix()),
            path,
            namespace: namespace.into(),
            kind: kind.into(),
            description,
            uuid,
            local,
            options: Options::new(),
            tuning: Tuning::default(),
        }
    }

    pub fn storage_prefix(&self) -> &str {
        &self.storage_prefix
    }

    pub fn lease_ttls(&self, settings: &Settings) -> LeaseTtls {
        let or = |seconds, default| if seconds == 0 { default } else { Duration::from_secs(seconds) };
        let max = or(self.tuning.max_lease_ttl, settings.max_lease_ttl);
        LeaseTtls { default: or(self.tuning.default_lease_ttl, settings.default_lease_ttl).min(max), max }
    }

    fn is_auth(&self) -> bool {
        self.path.starts_with(AUTH_PREFIX)
    }
}

fn scope(local: bool) -> Scope {
    if local { Scope::Local } else { Scope::Shared }
}

pub(crate) fn install_builtin(txn: &mut Transaction<'_>, namespace: &str) -> Result<()> {
    let builtin = [("sys/", SYSTEM, "control, policy and status"), ("auth/token/", TOKEN, "tokens")];
    builtin.into_iter().try_for_each(|(path, kind, description)| {
        table::add(txn, &Mount::new(namespace, path.into(), kind, description.into(), false))
    })
}
