//! Bodies too large to hold, which pass between a client and the core piece by piece.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use strongroom_core::http::{Pieces, Source, Stream};

use super::Handler;
use super::watch::{Activity, Busy};
use crate::{Request, Response};

/// Returns as soon as the handler has answered, however much of the body is left.
pub(super) async fn upload(handler: &impl Handler, request: Request, body: &mut Incoming) -> Response {
    let (source, upload) = Stream::channel(1);
    let feeding = async {
        // If it fails, the handler has either been told or stopped listening.
        drop(feed(source, body).await);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        response = handler.respond(Request { upload, ..request }) => response,
        never = feeding => never,
    }
}

async fn feed(source: Source, body: &mut Incoming) -> io::Result<()> {
    // The first of these fills the channel, so the second goes only once the handler reads. Until then the body is
    // left alone, since asking for it is what sends "100 Continue".
    source.send(Bytes::new()).await?;
    source.send(Bytes::new()).await?;
    while let Some(frame) = body.frame().await {
        if let Ok(piece) = frame.map_err(io::Error::other)?.into_data() {
            source.send(piece).await?;
        }
    }
    source.finish();
    Ok(())
}

/// An error makes hyper break off the reply, so that no client takes a part for the whole.
pub(super) struct Download {
    pieces: Pieces,
    activity: Activity,
    /// Held while the core is the one that is waited for. So only a client that takes nothing counts as idle.
    waiting: Option<Busy<Activity>>,
}

impl Download {
    pub(super) fn new(pieces: Pieces, activity: Activity) -> Self {
        Self { pieces, activity, waiting: None }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let busy = self.waiting.take().unwrap_or_else(|| self.activity.prolong());
        let next = self.pieces.poll_recv(cx);
        self.waiting = next.is_pending().then_some(busy);
        next.map_ok(Frame::data)
    }
}
