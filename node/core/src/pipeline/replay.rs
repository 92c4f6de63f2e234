//! Exactly once: a write's reply is stored in its own transaction, and a resend gets that instead of running.
//!
//! Replies are kept in the order of the position that their request ID names, and dropped below a horizon. An ID from
//! below the horizon is refused, so that forgetting can never let a request run twice.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use strongroom_common::index::Position;
use strongroom_common::request_id::RequestId;
use subtle::ConstantTimeEq;

use super::Job;
use crate::backend::Reply;
use crate::error::{Error, Result};
use crate::metrics::{self, Served};
use crate::storage::Transaction;
use crate::storage::keys::{REPLIES, REPLY_HORIZON};
use crate::unsealed::Unsealed;

const KEPT_FOR: Duration = Duration::from_secs(120);
const MARK_EVERY: Duration = Duration::from_secs(30);
/// A standby can apply an entry before the leader does, but never this many.
const LARGEST_LEAD: u64 = 1 << 16;

/// A request ID, bound to the caller and the request that it came with.
pub(super) struct Ticket {
    id: RequestId,
    key: String,
    fingerprint: [u8; 32],
}

#[derive(Serialize, Deserialize)]
struct Recorded<R> {
    #[serde(with = "serde_bytes")]
    fingerprint: [u8; 32],
    reply: R,
}

/// The positions that this node had reached at recent times, from which the horizon is chosen.
#[derive(Default)]
pub(crate) struct Forgetting {
    marks: VecDeque<(Instant, Position)>,
}

impl Job<'_> {
    pub(super) fn ticket(&self, id: RequestId) -> Ticket {
        let request = self.request;
        let token = request.token.as_deref().map_or("", String::as_str);
        let namespace = request.headers.namespace.as_deref().unwrap_or_default();
        let texts = [token, self.target.operation.as_str(), namespace, &request.path, &request.query];
        let wrap_ttl = request.headers.wrap_ttl.as_deref().map(str::as_bytes);
        let parts = texts.into_iter().map(str::as_bytes).chain([&*request.body]).chain(wrap_ttl);
        let hash = parts
            .fold(Sha256::new(), |hash, part| hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part));
        let key = format!("{}{:032x}", key_from(id.since), u128::from_be_bytes(id.random));
        Ticket { id, key, fingerprint: hash.finalize().into() }
    }
}

impl Ticket {
    pub fn is_resent(&self) -> bool {
        self.id.resent
    }

    pub fn look_up(&self, node: &Unsealed, txn: &Transaction<'_>) -> Result<Option<Reply>> {
        if let Some(recorded) = txn.get_once::<Recorded<Reply>>(&self.key)? {
            if !bool::from(recorded.fingerprint.ct_eq(&self.fingerprint)) {
                return Err(Error::invalid("X-Strongroom-Request-Id was already used for another request"));
            }
            metrics::count(Served::Replayed);
            return Ok(Some(recorded.reply));
        }
        if !txn.is_writable() {
            return Ok(None);
        }
        if txn.get::<Position>(REPLY_HORIZON)?.is_some_and(|horizon| self.id.since < *horizon) {
            return Err(Error::Expired);
        }
        // Its reply would never be dropped.
        if self.id.since > node.position(txn.applied_index() + LARGEST_LEAD) {
            return Err(Error::invalid("X-Strongroom-Request-Id names a position that the cluster has not reached"));
        }
        Ok(None)
    }

    /// Holds the index at which a request made its token, so that a replay spells the token the same.
    pub fn index_key(&self) -> String {
        format!("{}/index", self.key)
    }

    pub fn record(&self, txn: &mut Transaction<'_>, reply: &Result<Reply>) -> Result<()> {
        let fingerprint = self.fingerprint;
        match reply {
            Ok(reply) => {
                if reply.needs_envelope() {
                    txn.put_index(self.index_key())?;
                }
                txn.put(&self.key, &Recorded { fingerprint, reply })
            }
            Err(refusal) => txn.put(&self.key, &Recorded { fingerprint, reply: Reply::refusal(refusal) }),
        }
    }
}

impl Forgetting {
    /// Notes where the node is now, and returns a position once it was passed long enough ago.
    pub fn advance(&mut self, now: Instant, position: Position) -> Option<Position> {
        if self.marks.back().is_none_or(|(at, _)| now - *at >= MARK_EVERY) {
            self.marks.push_back((now, position));
        }
        self.marks.pop_front_if(|(at, _)| now - *at >= KEPT_FOR).map(|(_, position)| position)
    }

    pub fn remembers_before(txn: &Transaction<'_>, horizon: Position) -> Result<bool> {
        Ok(txn.scan(REPLIES, None, 1)?.first().is_some_and(|oldest| **oldest < key_from(horizon)[REPLIES.len()..]))
    }

    pub fn forget_before(txn: &mut Transaction<'_>, horizon: Position) -> Result<()> {
        if Self::remembers_before(txn, horizon)? {
            txn.delete_range(REPLIES.into(), key_from(horizon))?;
            txn.put(REPLY_HORIZON, &horizon)?;
        }
        Ok(())
    }
}

fn key_from(position: Position) -> String {
    format!("{REPLIES}{:016x}", position.pack())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_horizon_trails_by_at_least_two_minutes() {
        let (mut forgetting, start) = (Forgetting::default(), Instant::now());
        let horizon_at = |second| {
            let horizon =
                forgetting.advance(start + Duration::from_secs(second), Position { epoch: 0, index: second })?;
            Some((second, horizon.index))
        };
        assert_eq!((0..200).filter_map(horizon_at).collect::<Vec<_>>(), [(120, 0), (150, 30), (180, 60)]);
    }
}
