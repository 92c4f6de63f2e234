//! Who belongs to the cluster, and who leads it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use openraft::alias::LogIdOf;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant};

use super::{Replica, Seat, Status};
use crate::error::{Error, Result};
use crate::format::{Member, NodeId, Types};
use crate::rpc::{Admin, Lane, Request, Response};

const ANNOUNCE_EVERY: Duration = Duration::from_millis(500);

/// A member as the leader sees it.
pub struct Peer {
    pub seat: Seat,
    /// `None` if it has not answered this leader yet.
    pub last_heard: Option<Duration>,
    /// The last entry that it is known to have, and that entry's term.
    pub last_index: u64,
    pub last_term: u64,
    /// It has the cluster's state on disk, and so could be given a vote.
    pub is_ready: bool,
}

impl Replica {
    /// The members, this node among them. Only on the leader does it tell how they are.
    pub fn peers(&self) -> Result<Vec<Peer>> {
        let peer = |seat: Seat| {
            let last = self.last_matched(seat.id);
            Peer {
                last_heard: if seat.id == self.id { Some(Duration::ZERO) } else { self.last_heard(seat.id) },
                last_index: last.map_or(0, |id| id.index),
                last_term: last.map_or(0, |id| id.leader_id.term),
                is_ready: seat.votes || self.ready.lock().contains(&seat.id),
                seat,
            }
        };
        Ok(self.settled_seats()?.1.into_iter().map(peer).collect())
    }

    /// Gives a member a vote or takes it away, and records that as its wish. Only on the leader.
    pub async fn set_vote(&self, name: &str, wants_vote: bool) -> Result<()> {
        let _turn = self.roster_turn().await?;
        let peers = self.peers()?;
        let refuse = |cause: &str| Error::Refused(format!("the node {name:?} {cause}"));
        let Peer { seat, is_ready, .. } =
            peers.iter().find(|peer| peer.seat.member.name == name).ok_or_else(|| refuse("is not a member"))?;
        match (seat.votes, wants_vote) {
            (false, true) if !is_ready || !self.is_alive(seat.id) => {
                return Err(refuse("is not running, or has not caught up"));
            }
            (true, false) if seat.id == self.id => return Err(refuse("leads; make it step down first")),
            (true, false) => {
                self.must_keep_quorum(seat.id, peers.iter().filter(|it| it.seat.votes).map(|it| it.seat.id))?
            }
            _ => {}
        }
        if seat.member.wants_vote != wants_vote {
            self.change_roster(ChangeMembers::SetNodes(
                [(seat.id, Member { wants_vote, ..seat.member.clone() })].into(),
            ))
            .await?;
        }
        if seat.votes != wants_vote {
            tracing::info!(node = name, votes = wants_vote, "a node's vote changes");
            let change = if wants_vote { ChangeMembers::AddVoterIds } else { ChangeMembers::RemoveVoters };
            self.change_roster(change([seat.id].into())).await?;
        }
        Ok(())
    }

    /// Waits, for a while, until no other member answers: they have then learnt whatever made this leader stop.
    pub async fn outlast_followers(&self) {
        let is_followed = || self.status().seats.iter().any(|seat| seat.id != self.id && self.is_alive(seat.id));
        let outlast = async {
            while is_followed() {
                self.pause().await;
            }
        };
        drop(tokio::time::timeout(20 * self.timing.leader_cut_off, outlast).await);
    }

    /// Adds a node that does not vote yet. It replaces a member of the same name, unless that one is alive.
    pub async fn admit(&self, id: NodeId, member: Member) -> Result<()> {
        self.ask_leader(Admin::Admit { id, member }).await
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        self.ask_leader(Admin::Remove { name: name.into() }).await
    }

    /// On the leader, how long ago a member last answered.
    pub fn last_heard(&self, id: NodeId) -> Option<Duration> {
        let metrics = self.raft.metrics();
        metrics.borrow_watched().heartbeat.as_ref()?.get(&id)?.as_ref().map(|at| at.elapsed())
    }

