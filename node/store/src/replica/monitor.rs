//! The loop that watches Raft: it publishes the status, sends heartbeats and calls elections.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use openraft::alias::{StoredMembershipOf, VoteOf};
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use openraft::raft::TransferLeaderRequest;
use openraft::{Instant as _, ServerState};

use super::election::{Sighting, Suspicion, Verdict};
use super::{Condition, Replica, Status};
use crate::disk::blocking;
use crate::format::Types;

const TICK: Duration = Duration::from_millis(25);
const TICK_IN_DOUBT: Duration = Duration::from_millis(4);

/// What one look at Raft's metrics gives.
struct Glance {
    vote: VoteOf<Types>,
    is_leader: bool,
    roster: Arc<StoredMembershipOf<Types>>,
    quorum_age: Option<Duration>,
}

struct Monitor<'r> {
    replica: &'r Replica,
    last_look: Instant,
    last_heartbeat: Instant,
    vote: Option<VoteOf<Types>>,
    /// How many appends the leader had sent when this vote was first seen, and at the last look.
    appends: (u64, u64),
    suspicion: Suspicion,
    verdict: Verdict,
}

impl Replica {
    pub(super) async fn monitor(self: Arc<Self>) {
        let why = tokio::select! {
            fatal = Monitor::new(&self).run() => {
                if self.stop.is_cancelled() {
                    return;
                }
                let cause = fatal.map_or_else(|fatal| fatal.to_string(), |never| match never {});
                tracing::error!(cause, "storage has failed, so this node steps aside; mend the cause and restart it");
                Condition::Failed(cause)
            }
            () = self.links.removed.cancelled() => {
                tracing::warn!("this node has been removed from its cluster");
                let log = self.log.clone();
                if let Err(error) = blocking(move || log.mark_removed()).await {
                    tracing::error!(%error, "cannot record the removal");
                }
                Condition::Removed
            }
        };
        self.halt_soon(why);
    }

    pub(super) async fn catch_up(self: Arc<Self>) {
        let index = loop {
            match self.read_index().await {
                Ok(index) => break index,
                Err(_) => self.pause().await,
            }
        };
        self.wait_applied(index).await;
        self.caught_up.store(true, Ordering::Relaxed);
        self.status.send_modify(|_| {});
    }
}

impl<'r> Monitor<'r> {
    fn new(replica: &'r Replica) -> Self {
        Self {
            replica,
            last_look: Instant::now(),
            last_heartbeat: Instant::now(),
            vote: None,
            appends: (0, 0),
            suspicion: Suspicion::default(),
            verdict: Verdict::Trust,
        }
    }

    async fn run(mut self) -> Result<std::convert::Infallible, Fatal<Types>> {
        let mut role = self.replica.raft.server_metrics();
        loop {
            let glance = self.glance()?;
            match glance.is_leader {
                true => self.lead(&glance).await?,
                false => self.follow(&glance).await?,
            }
            self.publish(&glance);
            let is_settled =
                self.replica.status.borrow().leading || !glance.is_leader && self.verdict == Verdict::Trust;
            let is_recent = self.replica.contact.quorum_is_within(self.replica.timing.cut_off);
            let tick = if is_settled || !is_recent && !glance.is_leader { TICK } else { TICK_IN_DOUBT };
            tokio::select! {
                () = tokio::time::sleep(tick) => {}
                Ok(()) = role.changed() => {}
                () = self.replica.contact.hung_up.notified() => {}
            }
        }
    }

    fn glance(&self) -> Result<Glance, Fatal<Types>> {
        let metrics = self.replica.raft.metrics();
        let metrics = metrics.borrow_watched();
        metrics.running_state.clone()?;
        Ok(Glance {
            vote: metrics.vote,
            is_leader: metrics.state == ServerState::Leader,
            roster: metrics.membership_config.clone(),
            quorum_age: metrics.last_quorum_acked.as_ref().map(|at| at.elapsed()),
        })
    }

