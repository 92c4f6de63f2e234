//! Answers other nodes' calls.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use openraft::{RaftLogReader, Snapshot};
use parking_lot::Mutex;

use super::{Condition, Replica};
use crate::disk::{Image, Staged, blocking};
use crate::error::{Error, Result};
use crate::format::{NodeId, Types, Vote};
use crate::rpc::{Admin, Append, AppendOutcome, Ballot, BallotOutcome, Conversation, Request, Response, Service};

struct Caller {
    replica: Arc<Replica>,
    id: NodeId,
    /// The snapshot that is arriving on this connection.
    staged: Arc<Mutex<Option<Staged>>>,
}

/// Marks an append as unanswered for as long as it lives: the leader's silence is then this node's own doing.
struct Unanswered(Arc<Replica>, NodeId);

impl Service for Replica {
    fn id(&self) -> NodeId {
        self.id
    }

    fn converse(self: Arc<Self>, id: NodeId) -> Option<Box<dyn Conversation>> {
        if self.has_removed(id) {
            return None;
        }
        self.contact.update(id, |caller| caller.connections += 1);
        Some(Box::new(Caller { replica: self, id, staged: Arc::default() }))
    }
}

impl Conversation for Caller {
    fn answer(&mut self, request: Request) -> BoxFuture<'static, Response> {
        let (replica, staged, caller) = (self.replica.clone(), self.staged.clone(), self.id);
        let answer: BoxFuture<'static, Option<Response>> = match request {
            Request::Append(append) => Unanswered::new(replica, self.id).append(append).boxed(),
            Request::Vote(ballot) => async move { voted(replica.raft.vote(ballot.into()).await.ok()?) }.boxed(),
            Request::PreVote(ballot) => async move { voted(replica.raft.pre_vote(ballot.into()).await.ok()?) }.boxed(),
            Request::TransferLeader { from, to, last_log } => async move {
                let request = TransferLeaderRequest::new(from.into(), to, last_log.map(Into::into));
                replica.raft.handle_transfer_leader(request).await.ok()?.ok().map(|()| Response::Done)
            }
            .boxed(),
            Request::CanLead => ready(replica.would_take_over().then_some(Response::Done)).boxed(),
            Request::SnapshotBegin => {
                receive(move || replica.state.stage().map(|new| *staged.lock() = Some(new))).boxed()
            }
            Request::SnapshotChunk(pairs) => {
                receive(move || staged.lock().as_ref().ok_or(Error::Stopped)?.put_all(&pairs)).boxed()
            }
            Request::SnapshotEnd { vote } => replica.install(vote, staged.lock().take()).boxed(),
            // Were it passed on, two nodes that each take the other for the leader would wait for each other.
            Request::ReadIndex if replica.status.borrow().leader_id != Some(replica.id) => ready(None).boxed(),
            Request::ReadIndex => async move { replica.read_index().await.ok().map(Response::ReadIndex) }.boxed(),
            Request::Admin(_) if replica.has_removed(self.id) => ready(Some(Response::Removed)).boxed(),
            Request::Admin(admin) => async move {
                if let Admin::Announce { id, member, .. } = &admin {
                    replica.links.learn_address(*id, &member.cluster_addr);
                }
                // A node at a new address may not know the leader's either. What it says of itself goes one hop on.
                let is_passed_on = matches!(admin, Admin::Announce { id, .. } if id == caller);
                match if is_passed_on { replica.ask_leader(admin).await } else { replica.administer(admin).await } {
                    Ok(()) => Some(Response::Done),
                    Err(Error::Refused(cause)) => Some(Response::Refused(cause)),
                    Err(_) => None,
                }
            }
            .boxed(),
            // An empty answer is one that the caller cannot read, so it takes the outcome for unknown.
            Request::Forward(message) => replica
                .requests
                .spawn((replica.on_forward)(message))
                .map(|answer| Some(Response::Forward(answer.unwrap_or_default())))
                .boxed(),
        };
        answer.map(|answer| answer.unwrap_or(Response::Unable)).boxed()
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.replica.contact.update(self.id, |caller| caller.connections -= 1);
        // Removing half a snapshot takes a while, and an election may be about to need Raft's thread.
        if let Some(staged) = self.staged.try_lock().and_then(|mut staged| staged.take()) {
            self.replica.raft_thread.spawn_blocking(move || drop(staged));
        }
    }
}

