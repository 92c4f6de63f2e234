//! What a replica knows of its cluster and of its own fitness.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::alias::StoredMembershipOf;
use openraft::async_runtime::WatchReceiver;

use super::Replica;
use crate::error::Result;
use crate::format::{Member, NodeId, Types};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Takes writes.
    Leading,
    Following,
    /// Has not yet applied what was committed when it started.
    CatchingUp,
    CutOff,
    Removed,
    Failed(String),
    Stopped,
}

#[derive(Clone, Default, PartialEq)]
pub struct Status {
    pub term: u64,
    /// Absent while the last leader is believed to be gone.
    pub leader_id: Option<NodeId>,
    /// Even then it is worth a call, since it may only be unable to reach this node.
    pub(super) last_leader_id: Option<NodeId>,
    pub seats: Vec<Seat>,
    /// The index of the entry that gave `seats`.
    pub(super) roster_index: u64,
    /// This node is the leader, and in touch with a quorum.
    pub(super) leading: bool,
    pub(super) halted: Option<Condition>,
}

#[derive(Clone, PartialEq)]
pub struct Seat {
    pub id: NodeId,
    pub member: Member,
    pub votes: bool,
}

impl Status {
    pub fn leader(&self) -> Option<&Seat> {
        self.seat(self.leader_id?)
    }

    pub(super) fn seat(&self, id: NodeId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id == id)
    }

    pub(super) fn reign(&self) -> (u64, Option<NodeId>) {
        (self.term, self.leader_id)
    }
}

pub(super) fn seats(roster: &StoredMembershipOf<Types>) -> Vec<Seat> {
    let votes = |id| roster.voter_ids().any(|voter| voter == id);
    roster.nodes().map(|(id, member)| Seat { id: *id, member: member.clone(), votes: votes(*id) }).collect()
}

impl Replica {
    /// The members as of the applied state, and the index that gave them. [`Status`] may be ahead of it, or behind.
    pub fn settled_seats(&self) -> Result<(u64, Vec<Seat>)> {
        let roster = self.view().meta()?.last_membership;
        Ok((roster.log_id().map_or(0, |id| id.index), seats(&roster)))
    }

    pub fn committed_index(&self) -> u64 {
        self.raft.metrics().borrow_watched().cluster_committed.map_or(0, |id| id.index)
    }

    pub fn status(&self) -> Arc<Status> {
        self.status.borrow().clone()
    }

    /// Reads the clock itself, so that it holds even in the instant after a paused process resumes.
    pub fn condition(&self) -> Condition {
        let status = self.status.borrow();
        let is_leader = status.leader_id == Some(self.id);
        let limit = if is_leader { self.timing.leader_cut_off } else { self.timing.cut_off };
        match &status.halted {
            Some(halted) => halted.clone(),
            None if !self.contact.quorum_is_within(limit) => Condition::CutOff,
            None if is_leader && self.writer.is_open() => Condition::Leading,
            None if self.has_caught_up() => Condition::Following,
            None => Condition::CatchingUp,
        }
    }

    /// Whether the state has reached what was committed when this replica started.
    pub fn has_caught_up(&self) -> bool {
        self.caught_up.load(Ordering::Relaxed)
    }

    /// For a caller that found no leader: returns when it is worth trying again.
    pub async fn pause(&self) {
        drop(tokio::time::timeout(Duration::from_millis(25), self.status.subscribe().changed()).await);
    }

    /// Also returns if the replica halts.
    pub(super) async fn wait_status(&self, wanted: impl Fn(&Status) -> bool) {
        drop(self.status.subscribe().wait_for(|status| wanted(status) || status.halted.is_some()).await);
    }
}
