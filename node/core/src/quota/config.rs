//! `sys/quotas/config`.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use crate::backend::Operation::{Read, Write};
use crate::backend::{Call, Error, NoInput, Reply, Result, Route};
use crate::storage::Transaction;
use crate::storage::keys::QUOTA_CONFIG;

/// Every request under a quota is compared with them all.
const MOST_EXEMPT_PATHS: usize = 256;

const USUALLY_EXEMPT: [&str; 7] = [
    "sys/generate-recovery-token/attempt",
    "sys/generate-recovery-token/update",
    "sys/generate-root/attempt",
    "sys/generate-root/update",
    "sys/health",
    "sys/seal-status",
    "sys/unseal",
];

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Config {
    /// Within any namespace.
    rate_limit_exempt_paths: Vec<String>,
    /// From the root.
    absolute_rate_limit_exempt_paths: Vec<String>,
    pub enable_rate_limit_audit_logging: bool,
    pub enable_rate_limit_response_headers: bool,
}

#[derive(Deserialize)]
struct Change {
    rate_limit_exempt_paths: Option<Vec<String>>,
    absolute_rate_limit_exempt_paths: Option<Vec<String>>,
    enable_rate_limit_audit_logging: Option<bool>,
    enable_rate_limit_response_headers: Option<bool>,
}

pub(super) fn route() -> Route {
    Route::new("quotas/config", "Reads or changes what all rate limits share.").on(Read, read).on(Write, write)
}

impl Config {
    pub fn load(txn: &Transaction<'_>) -> Result<Arc<Self>> {
        static USUAL: LazyLock<Arc<Config>> = LazyLock::new(|| {
            Arc::new(Config { rate_limit_exempt_paths: USUALLY_EXEMPT.map(String::from).into(), ..Config::default() })
        });
        Ok(txn.get(QUOTA_CONFIG)?.unwrap_or_else(|| USUAL.clone()))
    }

    pub fn exempts(&self, namespace: &str, path: &str) -> bool {
        let any_names = |all: &[String], path: &str| {
            all.iter().any(|exempt| match exempt.strip_suffix('*') {
                Some(start) => path.starts_with(start),
                None => exempt.trim_end_matches('/') == path.trim_end_matches('/'),
            })
        };
        let absolute = &self.absolute_rate_limit_exempt_paths;
        any_names(&self.rate_limit_exempt_paths, path)
            || !absolute.is_empty() && any_names(absolute, &[namespace, path].concat())
    }
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&Config::load(call.txn)?)
}

fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let old = Arc::unwrap_or_clone(Config::load(call.txn)?);
    let paths = |new: Option<Vec<String>>, old| match new {
        Some(new) if new.len() > MOST_EXEMPT_PATHS => {
            Err(Error::Invalid(format!("a list of exempt paths cannot be longer than {MOST_EXEMPT_PATHS}")))
        }
        Some(new) => Ok(new.iter().map(|path| path.trim().trim_start_matches('/').into()).collect()),
        None => Ok(old),
    };
    let headers = change.enable_rate_limit_response_headers;
    let new = Config {
        rate_limit_exempt_paths: paths(change.rate_limit_exempt_paths, old.rate_limit_exempt_paths)?,
        absolute_rate_limit_exempt_paths: paths(
            change.absolute_rate_limit_exempt_paths,
            old.absolute_rate_limit_exempt_paths,
        )?,
        enable_rate_limit_audit_logging: change
            .enable_rate_limit_audit_logging
            .unwrap_or(old.enable_rate_limit_audit_logging),
        enable_rate_limit_response_headers: headers.unwrap_or(old.enable_rate_limit_response_headers),
    };
    call.txn.put(QUOTA_CONFIG, &new)?;
    let warning = "enable_rate_limit_response_headers adds Retry-After to refusals, but no X-Ratelimit-* headers";
    Ok(Reply::empty().warn_if((headers == Some(true)).then(|| warning.into())))
}
