//! `seal "static"`: a key from the configuration, the environment or a file.

use std::sync::{Arc, OnceLock};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD};
use strongroom_core::kms::{Blob, Kms, KmsError};
use zeroize::Zeroizing;

use crate::envelope::{self, KEY_BYTES, Plain, Provider};
use crate::secret::{self, Secret};

const EXPECTED: &str = "must be 32 bytes: raw, in hex or in base64";

pub struct Key {
    id: String,
    source: Secret,
    /// Kept once it has worked, so that a running node does not depend on the file.
    proven: OnceLock<Plain>,
}

impl Key {
    /// The error completes a sentence about the setting.
    pub fn new(id: String, source: Secret) -> Result<Self, &'static str> {
        match &source {
            Secret::Text(text) if decode(text.as_bytes()).is_none() => Err(EXPECTED),
            _ => Ok(Self { id, source, proven: OnceLock::new() }),
        }
    }

    async fn apply<T>(&self, work: impl FnOnce(&[u8]) -> Result<T, KmsError>) -> Result<T, KmsError> {
        if let Some(key) = self.proven.get() {
            return work(key);
        }
        let name = format!("the static key {:?}", self.id);
        let key = decode(&self.source.bytes(&name).await?);
        let key = key.ok_or_else(|| KmsError::Refused(format!("{name} {EXPECTED}")))?;
        work(&key).inspect(|_| drop(self.proven.set(key)))
    }
}

pub struct Settings {
    pub current: Key,
    /// Only decrypts.
    pub previous: Option<Key>,
}

impl Settings {
    pub fn into_kms(self) -> Arc<dyn Kms> {
        self.enveloped()
    }
}

impl Provider for Settings {
    const KIND: &'static str = "static";

    fn key_id(&self) -> String {
        self.current.id.clone()
    }

    async fn wrap(&self, data_key: &[u8]) -> Result<Blob, KmsError> {
        let ciphertext = self.current.apply(|key| envelope::seal(key, self.current.id.as_bytes(), data_key)).await?;
        Ok(Blob { key_id: self.key_id(), ciphertext })
    }

    async fn unwrap(&self, key_id: &str, wrapped: &[u8]) -> Result<Plain, KmsError> {
        let named = [Some(&self.current), self.previous.as_ref()].into_iter().flatten().find(|key| key.id == key_id);
        named.ok_or(KmsError::WrongKey)?.apply(|key| envelope::open(key, key_id.as_bytes(), wrapped)).await
    }
}

/// The three spellings differ in length, so none is taken for another.
fn decode(bytes: &[u8]) -> Option<Plain> {
    if let Some((raw, b"" | b"\n" | b"\r\n")) = bytes.split_at_checked(KEY_BYTES) {
        return Some(raw.to_vec().into());
    }
    let text = secret::line(bytes)?;
    let mut key = Zeroizing::new(vec![0; KEY_BYTES]);
    let decoded = hex::decode_to_slice(text.as_bytes(), &mut key).is_ok()
        || [BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD]
            .iter()
            .any(|alphabet| alphabet.decode_slice(text.trim_end_matches('='), &mut key) == Ok(KEY_BYTES));
    decoded.then_some(key)
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE};
    use proptest::prelude::*;

    use super::*;

    fn key(id: &str, byte: u8) -> Key {
        Key::new(id.into(), Secret::Text(hex::encode([byte; KEY_BYTES]).into())).unwrap()
    }

    fn only(current: Key) -> Arc<dyn Kms> {
        Settings { current, previous: None }.into_kms()
    }

    #[tokio::test]
    async fn every_failure_to_decrypt_gives_the_same_error() {
        let kms = only(key("a", 1));
        envelope::assert_every_damage_gives_one_error(&*kms).await;
        for foreign in [key("a", 2), key("b", 1)] {
            assert_eq!(kms.decrypt(&only(foreign).encrypt(b"root").await.unwrap()).await, Err(KmsError::WrongKey));
        }
    }

    #[tokio::test]
    async fn the_previous_key_only_decrypts() {
        let old = only(key("a", 1)).encrypt(b"root").await.unwrap();
        let rotated = Settings { current: key("b", 2), previous: Some(key("a", 1)) }.into_kms();
        assert_eq!(**rotated.decrypt(&old).await.unwrap(), *b"root");
        let new = rotated.encrypt(b"root").await.unwrap();
        assert_eq!(**only(key("b", 2)).decrypt(&new).await.unwrap(), *b"root");
    }

    #[tokio::test]
    async fn a_key_file_is_read_until_it_works_and_then_not_needed() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("key");
        let blob = only(key("a", 1)).encrypt(b"root").await.unwrap();
        let kms = only(Key::new("a".into(), Secret::File(file.clone())).unwrap());
        assert!(matches!(kms.decrypt(&blob).await, Err(KmsError::Unreachable(why)) if why.contains("cannot read")));
        std::fs::write(&file, "hunter2").unwrap();
        assert_eq!(kms.decrypt(&blob).await, Err(KmsError::Refused(format!("the static key \"a\" {EXPECTED}"))));
        std::fs::write(&file, [2; KEY_BYTES]).unwrap();
        assert_eq!(kms.decrypt(&blob).await, Err(KmsError::WrongKey));
        std::fs::write(&file, [1; KEY_BYTES]).unwrap();
        kms.decrypt(&blob).await.unwrap();
        std::fs::remove_file(&file).unwrap();
        assert_eq!(**kms.decrypt(&blob).await.unwrap(), *b"root");
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn a_key_is_read_in_every_spelling(key: [u8; KEY_BYTES], end in "(\r?\n)?") {
            prop_assert_eq!(&**decode(&[&key, end.as_bytes()].concat()).unwrap(), key);
            for text in [hex::encode(key), hex::encode_upper(key), BASE64_STANDARD.encode(key), BASE64_URL_SAFE.encode(key)] {
                let utf16: Vec<u8> = format!("\u{feff}{text}{end}").encode_utf16().flat_map(u16::to_le_bytes).collect();
                for saved in [format!("{text}{end}").into_bytes(), utf16] {
                    prop_assert_eq!(&**decode(&saved).unwrap(), key);
                }
            }
        }

        #[test]
        fn a_key_of_another_length_is_refused(key in prop::collection::vec(any::<u8>(), 25..80)) {
            prop_assume!(key.len() != KEY_BYTES);
            prop_assert!(decode(hex::encode(&key).as_bytes()).is_none());
            prop_assert!(decode(BASE64_STANDARD.encode(&key).as_bytes()).is_none());
        }
    }
}
