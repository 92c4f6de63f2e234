//! How many threads serve requests.

use crate::hcl::{Block, Error};

/// All cores but one, which is left to the kernel's network work, to Raft, and to whatever shares the machine.
pub fn spare_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() - 1).max(1)
}

/// The `threads` setting.
pub fn read(root: &Block) -> Result<Option<usize>, Error> {
    root.get_with("threads", |count| Some(count).filter(|n| (1..=1024).contains(n)).ok_or("must be from 1 to 1024"))
}
