//! Nodes and views for unit tests. Nothing connects to them.

use std::sync::Arc;

use strongroom_common::health::State;

use crate::cluster::{Condition, Member, Node, NodeAddress, View};
use crate::metrics::Metrics;

pub fn address(number: usize) -> NodeAddress {
    format!("https://n{number}:8200").parse().unwrap()
}

pub fn node(address: NodeAddress) -> Arc<Node> {
    let counters = Metrics::new().unwrap().add_node(address.origin());
    Node::new(address, counters, 1)
}

/// The first active node leads.
pub fn view(conditions: &[Condition]) -> View {
    let member = |(number, &condition)| Member { node: node(address(number)), node_id: String::new(), condition };
    let members: Vec<_> = conditions.iter().enumerate().map(member).collect();
    let leader = members.iter().find(|member| member.condition == Condition::Reports(State::Active));
    View { leader: leader.map(|leader| leader.node.clone()), members, ..View::default() }
}
