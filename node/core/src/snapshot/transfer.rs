//! Snapshots on their way to and from a client.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use strongroom_common::headers::Unavailable;
use strongroom_store::Restore;
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::archive::{self, Verified};
use crate::backend::{Error, NoInput, Reply, Result, Task};
use crate::http::{ContentType, Pieces, Source, Stream};
use crate::seal::{Keys, SealRecord, records_for_restore};
use crate::storage::keys::SEAL;
use crate::unsealed::Unsealed;

const PIECE_BYTES: usize = 256 << 10;
/// A client that moves nothing for this long is given up on.
const PATIENCE: Duration = Duration::from_secs(60);
/// A restore needs room for the upload, the log, the staged records and the new state.
const COPIES: u64 = 4;
const MOST_COMMITS: usize = 16;

/// Each holds a thread, and keeps old state from being compacted.
static SAVES: Semaphore = Semaphore::const_new(4);
/// Counted apart, so that slow downloads cannot keep a restore out.
static RESTORES: Semaphore = Semaphore::const_new(4);

/// The writing end of a download, for a thread that may block.
struct Outlet(Source, Handle);

impl Write for &Outlet {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        match self.1.block_on(timeout(PATIENCE, self.0.send(Bytes::copy_from_slice(piece)))) {
            Ok(Ok(())) => Ok(piece.len()),
            _ => Err(io::Error::other("the client stopped reading")),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn permit(places: &'static Semaphore) -> Result<SemaphorePermit<'static>> {
    places
        .try_acquire()
        .map_err(|_| Error::Unavailable(Unavailable::Overloaded, "too many snapshots are being transferred".into()))
}

pub(super) async fn save(task: Task, _: NoInput) -> Result<Reply> {
    task.core.settings.raft_folder()?;
    let (node, permit) = (task.core.unsealed()?, permit(&SAVES)?);
    let (view, cluster_id, key) =
        (node.view()?, node.seal.cluster_id.clone(), node.seal.keys().join_key(&node.cluster)?);
    let (source, download) = Stream::channel(4);
    let outlet = Outlet(source, Handle::current());
    spawn_blocking(move || {
        let _permit = permit;
        let mut buffered = BufWriter::with_capacity(PIECE_BYTES, &outlet);
        let written = archive::write(&view, &cluster_id, &key, &mut buffered);
        // Dropped whole, it would wait for a stalled client once more.
        drop(buffered.into_parts());
        match written {
            Ok(()) => outlet.0.finish(),
            Err(error) => tracing::warn!(%error, "a snapshot was not sent in full"),
        }
    });
    Ok(Reply::download(ContentType::Gzip, download))
}

pub(super) async fn restore(task: Task, _: NoInput) -> Result<Reply> {
    receive(task, false).await
}

pub(super) async fn restore_any(task: Task, _: NoInput) -> Result<Reply> {
    receive(task, true).await
}

async fn receive(Task { core, request }: Task, accept_foreign: bool) -> Result<Reply> {
    let (folder, node, _permit) = (core.settings.raft_folder()?, core.unsealed()?, permit(&RESTORES)?);
    let pieces = request.upload.take().ok_or_else(|| Error::invalid("the snapshot must be the request's body"))?;
    let space = rustix::fs::statvfs(&**folder).map_err(Error::internal)?;
    let room = space.f_bavail.saturating_mul(space.f_frsize) / COPIES;
    let refused = |cause: io::Error| match cause.kind() {
        io::ErrorKind::UnexpectedEof => Error::invalid("cannot restore the snapshot: it is cut short"),
        _ => Error::Invalid(format!("cannot restore the snapshot: {cause}")),
    };
    // A slow client must not keep a sealed node's keys in memory.
    let spooled = node.sealing.run_until_cancelled(spool(pieces, folder, room)).await;
    let mut file = spooled.ok_or_else(Error::sealed)?.map_err(refused)?;

    let verifying = spawn_blocking(move || {
        file.rewind()?;
        archive::read(&file, room, |_| Ok(())).map(|verified| (file, verified))
    });
    let (file, verified) = verifying.await.map_err(Error::internal)?.map_err(refused)?;
    let is_own = node.seal.keys().join_keys(&node.cluster)?.iter().any(|key| verified.is_sealed_by(key));
    if !is_own {
        node.sealing
            .run_until_cancelled(vet_foreign(&node, &verified, accept_foreign))
            .await
            .ok_or_else(Error::sealed)??;
    }
    crate::pipeline::must_still_have_sudo(&node, &request).await?;
    replace_state(&node, file, verified.epoch, is_own.then_some(verified.seal)).await?;
    tracing::warn!("a snapshot has been restored");
    if node.view().is_err() {
        node.sealing.cancelled().await;
    }
    Ok(Reply::empty())
}

/// As in Vault, a snapshot that this node's KMS key vouches for needs no force. One that nothing here could open is
/// refused even with force, since it would leave the cluster sealed with neither state at hand.
async fn vet_foreign(node: &Unsealed, verified: &Verified, is_forced: bool) -> Result<()> {
    let lock = verified.seal.lock();
    let shares_open_it = lock.auto.is_none() || lock.has_emergency_unseal();
    if is_forced && shares_open_it {
        return Ok(());
    }
    let mut cause = "it was not made under this cluster's unseal keys".to_owned();
    if lock.auto.is_some() {
        let seal_key = if is_forced { node.seals.open_with_any(&lock).await } else { node.seals.open(&lock).await };
        let open =
            |seal_key| Keys::unseal(verified.seal.clone(), &seal_key).map(|it| it.record.open_join_key(&seal_key));
        match seal_key.and_then(open) {
            Ok(join_key) if is_forced || join_key.as_ref().is_some_and(|key| verified.is_sealed_by(key)) => {
                return Ok(());
            }
            Ok(_) => {}
            Err(failure) if shares_open_it => cause = failure.to_string(),
            Err(failure) => {
                return Err(Error::Invalid(format!(
                    "cannot restore the snapshot, which only its KMS key opens: {failure}"
                )));
            }
        }
    }
    Err(Error::Invalid(format!("cannot restore the snapshot: {cause}; snapshot-force skips this check")))
}

/// The file has no name, so nothing else can change it, and no crash can leave it behind.
async fn spool(mut pieces: Pieces, folder: &Path, room: u64) -> io::Result<File> {
    let (mut file, mut size) = (tokio::fs::File::from_std(tempfile::tempfile_in(folder)?), 0);
    while let Some(piece) = timeout(PATIENCE, pieces.recv()).await?.transpose()? {
        size += piece.len() as u64;
        if size > room {
            return Err(io::Error::other(format!("the disk has room for one of {room} bytes")));
        }
        file.write_all(&piece).await?;
    }
    file.flush().await?;
    Ok(file.into_std().await)
}

/// The cluster's own snapshot goes under the current shares: those of its day may be gone, or in the wrong hands.
async fn replace_state(node: &Unsealed, mut file: File, epoch: u32, own_seal: Option<SealRecord>) -> Result<()> {
    let mut restore = node.replica.begin_restore().await?;
    let (sender, mut chunks) = mpsc::channel(1);
    let reading = spawn_blocking(move || {
        file.rewind()?;
        archive::read(file, u64::MAX, |chunk| sender.blocking_send(chunk).map_err(io::Error::other))
    });
    let stage = async {
        while let Some(chunk) = chunks.recv().await {
            restore.add(chunk).await?;
        }
        reading.await.map_err(Error::internal)?.map_err(Error::internal)
    };
    let switched = match (stage.await, own_seal) {
        (Err(cause), _) => Err(cause),
        (Ok(_), None) => return Ok(restore.commit(epoch).await?),
        (Ok(_), Some(own_seal)) => commit_under_current_seal(node, &mut restore, epoch, &own_seal).await,
    };
    if switched.as_ref().is_err_and(|cause| !matches!(cause, Error::Unavailable(Unavailable::OutcomeUnknown, _))) {
        restore.abort().await;
    }
    switched
}

/// The seal is staged last, so that it replaces the snapshot's, and again if the cluster's has changed meanwhile.
async fn commit_under_current_seal(
    node: &Unsealed,
    restore: &mut Restore<'_>,
    epoch: u32,
    own: &SealRecord,
) -> Result<()> {
    for _ in 0..MOST_COMMITS {
        let view = node.view()?;
        let current = view.get(SEAL)?.map(|stored| Bytes::copy_from_slice(stored.as_ref())).unwrap_or_default();
        let next_epoch = view.epoch().max(epoch) + 1;
        drop(view);
        // The keys are never older than a view.
        restore.add(records_for_restore(&node.seal.keys(), own, next_epoch)?).await?;
        match restore.commit_if(epoch, SEAL, current).await {
            Err(strongroom_store::Error::Refused(_)) => {}
            settled => return Ok(settled?),
        }
        let applied = node.replica.wait_applied(node.replica.read_index().await.unwrap_or_default());
        node.sealing.run_until_cancelled(applied).await.ok_or_else(Error::sealed)?;
    }
    Err(Error::invalid("cannot restore the snapshot: the cluster's keys keep changing"))
}
