//! One run of Raft on a store, from unsealing to sealing.

mod contact;
mod election;
mod members;
mod monitor;
mod pacing;
mod read_index;
mod reclaim;
mod restore;
mod service;
mod status;
mod timing;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
pub(crate) use contact::Contact;
use futures_util::future::BoxFuture;
pub use members::Peer;
use openraft::Raft;
use read_index::ReadIndex;
pub use restore::Restore;
pub use status::{Condition, Seat, Status};
use timing::Timing;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use writer::Writer;
pub use writer::{Commit, Turn};

use crate::disk::{Log, Machine, Observer, State, View};
use crate::error::{Error, Result};
use crate::format::{Member, NodeId, Types};
use crate::rpc::{CallError, Lane, Links, Network, Request, Response, Service, Tls};
use crate::store::Store;

/// A call to a leader that stays the leader is bounded by its caller, and by this as a last resort.
const LEADER_PATIENCE: Duration = Duration::from_secs(100);

/// Answers, on the leader, what another node passed to [`Replica::forward`].
pub type ForwardHandler = Box<dyn Fn(Bytes) -> BoxFuture<'static, Bytes> + Send + Sync>;

pub struct ReplicaConfig {
    /// This node as it is now. If the cluster's record differs, the cluster is told.
    pub member: Member,
    pub tls: Tls,
    /// Stretches every timeout.
    pub performance_multiplier: u32,
    pub snapshot_threshold: u64,
    pub trailing_logs: u64,
    pub observer: Arc<dyn Observer>,
    pub on_forward: ForwardHandler,
}

pub struct Replica {
    id: NodeId,
    member: Member,
    timing: Timing,
    raft: Raft<Types, Machine>,
    log: Log,
    state: Arc<State>,
    links: Arc<Links>,
    contact: Arc<Contact>,
    status: watch::Sender<Arc<Status>>,
    writer: Writer,
    read_index: ReadIndex,
    caught_up: AtomicBool,
    /// The node is about to stop, and stands for no election.
    retiring: AtomicBool,
    declines_leadership: AtomicBool,
    changing_roster: tokio::sync::Mutex<()>,
    /// On the leader, the members that have said that they have caught up.
    ready: parking_lot::Mutex<BTreeSet<NodeId>>,
    observer: Arc<dyn Observer>,
    on_forward: ForwardHandler,
    /// The runtime that started it, which serves forwarded requests.
    requests: Handle,
    raft_thread: Handle,
    stop: CancellationToken,
}

impl Replica {
    /// Runs until [`Replica::shutdown`].
    pub async fn start(store: &Store, config: ReplicaConfig) -> Result<Arc<Self>> {
        let (id, timing, stop) =
            (store.node_id()?, Timing::new(config.performance_multiplier), CancellationToken::new());
        let (links, contact) = (
            Arc::new(Links::new(id, config.tls.client, store.thread.runtime.clone(), stop.clone())),
            Arc::new(Contact::new()),
        );
        let raft_config = timing.raft_config(config.snapshot_threshold, config.trailing_logs)?;
        let network = Network { links: links.clone(), contact: contact.clone() };
        let machine = Machine::take_over(store.state.clone(), config.observer.clone()).await?;
        let raft = Raft::new(id, Arc::new(raft_config), network, store.log.clone(), machine);
        let raft = store.thread.runtime.spawn(raft).await.map_err(|_| Error::Stopped)?;
        let replica = Arc::new(Self {
            id,
            member: config.member,
            timing,
            raft: raft.map_err(|fatal| Error::Disk(fatal.to_string()))?,
            log: store.log.clone(),
            state: store.state.clone(),
            links,
            contact,
            status: watch::Sender::default(),
            writer: Writer::default(),
            read_index: ReadIndex::default(),
            caught_up: AtomicBool::new(false),
            retiring: AtomicBool::new(false),
            declines_leadership: AtomicBool::new(false),
            ready: parking_lot::Mutex::default(),
            changing_roster: tokio::sync::Mutex::default(),
            observer: config.observer,
            on_forward: config.on_forward,
            requests: Handle::current(),
            raft_thread: store.thread.runtime.clone(),
            stop,
        });
        store.port.serve(&(replica.clone() as Arc<dyn Service>), config.tls.server, replica.stop.clone());
        replica.spawn(Self::monitor);
        // It waits for the transaction whose turn it is, which Raft's thread must not.
        tokio::spawn(replica.stop.clone().run_until_cancelled_owned(replica.clone().propose_batches()));
        replica.spawn(Self::run_read_rounds);
        replica.spawn(Self::catch_up);
        replica.spawn(Self::tend_roster);
        replica.spawn(Self::reclaim);
        Ok(replica)
    }

