//! Writing, on the leader.
//!
//! Transactions take turns. Each sees the applied state and every transaction before it, without waiting for those
//! to commit, so none ever conflicts. They gather in batches, each of which is one log entry and one sync. A session
//! ties the batches together: the state machine takes one only straight after the one before, so a transaction can
//! never take effect on any state but that which it read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesOrdered;
use openraft::impls::ProgressResponder;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use super::Replica;
use super::pacing::Pacing;
use crate::changes::Changes;
use crate::disk::View;
use crate::error::{Error, Result};
use crate::format::{Command, Session};
use crate::reader::Reader;

/// With two, one batch is replicated while the other is applied. More would only make them smaller.
const BATCHES_IN_FLIGHT: usize = 2;
/// A timer fires up to this much late.
const TIMER_STEP: Duration = Duration::from_millis(1);
const FULL_BATCH_BYTES: usize = 1 << 20;
const LARGEST_TRANSACTION: usize = 64 << 20;
const MOST_WAITING_BYTES: usize = 128 << 20;
const MOST_WAITING_TRANSACTIONS: usize = 32_768;

#[derive(Default)]
pub(super) struct Writer {
    queue: Mutex<Queue>,
    is_open: AtomicBool,
    has_work: Notify,
}

#[derive(Default)]
struct Queue {
    session: Option<u64>,
    /// Oldest first. A batch leaves only once the current view shows it.
    batches: VecDeque<Batch>,
    /// How many of them Raft has been given.
    proposed: usize,
    pacing: Pacing,
}

#[derive(Default)]
struct Batch {
    changes: Changes,
    waiters: Vec<oneshot::Sender<Result<u64>>>,
    proposed_at: Option<Instant>,
}

/// What there is to propose.
enum Next {
    Batch(Result<Bytes>),
    At(Instant),
    Nothing,
}

/// One transaction's turn. All other writes wait for it, so it must not be held across anything slow.
pub struct Turn<'r> {
    writer: &'r Writer,
    queue: MutexGuard<'r, Queue>,
    view: Arc<View>,
    session: u64,
}

/// A transaction that has had its turn. It takes effect, or not, whether or not it is passed to [`Replica::confirm`].
pub struct Commit {
    batch: Option<oneshot::Receiver<Result<u64>>>,
    /// If it wrote nothing, no log entry shows that what it read was current. This session must still be.
    read_in_session: Option<u64>,
}

impl Turn<'_> {
    pub fn reader(&self) -> Reader<'_> {
        Reader::with_pending(&self.view, self.queue.batches.iter().rev().map(|batch| &batch.changes))
    }

    pub fn commit(mut self, changes: Changes) -> Result<Commit> {
        if changes.bytes() > LARGEST_TRANSACTION {
            return Err(Error::TooLarge);
        }
        let (queue, wrote) = (&mut *self.queue, !changes.is_empty());
        let has_room = queue.batches.range(queue.proposed..).next_back().is_some_and(Batch::has_room);
        if wrote && !has_room {
            queue.batches.push_back(Batch::default());
            self.writer.has_work.notify_one();
        }
        let batch = queue.batches.back_mut().map(|batch| {
            let (report, reported) = oneshot::channel();
            batch.changes.extend(changes);
            batch.waiters.push(report);
            if batch.waiters.len() == queue.pacing.enough() || !batch.has_room() {
                self.writer.has_work.notify_one();
            }
            reported
        });
        Ok(Commit { batch, read_in_session: (!wrote).then_some(self.session) })
    }
}

impl Batch {
    fn has_room(&self) -> bool {
        self.changes.bytes() < FULL_BATCH_BYTES
    }

    fn report(self, outcome: &Result<u64>) {
        if let Some(proposed_at) = self.proposed_at.filter(|_| outcome.is_ok()) {
            crate::metrics::committed(self.waiters.len(), proposed_at.elapsed());
        }
        self.waiters.into_iter().for_each(|waiter| _ = waiter.send(outcome.clone()));
    }
}

impl Writer {
    pub fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    pub fn close_session(&self) {
        self.is_open.store(false, Ordering::Relaxed);
        let Queue { batches, proposed, .. } = std::mem::take(&mut *self.queue.lock());
        for (place, batch) in batches.into_iter().enumerate() {
            batch.report(&Err(if place < proposed { Error::OutcomeUnknown } else { Error::NoLeader }));
        }
    }

