//! Encryption of everything that is stored, and the keyed hashes that stand in for secret names.
//!
//! A ciphertext is a version byte, the key's term in four big-endian bytes, a random nonce of twelve, and
//! AES-256-GCM's output. Its associated data is where it is stored, so it opens nowhere else.

use aes_gcm::aead::{AeadInOut, KeyInit};
use aes_gcm::{Aes256Gcm, Nonce, Tag};
use hmac::{Hmac, Mac};
use rand::TryRng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::error::{Error, Result};
use crate::storage::{decode, encode};
use crate::time::Time;

const VERSION: u8 = 1;
const NONCE_AT: usize = 5;
const HEADER: usize = NONCE_AT + 12;
const TAG: usize = 16;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Key(Box<[u8; 32]>);

#[derive(Serialize, Deserialize)]
pub(crate) struct Keyring {
    /// Oldest first. A key's term is its place, counted from one.
    terms: Vec<Term>,
    /// Never rotated, since stored keys and tokens in the field are made with it.
    hash_key: Key,
}

#[derive(Serialize, Deserialize)]
struct Term {
    key: Key,
    installed: Time,
}

pub(crate) struct Barrier {
    ciphers: Vec<Aes256Gcm>,
    name_hash: Hmac<Sha256>,
    token_mac: Hmac<Sha256>,
    index_mac: Hmac<Sha256>,
}

/// Each has a key of its own, so that a signature of one kind is worth nothing as another.
#[derive(Clone, Copy)]
pub(crate) enum Signed {
    Token,
    Index,
}

