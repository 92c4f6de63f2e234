//! When the next batch goes out.
//!
//! A batch costs every node a sync and several messages, however little it holds. While commits take longer than
//! they could, the machines are busy, and spacing batches out makes them fewer and larger. A lone writer never waits.

use std::time::{Duration, Instant};

const LONGEST_GAP: Duration = Duration::from_millis(6);
/// The gap, as a multiple of the time that commits lose to waiting.
const GAP_FOR_DELAY: u32 = 3;
/// Each commit makes up one part in this many of the usual time.
const SMOOTHING: u32 = 8;

#[derive(Default)]
pub(super) struct Pacing {
    last_proposal: Option<Instant>,
    quickest: Option<Duration>,
    usual: Duration,
    has_company: bool,
}

impl Pacing {
    pub fn proposed(&mut self, now: Instant) {
        self.last_proposal = Some(now);
    }

    /// `writers` counts the transactions of this batch, and those that came while it was under way.
    pub fn committed(&mut self, took: Duration, writers: usize) {
        self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.usual = (self.usual * (SMOOTHING - 1) + took) / SMOOTHING;
        self.has_company = writers > 1;
    }

    /// The time before which no batch goes out unless it is full.
    pub fn not_before(&self) -> Option<Instant> {
        let delay = self.usual.saturating_sub(self.quickest?);
        self.has_company.then_some(self.last_proposal? + LONGEST_GAP.min(delay * GAP_FOR_DELAY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After many commits that took `usual` microseconds, and one that took 1,000.
    fn gap(usual: u64, writers: usize) -> u128 {
        let (mut pacing, now) = (Pacing::default(), Instant::now());
        pacing.committed(Duration::from_millis(1), 1);
        (0..200).for_each(|_| pacing.committed(Duration::from_micros(usual), writers));
        pacing.proposed(now);
        pacing.not_before().map_or(0, |at| (at - now).as_micros().next_multiple_of(10))
    }

    #[test]
    fn only_writers_in_company_wait_and_only_while_commits_are_slow() {
        assert_eq!([gap(9000, 1), gap(1000, 64), gap(1500, 64)], [0, 0, 500 * u128::from(GAP_FOR_DELAY)]);
        assert_eq!(gap(90_000, 64), LONGEST_GAP.as_micros());
    }
}
