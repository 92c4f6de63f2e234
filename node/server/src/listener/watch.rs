//! Timeouts for a connection that is between requests.
//!
//! hyper's own header timeout also runs while a kept-alive connection is idle, which would close pooled connections
//! every few seconds. Here a request only sets flags, and a slow tick notices when they have stopped changing.

use std::borrow::Borrow;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

use crate::config::Limits;

/// A timeout fires at most two ticks late.
const TICKS_PER_TIMEOUT: u32 = 10;

#[derive(Clone, Default)]
pub(super) struct Activity(Arc<Counters>);

#[derive(Default)]
struct Counters {
    begun: AtomicU64,
    ended: AtomicU64,
    /// Bytes have come in since the last request ended.
    heard: AtomicBool,
    /// HTTP/2 sends frames of its own between requests, so there bytes do not mean that one has begun.
    multiplexed: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Overdue {
    Head,
    Idle,
}

/// Marks a request as being served, for as long as it lives.
pub(super) struct Busy<A: Borrow<Activity>>(A);

impl<A: Borrow<Activity>> Drop for Busy<A> {
    fn drop(&mut self) {
        let counters = &self.0.borrow().0;
        counters.heard.store(false, Relaxed);
        counters.ended.fetch_add(1, Relaxed);
    }
}

impl Activity {
    pub(super) fn begin(&self, multiplexed: bool) -> Busy<&Self> {
        self.0.multiplexed.store(multiplexed, Relaxed);
        self.0.begun.fetch_add(1, Relaxed);
        Busy(self)
    }

    /// For a body that is still moving after its request has been answered.
    pub(super) fn prolong(&self) -> Busy<Self> {
        self.0.begun.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    pub(super) async fn overdue(&self, limits: Limits) -> Overdue {
        self.wait(limits.header_timeout, limits.idle_timeout).await
    }

    pub(super) async fn quiet_for(&self, time: Duration) {
        self.wait(time, time).await;
    }

    async fn wait(&self, head: Duration, idle: Duration) -> Overdue {
        let (mut last, mut since) = (self.waiting(), Instant::now());
        loop {
            sleep(head.min(idle) / TICKS_PER_TIMEOUT).await;
            match self.waiting() {
                now if now != last => (last, since) = (now, Instant::now()),
                Some((_, Overdue::Head)) if since.elapsed() >= head => return Overdue::Head,
                Some((_, Overdue::Idle)) if since.elapsed() >= idle => return Overdue::Idle,
                _ => {}
            }
        }
    }

    /// After how many requests, and for what, the connection waits. `None` while it serves one.
    fn waiting(&self) -> Option<(u64, Overdue)> {
        let Counters { begun, ended, heard, multiplexed } = &*self.0;
        let count = ended.load(Relaxed);
        let in_head = count == 0 || (heard.load(Relaxed) && !multiplexed.load(Relaxed));
        (begun.load(Relaxed) == count).then_some((count, if in_head { Overdue::Head } else { Overdue::Idle }))
    }
}

/// A stream that tells its [`Activity`] when bytes come in.
pub(super) struct Watched<S> {
    pub(super) stream: S,
    pub(super) activity: Activity,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if poll.is_ready() {
            self.activity.0.heard.store(true, Relaxed);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
