//! A node's configuration, from Vault's files and environment variables.
//!
//! Files apply in order: listeners add up, and any other setting replaces an earlier one. The environment comes last.

mod address;
mod audit;
mod environment;
mod files;
mod listener;
mod lockout;
mod seal;
mod storage;
mod summary;
#[cfg(test)]
mod tests;
mod unsupported;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

pub use address::Address;
use listener::OpenCeremonies;
pub(crate) use listener::{ForwardedFor, Limits, ListenerConfig, TlsConfig};
pub(crate) use storage::Storage;
use strongroom_common::hcl::{self, Block, Document};
use strongroom_common::logging::{Format, Level};
use strongroom_common::threads;
use strongroom_core::config::{AuditConfig, ConsistencyConfig, DEFAULT_CACHE_BYTES, LockoutConfig};
use strongroom_core::kms::SealSetting;

use crate::Error;

const DEFAULT_LEASE_TTL: Duration = Duration::from_secs(768 * 3600);
const DEFAULT_MAX_REQUEST_DURATION: Duration = Duration::from_secs(90);
const DEFAULT_SHUTDOWN_DELAY: Duration = Duration::from_secs(1);
const DEFAULT_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Config {
    pub log_level: Level,
    pub log_format: Format,
    pub disable_mlock: bool,
    /// Only a flag sets it, so that no node stays in this mode by oversight.
    pub recovery_mode: bool,
    /// What was read and has no effect, to be logged once logging has started.
    pub warnings: Vec<String>,
    pub(crate) storage: Option<Storage>,
    pub(crate) listeners: Vec<ListenerConfig>,
    pub(crate) api_addr: Option<String>,
    pub(crate) cluster_addr: Option<String>,
    pub(crate) cluster_name: Option<String>,
    pub(crate) consistency: ConsistencyConfig,
    pub(crate) pid_file: Option<PathBuf>,
    pub(crate) audit: AuditConfig,
    pub(crate) lockout: LockoutConfig,
    pub(crate) raw_storage_endpoint: bool,
    pub(crate) seals: Vec<SealSetting>,
    open_ceremonies: OpenCeremonies,
    default_lease_ttl: Option<Duration>,
    max_lease_ttl: Option<Duration>,
    default_max_request_duration: Option<Duration>,
    threads: Option<usize>,
    cache_bytes: Option<usize>,
    disable_cache: bool,
    shutdown_delay: Option<Duration>,
    shutdown_timeout: Option<Duration>,
}

impl Config {
    /// Applies `preset`, which is configuration text, then each file or folder, then the process's environment.
    pub fn load(preset: &str, paths: &[PathBuf]) -> Result<Self, Error> {
        let mut documents = vec![hcl::parse(preset)?];
        let files = files::expand(paths)?;
        for file in &files {
            documents.push(hcl::read_file(file)?);
        }
        let mut config = Self::from_documents(&documents, &|name| std::env::var(name).ok())?;
        config.audit.protected = audit::protected(paths.iter().chain(&files), &config.listeners);
        Ok(config)
    }

    fn from_documents(documents: &[Document], variable: &dyn Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let mut config = Self::default();
        config.seals = seal::read(documents, variable, &mut config.warnings)?;
        for document in documents {
            config.apply(&document.root())?;
            config.warnings.extend(document.unknown_keys().iter().map(ToString::to_string));
        }
        for listener in &mut config.listeners {
            listener.open_ceremonies = listener.open_ceremonies.or(config.open_ceremonies);
        }
        environment::apply(&mut config, variable)?;
        config.check().map_err(|problem| Error::Config(problem.into()))?;
        Ok(config)
    }

