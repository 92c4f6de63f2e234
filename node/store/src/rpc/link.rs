//! The calling end of connections to other nodes.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;

use super::message::{Greeting, VERSION};
use super::socket::{self, HANDSHAKE_TIME, NO_CALL};
use super::{Request, Response, SERVER_NAME};
use crate::format::NodeId;

/// Each has its own connection, so that a heartbeat never waits behind a large message.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Control,
    Log,
    Snapshot,
    Forward,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("the node cannot be reached")]
    NotSent,
    #[error("the node did not answer")]
    NoAnswer,
}

pub(crate) struct Links {
    own_id: NodeId,
    connector: TlsConnector,
    runtime: Handle,
    open: Mutex<HashMap<(NodeId, Lane), Arc<Link>>>,
    /// The last that was heard of where nodes are. Raft keeps to the address that a node had when replication to it
    /// began, and cannot record a new one while that node's vote is needed.
    addresses: Mutex<HashMap<NodeId, String>>,
    stop: CancellationToken,
    /// Cancelled when another node says that this one has been removed.
    pub removed: CancellationToken,
}

/// Takes calls from the moment that it is made, and sends them in order once it has connected.
pub(crate) struct Link {
    address: String,
    outbox: mpsc::UnboundedSender<Bytes>,
    calls: Mutex<Calls>,
    closed: CancellationToken,
}

#[derive(Default)]
struct Calls {
    last: u64,
    connected: bool,
    waiting: HashMap<u64, oneshot::Sender<Response>>,
}

/// Forgets a call whose caller has stopped waiting.
struct Waiting {
    link: Arc<Link>,
    call: u64,
}

impl Links {
    pub fn new(own_id: NodeId, tls: Arc<rustls::ClientConfig>, runtime: Handle, stop: CancellationToken) -> Self {
        let (open, addresses) = Default::default();
        Self { own_id, connector: tls.into(), runtime, open, addresses, stop, removed: CancellationToken::new() }
    }

    pub fn learn_address(&self, id: NodeId, address: &str) {
        self.addresses.lock().insert(id, address.into());
    }

    /// `address` serves only if none has been learnt.
    pub fn to(&self, id: NodeId, address: &str, lane: Lane) -> Arc<Link> {
        let addresses = self.addresses.lock();
        let address = addresses.get(&id).map_or(address, String::as_str);
        let mut open = self.open.lock();
        if let Some(link) = open.get(&(id, lane)).filter(|link| link.address == address && !link.closed.is_cancelled())
        {
            return link.clone();
        }
        let (outbox, mut frames) = mpsc::unbounded_channel();
        let link = Link { address: address.into(), outbox, calls: Mutex::default(), closed: self.stop.child_token() };
        let link = Arc::new(link);
        link.queue(NO_CALL, &Greeting { version: VERSION, from: self.own_id, to: id });
        if let Some(replaced) = open.insert((id, lane), link.clone()) {
            replaced.close();
        }
        let (running, connector, removed) = (link.clone(), self.connector.clone(), self.removed.clone());
        self.runtime.spawn(async move {
            if let Some(Err(error)) =
                running.closed.run_until_cancelled(running.run(connector, &mut frames, removed)).await
            {
                tracing::debug!(address = running.address, %error, "lost the connection to a node");
            }
            running.close();
            running.calls.lock().waiting.clear();
        });
        link
    }

    pub fn retain(&self, is_member: impl Fn(NodeId) -> bool) {
        self.addresses.lock().retain(|id, _| is_member(*id));
        self.open.lock().extract_if(|(id, _), _| !is_member(*id)).for_each(|(_, link)| link.close());
    }
}

impl Link {
    /// The request is queued before this returns, so calls are sent in the order in which they were made.
    pub fn call(
        self: &Arc<Self>,
        request: &Request,
        patience: Duration,
    ) -> impl Future<Output = Result<Response, CallError>> + Send + use<> {
        let (answer, answered) = oneshot::channel();
        let mut calls = self.calls.lock();
        calls.last += 1;
        let waiting = Waiting { link: self.clone(), call: calls.last };
        let is_open = !self.closed.is_cancelled();
        if is_open {
            calls.waiting.insert(waiting.call, answer);
        }
        drop(calls);
        if is_open {
            self.queue(waiting.call, request);
        }
        async move {
            let outcome = tokio::time::timeout(patience, answered).await;
            match outcome {
                Ok(Ok(response)) => Ok(response),
                Ok(Err(_)) if !is_open || !waiting.link.calls.lock().connected => Err(CallError::NotSent),
                _ => Err(CallError::NoAnswer),
            }
        }
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    fn queue(&self, call: u64, message: &impl serde::Serialize) {
        if !socket::frame(call, message).is_ok_and(|frame| self.outbox.send(frame).is_ok()) {
            self.close();
        }
    }

    async fn run(
        &self,
        connector: TlsConnector,
        outbox: &mut mpsc::UnboundedReceiver<Bytes>,
        removed: CancellationToken,
    ) -> io::Result<()> {
        let connect = async {
            let socket = TcpStream::connect(&self.address).await?;
            socket::configure(&socket)?;
            connector.connect(ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?, socket).await
        };
        let (reader, writer) = tokio::io::split(tokio::time::timeout(HANDSHAKE_TIME, connect).await??);
        self.calls.lock().connected = true;
        let read_answers = async {
            let mut frames = socket::frames(reader);
            while let Some(frame) = frames.next().await {
                match socket::parse(&frame?)? {
                    (NO_CALL, Some(Response::Removed)) => removed.cancel(),
                    (NO_CALL, Some(Response::OtherVersion(version))) => {
                        tracing::warn!(address = self.address, version, "a node speaks another cluster protocol");
                    }
                    (call, response) => {
                        if let Some((caller, response)) = self.calls.lock().waiting.remove(&call).zip(response) {
                            drop(caller.send(response));
                        }
                    }
                }
            }
            Ok(())
        };
        tokio::select! {
            biased;
            ended = read_answers => ended,
            ended = socket::write_all(writer, outbox) => ended,
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.link.calls.lock().waiting.remove(&self.call);
    }
}
