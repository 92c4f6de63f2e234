//! The applied state as it was at one index.

use std::sync::Arc;

use bytes::Bytes;
use openraft::alias::{SnapshotMetaOf, StoredMembershipOf};
use rocksdb::{DBRawIterator, ReadOptions, Snapshot};
use serde::{Deserialize, Serialize};

use super::state::Generation;
use crate::error::Result;
use crate::format::{LogId, NodeId, Records, Session, StoredRoster, Types, decode};

// The state machine's own keys begin with a NUL, which sorts them before all others.
pub(super) const PROGRESS: &str = "\0progress";
pub(super) const ROSTER: &str = "\0roster";

pub(super) fn removed_key(id: NodeId) -> String {
    format!("\0removed/{id:016x}")
}

/// Stored in the same write as the changes that it counts.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub applied: Option<LogId>,
    pub session: Session,
    pub epoch: u32,
}

/// Never changes, however long it is kept.
pub struct View {
    pinned: Pinned,
    pub(crate) progress: Progress,
}

self_cell::self_cell! {
    struct Pinned {
        owner: Arc<Generation>,
        #[covariant]
        dependent: Snapshot,
    }
}

impl View {
    /// The caller is the generation's only writer, so `progress` is what the snapshot holds.
    pub(super) fn new(generation: Arc<Generation>, progress: Progress) -> Self {
        Self { pinned: Pinned::new(generation, |generation| generation.db.snapshot()), progress }
    }

    pub(super) fn load(generation: Arc<Generation>) -> Result<Self> {
        let progress = decode(generation.db.get_pinned(PROGRESS)?)?.unwrap_or_default();
        Ok(Self::new(generation, progress))
    }

    /// Zero if nothing has been applied.
    pub fn index(&self) -> u64 {
        self.progress.applied.map_or(0, |applied| applied.index)
    }

    /// Raised by a restore and by recovery from a lost quorum. Indexes never go backwards within one.
    pub fn epoch(&self) -> u32 {
        self.progress.epoch
    }

    /// The term of the last entry applied.
    pub fn term(&self) -> u64 {
        self.progress.applied.map_or(0, |applied| applied.term)
    }

    /// All records in order, about a megabyte of them at a time.
    pub fn records(&self) -> impl Iterator<Item = Result<Records>> {
        self.chunks_after(Some(Bytes::from_static(b"\0\xff")))
    }

    pub(crate) fn chunks_after(&self, mut last: Option<Bytes>) -> impl Iterator<Item = Result<Records>> {
        std::iter::from_fn(move || {
            let chunk = self.chunk_after(last.as_deref());
            if let Ok(chunk) = &chunk {
                last = Some(chunk.last()?.0.clone());
            }
            Some(chunk)
        })
    }

    pub fn get(&self, key: &str) -> Result<Option<impl AsRef<[u8]>>> {
        Ok(self.pinned.borrow_dependent().get_pinned(key)?)
    }

    /// What [`Changes::put_index`](crate::Changes::put_index) stored.
    pub fn index_at(&self, key: &str) -> Result<Option<u64>> {
        Ok(self.get(key)?.and_then(|stored| stored.as_ref().try_into().ok()).map(u64::from_be_bytes))
    }

    pub(crate) fn iterator(&self, until: Option<&str>) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        match until {
            Some(until) => options.set_iterate_upper_bound(until),
            None => options.fill_cache(false),
        }
        self.pinned.borrow_dependent().raw_iterator_opt(options)
    }

    /// The keys and values after `last`, up to about a megabyte of them. Empty at the end.
    pub(crate) fn chunk_after(&self, last: Option<&[u8]>) -> Result<Records> {
        let (mut stored, mut chunk, mut size) = (self.iterator(None), Vec::new(), 0);
        stored.seek(last.map(|last| [last, b"\0"].concat()).unwrap_or_default());
        while let Some((key, value)) = stored.item().filter(|_| size < 1 << 20) {
            size += key.len() + value.len();
            chunk.push((key.to_vec().into(), value.to_vec().into()));
            stored.next();
        }
        stored.status()?;
        Ok(chunk)
    }

    pub(crate) fn is_removed(&self, id: NodeId) -> Result<bool> {
        Ok(self.get(&removed_key(id))?.is_some())
    }

    pub(crate) fn meta(&self) -> Result<SnapshotMetaOf<Types>> {
        let roster = decode::<StoredRoster>(self.get(ROSTER)?)?;
        let last_membership = roster.map(StoredMembershipOf::<Types>::try_from).transpose()?.unwrap_or_default();
        Ok(SnapshotMetaOf::<Types> { last_log_id: self.progress.applied.map(Into::into), last_membership })
    }

    pub(super) fn generation(&self) -> &Arc<Generation> {
        self.pinned.borrow_owner()
    }
}
