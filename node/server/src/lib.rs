//! A node as a process: its configuration, its listeners, and its life from start to a drained stop.

pub mod config;
mod listener;
mod metrics;
mod node;
pub mod process;

pub use node::Node;
use strongroom_common::{hcl, tls};
pub use strongroom_core::http::{Method, Request, Response};
pub use strongroom_core::{Recovered, recover};

/// Why a node cannot start. Each message is complete, and meant for the operator.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] hcl::Error),
    #[error("{0}")]
    Config(String),
    #[error(transparent)]
    Tls(#[from] tls::Error),
    #[error(transparent)]
    Core(#[from] strongroom_core::StartError),
    #[error("cannot {action}: {source}")]
    System { action: String, source: std::io::Error },
    #[error(
        "cannot lock memory against swapping ({0}). Give the process CAP_IPC_LOCK or no limit on locked memory \
         (LimitMEMLOCK=infinity); or, if swap is off or encrypted, set disable_mlock = true"
    )]
    MemoryLock(String),
}

impl Error {
    fn system<E: Into<std::io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        |source| Self::System { action: action.into(), source: source.into() }
    }
}
