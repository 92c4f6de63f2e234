//! The threads that serve clients. A connection, and the node connections that it uses, stay on one thread.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::runtime::{Builder, Handle};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(0) };
}

/// Which worker is running the caller.
pub fn current() -> usize {
    INDEX.get()
}

pub struct Workers {
    handles: Vec<Handle>,
    next: AtomicUsize,
}

impl Workers {
    /// The threads last as long as the process.
    pub fn start(count: usize) -> io::Result<Self> {
        let start_one = |index| {
            // New connections come through the global queue, and would otherwise starve while the worker is busy.
            let runtime = Builder::new_current_thread().global_queue_interval(2).enable_all().build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                INDEX.set(index);
                runtime.block_on(std::future::pending::<()>());
            })?;
            Ok(handle)
        };
        Ok(Self { handles: (0..count).map(start_one).collect::<io::Result<_>>()?, next: AtomicUsize::new(0) })
    }

    pub fn count(&self) -> usize {
        self.handles.len()
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.handles[self.next.fetch_add(1, Relaxed) % self.handles.len()].spawn(task);
    }
}

/// Wakes every waiting task with one system call for each worker, where a shared [`Notify`] takes one for each task.
pub struct Broadcast(Vec<Arc<Relay>>);

#[derive(Default)]
struct Relay {
    worker: Notify,
    tasks: Notify,
}

impl Broadcast {
    pub fn new(workers: &Workers) -> Self {
        let start_relay = |worker: &Handle| {
            let relay = Arc::new(Relay::default());
            let own = relay.clone();
            worker.spawn(async move {
                loop {
                    own.worker.notified().await;
                    own.tasks.notify_waiters();
                }
            });
            relay
        };
        Self(workers.handles.iter().map(start_relay).collect())
    }

    pub fn send(&self) {
        self.0.iter().for_each(|relay| relay.worker.notify_one());
    }

    /// Misses nothing that is sent after this call, even before it is awaited.
    pub fn next(&self) -> Notified<'_> {
        self.0[current()].tasks.notified()
    }
}