    /// Leaves the state on disk, so that the next start has no log to apply again.
    pub async fn shutdown(&self) {
        self.halt(Condition::Stopped).await;
        if let Err(error) = Machine::take_over(self.state.clone(), self.observer.clone()).await {
            tracing::warn!(%error, "cannot flush the state; the next start will apply the log again");
        }
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn view(&self) -> Arc<View> {
        self.state.view()
    }

    pub async fn wait_applied(&self, index: u64) {
        self.wait_until(|view| view.index() >= index).await;
    }

    pub async fn wait_until(&self, is_reached: impl Fn(&View) -> bool) {
        self.state.wait_until(is_reached).await;
    }

    /// How long ago this node, or the leader that it follows, last heard from a quorum.
    pub fn quorum_age(&self) -> Option<Duration> {
        self.contact.quorum_age()
    }

    /// Passes a message to the leader's [`ForwardHandler`], and gives up as soon as another node leads.
    pub async fn forward(&self, message: Bytes) -> Result<Bytes> {
        match self.call_leader(Lane::Forward, &Request::Forward(message)).await? {
            Response::Forward(answer) => Ok(answer),
            _ => Err(Error::NoLeader),
        }
    }

    /// From now on this node stands for no election.
    pub fn retire(&self) {
        self.retiring.store(true, Ordering::Relaxed);
    }

    /// While it declines, no leader hands over to this node. It still votes, and stands in elections.
    pub fn decline_leadership(&self, declines: bool) {
        self.declines_leadership.store(declines, Ordering::Relaxed);
    }

    fn would_take_over(&self) -> bool {
        !self.retiring.load(Ordering::Relaxed) && !self.declines_leadership.load(Ordering::Relaxed)
    }

    async fn call_leader(&self, lane: Lane, request: &Request) -> Result<Response> {
        let status = self.status();
        let leader = status.last_leader_id.filter(|id| *id != self.id).and_then(|id| status.seat(id));
        let leader = leader.ok_or(Error::NoLeader)?;
        let call = self.links.to(leader.id, &leader.member.cluster_addr, lane).call(request, LEADER_PATIENCE);
        tokio::select! {
            biased;
            answer = call => answer.map_err(|error| match error {
                CallError::NotSent => Error::NoLeader,
                CallError::NoAnswer => Error::OutcomeUnknown,
            }),
            () = self.wait_status(|now| now.leader_id.is_some() && now.reign() != (status.term, Some(leader.id))) => {
                Err(Error::OutcomeUnknown)
            }
        }
    }

    /// For a task that halting ends. Nor may Raft's thread wait for the writers' lock.
    fn halt_soon(self: Arc<Self>, why: Condition) {
        self.requests.clone().spawn(async move { self.halt(why).await });
    }

    /// Closing every connection tells the others at once that this node is gone.
    async fn halt(&self, why: Condition) {
        self.status.send_if_modified(|status| {
            let is_first = status.halted.is_none();
            if is_first {
                *status =
                    Arc::new(Status { halted: Some(why), leader_id: None, leading: false, ..Status::clone(status) });
            }
            is_first
        });
        self.stop.cancel();
        self.writer.close_session();
        // An error says that Raft had stopped already.
        drop(self.raft.shutdown().await);
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, task: fn(Arc<Self>) -> F) {
        self.raft_thread.spawn(self.stop.clone().run_until_cancelled_owned(task(self.clone())));
    }
}
