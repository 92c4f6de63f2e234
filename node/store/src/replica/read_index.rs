//! The index that a read must reach to be fresh, asked for once on behalf of all the reads that are waiting.

use std::sync::Arc;

use openraft::ReadPolicy;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Replica;
use crate::error::{Error, Result};
use crate::rpc::{Lane, Request, Response};

#[derive(Default)]
pub(super) struct ReadIndex {
    /// These came after the current round began, so its answer may be too old for them.
    next_round: Mutex<Vec<oneshot::Sender<Option<u64>>>>,
    wanted: Notify,
}

impl Replica {
    /// An index at or after every write that was acknowledged before this call, confirmed by a quorum.
    pub async fn read_index(&self) -> Result<u64> {
        let (answer, answered) = oneshot::channel();
        self.read_index.next_round.lock().push(answer);
        self.read_index.wanted.notify_one();
        let answer = self.stop.run_until_cancelled(answered).await.ok_or(Error::Stopped)?;
        answer.ok().flatten().ok_or(Error::NoLeader)
    }

    pub(super) async fn run_read_rounds(self: Arc<Self>) {
        loop {
            self.read_index.wanted.notified().await;
            let waiting = std::mem::take(&mut *self.read_index.next_round.lock());
            if !waiting.is_empty() {
                let index = self.read_round().await;
                waiting.into_iter().for_each(|answer| _ = answer.send(index));
            }
        }
    }

    async fn read_round(&self) -> Option<u64> {
        if self.status.borrow().leader_id == Some(self.id) {
            let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?;
            return Some(linearizer.read_log_id().index());
        }
        match self.call_leader(Lane::Control, &Request::ReadIndex).await {
            Ok(Response::ReadIndex(index)) => Some(index),
            _ => None,
        }
    }
}
