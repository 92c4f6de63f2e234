//! Shares of the seal key, laid out as Vault's are: one byte for each of the key's, and then the x coordinate.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use vsss_rs::Gf256;
use zeroize::Zeroizing;

use super::SealConfig;
use crate::barrier::Key;
use crate::error::{Error, Result};

const KEY_BYTES: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Share(Zeroizing<Vec<u8>>);

/// Those given so far in one attempt to put a key together.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Shares {
    given: Vec<Share>,
    nonce: String,
}

impl Share {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let bytes = hex::decode(text).ok().or_else(|| STANDARD.decode(text).ok()).map(Zeroizing::new);
        let bytes = bytes.ok_or_else(|| Error::invalid("'key' must be a valid hex or base64 string"))?;
        match bytes.len() {
            length if length == KEY_BYTES || length == KEY_BYTES + 1 => Ok(Self(bytes)),
            length => Err(Error::Invalid(format!("invalid key: it has {length} bytes, which no key share has"))),
        }
    }

    pub fn hex(&self) -> Zeroizing<String> {
        hex::encode(&self.0).into()
    }

    pub fn base64(&self) -> Zeroizing<String> {
        STANDARD.encode(&self.0).into()
    }
}

impl Shares {
    pub fn progress(&self) -> usize {
        self.given.len()
    }

    /// Tells one attempt from the next. Empty between attempts.
    pub fn nonce(&self) -> &str {
        &self.nonce
    }

    pub fn contains(&self, share: &Share) -> bool {
        self.given.iter().fold(false, |found, given| found | bool::from(given.0.ct_eq(&share.0)))
    }

    /// At the threshold, ends the attempt and returns a key, which only opening the seal can show to be right.
    pub fn add(&mut self, share: Share, config: SealConfig) -> Result<Option<Key>> {
        if self.given.is_empty() {
            self.nonce = crate::random::uuid().to_string();
        }
        if !self.contains(&share) {
            self.given.push(share);
        }
        if self.given.len() < config.threshold.into() {
            return Ok(None);
        }
        combine(&std::mem::take(self).given).map(Some).ok_or_else(Error::wrong_shares)
    }
}

impl SealConfig {
    pub fn check(self) -> Result<Self> {
        let refuse = |cause| Err(Error::Invalid(format!("invalid seal configuration: {cause}")));
        match (self.shares, self.threshold) {
            (0, _) => refuse("shares must be at least one"),
            (_, 0) => refuse("threshold must be at least one"),
            (2.., 1) => refuse("threshold must be greater than one for multiple shares"),
            (shares, threshold) if threshold > shares => refuse("threshold cannot be larger than shares"),
            _ => Ok(self),
        }
    }
}

pub(crate) fn split(key: &Key, config: SealConfig) -> Result<Vec<Share>> {
    let SealConfig { shares, threshold } = config.check()?;
    if shares == 1 {
        return Ok(vec![Share(key.expose().to_vec().into())]);
    }
    let shares = Gf256::split_bytes(threshold.into(), shares.into(), key.expose(), rand::rng());
    let x_last = |mut share: Vec<u8>| {
        share.rotate_left(1);
        Share(share.into())
    };
    Ok(shares.map_err(Error::internal)?.into_iter().map(x_last).collect())
}

fn combine(shares: &[Share]) -> Option<Key> {
    if let [whole] = shares {
        return Key::from_bytes(&whole.0);
    }
    let mut x_first = Zeroizing::new(shares.iter().map(|share| share.0.to_vec()).collect::<Vec<_>>());
    x_first.iter_mut().for_each(|share| share.rotate_right(1));
    Key::from_bytes(&Zeroizing::new(Gf256::combine_bytes(&*x_first).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_threshold_of_shares_gives_the_key_in_either_spelling() {
        let key = Key::generate().unwrap();
        for (shares, threshold) in [(1, 1), (2, 2), (5, 3), (255, 255)] {
            let config = SealConfig { shares, threshold };
            let (made, mut given) = (split(&key, config).unwrap(), Shares::default());
            let (last, others) = made[(shares - threshold).into()..].split_first().unwrap();
            for share in others.iter().rev() {
                for spelling in [share.hex(), share.base64()] {
                    assert!(given.add(Share::parse(&spelling).unwrap(), config).unwrap().is_none());
                }
            }
            let found = given.add(Share::parse(&last.base64()).unwrap(), config).unwrap().unwrap();
            assert_eq!((found.expose(), given.progress()), (key.expose(), 0));
        }
    }

    #[test]
    fn shares_that_cannot_be_combined_end_the_attempt() {
        let config = SealConfig { shares: 2, threshold: 2 };
        for second in [vec![2; 32], [vec![2; 32], vec![1]].concat(), vec![0; 33]] {
            let mut given = Shares::default();
            given.add(Share(vec![1; 33].into()), config).unwrap();
            assert!(given.add(Share(second.into()), config).is_err());
            assert_eq!(given.progress(), 0);
        }
    }
}
