//! How far a node must have applied before it answers a read.

use std::time::Duration;

use strongroom_common::index::Position;
use tokio::time::timeout;

use super::Job;
use super::hold::{Hold, while_in_touch};
use crate::error::{Error, Result};
use crate::metrics::{self, Served, Wait};
use crate::unsealed::{Unsealed, position_of};

/// How long a node waits for an index that it knows it needs.
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

impl Job<'_> {
    /// Returns `false` if this node is behind, and the request should go to the leader instead.
    pub(super) async fn wait_fresh(&self, hold: &mut Hold<'_>) -> Result<bool> {
        hold.until_serving().await?;
        let of_token = self.credential.as_ref().map(|credential| credential.position).unwrap_or_default();
        let wanted = match self.position_in_headers() {
            Some(position) => position,
            None if self.node.settings.consistency.eventual_reads && self.request.headers.index.is_empty() => of_token,
            None => leaders_position(self.node, hold).await?,
        };
        if self.reach(wanted.max(of_token)).await {
            return Ok(true);
        }
        let token_is_new = of_token > self.node.applied();
        let by_token = token_is_new && self.node.settings.consistency.allow_forwarding_via_token;
        let forwards = (by_token || self.request.headers.forwards_if_inconsistent()) && !self.is_leader();
        if !forwards {
            metrics::count(Served::Stale);
            return Err(Error::Stale);
        }
        Ok(false)
    }

    /// For a backup or a restore, which no header or setting may make stale.
    pub(super) async fn wait_for_leaders_position(&self, hold: &mut Hold<'_>) -> Result<()> {
        hold.until_serving().await?;
        let wanted = leaders_position(self.node, hold).await?;
        self.reach(wanted).await.then_some(()).ok_or(Error::Stale)
    }

    /// An operator must be able to seal a node, and to read its metrics, when there is no quorum to ask.
    pub(super) async fn wait_fresh_if_possible(&self, hold: &mut Hold<'_>) -> Result<()> {
        let replica = &self.node.replica;
        // After a crash the state may be far older than the crash, and have tokens that were revoked long ago.
        while !replica.has_caught_up() {
            hold.pause().await?;
        }
        let catch_up = async { replica.wait_applied(replica.read_index().await.unwrap_or_default()).await };
        drop(timeout(CATCH_UP_TIME, catch_up).await);
        Ok(())
    }

    /// A header that this cluster did not make says nothing about it, so then the leader is asked.
    fn position_in_headers(&self) -> Option<Position> {
        let positions = self.request.headers.index.iter().map(|header| self.node.verify_index_header(header));
        positions.reduce(|a, b| Some(a?.max(b?))).flatten()
    }

    async fn reach(&self, wanted: Position) -> bool {
        if wanted <= self.node.applied() {
            return true;
        }
        let _timer = metrics::time_wait(Wait::Index);
        timeout(CATCH_UP_TIME, self.node.replica.wait_until(|view| wanted <= position_of(view))).await.is_ok()
    }
}

pub(super) async fn leaders_position(node: &Unsealed, hold: &mut Hold<'_>) -> Result<Position> {
    let _timer = metrics::time_wait(Wait::Leader);
    loop {
        match while_in_touch(node, node.replica.read_index()).await {
            // An index of the same log is reached in whatever epoch this node is in by then.
            Some(Ok(index)) => return Ok(node.position(index)),
            _ => hold.pause().await?,
        }
    }
}
