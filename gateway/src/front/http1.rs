//! The life of an HTTP/1.1 connection. pingora parses and frames; the limits on time and size are kept here.

use bytes::BytesMut;
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use super::connection::{Connection, LINGER};
use super::idle::IdleWatch;
use crate::coalesce::{Coalescing, SendOn};
use crate::proxy::Refusal;

/// The same as pingora allows over HTTP/2.
const LARGEST_HEAD: usize = 64 * 1024;
const READ_SIZE: usize = 2 * 1024;
const DISCARD_SIZE: usize = 16 * 1024;

pub async fn serve(connection: &Connection, stream: Stream) -> Option<()> {
    let mut stream = Coalescing::wrap(stream, SendOn::Flush);
    let mut idle = IdleWatch::new(connection.gateway.phase.subscribe());
    let mut idle_time = connection.listener.load().http_read_header_timeout;
    let mut received = BytesMut::new();
    loop {
        if received.is_empty() {
            received.reserve(READ_SIZE);
            tokio::select! {
                biased;
                read = stream.read_buf(&mut received) => read.ok().filter(|length| *length > 0)?,
                () = idle.expired(Instant::now(), idle_time) => return close(ServerSession::new_http1(stream)).await,
            };
        }
        let header_time = {
            let listener = connection.listener.load();
            idle_time = listener.http_idle_timeout;
            listener.http_read_header_timeout
        };
        let slow = |_| Refusal::SlowClient("http_read_header_timeout");
        let arrived = timeout(header_time, receive_head(&mut stream, &mut received)).await.map_err(slow);

        let mut session = ServerSession::new_http1(stream);
        session.set_read_timeout(None);
        // pingora would take "100 Continue" for an early reply, and close the connection.
        session.set_close_on_response_before_downstream_finish(false);
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(received);
        let parsed = match arrived.flatten() {
            Ok(()) => timeout(header_time, session.read_request()).await.map_err(slow),
            Err(refusal) => Err(refusal),
        };
        if let Err(refusal) = parsed.and_then(|parsed| parsed.ok().filter(|parsed| *parsed).ok_or(Refusal::Malformed)) {
            session.set_keepalive(None);
            Box::pin(refusal.into_reply(connection.gateway.metrics).send(&mut session, true, LINGER)).await?;
            return linger(connection, session).await;
        }

        connection.answer(&mut session, Instant::now(), true).await?;
        if !session.is_body_done() {
            return linger(connection, session).await;
        }
        if session.get_keepalive().is_none() {
            return close(session).await;
        }
        let (reused, pipelined) = session.finish().await.ok()??.into_parts();
        (stream, received) = (reused, pipelined.unwrap_or_default());
    }
}

/// Reads up to the blank line that ends a head.
async fn receive_head(stream: &mut Stream, received: &mut BytesMut) -> Result<(), Refusal> {
    let mut searched = 0;
    loop {
        let unsearched = &received[searched..received.len().min(LARGEST_HEAD)];
        if ends_a_head(unsearched) {
            return Ok(());
        }
        if received.len() >= LARGEST_HEAD {
            return Err(Refusal::HeadTooLarge(LARGEST_HEAD));
        }
        searched = received.len().saturating_sub(2);
        received.reserve(READ_SIZE);
        stream.read_buf(received).await.ok().filter(|length| *length > 0).ok_or(Refusal::Malformed)?;
    }
}

fn ends_a_head(bytes: &[u8]) -> bool {
    let blank_line_at = |at: usize| matches!(bytes[at..], [b'\n', b'\n', ..] | [b'\n', b'\r', b'\n', ..]);
    bytes.ends_with(b"\n\r\n") || (0..bytes.len()).any(blank_line_at)
}

async fn close(mut session: ServerSession) -> Option<()> {
    timeout(LINGER, Box::pin(session.shutdown())).await.ok()
}

/// Closing with bytes unread resets the connection, which can cost the client the reply that says why.
async fn linger(connection: &Connection, session: ServerSession) -> Option<()> {
    let ServerSession::H1(session) = session else { return None };
    let mut stream = session.into_inner();
    let discard = async move {
        timeout(LINGER, AsyncWriteExt::shutdown(&mut stream)).await.ok()?.ok()?;
        let mut unwanted = vec![0; DISCARD_SIZE];
        while timeout(LINGER, stream.read(&mut unwanted)).await.ok()?.ok()? > 0 {}
        Some(())
    };
    // Some clients look for a reply only when they have sent everything.
    let longest = connection.listener.load().max_request_duration;
    timeout(longest, Box::pin(discard)).await.ok()?
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Feeds `sent` through a pipe that passes `step` bytes at a time.
    fn receive(sent: Vec<u8>, step: usize) -> Result<(), Refusal> {
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let (mut client, server) = tokio::io::duplex(step);
            tokio::spawn(async move { client.write_all(&sent).await });
            receive_head(&mut (Box::new(server) as Stream), &mut BytesMut::new()).await
        })
    }

    #[test]
    fn a_head_that_never_ends_is_refused() {
        assert_eq!(receive(vec![b'a'; 2 * LARGEST_HEAD], 4096), Err(Refusal::HeadTooLarge(LARGEST_HEAD)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_end_of_a_head_is_found_however_it_is_split(text in "[a\r\n]{0,12}", step in 1_usize..6) {
            let complete = text.contains("\n\n") || text.contains("\n\r\n");
            prop_assert_eq!(receive(text.into_bytes(), step).is_ok(), complete);
        }
    }
}
