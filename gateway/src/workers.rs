//! The threads that serve clients. A connection, and the node connections that it uses, stay on one thread.

use std::cell::Cell;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::runtime::{Builder, Handle};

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
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                INDEX.set(index);
                runtime.block_on(std::future::pending::<()>());
            })?;
            Ok(handle)
        };
        Ok(Self { handles: (0..count).map(start_one).collect::<io::Result<_>>()?, next: AtomicUsize::new(0) })
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.handles[self.next.fetch_add(1, Relaxed) % self.handles.len()].spawn(task);
    }
}
