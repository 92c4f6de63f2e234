//! The ID under which a write is applied at most once, however often it is sent.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::index::Position;

/// Written as `v1.<packed position>.<32 hex digits>`, with `.resent` added from the second attempt on.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// A recent position, known to be committed when the request was first sent. Recorded replies are dropped by
    /// position, so the leader can refuse an ID whose record may be gone without trusting any clock.
    pub since: Position,
    pub random: [u8; 16],
    /// An earlier attempt may still be under way, so even a refusal is recorded: else that one could succeed later.
    pub resent: bool,
}

impl RequestId {
    pub fn parse(header: &[u8]) -> Option<Self> {
        let mut fields = std::str::from_utf8(header).ok()?.strip_prefix("v1.")?.splitn(3, '.');
        let since = Position::unpack(fields.next()?.parse().ok()?);
        let mut random = [0; 16];
        hex::decode_to_slice(fields.next()?, &mut random).ok()?;
        match fields.next() {
            None => Some(Self { since, random, resent: false }),
            Some("resent") => Some(Self { since, random, resent: true }),
            Some(_) => None,
        }
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.resent { ".resent" } else { "" };
        write!(f, "v1.{}.{:032x}{suffix}", self.since.pack(), u128::from_be_bytes(self.random))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_its_header() {
        for resent in [false, true] {
            let id = RequestId { since: Position { epoch: 1, index: 9 }, random: [0x0f; 16], resent };
            assert!(RequestId::parse(id.to_string().as_bytes()) == Some(id));
        }
        assert!(RequestId::parse(b"v1.9.abcd").is_none());
    }
}
