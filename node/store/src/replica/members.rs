//! Who belongs to the cluster, and who leads it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant};

use super::{Replica, Seat, Status};
use crate::error::{Error, Result};
use crate::format::{Member, NodeId};
use crate::rpc::{Admin, Lane, Request, Response};

const ANNOUNCE_EVERY: Duration = Duration::from_millis(500);

impl Replica {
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
        let progress = self.raft.metrics().borrow_watched().replication.clone().unwrap_or_default();
        let heirs = status.seats.iter().filter(|seat| seat.votes && seat.id != self.id && self.is_alive(seat.id));
        let mut heirs: Vec<_> = heirs.collect();
        heirs.sort_by_key(|seat| std::cmp::Reverse(progress.get(&seat.id).copied().flatten()));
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
        match self.call_leader(Lane::Control, &Request::Admin(admin)).await? {
            Response::Done => Ok(()),
            Response::Refused(cause) => Err(Error::Refused(cause)),
            _ => Err(Error::NoLeader),
        }
    }

    pub(super) async fn administer(&self, admin: Admin) -> Result<()> {
        let _turn = self.changing_roster.lock().await;
        if !self.writer.is_open() {
            return Err(Error::NoLeader);
        }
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
                let member = Member { wants_vote: known.wants_vote, name: known.name.clone(), ..member };
                if member != *known {
                    tracing::info!(node = member.name, address = member.cluster_addr, "a node has a new address");
                    self.change_roster(ChangeMembers::SetNodes([(id, member)].into())).await
                } else if caught_up && member.wants_vote && !voters.contains(&id) && self.is_alive(id) {
                    tracing::info!(node = member.name, "a node becomes a voter");
                    self.change_roster(ChangeMembers::AddVoterIds([id].into())).await
                } else {
                    Ok(())
                }
            }
            Admin::Remove { name } => match named(&name) {
                Some(id) => self.expel(id, &voters).await,
                None => Ok(()),
            },
        }
    }

    async fn expel(&self, id: NodeId, voters: &[NodeId]) -> Result<()> {
        if !voters.contains(&id) {
            return self.change_roster(ChangeMembers::RemoveNodes([id].into())).await;
        }
        let others = || voters.iter().filter(|voter| **voter != id);
        if 2 * others().filter(|voter| self.is_alive(**voter)).count() <= others().count() {
            return Err(Error::Refused("removing this node would leave the cluster without a quorum".into()));
        }
        self.change_roster(ChangeMembers::RemoveVoters([id].into())).await
    }

    async fn change_roster(&self, change: ChangeMembers<NodeId, Member>) -> Result<()> {
        tokio::select! {
            biased;
            changed = self.raft.change_membership(change, false) => changed.map(drop).map_err(|error| {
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
            let (status, caught_up) = (self.status(), self.caught_up.load(Ordering::Relaxed));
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
            tokio::time::sleep(if is_joining { ANNOUNCE_EVERY / 10 } else { ANNOUNCE_EVERY }).await;
        }
    }

    fn has_news(&self, status: &Status, caught_up: bool) -> bool {
        status.seat(self.id).is_some_and(|Seat { member, votes, .. }| {
            (&member.api_addr, &member.cluster_addr) != (&self.member.api_addr, &self.member.cluster_addr)
                || caught_up && member.wants_vote && !votes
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
