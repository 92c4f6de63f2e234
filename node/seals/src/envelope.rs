//! What all providers share. A provider guards only a fresh data key, so it never sees the root key, and damage is
//! detected whatever the provider's own cipher is. Whoever may encrypt with the provider's key can make a blob.
//!
//! `version | length of the wrapped key (u16) | wrapped key | nonce | AES-256-GCM ciphertext and tag`

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use strongroom_core::kms::{Blob, BoxFuture, Kms, KmsError};
use zeroize::Zeroizing;

const VERSION: u8 = 1;
pub(crate) const KEY_BYTES: usize = 32;
/// Below the core's own limit, so that the message can name the provider.
const TIME_LIMIT: Duration = Duration::from_secs(15);

pub(crate) type Plain = Zeroizing<Vec<u8>>;

pub(crate) trait Provider: Send + Sync + Sized + 'static {
    const KIND: &'static str;

    fn key_id(&self) -> String;

    fn wrap(&self, data_key: &[u8]) -> impl Future<Output = Result<Blob, KmsError>> + Send;

    /// `key_id` is what `wrap` named. Like `wrapped`, it may be damaged or forged.
    fn unwrap(&self, key_id: &str, wrapped: &[u8]) -> impl Future<Output = Result<Plain, KmsError>> + Send;

    fn maintain(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    fn enveloped(self) -> Arc<dyn Kms> {
        Arc::new(Envelope(self))
    }
}

struct Envelope<P>(P);

impl<P: Provider> Envelope<P> {
    async fn in_time<T>(&self, call: impl Future<Output = Result<T, KmsError>>) -> Result<T, KmsError> {
        let late = |_| KmsError::Unreachable(format!("{} gave no answer within {TIME_LIMIT:?}", P::KIND));
        tokio::time::timeout(TIME_LIMIT, call).await.map_err(late)?
    }
}

impl<P: Provider> Kms for Envelope<P> {
    fn kind(&self) -> &'static str {
        P::KIND
    }

    fn key_id(&self) -> String {
        self.0.key_id()
    }

    fn encrypt<'a>(&'a self, plaintext: &'a [u8]) -> BoxFuture<'a, Result<Blob, KmsError>> {
        Box::pin(async move {
            let data_key = random(KEY_BYTES)?;
            let Blob { key_id, ciphertext: wrapped } = self.in_time(self.0.wrap(&data_key)).await?;
            let length = u16::try_from(wrapped.len());
            let length = length.map_err(|_| KmsError::Refused(format!("{} gave a ciphertext too long", P::KIND)))?;
            let mut ciphertext = [&[VERSION], &length.to_be_bytes()[..], &wrapped].concat();
            ciphertext.extend(seal(&data_key, &ciphertext, plaintext)?);
            Ok(Blob { key_id, ciphertext })
        })
    }

    fn decrypt<'a>(&'a self, blob: &'a Blob) -> BoxFuture<'a, Result<Plain, KmsError>> {
        Box::pin(async move {
            let (wrapped, sealed) = split(&blob.ciphertext).ok_or(KmsError::WrongKey)?;
            let data_key = self.in_time(self.0.unwrap(&blob.key_id, wrapped)).await?;
            open(&data_key, &blob.ciphertext[..blob.ciphertext.len() - sealed.len()], sealed)
        })
    }

    fn maintain(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.maintain())
    }
}

fn split(ciphertext: &[u8]) -> Option<(&[u8], &[u8])> {
    let [VERSION, high, low, rest @ ..] = ciphertext else { return None };
    rest.split_at_checked(u16::from_be_bytes([*high, *low]).into()).filter(|(wrapped, _)| !wrapped.is_empty())
}

pub(crate) fn random(length: usize) -> Result<Plain, KmsError> {
    let mut bytes = Zeroizing::new(vec![0; length]);
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| KmsError::Refused("the system gave no random bytes".into()))?;
    Ok(bytes)
}

/// The nonce, then the ciphertext and its tag.
pub(crate) fn seal(key: &[u8], context: &[u8], plaintext: &[u8]) -> Result<Vec<u8>, KmsError> {
    // With room for the tag, so that growing leaves no copy behind.
    let mut buffer = Zeroizing::new(Vec::with_capacity(plaintext.len() + AES_256_GCM.tag_len()));
    buffer.extend_from_slice(plaintext);
    let nonce = RandomizedNonceKey::new(&AES_256_GCM, key)
        .and_then(|key| key.seal_in_place_append_tag(Aad::from(context), &mut *buffer))
        .map_err(|_| KmsError::Refused("AES-256-GCM failed".into()))?;
    Ok([&nonce.as_ref()[..], &buffer].concat())
}

pub(crate) fn open(key: &[u8], context: &[u8], sealed: &[u8]) -> Result<Plain, KmsError> {
    let (nonce, ciphertext) = sealed.split_first_chunk::<NONCE_LEN>().ok_or(KmsError::WrongKey)?;
    let mut buffer = Zeroizing::new(ciphertext.to_vec());
    let length = RandomizedNonceKey::new(&AES_256_GCM, key)
        .and_then(|key| Ok(key.open_in_place(Nonce::from(nonce), Aad::from(context), &mut buffer)?.len()))
        .map_err(|_| KmsError::WrongKey)?;
    buffer.truncate(length);
    Ok(buffer)
}

/// Shows that `kms` opens what it made, and gives one error for that blob damaged in any byte or cut at any length.
#[cfg(test)]
pub(crate) async fn assert_every_damage_gives_one_error(kms: &dyn Kms) {
    let blob = kms.encrypt(b"the root key").await.unwrap();
    assert_eq!(blob.ciphertext[0], VERSION);
    for place in 0..blob.ciphertext.len() {
        let (mut flipped, mut cut) = (blob.clone(), blob.clone());
        flipped.ciphertext[place] ^= 0x81;
        cut.ciphertext.truncate(place);
        for damaged in [flipped, cut] {
            assert_eq!(kms.decrypt(&damaged).await, Err(KmsError::WrongKey), "at byte {place}");
        }
    }
    assert_eq!(**kms.decrypt(&blob).await.unwrap(), *b"the root key");
}
