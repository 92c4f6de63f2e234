//! `sys/storage/raft/` and `sys/step-down`.

use serde::{Deserialize, Serialize};
use strongroom_common::tls::ClientTls;
use zeroize::Zeroizing;

use crate::backend::{Error, NoInput, Reply, Result, Task};
use crate::config::JoinTarget;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Join {
    leader_api_addr: String,
    leader_ca_cert: String,
    leader_client_cert: String,
    leader_client_key: Zeroizing<String>,
    leader_tls_servername: String,
    retry: bool,
    non_voter: bool,
    auto_join: String,
    // Clients send these even without `auto_join`, the only thing that they bear on.
    #[serde(rename = "auto_join_scheme")]
    _auto_join_scheme: String,
    #[serde(rename = "auto_join_port")]
    _auto_join_port: u16,
}

#[derive(Deserialize)]
pub(super) struct Peer {
    server_id: String,
}

pub(super) async fn join(task: Task, join: Join) -> Result<Reply> {
    #[derive(Serialize)]
    struct Joined {
        joined: bool,
    }
    if !join.auto_join.is_empty() {
        return Err(Error::invalid("auto_join is not supported; give leader_api_addr"));
    }
    if !["http://", "https://"].iter().any(|scheme| join.leader_api_addr.starts_with(scheme))
        || join.leader_api_addr.contains(['?', '#'])
    {
        return Err(Error::invalid("leader_api_addr must be an http:// or https:// address"));
    }
    let given = |text: String| Some(text).filter(|text| !text.is_empty());
    let tls = ClientTls {
        ca_pem: given(join.leader_ca_cert),
        identity_pem: given(join.leader_client_cert)
            .map(|chain| [&*chain, "\n", &join.leader_client_key].concat().into()),
        server_name: given(join.leader_tls_servername),
    };
    tls.config().map_err(|cause| Error::Invalid(cause.to_string()))?;
    let target = JoinTarget { api_addr: join.leader_api_addr, tls: Box::new(move || Ok(tls.clone())) };
    task.core.join(target, join.retry, join.non_voter).await?;
    Reply::bare(&Joined { joined: true })
}

pub(super) async fn configuration(task: Task, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'s> {
        config: Config<'s>,
    }
    #[derive(Serialize)]
    struct Config<'s> {
        index: u64,
        servers: Vec<Server<'s>>,
    }
    #[derive(Serialize)]
    struct Server<'s> {
        node_id: &'s str,
        address: &'s str,
        leader: bool,
        voter: bool,
        protocol_version: &'s str,
    }
    task.core.settings.raft_folder()?;
    let replica = &task.core.unsealed()?.replica;
    let (index, seats) = replica.settled_seats()?;
    let servers = seats.iter().map(|seat| Server {
        node_id: &seat.member.name,
        address: &seat.member.cluster_addr,
        leader: seat.id == replica.id(),
        voter: seat.votes,
        protocol_version: "3",
    });
    let mut servers: Vec<_> = servers.collect();
    servers.sort_by_key(|server| server.node_id);
    Reply::data(&Shown { config: Config { index, servers } })
}

pub(super) async fn remove_peer(task: Task, peer: Peer) -> Result<Reply> {
    task.core.settings.raft_folder()?;
    task.core.unsealed()?.replica.remove(&peer.server_id).await?;
    Ok(Reply::empty())
}

pub(super) async fn set_vote(task: Task, peer: Peer, votes: bool) -> Result<Reply> {
    task.core.settings.raft_folder()?;
    task.core.unsealed()?.replica.set_vote(&peer.server_id, votes).await?;
    Ok(Reply::empty())
}

pub(super) async fn step_down(task: Task, _: NoInput) -> Result<Reply> {
    let replica = &task.core.unsealed()?.replica;
    let has_peers = replica.status().seats.len() > 1;
    let stays = !replica.hand_over().await && has_peers;
    Ok(Reply::empty().warn_if(stays.then(|| "No other voter could take over, so this node still leads.".into())))
}
