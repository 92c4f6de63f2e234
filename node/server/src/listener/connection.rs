//! One client's connection, from the handshake to its close.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::limits::MAX_HEADER_BYTES;
use super::watch::{Activity, Overdue, Watched};
use super::{Handler, Lifecycle, Listener};
use crate::metrics::{self, Counted};

const MAX_STREAMS: u32 = 250;
/// How long a connection that has no request left may take to close politely.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Client<H> {
    pub(super) listener: Arc<Listener>,
    pub(super) handler: H,
    pub(super) lifecycle: Arc<Lifecycle>,
    pub(super) peer: SocketAddr,
    pub(super) activity: Activity,
}

impl<H: Handler> Client<H> {
    pub(super) fn new(listener: Arc<Listener>, handler: H, lifecycle: Arc<Lifecycle>, peer: SocketAddr) -> Arc<Self> {
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        Arc::new(Self { listener, handler, lifecycle, peer, activity: Activity::default() })
    }

    pub(super) async fn serve(self: Arc<Self>, stream: TcpStream) {
        let _open = Counted::new(&metrics::CONNECTIONS);
        let _ = stream.set_nodelay(true);
        let Some(secure) = &self.listener.secure else { return self.serve_http(stream).await };
        let handshake = timeout(self.listener.config.limits.header_timeout, secure.accept(stream));
        let Some(outcome) = self.lifecycle.stopping.run_until_cancelled(handshake).await else { return };
        match outcome.unwrap_or_else(|late| Err(late.into())) {
            Ok(Some(stream)) => self.serve_http(stream).await,
            Ok(None) => {}
            Err(error) => {
                metrics::HANDSHAKE_FAILURES.inc();
                tracing::info!(client = %self.peer.ip(), %error, "a TLS handshake failed");
            }
        }
    }

    async fn serve_http(self: &Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http1().title_case_headers(true).max_buf_size(MAX_HEADER_BYTES).header_read_timeout(None);
        builder.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADER_BYTES as u32);
        let service = service_fn(|request| {
            let client = self.clone();
            async move { Ok::<_, Infallible>(client.exchange(request).await) }
        });
        let stream = TokioIo::new(Watched { stream, activity: self.activity.clone() });
        let mut connection = pin!(builder.serve_connection(stream, service));

        // The rare events get a task of their own: sharing this one, they would be polled at every request.
        let client = self.clone();
        let mut ending = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
            let overdue = client.activity.overdue(client.listener.config.limits);
            client.lifecycle.stopping.run_until_cancelled(overdue).await
        }));
        let overdue = tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            overdue = &mut ending => overdue,
        };
        if let Ok(Some(Overdue::Head)) = overdue {
            return metrics::count_refusal("http_read_header_timeout");
        }
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = self.activity.quiet_for(LINGER) => {}
        }
    }
}
