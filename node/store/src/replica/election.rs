//! When a follower gives its leader up and stands for election. Does no I/O.

use std::time::Duration;

use super::timing::Timing;

/// Followers that notice together stand one after another.
const STAGGER: Duration = Duration::from_millis(15);
const FIRST_RETRY: Duration = Duration::from_millis(60);

/// What a follower saw since it last looked.
#[derive(Clone, Copy, Default)]
pub(super) struct Sighting {
    /// Counts only time in which this process ran: silence during its own pause says nothing of the leader.
    pub elapsed: Duration,
    /// The leader sent something, this node is still answering it, or the vote changed.
    pub activity: bool,
    /// All of the leader's connections have closed, as they do when it crashes.
    pub hung_up: bool,
    /// The vote is for a candidate that has not yet won.
    pub election_under_way: bool,
    /// This node's place among the voters that might stand.
    pub rank: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Trust,
    /// Stop backing the leader, so that another's pre-vote can be granted.
    Doubt,
    Stand,
}

#[derive(Default)]
pub(super) struct Suspicion {
    silence: Duration,
    /// While in doubt: the time left until standing, and the wait that follows.
    countdown: Option<(Duration, Duration)>,
}

impl Suspicion {
    pub fn judge(&mut self, seen: Sighting, timing: &Timing) -> Verdict {
        if seen.activity {
            *self = Self::default();
            return Verdict::Trust;
        }
        self.silence += seen.elapsed;
        let gone = match seen.election_under_way {
            true => self.silence >= timing.election,
            false => seen.hung_up || self.silence >= timing.leader_silence,
        };
        match self.countdown {
            None if !gone => Verdict::Trust,
            None => {
                self.countdown = Some((STAGGER * seen.rank, FIRST_RETRY));
                Verdict::Doubt
            }
            Some((left, wait)) if left > seen.elapsed => {
                self.countdown = Some((left - seen.elapsed, wait));
                Verdict::Doubt
            }
            // Standing again abandons the last attempt, so the waits grow until a slow link has time to answer.
            Some((_, wait)) => {
                self.countdown = Some((wait + STAGGER * seen.rank, (wait * 2).min(timing.leader_silence)));
                Verdict::Stand
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds at which the follower stands, within the first two seconds.
    fn stands_at(seen: Sighting) -> Vec<u64> {
        let (mut suspicion, timing) = (Suspicion::default(), Timing::new(1));
        let seen = Sighting { elapsed: Duration::from_millis(5), ..seen };
        (0..2000).step_by(5).filter(|_| suspicion.judge(seen, &timing) == Verdict::Stand).collect()
    }

    #[test]
    fn a_crash_is_acted_on_at_once_and_by_rank() {
        assert_eq!(stands_at(Sighting { hung_up: true, ..Sighting::default() })[..4], [5, 65, 185, 425]);
        assert_eq!(stands_at(Sighting { hung_up: true, rank: 2, ..Sighting::default() })[0], 30);
    }

    #[test]
    fn silence_takes_longer() {
        assert_eq!(stands_at(Sighting::default())[0], 750);
    }

    #[test]
    fn an_election_under_way_is_left_to_finish() {
        assert_eq!(stands_at(Sighting { hung_up: true, election_under_way: true, ..Sighting::default() })[0], 600);
    }

    #[test]
    fn a_leader_that_is_heard_is_trusted() {
        assert_eq!(stands_at(Sighting { activity: true, ..Sighting::default() }), [0; 0]);
    }
}
