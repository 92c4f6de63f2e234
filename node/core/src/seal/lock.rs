//! What it takes to come by the seal key. None of it is secret: a sealed node reads it, and a joining one is sent it.
//!
//! Under Shamir the shares give the seal key. Under an auto seal the KMS does, and the shares give a recovery key, which
//! is only recognised, unless the emergency unseal is on.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use sha2::{Digest, Sha256};

use super::SealConfig;
use crate::barrier::Key;
use crate::error::Result;
use crate::kms::Blob;

const PROOF: &str = "recovery key";
const EMERGENCY: &str = "emergency unseal";

#[derive(Clone)]
pub(crate) struct Lock {
    pub config: SealConfig,
    pub auto: Option<AutoLock>,
    pub rekeys: u32,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct AutoLock {
    /// The stanza that made `blob`.
    pub seal: SealName,
    /// The seal key, under the KMS's.
    pub blob: Blob,
    /// The seal that the last migration left. A node that still has it must not take the cluster back to it.
    pub abandoned: Option<SealName>,
    /// Nothing, under the recovery key.
    proof: ByteBuf,
    /// The seal key, under the recovery key.
    emergency: Option<ByteBuf>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealName {
    pub kind: String,
    /// As configured.
    pub key: String,
}

/// A lock that is about to be stored, with its key.
pub(crate) struct NewLock {
    pub config: SealConfig,
    pub auto: Option<AutoLock>,
    pub seal_key: Key,
}

impl Lock {
    pub fn has_emergency_unseal(&self) -> bool {
        self.auto.as_ref().is_some_and(AutoLock::has_emergency_unseal)
    }

    /// As `sys/seal-status` gives it.
    pub fn kind(&self) -> &str {
        self.auto.as_ref().map_or(super::SHAMIR, |auto| &auto.seal.kind)
    }
}

impl AutoLock {
    pub(super) fn new(seal: SealName, blob: Blob, recovery_key: &Key, for_emergency: Option<&Key>) -> Result<Self> {
        let emergency = for_emergency.map(|seal_key| recovery_key.wrap(EMERGENCY, seal_key)).transpose()?;
        let proof = recovery_key.wrap(PROOF, &())?.into();
        Ok(Self { seal, blob, abandoned: None, proof, emergency: emergency.map(Into::into) })
    }

    pub fn has_emergency_unseal(&self) -> bool {
        self.emergency.is_some()
    }

    pub(super) fn recognises(&self, recovery_key: &Key) -> bool {
        recovery_key.unwrap::<()>(PROOF, &self.proof).is_some()
    }

    pub(super) fn open_in_emergency(&self, recovery_key: &Key) -> Option<Key> {
        recovery_key.unwrap(EMERGENCY, self.emergency.as_ref()?)
    }

    /// The root key and the keyring are bound to this, so that whoever can write to a disk can neither put in recovery
    /// keys of their own nor turn the emergency unseal on.
    pub(super) fn recovery_fingerprint(&self, config: SealConfig) -> String {
        let mut hash = Sha256::new().chain_update([config.shares, config.threshold]);
        for part in [&self.proof].into_iter().chain(&self.emergency) {
            hash.update(Sha256::digest(part));
        }
        hex::encode(hash.finalize())
    }
}

impl NewLock {
    pub fn shamir(config: SealConfig, seal_key: &Key) -> Self {
        Self { config, auto: None, seal_key: seal_key.clone() }
    }
}

/// Escaped and cut short, since it may come from a snapshot or from a stranger's challenge.
impl std::fmt::Display for SealName {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let short = |text: &str| text.chars().take(200).collect::<String>();
        write!(out, "seal {:?} with the key {:?}", short(&self.kind), short(&self.key))
    }
}
