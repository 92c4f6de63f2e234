//! Backups: saving the whole state to an archive, by request or on a schedule, and restoring one.

mod archive;
mod files;
mod schedule;
mod transfer;

pub(crate) use schedule::{last_runs, run_schedules};

use crate::backend::Operation::{Read, Write};
use crate::backend::{Access, Placement, Route};

pub(crate) fn routes() -> Vec<Route> {
    let streaming = |pattern, summary| Route::new(pattern, summary).placement(Placement::ThisFreshNode);
    let mut routes = vec![
        streaming("storage/raft/snapshot", "Saves a snapshot.").task(Read, transfer::save),
        streaming("storage/raft/snapshot", "Restores one of this cluster's snapshots.")
            .task(Write, transfer::restore)
            .access(Access::Sudo),
        streaming("storage/raft/snapshot-force", "Restores any cluster's snapshot, with that cluster's keys.")
            .task(Write, transfer::restore_any)
            .access(Access::Sudo),
    ];
    routes.extend(schedule::routes());
    routes
}
