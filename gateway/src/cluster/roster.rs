//! Turns nodes' health reports into a [`View`]: who belongs, who leads and who lags. It does no I/O.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use strongroom_common::health::{Health, MemberAddress, State};
use strongroom_common::index::Position;
use tokio::time::Instant;

use super::view::{Condition, Member, View};
use super::{Node, NodeAddress};

/// A node lags if it takes longer than this to reach a position that the gateway has seen.
const LAG_ALLOWED: Duration = Duration::from_millis(250);
/// Longer than most elections take.
const LONG_LEADERLESS: Duration = Duration::from_secs(1);
/// A node that is merely slow has answered by then.
const LONG_SILENT: Duration = Duration::from_millis(1500);

pub enum Report {
    Silent,
    Down,
    Health(Box<Health>),
}

pub struct Roster {
    entries: Vec<Entry>,
    new_node: Box<dyn Fn(NodeAddress) -> Arc<Node> + Send>,
    discover: bool,
    /// The cluster that is served. Nodes of any other get no request.
    cluster_id: Option<String>,
    leaderless_since: Option<Instant>,
}

struct Entry {
    node: Arc<Node>,
    configured: bool,
    /// For a discovered node, the ID that it must answer to. For a configured one, the last that it gave.
    node_id: String,
    report: Report,
    /// When the question behind `report` was asked.
    asked: Option<Instant>,
    silent_since: Option<Instant>,
    /// The position that the node is to reach next, and when the gateway saw it.
    target: Option<(Position, Instant)>,
    lagging: bool,
    /// Whether it has ever been seen in the cluster that is served.
    belonged: bool,
}

impl Roster {
    pub fn new(new_node: impl Fn(NodeAddress) -> Arc<Node> + Send + 'static) -> Self {
        let new_node = Box::new(new_node);
        Self { entries: Vec::new(), new_node, discover: false, cluster_id: None, leaderless_since: None }
    }

    pub fn configure(&mut self, addresses: &[NodeAddress], discover: bool) {
        let mut earlier = std::mem::take(&mut self.entries);
        if !earlier.iter().any(|entry| addresses.contains(&entry.node.address) && !self.is_foreign(entry)) {
            // With no node in common, the operator may mean another cluster.
            earlier.retain(|entry| addresses.contains(&entry.node.address));
            self.cluster_id = None;
        }
        for address in addresses {
            let known = earlier.iter().position(|entry| entry.node.address == *address);
            let entry = known.map_or_else(|| self.new_entry(address.clone(), ""), |at| earlier.remove(at));
            self.entries.push(Entry { configured: true, ..entry });
        }
        if discover {
            // The leader's next list of members decides which of these stay.
            self.entries.extend(earlier.into_iter().map(|entry| Entry { configured: false, ..entry }));
        }
        self.discover = discover;
    }

    /// `newest` is the newest position that the gateway has seen by `now`, on any node.
    pub fn record(&mut self, node: &Arc<Node>, report: Report, asked: Instant, now: Instant, newest: Position) {
        let Some(entry) = self.entries.iter_mut().find(|entry| Arc::ptr_eq(&entry.node, node)) else { return };
        entry.record(report, asked, now, newest);
        let earlier = self.cluster_id.clone();
        self.choose_cluster();
        let (served, changed) = (self.cluster_id.as_deref(), self.cluster_id != earlier);
        for entry in &mut self.entries {
            entry.belonged = (entry.belonged && !changed) || (served.is_some() && entry.cluster_id() == served);
        }
        if self.discover {
            self.follow_members();
        }
    }

    /// Whether `node` leads, and is not behind what the gateway has already seen.
    pub fn speaks_for_cluster(&self, node: &Arc<Node>) -> bool {
        self.leader().is_some_and(|leader| Arc::ptr_eq(&leader.node, node) && !leader.lagging)
    }

    /// Whether every node has answered a question asked since `time`, or has long been silent.
    pub fn polled_since(&self, time: Instant, now: Instant) -> bool {
        self.entries.iter().all(|entry| match entry.silent_since {
            Some(since) => now - since >= LONG_SILENT,
            None => entry.asked.is_some_and(|asked| asked >= time),
        })
    }

    pub fn leaderless_since(&self) -> Option<Instant> {
        self.leaderless_since
    }

    pub fn view(&mut self, now: Instant) -> View {
        let leader = self.leader().map(|leader| leader.node.clone());
        self.leaderless_since = leader.is_none().then(|| self.leaderless_since.unwrap_or(now));
        let member = |entry: &Entry| Member {
            node: entry.node.clone(),
            node_id: entry.node_id.clone(),
            condition: self.condition(entry),
        };
        View {
            members: self.entries.iter().map(member).collect(),
            leader,
            long_leaderless: self.leaderless_since.is_some_and(|since| now - since >= LONG_LEADERLESS),
            cluster_id: self.cluster_id.clone(),
            cluster_name: self.serving().find_map(|(_, health)| health.cluster_name.clone()),
        }
    }

    fn new_entry(&self, address: NodeAddress, node_id: &str) -> Entry {
        Entry {
            node: (self.new_node)(address),
            configured: false,
            node_id: node_id.to_owned(),
            report: Report::Silent,
            asked: None,
            silent_since: None,
            target: None,
            lagging: false,
            belonged: false,
        }
    }

    fn is_foreign(&self, entry: &Entry) -> bool {
        self.cluster_id.as_deref().zip(entry.cluster_id()).is_some_and(|(ours, theirs)| ours != theirs)
    }

