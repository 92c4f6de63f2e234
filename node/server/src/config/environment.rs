//! Vault's environment variables, which override the files. One that is empty counts as unset.

use strongroom_common::flags;
use strongroom_common::logging::{Format, Level};

use super::{Config, Storage, address, set, storage};
use crate::Error;

struct Environment<'e>(&'e dyn Fn(&str) -> Option<String>);

impl Environment<'_> {
    fn get<T>(&self, name: &str, parse: impl FnOnce(&str) -> Result<T, &'static str>) -> Result<Option<T>, Error> {
        let value = self.0(name).filter(|value| !value.is_empty());
        let parsed = value.map(|value| parse(value.trim())).transpose();
        parsed.map_err(|problem| Error::Config(format!("the environment variable {name} {problem}")))
    }

    fn flag(&self, name: &str) -> Result<Option<bool>, Error> {
        self.get(name, |text| flags::parse_bool(text).ok_or("must be true or false"))
    }
}

pub(super) fn apply(config: &mut Config, variable: &dyn Fn(&str) -> Option<String>) -> Result<(), Error> {
    let environment = Environment(variable);
    for name in ["VAULT_REDIRECT_ADDR", "VAULT_API_ADDR"] {
        set(&mut config.api_addr, environment.get(name, address::api_url)?);
    }
    set(&mut config.cluster_addr, environment.get("VAULT_CLUSTER_ADDR", address::cluster_url)?);
    set(&mut config.log_level, environment.get("VAULT_LOG_LEVEL", str::parse::<Level>)?);
    set(&mut config.log_format, environment.get("VAULT_LOG_FORMAT", str::parse::<Format>)?);
    set(&mut config.disable_mlock, environment.flag("VAULT_DISABLE_MLOCK")?);
    set(&mut config.lockout.disabled, environment.flag("VAULT_DISABLE_USER_LOCKOUT")?);
    if let Some(Storage::Raft(raft)) = &mut config.storage {
        set(&mut raft.path, environment.get("VAULT_RAFT_PATH", |text| Ok(text.to_owned()))?);
        set(&mut raft.node_id, environment.get("VAULT_RAFT_NODE_ID", storage::node_id)?);
        set(&mut raft.non_voter, environment.flag("VAULT_RAFT_RETRY_JOIN_AS_NON_VOTER")?);
    }
    if environment.flag("VAULT_UI")? == Some(true) {
        config.warnings.push("the environment variable VAULT_UI has no effect: there is no web UI".into());
    }
    Ok(())
}
