//! Raft's own thread. Its messages never queue behind requests, so a flood of those costs a leader no heartbeat.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// Dropping it ends the thread and every task on it.
pub(crate) struct RaftThread {
    pub runtime: Handle,
    _running: DropGuard,
}

impl RaftThread {
    pub fn start() -> io::Result<Self> {
        let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let thread = Self { runtime: runtime.handle().clone(), _running: stop.clone().drop_guard() };
        std::thread::Builder::new().name("raft".into()).spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(thread)
    }
}
