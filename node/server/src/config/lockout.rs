//! The `user_lockout` stanzas.

use std::time::Duration;

use strongroom_common::hcl::{Block, Error};
use strongroom_core::config::LockoutConfig;

use super::{positive, set};

const KINDS: [&str; 4] = ["all", "userpass", "approle", "ldap"];

pub(super) fn apply(config: &mut LockoutConfig, root: &Block) -> Result<(), Error> {
    for (kind, block) in root.labelled("user_lockout")? {
        let kind = kind.to_ascii_lowercase();
        if !KINDS.contains(&kind.as_str()) {
            return Err(block.error(format!("user_lockout {kind:?} is not supported; use one of {KINDS:?}")));
        }
        let rule = config.by_kind.entry(kind).or_default();
        set(&mut rule.threshold, positive::<u64>(&block, "lockout_threshold")?);
        set(&mut rule.duration, positive::<Duration>(&block, "lockout_duration")?);
        set(&mut rule.counter_reset, positive::<Duration>(&block, "lockout_counter_reset")?);
        set(&mut rule.disable, block.get::<bool>("disable_lockout")?);
    }
    Ok(())
}
