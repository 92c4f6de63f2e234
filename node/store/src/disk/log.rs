//! The Raft log. Entries are readable as soon as they are appended; one thread syncs them in groups.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use openraft::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use rocksdb::{DB, ReadOptions, WriteBatch};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Folder;
use super::tail::Tail;
use crate::error::{Error, Result};
use crate::format::{Entry, LogId, NodeId, Payload, Roster, Types, Vote, decode, encode};

const ENTRY: u8 = b'e';
const AFTER_ENTRIES: [u8; 1] = [ENTRY + 1];
const VOTE: &str = "raft/vote";
const PURGED: &str = "raft/purged";
const NODE_ID: &str = "raft/id";
const GENERATION: &str = "raft/generation";
const REMOVED: &str = "raft/removed";
const NODE_RECORD: &str = "node/";
/// One message to a follower holds about this much, so that catching up needs little memory.
pub(super) const BYTES_PER_MESSAGE: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct Log(Arc<Shared>);

struct Shared {
    db: Arc<DB>,
    /// In memory there is nothing to sync, and RocksDB refuses to try.
    has_disk: bool,
    /// Read twice for each replication message.
    vote: Mutex<Option<Vote>>,
    tail: Mutex<Tail>,
    bytes_appended: AtomicU64,
    syncer: mpsc::Sender<OnSynced>,
}

type OnSynced = Box<dyn FnOnce(Result<()>) + Send>;

impl Log {
    pub fn open(folder: &Folder) -> Result<Self> {
        let db = Arc::new(folder.open_log()?);
        let (syncer, requests) = mpsc::channel::<OnSynced>();
        let (synced, has_disk) = (Arc::downgrade(&db), matches!(folder, Folder::Disk { .. }));
        std::thread::Builder::new().name("log-sync".into()).spawn(move || {
            let mut outcome = Ok(());
            while let Ok(first) = requests.recv() {
                let waiting: Vec<_> = [first].into_iter().chain(requests.try_iter()).collect();
                let start = std::time::Instant::now();
                // After one failure the kernel may have dropped the pages, so no later success means anything.
                outcome = outcome.and_then(|()| Ok(synced.upgrade().ok_or(Error::Stopped)?.flush_wal(has_disk)?));
                crate::metrics::synced(start.elapsed());
                waiting.into_iter().for_each(|report| report(outcome.clone()));
            }
        })?;
        let vote = Mutex::new(decode(db.get_pinned(VOTE)?)?);
        Ok(Self(Arc::new(Shared {
            db,
            has_disk,
            vote,
            tail: Mutex::default(),
            bytes_appended: AtomicU64::new(0),
            syncer,
        })))
    }

    pub fn node_id(&self) -> Result<Option<NodeId>> {
        self.get(NODE_ID)
    }

    pub fn generation(&self) -> Result<Option<u64>> {
        self.get(GENERATION)
    }

    pub fn set_generation(&self, generation: u64) -> Result<()> {
        self.put_durably(GENERATION, &encode(&generation)?)
    }

    pub fn is_removed(&self) -> Result<bool> {
        Ok(self.0.db.get_pinned(REMOVED)?.is_some())
    }

    pub fn mark_removed(&self) -> Result<()> {
        self.put_durably(REMOVED, &[])
    }

