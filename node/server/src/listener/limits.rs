//! Bounds on what requests may take, and the replies that name them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use strongroom_common::headers::Unavailable;

use crate::{Response, metrics};

/// How long the rest of a refused request is read and thrown away.
const DISCARD_TIME: Duration = Duration::from_secs(5);

/// A request that the listener answers itself.
#[derive(Debug, PartialEq)]
pub(super) struct Refusal {
    status: u16,
    message: String,
}

impl Refusal {
    pub(super) fn new(status: u16, message: &str) -> Self {
        Self { status, message: message.to_owned() }
    }

    pub(super) fn by_setting(status: u16, setting: &str, problem: impl std::fmt::Display) -> Self {
        metrics::count_refusal(setting);
        Self { status, message: format!("{problem} (see the listener's {setting})") }
    }
}

impl From<Refusal> for Response {
    fn from(Refusal { status, message }: Refusal) -> Self {
        Self { unavailable: (status == 503).then_some(Unavailable::Overloaded), ..Self::error(status, &message) }
    }
}

/// An amount that requests in flight share.
pub(super) struct Budget {
    setting: &'static str,
    limit: usize,
    used: AtomicUsize,
}

/// One request's part of a budget, given back when dropped.
pub(super) struct Share<'b> {
    budget: &'b Budget,
    held: usize,
}

impl Budget {
    pub(super) fn new(setting: &'static str, limit: usize) -> Self {
        Self { setting, limit, used: AtomicUsize::new(0) }
    }

    pub(super) fn share(&self) -> Share<'_> {
        Share { budget: self, held: 0 }
    }
}

impl Share<'_> {
    pub(super) fn grow(&mut self, amount: usize) -> Result<(), Refusal> {
        let Budget { setting, limit, used } = self.budget;
        self.held += amount;
        if used.fetch_add(amount, Relaxed) + amount > *limit {
            return Err(Refusal::by_setting(503, setting, "the node is overloaded; try again shortly"));
        }
        Ok(())
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        if self.held > 0 {
            self.budget.used.fetch_sub(self.held, Relaxed);
        }
    }
}

/// Takes memory only for bytes that have arrived, so that a declared length costs nothing.
pub(super) async fn read_body(body: &mut Incoming, limit: usize, share: &mut Share<'_>) -> Result<Bytes, Refusal> {
    let too_large =
        || Refusal::by_setting(413, "max_request_size", format!("the request is larger than {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Refusal::new(400, "the request's body is cut short or malformed"))?;
        let Ok(part) = frame.into_data() else { continue };
        if whole.len() + part.len() > limit {
            return Err(too_large());
        }
        share.grow(part.len())?;
        if whole.is_empty() && body.is_end_stream() {
            return Ok(part);
        }
        whole.extend_from_slice(&part);
    }
    Ok(whole.into())
}

/// Many clients read no reply until they have sent everything, and would see only a reset if nobody listened.
pub(super) fn discard(mut body: Incoming) {
    tokio::spawn(tokio::time::timeout(DISCARD_TIME, async move { while let Some(Ok(_)) = body.frame().await {} }));
}
