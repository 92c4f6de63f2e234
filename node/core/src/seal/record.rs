//! The one stored record that a sealed node can read. Only this module knows what the shares open.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{AutoLock, Keyring, Lock, NewLock};
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::storage::{Transaction, decode, encode, keys};

/// The version of every record above the store.
const FORMAT: u32 = 1;
/// The same under an auto seal. Releases that know only Shamir then refuse the data by name.
const FORMAT_WITH_AUTO_SEAL: u32 = 2;
const ROOT_KEY: &str = "root key";
const NEXT_ROOT_KEY: &str = "next root key";
const KEYRING: &str = "keyring";

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealConfig {
    pub shares: u8,
    pub threshold: u8,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SealRecord {
    format: u32,
    pub cluster_id: String,
    /// Under an auto seal, that of the recovery keys.
    pub config: SealConfig,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auto: Option<AutoLock>,
    /// Under the seal key. It is given to anyone who asks to join.
    #[serde(with = "serde_bytes")]
    pub join_key: Vec<u8>,
    /// Under the seal key.
    #[serde(with = "serde_bytes")]
    root_key: Vec<u8>,
    /// Under the root key.
    #[serde(with = "serde_bytes")]
    keyring: Vec<u8>,
    /// Tells one seal key from the next, so a migration counts too.
    #[serde(default)]
    pub rekeys: u32,
    /// Recent root keys, oldest first, each under the one before it. By these a running node follows a rekey without
    /// shares. But so could a holder of the old shares with an old disk, so they go once every member has had them.
    #[serde(default)]
    pub handovers: Vec<ByteBuf>,
    /// It lies here so that it stays with the shares through a restore.
    #[serde(default)]
    pub backup: Option<Backup>,
}

/// The shares of a rekey, each encrypted to its holder.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Backup {
    pub nonce: String,
    /// OpenPGP messages, by the fingerprint of the holder's key.
    pub shares: BTreeMap<String, Vec<ByteBuf>>,
}

impl SealRecord {
    pub const JOIN_KEY: &str = "join key";

    pub(super) fn of_new_cluster() -> Self {
        Self { format: FORMAT, cluster_id: crate::random::uuid().to_string(), ..Self::default() }
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Marked {
            format: u32,
        }
        check_format(decode::<Marked>(stored)?.format)?;
        decode(stored)
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(encode(self)?.to_vec())
    }

    /// Nodes take their keys from the record alone, so keys change if and when the transaction commits.
    pub fn store(&self, txn: &mut Transaction<'_>) -> Result<()> {
        txn.put_unencrypted(keys::SEAL, self.encode()?)
    }

    pub fn without_handovers(self) -> Self {
        Self { handovers: Vec::new(), ..self }
    }

    pub fn lock(&self) -> Lock {
        Lock { config: self.config, auto: self.auto.clone(), rekeys: self.rekeys }
    }

    /// Whether shares that gave this key are the current ones, be they unseal keys or recovery keys.
    pub fn recognises(&self, shares_key: &Key) -> bool {
        self.auto.as_ref().map_or_else(|| self.unlock(shares_key).is_ok(), |auto| auto.recognises(shares_key))
    }

    pub fn open_join_key(&self, seal_key: &Key) -> Option<Key> {
        seal_key.unwrap(Self::JOIN_KEY, &self.join_key)
    }

    /// Gives the root key.
    pub(super) fn unlock(&self, seal_key: &Key) -> Result<Key> {
        check_format(self.format)?;
        seal_key.unwrap(&self.purpose(ROOT_KEY), &self.root_key).ok_or_else(|| match self.auto {
            Some(_) => Error::invalid("the seal key does not open the seal record, which has changed or is damaged"),
            None => Error::wrong_shares(),
        })
    }

    pub(super) fn put_under(&mut self, lock: &NewLock, root_key: &Key, join_key: &Key) -> Result<()> {
        self.format = if lock.auto.is_some() { FORMAT_WITH_AUTO_SEAL } else { FORMAT };
        (self.config, self.auto) = (lock.config, lock.auto.clone());
        self.root_key = lock.seal_key.wrap(&self.purpose(ROOT_KEY), root_key)?;
        self.join_key = lock.seal_key.wrap(Self::JOIN_KEY, join_key)?;
        Ok(())
    }

    fn purpose(&self, of: &str) -> String {
        [of, &self.auto.as_ref().map(|auto| auto.recovery_fingerprint(self.config)).unwrap_or_default()].concat()
    }

    pub(super) fn keyring(&self, root_key: &Key) -> Option<Keyring> {
        root_key.unwrap(&self.purpose(KEYRING), &self.keyring)
    }

    pub(super) fn with_keyring(self, root_key: &Key, keyring: &Keyring) -> Result<Self> {
        Ok(Self { keyring: root_key.wrap(&self.purpose(KEYRING), keyring)?, ..self })
    }

    pub(super) fn hand_over(&mut self, from: &Key, to: &Key) -> Result<()> {
        self.rekeys += 1;
        self.handovers.push(from.wrap(NEXT_ROOT_KEY, to)?.into());
        Ok(())
    }

    /// The newest root key that the handovers lead to from this one.
    pub(super) fn successor(&self, root_key: &Key) -> Key {
        self.handovers.iter().fold(root_key.clone(), |key, next| key.unwrap(NEXT_ROOT_KEY, next).unwrap_or(key))
    }
}

fn check_format(format: u32) -> Result<()> {
    let refusal =
        || Error::Invalid(format!("the cluster's records have format {format}, which this release cannot read"));
    if [FORMAT, FORMAT_WITH_AUTO_SEAL].contains(&format) { Ok(()) } else { Err(refusal()) }
}
