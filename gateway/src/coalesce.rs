//! Joins a message's head and body into one write, and so one packet and one TLS record.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream, TimingDigest,
    UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

/// The size of a TLS record. Anything larger gains nothing from a copy.
const LARGEST_JOINED: usize = 16 * 1024;
/// An idle connection keeps a buffer only up to this size.
const LARGEST_KEPT: usize = 2 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendOn {
    Flush,
    /// For requests: pingora flushes after a head, but nothing need leave until the reply is awaited.
    Read,
}

pub struct Coalescing {
    inner: Stream,
    send_on: SendOn,
    pending: Vec<u8>,
    sent: usize,
    unflushed: bool,
}

impl Coalescing {
    pub fn wrap(inner: Stream, send_on: SendOn) -> Stream {
        Box::new(Self { inner, send_on, pending: Vec::new(), sent: 0, unflushed: false })
    }

    fn poll_write_pending(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.pending.len() {
            match ready!(Pin::new(&mut self.inner).poll_write(cx, &self.pending[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.sent = 0;
        self.pending.clear();
        self.pending.shrink_to(LARGEST_KEPT);
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.unflushed {
            ready!(self.poll_write_pending(cx))?;
            ready!(Pin::new(&mut self.inner).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Coalescing {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // A peer that stopped listening may have said why. If it did not, the read fails too.
        let _ = ready!(self.poll_send(cx));
        Pin::new(&mut self.inner).poll_read(cx, buf)
    }
}

impl AsyncWrite for Coalescing {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.unflushed = true;
        if self.pending.len() + buf.len() > LARGEST_JOINED {
            ready!(self.poll_write_pending(cx))?;
        }
        if buf.len() > LARGEST_JOINED {
            return Pin::new(&mut self.inner).poll_write(cx, buf);
        }
        self.pending.extend_from_slice(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.send_on {
            SendOn::Flush => self.poll_send(cx),
            SendOn::Read => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

/// Leaves out the buffer, which holds tokens and secrets.
impl std::fmt::Debug for Coalescing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Coalescing").finish_non_exhaustive()
    }
}

#[async_trait]
impl Shutdown for Coalescing {
    async fn shutdown(&mut self) {
        let _ = AsyncWriteExt::shutdown(self).await;
    }
}

impl UniqueID for Coalescing {
    fn id(&self) -> UniqueIDType {
        self.inner.id()
    }
}

// pingora copies these digests for each request. The gateway reads none of them, so they are empty.

impl GetTimingDigest for Coalescing {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Coalescing {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Coalescing {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Ssl for Coalescing {}

impl Peek for Coalescing {}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_request_leaves_when_its_reply_is_awaited() {
        let (near, mut far) = tokio::io::duplex(64);
        let mut near = Coalescing::wrap(Box::new(near), SendOn::Read);
        let mut buf = [0; 16];
        near.write_all(b"head").await.unwrap();
        near.flush().await.unwrap();
        near.write_all(b"body").await.unwrap();
        assert!(far.read(&mut buf).now_or_never().is_none());
        assert!(near.read(&mut buf).now_or_never().is_none());
        let length = far.read(&mut buf).await.unwrap();
        assert_eq!(&buf[..length], b"headbody");
    }

    #[tokio::test]
    async fn writes_of_any_size_arrive_in_order_through_a_narrow_pipe() {
        let (near, mut far) = tokio::io::duplex(100);
        let mut near = Coalescing::wrap(Box::new(near), SendOn::Flush);
        let sizes = [1, LARGEST_JOINED, 300, LARGEST_JOINED + 1, 0, 7];
        let parts: Vec<Vec<u8>> = sizes.into_iter().zip(0..).map(|(size, byte)| vec![byte; size]).collect();
        let write = async {
            for part in &parts {
                near.write_all(part).await.unwrap();
            }
            Shutdown::shutdown(&mut *near).await;
        };
        let mut received = Vec::new();
        tokio::join!(write, far.read_to_end(&mut received)).1.unwrap();
        assert_eq!(received, parts.concat());
    }
}
