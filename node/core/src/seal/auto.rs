//! One configured auto seal. Every call to a KMS is made here.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::SealConfig;
use super::lock::{AutoLock, NewLock, SealName};
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::kms::{Blob, BoxFuture, CALL_LIMIT, Kms, KmsError};

/// Comes before the seal key, so that nothing else under the same KMS key is taken for one.
const MARK: &[u8] = b"strongroom seal key 1\0";
/// `sys/init`, `sys/unseal` and joining need no token, and a KMS has quotas and charges for each call.
const MOST_CALLS: u32 = 30;
const WINDOW: Duration = Duration::from_secs(10);
const LARGEST_BLOB: usize = 16 << 10;

pub(crate) struct AutoSeal {
    pub name: SealName,
    kms: Arc<dyn Kms>,
    /// When the window began, and the calls in it.
    calls: Mutex<(Instant, u32)>,
}

impl AutoSeal {
    pub(super) fn new(kms: Arc<dyn Kms>) -> Self {
        let name = SealName { kind: kms.kind().into(), key: kms.key_id() };
        Self { name, kms, calls: Mutex::new((Instant::now(), 0)) }
    }

    pub(super) fn is_of_kind(&self, lock: &AutoLock) -> bool {
        self.name.kind == lock.seal.kind
    }

    /// Another key may open the lock too, as a static seal's does with `previous_key`.
    pub(super) fn is_named_in(&self, lock: &AutoLock) -> bool {
        self.name == lock.seal
    }

    pub(super) async fn maintain(&self) {
        self.kms.maintain().await;
    }

    pub(super) async fn open(&self, lock: &AutoLock) -> Result<Key> {
        self.decrypt(&lock.blob).await.map_err(|cause| match self.is_named_in(lock) {
            true => Error::Invalid(format!("{} does not give the seal key: {cause}", self.name)),
            false => Error::Invalid(format!(
                "the data is under {}, and the configured {} does not open it: {cause}",
                lock.seal, self.name
            )),
        })
    }

    /// With a new seal key.
    pub(crate) async fn new_lock(&self, config: SealConfig, recovery_key: &Key, emergency: bool) -> Result<NewLock> {
        let seal_key = Key::generate()?;
        let blob = self.wrap(&seal_key).await?;
        let auto = AutoLock::new(self.name.clone(), blob, recovery_key, emergency.then_some(&seal_key))?;
        Ok(NewLock { config, auto: Some(auto), seal_key })
    }

    /// The lock with its seal key under the KMS's present key. `None` if it is so already.
    pub(super) async fn rewrap(&self, lock: &AutoLock, seal_key: &Key) -> Result<Option<AutoLock>> {
        let probe = self.call(|| self.kms.encrypt(MARK)).await.map_err(|cause| self.unusable(cause))?;
        if probe.key_id == lock.blob.key_id && self.is_named_in(lock) {
            return Ok(None);
        }
        let mut rewrapped = lock.clone();
        (rewrapped.seal, rewrapped.blob) = (self.name.clone(), self.wrap(seal_key).await?);
        Ok(Some(rewrapped))
    }

    /// Reads the key back, since a policy that allows only encrypting would lock the cluster for good.
    async fn wrap(&self, seal_key: &Key) -> Result<Blob> {
        let plaintext = Zeroizing::new([MARK, seal_key.expose()].concat());
        let there_and_back = async {
            let blob = self.call(|| self.kms.encrypt(&plaintext)).await?;
            let is_same = self.decrypt(&blob).await?.expose() == seal_key.expose();
            if is_same { Ok(blob) } else { Err(KmsError::WrongKey) }
        };
        there_and_back.await.map_err(|cause| self.unusable(cause))
    }

    async fn decrypt(&self, blob: &Blob) -> Result<Key, KmsError> {
        if blob.ciphertext.len() + blob.key_id.len() > LARGEST_BLOB {
            return Err(KmsError::WrongKey);
        }
        let plaintext = self.call(|| self.kms.decrypt(blob)).await?;
        plaintext.strip_prefix(MARK).and_then(Key::from_bytes).ok_or(KmsError::WrongKey)
    }

    async fn call<'c, T>(&self, begin: impl FnOnce() -> BoxFuture<'c, Result<T, KmsError>>) -> Result<T, KmsError> {
        self.count_call()?;
        let silence = |_| KmsError::Unreachable(format!("no answer within {} s", CALL_LIMIT.as_secs()));
        tokio::time::timeout(CALL_LIMIT, begin()).await.map_err(silence)?
    }

    fn count_call(&self) -> Result<(), KmsError> {
        let mut calls = self.calls.lock();
        if calls.0.elapsed() >= WINDOW {
            *calls = (Instant::now(), 0);
        }
        if calls.1 == MOST_CALLS {
            let limit = format!("a node calls it at most {MOST_CALLS} times in {} s; try again", WINDOW.as_secs());
            return Err(KmsError::Unreachable(limit));
        }
        calls.1 += 1;
        Ok(())
    }

    fn unusable(&self, cause: KmsError) -> Error {
        Error::Invalid(format!("{} cannot be used: {cause}", self.name))
    }
}
