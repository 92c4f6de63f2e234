//! `sys/rotate`, its configuration, and `sys/key-status`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::current_keys;
use crate::backend::{Call, Error, NoInput, Reply, Result, Span, Time};
use crate::seal::{self, MOST_ENCRYPTIONS, RotationConfig};

const SHORTEST_INTERVAL: u64 = 24 * 60 * 60;

#[derive(Deserialize)]
pub(super) struct Change {
    enabled: Option<bool>,
    max_operations: Option<u64>,
    interval: Option<Span>,
}

pub(super) fn rotate(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    seal::rotate(&*current_keys(call)?, call.txn).map(|()| Reply::empty())
}

pub(super) fn key_status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Status {
        term: u32,
        install_time: Time,
        encryptions: u64,
    }
    let keys = current_keys(call)?;
    let encryptions = seal::encryptions(&keys, call.txn)?;
    Reply::data_and_top_level(&Status {
        term: keys.keyring.term(),
        install_time: keys.keyring.installed(),
        encryptions,
    })
}

pub(super) fn read_config(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        enabled: bool,
        max_operations: u64,
        interval: Interval,
    }
    /// Vault gives the number zero for none, and otherwise text.
    #[derive(Serialize)]
    #[serde(untagged)]
    enum Interval {
        None(u8),
        Every(String),
    }
    let RotationConfig { enabled, max_operations, interval } = current_keys(call)?.keyring.rotation;
    let interval = match interval {
        0 => Interval::None(0),
        seconds => Interval::Every(strongroom_common::duration::format(Duration::from_secs(seconds))),
    };
    Reply::data(&Shown { enabled, max_operations, interval })
}

pub(super) fn write_config(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let keys = current_keys(call)?;
    let mut keyring = keys.keyring.clone();
    let config = &mut keyring.rotation;
    config.enabled = change.enabled.unwrap_or(config.enabled);
    config.max_operations = change.max_operations.unwrap_or(config.max_operations);
    config.interval = change.interval.map_or(config.interval, Span::whole_seconds);
    if !RotationConfig::OPERATIONS.contains(&config.max_operations) {
        let (least, most) = RotationConfig::OPERATIONS.into_inner();
        return Err(Error::Invalid(format!("max_operations must be in the range [{least},{most}]")));
    }
    if (1..SHORTEST_INTERVAL).contains(&config.interval) {
        return Err(Error::invalid("interval must be 24h or more, or 0 for none"));
    }
    keys.with_keyring(&keyring)?.store(call.txn)?;
    let is_capped = change.max_operations.is_some_and(|most| most > MOST_ENCRYPTIONS);
    let warning = format!("The key is rotated after {MOST_ENCRYPTIONS} encryptions, whatever max_operations says.");
    Ok(Reply::empty().warn_if(is_capped.then_some(warning)))
}
