//! The newest `X-Vault-Index` that the gateway has seen, and whether a read may rely on it.
//!
//! A stamped read is served without a word to the leader, so the stamp must cover all that any client has been
//! shown. Whenever that is in doubt reads go unstamped, which is slower and always safe.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderValue;
use strongroom_common::index::{IndexHeader, Position};
use tokio::time::Instant;

/// How long after asking the leader its answer still stands in for writes made elsewhere.
const CONFIRMED_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Stamp {
    newest: ArcSwap<Option<Newest>>,
    trust: ArcSwap<Trust>,
}

struct Newest {
    cluster_id: String,
    position: Position,
    header: HeaderValue,
}

#[derive(Clone, Copy, Default)]
struct Trust {
    /// When the leader was last asked, of the times that it answered.
    confirmed: Option<Instant>,
    /// How many other gateway processes may be answering the same clients.
    rivals: usize,
    /// Until then, clients may have been shown what the stamp missed. Only a later question makes up for that.
    blind_until: Option<Instant>,
}

/// While this lives, reads go unstamped.
pub struct Overlap<'s>(&'s Stamp);

impl Stamp {
    pub fn position(&self) -> Position {
        Option::as_ref(&self.newest.load()).map(|newest| newest.position).unwrap_or_default()
    }

    pub fn header(&self, now: Instant) -> Option<HeaderValue> {
        let trust = **self.trust.load();
        let confirmed = trust.confirmed.filter(|asked| trust.blind_until.is_none_or(|until| *asked > until))?;
        if trust.rivals > 0 || now - confirmed >= CONFIRMED_FOR {
            return None;
        }
        Option::as_ref(&self.newest.load()).map(|newest| newest.header.clone())
    }

    /// Takes in a reply's header, before any client sees that reply. Returns its position, if it is of this cluster.
    pub fn observe(&self, header: &HeaderValue) -> Option<Position> {
        let current = self.newest.load();
        let Some(current) = Option::as_ref(&current) else {
            self.doubt();
            return None;
        };
        if current.header == header {
            return Some(current.position);
        }
        let seen = Newest::decode(header).filter(|seen| seen.cluster_id == current.cluster_id)?;
        let position = seen.position;
        if position > current.position {
            self.raise(seen, false);
        }
        Some(position)
    }

    /// Takes in the header of the leader's health, which alone says what cluster the stamp is of.
    pub fn confirm(&self, header: &HeaderValue, asked: Instant) {
        if let Some(seen) = Newest::decode(header) {
            self.raise(seen, true);
            self.trust.rcu(|trust| Trust { confirmed: Some(asked), ..**trust });
        }
    }

    /// A client may be shown what the stamp misses, so reads go unstamped until the leader has been asked anew.
    pub fn doubt(&self) {
        self.trust.rcu(|trust| Trust { blind_until: Some(Instant::now()), ..**trust });
    }

    /// The gateway has turned to another cluster.
    pub fn forget(&self) {
        self.newest.store(Arc::new(None));
    }

    pub fn overlap(&self) -> Overlap<'_> {
        self.trust.rcu(|trust| Trust { rivals: trust.rivals + 1, ..**trust });
        Overlap(self)
    }

    fn raise(&self, seen: Newest, from_leader: bool) {
        let (cluster_id, position) = (seen.cluster_id.clone(), seen.position);
        let seen = Arc::new(Some(seen));
        self.newest.rcu(|current| {
            let replace = match &**current {
                Some(current) if current.cluster_id == cluster_id => position > current.position,
                _ => from_leader,
            };
            Arc::clone(if replace { &seen } else { current })
        });
    }
}

impl Newest {
    fn decode(header: &HeaderValue) -> Option<Self> {
        let IndexHeader { cluster_id, local, .. } = IndexHeader::decode(header.as_bytes())?;
        // A copy, because the original keeps its whole reply in memory.
        Some(Self { cluster_id, position: local, header: HeaderValue::from_bytes(header.as_bytes()).ok()? })
    }
}

impl Drop for Overlap<'_> {
    fn drop(&mut self) {
        self.0.trust.rcu(|trust| Trust { rivals: trust.rivals - 1, blind_until: Some(Instant::now()), ..**trust });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(cluster_id: &str, index: u64) -> HeaderValue {
        let local = Position { epoch: 0, index };
        let header = IndexHeader { cluster_id: cluster_id.into(), local, replicated: Position::default(), mac: vec![] };
        header.encode().parse().unwrap()
    }

    #[test]
    fn the_stamp_only_rises_and_ignores_other_clusters() {
        let (stamp, now) = (Stamp::default(), Instant::now());
        stamp.confirm(&header("a", 5), now);
        assert_eq!(stamp.observe(&header("a", 9)).map(|position| position.index), Some(9));
        assert_eq!(stamp.observe(&header("a", 7)).map(|position| position.index), Some(7));
        assert_eq!(stamp.observe(&header("b", 99)), None);
        assert_eq!(stamp.observe(&HeaderValue::from_static("nonsense")), None);
        stamp.confirm(&header("a", 8), now);
        assert_eq!(stamp.header(now), Some(header("a", 9)));
    }

    #[test]
    fn reads_go_unstamped_without_recent_word_from_a_leader() {
        let (stamp, now) = (Stamp::default(), Instant::now());
        stamp.observe(&header("a", 6));
        assert_eq!(stamp.header(now), None);
        stamp.confirm(&header("a", 5), now);
        assert_eq!(stamp.header(now), None, "a client saw more while this answer was on its way");
        let now = Instant::now() + Duration::from_millis(1);
        stamp.confirm(&header("a", 5), now);
        assert!(stamp.header(now + CONFIRMED_FOR / 2).is_some());
        assert_eq!(stamp.header(now + CONFIRMED_FOR), None);
    }

    #[test]
    fn after_an_overlap_the_leader_must_be_asked_anew() {
        let (stamp, before) = (Stamp::default(), Instant::now());
        let overlap = stamp.overlap();
        stamp.confirm(&header("a", 5), before);
        assert_eq!(stamp.header(before), None);
        drop(overlap);
        stamp.confirm(&header("a", 6), before);
        assert_eq!(stamp.header(before), None, "the question was asked while the other process could still answer");
        let after = Instant::now() + Duration::from_millis(1);
        stamp.confirm(&header("a", 7), after);
        assert_eq!(stamp.header(after), Some(header("a", 7)));
    }
}
