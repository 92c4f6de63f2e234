//! Keeping the process's memory off the disk, and its other dealings with the operating system.

use std::path::{Path, PathBuf};

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{DumpableBehavior, Resource, Rlimit, getrlimit, set_dumpable_behavior, setrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::Error;

/// Call before any key is in memory.
pub fn protect(lock_memory: bool) -> Result<(), Error> {
    // The limit alone does not stop a dump that the kernel pipes to a collector.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })
        .and_then(|()| set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .map_err(Error::system("turn core dumps off"))?;
    raise_limit(Resource::Nofile);
    if lock_memory { lock() } else { Ok(()) }
}

fn lock() -> Result<(), Error> {
    // Under a limit, locking may succeed now and make an allocation fail later.
    let exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    if let Some(limit) = raise_limit(Resource::Memlock).filter(|_| !exempt) {
        return Err(Error::MemoryLock(format!("the limit is {} KiB", limit >> 10)));
    }
    // Without ONFAULT, every thread's stack and every range that the allocator reserves would become resident.
    mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)
        .map_err(|error| Error::MemoryLock(error.to_string()))
}

/// Raises the soft limit to the hard one, and returns what holds now. `None` is no limit.
fn raise_limit(resource: Resource) -> Option<u64> {
    let maximum = getrlimit(resource).maximum;
    let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    getrlimit(resource).current
}

/// How many connections all listeners together may hold, leaving files for the store: it fails without them.
pub(crate) fn connection_allowance() -> usize {
    let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
    files.map_or(usize::MAX, |files| files - (files / 2).min(4096))
}

/// Removes the file when dropped.
pub(crate) struct PidFile(PathBuf);

impl PidFile {
    pub(crate) fn write(path: &Path) -> Result<Self, Error> {
        let failed = Error::system(format!("write the pid_file {}", path.display()));
        std::fs::write(path, std::process::id().to_string()).map_err(failed)?;
        Ok(Self(path.to_owned()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}
