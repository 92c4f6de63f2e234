//! A node's data and its cluster port, both of which outlive any one run of Raft.

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use crate::changes::Changes;
use crate::disk::{Folder, Log, State, View};
use crate::error::{Error, OpenError, Result};
use crate::format::{Member, NodeId};
use crate::rpc::Port;
use crate::thread::RaftThread;

/// Methods that write wait for the disk.
pub struct Store {
    // Declared first, so that its tasks end before the databases close.
    pub(crate) thread: RaftThread,
    pub(crate) log: Log,
    pub(crate) state: Arc<State>,
    pub(crate) port: Port,
}

impl Store {
    pub fn open(path: &Path, listeners: Vec<TcpListener>) -> Result<Self, OpenError> {
        Self::new(Folder::lock(path)?, listeners).map_err(|cause| open_failed(path, &cause))
    }

    pub fn in_memory() -> Result<Self, OpenError> {
        let store = Self::new(Folder::Memory, Vec::new());
        store.map_err(|cause| open_failed(Path::new("in memory"), &cause))
    }

    fn new(folder: Folder, listeners: Vec<TcpListener>) -> Result<Self> {
        let log = Log::open(&folder)?;
        let state = Arc::new(State::open(Arc::new(folder), log.clone())?);
        let thread = RaftThread::start()?;
        let port = Port::open(listeners, &thread.runtime)?;
        Ok(Self { thread, log, state, port })
    }

    /// Before Raft has caught up, only keys under [`DURABLE_PREFIX`](crate::DURABLE_PREFIX) are sure to be recent.
    pub fn view(&self) -> Arc<View> {
        self.state.view()
    }

    /// Puts all that a view has shown on disk.
    pub fn flush(&self) -> Result<()> {
        self.state.flush().map(drop)
    }

    pub fn node_id(&self) -> Result<NodeId> {
        self.log.node_id()?.ok_or_else(|| Error::Disk("the node's Raft ID is missing".into()))
    }

    /// As of the applied state.
    pub fn members(&self) -> Result<Vec<Member>> {
        Ok(self.view().meta()?.last_membership.nodes().map(|(_, member)| member.clone()).collect())
    }

    /// The term and index of the last entry that this node has. Of two nodes, the one with the greater pair is ahead.
    pub fn log_end(&self) -> Result<(u64, u64)> {
        let view = self.view();
        Ok(self.log.last_id()?.map_or((0, 0), |last| (last.term, last.index)).max((view.term(), view.index())))
    }

    /// Whether this node has learnt that its cluster removed it.
    pub fn is_removed(&self) -> Result<bool> {
        self.log.is_removed()
    }

    /// A record that stays on this node.
    pub fn node_record(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.log.node_record(key)
    }

    pub fn set_node_record(&self, key: &str, value: &[u8]) -> Result<()> {
        self.log.set_node_record(key, value)
    }

    /// The sizes of the log and of the state.
    pub fn bytes(&self) -> (u64, u64) {
        (self.log.bytes(), self.state.bytes())
    }

    /// Replaces everything, in one step, with a cluster of one that holds `changes`. No replica may be running.
    pub fn found_cluster(&self, founder: Member, changes: &Changes) -> Result<()> {
        let (id, staged) = (rand::random(), self.state.stage()?);
        staged.found(id, founder, changes)?;
        self.state.adopt(staged, Some(id))
    }

    /// Forgets everything and takes a new ID, ready to join a cluster. No replica may be running.
    pub fn start_over(&self) -> Result<NodeId> {
        let id = rand::random();
        self.state.adopt(self.state.stage()?, Some(id))?;
        Ok(id)
    }
}

fn open_failed(path: &Path, cause: &Error) -> OpenError {
    OpenError::Io { path: path.into(), cause: cause.to_string() }
}
