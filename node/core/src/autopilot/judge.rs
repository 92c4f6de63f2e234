//! Autopilot's decisions. Does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strongroom_store::{NodeId, Peer};

use crate::time::Time;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    pub cleanup_dead_servers: bool,
    pub last_contact_threshold: Duration,
    pub dead_server_last_contact_threshold: Duration,
    pub max_trailing_logs: u64,
    pub min_quorum: u64,
    pub server_stabilization_time: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cleanup_dead_servers: false,
            last_contact_threshold: Duration::from_secs(10),
            dead_server_last_contact_threshold: Duration::from_secs(24 * 3600),
            max_trailing_logs: 1000,
            min_quorum: 0,
            server_stabilization_time: Duration::from_secs(10),
        }
    }
}

/// What this leader has seen of each member. A new leader starts afresh, so it acts late rather than early.
#[derive(Default)]
pub(crate) struct Observations(Mutex<BTreeMap<NodeId, Observed>>);

#[derive(Clone, Copy)]
struct Observed {
    first_seen: Time,
    healthy: bool,
    since: Time,
}

pub(crate) struct Assessment {
    config: Config,
    now: Time,
    pub members: Vec<Assessed>,
}

pub(crate) struct Assessed {
    pub peer: Peer,
    pub healthy: bool,
    /// When it last became healthy, or unhealthy.
    pub stable_since: Time,
    pub silent_for: Duration,
    pub is_dead: bool,
    pub entries_behind: u64,
}

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    SetVote(String, bool),
    Remove(String),
}

impl Observations {
    pub(super) fn forget(&self) {
        self.0.lock().clear();
    }

    pub(super) fn assess(&self, config: Config, peers: Vec<Peer>, applied: u64, now: Time) -> Assessment {
        let mut observed = self.0.lock();
        observed.retain(|id, _| peers.iter().any(|peer| peer.seat.id == *id));
        let assess = |peer: Peer| {
            let entries_behind = applied.saturating_sub(peer.last_index);
            let is_in_touch = peer.last_heard.is_some_and(|age| age <= config.last_contact_threshold);
            let healthy = is_in_touch && entries_behind <= config.max_trailing_logs;
            let seen = observed.entry(peer.seat.id).or_insert(Observed { first_seen: now, healthy, since: now });
            if seen.healthy != healthy {
                (seen.healthy, seen.since) = (healthy, now);
            }
            let silent_for = peer.last_heard.unwrap_or(now.since(seen.first_seen));
            let is_dead = silent_for > config.dead_server_last_contact_threshold;
            Assessed { peer, healthy, stable_since: seen.since, silent_for, is_dead, entries_behind }
        };
        Assessment { config, now, members: peers.into_iter().map(assess).collect() }
    }
}

impl Assessment {
    pub fn is_healthy(&self) -> bool {
        self.members.iter().all(|member| member.healthy)
    }

    /// How many more voters can fail before the quorum is lost.
    pub fn failure_tolerance(&self) -> usize {
        self.voters().filter(|voter| voter.healthy).count().saturating_sub(self.voters().count() / 2 + 1)
    }

    /// Each holds only as long as no other has been taken.
    pub(super) fn steps(&self) -> impl Iterator<Item = Step> {
        let Self { config, now, .. } = self;
        let can_spare_a_voter = self.voters().count() as u64 > config.min_quorum;
        self.members.iter().filter_map(move |Assessed { peer, healthy, stable_since, is_dead, .. }| {
            let (name, votes, wants_vote) =
                (|| peer.seat.member.name.clone(), peer.seat.votes, peer.seat.member.wants_vote);
            let is_stable = *healthy && peer.is_ready && now.since(*stable_since) >= config.server_stabilization_time;
            match (votes, wants_vote) {
                _ if *is_dead && config.cleanup_dead_servers && (!votes || can_spare_a_voter) => {
                    Some(Step::Remove(name()))
                }
                (false, true) if is_stable => Some(Step::SetVote(name(), true)),
                // A demotion that an election cut short.
                (true, false) => Some(Step::SetVote(name(), false)),
                _ => None,
            }
        })
    }

    fn voters(&self) -> impl Iterator<Item = &Assessed> {
        self.members.iter().filter(|member| member.peer.seat.votes)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_store::{Member, Seat};

    use super::*;

    /// Each member is whether it votes, the seconds since it answered, and how far it is behind.
    fn assess(seen: &Observations, config: Config, second: u64, members: &[(bool, Option<u64>, u64)]) -> Assessment {
        let peer = |(id, (votes, heard, behind)): (u64, &(bool, Option<u64>, u64))| Peer {
            seat: Seat {
                id,
                votes: *votes,
                member: Member { name: id.to_string(), wants_vote: true, ..Member::default() },
            },
            last_heard: heard.map(Duration::from_secs),
            last_index: 5000 - behind,
            last_term: 1,
            is_ready: true,
        };
        seen.assess(
            config,
            (0..).zip(members).map(peer).collect(),
            5000,
            Time::default().plus(Duration::from_secs(second)),
        )
    }

    const WELL: (bool, Option<u64>, u64) = (true, Some(0), 0);

    #[test]
    fn falling_behind_starts_the_wait_for_a_vote_again() {
        let seen = Observations::default();
        let step =
            |second, behind| assess(&seen, Config::default(), second, &[WELL, (false, Some(0), behind)]).steps().next();
        assert_eq!([step(0, 0), step(9, 1001), step(10, 0), step(19, 1000)], [None, None, None, None]);
        assert_eq!(step(20, 0), Some(Step::SetVote("1".into(), true)));
    }

    #[test]
    fn a_dead_voter_goes_only_above_the_minimum_and_after_this_leaders_own_wait() {
        let dead_server_last_contact_threshold = Duration::from_secs(60);
        let config = Config {
            cleanup_dead_servers: true,
            min_quorum: 3,
            dead_server_last_contact_threshold,
            ..Config::default()
        };
        let (seen, members) = (Observations::default(), [(true, None, 0), WELL, WELL, WELL]);
        assert_eq!(assess(&seen, config, 1000, &members).steps().next(), None);
        assert_eq!(assess(&seen, config, 1061, &members[..3]).steps().next(), None);
        assert_eq!(
            assess(&seen, Config { cleanup_dead_servers: false, ..config }, 1061, &members).steps().next(),
            None
        );
        let assessment = assess(&seen, config, 1061, &members);
        assert_eq!((assessment.steps().next(), assessment.failure_tolerance()), (Some(Step::Remove("0".into())), 0));
    }
}
