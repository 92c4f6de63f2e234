//! Bounds on what requests may take, and the replies that name them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use strongroom_common::headers::Unavailable;

use super::watch::{Activity, Busy};
use crate::{Response, metrics};

/// How long the rest of a refused request is read and thrown away, unless it is an upload.
pub(super) const DISCARD_TIME: Duration = Duration::from_secs(5);

pub(super) const MAX_HEADER_BYTES: usize = 256 << 10;

/// A smaller reply costs no more than the buffers of the connection that carries it.
const SMALLEST_CHARGED_REPLY: usize = 16 << 10;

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

    /// Counts a reply until the client has taken it. One that does not fit is dropped if it can be asked for again.
    pub(super) fn charge(self: &Arc<Self>, mut response: Response, repeatable: bool) -> Response {
        let size = response.body.len();
        if size < SMALLEST_CHARGED_REPLY {
            return response;
        }
        let others = self.used.fetch_add(size, Relaxed);
        response.body = Bytes::from_owner(Charged { body: response.body, budget: self.clone() });
        if repeatable && others > 0 && others + size > self.limit {
            // Not marked as having done nothing: the read may have spent one of its token's uses.
            return Response { unavailable: None, ..self.exhausted().into() };
        }
        response
    }

    fn exhausted(&self) -> Refusal {
        Refusal::by_setting(503, self.setting, "the node is overloaded; try again shortly")
    }
}

struct Charged {
    body: Bytes,
    budget: Arc<Budget>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.body.len(), Relaxed);
    }
}

impl Share<'_> {
    pub(super) fn grow(&mut self, amount: usize) -> Result<(), Refusal> {
        let Budget { limit, used, .. } = self.budget;
        self.held += amount;
        if used.fetch_add(amount, Relaxed) + amount > *limit {
            return Err(self.budget.exhausted());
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
pub(super) fn discard(mut body: Incoming, time: Duration, busy: Busy<Activity>) {
    tokio::spawn(tokio::time::timeout(time, async move {
        let _busy = busy;
        while let Some(Ok(_)) = body.frame().await {}
    }));
}
