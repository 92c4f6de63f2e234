//! The keys behind the root key.

use serde::{Deserialize, Serialize};

use crate::barrier::Key;
use crate::error::Result;
use crate::time::Time;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keyring {
    /// Oldest first. A key's term is its place, counted from one.
    terms: Vec<Term>,
    /// Never rotated, since stored keys and tokens in the field are made with it.
    pub hash_key: Key,
    #[serde(default)]
    pub rotation: RotationConfig,
    /// Those that rekeys have replaced. They open the cluster's older snapshots once the old shares are gone.
    #[serde(default)]
    pub(super) retired_root_keys: Vec<Key>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Term {
    key: Key,
    installed: Time,
}

/// When a new term begins without being asked for.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct RotationConfig {
    pub enabled: bool,
    pub max_operations: u64,
    /// In seconds. Zero means never.
    pub interval: u64,
}

impl RotationConfig {
    /// Vault's range. Its end is the default.
    pub const OPERATIONS: std::ops::RangeInclusive<u64> = 1_000_000..=3_865_470_566;
}

impl Default for RotationConfig {
    fn default() -> Self {
        Self { enabled: true, max_operations: *Self::OPERATIONS.end(), interval: 0 }
    }
}

impl Keyring {
    pub fn generate() -> Result<Self> {
        Ok(Self::of(Key::generate()?, Key::generate()?))
    }

    pub fn of(key: Key, hash_key: Key) -> Self {
        let terms = vec![Term { key, installed: Time::now() }];
        Self { terms, hash_key, rotation: RotationConfig::default(), retired_root_keys: Vec::new() }
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.terms.iter().map(|term| &term.key)
    }

    pub fn term(&self) -> u32 {
        self.terms.len() as u32
    }

    /// When the newest term began.
    pub fn installed(&self) -> Time {
        self.terms.last().map(|term| term.installed).unwrap_or_default()
    }

    pub fn add_term(&mut self) -> Result<()> {
        self.terms.push(Term { key: Key::generate()?, installed: Time::now() });
        Ok(())
    }
}
