//! A restore, as the state machine sees it.
//!
//! The new records come through the log and gather under a prefix that no reader sees. The last entry builds a new
//! generation out of them. So every node switches at the same index, whatever crashes or elections come between.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use rocksdb::WriteBatch;
use serde::{Deserialize, Serialize};

use super::view::{PROGRESS, Progress};
use super::{Machine, View};
use crate::error::Result;
use crate::format::{Accepted, RestoreStep, Session, decode, encode};

const RESTORE: &str = "\0restore";
const STAGED: &[u8] = b"\0staged/";
const AFTER_STAGED: &[u8] = b"\0staged0";

#[derive(Serialize, Deserialize)]
struct Restoring {
    id: u64,
    chunks: u64,
    is_done: bool,
}

pub(super) enum Restored {
    Step(Accepted),
    /// The state has been replaced, and the entry is applied.
    Whole,
}

impl Machine {
    pub(super) fn restore(
        &self,
        view: &View,
        progress: Progress,
        id: u64,
        step: RestoreStep,
        batch: &mut WriteBatch,
    ) -> Result<Restored> {
        let mut record = |chunks| encode(&Restoring { id, chunks, is_done: false }).map(|now| batch.put(RESTORE, now));
        let step = match step {
            RestoreStep::CommitIf { chunks, after_epoch, key, value }
                if view.get(&key)?.is_some_and(|stored| *stored.as_ref() == *value) =>
            {
                RestoreStep::Commit { chunks, after_epoch }
            }
            step => step,
        };
        let accepted = match (view.restoring(id)?, step) {
            (Some(Restoring { is_done: true, .. }), _) | (Some(_), RestoreStep::Begin) => true,
            (None, RestoreStep::Begin) => {
                record(0)?;
                batch.delete_range(STAGED, AFTER_STAGED);
                true
            }
            (Some(Restoring { chunks, .. }), RestoreStep::Chunk { number, records }) if number == chunks => {
                record(chunks + 1)?;
                // No record may stand in for one of the state machine's own.
                for (key, value) in records.iter().filter(|(key, _)| key.first().is_some_and(|first| *first != 0)) {
                    batch.put([STAGED, key].concat(), value);
                }
                true
            }
            (Some(Restoring { chunks, .. }), RestoreStep::Chunk { number, .. }) => number < chunks,
            (Some(Restoring { chunks: staged, .. }), RestoreStep::Commit { chunks, after_epoch })
                if staged == chunks =>
            {
                let epoch = progress.epoch.max(after_epoch) + 1;
                self.replace(view, Progress { epoch, session: Session::default(), ..progress }, id)?;
                return Ok(Restored::Whole);
            }
            (Some(_), RestoreStep::Abort) => {
                self.state.has_deletions.store(true, Ordering::Relaxed);
                batch.delete(RESTORE);
                batch.delete_range(STAGED, AFTER_STAGED);
                true
            }
            (Some(_), RestoreStep::Commit { .. } | RestoreStep::CommitIf { .. }) | (None, _) => false,
        };
        Ok(Restored::Step(accepted))
    }

    fn replace(&self, view: &View, progress: Progress, id: u64) -> Result<()> {
        let staged = self.state.stage()?;
        for chunk in view.chunks_after(None) {
            let own = chunk?.into_iter().take_while(|(key, _)| key.first() == Some(&0));
            let unstage = |key: Bytes| if key.starts_with(STAGED) { key.slice(STAGED.len()..) } else { key };
            let records: Vec<_> = own.map(|(key, value)| (unstage(key), value)).collect();
            if records.is_empty() {
                break;
            }
            staged.put_all(&records)?;
        }
        let done = Restoring { id, chunks: 0, is_done: true };
        staged.put_all(&[(PROGRESS.into(), encode(&progress)?.into()), (RESTORE.into(), encode(&done)?.into())])?;
        self.observer.replacing(&staged.view()?);
        self.state.adopt(staged, None)
    }
}

impl View {
    pub(crate) fn is_restored_by(&self, id: u64) -> bool {
        self.restoring(id).is_ok_and(|found| found.is_some_and(|restoring| restoring.is_done))
    }

    fn restoring(&self, id: u64) -> Result<Option<Restoring>> {
        Ok(decode::<Restoring>(self.get(RESTORE)?)?.filter(|restoring| restoring.id == id))
    }
}
