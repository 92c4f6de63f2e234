//! Raft's own messages, sent over our links.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::alias::{SnapshotOf, VoteOf};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{AnyError, RaftNetworkFactory};

use super::link::Link;
use super::{Append, AppendOutcome, Ballot, Lane, Links, Request, Response};
use crate::disk::{Image, blocking};
use crate::format::{Member, NodeId, Types};
use crate::replica::Contact;

const APPENDS_IN_FLIGHT: usize = 8;
/// Only for a node that is alive but stuck: a dead connection is noticed sooner.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct Network {
    pub links: Arc<Links>,
    pub contact: Arc<Contact>,
}

pub(crate) struct Peer {
    network: Network,
    id: NodeId,
    address: String,
    append_lane: Lane,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: NodeId, member: &Member) -> Peer {
        Peer { network: self.clone(), id, address: member.cluster_addr.clone(), append_lane: Lane::Log }
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, member: &Member) -> Peer {
        Peer { append_lane: Lane::Control, ..self.new_client(id, member).await }
    }
}

impl Peer {
    fn link(&self, lane: Lane) -> Arc<Link> {
        self.network.links.to(self.id, &self.address, lane)
    }

    fn append(
        &self,
        link: &Arc<Link>,
        request: AppendEntriesRequest<Types>,
    ) -> impl Future<Output = Result<StreamAppendResult<Types>, RPCError<Types>>> + Send + use<> {
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let append = Append {
            vote: request.vote.into(),
            previous: previous.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            quorum_age_ms: self.network.contact.quorum_age().map(|age| age.as_millis() as u64),
            entries: request.entries.into_iter().map(Into::into).collect(),
        };
        link.call(&Request::Append(append), PATIENCE).map(move |answer| {
            match (answer.map_err(unreachable)?, previous) {
                (Response::Append(AppendOutcome::Stored), _) => Ok(Ok(last)),
                (Response::Append(AppendOutcome::StoredUpTo(last)), _) => Ok(Ok(last.map(Into::into))),
                (Response::Append(AppendOutcome::Conflict), Some(previous)) => {
                    Ok(Err(StreamAppendError::Conflict(previous)))
                }
                (Response::Append(AppendOutcome::HigherVote(vote)), _) => {
                    Ok(Err(StreamAppendError::HigherVote(vote.into())))
                }
                _ => Err(unable().into()),
            }
        })
    }

    async fn canvass(
        &self,
        kind: fn(Ballot) -> Request,
        request: VoteRequest<Types>,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let last_log = request.last_log_id.map(Into::into);
        let ballot = Ballot { vote: request.vote.into(), last_log, by_transfer: request.leadership_transfer };
        match self.link(Lane::Control).call(&kind(ballot), PATIENCE).await.map_err(unreachable)? {
            Response::Vote(outcome) => Ok(VoteResponse {
                vote: outcome.vote.into(),
                vote_granted: outcome.granted,
                last_log_id: outcome.last_log.map(Into::into),
            }),
            _ => Err(unable().into()),
        }
    }

    async fn send_snapshot(&self, vote: VoteOf<Types>, image: Image) -> Result<VoteOf<Types>, Unreachable<Types>> {
        let Image::Live(view) = image else { return Err(unable()) };
        let link = self.link(Lane::Snapshot);
        let (mut request, mut last_key) = (Request::SnapshotBegin, None::<bytes::Bytes>);
        loop {
            match link.call(&request, PATIENCE).await.map_err(unreachable)? {
                Response::Done => {}
                Response::SnapshotInstalled { vote } => return Ok(vote.into()),
                _ => return Err(unable()),
            }
            let view = view.clone();
            let chunk = blocking(move || view.chunk_after(last_key.as_deref())).await.map_err(unreachable)?;
            last_key = chunk.last().map(|(key, _)| key.clone());
            request = if chunk.is_empty() {
                Request::SnapshotEnd { vote: vote.into() }
            } else {
                Request::SnapshotChunk(chunk)
            };
        }
    }
}

fn unreachable(cause: impl std::error::Error + 'static) -> Unreachable<Types> {
    Unreachable::new(&cause)
}

fn unable() -> Unreachable<Types> {
    unreachable(AnyError::error("the node cannot take part"))
}

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let link = self.link(self.append_lane);
        let answers = requests.map(move |request| self.append(&link, request)).buffered(APPENDS_IN_FLIGHT);
        std::future::ready(Ok(answers.boxed())).boxed()
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::Vote, request).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(Request::PreVote, request).await
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = Image;

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Image>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let link = self.link(Lane::Snapshot);
        let outcome = tokio::select! {
            sent = self.send_snapshot(vote, snapshot.snapshot) => sent.map(SnapshotResponse::new).map_err(Into::into),
            closed = cancel => Err(closed.into()),
        };
        // The receiver drops whatever it has staged when the connection closes.
        link.close();
        outcome
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = Request::TransferLeader {
            from: (*request.from_leader()).into(),
            to: *request.to_node_id(),
            last_log: request.last_log_id().copied().map(Into::into),
        };
        match self.link(Lane::Control).call(&request, PATIENCE).await.map_err(unreachable)? {
            Response::Done => Ok(Ok(())),
            _ => Err(unable().into()),
        }
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<openraft::network::Backoff> {
        None
    }
}
