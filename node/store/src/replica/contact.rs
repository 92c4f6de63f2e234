//! When this node last heard from a quorum, and what each other node has been sending it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::format::NodeId;

const NEVER: i64 = i64::MIN;

pub(crate) struct Contact {
    start: Instant,
    /// In milliseconds from `start`.
    quorum_at: AtomicI64,
    callers: Mutex<HashMap<NodeId, Caller>>,
    /// Some caller's last connection has closed.
    pub(super) hung_up: Notify,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Caller {
    pub connections: u32,
    pub appends_received: u64,
    pub appends_unanswered: u32,
}

impl Contact {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), quorum_at: NEVER.into(), callers: Mutex::default(), hung_up: Notify::new() }
    }

    pub fn quorum_age(&self) -> Option<Duration> {
        let at = Some(self.quorum_at.load(Ordering::Relaxed)).filter(|at| *at != NEVER)?;
        Some(Duration::from_millis((self.now() - at).max(0).unsigned_abs()))
    }

    pub(super) fn quorum_is_within(&self, limit: Duration) -> bool {
        self.quorum_age().is_some_and(|age| age < limit)
    }

    pub(super) fn saw_quorum(&self, ago: Duration) {
        self.quorum_at.fetch_max(self.now().saturating_sub(ago.as_millis() as i64), Ordering::Relaxed);
    }

    pub(super) fn caller(&self, id: NodeId) -> Caller {
        self.callers.lock().get(&id).copied().unwrap_or_default()
    }

    pub(super) fn update(&self, id: NodeId, change: impl FnOnce(&mut Caller)) {
        let mut callers = self.callers.lock();
        let caller = callers.entry(id).or_default();
        change(caller);
        if caller.connections == 0 {
            self.hung_up.notify_one();
        }
    }

    fn now(&self) -> i64 {
        self.start.elapsed().as_millis() as i64
    }
}
