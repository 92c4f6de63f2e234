//! What is stored: the devices that were enabled through the API, and the audited headers.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Device;
use super::conceal::Salt;
use crate::error::Result;
use crate::storage::Transaction;
use crate::storage::keys::{AUDIT, LOCAL_AUDIT};

/// Every request reads these, so each scope has one record.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Table {
    pub devices: Vec<Enabled>,
    /// By name in lower case. Only the shared table has any.
    pub headers: BTreeMap<String, HeaderRule>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Enabled {
    pub device: Device,
    /// Tells it from another that had the same path.
    pub serial: u64,
    /// A device from the configuration has none stored, since any node may be the first to need it.
    salt: Option<Zeroizing<String>>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct HeaderRule {
    pub hmac: bool,
}

pub(super) struct Tables {
    pub shared: Option<Arc<Table>>,
    local: Option<Arc<Table>>,
}

impl Enabled {
    pub fn through_api(device: Device) -> Self {
        Self { salt: Some(crate::random::base62(43).into()), ..Self::configured(device) }
    }

    pub fn configured(device: Device) -> Self {
        Self { device, serial: rand::random(), salt: None }
    }

    pub fn salt(&self, txn: &Transaction<'_>) -> Result<Salt> {
        let derived = || txn.blind("audit-salt", &self.device.path).into();
        Salt::new(self.salt.clone().unwrap_or_else(derived).as_bytes())
    }
}

impl Tables {
    pub fn load(txn: &Transaction<'_>) -> Result<Self> {
        Ok(Self { shared: txn.get(AUDIT)?, local: txn.get(LOCAL_AUDIT)? })
    }

    pub fn stored(&self) -> impl Iterator<Item = &Enabled> {
        self.shared.iter().chain(&self.local).flat_map(|table| &table.devices)
    }

    /// A device in the node's configuration takes the place of a stored one with the same path.
    pub fn with<'t>(&'t self, configured: &'t [Enabled]) -> impl Iterator<Item = &'t Enabled> {
        let is_replaced = |stored: &Enabled| configured.iter().any(|own| own.device.path == stored.device.path);
        configured.iter().chain(self.stored().filter(move |stored| !is_replaced(stored)))
    }
}

pub(super) fn change(txn: &mut Transaction<'_>, local: bool, change: impl FnOnce(&mut Table)) -> Result<()> {
    let key = if local { LOCAL_AUDIT } else { AUDIT };
    let mut table = txn.get::<Table>(key)?.as_deref().cloned().unwrap_or_default();
    change(&mut table);
    txn.put(key, &table)
}
