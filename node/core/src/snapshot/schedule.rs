//! `sys/storage/raft/snapshot-auto/`: snapshots that the leader saves to a folder of its own host.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_store::Condition;

use super::archive;
use super::files::Shelf;
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Reply, Result, Route, Span, Time};
use crate::storage::Transaction;
use crate::storage::keys::{SCHEDULE_RUNS, SCHEDULES};
use crate::unsealed::Unsealed;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Stored, and shown as it is.
#[derive(Clone, Serialize, Deserialize)]
struct Schedule {
    /// In seconds.
    interval: u64,
    retain: u64,
    path_prefix: PathBuf,
    file_prefix: String,
    storage_type: String,
    local_max_space: u64,
    /// A restore brings back an old `retain`, or another cluster's folder. So in a later epoch no file is deleted.
    written_in_epoch: u32,
}

#[derive(Deserialize)]
struct Change {
    interval: Option<Span>,
    retain: Option<u64>,
    path_prefix: Option<String>,
    file_prefix: Option<String>,
    storage_type: Option<String>,
    local_max_space: Option<u64>,
}

/// Replicated, so that a new leader keeps to the schedule.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Run {
    pub consecutive_errors: u64,
    last_snapshot_start: Option<Time>,
    last_snapshot_end: Option<Time>,
    last_snapshot_error: String,
    last_snapshot_url: String,
    pub last_success: Option<Time>,
    next_snapshot_start: Time,
}

type Named = (String, Arc<Schedule>, Arc<Run>);

pub(super) fn routes() -> [Route; 3] {
    [
        Route::new("storage/raft/snapshot-auto/config/{name}", "Reads, changes or ends a schedule of snapshots.")
            .on(Read, |call, _: NoInput| show::<Schedule>(call, SCHEDULES))
            .on(Write, write)
            .on(Delete, delete)
            .access(Access::Sudo),
        Route::new("storage/raft/snapshot-auto/config", "Lists the schedules.")
            .on(List, |call, _: NoInput| Reply::keys(&call.txn.scan(SCHEDULES, None, usize::MAX)?))
            .access(Access::Sudo),
        Route::new("storage/raft/snapshot-auto/status/{name}", "Tells how a schedule's last snapshot went.")
            .on(Read, |call, _: NoInput| show::<Run>(call, SCHEDULE_RUNS)),
    ]
}

fn show<T: crate::storage::Record>(call: &Call<'_, '_>, prefix: &str) -> Result<Reply> {
    Reply::data(&call.txn.get::<T>(&[prefix, call.param("name")].concat())?.ok_or(Error::NotFound)?)
}

fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let (data_folder, name) = (call.node.settings.raft_folder()?, call.param("name"));
    let old = call.txn.get::<Schedule>(&[SCHEDULES, name].concat())?;
    let (old, missing) = (old.as_deref().cloned(), |field| Error::Invalid(format!("missing {field}")));
    let interval = change.interval.map(|interval| interval.0.as_secs());
    let path_prefix = change.path_prefix.map(PathBuf::from);
    let new = Schedule {
        interval: interval.or(old.as_ref().map(|old| old.interval)).ok_or_else(|| missing("interval"))?,
        retain: change.retain.or(old.as_ref().map(|old| old.retain)).unwrap_or(1),
        path_prefix: path_prefix
            .or(old.as_ref().map(|old| old.path_prefix.clone()))
            .ok_or_else(|| missing("path_prefix"))?,
        local_max_space: change.local_max_space.or(old.as_ref().map(|old| old.local_max_space)).unwrap_or(0),
        file_prefix: change.file_prefix.or(old.map(|old| old.file_prefix)).unwrap_or("vault-snapshot".into()),
        storage_type: change.storage_type.unwrap_or("local".into()),
        written_in_epoch: call.node.applied().epoch,
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let refusals = [
        (new.storage_type != "local", "storage_type must be \"local\": cloud storage is not supported"),
        (new.interval == 0 || new.retain == 0, "interval must be at least a second, and retain at least 1"),
        (
            new.file_prefix.is_empty() || !new.file_prefix.chars().all(is_plain),
            "file_prefix takes letters, digits, '-', '_' and '.'",
        ),
        (
            !is_safe_folder(&new.path_prefix, data_folder),
            "path_prefix must be an absolute path outside the data folder",
        ),
    ];
    if let Some((_, refusal)) = refusals.into_iter().find(|(applies, _)| *applies) {
        return Err(Error::invalid(refusal));
    }
    // Each would count the other's files as its own, and delete them.
    let shares_files =
        |other: &Schedule| (&other.path_prefix, &other.file_prefix) == (&new.path_prefix, &new.file_prefix);
    if let Some((other, ..)) = all(call.txn)?.iter().find(|(other, it, _)| other != name && shares_files(it)) {
        return Err(Error::Invalid(format!("the schedule {other:?} has the same path_prefix and file_prefix")));
    }
    let run = call.txn.get::<Run>(&[SCHEDULE_RUNS, name].concat())?.as_deref().cloned().unwrap_or_default();
    let next_snapshot_start =
        run.last_snapshot_start.map_or(call.now, |last| last.plus(Duration::from_secs(new.interval)));
    call.txn.put(&[SCHEDULE_RUNS, name].concat(), &Run { next_snapshot_start, ..run })?;
    call.txn.put(&[SCHEDULES, name].concat(), &new).map(|()| Reply::empty())
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let name = call.param("name");
    [SCHEDULES, SCHEDULE_RUNS].into_iter().try_for_each(|prefix| call.txn.delete(&[prefix, name].concat()))?;
    Ok(Reply::empty())
}

