//! The cluster as last seen, in the form that requests are routed by.

use std::sync::Arc;

use strongroom_common::health::State;

use super::Node;

#[derive(Clone, Default)]
pub struct View {
    /// In a stable order: as configured, then the discovered by address.
    pub members: Vec<Member>,
    pub leader: Option<Arc<Node>>,
    /// No leader has been seen for longer than an election takes. The standbys may yet reach one.
    pub long_leaderless: bool,
    pub cluster_id: Option<String>,
    pub cluster_name: Option<String>,
}

#[derive(Clone)]
pub struct Member {
    pub node: Arc<Node>,
    /// Empty until the node has said.
    pub node_id: String,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// Not heard from yet, or overdue with its health: frozen, cut off, or merely slow.
    Silent,
    /// Refuses connections, fails verification, or is no Strongroom node.
    Down,
    /// Belongs to another cluster.
    Foreign,
    /// A standby that is well behind what the gateway has seen.
    Lagging,
    Reports(State),
}

impl Condition {
    pub fn is_unreachable(self) -> bool {
        matches!(self, Self::Silent | Self::Down)
    }

    pub fn is_serving(self) -> bool {
        matches!(self, Self::Lagging | Self::Reports(State::Active | State::Standby))
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Silent | Self::Down => "unreachable",
            Self::Foreign => "foreign",
            Self::Lagging => "lagging",
            Self::Reports(State::Active) => "active",
            Self::Reports(State::Standby) => "standby",
            Self::Reports(State::Sealed) => "sealed",
            Self::Reports(State::Uninitialized) => "uninitialized",
            Self::Reports(State::Removed) => "removed",
            Self::Reports(State::CutOff) => "cut_off",
            Self::Reports(State::Draining) => "draining",
            Self::Reports(State::AuditBlocked) => "audit_blocked",
            Self::Reports(State::Failed) => "failed",
        }
    }
}

impl View {
    /// A node that has left the view is watched no more, so it counts as down.
    pub fn condition(&self, node: &Arc<Node>) -> Condition {
        let member = self.members.iter().find(|member| Arc::ptr_eq(&member.node, node));
        member.map_or(Condition::Down, |member| member.condition)
    }

    pub fn is_leader(&self, node: &Arc<Node>) -> bool {
        self.leader.as_ref().is_some_and(|leader| Arc::ptr_eq(leader, node))
    }

    pub fn any(&self, test: impl Fn(Condition) -> bool) -> bool {
        self.members.iter().any(|member| test(member.condition))
    }

    /// The whole cluster's state: active while it can serve, or else the likeliest reason why not.
    pub fn state(&self) -> State {
        if self.any(Condition::is_serving) {
            return State::Active;
        }
        let reported = |state: &State| self.any(|condition| condition == Condition::Reports(*state));
        let reasons = [State::AuditBlocked, State::CutOff, State::Sealed, State::Uninitialized];
        reasons.into_iter().find(reported).unwrap_or(State::Failed)
    }

    /// Such as "1 cut_off, 2 unreachable". It is shown to anyone, so it names no node.
    pub fn census(&self) -> String {
        let mut labels: Vec<_> = self.members.iter().map(|member| member.condition.label()).collect();
        labels.sort_unstable();
        let counts: Vec<_> = labels.chunk_by(|a, b| a == b).map(|same| format!("{} {}", same.len(), same[0])).collect();
        counts.join(", ")
    }

    /// Whether requests that wait on the one view have nothing to gain from the other.
    pub fn routes_like(&self, other: &Self) -> bool {
        let same = |(a, b): (&Member, &Member)| Arc::ptr_eq(&a.node, &b.node) && a.condition == b.condition;
        self.leader.as_ref().map(Arc::as_ptr) == other.leader.as_ref().map(Arc::as_ptr)
            && self.long_leaderless == other.long_leaderless
            && self.members.len() == other.members.len()
            && self.members.iter().zip(&other.members).all(same)
    }
}
