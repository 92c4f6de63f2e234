//! An unsealed node's keys, kept in step with the stored seal record.
//!
//! The apply loop shows it each new record before any view shows a value under that record's keys. A transaction on
//! the leader also sees records that are proposed but not applied; the keys that it takes from those are never installed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, ArcSwapOption};
use strongroom_store::{Change, Observer, Reader, View};

use super::Keys;
use crate::barrier::{Barrier, Ciphers};
use crate::error::Result;
use crate::storage::keys::SEAL;
use crate::storage::{Cache, Transaction};

pub(crate) struct OpenSeal {
    pub cluster_id: String,
    pub barrier: Arc<Barrier>,
    era: ArcSwap<Era>,
    /// The last proposed record that a transaction met, so that the next need not open it again.
    proposed: ArcSwapOption<(Vec<u8>, Arc<Keys>)>,
    /// The index from which the state is under keys that this node lacks.
    lost_at: AtomicU64,
}

/// Within an era terms are only added, so its newest keys serve all its views. A restore begins another, in which a
/// term's number may stand for another key.
struct Era {
    first_epoch: u32,
    keys: Arc<Keys>,
    /// For requests that were under way at the restore.
    before: Arc<Keys>,
}

/// Tells the keys and the cache of changes. Raft may outlive the unsealing, and must not keep the keys in memory.
pub(super) struct Listeners(pub Weak<OpenSeal>, pub Arc<Cache>);

impl OpenSeal {
    pub fn new(keys: Keys, epoch: u32) -> Result<Arc<Self>> {
        let keys = Arc::new(keys);
        Ok(Arc::new(Self {
            cluster_id: keys.record.cluster_id.clone(),
            barrier: Arc::new(Barrier::new(&keys.keyring)?),
            era: ArcSwap::from_pointee(Era { first_epoch: epoch, before: keys.clone(), keys }),
            proposed: ArcSwapOption::empty(),
            lost_at: AtomicU64::new(u64::MAX),
        }))
    }

    /// The newest that this node has applied.
    pub fn keys(&self) -> Arc<Keys> {
        self.era.load().keys.clone()
    }

    pub fn opens(&self, view: &View) -> bool {
        view.index() < self.lost_at.load(Ordering::Acquire)
    }

    pub fn ciphers_at(&self, view: &View) -> Arc<Ciphers> {
        self.era.load().keys_at(view).ciphers.clone()
    }

    /// For a transaction that is about to have its turn.
    pub fn keys_ahead(&self, reader: &Reader<'_>) -> Result<Arc<Keys>> {
        self.keys_over(reader.view(), reader.pending(SEAL).flatten().map(AsRef::as_ref))
    }

    pub fn keys_in(&self, txn: &Transaction<'_>) -> Result<Arc<Keys>> {
        self.keys_over(txn.view(), txn.written(SEAL).flatten())
    }

    fn keys_over(&self, view: &View, proposed: Option<&[u8]>) -> Result<Arc<Keys>> {
        let applied = self.era.load().keys_at(view).clone();
        let Some(proposed) = proposed else { return Ok(applied) };
        if let Some((_, keys)) = self.proposed.load().as_deref().filter(|(record, _)| record == proposed) {
            return Ok(keys.clone());
        }
        // It fails only if another leader's record has been applied, and then the transaction is doomed.
        let keys = Arc::new(applied.follow(proposed).ok_or(strongroom_store::Error::NoLeader)?);
        self.proposed.store(Some(Arc::new((proposed.into(), keys.clone()))));
        Ok(keys)
    }

    /// Only the apply loop calls this. `epoch` is that of a state which replaces the whole.
    fn install(&self, index: u64, stored: Option<&[u8]>, epoch: Option<u32>) {
        let era = self.era.load_full();
        let Some(keys) = stored.and_then(|stored| era.keys.follow(stored)).map(Arc::new) else {
            self.lost_at.fetch_min(index, Ordering::Release);
            return;
        };
        if keys.record.rekeys != era.keys.record.rekeys {
            let (rekeys, lock) = (keys.record.rekeys, keys.record.lock());
            match &lock.auto {
                Some(auto) => tracing::warn!(rekeys, "from now on this node is unsealed by {}", auto.seal),
                None => tracing::warn!(rekeys, "from now on this node is unsealed with the new shares"),
            }
        } else if let Some(auto) = keys.record.auto.as_ref().filter(|_| keys.record.auto != era.keys.record.auto) {
            tracing::info!(key = ?auto.blob.key_id, "the seal key has been re-wrapped");
        } else if keys.keyring.term() != era.keys.keyring.term() {
            tracing::info!(term = keys.keyring.term(), "values are encrypted under another key from now on");
        } else if keys.record.handovers.len() < era.keys.record.handovers.len() {
            tracing::info!(rekeys = keys.record.rekeys, "every member has the new root key");
        }
        let (first_epoch, before) = match epoch.filter(|epoch| *epoch > era.first_epoch) {
            Some(epoch) => (epoch, era.keys.clone()),
            None => (era.first_epoch, era.before.clone()),
        };
        self.barrier.install(keys.ciphers.clone());
        self.era.store(Arc::new(Era { first_epoch, keys, before }));
    }
}

impl Era {
    fn keys_at(&self, view: &View) -> &Arc<Keys> {
        if view.epoch() < self.first_epoch { &self.before } else { &self.keys }
    }
}

impl Observer for Listeners {
    fn changing(&self, index: u64, change: Change<'_>) {
        if let Change::Put { key: SEAL, value } = change
            && let Some(seal) = self.0.upgrade()
        {
            seal.install(index, Some(value), None);
        }
        self.1.changing(index, change);
    }

    fn replacing(&self, next: &View) {
        if let Some(seal) = self.0.upgrade() {
            let stored = next.get(SEAL).ok().flatten();
            seal.install(next.index(), stored.as_ref().map(AsRef::as_ref), Some(next.epoch()));
        }
        self.1.replacing(next);
    }
}
