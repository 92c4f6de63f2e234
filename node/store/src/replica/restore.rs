//! Replacing the whole cluster's state, from any of its nodes.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Replica;
use crate::error::{Error, Result};
use crate::format::{Command, Records, RestoreStep};
use crate::rpc::Admin;

/// How long one step goes on looking for a leader.
const PATIENCE: Duration = Duration::from_secs(15);

/// Nothing that can be read changes before [`Restore::commit`].
pub struct Restore<'r> {
    replica: &'r Replica,
    id: u64,
    chunks: u64,
}

impl Replica {
    /// Ends any restore that is under way.
    pub async fn begin_restore(&self) -> Result<Restore<'_>> {
        let restore = Restore { replica: self, id: rand::random(), chunks: 0 };
        restore.take(RestoreStep::Begin).await.map(|()| restore)
    }

    pub(super) async fn propose_restore(&self, id: u64, step: RestoreStep) -> Result<()> {
        let applied = tokio::select! {
            biased;
            applied = self.raft.client_write(Command::Restore { id, step }) => applied.ok(),
            () = self.wait_status(|status| !status.leading) => None,
        };
        let accepted = applied.ok_or(Error::OutcomeUnknown)?.data;
        accepted.then_some(()).ok_or_else(|| Error::Refused("another restore has begun meanwhile".into()))
    }
}

impl Restore<'_> {
    pub async fn add(&mut self, records: Records) -> Result<()> {
        self.take(RestoreStep::Chunk { number: self.chunks, records }).await?;
        self.chunks += 1;
        Ok(())
    }

    /// Returns once this node shows the new state. Its epoch comes after `after_epoch`.
    pub async fn commit(self, after_epoch: u32) -> Result<()> {
        self.switch(RestoreStep::Commit { chunks: self.chunks, after_epoch }).await
    }

    /// As [`commit`](Self::commit), but [`Error::Refused`] if `key` no longer has `value`. The restore can then go on.
    pub async fn commit_if(&self, after_epoch: u32, key: &str, value: Bytes) -> Result<()> {
        self.switch(RestoreStep::CommitIf { chunks: self.chunks, after_epoch, key: key.into(), value }).await
    }

    async fn switch(&self, step: RestoreStep) -> Result<()> {
        let committed = self.take(step).await;
        if committed.is_ok() {
            let applied = self.replica.wait_until(|view| view.is_restored_by(self.id));
            let waiting = tokio::time::timeout(super::LEADER_PATIENCE, applied);
            self.replica.stop.run_until_cancelled(waiting).await;
        }
        committed
    }

    /// Frees what has been staged. If that fails, the next restore does.
    pub async fn abort(self) {
        drop(self.take(RestoreStep::Abort).await);
    }

    async fn take(&self, step: RestoreStep) -> Result<()> {
        let mut deadline = None;
        loop {
            match self.replica.ask_leader(Admin::Restore { id: self.id, step: step.clone() }).await {
                // The restore itself may have made this node stop before the answer came.
                Err(_) if self.replica.view().is_restored_by(self.id) => return Ok(()),
                Err(Error::NoLeader | Error::OutcomeUnknown) => {
                    if *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) < Instant::now() {
                        let is_commit = matches!(step, RestoreStep::Commit { .. } | RestoreStep::CommitIf { .. });
                        return Err(if is_commit { Error::OutcomeUnknown } else { Error::NoLeader });
                    }
                    self.replica.pause().await;
                }
                settled => return settled,
            }
        }
    }
}
