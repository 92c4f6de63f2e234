//! Calls between nodes: length-prefixed frames over mutual TLS, many in flight on each connection.

mod link;
mod message;
mod network;
mod port;
mod socket;

use std::sync::Arc;

pub(crate) use link::{CallError, Lane, Links};
pub(crate) use message::{Admin, Append, AppendOutcome, Ballot, BallotOutcome, Request, Response};
pub(crate) use network::Network;
pub(crate) use port::{Conversation, Port, Service};

/// The name in every node's certificate. Which node is meant is settled by the greeting.
pub const SERVER_NAME: &str = "node.strongroom.internal";

/// Both sides must demand a certificate from the cluster's own CA.
#[derive(Clone)]
pub struct Tls {
    pub client: Arc<rustls::ClientConfig>,
    pub server: Arc<rustls::ServerConfig>,
}
