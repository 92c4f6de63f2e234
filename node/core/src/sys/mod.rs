//! The routes under `sys/`.

mod metrics;
pub(crate) mod openapi;
mod raft;
mod seal;
mod status;
pub(crate) mod tools;

pub(crate) use status::state;

use crate::backend::Operation::{Read, Write};
use crate::backend::{Access, Placement, Route, Routes};
use crate::{
    audit, autopilot, ceremony, cluster, lease, lockout, mount, namespace, password, policy, quota, raw, snapshot,
    wrapping,
};

pub(crate) const METRICS: &str = "metrics";

pub(crate) fn routes() -> Routes {
    let local = |pattern, summary| Route::new(pattern, summary).placement(Placement::ThisNode);
    let open = |pattern, summary| local(pattern, summary).access(Access::Public);
    let own = [
        open("health", "Tells whether this node can serve, and in which role.").task(Read, status::health),
        open("leader", "Tells which node leads.").task(Read, status::leader),
        open("init", "Initialises a cluster, or tells whether that has been done.")
            .task(Read, seal::init_status)
            .task(Write, seal::init),
        open("seal-status", "Tells whether this node is sealed.").task(Read, seal::status),
        open("unseal", "Takes one share of the seal key.").task(Write, seal::unseal),
        local("seal", "Seals this node.").task(Write, seal::seal).access(Access::Sudo),
        local(METRICS, "Reports this node's metrics.").task(Read, metrics::read),
        Route::new("ha-status", "Lists the cluster's nodes.")
            .task(Read, status::ha_status)
            .placement(Placement::Leader),
        Route::new("step-down", "Passes leadership to another node.")
            .task(Write, raft::step_down)
            .access(Access::Sudo)
            .runs_once(),
        open("storage/raft/join", "Makes this node join a cluster.").task(Write, raft::join),
        open("storage/raft/bootstrap/challenge", "Gives a joining node its challenge.").task(Write, cluster::challenge),
        open("storage/raft/bootstrap/answer", "Admits a node that has opened the seal.").task(Write, cluster::answer),
        Route::new("storage/raft/configuration", "Lists the Raft members.")
            .task(Read, raft::configuration)
            .placement(Placement::Leader),
        Route::new("storage/raft/remove-peer", "Removes a Raft member for good.").task(Write, raft::remove_peer),
        Route::new("storage/raft/promote", "Gives a member a vote.")
            .task(Write, |task, peer| raft::set_vote(task, peer, true)),
        Route::new("storage/raft/demote", "Takes a member's vote away.")
            .task(Write, |task, peer| raft::set_vote(task, peer, false)),
    ];
    let of_the_cluster =
        [autopilot::routes(), snapshot::routes(), audit::routes(), ceremony::routes(), raw::routes(), quota::routes()];
    let of_each_namespace = [
        mount::routes(),
        policy::routes(),
        password::routes(),
        namespace::routes(),
        lease::routes(),
        wrapping::routes(),
        lockout::routes(),
        tools::routes(),
        openapi::routes(),
    ];
    let root_only = own.into_iter().chain(of_the_cluster.into_iter().flatten()).map(Route::root_only);
    Routes::new(root_only.chain(of_each_namespace.into_iter().flatten()))
}
