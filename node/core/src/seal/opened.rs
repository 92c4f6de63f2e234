//! One seal record, opened. It never changes: a rotation or a rekey makes the record that comes next.

use std::sync::Arc;

use super::{Keyring, NewLock, SealRecord};
use crate::barrier::{Ciphers, Key};
use crate::cluster::Cluster;
use crate::error::{Error, Result};

pub(crate) struct Keys {
    pub record: SealRecord,
    pub keyring: Keyring,
    pub ciphers: Arc<Ciphers>,
    root_key: Key,
}

impl Keys {
    /// For a new cluster.
    pub fn generate(lock: &NewLock, join_key: &Key) -> Result<Self> {
        let (mut record, root_key) = (SealRecord::of_new_cluster(), Key::generate()?);
        record.put_under(lock, &root_key, join_key)?;
        Self::open(record.with_keyring(&root_key, &Keyring::generate()?)?, root_key)
    }

    pub fn unseal(record: SealRecord, seal_key: &Key) -> Result<Self> {
        let root_key = record.unlock(seal_key)?;
        Self::open(record, root_key)
    }

    /// Opens a later record of the same cluster. `None` if that takes its shares.
    pub(super) fn follow(&self, stored: &[u8]) -> Option<Self> {
        let record = SealRecord::decode(stored).ok().filter(|record| record.cluster_id == self.record.cluster_id)?;
        let root_key = record.successor(&self.root_key);
        Self::open(record, root_key).ok()
    }

    /// Opens an earlier record of the same cluster, whatever seal it is under.
    pub(super) fn earlier(&self, record: SealRecord) -> Result<Self> {
        let root_key = self.root_keys().find(|root_key| record.keyring(root_key).is_some());
        let refusal = "the running cluster's keys do not open this node's data; empty its data folder to join again";
        Self::open(record, root_key.ok_or_else(|| Error::invalid(refusal))?.clone())
    }

    fn open(record: SealRecord, root_key: Key) -> Result<Self> {
        let keyring = record.keyring(&root_key).ok_or_else(|| Error::internal("the keyring is damaged"))?;
        Ok(Self { ciphers: Ciphers::new(&keyring)?, record, keyring, root_key })
    }

    pub fn with_keyring(&self, keyring: &Keyring) -> Result<SealRecord> {
        self.record.clone().with_keyring(&self.root_key, keyring)
    }

    /// The root key and the join key are replaced with the seal key, since the old one has opened both.
    pub fn rekeyed(&self, lock: &NewLock) -> Result<SealRecord> {
        let (mut record, mut keyring, root_key) = (self.record.clone(), self.keyring.clone(), Key::generate()?);
        keyring.retired_root_keys.push(self.root_key.clone());
        record.put_under(lock, &root_key, &join_key_of(&root_key)?)?;
        record.hand_over(&self.root_key, &root_key)?;
        record.with_keyring(&root_key, &keyring)
    }

    /// The keyring of one of this cluster's own snapshots, to go under the current seal.
    pub(super) fn adopt(&self, of_snapshot: &SealRecord) -> Result<Keyring> {
        let keyring = self.root_keys().find_map(|root_key| of_snapshot.keyring(root_key));
        let mut keyring = keyring.ok_or_else(|| Error::invalid("the snapshot's keyring is not this cluster's"))?;
        keyring.retired_root_keys.clone_from(&self.keyring.retired_root_keys);
        Ok(keyring)
    }

    /// Whoever has it has opened the seal with the current shares.
    pub fn join_key(&self, cluster: &Cluster) -> Result<Key> {
        if self.record.rekeys == 0 { Ok(cluster.join_key.clone()) } else { join_key_of(&self.root_key) }
    }

    /// Every join key that the cluster has had.
    pub fn join_keys(&self, cluster: &Cluster) -> Result<Vec<Key>> {
        self.root_keys().skip(1).map(join_key_of).chain([Ok(cluster.join_key.clone())]).collect()
    }

    /// Oldest first.
    fn root_keys(&self) -> impl Iterator<Item = &Key> {
        self.keyring.retired_root_keys.iter().chain([&self.root_key])
    }
}

fn join_key_of(root_key: &Key) -> Result<Key> {
    root_key.derive(SealRecord::JOIN_KEY)
}
