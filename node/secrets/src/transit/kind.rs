//! The types of key.

use std::fmt;

use aws_lc_rs::aead::{self, AES_128_GCM, AES_256_GCM, CHACHA20_POLY1305};
use aws_lc_rs::rsa::KeySize;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use strongroom_core::backend::{Error, Result};

use super::crypto::curve::{Curve, P256, P384, P521};

#[derive(Clone, Copy)]
pub struct Kind {
    pub name: &'static str,
    /// Stands for it in a backup.
    pub number: u32,
    pub family: Family,
}

#[derive(Clone, Copy)]
pub enum Family {
    Aead(&'static aead::Algorithm),
    Hmac,
    Ed25519,
    Ecdsa(&'static Curve),
    Rsa(KeySize),
}

static KINDS: [Kind; 11] = [
    Kind { name: "aes128-gcm96", number: 8, family: Family::Aead(&AES_128_GCM) },
    Kind { name: "aes256-gcm96", number: 0, family: Family::Aead(&AES_256_GCM) },
    Kind { name: "chacha20-poly1305", number: 5, family: Family::Aead(&CHACHA20_POLY1305) },
    Kind { name: "ed25519", number: 2, family: Family::Ed25519 },
    Kind { name: "ecdsa-p256", number: 1, family: Family::Ecdsa(&P256) },
    Kind { name: "ecdsa-p384", number: 6, family: Family::Ecdsa(&P384) },
    Kind { name: "ecdsa-p521", number: 7, family: Family::Ecdsa(&P521) },
    Kind { name: "rsa-2048", number: 3, family: Family::Rsa(KeySize::Rsa2048) },
    Kind { name: "rsa-3072", number: 9, family: Family::Rsa(KeySize::Rsa3072) },
    Kind { name: "rsa-4096", number: 4, family: Family::Rsa(KeySize::Rsa4096) },
    Kind { name: "hmac", number: 10, family: Family::Hmac },
];

/// How the names of Vault's and OpenBao's other types begin.
const LEFT_OUT: [&str; 12] = [
    "managed_key",
    "external-key",
    "xchacha20-poly1305",
    "aes128-cmac",
    "aes192-cmac",
    "aes256-cmac",
    "aes128-cbc",
    "aes256-cbc",
    "ml-dsa",
    "mldsa",
    "slh-dsa",
    "hybrid",
];

impl Kind {
    /// An empty name is the default's.
    pub fn named(name: &str) -> Result<Self> {
        let name = if name.is_empty() { "aes256-gcm96" } else { name };
        KINDS.iter().find(|kind| kind.name == name).copied().ok_or_else(|| {
            Error::Invalid(match LEFT_OUT.into_iter().find(|known| name.starts_with(known)) {
                Some(known) => format!("keys of type {known} are not supported"),
                None => format!("unknown key type; use one of {}", KINDS.map(|kind| kind.name).join(", ")),
            })
        })
    }

    pub fn numbered(number: u32) -> Result<Self> {
        KINDS.iter().find(|kind| kind.number == number).copied().ok_or_else(|| {
            Error::invalid("the key's type is not supported; it may be xchacha20-poly1305, ML-DSA or an external key")
        })
    }

    pub fn is_aead(self) -> bool {
        matches!(self.family, Family::Aead(_))
    }

    pub fn is_hmac(self) -> bool {
        matches!(self.family, Family::Hmac)
    }

    pub fn is_rsa(self) -> bool {
        matches!(self.family, Family::Rsa(_))
    }

    pub fn is_ed25519(self) -> bool {
        matches!(self.family, Family::Ed25519)
    }

    pub fn encrypts(self) -> bool {
        self.is_aead() || self.is_rsa()
    }

    /// These are the ones with a public key.
    pub fn signs(self) -> bool {
        !self.is_aead() && !self.is_hmac()
    }

    pub fn derives(self) -> bool {
        self.is_aead() || self.is_ed25519()
    }

    pub fn must(self, is_able: fn(Self) -> bool, what: &str) -> Result<()> {
        if is_able(self) { Ok(()) } else { Err(self.lacks(what)) }
    }

    pub fn lacks(self, what: &str) -> Error {
        Error::Invalid(format!("{what} not supported for key type {self}"))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl Serialize for Kind {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name)
    }
}

impl<'de> Deserialize<'de> for Kind {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::named(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