fn is_safe_folder(folder: &Path, data_folder: &Path) -> bool {
    let is_plain = folder.is_absolute() && folder.components().all(|part| part != Component::ParentDir);
    is_plain && !std::path::absolute(data_folder).is_ok_and(|data| folder.starts_with(data))
}

fn all(txn: &Transaction<'_>) -> Result<Vec<Named>> {
    let mut found = Vec::new();
    for name in txn.scan(SCHEDULES, None, usize::MAX)? {
        let records = txn.get(&[SCHEDULES, &name].concat())?.zip(txn.get(&[SCHEDULE_RUNS, &name].concat())?);
        found.extend(records.map(|(schedule, run)| (name, schedule, run)));
    }
    Ok(found)
}

pub(crate) fn last_runs(node: &Unsealed) -> Result<Vec<(String, Arc<Run>)>> {
    Ok(all(&node.read(&*node.view()?))?.into_iter().map(|(name, _, run)| (name, run)).collect())
}

pub(crate) async fn run_schedules(node: Arc<Unsealed>) {
    while node.settings.uses_raft() {
        tokio::time::sleep(LOOK_EVERY).await;
        if node.replica.condition() == Condition::Leading
            && let Err(error) = run_those_due(&node).await
        {
            tracing::warn!(%error, "cannot keep the schedule of snapshots");
        }
    }
}

async fn run_those_due(node: &Unsealed) -> Result<()> {
    let schedules = all(&node.read(&*node.view()?))?;
    for (name, schedule, _) in schedules.into_iter().filter(|(_, _, run)| run.next_snapshot_start <= Time::now()) {
        let start = Time::now();
        let saved = save(node, schedule, start).await;
        match &saved {
            Ok(path) => tracing::info!(schedule = name, file = %path.display(), "saved a snapshot"),
            Err(error) => tracing::error!(schedule = name, %error, "a scheduled snapshot failed"),
        }
        let ((), commit) = node.write(|txn| record(txn, &name, start, saved))?;
        node.replica.confirm(commit).await?;
    }
    Ok(())
}

async fn save(node: &Unsealed, schedule: Arc<Schedule>, start: Time) -> Result<PathBuf, String> {
    let view = node.view().map_err(|error| error.to_string())?;
    let key = node.seal.keys().join_key(&node.cluster).map_err(|error| error.to_string())?;
    let (cluster_id, data_folder) = (node.seal.cluster_id.clone(), node.settings.data_folder.clone());
    let saving = tokio::task::spawn_blocking(move || {
        let Schedule { retain, path_prefix: folder, file_prefix, local_max_space, written_in_epoch, .. } = &*schedule;
        let may_delete = *written_in_epoch == view.epoch();
        if !may_delete {
            tracing::warn!(folder = %folder.display(), "since the restore or recovery no snapshot is deleted; write the schedule again");
        }
        // Each node has its own data folder, and links show only here.
        let resolved = folder.ancestors().find_map(|existing| existing.canonicalize().ok()).unwrap_or_default();
        if data_folder.is_some_and(|data| data.canonicalize().is_ok_and(|data| resolved.starts_with(data))) {
            return Err("path_prefix lies in this node's data folder".into());
        }
        let max_bytes = if *local_max_space == 0 { u64::MAX } else { *local_max_space };
        let shelf = Shelf { folder, file_prefix, retain: if may_delete { *retain } else { u64::MAX }, max_bytes };
        let added = shelf.add(start.unix_nanos(), |file| archive::write(&view, &cluster_id, &key, file));
        added.map_err(|error| format!("{}: {error}", folder.display()))
    });
    saving.await.unwrap_or_else(|error| Err(error.to_string()))
}

/// The schedule may have been changed or ended meanwhile.
fn record(txn: &mut Transaction<'_>, name: &str, start: Time, saved: Result<PathBuf, String>) -> Result<()> {
    let Some((_, schedule, last)) = all(txn)?.into_iter().find(|(found, ..)| found == name) else { return Ok(()) };
    let end = Time::now();
    let run = Run {
        consecutive_errors: if saved.is_ok() { 0 } else { last.consecutive_errors + 1 },
        last_snapshot_start: Some(start),
        last_snapshot_end: Some(end),
        last_snapshot_url: saved.as_ref().map(|path| format!("file://{}", path.display())).unwrap_or_default(),
        last_success: if saved.is_ok() { Some(end) } else { last.last_success },
        last_snapshot_error: saved.err().unwrap_or_default(),
        next_snapshot_start: start.plus(Duration::from_secs(schedule.interval)),
    };
    txn.put(&[SCHEDULE_RUNS, name].concat(), &run)
}