    pub fn node_record(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.0.db.get([NODE_RECORD, key].concat())?)
    }

    pub fn set_node_record(&self, key: &str, value: &[u8]) -> Result<()> {
        self.put_durably(&[NODE_RECORD, key].concat(), value)
    }

    /// Becomes another node with another state, in one step. Node records stay.
    pub fn start_over(&self, id: NodeId, generation: u64) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.0.tail.lock().clear();
        batch.delete_range([ENTRY], AFTER_ENTRIES);
        [VOTE, PURGED, REMOVED].into_iter().for_each(|key| batch.delete(key));
        batch.put(NODE_ID, encode(&id)?);
        batch.put(GENERATION, encode(&generation)?);
        self.0.db.write(batch)?;
        *self.0.vote.lock() = None;
        Ok(self.0.db.flush_wal(self.0.has_disk)?)
    }

    /// Since the process started.
    pub fn bytes_appended(&self) -> u64 {
        self.0.bytes_appended.load(Ordering::Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        super::bytes_in(&self.0.db)
    }

    pub fn is_purged(&self, index: u64) -> bool {
        self.get::<LogId>(PURGED).is_ok_and(|purged| purged.is_some_and(|purged| purged.index >= index))
    }

    /// Gives back the space of purged entries.
    pub fn compact(&self) {
        super::compact(&self.0.db);
    }

    /// The ID of the last entry, or of the last that was purged.
    pub fn last_id(&self) -> Result<Option<LogId>> {
        Ok(self.last_entry()?.map(|entry| entry.log_id.into()).or(self.get(PURGED)?))
    }

    /// The newest roster among the entries from `from` on.
    pub fn last_roster(&self, from: u64) -> Result<Option<Roster>> {
        let mut stored = self.entries(from, u64::MAX);
        stored.seek_to_last();
        while let Some(entry) = decode::<Entry>(stored.value())? {
            if let Payload::Roster(roster) = entry.payload {
                return Ok(Some(roster));
            }
            stored.prev();
        }
        stored.status()?;
        Ok(None)
    }

    /// Appends entries that no leader made, and raises the vote to match, in one step. With `after_state`, the log
    /// ends before the state does, and is replaced.
    pub fn append_offline(&self, entries: &[Entry], after_state: Option<LogId>) -> Result<()> {
        let (mut batch, mut vote) = (WriteBatch::default(), self.0.vote.lock());
        self.0.tail.lock().clear();
        if let Some(applied) = after_state {
            batch.delete_range([ENTRY], AFTER_ENTRIES);
            batch.put(PURGED, encode(&applied)?);
        }
        for entry in entries {
            batch.put(entry_key(entry.id.index), encode(entry)?);
            if vote.is_none_or(|vote| vote.term <= entry.id.term) {
                *vote = Some(Vote { term: entry.id.term + 1, candidate: 0, committed: false });
            }
        }
        if let Some(vote) = *vote {
            batch.put(VOTE, encode(&vote)?);
        }
        self.0.db.write(batch)?;
        Ok(self.0.db.flush_wal(self.0.has_disk)?)
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        decode(self.0.db.get_pinned(key)?)
    }

    fn put_durably(&self, key: &str, value: &[u8]) -> Result<()> {
        self.0.db.put(key, value)?;
        Ok(self.0.db.flush_wal(self.0.has_disk)?)
    }

    fn write_then(&self, batch: WriteBatch, on_synced: impl FnOnce(Result<()>) + Send + 'static) -> Result<()> {
        self.0.db.write(batch)?;
        self.0.syncer.send(Box::new(on_synced)).map_err(|_| Error::Stopped)
    }

    async fn write_durably(&self, batch: WriteBatch) -> Result<()> {
        let (report, synced) = oneshot::channel();
        self.write_then(batch, |outcome| drop(report.send(outcome)))?;
        synced.await.map_err(|_| Error::Stopped)?
    }

    fn entries(&self, from: u64, until: u64) -> rocksdb::DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(entry_key(from));
        options.set_iterate_upper_bound(entry_key(until.max(from)));
        options.fill_cache(false);
        self.0.db.raw_iterator_opt(options)
    }

    fn read(&self, from: u64, until: u64, mut byte_budget: usize) -> Result<Vec<EntryOf<Types>>> {
        if let Some(entries) = self.0.tail.lock().get(from, until) {
            return Ok(entries);
        }
        let (mut stored, mut entries) = (self.entries(from, until), Vec::new());
        stored.seek_to_first();
        while let Some(bytes) = stored.value().filter(|_| byte_budget > 0) {
            byte_budget = byte_budget.saturating_sub(bytes.len());
            entries.push(postcard::from_bytes::<Entry>(bytes)?.try_into()?);
            stored.next();
        }
        stored.status()?;
        Ok(entries)
    }

    fn last_entry(&self) -> Result<Option<EntryOf<Types>>> {
        let mut stored = self.entries(0, u64::MAX);
        stored.seek_to_last();
        stored.status()?;
        decode::<Entry>(stored.value())?.map(Entry::try_into).transpose()
    }
}

