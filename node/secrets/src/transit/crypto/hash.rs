//! The hashes of signatures and HMACs.

use aws_lc_rs::{digest, hmac as library};
use hmac::{KeyInit, Mac, SimpleHmac};
use sha3::digest::common::BlockSizeUser;
use sha3::{Digest, Sha3_224, Sha3_256, Sha3_384, Sha3_512};
use strongroom_core::backend::{Error, Result};

use super::failed;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hash {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
    Sha3_224,
    Sha3_256,
    Sha3_384,
    Sha3_512,
}

pub const HASHES: [(&str, Hash); 9] = [
    ("sha1", Hash::Sha1),
    ("sha2-224", Hash::Sha224),
    ("sha2-256", Hash::Sha256),
    ("sha2-384", Hash::Sha384),
    ("sha2-512", Hash::Sha512),
    ("sha3-224", Hash::Sha3_224),
    ("sha3-256", Hash::Sha3_256),
    ("sha3-384", Hash::Sha3_384),
    ("sha3-512", Hash::Sha3_512),
];

impl Hash {
    /// An empty name is the default's.
    pub fn named(name: &str) -> Result<Self> {
        let name = if name.is_empty() { "sha2-256" } else { name };
        HASHES.into_iter().find(|(known, _)| *known == name).map(|(_, hash)| hash).ok_or_else(|| {
            Error::Invalid(format!(
                "unsupported hash algorithm; use one of {}",
                HASHES.map(|(name, _)| name).join(", ")
            ))
        })
    }

    /// AWS-LC's, if it has this hash.
    pub fn algorithm(self) -> Option<&'static digest::Algorithm> {
        Some(match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha224 => &digest::SHA224,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
            Self::Sha3_224 => return None,
            Self::Sha3_256 => &digest::SHA3_256,
            Self::Sha3_384 => &digest::SHA3_384,
            Self::Sha3_512 => &digest::SHA3_512,
        })
    }

    pub fn sum(self, input: &[u8]) -> Vec<u8> {
        match self.algorithm() {
            Some(algorithm) => digest::digest(algorithm, input).as_ref().into(),
            None => Sha3_224::digest(input).to_vec(),
        }
    }

    pub fn hmac(self, key: &[u8], input: &[u8]) -> Result<Vec<u8>> {
        let algorithm = match self {
            Self::Sha1 => library::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha224 => library::HMAC_SHA224,
            Self::Sha256 => library::HMAC_SHA256,
            Self::Sha384 => library::HMAC_SHA384,
            Self::Sha512 => library::HMAC_SHA512,
            Self::Sha3_224 => return sha3_hmac::<Sha3_224>(key, input),
            Self::Sha3_256 => return sha3_hmac::<Sha3_256>(key, input),
            Self::Sha3_384 => return sha3_hmac::<Sha3_384>(key, input),
            Self::Sha3_512 => return sha3_hmac::<Sha3_512>(key, input),
        };
        Ok(library::sign(&library::Key::new(algorithm, key), input).as_ref().into())
    }
}

fn sha3_hmac<D: Digest + BlockSizeUser>(key: &[u8], input: &[u8]) -> Result<Vec<u8>> {
    Ok(SimpleHmac::<D>::new_from_slice(key).map_err(failed)?.chain_update(input).finalize().into_bytes().to_vec())
}
