//! This node's token buckets, one for each quota and client address. They are neither stored nor replicated.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use hashlink::LruCache;
use parking_lot::Mutex;

use super::rates::Rate;

const SHARDS: usize = 32;
/// Beyond this, the client that has been quiet for longest is forgotten. All together take about 16 MiB.
const BUCKETS_PER_SHARD: usize = 4096;

type Key = (u64, Option<IpAddr>);

pub(crate) struct Limiter {
    shards: [Mutex<LruCache<Key, Bucket, RandomState>>; SHARDS],
    hasher: RandomState,
}

struct Bucket {
    tokens: f64,
    filled_at: Instant,
    blocked_at: Option<Instant>,
}

impl Default for Limiter {
    fn default() -> Self {
        let shard = |_| Mutex::new(LruCache::with_hasher(BUCKETS_PER_SHARD, RandomState::default()));
        Self { shards: std::array::from_fn(shard), hasher: RandomState::default() }
    }
}

impl Limiter {
    /// The error is how long the client must wait.
    pub(super) fn take(&self, quota: u64, client: Option<IpAddr>, rate: &Rate, now: Instant) -> Result<(), Duration> {
        let key = (quota, client.filter(|_| !rate.is_shared).map(|address| address.to_canonical()));
        let mut shard = self.shards[self.hasher.hash_one(key) as usize % SHARDS].lock();
        if let Some(bucket) = shard.get_mut(&key) {
            return bucket.take(rate, now);
        }
        let mut bucket = Bucket { tokens: capacity(rate), filled_at: now, blocked_at: None };
        let outcome = bucket.take(rate, now);
        shard.insert(key, bucket);
        outcome
    }
}

/// A rate below one still lets a request through now and then.
fn capacity(rate: &Rate) -> f64 {
    rate.requests.max(1.0)
}

impl Bucket {
    fn take(&mut self, rate: &Rate, now: Instant) -> Result<(), Duration> {
        let per_second = rate.requests / rate.interval.as_secs_f64();
        let earned = now.saturating_duration_since(self.filled_at).as_secs_f64() * per_second;
        (self.tokens, self.filled_at) = ((self.tokens + earned).min(capacity(rate)), now.max(self.filled_at));
        let served = |since| now.saturating_duration_since(since);
        let mut blocked =
            self.blocked_at.map_or(Duration::ZERO, |since| rate.block_interval.saturating_sub(served(since)));
        if blocked.is_zero() {
            if self.tokens >= 1.0 {
                self.tokens -= 1.0;
                return Ok(());
            }
            (self.blocked_at, blocked) = (Some(now), rate.block_interval);
        }
        let until_next = Duration::try_from_secs_f64((1.0 - self.tokens).max(0.0) / per_second);
        Err(until_next.unwrap_or(Duration::MAX).max(blocked))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn rate(requests: f64, block_seconds: u64) -> Rate {
        let (interval, block_interval) = (Duration::from_secs(8), Duration::from_secs(block_seconds));
        Rate { requests, interval, block_interval, is_shared: false }
    }

    /// The seconds that one client is told to wait at each of these seconds; zero if it is admitted.
    fn waits<const N: usize>(rate: &Rate, seconds: [u64; N]) -> [u64; N] {
        let (limiter, start) = (Limiter::default(), Instant::now());
        seconds
            .map(|at| limiter.take(1, None, rate, start + Duration::from_secs(at)).err().unwrap_or_default().as_secs())
    }

    #[test]
    fn a_bucket_refills_evenly_up_to_its_rate() {
        assert_eq!(waits(&rate(2.0, 0), [0, 0, 0, 1, 4, 4, 99, 99, 99]), [0, 0, 4, 3, 0, 4, 0, 0, 4]);
        assert_eq!(waits(&rate(0.5, 0), [0, 8, 16]), [0, 8, 0]);
    }

    #[test]
    fn a_block_outlasts_the_refill_and_is_not_lengthened_by_trying() {
        assert_eq!(waits(&rate(1.0, 60), [0, 1, 30, 60, 61, 61]), [0, 60, 31, 1, 0, 60]);
    }

    #[test]
    fn memory_is_bounded_and_a_flood_of_addresses_does_not_free_a_busy_client() {
        let (limiter, rate, now) = (Limiter::default(), rate(1.0, 0), Instant::now());
        let take = |address: IpAddr| limiter.take(1, Some(address), &rate, now).is_ok();
        let busy = Ipv4Addr::BROADCAST;
        assert!(take(busy.into()));
        for number in 0..(SHARDS * BUCKETS_PER_SHARD * 5 / 4) as u32 {
            assert!(take(Ipv4Addr::from(number).into()));
            assert!(number % 1000 != 0 || !take(busy.to_ipv6_mapped().into()));
        }
        assert!(limiter.shards.iter().all(|shard| shard.lock().len() <= BUCKETS_PER_SHARD));
    }
}