    /// Passes leadership to the live voter that is furthest ahead, and waits until another node leads. Returns
    /// whether one does.
    pub async fn hand_over(&self) -> bool {
        let status = self.status();
        if status.leader_id != Some(self.id) {
            return status.leader_id.is_some();
        }
        let heirs = status.seats.iter().filter(|seat| seat.votes && seat.id != self.id && self.is_alive(seat.id));
        let mut heirs: Vec<_> = heirs.collect();
        heirs.sort_by_cached_key(|seat| std::cmp::Reverse(self.last_matched(seat.id)));
        // One that has only just died, or is about to stop, still counts as alive, so each is asked first.
        for heir in heirs {
            if let Some(Response::Done) = self.call(heir, &Request::CanLead, self.timing.leader_silence).await {
                drop(self.raft.trigger().transfer_leader(heir.id).await);
                let passed = self.wait_status(|now| now.leader_id.is_some_and(|leader| leader != self.id));
                return tokio::time::timeout(2 * self.timing.leader_cut_off, passed).await.is_ok();
            }
        }
        false
    }

    /// On the leader, the last entry that a member is known to have.
    fn last_matched(&self, id: NodeId) -> Option<LogIdOf<Types>> {
        *self.raft.metrics().borrow_watched().replication.as_ref()?.get(&id)?
    }

    fn is_alive(&self, id: NodeId) -> bool {
        id == self.id || self.last_heard(id).is_some_and(|age| age < self.timing.leader_cut_off)
    }

    async fn call(&self, seat: &Seat, request: &Request, patience: Duration) -> Option<Response> {
        self.links.to(seat.id, &seat.member.cluster_addr, Lane::Control).call(request, patience).await.ok()
    }

    pub(super) async fn ask_leader(&self, admin: Admin) -> Result<()> {
        if self.status.borrow().leading {
            return self.administer(admin).await;
        }
        match self.call_leader(Lane::Forward, &Request::Admin(admin)).await? {
            Response::Done => Ok(()),
            Response::Refused(cause) => Err(Error::Refused(cause)),
            _ => Err(Error::NoLeader),
        }
    }

    pub(super) async fn administer(&self, admin: Admin) -> Result<()> {
        if let Admin::Restore { id, step } = admin {
            return self.propose_restore(id, step).await;
        }
        let _turn = self.roster_turn().await?;
        // Every finished change has been applied here, which cannot be said of the published status.
        let roster = self.view().meta()?.last_membership;
        let named = |name: &str| roster.nodes().find(|(_, member)| member.name == name).map(|(id, _)| *id);
        let voters: Vec<_> = roster.voter_ids().collect();
        match admin {
            Admin::Admit { id, member } => {
                if self.view().is_removed(id)? {
                    return Err(Error::Refused("this node was removed from the cluster".into()));
                }
                if let Some(namesake) = named(&member.name).filter(|namesake| *namesake != id) {
                    if self.is_alive(namesake) {
                        return Err(Error::Refused(format!("a running node has the node_id {:?}", member.name)));
                    }
                    self.expel(namesake, &voters).await?;
                }
                tracing::info!(node = member.name, "a node joins");
                self.change_roster(ChangeMembers::AddNodes([(id, member)].into())).await
            }
            Admin::Announce { id, member, caught_up } => {
                let Some(known) = roster.get_node(&id) else { return Ok(()) };
                if caught_up {
                    self.ready.lock().insert(id);
                }
                let member = Member { wants_vote: known.wants_vote, name: known.name.clone(), ..member };
                if member != *known {
                    tracing::info!(node = member.name, address = member.cluster_addr, "a node has a new address");
                    self.change_roster(ChangeMembers::SetNodes([(id, member)].into())).await
                } else {
                    Ok(())
                }
            }
            Admin::Remove { name } => match named(&name) {
                Some(id) => self.expel(id, &voters).await,
                None => Ok(()),
            },
            Admin::Restore { .. } => Ok(()),
        }
    }