impl Replica {
    fn has_removed(&self, id: NodeId) -> bool {
        self.view().is_removed(id).unwrap_or(false)
    }

    /// A deposed leader's entries may be anything, and Raft turns them away itself.
    async fn is_at_odds_with(&self, append: &Append) -> bool {
        let mut ids = append.previous.into_iter().chain(append.entries.iter().map(|entry| entry.id));
        let view = self.view();
        ids.any(move |id| view.is_contradicted_by(id))
            && self.log.clone().read_vote().await.is_ok_and(|own| own <= Some(append.vote.into()))
    }

    async fn install(self: Arc<Self>, vote: Vote, staged: Option<Staged>) -> Option<Response> {
        let staged = staged?;
        let meta = staged.view().and_then(|view| view.meta()).ok()?;
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "installing a snapshot from the leader");
        let snapshot = Snapshot { meta, snapshot: Image::Received(staged) };
        let installed = self.raft.install_full_snapshot(vote.into(), snapshot).await.ok()?;
        Some(Response::SnapshotInstalled { vote: installed.vote.into() })
    }
}

async fn receive(store: impl FnOnce() -> Result<()> + Send + 'static) -> Option<Response> {
    let stored = blocking(store).await.inspect_err(|error| tracing::warn!(%error, "cannot receive a snapshot"));
    stored.ok().map(|()| Response::Done)
}

fn voted(response: openraft::raft::VoteResponse<Types>) -> Option<Response> {
    let last_log = response.last_log_id.map(Into::into);
    Some(Response::Vote(BallotOutcome { vote: response.vote.into(), last_log, granted: response.vote_granted }))
}

impl From<Ballot> for VoteRequest<Types> {
    fn from(ballot: Ballot) -> Self {
        let last_log_id = ballot.last_log.map(Into::into);
        Self { vote: ballot.vote.into(), last_log_id, leadership_transfer: ballot.by_transfer }
    }
}

impl Unanswered {
    fn new(replica: Arc<Replica>, leader: NodeId) -> Self {
        replica.contact.update(leader, |caller| {
            caller.appends_received += 1;
            caller.appends_unanswered += 1;
        });
        Self(replica, leader)
    }

    async fn append(self, append: Append) -> Option<Response> {
        if self.0.is_at_odds_with(&append).await {
            let cause = "this node has writes that the recovered cluster lacks; recover again from this node alone, \
                         or empty its data folder and join it afresh";
            tracing::error!("{cause}");
            self.0.clone().halt_soon(Condition::Failed(cause.into()));
            return None;
        }
        let request = AppendEntriesRequest {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(Into::into),
            leader_commit: append.committed.map(Into::into),
            entries: append.entries.into_iter().map(TryInto::try_into).collect::<Result<_>>().ok()?,
        };
        let outcome = match self.0.raft.append_entries(request).await.ok()? {
            AppendEntriesResponse::HigherVote(vote) => {
                return Some(Response::Append(AppendOutcome::HigherVote(vote.into())));
            }
            AppendEntriesResponse::Success => AppendOutcome::Stored,
            AppendEntriesResponse::PartialSuccess(last) => AppendOutcome::StoredUpTo(last.map(Into::into)),
            AppendEntriesResponse::Conflict => AppendOutcome::Conflict,
        };
        if let Some(age) = append.quorum_age_ms {
            self.0.contact.saw_quorum(Duration::from_millis(age));
        }
        Some(Response::Append(outcome))
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.contact.update(self.1, |caller| caller.appends_unanswered -= 1);
    }
}
