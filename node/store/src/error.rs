use std::path::PathBuf;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Nothing was done, and whoever leads next may be asked.
    #[error("the cluster has no leader with a quorum")]
    NoLeader,
    #[error("the leader was lost before a quorum confirmed the write, so its outcome is unknown")]
    OutcomeUnknown,
    #[error("too many writes are waiting")]
    Overloaded,
    #[error("the node is stopping")]
    Stopped,
    #[error("storage failed: {0}")]
    Disk(String),
    #[error("the request would write more than the limit of 64 MiB")]
    TooLarge,
    #[error("{0}")]
    Refused(String),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the data folder {} is locked: another process is using it", .0.display())]
    Locked(PathBuf),
    #[error("the data folder {} has the format {found:?}, which this release cannot read; it is untouched", .path.display())]
    UnknownFormat { path: PathBuf, found: String },
    #[error("the data folder {} holds the data of Vault or OpenBao; give Strongroom a folder of its own", .0.display())]
    Foreign(PathBuf),
    #[error("cannot open the data folder {}: {cause}", .path.display())]
    Io { path: PathBuf, cause: String },
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        Self::Disk(error.into_string())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Disk(error.to_string())
    }
}

impl From<postcard::Error> for Error {
    fn from(error: postcard::Error) -> Self {
        Self::Disk(format!("a record is damaged: {error}"))
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Disk(cause) => Self::other(cause),
            other => Self::other(other),
        }
    }
}
