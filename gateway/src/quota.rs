//! Counts of things in use, each bounded by a limit that a reload may change.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Quota(AtomicUsize);

/// Given back on drop.
pub struct Share<'q> {
    quota: &'q Quota,
    amount: usize,
}

impl Quota {
    pub fn used(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn empty_share(&self) -> Share<'_> {
        Share { quota: self, amount: 0 }
    }

    /// Takes one, whatever the limit.
    pub fn count(&self) -> Share<'_> {
        self.0.fetch_add(1, Relaxed);
        Share { quota: self, amount: 1 }
    }

    pub fn take(&self, limit: usize) -> Option<Share<'_>> {
        let mut share = self.empty_share();
        share.grow_to(1, limit).then_some(share)
    }
}

impl Share<'_> {
    /// Returns false, and stays as it was, if the quota would pass `limit`.
    #[must_use]
    pub fn grow_to(&mut self, amount: usize, limit: usize) -> bool {
        let more = amount.saturating_sub(self.amount);
        let within_limit = |used: usize| used.checked_add(more).filter(|used| *used <= limit);
        let granted = more == 0 || self.quota.0.fetch_update(Relaxed, Relaxed, within_limit).is_ok();
        if granted {
            self.amount += more;
        }
        granted
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        if self.amount > 0 {
            self.quota.0.fetch_sub(self.amount, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_refused_at_the_limit_and_returned_on_drop() {
        let quota = Quota::default();
        let mut share = quota.empty_share();
        assert!(share.grow_to(10, 10));
        assert!(!share.grow_to(11, 10));
        assert!(share.grow_to(3, 1), "what is already held is not asked for again");
        assert!(quota.take(10).is_none());
        assert_eq!(quota.used(), 10);
        drop(share);
        assert_eq!(quota.used(), 0);
    }
}
