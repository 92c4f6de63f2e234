//! `sys/health`, `sys/leader` and `sys/ha-status`.

use std::sync::atomic::Ordering;

use serde::Serialize;
use strongroom_common::health::{Health, MEMBERS_QUERY, MemberAddress, State, VAULT_VERSION};
use strongroom_store::{Condition, Member, Seat};

use crate::Core;
use crate::backend::{AnyInput, Error, NoInput, Reply, Result, Task, Time};
use crate::unsealed::Unsealed;

pub(crate) fn state(core: &Core, node: Option<&Unsealed>) -> Result<(State, Option<String>)> {
    let state = match node.map(|node| node.replica.condition()) {
        Some(Condition::Failed(cause)) => return Ok((State::Failed, Some(format!("storage has failed: {cause}")))),
        Some(Condition::Removed) => State::Removed,
        None if core.store.is_removed()? => State::Removed,
        None => match core.seal_lock()? {
            Some(lock) => return Ok((State::Sealed, core.outlook(&lock).warnings.into_iter().next())),
            None => State::Uninitialized,
        },
        Some(Condition::Stopped) => State::Sealed,
        Some(_) if core.draining.load(Ordering::Relaxed) => State::Draining,
        Some(Condition::CatchingUp) => return Ok((State::CutOff, Some("catching up with the quorum".into()))),
        Some(Condition::CutOff) => return Ok((State::CutOff, Some("in touch with no quorum".into()))),
        Some(_) if core.settings.audit.are_all_blocked() => {
            return Ok((State::AuditBlocked, Some("no audit device takes entries".into())));
        }
        Some(Condition::Leading) => State::Active,
        Some(Condition::Following) => State::Standby,
    };
    Ok((state, None))
}

pub(super) async fn health(Task { core, request }: Task, _: AnyInput) -> Result<Reply> {
    let query = || request.query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let node = core.unsealed.load_full();
    let (state, reason) = state(&core, node.as_deref())?;
    let mode = if node.is_some() { "disabled" } else { "unknown" };
    let mut health = Health {
        initialized: state != State::Uninitialized,
        sealed: node.is_none(),
        standby: state != State::Active,
        performance_standby: state == State::Standby,
        replication_performance_mode: mode.into(),
        replication_dr_mode: mode.into(),
        server_time_utc: Time::now().unix_seconds() as i64,
        version: VAULT_VERSION.into(),
        removed_from_cluster: state == State::Removed,
        ha_connection_healthy: matches!(state, State::Standby | State::CutOff).then_some(state == State::Standby),
        strongroom_version: env!("CARGO_PKG_VERSION").into(),
        state,
        reason,
        node_id: Some(core.member.name.clone()),
        ..Health::default()
    };
    if let Some(node) = node {
        let status = node.replica.status();
        (health.cluster_name, health.cluster_id) =
            (Some(node.cluster.name.clone()), Some(node.seal.cluster_id.clone()));
        (health.term, health.index_epoch, health.applied_index) =
            (status.term, node.applied().epoch, node.replica.view().index());
        if query().any(|(name, _)| name == MEMBERS_QUERY) {
            let address = |Seat { member, .. }: &Seat| MemberAddress {
                node_id: member.name.clone(),
                api_addr: member.api_addr.clone(),
            };
            health.members = status.seats.iter().map(address).collect();
        }
    } else {
        // Lets a gateway keep one cluster's shares from another's sealed node.
        health.cluster_id = core.stored_seal()?.map(|seal| seal.cluster_id).or_else(|| core.joiner.cluster_id());
    }
    Ok(Reply::bare(&health)?.status(state.status(query()).map_err(|cause| Error::Invalid(cause.to_string()))?))
}

fn cluster_url(member: &Member) -> String {
    if member.cluster_addr.is_empty() { String::new() } else { format!("https://{}", member.cluster_addr) }
}

pub(super) async fn leader(Task { core, .. }: Task, _: NoInput) -> Result<Reply> {
    #[derive(Default, Serialize)]
    struct Leader {
        ha_enabled: bool,
        is_self: bool,
        leader_address: String,
        leader_cluster_address: String,
        performance_standby: bool,
        performance_standby_last_remote_wal: u64,
        raft_committed_index: u64,
        raft_applied_index: u64,
    }
    if !core.settings.uses_raft() {
        return Reply::bare(&Leader::default());
    }
    let replica = &core.unsealed()?.replica;
    let (status, condition, applied) = (replica.status(), replica.condition(), replica.view().index());
    let leader = status.leader().filter(|_| condition != Condition::CutOff).map(|seat| &seat.member);
    Reply::bare(&Leader {
        ha_enabled: true,
        is_self: condition == Condition::Leading,
        leader_address: leader.map(|leader| leader.api_addr.clone()).unwrap_or_default(),
        leader_cluster_address: leader.map(cluster_url).unwrap_or_default(),
        performance_standby: condition == Condition::Following,
        raft_committed_index: replica.committed_index().max(applied),
        raft_applied_index: applied,
        ..Leader::default()
    })
}

pub(super) async fn ha_status(task: Task, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Nodes<'s> {
        nodes: Vec<Node<'s>>,
    }
    #[derive(Serialize)]
    struct Node<'s> {
        hostname: &'s str,
        api_address: &'s str,
        cluster_address: String,
        active_node: bool,
        last_echo: Option<Time>,
        version: &'s str,
    }
    let (replica, now) = (&task.core.unsealed()?.replica, Time::now());
    let status = replica.status();
    let nodes = status.seats.iter().map(|Seat { id, member, .. }| Node {
        hostname: &member.name,
        api_address: &member.api_addr,
        cluster_address: cluster_url(member),
        active_node: *id == replica.id(),
        last_echo: replica.last_heard(*id).filter(|_| *id != replica.id()).map(|age| now.minus(age)),
        version: VAULT_VERSION,
    });
    Reply::data_and_top_level(&Nodes { nodes: nodes.collect() })
}