impl Key {
    pub fn generate() -> Result<Self> {
        let mut key = Self(Box::default());
        rand::rngs::SysRng.try_fill_bytes(&mut *key.0).map_err(Error::internal)?;
        Ok(key)
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut key = (bytes.len() == 32).then(|| Self(Box::default()))?;
        key.0.copy_from_slice(bytes);
        Some(key)
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// Encrypts a record that lies outside the barrier, under term zero.
    pub fn wrap(&self, purpose: &str, record: &impl Serialize) -> Result<Vec<u8>> {
        encrypt(&self.cipher(), 0, purpose, &encode(record)?)
    }

    /// `None` if this is not the key, or the ciphertext is damaged.
    pub fn unwrap<T: DeserializeOwned>(&self, purpose: &str, ciphertext: &[u8]) -> Option<T> {
        term_of(ciphertext).filter(|term| *term == 0)?;
        decode(&decrypt(&self.cipher(), purpose, ciphertext)?).ok()
    }

    fn cipher(&self) -> Aes256Gcm {
        Aes256Gcm::new(self.expose().into())
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl Keyring {
    pub fn generate() -> Result<Self> {
        Ok(Self { terms: vec![Term { key: Key::generate()?, installed: Time::now() }], hash_key: Key::generate()? })
    }
}

impl Barrier {
    pub fn new(keyring: &Keyring) -> Result<Self> {
        let hmac = |key: &[u8]| Hmac::<Sha256>::new_from_slice(key).map_err(Error::internal);
        let derived = |label: &str| {
            hmac(&*Zeroizing::<[u8; 32]>::new(
                hmac(keyring.hash_key.expose())?.chain_update(label).finalize().into_bytes().into(),
            ))
        };
        Ok(Self {
            ciphers: keyring.terms.iter().map(|term| term.key.cipher()).collect(),
            name_hash: derived("names")?,
            token_mac: derived("token envelopes")?,
            index_mac: derived("index headers")?,
        })
    }

    pub fn encrypt(&self, key: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
        let newest = self.ciphers.last().ok_or_else(|| Error::internal("the keyring is empty"))?;
        encrypt(newest, self.ciphers.len() as u32, key, plaintext)
    }

    pub fn decrypt(&self, key: &str, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let cipher = term_of(ciphertext).and_then(|term| self.ciphers.get((term as usize).checked_sub(1)?));
        cipher.and_then(|cipher| decrypt(cipher, key, ciphertext)).ok_or_else(|| Error::internal("decryption failed"))
    }

    /// 160 bits in hex. `domain` holds no NUL.
    pub fn blind(&self, domain: &str, name: &str) -> String {
        let hash = self.name_hash.clone().chain_update(domain).chain_update([0]).chain_update(name).finalize();
        let mut digits = [0; 40];
        // Twenty bytes always fit, and hex is always text.
        let _ = hex::encode_to_slice(&hash.into_bytes()[..20], &mut digits);
        String::from_utf8_lossy(&digits).into_owned()
    }

    pub fn sign(&self, kind: Signed, message: &[u8]) -> [u8; 32] {
        let mac = match kind {
            Signed::Token => &self.token_mac,
            Signed::Index => &self.index_mac,
        };
        mac.clone().chain_update(message).finalize().into_bytes().into()
    }

    pub fn verify(&self, kind: Signed, message: &[u8], signature: &[u8]) -> bool {
        self.sign(kind, message).ct_eq(signature).into()
    }
}

fn encrypt(cipher: &Aes256Gcm, term: u32, place: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
    let nonce: [u8; 12] = rand::random();
    let mut out = [[VERSION].as_slice(), &term.to_be_bytes(), &nonce, plaintext, &[0; TAG]].concat();
    let (body, tag) = out[HEADER..].split_at_mut(plaintext.len());
    let made = cipher.encrypt_inout_detached(&nonce.into(), place.as_bytes(), body.into()).map_err(Error::internal)?;
    tag.copy_from_slice(&made);
    Ok(out)
}

fn term_of(ciphertext: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*ciphertext.strip_prefix(&[VERSION])?.first_chunk()?))
}

fn decrypt(cipher: &Aes256Gcm, place: &str, ciphertext: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (header, rest) = ciphertext.split_at_checked(HEADER)?;
    let (body, tag) = rest.split_at_checked(rest.len().checked_sub(TAG)?)?;
    let (nonce, tag) = (Nonce::try_from(&header[NONCE_AT..]).ok()?, Tag::try_from(tag).ok()?);
    let mut plaintext = Zeroizing::new(body.to_vec());
    cipher.decrypt_inout_detached(&nonce, place.as_bytes(), plaintext.as_mut_slice().into(), &tag).ok()?;
    Some(plaintext)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn barrier() -> Barrier {
        let key = |byte| Key::from_bytes(&[byte; 32]).unwrap();
        Barrier::new(&Keyring { terms: vec![Term { key: key(1), installed: Time::default() }], hash_key: key(2) })
            .unwrap()
    }

    #[test]
    fn a_value_opens_only_whole_and_in_its_place() {
        let barrier = barrier();
        let ciphertext = barrier.encrypt("here", b"secret").unwrap();
        assert_eq!(*barrier.decrypt("here", &ciphertext).unwrap(), b"secret");
        assert!(barrier.decrypt("there", &ciphertext).is_err());
        for at in 0..ciphertext.len() {
            let mut damaged = ciphertext.clone();
            damaged[at] ^= 1;
            assert!(barrier.decrypt("here", &damaged).is_err() && barrier.decrypt("here", &ciphertext[..at]).is_err());
        }
        assert_ne!(barrier.encrypt("here", b"secret").unwrap(), ciphertext);
    }

    /// Computed with another implementation. Stored data and issued tokens depend on these.
    #[test]
    fn the_formats_are_fixed() {
        let barrier = barrier();
        assert_eq!(
            *barrier
                .decrypt(
                    "here",
                    &hex::decode("01000000010303030303030303030303038b0477e89af02c69a0cb5c38a700633db05a1c24b99c")
                        .unwrap()
                )
                .unwrap(),
            b"secret"
        );
        assert_eq!(barrier.blind("domain", "name"), "834724b6cf00193d462f94bd2c894dfe68cc90c1");
        assert_eq!(
            hex::encode(barrier.sign(Signed::Token, b"m")),
            "5b89c3f422eb72486fd9af8355055e4f3fe046ec0ec4f31de08f0cb359a17dc2"
        );
        assert!(!barrier.verify(Signed::Index, b"m", &barrier.sign(Signed::Token, b"m")));
    }
}
