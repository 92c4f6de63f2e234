//! What the gateway knows of the cluster. Pollers feed a [`Roster`], which yields the [`View`] that requests read.

mod address;
mod node;
mod poll;
mod roster;
mod stamp;
mod view;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use http::HeaderValue;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

pub use self::address::NodeAddress;
pub use self::node::{Broken, Connection, Exchange, Node};
use self::roster::{Report, Roster};
pub use self::stamp::{Overlap, Stamp};
#[cfg(test)]
pub use self::view::Member;
pub use self::view::{Condition, View};
use crate::config::ClusterConfig;
use crate::metrics::Metrics;
use crate::quota::Quota;
use crate::workers::{Broadcast, Workers};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// While a request waits, and for [`ELECTION_WATCH`] after the leader is lost.
const URGENT_POLL_INTERVAL: Duration = Duration::from_millis(10);
const ELECTION_WATCH: Duration = Duration::from_secs(3);
/// Requests in flight check their deadlines this often, which saves each of them a timer.
const TICK: Duration = Duration::from_millis(100);
const LONGEST_REFRESH: Duration = Duration::from_secs(2);

pub struct Cluster {
    pub stamp: Stamp,
    /// Requests that are waiting for a node.
    pub held: Quota,
    config: ArcSwap<ClusterConfig>,
    metrics: &'static Metrics,
    view: ArcSwap<View>,
    watchers: Mutex<Watchers>,
    changed: Broadcast,
    polled: Notify,
}

struct Watchers {
    roster: Roster,
    pollers: Vec<(Arc<Node>, AbortHandle)>,
    last_leader: Option<NodeAddress>,
}

impl Cluster {
    /// Polls on the caller's runtime, for as long as the process lives.
    pub fn watch(config: Arc<ClusterConfig>, metrics: &'static Metrics, workers: &Workers) -> &'static Self {
        let pools = workers.count();
        let roster = Roster::new(move |address| {
            let counters = metrics.add_node(address.origin());
            Node::new(address, counters, pools)
        });
        let cluster: &Self = Box::leak(Box::new(Self {
            stamp: Stamp::default(),
            held: Quota::default(),
            config: ArcSwap::new(config.clone()),
            metrics,
            view: ArcSwap::default(),
            watchers: Mutex::new(Watchers { roster, pollers: Vec::new(), last_leader: None }),
            changed: Broadcast::new(workers),
            polled: Notify::new(),
        }));
        cluster.configure(config);
        tokio::spawn(cluster.tick());
        cluster
    }

    pub fn configure(&'static self, config: Arc<ClusterConfig>) {
        let mut watchers = self.watchers.lock();
        watchers.roster.configure(&config.nodes, config.discover_nodes);
        self.config.store(config);
        // What was verified under the old settings is verified anew.
        watchers.pollers.iter().for_each(|(node, _)| node.disconnect());
        self.publish(&mut watchers);
    }

    pub fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// Completes when routing changes, and at the next tick in any case.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.next()
    }

    pub fn poll_now(&self) {
        self.view().members.iter().for_each(|member| member.node.poll_now.notify_one());
    }

    /// Returns once the view is no older than this call, but for nodes that have long been silent.
    pub async fn refresh(&self) {
        let called = Instant::now();
        self.poll_now();
        let all_polled = async {
            loop {
                let polled = self.polled.notified();
                if self.watchers.lock().roster.polled_since(called, Instant::now()) {
                    return;
                }
                polled.await;
            }
        };
        let _ = timeout(LONGEST_REFRESH, all_polled).await;
    }

    fn poll_interval(&self) -> Duration {
        let electing = self.watchers.lock().roster.leaderless_since().is_some_and(|at| at.elapsed() < ELECTION_WATCH);
        if electing || self.held.used() > 0 { URGENT_POLL_INTERVAL } else { POLL_INTERVAL }
    }

    fn record(&'static self, node: &Arc<Node>, report: Report, index: Option<HeaderValue>, asked: Instant) {
        let mut watchers = self.watchers.lock();
        watchers.roster.record(node, report, asked, Instant::now(), self.stamp.position());
        if let Some(index) = index.filter(|_| watchers.roster.speaks_for_cluster(node)) {
            self.stamp.confirm(&index, asked);
        }
        self.publish(&mut watchers);
        self.polled.notify_waiters();
    }

    async fn tick(&'static self) {
        loop {
            sleep(TICK).await;
            self.publish(&mut self.watchers.lock());
            let now = Instant::now();
            self.view().members.iter().for_each(|member| member.node.close_long_idle(now));
            self.changed.send();
        }
    }

    fn publish(&'static self, watchers: &mut Watchers) {
        let view = Arc::new(watchers.roster.view(Instant::now()));
        let earlier = self.view.swap(view.clone());
        if earlier.cluster_id.is_some() && earlier.cluster_id != view.cluster_id {
            warn!(from = earlier.cluster_id, to = view.cluster_id, "the nodes are of another cluster now");
            self.stamp.forget();
        }
        if view.routes_like(&earlier) {
            return;
        }
        self.changed.send();
        self.match_pollers(&view, &mut watchers.pollers);
        for member in view.members.iter().filter(|member| earlier.condition(&member.node) != member.condition) {
            let (node, state) = (&member.node.address, member.condition.label());
            match member.condition {
                Condition::Foreign => warn!(%node, "a node belongs to another cluster, and gets no request"),
                Condition::Silent if member.node_id.is_empty() => {}
                _ => info!(%node, node_id = member.node_id, state, "a node changed state"),
            }
        }
        match &view.leader {
            Some(leader) => {
                let last_leader = watchers.last_leader.replace(leader.address.clone());
                self.metrics.leader_changes.inc_by(last_leader.is_some_and(|last| last != leader.address).into());
            }
            None if earlier.leader.is_some() => self.poll_now(),
            None => {}
        }
    }

    fn match_pollers(&'static self, view: &View, pollers: &mut Vec<(Arc<Node>, AbortHandle)>) {
        let is_member = |node: &Arc<Node>| view.members.iter().any(|member| Arc::ptr_eq(&member.node, node));
        for (node, poller) in pollers.extract_if(.., |(node, _)| !is_member(node)) {
            info!(node = %node.address, "a node is no longer a member");
            poller.abort();
            if !view.members.iter().any(|member| member.node.address == node.address) {
                self.metrics.remove_node(node.address.origin());
            }
        }
        for member in &view.members {
            if !pollers.iter().any(|(node, _)| Arc::ptr_eq(node, &member.node)) {
                let poller = tokio::spawn(poll::watch(self, member.node.clone()));
                pollers.push((member.node.clone(), poller.abort_handle()));
            }
        }
    }
}
