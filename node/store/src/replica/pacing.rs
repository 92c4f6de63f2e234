//! When the next batch goes out.
//!
//! A batch costs every node a sync and several messages, however little it holds. While commits take longer than
//! they could, the machines are busy, so a batch waits a moment for its share of the writers. With half of them in
//! it, the other half have their requests read and their replies sent while it commits. A lone writer never waits.

use std::time::{Duration, Instant};

const LONGEST_GAP: Duration = Duration::from_millis(6);
/// The gap, as a multiple of the time that commits lose to waiting.
const GAP_FOR_DELAY: u32 = 3;
/// A little over half, since those who are between two requests are not counted.
const SHARE_OF_WRITERS: f64 = 0.55;
/// Each commit makes up one part in this many of what is usual.
const SMOOTHING: u32 = 8;

#[derive(Default)]
pub(super) struct Pacing {
    last_proposal: Option<Instant>,
    quickest: Option<Duration>,
    usual: Duration,
    usual_writers: f64,
}

impl Pacing {
    pub fn proposed(&mut self, now: Instant) {
        self.last_proposal = Some(now);
    }

    /// `writers` counts the transactions of this batch, and those that came while it was under way.
    pub fn committed(&mut self, took: Duration, writers: usize) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.usual = (self.usual * (SMOOTHING - 1) + took) / SMOOTHING;
        let (writers, smoothing) = (writers as f64, if writers > 1 { SMOOTHING } else { 1 });
        self.usual_writers += (writers - self.usual_writers) / f64::from(smoothing);
    }

    /// A batch with this many transactions waits no longer.
    pub fn enough(&self) -> usize {
        (self.usual_writers * SHARE_OF_WRITERS) as usize
    }

    /// When a batch with fewer goes out.
    pub fn deadline(&self) -> Option<Instant> {
        let delay = self.usual.saturating_sub(self.quickest?);
        Some(self.last_proposal? + LONGEST_GAP.min(delay * GAP_FOR_DELAY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After one commit that took 1,000 microseconds, and many that took `usual`.
    fn pacing(usual: u64, writers: usize) -> Pacing {
        let mut pacing = Pacing::default();
        pacing.committed(Duration::from_millis(1), 1);
        (0..200).for_each(|_| pacing.committed(Duration::from_micros(usual), writers));
        pacing
    }

    #[test]
    fn a_batch_waits_only_while_commits_are_slow() {
        let gap = |usual| {
            let (mut pacing, now) = (pacing(usual, 64), Instant::now());
            pacing.proposed(now);
            (pacing.deadline().unwrap() - now).as_micros().next_multiple_of(10)
        };
        assert_eq!([1000, 1500, 90_000].map(gap), [0, 1500, 6000]);
    }

    #[test]
    fn a_batch_waits_for_half_of_the_writers_and_one_who_is_left_alone_for_nobody() {
        assert_eq!([1, 3, 50].map(|writers| pacing(9000, writers).enough()), [0, 1, 27]);
        let mut left_alone = pacing(9000, 50);
        left_alone.committed(Duration::from_millis(9), 1);
        assert_eq!(left_alone.enough(), 0);
    }
}