    fn apply(&mut self, root: &Block) -> Result<(), hcl::Error> {
        unsupported::check(root, &unsupported::TOP_LEVEL, &mut self.warnings)?;
        if let Some((storage, block)) = Storage::read(root, &mut self.warnings)? {
            if self.storage.replace(storage).is_some() {
                self.warnings.push(block.error("this storage stanza replaces an earlier one").to_string());
            }
            // Older configurations keep the node's addresses inside the storage stanza.
            self.apply_addresses(&block)?;
        }
        self.apply_addresses(root)?;
        for (kind, block) in root.labelled("listener")? {
            self.listeners.push(ListenerConfig::read(kind, &block, &mut self.warnings)?);
        }

        set(&mut self.cluster_name, text(root, "cluster_name")?);
        set(&mut self.pid_file, text(root, "pid_file")?.map(PathBuf::from));
        set(&mut self.disable_mlock, root.get::<bool>("disable_mlock")?);
        set(&mut self.log_level, choice::<Level>(root, "log_level")?);
        set(&mut self.log_format, choice::<Format>(root, "log_format")?);
        set(&mut self.default_lease_ttl, positive::<Duration>(root, "default_lease_ttl")?);
        set(&mut self.max_lease_ttl, positive::<Duration>(root, "max_lease_ttl")?);
        set(&mut self.default_max_request_duration, positive::<Duration>(root, "default_max_request_duration")?);
        set(&mut self.threads, threads::read(root)?);
        set(&mut self.cache_bytes, root.get::<usize>("cache_bytes")?);
        set(&mut self.disable_cache, root.get::<bool>("disable_cache")?);
        set(&mut self.shutdown_delay, root.get::<Duration>("shutdown_delay")?);
        set(&mut self.shutdown_timeout, positive::<Duration>(root, "shutdown_timeout")?);
        set(&mut self.raw_storage_endpoint, root.get::<bool>("raw_storage_endpoint")?);
        set(&mut self.open_ceremonies, OpenCeremonies::read_for_all(root, &mut self.warnings)?);
        audit::apply(&mut self.audit, root, &mut self.warnings)?;
        lockout::apply(&mut self.lockout, root)?;

        if let Some(telemetry) = root.block("telemetry")? {
            unsupported::check_telemetry(&telemetry, &mut self.warnings)?;
        }
        root.block("replication")?.map_or(Ok(()), |replication| self.apply_replication(&replication))
    }

    fn apply_addresses(&mut self, block: &Block) -> Result<(), hcl::Error> {
        for key in ["redirect_addr", "api_addr"] {
            set(&mut self.api_addr, parsed(block, key, address::api_url)?);
        }
        set(&mut self.cluster_addr, parsed(block, "cluster_addr", address::cluster_url)?);
        Ok(())
    }

