//! What an auto seal needs of the service that keeps its key. The providers are in the `seals` crate.

use std::sync::Arc;

use futures_util::FutureExt;
pub use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// Making a provider does no I/O, so that a node starts while its KMS is down. The core gives up on a call after
/// [`CALL_LIMIT`] by dropping it, and never has more than 256 bytes to encrypt.
pub trait Kms: Send + Sync {
    /// The stanza's label, such as `awskms`.
    fn kind(&self) -> &'static str;

    /// The key as configured.
    fn key_id(&self) -> String;

    fn encrypt<'a>(&'a self, plaintext: &'a [u8]) -> BoxFuture<'a, Result<Blob, KmsError>>;

    fn decrypt<'a>(&'a self, blob: &'a Blob) -> BoxFuture<'a, Result<Zeroizing<Vec<u8>>, KmsError>>;

    /// Runs for the node's life, for instance to renew a token.
    fn maintain(&self) -> BoxFuture<'_, ()> {
        std::future::ready(()).boxed()
    }
}

pub const CALL_LIMIT: std::time::Duration = std::time::Duration::from_secs(20);

/// It is stored, and shown to anyone who asks to join.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    /// The key that made it, with its version if the KMS tells one. When a fresh encryption names another than the
    /// stored blob does, the core stores the fresh one.
    pub key_id: String,
    #[serde(with = "serde_bytes")]
    pub ciphertext: Vec<u8>,
}

/// The messages hold no secret: they are logged, and shown without a token.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KmsError {
    #[error("the KMS cannot be reached: {0}")]
    Unreachable(String),
    #[error("the KMS refused: {0}")]
    Refused(String),
    /// The blob was not made with this key, or is damaged.
    #[error("the configured key does not open it")]
    WrongKey,
}

/// A `seal` stanza.
#[derive(Clone)]
pub struct SealSetting {
    pub kms: Arc<dyn Kms>,
    /// The seal is being migrated away from.
    pub disabled: bool,
}
