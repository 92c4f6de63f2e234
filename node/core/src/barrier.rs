//! Encryption of everything that is stored, and the keyed hashes that stand in for secret names.
//!
//! A ciphertext is a version byte, the key's term in four big-endian bytes, a random nonce of twelve, and
//! AES-256-GCM's output. Its associated data is where it is stored, so it opens nowhere else.
//!
//! A sealed token is the term, a version byte, a random salt of twenty-four bytes, and AES-256-GCM's output under a key
//! that is derived from the term's key and that salt. So tokens use up none of the term's nonces, and need no counting.

use std::sync::Arc;

use aes_gcm::aead::{AeadInOut, KeyInit, Nonce};
use aes_gcm::{Aes256Gcm, Tag};
use arc_swap::ArcSwap;
use hmac::{Hmac, Mac};
use rand::TryRng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::error::{Error, Result};
pub(crate) use crate::seal::Keyring;
use crate::storage::{decode, encode};

const VERSION: u8 = 1;
const NONCE_AT: usize = 5;
const HEADER: usize = NONCE_AT + 12;
const TAG: usize = 16;
const TOKEN_HEADER: usize = 5 + 24;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Key(Box<[u8; 32]>);

/// The terms of one keyring, ready for use.
pub(crate) struct Ciphers(Vec<Cipher>);

struct Cipher {
    values: Aes256Gcm,
    token_keys: Hmac<Sha256>,
}

pub(crate) struct Barrier {
    /// Those of the newest state that this node has applied.
    ciphers: ArcSwap<Ciphers>,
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

    /// Another key, which tells nothing of this one.
    pub fn derive(&self, purpose: &str) -> Result<Self> {
        Ok(Self::from_mac(self.mac()?.chain_update(purpose)))
    }

    fn from_mac(mac: Hmac<Sha256>) -> Self {
        let mut key = Self(Box::default());
        key.0.copy_from_slice(mac.finalize().as_bytes());
        key
    }