    fn apply_replication(&mut self, block: &Block) -> Result<(), hcl::Error> {
        unsupported::check(block, &unsupported::REPLICATION, &mut self.warnings)?;
        let eventual = parsed(block, "read_consistency", |text| match text {
            "strong" => Ok(false),
            "eventual" => Ok(true),
            _ => Err(r#"must be "strong" or "eventual""#),
        })?;
        let via_token = block.get_with("allow_forwarding_via_token", |cases: Vec<String>| {
            let cases = split_commas(&cases);
            let known = cases.iter().all(|case| *case == "new_token");
            known.then_some(!cases.is_empty()).ok_or(r#"must be "new_token" or empty"#)
        })?;
        set(&mut self.consistency.eventual_reads, eventual);
        set(&mut self.consistency.allow_forwarding_via_token, via_token);
        set(&mut self.consistency.allow_forwarding_via_header, block.get::<bool>("allow_forwarding_via_header")?);
        Ok(())
    }

    fn check(&self) -> Result<(), &'static str> {
        let Some(storage) = &self.storage else {
            return Err(r#"the configuration has no storage; add storage "raft" { path = "…" }"#);
        };
        let Some(first) = self.listeners.first() else {
            return Err(r#"the configuration has no listener; add listener "tcp" { address = "…" }"#);
        };
        if self.default_lease_ttl() > self.max_lease_ttl() {
            return Err("default_lease_ttl is longer than max_lease_ttl");
        }
        match storage {
            Storage::Raft(raft) if raft.path.as_os_str().is_empty() => Err(r#"storage "raft" needs a path"#),
            Storage::Raft(_) if self.api_addr.is_none() && first.address.is_wildcard() => {
                Err("api_addr is required, since the first listener's address does not say how to reach this node")
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn check_audit_places(&self) -> Result<(), Error> {
        self.audit.check_places(self.data_folder()).map_err(Error::Config)
    }

    pub fn is_in_memory(&self) -> bool {
        matches!(self.storage, Some(Storage::InMemory))
    }

    pub fn has_auto_seal(&self) -> bool {
        !self.seals.is_empty()
    }

    /// `None` without Raft.
    pub fn data_folder(&self) -> Option<&Path> {
        let Some(Storage::Raft(raft)) = &self.storage else { return None };
        Some(&raft.path)
    }

    /// As configured, or else that of the first listener.
    pub fn api_addr(&self) -> String {
        self.api_addr.clone().or_else(|| self.listeners.first().map(ListenerConfig::url)).unwrap_or_default()
    }

    /// As configured, or else the first cluster port on that listener's host, or on the API's if that is a wildcard.
    pub(crate) fn cluster_addr(&self) -> String {
        let derived = || {
            let bound = self.cluster_addresses().into_iter().next()?;
            let host = if bound.is_wildcard() { address::host_of(&self.api_addr())? } else { bound.host };
            Some(format!("https://{}", Address { host, port: bound.port }))
        };
        self.cluster_addr.clone().or_else(derived).unwrap_or_default()
    }

    /// Where to listen for other nodes. Several listeners may share one address.
    pub(crate) fn cluster_addresses(&self) -> Vec<Address> {
        let mut addresses = Vec::new();
        for listener in self.listeners.iter().filter(|_| !self.is_in_memory()) {
            if !addresses.contains(&listener.cluster_address) {
                addresses.push(listener.cluster_address.clone());
            }
        }
        addresses
    }

    pub(crate) fn default_lease_ttl(&self) -> Duration {
        self.default_lease_ttl.unwrap_or(DEFAULT_LEASE_TTL.min(self.max_lease_ttl()))
    }

    pub(crate) fn max_lease_ttl(&self) -> Duration {
        self.max_lease_ttl.unwrap_or(DEFAULT_LEASE_TTL)
    }

    pub(crate) fn max_request_duration(&self, listener: &ListenerConfig) -> Duration {
        listener.max_request_duration.or(self.default_max_request_duration).unwrap_or(DEFAULT_MAX_REQUEST_DURATION)
    }

    /// One limit holds for the whole node, so the strictest listener's is taken.
    pub(crate) fn max_json_depth(&self) -> usize {
        let configured = self.listeners.iter().filter_map(|listener| listener.max_json_depth);
        configured.min().unwrap_or(listener::DEFAULT_MAX_JSON_DEPTH)
    }

    pub fn threads(&self) -> usize {
        self.threads.unwrap_or_else(threads::spare_cores)
    }

    pub(crate) fn cache_bytes(&self) -> usize {
        if self.disable_cache { 0 } else { self.cache_bytes.unwrap_or(DEFAULT_CACHE_BYTES) }
    }

    /// A node with in-memory storage is alone, so there is nowhere for a balancer to move its clients to.
    pub(crate) fn shutdown_delay(&self) -> Duration {
        self.shutdown_delay.unwrap_or(if self.is_in_memory() { Duration::ZERO } else { DEFAULT_SHUTDOWN_DELAY })
    }

    pub(crate) fn shutdown_timeout(&self) -> Duration {
        self.shutdown_timeout.unwrap_or(DEFAULT_SHUTDOWN_TIMEOUT)
    }
}

fn set<T>(setting: &mut T, given: Option<impl Into<T>>) {
    if let Some(value) = given {
        *setting = value.into();
    }
}

/// Templates write an empty string for what they leave unset, and Vault reads it so.
fn text(block: &Block, key: &str) -> Result<Option<String>, hcl::Error> {
    Ok(block.get::<String>(key)?.filter(|text| !text.is_empty()))
}

fn parsed<T>(
    block: &Block,
    key: &str,
    parse: impl FnOnce(&str) -> Result<T, &'static str>,
) -> Result<Option<T>, hcl::Error> {
    text(block, key)?.map(|text| parse(text.trim()).map_err(|problem| block.key_error(key, problem))).transpose()
}

/// One of a few fixed words, so the error may quote it.
fn choice<T: FromStr<Err = &'static str>>(block: &Block, key: &str) -> Result<Option<T>, hcl::Error> {
    block.get_with(key, |word: String| word.parse().map_err(|expected| format!("{expected}, not {word:?}")))
}

/// Zero asks for the default, as in Vault.
fn positive<T: hcl::FromValue + Default + PartialEq>(block: &Block, key: &str) -> Result<Option<T>, hcl::Error> {
    Ok(block.get(key)?.filter(|value| *value != T::default()))
}

/// A list may also be written as one string with commas.
fn split_commas(items: &[String]) -> Vec<&str> {
    items.iter().flat_map(|item| item.split(',')).map(str::trim).filter(|item| !item.is_empty()).collect()
}