    async fn roster_turn(&self) -> Result<tokio::sync::MutexGuard<'_, ()>> {
        let turn = self.changing_roster.lock().await;
        self.writer.is_open().then_some(turn).ok_or(Error::NoLeader)
    }

    async fn expel(&self, id: NodeId, voters: &[NodeId]) -> Result<()> {
        if !voters.contains(&id) {
            return self.change_roster(ChangeMembers::RemoveNodes([id].into())).await;
        }
        self.must_keep_quorum(id, voters.iter().copied())?;
        self.change_roster_or_drop(ChangeMembers::RemoveVoters([id].into()), false).await
    }

    fn must_keep_quorum(&self, leaving: NodeId, voters: impl Iterator<Item = NodeId>) -> Result<()> {
        let (alive, silent): (Vec<_>, Vec<_>) = voters.filter(|id| *id != leaving).partition(|id| self.is_alive(*id));
        let refusal = || Error::Refused("without this node's vote the cluster would have no quorum".into());
        if alive.len() > silent.len() { Ok(()) } else { Err(refusal()) }
    }

    async fn change_roster(&self, change: ChangeMembers<NodeId, Member>) -> Result<()> {
        self.change_roster_or_drop(change, true).await
    }

    /// Without `keep`, a node that loses its vote is removed.
    async fn change_roster_or_drop(&self, change: ChangeMembers<NodeId, Member>, keep: bool) -> Result<()> {
        tokio::select! {
            biased;
            changed = self.raft.change_membership(change, keep) => changed.map(drop).map_err(|error| {
                tracing::debug!(%error, "a change of members did not go through");
                Error::OutcomeUnknown
            }),
            () = self.wait_status(|status| !status.leading) => Err(Error::OutcomeUnknown),
        }
    }

    /// Keeps this node's entry in the roster true. A node that hears from no leader asks everyone, which is how it
    /// is found again at a new address, and how it learns that it was removed.
    pub(super) async fn tend_roster(self: Arc<Self>) {
        loop {
            let (status, caught_up) = (self.status(), self.has_caught_up());
            let announce = Admin::Announce { id: self.id, member: self.member.clone(), caught_up };
            if status.leader_id.is_none() {
                let request = Request::Admin(announce);
                let others = status.seats.iter().filter(|seat| seat.id != self.id);
                let answers = join_all(others.map(|seat| self.call(seat, &request, ANNOUNCE_EVERY))).await;
                if answers.iter().any(|answer| matches!(answer, Some(Response::Removed))) {
                    self.links.removed.cancel();
                }
            } else if self.has_news(&status, caught_up) {
                drop(self.ask_leader(announce).await);
            } else if status.leading {
                self.finish_change_of_voters().await;
            }
            let is_joining = status.seat(self.id).is_none_or(|seat| seat.member.wants_vote && !seat.votes);
            tokio::time::sleep(if is_joining { ANNOUNCE_EVERY / 5 } else { ANNOUNCE_EVERY }).await;
        }
    }

    fn has_news(&self, status: &Status, caught_up: bool) -> bool {
        status.seat(self.id).is_some_and(|Seat { member, votes, .. }| {
            (&member.api_addr, &member.cluster_addr) != (&self.member.api_addr, &self.member.cluster_addr)
                || caught_up && !votes
        })
    }

    /// A change of voters takes two entries, and the leader that wrote the first may be gone.
    async fn finish_change_of_voters(&self) {
        let is_joint = || self.raft.metrics().borrow_watched().membership_config.get_joint_config().len() > 1;
        if let Ok(_turn) = self.changing_roster.try_lock()
            && is_joint()
        {
            drop(self.change_roster(ChangeMembers::AddVoterIds([].into())).await);
        }
    }
}
