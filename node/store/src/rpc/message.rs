//! What nodes say to each other. The rules of [`crate::format`] apply.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::format::{Entry, LogId, Member, NodeId, Records, RestoreStep, Vote};

pub(super) const VERSION: u32 = 1;

/// The first frame of a connection.
#[derive(Serialize, Deserialize)]
pub(super) struct Greeting {
    pub version: u32,
    pub from: NodeId,
    /// A wiped node keeps its address, and must not answer for what it was.
    pub to: NodeId,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Append(Append),
    Vote(Ballot),
    PreVote(Ballot),
    TransferLeader {
        from: Vote,
        to: NodeId,
        last_log: Option<LogId>,
    },
    SnapshotBegin,
    SnapshotChunk(Records),
    SnapshotEnd {
        vote: Vote,
    },
    ReadIndex,
    /// Asks whether the node would take over.
    CanLead,
    Admin(Admin),
    /// Opaque to the store.
    Forward(Bytes),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Response {
    /// The connection is refused because the caller was removed from the cluster.
    Removed,
    /// The connection is refused because the node speaks only this version.
    OtherVersion(u32),
    /// The node does not lead, is stopping, or does not know the request. It did nothing.
    Unable,
    Refused(String),
    Done,
    Append(AppendOutcome),
    Vote(BallotOutcome),
    SnapshotInstalled {
        vote: Vote,
    },
    ReadIndex(u64),
    Forward(Bytes),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Append {
    pub vote: Vote,
    pub previous: Option<LogId>,
    pub committed: Option<LogId>,
    /// How long ago the leader last heard from a quorum, so that its followers know when they are cut off with it.
    pub quorum_age_ms: Option<u64>,
    pub entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum AppendOutcome {
    Stored,
    StoredUpTo(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub vote: Vote,
    pub last_log: Option<LogId>,
    pub by_transfer: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BallotOutcome {
    pub vote: Vote,
    pub last_log: Option<LogId>,
    pub granted: bool,
}

/// What only the leader can do.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Admin {
    Admit {
        id: NodeId,
        member: Member,
    },
    /// A member's own account of itself, from which its addresses are corrected and its vote may be granted.
    Announce {
        id: NodeId,
        member: Member,
        caught_up: bool,
    },
    Remove {
        name: String,
    },
    Restore {
        id: u64,
        step: RestoreStep,
    },
}
