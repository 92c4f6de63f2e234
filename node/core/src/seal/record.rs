//! The one stored record that a sealed node can read.

use serde::{Deserialize, Serialize};

use crate::barrier::{Barrier, Key, Keyring};
use crate::error::{Error, Result};
use crate::storage::decode;

/// The version of every record above the store.
const FORMAT: u32 = 1;
const ROOT_KEY: &str = "root key";
const KEYRING: &str = "keyring";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealConfig {
    pub shares: u8,
    pub threshold: u8,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealRecord {
    format: u32,
    pub cluster_id: String,
    pub config: SealConfig,
    /// Under the seal key. It is given to anyone who asks to join.
    #[serde(with = "serde_bytes")]
    pub join_key: Vec<u8>,
    /// Under the seal key.
    #[serde(with = "serde_bytes")]
    root_key: Vec<u8>,
    /// Under the root key.
    #[serde(with = "serde_bytes")]
    keyring: Vec<u8>,
}

impl SealRecord {
    pub const JOIN_KEY: &str = "join key";

    pub fn new(config: SealConfig, seal_key: &Key, keyring: &Keyring, join_key: &Key) -> Result<Self> {
        let root_key = Key::generate()?;
        Ok(Self {
            format: FORMAT,
            cluster_id: crate::random::uuid().to_string(),
            config,
            join_key: seal_key.wrap(Self::JOIN_KEY, join_key)?,
            root_key: seal_key.wrap(ROOT_KEY, &root_key)?,
            keyring: root_key.wrap(KEYRING, keyring)?,
        })
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Marked {
            format: u32,
        }
        check_format(decode::<Marked>(stored)?.format)?;
        decode(stored)
    }

    pub fn open(&self, seal_key: &Key) -> Result<Barrier> {
        check_format(self.format)?;
        let root_key: Key = seal_key.unwrap(ROOT_KEY, &self.root_key).ok_or_else(Error::wrong_shares)?;
        Barrier::new(&root_key.unwrap(KEYRING, &self.keyring).ok_or_else(|| Error::internal("the keyring is damaged"))?)
    }
}

fn check_format(format: u32) -> Result<()> {
    let refusal =
        || Error::Invalid(format!("the cluster's records have format {format}, which this release cannot read"));
    if format == FORMAT { Ok(()) } else { Err(refusal()) }
}
