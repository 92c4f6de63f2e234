//! Mounts: which backend serves which path.

mod backends;
mod closing;
mod moving;
mod routes;
mod shown;
mod table;
mod tuning;

use std::time::Duration;

pub(crate) use backends::Backends;
pub(crate) use closing::{begin_closing, close, forget};
pub(crate) use routes::routes;
use serde::{Deserialize, Serialize};
#[cfg(test)]
pub(crate) use table::update;
pub(crate) use table::{all, by_accessor, exists, holding, is_in_use, is_open, serving};
pub(crate) use tuning::Tuning;

use crate::backend::Options;
use crate::error::Result;
use crate::settings::Settings;
use crate::storage::Transaction;
use crate::storage::keys::{self, ROOT_NAMESPACE, Scope};

const SYSTEM: &str = "system";
const TOKEN: &str = "token";
const CUBBYHOLE: &str = "cubbyhole";
const IDENTITY: &str = "identity";
const AUTH_PREFIX: &str = "auth/";
pub(crate) const TOKEN_PATH: &str = "auth/token/";

/// What every namespace has: path, type, description, and whether it is local.
const BUILTIN: [(&str, &str, &str, bool); 4] = [
    ("sys/", SYSTEM, "control, policy and status", false),
    (TOKEN_PATH, TOKEN, "tokens", false),
    ("cubbyhole/", CUBBYHOLE, "each token's own storage", true),
    ("identity/", IDENTITY, "entities and groups", false),
];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Mount {
    /// Ends in a slash. That of an auth method begins with `auth/`.
    pub path: String,
    pub namespace: String,
    pub kind: String,
    description: String,
    uuid: String,
    pub accessor: String,
    pub local: bool,
    pub options: Options,
    pub tuning: Tuning,
    /// Named after the UUID, so that moving a mount moves no data.
    storage_prefix: String,
    /// How often it has been moved.
    #[serde(default)]
    moves: u32,
    /// It has been disabled, and stays only until its leases have been revoked.
    #[serde(default)]
    pub is_closing: bool,
}

/// A mount for as long as it stays at one path. A lease's ID names that path, so the lease ends with the tenure.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tenure {
    pub accessor: String,
    pub moves: u32,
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
            moves: 0,
            is_closing: false,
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

    pub fn is_auth(&self) -> bool {
        self.path.starts_with(AUTH_PREFIX)
    }

    pub fn is_builtin(&self) -> bool {
        BUILTIN.iter().any(|(path, ..)| *path == self.path)
    }

    pub fn tenure(&self) -> Tenure {
        Tenure { accessor: self.accessor.clone(), moves: self.moves }
    }
}

fn scope(local: bool) -> Scope {
    if local { Scope::Local } else { Scope::Shared }
}

/// Adds those that are missing.
pub(crate) fn install_builtin(txn: &mut Transaction<'_>, namespace: &str) -> Result<()> {
    for (path, kind, description, local) in BUILTIN {
        if serving(txn, namespace, path)?.is_none() {
            table::add(txn, &mut Mount::new(namespace, path.into(), kind, description.into(), local))?;
        }
    }
    Ok(())
}

/// A cluster that was founded without identities lacks two mounts, and the index by accessor. Otherwise writes nothing.
pub(crate) fn upgrade(txn: &mut Transaction<'_>) -> Result<()> {
    if serving(txn, ROOT_NAMESPACE, "identity/")?.is_none() {
        all(txn, ROOT_NAMESPACE)?.iter().try_for_each(|mount| table::update(txn, mount))?;
        install_builtin(txn, ROOT_NAMESPACE)?;
    }
    Ok(())
}
