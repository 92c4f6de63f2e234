//! Gathering a threshold of shares under a nonce, which every ceremony does.

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::seal::{SealConfig, Share, Shares};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Quorum {
    pub nonce: String,
    shares: Shares,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Submission {
    key: Zeroizing<String>,
    nonce: String,
}

pub(crate) enum Tally {
    Waiting,
    Reached(Key),
    /// Which of the shares is wrong cannot be told, so all have been forgotten.
    Wrong,
}

impl Quorum {
    pub fn new() -> Self {
        Self { nonce: crate::random::uuid().to_string(), shares: Shares::default() }
    }

    pub fn progress(&self) -> usize {
        self.shares.progress()
    }

    /// An error leaves it as it was. `fits` must decide by authenticated decryption, which takes constant time.
    pub fn add(&mut self, given: &Submission, config: SealConfig, fits: impl FnOnce(&Key) -> bool) -> Result<Tally> {
        if given.key.is_empty() {
            return Err(Error::invalid("'key' must be specified in request body as JSON"));
        }
        // The nonce is all that keeps a stranger from spoiling the attempt with a wrong share.
        if !bool::from(given.nonce.as_bytes().ct_eq(self.nonce.as_bytes())) {
            return Err(Error::invalid("incorrect nonce supplied; ask whoever began this attempt for it"));
        }
        let share = Share::parse(&given.key)?;
        if self.shares.contains(&share) {
            return Err(Error::invalid("given key has already been provided during this attempt"));
        }
        Ok(match self.shares.add(share, config) {
            Ok(None) => Tally::Waiting,
            Ok(Some(key)) => Some(key).filter(fits).map_or(Tally::Wrong, Tally::Reached),
            Err(_) => Tally::Wrong,
        })
    }
}

pub(crate) fn wrong_shares() -> Error {
    Error::invalid("invalid key: these shares do not fit together; the attempt goes on, and all must be given again")
}
