//! The node's one cache: decrypted, parsed records by storage key, bounded in bytes.
//!
//! The apply loop evicts a key before any view shows its change. So an entry is true of every view from the one that
//! it was read in to the newest, and a transaction may use it unless its own view is older than that.

use std::any::Any;
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashlink::LruCache;
use parking_lot::Mutex;
use strongroom_store::{Change, Observer, View};

const SHARDS: usize = 32;
/// What an entry costs beyond its key and its encoded record.
const OVERHEAD: usize = 256;

/// `None` says that the key is absent.
pub(super) type Cached = Option<Arc<dyn Any + Send + Sync>>;

pub(crate) struct Cache {
    shards: [Mutex<Shard>; SHARDS],
    bytes_per_shard: usize,
    hasher: RandomState,
}

struct Shard {
    entries: LruCache<Box<str>, Entry, RandomState>,
    bytes: usize,
    /// What was read in an older view may be out of date already, and is not admitted.
    last_change: u64,
    lookups: [u64; 2],
}

struct Entry {
    value: Cached,
    read_at: u64,
    bytes: usize,
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let shard = |_| {
            let entries = LruCache::with_hasher(usize::MAX, RandomState::default());
            Mutex::new(Shard { entries, bytes: 0, last_change: 0, lookups: [0; 2] })
        };
        Self { shards: std::array::from_fn(shard), bytes_per_shard: bytes / SHARDS, hasher: RandomState::default() }
    }

    pub(super) fn get(&self, key: &str, view_index: u64) -> Option<Cached> {
        let mut shard = self.shard(key).lock();
        let hit = shard.entries.get(key).filter(|entry| entry.read_at <= view_index).map(|entry| entry.value.clone());
        shard.lookups[usize::from(hit.is_none())] += 1;
        hit
    }

    pub(super) fn insert(&self, key: &str, value: Cached, encoded_bytes: usize, read_at: u64) {
        let bytes = key.len() + encoded_bytes + OVERHEAD;
        let mut shard = self.shard(key).lock();
        if read_at < shard.last_change || bytes > self.bytes_per_shard {
            return;
        }
        shard.bytes += bytes;
        shard.bytes -= shard.entries.insert(key.into(), Entry { value, read_at, bytes }).map_or(0, |old| old.bytes);
        while shard.bytes > self.bytes_per_shard
            && let Some((_, oldest)) = shard.entries.remove_lru()
        {
            shard.bytes -= oldest.bytes;
        }
    }

    pub fn bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().bytes).sum()
    }

    /// Hits and misses. They are counted under the shards' locks, which a look-up takes anyway.
    pub fn lookups(&self) -> [u64; 2] {
        let of = |outcome: usize| self.shards.iter().map(|shard| shard.lock().lookups[outcome]).sum();
        [of(0), of(1)]
    }

    /// Empties it for good.
    pub fn close(&self) {
        self.evict_all(u64::MAX, |_| true);
    }

    fn shard(&self, key: &str) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }

    fn evict_all(&self, index: u64, is_affected: impl Fn(&str) -> bool) {
        for shard in &self.shards {
            let shard = &mut *shard.lock();
            shard.last_change = shard.last_change.max(index);
            shard.entries.retain(|key, entry| {
                let stays = !is_affected(key);
                shard.bytes -= if stays { 0 } else { entry.bytes };
                stays
            });
        }
    }
}

impl Observer for Cache {
    fn changing(&self, index: u64, change: Change<'_>) {
        match change {
            Change::Put { key, .. } | Change::PutIndex { key } | Change::Delete { key } => {
                let mut shard = self.shard(key).lock();
                shard.last_change = shard.last_change.max(index);
                shard.bytes -= shard.entries.remove(key).map_or(0, |old| old.bytes);
            }
            Change::DeleteRange { from, until } => self.evict_all(index, |key| (from..until).contains(&key)),
        }
    }

    fn replacing(&self, next: &View) {
        self.evict_all(next.index(), |_| true);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        /// A key's value is the index of its last change. Readers lag by up to three views.
        #[test]
        fn a_hit_is_what_the_view_holds(steps in prop::collection::vec((0..5_u8, 0..3_usize, 0..4_usize), 0..60)) {
            let (cache, mut views) = (Cache::new(1 << 20), vec![[0_u64; 3]]);
            for (action, place, lag) in steps {
                let (key, index) = (["a", "b", "c"][place], views.len() as u64);
                let mut next = *views.last().unwrap();
                match action {
                    0 => {
                        cache.changing(index, Change::Delete { key });
                        next[place] = index;
                    }
                    1 => {
                        cache.changing(index, Change::DeleteRange { from: "a", until: key });
                        next[..place].fill(index);
                    }
                    _ => {
                        let view = (views.len() - 1).saturating_sub(lag);
                        match cache.get(key, view as u64) {
                            Some(hit) => prop_assert_eq!(*hit.unwrap().downcast::<u64>().unwrap(), views[view][place]),
                            None => cache.insert(key, Some(Arc::new(views[view][place])), 8, view as u64),
                        }
                        continue;
                    }
                }
                views.push(next);
            }
        }
    }

    #[test]
    fn it_is_bounded_and_stays_empty_once_closed() {
        let cache = Cache::new(SHARDS * 10_000);
        let fill = || (0..2000).for_each(|key| cache.insert(&key.to_string(), None, 700, 1));
        let held = || (0..2000).filter(|key| cache.get(&key.to_string(), 1).is_some()).count();
        fill();
        assert_eq!(held(), SHARDS * 10);
        cache.close();
        fill();
        assert_eq!(held(), 0);
    }
}
