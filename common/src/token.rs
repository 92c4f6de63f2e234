//! The `hvs.` envelope: a token's ID, the position at which it was stored, and a MAC over both.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use prost::Message;
use zeroize::Zeroizing;

use crate::index::Position;

pub const SERVICE_PREFIX: &str = "hvs.";
/// A bare ID is at most this long; anything longer is an envelope.
const LONGEST_BARE_ID: usize = 34;
const VERSION: u64 = 1;

/// An opened envelope. Until a node has checked `mac`, its position is only good for steering.
pub struct Envelope {
    pub id: Zeroizing<String>,
    pub position: Position,
    pub mac: Vec<u8>,
    /// The bytes that `mac` covers.
    pub signed: Zeroizing<Vec<u8>>,
}

pub fn is_envelope(token: &str) -> bool {
    token.len() > LONGEST_BARE_ID && token.starts_with(SERVICE_PREFIX)
}

/// Returns `None` for a bare ID as well as for a damaged envelope: [`is_envelope`] tells them apart.
pub fn open(token: &str) -> Option<Envelope> {
    if !is_envelope(token) {
        return None;
    }
    let bytes = Zeroizing::new(URL_SAFE_NO_PAD.decode(&token[SERVICE_PREFIX.len()..]).ok()?);
    let outer = Outer::decode(bytes.as_slice()).ok().filter(|outer| outer.version == VERSION)?;
    let signed = Zeroizing::new(outer.inner);
    let inner = Inner::decode(signed.as_slice()).ok()?;
    let position = Position { epoch: inner.epoch, index: inner.index };
    Some(Envelope { id: Zeroizing::new(inner.id), position, mac: outer.mac, signed })
}

pub fn wrap(id: &str, position: Position, mac: impl FnOnce(&[u8]) -> [u8; 32]) -> Zeroizing<String> {
    let inner = Inner { id: id.to_owned(), index: position.index, epoch: position.epoch }.encode_to_vec();
    let outer = Zeroizing::new(Outer { version: VERSION, mac: mac(&inner).to_vec(), inner }.encode_to_vec());
    let mut token = Zeroizing::new(String::with_capacity(outer.len() * 2));
    token.push_str(SERVICE_PREFIX);
    URL_SAFE_NO_PAD.encode_string(&*outer, &mut token);
    token
}

/// The token of a request: `X-Vault-Token` if it is set, or else a bearer token from `Authorization`.
pub fn from_headers<'h>(
    vault_token: Option<&'h [u8]>,
    authorizations: impl IntoIterator<Item = &'h [u8]>,
) -> Option<&'h [u8]> {
    let bearer = |value: &'h [u8]| {
        let (scheme, token) = value.split_at_checked("Bearer ".len())?;
        scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
    };
    vault_token.filter(|token| !token.is_empty()).or_else(|| authorizations.into_iter().find_map(bearer))
}

#[derive(Message)]
#[prost(skip_debug)]
struct Outer {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(bytes = "vec", tag = "2")]
    mac: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    inner: Vec<u8>,
}

#[derive(Message)]
#[prost(skip_debug)]
struct Inner {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(uint64, tag = "2")]
    index: u64,
    #[prost(uint32, tag = "3")]
    epoch: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "hvs.aaaaaaaaaaaaaaaaaaaaaaaa";

    #[test]
    fn the_envelope_has_vaults_shape() {
        let token = wrap(ID, Position::default(), |_| [7; 32]);
        assert!(token.starts_with("hvs.CAESI"));
        assert_eq!(token.len(), 95);
    }

    #[test]
    fn opening_returns_what_was_wrapped() {
        let position = Position { epoch: 3, index: 1 << 33 };
        let opened = open(&wrap(ID, position, |_| [7; 32])).unwrap();
        assert_eq!((opened.id.as_str(), opened.position, opened.mac), (ID, position, vec![7; 32]));
        assert!(open(ID).is_none());
        assert!(open(&format!("{ID}-not-a-protobuf")).is_none());
    }

    #[test]
    fn the_vault_header_wins_over_a_bearer_token() {
        let authorizations = [b"Basic x".as_slice(), b"bearer  b"];
        assert_eq!(from_headers(Some(b"a"), authorizations), Some(b"a".as_slice()));
        assert_eq!(from_headers(Some(b""), authorizations), Some(b"b".as_slice()));
        assert_eq!(from_headers(None, []), None);
    }
}