    fn next(&self) -> Next {
        let (queue, now) = (&mut *self.queue.lock(), Instant::now());
        let waiting = queue.batches.get_mut(queue.proposed).filter(|_| queue.proposed < BATCHES_IN_FLIGHT);
        let Some(batch) = waiting else { return Next::Nothing };
        let wants_more = batch.has_room() && batch.waiters.len() < queue.pacing.enough();
        if let Some(due) = queue.pacing.deadline().filter(|due| wants_more && *due > now + TIMER_STEP) {
            return Next::At(due - TIMER_STEP);
        }
        queue.pacing.proposed(now);
        batch.proposed_at = Some(now);
        queue.proposed += 1;
        Next::Batch(batch.changes.encode())
    }

    fn take_oldest(&self) -> Option<Batch> {
        let mut queue = self.queue.lock();
        queue.proposed = queue.proposed.checked_sub(1)?;
        let writers = queue.batches.iter().map(|batch| batch.waiters.len()).sum();
        let oldest = queue.batches.pop_front()?;
        queue.pacing.committed(oldest.proposed_at?.elapsed(), writers);
        Some(oldest)
    }
}

impl Replica {
    pub fn take_turn(&self) -> Result<Turn<'_>> {
        let queue = self.writer.queue.lock();
        let session = queue.session.filter(|_| !self.stop.is_cancelled()).ok_or(Error::NoLeader)?;
        let waiting = |measure: fn(&Batch) -> usize| queue.batches.iter().map(measure).sum::<usize>();
        if waiting(|batch| batch.changes.bytes()) > MOST_WAITING_BYTES
            || waiting(|batch| batch.waiters.len()) > MOST_WAITING_TRANSACTIONS
        {
            return Err(Error::Overloaded);
        }
        // Taken under the lock, so that it shows every batch that has left the queue.
        let view = self.view();
        if view.progress.session.id != session {
            // A restore has ended the session.
            self.writer.has_work.notify_one();
            return Err(Error::NoLeader);
        }
        Ok(Turn { writer: &self.writer, view, queue, session })
    }

    /// Waits until the transaction is on a quorum's disks and applied here. Returns an index that includes it.
    pub async fn confirm(&self, commit: Commit) -> Result<u64> {
        let outcome = match commit.batch {
            Some(batch) => batch.await.unwrap_or(Err(Error::OutcomeUnknown)),
            None => Ok(0),
        };
        let Some(session) = commit.read_in_session else { return outcome };
        outcome.map_err(|_| Error::NoLeader)?;
        let applied = self.wait_applied(self.read_index().await?);
        self.stop.run_until_cancelled(applied).await.ok_or(Error::Stopped)?;
        let view = self.view();
        (view.progress.session.id == session).then(|| view.index()).ok_or(Error::NoLeader)
    }

    pub(super) async fn propose_batches(self: Arc<Self>) {
        loop {
            self.wait_status(|status| status.leading).await;
            let reign = self.status().reign();
            tokio::select! {
                _ = self.run_session() => {}
                () = self.wait_status(|status| !status.leading || status.reign() != reign) => {}
            }
            self.writer.close_session();
            self.pause().await;
        }
    }

    /// Returns when Raft turns a batch down, which dooms every batch after it, or when the session has ended.
    async fn run_session(&self) -> Option<()> {
        let writer = &self.writer;
        let mut session =
            Session { id: self.raft.client_write(Command::OpenSession).await.ok()?.log_id.index, batches: 0 };
        writer.queue.lock().session = Some(session.id);
        writer.is_open.store(true, Ordering::Relaxed);
        self.status.send_modify(|_| {});

        crate::metrics::began_to_lead();

        let mut in_flight = FuturesOrdered::new();
        while self.view().progress.session.id == session.id {
            let due = loop {
                let changes = match writer.next() {
                    Next::Batch(changes) => changes,
                    Next::At(due) => break Some(due),
                    Next::Nothing => break None,
                };
                session = session.next();
                let (responder, applied) = ProgressResponder::complete_only();
                self.raft
                    .client_write_ff(Command::Batch { session, changes: changes.ok()? }, Some(responder))
                    .await
                    .ok()?;
                in_flight.push_back(applied);
            };
            tokio::select! {
                biased;
                Some(applied) = in_flight.next() => {
                    let applied = applied.ok()?.ok().filter(|applied| applied.data)?;
                    writer.take_oldest()?.report(&Ok(applied.log_id.index));
                }
                () = writer.has_work.notified() => {}
                Some(()) = OptionFuture::from(due.map(|due| tokio::time::sleep_until(due.into()))) => {}
            }
        }
        None
    }
}
