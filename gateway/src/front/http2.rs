//! The life of an HTTP/2 connection.

use std::sync::Arc;

use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Accept, HttpSession, default_h2_options, handshake};
use pingora_core::protocols::{Digest, Stream};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use super::connection::{Connection, LINGER};
use super::idle::IdleWatch;
use crate::proxy::Memory;
use crate::state::Phase;

/// The protocol's default of 64 KiB would make a large secret wait for many round trips.
const WINDOW: u32 = 1 << 20;
/// A reset stream no longer counts against the client's allowance, though its request is still at work.
const MOST_REQUESTS: usize = 256;
/// Further requests on one connection pay for their heads and small bodies, or idle streams could fill the memory.
const UNCOUNTED_REQUESTS: usize = 2;
const MOST_MALFORMED_STREAMS: usize = 32;

pub async fn serve(connection: Arc<Connection>, stream: Stream) -> Option<()> {
    let mut options = default_h2_options();
    options.initial_window_size(WINDOW).initial_connection_window_size(WINDOW);
    let header_time = connection.listener.load().http_read_header_timeout;
    let mut h2 = timeout(header_time, handshake(stream, Some(options))).await.ok()?.ok()?;

    let digest = Arc::new(Digest::default());
    let mut phase = connection.gateway.phase.subscribe();
    let mut idle = IdleWatch::new(phase.clone());
    let (mut idle_since, mut idle_time) = (Instant::now(), header_time);
    let (mut closing, mut malformed) = (false, 0);
    let mut requests = JoinSet::new();
    while malformed < MOST_MALFORMED_STREAMS && requests.len() < MOST_REQUESTS {
        let mut close = false;
        tokio::select! {
            biased;
            Some(_) = requests.join_next() => {
                (idle_since, idle_time) = (Instant::now(), connection.listener.load().http_idle_timeout);
                close = connection.surplus;
            }
            // This also drives the replies of every stream.
            accepted = HttpSession::from_h2_conn(&mut h2, digest.clone()) => match accepted {
                Ok(Some(H2Accept::Session(session))) => {
                    requests.spawn(answer(connection.clone(), session, requests.len() >= UNCOUNTED_REQUESTS));
                }
                Ok(Some(H2Accept::Rejected)) => malformed += 1,
                Ok(None) | Err(_) => break,
            },
            _ = phase.wait_for(|phase| *phase != Phase::Serving), if !closing => close = true,
            () = idle.expired(idle_since, idle_time), if requests.is_empty() => {
                if closing {
                    break;
                }
                (close, idle_since, idle_time) = (true, Instant::now(), header_time);
            }
        }
        if close && !closing {
            // The client learns that streams already on their way will be served, and opens new ones elsewhere.
            h2.graceful_shutdown();
            closing = true;
        }
    }
    None
}

async fn answer(connection: Arc<Connection>, session: HttpSession, counted: bool) {
    let mut memory = Memory::new(connection.gateway, &connection.gateway.config.load());
    let fits = !counted || memory.cover_the_uncounted(session.req_header());
    let mut session = ServerSession::new_http2(session);
    // Dropping a session that is not done in both directions resets its stream. That is right for a reply cut short,
    // but some clients then discard a whole refusal too.
    if connection.answer(&mut session, Instant::now(), fits).await.is_some() && fits && !session.is_body_done() {
        let _ = timeout(LINGER, session.drain_request_body()).await;
    }
}