    fn condition(&self, entry: &Entry) -> Condition {
        match &entry.report {
            Report::Silent => Condition::Silent,
            Report::Down => Condition::Down,
            Report::Health(_) if self.is_foreign(entry) => Condition::Foreign,
            Report::Health(_) if self.cluster_id.is_none() && entry.cluster_id().is_some() => Condition::Silent,
            Report::Health(health) if health.state == State::Standby && entry.lagging => Condition::Lagging,
            Report::Health(health) => Condition::Reports(health.state),
        }
    }

    fn serving(&self) -> impl Iterator<Item = (&Entry, &Health)> {
        let serving = self.entries.iter().filter(|entry| self.condition(entry).is_serving());
        serving.filter_map(|entry| Some((entry, entry.health()?)))
    }

    /// A node that claims the lead in an older term than any serving node is in has been deposed.
    fn leader(&self) -> Option<&Entry> {
        let term = |health: &Health| (health.index_epoch, health.term);
        let latest = self.serving().map(|(_, health)| term(health)).max()?;
        self.serving()
            .find(|(_, health)| health.state == State::Active && term(health) == latest)
            .map(|(entry, _)| entry)
    }

    /// The first choice is the cluster that most nodes are in. Only a majority changes it, so that a stray node gets
    /// no request even while the real cluster is down: of all nodes, or of those that belonged, as after a restore.
    fn choose_cluster(&mut self) {
        let votes = |id: &str| self.entries.iter().filter(|entry| entry.cluster_id() == Some(id)).count();
        let is_served = |id: &str| {
            let serves = |entry: &Entry| entry.health().is_some_and(|health| health.state.is_serving());
            self.entries.iter().any(|entry| entry.cluster_id() == Some(id) && serves(entry))
        };
        let ids = self.entries.iter().filter_map(Entry::cluster_id);
        let Some(commonest) = ids.min_by_key(|id| Reverse((votes(id), is_served(id)))) else { return };
        let all_heard = self.entries.iter().all(|entry| entry.asked.is_some());
        let former = || self.entries.iter().filter(|entry| entry.belonged);
        let moved = former().filter(|entry| entry.cluster_id() == Some(commonest)).count();
        let has_majority = votes(commonest) * 2 > self.entries.len() || moved * 2 > former().count();
        if has_majority || (self.cluster_id.is_none() && all_heard) {
            self.cluster_id = Some(commonest.to_owned());
        }
    }

    /// Any serving node can introduce members, but only the leader's list drops them.
    fn follow_members(&mut self) {
        let leader = self.leader().and_then(Entry::health);
        let furthest = || self.serving().map(|(_, health)| health).max_by_key(|health| health.position());
        let Some(source) = leader.or_else(furthest).filter(|health| !health.members.is_empty()) else { return };
        let from_leader = leader.is_some();
        let wanted: Vec<_> = source.members.iter().filter_map(|member| self.address_to_add(member)).collect();
        if from_leader {
            let listed =
                |entry: &Entry| wanted.iter().any(|(at, id)| *at == entry.node.address && *id == entry.node_id);
            self.entries.retain(|entry| entry.configured || listed(entry));
        }
        for (address, node_id) in wanted {
            if !self.entries.iter().any(|entry| entry.node.address == address) {
                self.entries.push(self.new_entry(address, &node_id));
            }
        }
        self.entries.sort_by_key(|entry| (!entry.configured).then(|| entry.node.address.clone()));
    }

    fn address_to_add(&self, member: &MemberAddress) -> Option<(NodeAddress, String)> {
        let address: NodeAddress = member.api_addr.parse().ok()?;
        let configured = || self.entries.iter().filter(|entry| entry.configured);
        let downgrade = !address.tls && configured().all(|entry| entry.node.address.tls);
        // The operator's spelling of an address wins over the node's own, for as long as it works.
        let reached = configured().any(|entry| entry.node_id == member.node_id && entry.health().is_some());
        (!downgrade && !reached).then(|| (address, member.node_id.clone()))
    }
}

impl Entry {
    fn health(&self) -> Option<&Health> {
        match &self.report {
            Report::Health(health) => Some(health),
            Report::Silent | Report::Down => None,
        }
    }

    fn cluster_id(&self) -> Option<&str> {
        self.health()?.cluster_id.as_deref().filter(|id| !id.is_empty())
    }

    fn record(&mut self, report: Report, asked: Instant, now: Instant, newest: Position) {
        self.silent_since = matches!(report, Report::Silent).then(|| self.silent_since.unwrap_or(asked));
        (self.report, self.asked) = (report, Some(asked));
        let Report::Health(health) = &self.report else { return };
        match &health.node_id {
            Some(node_id) if self.configured => self.node_id.clone_from(node_id),
            // The member's address leads somewhere else, such as to a balancer.
            Some(node_id) if *node_id != self.node_id => return self.report = Report::Down,
            _ => {}
        }
        let applied = health.position();
        self.node.set_applied(applied);
        let (target, since) = self.target.unwrap_or((newest, now));
        let (reached, late) = (applied >= target.min(newest), asked - since > LAG_ALLOWED);
        // Only missing a target marks a node, and only reaching one in time clears it.
        self.lagging = applied < newest && if reached { self.lagging && late } else { self.lagging || late };
        self.target = Some(if reached { (newest, now) } else { (target, since) });
    }
}

#[cfg(test)]
#[path = "roster_tests.rs"]
mod tests;
