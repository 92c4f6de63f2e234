//! `seal "pkcs11"`: an AES or RSA key in an HSM.

mod cipher;
mod token;

use std::path::PathBuf;
use std::sync::Arc;

use cryptoki::error::{Error, RvError};
use cryptoki::session::Session;
use strongroom_core::kms::{Blob, Kms, KmsError};

use crate::Secret;
use crate::envelope::{Plain, Provider};

#[derive(Clone)]
pub struct Settings {
    pub token: Token,
    pub pin: Secret,
    pub key: Key,
}

/// The one token that matches all that is given.
#[derive(Clone)]
pub struct Token {
    pub library: PathBuf,
    pub slot: Option<u64>,
    pub label: Option<String>,
    pub serial: Option<String>,
}

/// The one key that matches all that is given.
#[derive(Clone)]
pub struct Key {
    pub label: Option<String>,
    pub id: Option<Vec<u8>>,
    /// Without it, the key's type decides.
    pub mechanism: Option<Mechanism>,
    pub oaep_hash: OaepHash,
    /// Otherwise an RSA public key is read out and used here, since some HSMs only decrypt.
    pub encrypt_in_hsm: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mechanism {
    AesGcm,
    RsaOaep,
}

#[derive(Clone, Copy)]
pub enum OaepHash {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

impl Key {
    fn name(&self) -> String {
        [self.label.clone(), self.id.as_ref().map(hex::encode)].into_iter().flatten().collect::<Vec<_>>().join(":")
    }
}

impl Settings {
    pub fn into_kms(self) -> Arc<dyn Kms> {
        self.enveloped()
    }

    async fn apply<T: Send + 'static>(
        &self,
        operation: fn(&Session, &Key, &[u8]) -> Result<T, KmsError>,
        input: &[u8],
    ) -> Result<T, KmsError> {
        let (pin, key, input) = (self.pin.text("the HSM's pin").await?, self.key.clone(), Plain::new(input.to_vec()));
        token::with_session(self.token.clone(), pin, move |session| operation(session, &key, &input)).await
    }
}

impl Provider for Settings {
    const KIND: &'static str = "pkcs11";

    fn key_id(&self) -> String {
        self.key.name()
    }

    async fn wrap(&self, data_key: &[u8]) -> Result<Blob, KmsError> {
        Ok(Blob { key_id: self.key_id(), ciphertext: self.apply(cipher::encrypt, data_key).await? })
    }

    async fn unwrap(&self, _key_id: &str, wrapped: &[u8]) -> Result<Plain, KmsError> {
        self.apply(cipher::decrypt, wrapped).await
    }
}

fn is_passing(code: RvError) -> bool {
    use RvError::*;
    matches!(
        code,
        DeviceError
            | DeviceMemory
            | DeviceRemoved
            | HostMemory
            | TokenNotPresent
            | SessionClosed
            | SessionCount
            | SessionHandleInvalid
            | UserNotLoggedIn
            | CryptokiNotInitialized
            | FunctionCanceled
            | OperationNotInitialized
    )
}

/// By the names of the call and its code. The library's own text runs to a paragraph.
fn failure(error: Error) -> KmsError {
    match error {
        Error::Pkcs11(code, call) => {
            let message = format!("the HSM answered {code:?} to {call:?}");
            if is_passing(code) { KmsError::Unreachable(message) } else { KmsError::Refused(message) }
        }
        other => KmsError::Refused(format!("the PKCS#11 library failed: {other}")),
    }
}
