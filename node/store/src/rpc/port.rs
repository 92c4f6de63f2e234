//! The answering end: the cluster port.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::message::{Greeting, VERSION};
use super::socket::{self, HANDSHAKE_TIME, NO_CALL};
use super::{Request, Response};
use crate::format::NodeId;

/// Bounds what strangers can make a node hold. The oldest gives way, so that idling cannot keep a real node out.
const MOST_HANDSHAKES: usize = 256;
/// On one connection. Beyond it, the caller waits.
const MOST_CALLS: usize = 4096;

pub(crate) trait Service: Send + Sync {
    fn id(&self) -> NodeId;

    /// `None` if the caller has been removed from the cluster.
    fn converse(self: Arc<Self>, caller: NodeId) -> Option<Box<dyn Conversation>>;
}

/// One connection's calls. Their futures are first polled in the order in which they arrived.
pub(crate) trait Conversation: Send {
    fn answer(&mut self, request: Request) -> BoxFuture<'static, Response>;
}

/// Bound for the node's whole life. While Raft is not running, connections are closed as they come.
pub(crate) struct Port {
    serving: Arc<ArcSwapOption<Serving>>,
    _listening: DropGuard,
}

struct Serving {
    service: std::sync::Weak<dyn Service>,
    acceptor: TlsAcceptor,
    stop: CancellationToken,
}

impl Port {
    pub fn open(listeners: Vec<std::net::TcpListener>, runtime: &Handle) -> io::Result<Self> {
        let _inside = runtime.enter();
        let (serving, listening) = (Arc::new(ArcSwapOption::empty()), CancellationToken::new());
        for listener in listeners {
            listener.set_nonblocking(true)?;
            let accept = accept(TcpListener::from_std(listener)?, serving.clone());
            tokio::spawn(listening.clone().run_until_cancelled_owned(accept));
        }
        Ok(Self { serving, _listening: listening.drop_guard() })
    }

    /// Until `stop` is cancelled, which closes every connection at once.
    pub fn serve(&self, service: &Arc<dyn Service>, tls: Arc<rustls::ServerConfig>, stop: CancellationToken) {
        let serving = Arc::new(Serving { service: Arc::downgrade(service), acceptor: tls.into(), stop });
        self.serving.store(Some(serving.clone()));
        let slot = self.serving.clone();
        tokio::spawn(async move {
            serving.stop.cancelled().await;
            // The TLS key goes with it.
            slot.compare_and_swap(&Some(serving), None);
        });
    }
}

async fn accept(listener: TcpListener, serving: Arc<ArcSwapOption<Serving>>) {
    let mut handshakes = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((socket, address)) => {
                let Some(serving) = serving.load_full() else { continue };
                let (place, displaced) = oneshot::channel();
                handshakes.retain(|place: &oneshot::Sender<()>| !place.is_closed());
                handshakes.push_back(place);
                if handshakes.len() > MOST_HANDSHAKES {
                    handshakes.pop_front();
                }
                tokio::spawn(async move {
                    if let Some(Err(error)) = serving.stop.run_until_cancelled(serving.run(socket, displaced)).await {
                        tracing::debug!(%address, %error, "a connection to the cluster port ended");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection on the cluster port");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Serving {
    async fn run(&self, socket: TcpStream, displaced: oneshot::Receiver<()>) -> io::Result<()> {
        socket::configure(&socket)?;
        let stream = tokio::select! {
            stream = tokio::time::timeout(HANDSHAKE_TIME, self.acceptor.accept(socket)) => stream??,
            _ = displaced => return Err(io::Error::other("too many handshakes are under way")),
        };
        let (reader, mut writer) = tokio::io::split(stream);
        let mut frames = socket::frames(reader);
        let first = frames.next().await.ok_or(io::ErrorKind::UnexpectedEof)??;
        let greeting: Greeting = socket::parse(&first)?.1.ok_or(io::ErrorKind::InvalidData)?;
        let service = self.service.upgrade().filter(|service| service.id() == greeting.to);
        let service = service.ok_or_else(|| io::Error::other("the caller wants another node"))?;
        let conversation = match greeting.version {
            VERSION => service.converse(greeting.from).ok_or(Response::Removed),
            _ => Err(Response::OtherVersion(VERSION)),
        };
        let mut conversation = match conversation {
            Ok(conversation) => conversation,
            Err(refusal) => {
                writer.write_all(&socket::frame(NO_CALL, &refusal)?).await?;
                writer.shutdown().await?;
                // Closing with calls unread would reset the connection, and could lose the refusal.
                return Ok(tokio::time::timeout(HANDSHAKE_TIME, frames.for_each(|_| async {})).await?);
            }
        };

        let (outbox, mut answers) = mpsc::unbounded_channel();
        let answer_calls = async {
            let mut running = FuturesUnordered::new();
            loop {
                tokio::select! {
                    biased;
                    Some((call, response)) = running.next() => drop(outbox.send(socket::frame(call, &response)?)),
                    frame = frames.next(), if running.len() < MOST_CALLS => {
                        let Some(frame) = frame else { return Ok(()) };
                        let (call, request) = socket::parse(&frame?)?;
                        let answer = match request {
                            Some(request) => conversation.answer(request),
                            None => std::future::ready(Response::Unable).boxed(),
                        };
                        running.push(answer.map(move |response| (call, response)));
                    }
                }
            }
        };
        tokio::select! {
            biased;
            ended = answer_calls => ended,
            ended = socket::write_all(writer, &mut answers) => ended,
        }
    }
}
