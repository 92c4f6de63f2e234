//! A replicated, ordered map from text keys to opaque values: Raft on RocksDB. It knows nothing of Vault, and every
//! value that it is given is ciphertext already.
//!
//! A [`Store`] is a node's data folder, and can be read at any time. A [`Replica`] runs Raft on it.

mod changes;
mod disk;
mod error;
mod format;
mod metrics;
mod reader;
mod recovery;
mod replica;
mod rpc;
mod store;
mod thread;

pub use changes::{Change, Changes};
pub use disk::{DURABLE_PREFIX, Observer, View};
pub use error::{Error, OpenError, Result};
pub use format::{Member, NodeId, Records};
pub use reader::{Cursor, Reader};
pub use recovery::{Recovery, Survivor};
pub use replica::{Commit, Condition, ForwardHandler, Peer, Replica, ReplicaConfig, Restore, Seat, Status, Turn};
pub use rpc::{SERVER_NAME, Tls};
pub use store::Store;