fn entry_key(index: u64) -> [u8; 9] {
    let mut key = [ENTRY; 9];
    key[1..].copy_from_slice(&index.to_be_bytes());
    key
}

fn bounds(range: &impl RangeBounds<u64>) -> (u64, u64) {
    let from = match range.start_bound() {
        Bound::Included(index) => *index,
        Bound::Excluded(index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let until = match range.end_bound() {
        Bound::Included(index) => index.saturating_add(1),
        Bound::Excluded(index) => *index,
        Bound::Unbounded => u64::MAX,
    };
    (from, until)
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let (from, until) = bounds(&range);
        Ok(self.read(from, until, usize::MAX)?)
    }

    async fn limited_get_log_entries(&mut self, from: u64, until: u64) -> io::Result<Vec<EntryOf<Types>>> {
        Ok(self.read(from, until, BYTES_PER_MESSAGE)?)
    }

    /// Feeds the state machine, which after a restart may have far more to apply than fits in memory.
    async fn entries_stream<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> impl futures_util::Stream<Item = io::Result<EntryOf<Types>>> + Send {
        let (mut next, until) = bounds(&range);
        let log = self.clone();
        let chunks = std::iter::from_fn(move || {
            let chunk = (next < until).then(|| log.read(next, until, BYTES_PER_MESSAGE))?;
            next = chunk.as_ref().ok().and_then(|chunk| chunk.last()).map_or(until, |last| last.log_id.index + 1);
            Some(chunk.map_or_else(|error| vec![Err(error.into())], |chunk| chunk.into_iter().map(Ok).collect()))
        });
        futures_util::stream::iter(chunks.flatten())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.vote.lock().map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.get::<LogId>(PURGED)?.map(Into::into);
        Ok(LogState { last_purged_log_id, last_log_id: self.last_id()?.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Vote::from(*vote);
        let mut batch = WriteBatch::default();
        batch.put(VOTE, encode(&vote)?);
        self.write_durably(batch).await?;
        *self.0.vote.lock() = Some(vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let (mut batch, mut appended) = (WriteBatch::default(), Vec::new());
        for entry in entries {
            let encoded = encode(&Entry::from(entry.clone()))?;
            batch.put(entry_key(entry.log_id.index), &encoded);
            appended.push((entry, encoded.len()));
        }
        self.0.bytes_appended.fetch_add(batch.size_in_bytes() as u64, Ordering::Relaxed);
        self.write_then(batch, |outcome| callback.io_completed(outcome.map_err(Into::into)))?;
        appended.into_iter().for_each(|(entry, bytes)| self.0.tail.lock().push(entry, bytes));
        Ok(())
    }

    /// Synced, since the state may reach the disk at any time, and must never get ahead of entries that it replaced.
    async fn truncate_after(&mut self, last_kept: Option<LogIdOf<Types>>) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        self.0.tail.lock().clear();
        batch.delete_range(entry_key(last_kept.map_or(0, |id| id.index + 1)).as_slice(), &AFTER_ENTRIES);
        Ok(self.write_durably(batch).await?)
    }

    async fn purge(&mut self, last_purged: LogIdOf<Types>) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        self.0.tail.lock().clear();
        batch.put(PURGED, encode(&LogId::from(last_purged))?);
        batch.delete_range(entry_key(0), entry_key(last_purged.index + 1));
        Ok(self.write_then(batch, drop)?)
    }
}