    async fn lead(&mut self, glance: &Glance) -> Result<(), Fatal<Types>> {
        (self.vote, self.verdict) = (None, Verdict::Trust);
        if let Some(age) = self.is_only_voter(glance).then_some(Duration::ZERO).or(glance.quorum_age) {
            self.replica.contact.saw_quorum(age);
        }
        if self.last_heartbeat.elapsed() >= self.replica.timing.heartbeat {
            self.last_heartbeat = Instant::now();
            self.replica.raft.trigger().heartbeat().await?;
        }
        Ok(())
    }

    async fn follow(&mut self, glance: &Glance) -> Result<(), Fatal<Types>> {
        let (replica, leader) = (self.replica, glance.vote.leader_id.node_id);
        let caller = replica.contact.caller(leader);
        let is_new_vote = self.vote.replace(glance.vote) != Some(glance.vote);
        let first_seen = if is_new_vote { caller.appends_received.saturating_sub(1) } else { self.appends.0 };
        let heard = std::mem::replace(&mut self.appends, (first_seen, caller.appends_received)).1;
        let hung_up = caller.connections == 0 && caller.appends_received > first_seen;
        let is_talking = caller.appends_received != heard || caller.appends_unanswered > 0;
        let seen = Sighting {
            elapsed: std::mem::replace(&mut self.last_look, Instant::now()).elapsed().min(2 * TICK),
            activity: is_new_vote || is_talking && !hung_up,
            hung_up,
            election_under_way: !glance.vote.committed,
            rank: glance.roster.voter_ids().filter(|id| *id != leader && *id > replica.id).count() as u32,
        };
        self.verdict = self.suspicion.judge(seen, &replica.timing);

        if self.verdict != Verdict::Trust && leader != replica.id {
            // A transfer to another node is the one way to make openraft drop the leader's lease early.
            drop(replica.raft.handle_transfer_leader(TransferLeaderRequest::new(glance.vote, leader, None)).await?);
        }
        let is_alone = self.is_only_voter(glance);
        let starts_alone = is_alone && is_new_vote && self.replica.status.borrow().seats.is_empty();
        if starts_alone || self.verdict == Verdict::Stand && !replica.retiring.load(Ordering::Relaxed) {
            crate::metrics::stood_for_election();
            replica.raft.trigger().elect(!is_alone).await?;
        }
        Ok(())
    }

    fn is_only_voter(&self, glance: &Glance) -> bool {
        glance.roster.voter_ids().eq([self.replica.id])
    }

    fn publish(&self, glance: &Glance) {
        let (replica, leader) = (self.replica, glance.vote.leader_id);
        let is_known = glance.vote.committed && self.verdict == Verdict::Trust && leader.node_id != replica.id;
        let leader_id = (glance.is_leader || is_known).then_some(leader.node_id);
        let leading = glance.is_leader && replica.contact.quorum_is_within(replica.timing.leader_cut_off);
        let roster_index = glance.roster.log_id().map_or(0, |id| id.index);
        replica.status.send_if_modified(|status| {
            let is_same = (status.reign(), status.leading) == ((leader.term, leader_id), leading);
            if status.halted.is_some() || is_same && status.roster_index == roster_index {
                return false;
            }
            let seats = super::status::seats(&glance.roster);
            let last_leader_id = glance.vote.committed.then_some(leader.node_id);
            let next =
                Status { term: leader.term, leader_id, last_leader_id, seats, roster_index, leading, halted: None };
            log_change(status, &next, replica);
            for seat in &next.seats {
                if status.seat(seat.id).is_some_and(|old| old.member.cluster_addr != seat.member.cluster_addr) {
                    replica.links.learn_address(seat.id, &seat.member.cluster_addr);
                }
            }
            replica.links.retain(|id| next.seat(id).is_some());
            *status = Arc::new(next);
            true
        });
    }
}

fn log_change(before: &Status, after: &Status, replica: &Replica) {
    match after.leader() {
        Some(leader) if before.reign() != after.reign() => {
            tracing::info!(leader = leader.member.name, term = after.term, "the cluster has a leader");
        }
        Some(leader) if leader.id == replica.id && before.leading && !after.leading => {
            tracing::warn!("this leader has lost its quorum, and takes no writes");
        }
        None if before.leader().is_some() => tracing::info!("the leader is gone"),
        _ => {}
    }
}
