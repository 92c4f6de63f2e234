//! Holding a request while the cluster has no leader, bounded in time and in number.

use std::time::{Duration, Instant};

use strongroom_common::headers::Unavailable;
use strongroom_store::Condition;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::error::{Error, Result};
use crate::unsealed::Unsealed;

const LONGEST_HOLD: Duration = Duration::from_secs(5);
static PLACES: Semaphore = Semaphore::const_new(8192);

pub(super) struct Hold<'n> {
    node: &'n Unsealed,
    longest: Duration,
    held: Option<(Instant, SemaphorePermit<'static>)>,
}

impl<'n> Hold<'n> {
    /// A forwarded request is held by the node that it came from.
    pub fn new(node: &'n Unsealed, is_forwarded: bool) -> Self {
        Self { node, longest: if is_forwarded { Duration::ZERO } else { LONGEST_HOLD }, held: None }
    }

    pub async fn until_serving(&mut self) -> Result<()> {
        while !self.node.is_serving() {
            self.pause().await?;
        }
        Ok(())
    }

    /// Waits until another attempt is worth making, or fails with the reason if the request has waited enough.
    pub async fn pause(&mut self) -> Result<()> {
        let not_serving = |reason: &str| Err(Error::Unavailable(Unavailable::NotServing, reason.into()));
        let condition = self.node.replica.condition();
        match &condition {
            Condition::Removed => return not_serving("this node was removed from its cluster"),
            Condition::Failed(cause) => return not_serving(&format!("this node's storage has failed: {cause}")),
            Condition::Stopped => return Err(Error::sealed()),
            _ => {}
        }
        let (since, _) = match &self.held {
            Some(held) => held,
            None => {
                let too_many =
                    |_| Error::Unavailable(Unavailable::Overloaded, "too many requests await a leader".into());
                self.held.insert((Instant::now(), PLACES.try_acquire().map_err(too_many)?))
            }
        };
        if since.elapsed() < self.longest {
            self.node.replica.pause().await;
            Ok(())
        } else if condition == Condition::CatchingUp {
            not_serving("this node is catching up with its quorum")
        } else {
            Err(strongroom_store::Error::NoLeader.into())
        }
    }
}

/// Runs a call to the leader, and gives up once this node has been cut off: the answer may never come.
pub(super) async fn while_in_touch<T>(node: &Unsealed, call: impl Future<Output = T>) -> Option<T> {
    let cut_off = async {
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            if node.replica.condition() == Condition::CutOff {
                return;
            }
        }
    };
    tokio::select! {
        biased;
        answer = call => Some(answer),
        () = cut_off => None,
    }
}
