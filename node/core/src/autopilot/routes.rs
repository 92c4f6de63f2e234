//! `sys/storage/raft/autopilot/`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::duration::format;
use strongroom_common::health::VAULT_VERSION;

use super::{Config, assess, config};
use crate::backend::Operation::{Read, Write};
use crate::backend::{Call, Error, NoInput, Placement, Reply, Result, Route, Span, Task, Time};
use crate::storage::keys::AUTOPILOT;

const LEAST_MIN_QUORUM: u64 = 3;

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("storage/raft/autopilot/state", "Tells how healthy each member is.")
            .task(Read, state)
            .placement(Placement::Leader),
        Route::new("storage/raft/autopilot/configuration", "Reads or changes when members get a vote, or are removed.")
            .on(Read, read)
            .on(Write, write),
    ]
}

#[derive(Deserialize)]
struct Change {
    cleanup_dead_servers: Option<bool>,
    last_contact_threshold: Option<Span>,
    dead_server_last_contact_threshold: Option<Span>,
    max_trailing_logs: Option<u64>,
    min_quorum: Option<u64>,
    server_stabilization_time: Option<Span>,
    disable_upgrade_migration: Option<bool>,
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        cleanup_dead_servers: bool,
        last_contact_threshold: String,
        dead_server_last_contact_threshold: String,
        max_trailing_logs: u64,
        min_quorum: u64,
        server_stabilization_time: String,
        disable_upgrade_migration: bool,
    }
    call.node.settings.raft_folder()?;
    let config = config(call.txn)?;
    Reply::data(&Shown {
        cleanup_dead_servers: config.cleanup_dead_servers,
        last_contact_threshold: format(config.last_contact_threshold),
        dead_server_last_contact_threshold: format(config.dead_server_last_contact_threshold),
        max_trailing_logs: config.max_trailing_logs,
        min_quorum: config.min_quorum,
        server_stabilization_time: format(config.server_stabilization_time),
        disable_upgrade_migration: true,
    })
}

fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    call.node.settings.raft_folder()?;
    let (old, default) = (config(call.txn)?, Config::default());
    // As in Vault, zero stands for the default.
    let span = |given: Option<Span>, field: fn(&Config) -> Duration| match given {
        Some(Span(Duration::ZERO)) => field(&default),
        Some(Span(given)) => given,
        None => field(&old),
    };
    let new = Config {
        cleanup_dead_servers: change.cleanup_dead_servers.unwrap_or(old.cleanup_dead_servers),
        last_contact_threshold: span(change.last_contact_threshold, |it| it.last_contact_threshold),
        dead_server_last_contact_threshold: span(change.dead_server_last_contact_threshold, |it| {
            it.dead_server_last_contact_threshold
        }),
        max_trailing_logs: match change.max_trailing_logs {
            Some(0) => default.max_trailing_logs,
            given => given.unwrap_or(old.max_trailing_logs),
        },
        min_quorum: change.min_quorum.unwrap_or(old.min_quorum),
        server_stabilization_time: span(change.server_stabilization_time, |it| it.server_stabilization_time),
    };
    if new.cleanup_dead_servers && new.min_quorum < LEAST_MIN_QUORUM {
        return Err(Error::Invalid(format!(
            "min_quorum must be at least {LEAST_MIN_QUORUM} when cleanup_dead_servers is set"
        )));
    }
    if new.dead_server_last_contact_threshold < new.last_contact_threshold {
        return Err(Error::invalid("dead_server_last_contact_threshold cannot be less than last_contact_threshold"));
    }
    call.txn.put(AUTOPILOT, &new)?;
    let no_effect = "disable_upgrade_migration has no effect: votes never move between versions by themselves";
    let is_hasty = new.cleanup_dead_servers && new.dead_server_last_contact_threshold < Duration::from_secs(60);
    let hasty =
        "with dead_server_last_contact_threshold under a minute, a pause or a restart can remove a node for good";
    Ok(Reply::empty()
        .warn_if(is_hasty.then(|| hasty.into()))
        .warn_if((change.disable_upgrade_migration == Some(false)).then(|| no_effect.into())))
}

async fn state(task: Task, _: NoInput) -> Result<Reply> {
    #[derive(Default, Serialize)]
    struct State<'s> {
        healthy: bool,
        failure_tolerance: usize,
        leader: &'s str,
        voters: Vec<&'s str>,
        non_voters: Vec<&'s str>,
        servers: BTreeMap<&'s str, Server<'s>>,
    }
    #[derive(Serialize)]
    struct Server<'s> {
        id: &'s str,
        name: &'s str,
        address: &'s str,
        node_status: &'s str,
        last_contact: String,
        last_term: u64,
        last_index: u64,
        healthy: bool,
        stable_since: Time,
        status: &'s str,
        version: &'s str,
        node_type: &'s str,
    }
    task.core.settings.raft_folder()?;
    let node = task.core.unsealed()?;
    let assessment = assess(&node)?;
    let (healthy, failure_tolerance) = (assessment.is_healthy(), assessment.failure_tolerance());
    let mut state = State { healthy, failure_tolerance, leader: &task.core.member.name, ..State::default() };
    for member in &assessment.members {
        let (seat, name) = (&member.peer.seat, member.peer.seat.member.name.as_str());
        let role = |votes| if votes { "voter" } else { "non-voter" };
        if seat.votes { &mut state.voters } else { &mut state.non_voters }.push(name);
        let server = Server {
            id: name,
            name,
            address: &seat.member.cluster_addr,
            node_status: if member.is_dead { "left" } else { "alive" },
            last_contact: format(Duration::from_millis(member.silent_for.as_millis() as u64)),
            last_term: member.peer.last_term,
            last_index: member.peer.last_index,
            healthy: member.healthy,
            stable_since: member.stable_since,
            status: if name == state.leader { "leader" } else { role(seat.votes) },
            version: VAULT_VERSION,
            node_type: role(seat.member.wants_vote),
        };
        state.servers.insert(name, server);
    }
    state.voters.sort_by_key(|name| (*name != state.leader, *name));
    state.non_voters.sort_unstable();
    Reply::data(&state)
}
