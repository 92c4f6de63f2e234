//! Positions in a cluster's history, and the `X-Vault-Index` header that carries them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

/// Indexes never go backwards within an epoch, and every position of a later epoch comes after those of an earlier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u32,
    pub index: u64,
}

/// The header has no field for the epoch, so it rides above the index, where clients' comparisons still hold.
const EPOCH_SHIFT: u32 = 48;

impl Position {
    pub fn pack(self) -> u64 {
        u64::from(self.epoch) << EPOCH_SHIFT | self.index
    }

    pub fn unpack(packed: u64) -> Self {
        Self { epoch: (packed >> EPOCH_SHIFT) as u32, index: packed & ((1 << EPOCH_SHIFT) - 1) }
    }
}

/// A decoded header. Only a node, which has the key, can tell whether it is genuine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexHeader {
    pub cluster_id: String,
    pub local: Position,
    pub replicated: Position,
    pub mac: Vec<u8>,
}

impl IndexHeader {
    pub fn decode(header: &[u8]) -> Option<Self> {
        let text = String::from_utf8(STANDARD.decode(header).ok()?).ok()?;
        let mut fields = text.strip_prefix("v1:")?.split(':');
        let decoded = Self {
            cluster_id: fields.next()?.to_owned(),
            local: Position::unpack(fields.next()?.parse().ok()?),
            replicated: Position::unpack(fields.next()?.parse().ok()?),
            mac: hex::decode(fields.next()?).ok()?,
        };
        fields.next().is_none().then_some(decoded)
    }

    /// The text that `mac` covers.
    pub fn signed_text(&self) -> String {
        format!("v1:{}:{}:{}", self.cluster_id, self.local.pack(), self.replicated.pack())
    }

    pub fn encode(&self) -> String {
        STANDARD.encode(format!("{}:{}", self.signed_text(), hex::encode(&self.mac)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_header_has_vaults_layout() {
        let local = Position { epoch: 0, index: 42 };
        let header = IndexHeader { cluster_id: "c".into(), local, replicated: Position::default(), mac: vec![0xab] };
        assert_eq!(header.encode(), STANDARD.encode("v1:c:42:0:ab"));
        assert_eq!(IndexHeader::decode(header.encode().as_bytes()), Some(header));
    }

    #[test]
    fn malformed_headers_are_refused() {
        for text in ["", "v2:c:1:0:ab", "v1:c:1:0", "v1:c:-1:0:ab", "v1:c:1:0:xy", "v1:c:1:0:ab:more"] {
            assert_eq!(IndexHeader::decode(STANDARD.encode(text).as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn packing_keeps_the_order_of_epochs() {
        let (earlier, later) = (Position { epoch: 0, index: 1 << 40 }, Position { epoch: 1, index: 1 });
        assert!(earlier < later && earlier.pack() < later.pack());
        assert_eq!(Position::unpack(later.pack()), later);
    }
}