    fn mac(&self) -> Result<Hmac<Sha256>> {
        Hmac::new_from_slice(self.expose()).map_err(Error::internal)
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

impl Ciphers {
    pub fn new(keyring: &Keyring) -> Result<Arc<Self>> {
        let ready = |key: &Key| Ok(Cipher { values: key.cipher(), token_keys: key.derive("batch tokens")?.mac()? });
        Ok(Arc::new(Self(keyring.keys().map(ready).collect::<Result<_>>()?)))
    }

    pub fn encrypt(&self, key: &str, plaintext: &[u8]) -> Result<Vec<u8>> {
        let (term, cipher) = self.newest()?;
        encrypt(&cipher.values, term, key, plaintext)
    }

    pub fn decrypt(&self, key: &str, ciphertext: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let cipher = term_of(ciphertext).and_then(|term| self.of_term(term));
        let plaintext = cipher.and_then(|cipher| decrypt(&cipher.values, key, ciphertext));
        plaintext.ok_or_else(|| Error::internal("decryption failed"))
    }

    fn newest(&self) -> Result<(u32, &Cipher)> {
        Ok((self.0.len() as u32, self.0.last().ok_or_else(|| Error::internal("the keyring is empty"))?))
    }

    fn of_term(&self, term: u32) -> Option<&Cipher> {
        self.0.get((term as usize).checked_sub(1)?)
    }
}

impl Cipher {
    /// The key seals this one token, so its nonce may be fixed.
    fn for_token(&self, header: &[u8]) -> Aes256Gcm {
        Key::from_mac(self.token_keys.clone().chain_update(header)).cipher()
    }
}

impl Barrier {
    pub fn new(keyring: &Keyring) -> Result<Self> {
        let derived = |purpose| keyring.hash_key.derive(purpose)?.mac();
        Ok(Self {
            ciphers: ArcSwap::new(Ciphers::new(keyring)?),
            name_hash: derived("names")?,
            token_mac: derived("token envelopes")?,
            index_mac: derived("index headers")?,
        })
    }

    pub fn ciphers(&self) -> Arc<Ciphers> {
        self.ciphers.load_full()
    }

    pub fn install(&self, ciphers: Arc<Ciphers>) {
        self.ciphers.store(ciphers);
    }

    pub fn seal_token(&self, contents: &[u8]) -> Result<Vec<u8>> {
        let ciphers = self.ciphers.load();
        let ((term, cipher), salt) = (ciphers.newest()?, rand::random::<[u8; 24]>());
        let mut out = [term.to_be_bytes().as_slice(), &[VERSION], &salt, contents, &[0; TAG]].concat();
        let (header, rest) = out.split_at_mut(TOKEN_HEADER);
        encrypt_in_place(&cipher.for_token(header), &Default::default(), &[], rest).map(|()| out)
    }

    /// `None` unless the token is whole, and of a term that this node has applied.
    pub fn open_token(&self, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (header, rest) = sealed.split_at_checked(TOKEN_HEADER).filter(|(header, _)| header[4] == VERSION)?;
        let cipher = self.ciphers.load().of_term(u32::from_be_bytes(*header.first_chunk()?))?.for_token(header);
        decrypt_tagged(&cipher, &Default::default(), &[], rest)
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
    encrypt_in_place(cipher, &nonce.into(), place.as_bytes(), &mut out[HEADER..]).map(|()| out)
}

/// `buffer` ends with room for the tag.
fn encrypt_in_place(cipher: &Aes256Gcm, nonce: &Nonce<Aes256Gcm>, bound_to: &[u8], buffer: &mut [u8]) -> Result<()> {
    let (body, tag) = buffer.split_at_mut(buffer.len() - TAG);
    tag.copy_from_slice(&cipher.encrypt_inout_detached(nonce, bound_to, body.into()).map_err(Error::internal)?);
    Ok(())
}

fn term_of(ciphertext: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*ciphertext.strip_prefix(&[VERSION])?.first_chunk()?))
}

fn decrypt(cipher: &Aes256Gcm, place: &str, ciphertext: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (header, rest) = ciphertext.split_at_checked(HEADER)?;
    decrypt_tagged(cipher, &header[NONCE_AT..].try_into().ok()?, place.as_bytes(), rest)
}

fn decrypt_tagged(
    cipher: &Aes256Gcm,
    nonce: &Nonce<Aes256Gcm>,
    bound_to: &[u8],
    tagged: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let (body, tag) = tagged.split_at_checked(tagged.len().checked_sub(TAG)?)?;
    let mut plaintext = Zeroizing::new(body.to_vec());
    cipher.decrypt_inout_detached(nonce, bound_to, plaintext.as_mut_slice().into(), &Tag::try_from(tag).ok()?).ok()?;
    Some(plaintext)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyring() -> Keyring {
        let key = |byte| Key::from_bytes(&[byte; 32]).unwrap();
        Keyring::of(key(1), key(2))
    }

    fn barrier() -> Barrier {
        Barrier::new(&keyring()).unwrap()
    }

    #[test]
    fn a_token_opens_only_whole_and_under_its_own_term() {
        let rotated = || {
            let mut keyring = keyring();
            keyring.add_term().unwrap();
            Barrier::new(&keyring).unwrap()
        };
        let (barrier, later) = (barrier(), rotated());
        let (old, new) = (barrier.seal_token(b"secret").unwrap(), later.seal_token(b"secret").unwrap());
        assert_eq!((&old[..5], &new[..5]), (&[0, 0, 0, 1, 1][..], &[0, 0, 0, 2, 1][..]));
        assert_eq!(*later.open_token(&old).unwrap(), b"secret");
        assert!(barrier.open_token(&new).is_none() && rotated().open_token(&new).is_none());
        for at in 0..new.len() {
            let mut damaged = new.clone();
            damaged[at] ^= 3;
            assert!(later.open_token(&damaged).is_none() && later.open_token(&new[..at]).is_none());
        }
        assert_ne!(barrier.seal_token(b"secret").unwrap()[TOKEN_HEADER..], old[TOKEN_HEADER..]);
    }

    #[test]
    fn a_value_opens_only_whole_and_in_its_place() {
        let barrier = barrier().ciphers();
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
                .ciphers()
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
