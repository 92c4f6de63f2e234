//! The settings in effect, as printed at start. Nothing here is secret.

use std::fmt;

use strongroom_common::duration;

use super::{Config, ListenerConfig, Storage};

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |name: &str, value: String| writeln!(f, "{name:>20}: {value}");
        row("Api Address", self.api_addr())?;
        if let Some(Storage::Raft(raft)) = &self.storage {
            row("Cluster Address", self.cluster_addr())?;
            row("Storage", format!("raft (path: {:?})", raft.path))?;
            raft.node_id.iter().try_for_each(|id| row("Node ID", id.clone()))?;
            raft.retry_join.iter().try_for_each(|join| row("Retry Join", join.api_addr.clone()))?;
        } else {
            row("Storage", "inmem".into())?;
        }
        for (number, listener) in (1..).zip(&self.listeners) {
            row(&format!("Listener {number}"), self.describe(listener))?;
        }
        if self.seals.iter().all(|seal| seal.disabled) {
            row("Seal", "shamir".into())?;
        }
        for seal in &self.seals {
            let name = if seal.disabled { "Disabled Seal" } else { "Seal" };
            row(name, format!("{} (key: {:?})", seal.kms.kind(), seal.kms.key_id()))?;
        }
        let (default, max) = (duration::format(self.default_lease_ttl()), duration::format(self.max_lease_ttl()));
        row("Lease TTL", format!("{default} by default, {max} at most"))?;
        row("Read Consistency", if self.consistency.eventual_reads { "eventual" } else { "strong" }.into())?;
        for device in &self.audit.devices {
            row("Audit Device", device.to_string())?;
        }
        if self.recovery_mode {
            row("Recovery Mode", on_or_off(true).into())?;
        }
        row("Log Level", format!("{:?}", self.log_level).to_lowercase())?;
        row("Mlock", on_or_off(!self.disable_mlock).into())
    }
}

impl Config {
    fn describe(&self, listener: &ListenerConfig) -> String {
        let cluster = match self.is_in_memory() {
            true => String::new(),
            false => format!(", cluster address: \"{}\"", listener.cluster_address),
        };
        let size = isize::try_from(listener.limits.request_size).unwrap_or(-1);
        format!(
            "tcp (addr: \"{}\"{cluster}, max_request_duration: \"{}\", max_request_size: \"{size}\", tls: \"{}\")",
            listener.address,
            duration::format(self.max_request_duration(listener)),
            on_or_off(listener.tls.is_some()),
        )
    }
}

fn on_or_off(on: bool) -> &'static str {
    if on { "enabled" } else { "disabled" }
}
