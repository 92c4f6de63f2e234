//! Decides when a connection that carries no request is closed.

use std::pin::Pin;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::state::Phase;

/// A connection in recent use may have a request on its way, so a stopping gateway waits this long for it.
const GRACE_WHEN_STOPPING: Duration = Duration::from_secs(1);

pub struct IdleWatch {
    phase: watch::Receiver<Phase>,
    /// Moved only when it fires, so that a busy connection costs no timer work for each request.
    timer: Pin<Box<Sleep>>,
}

impl IdleWatch {
    pub fn new(phase: watch::Receiver<Phase>) -> Self {
        Self { phase, timer: Box::pin(sleep_until(Instant::now())) }
    }

    /// Completes when a connection that has been idle `since` then has had the time `allowed` to it.
    pub async fn expired(&mut self, since: Instant, allowed: Duration) {
        loop {
            let stopping = *self.phase.borrow_and_update() == Phase::Stopping;
            let end = since + if stopping { allowed.min(GRACE_WHEN_STOPPING) } else { allowed };
            if self.timer.deadline() > end {
                self.timer.as_mut().reset(end);
            }
            tokio::select! {
                biased;
                () = &mut self.timer => {
                    if self.timer.deadline() >= end {
                        return;
                    }
                    self.timer.as_mut().reset(end);
                }
                Ok(()) = self.phase.changed() => {}
            }
        }
    }
}
