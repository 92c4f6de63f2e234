//! Raft's own thread. Its messages never queue behind requests, so a flood of those costs a leader no heartbeat.

use std::io;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// For work on the disk, such as a compaction, that is under way when the thread ends.
const GRACE: Duration = Duration::from_secs(1);

/// Dropping it ends the thread and every task on it.
pub(crate) struct RaftThread {
    pub runtime: Handle,
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl RaftThread {
    pub fn start() -> io::Result<Self> {
        let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let (handle, stopped) = (runtime.handle().clone(), stop.clone().cancelled_owned());
        let thread = std::thread::Builder::new().name("raft".into()).spawn(move || {
            runtime.block_on(stopped);
            runtime.shutdown_timeout(GRACE);
        })?;
        Ok(Self { runtime: handle, stop, thread: Some(thread) })
    }
}

impl Drop for RaftThread {
    /// Waits, because a process that exits while RocksDB is in use may crash.
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take().filter(|it| it.thread().id() != std::thread::current().id()) {
            drop(thread.join());
        }
    }
}
