//! The node's `seal` stanzas, and what they mean for a given lock.

use std::sync::atomic::AtomicBool;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::auto::AutoSeal;
use super::lock::{AutoLock, Lock, NewLock};
use super::{SHAMIR, SealConfig};
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::kms::SealSetting;

pub(crate) struct Seals {
    pub enabled: Option<AutoSeal>,
    disabled: Option<AutoSeal>,
    /// From `sys/seal` until the next unsealing, the node does not unseal itself.
    pub(super) is_held: AtomicBool,
    /// Whether the shares given so far came with `migrate`.
    pub(super) shares_migrate: AtomicBool,
    /// The node is unsealed, and will migrate the seal when it leads.
    pub(super) is_migrating: AtomicBool,
    /// Why the last attempt to unseal, to migrate or to re-wrap failed.
    trouble: Mutex<Option<String>>,
    /// The last seal record that is known to be on disk.
    pub(super) flushed: Mutex<Vec<u8>>,
}

impl Seals {
    /// `None` if two are enabled, or two disabled.
    pub fn new(settings: Vec<SealSetting>) -> Option<Self> {
        let (mut enabled, mut disabled) = (None, None);
        for setting in settings {
            let place = if setting.disabled { &mut disabled } else { &mut enabled };
            if place.replace(AutoSeal::new(setting.kms)).is_some() {
                return None;
            }
        }
        let [is_held, shares_migrate, is_migrating] = Default::default();
        let (trouble, flushed) = Default::default();
        Some(Self { enabled, disabled, is_held, shares_migrate, is_migrating, trouble, flushed })
    }

    pub(super) async fn maintain(&self) {
        join_all(self.enabled.iter().chain(&self.disabled).map(AutoSeal::maintain)).await;
    }

    /// That of a new cluster, or of this one after a migration.
    pub fn kind(&self) -> &str {
        self.enabled.as_ref().map_or(SHAMIR, |seal| &seal.name.kind)
    }

    pub(super) fn has_disabled(&self) -> bool {
        self.disabled.is_some()
    }

    pub(super) fn asks_for_migration(&self, lock: &Lock) -> bool {
        let Some(auto) = &lock.auto else { return self.enabled.is_some() };
        let is_done = self.enabled.as_ref().is_some_and(|new| new.is_named_in(auto));
        self.disabled.as_ref().is_some_and(|old| old.is_named_in(auto) || old.is_of_kind(auto) && !is_done)
    }

    /// The seal that the node may use by itself. If both stanzas name the same key, as with two transit servers, only
    /// trying tells whether the migration has been done.
    pub(super) fn in_force(&self, lock: &AutoLock) -> Option<&AutoSeal> {
        let is_left = self.disabled.as_ref().is_some_and(|old| old.is_named_in(lock));
        let is_other = |seal: &AutoSeal| is_left || lock.abandoned.as_ref() == Some(&seal.name);
        self.enabled.as_ref().filter(|seal| seal.is_named_in(lock) || seal.is_of_kind(lock) && !is_other(seal))
    }

    /// Whether the stanzas are those of the lock, as far as can be told without a call.
    pub(super) fn fit(&self, lock: &Lock) -> bool {
        lock.auto.as_ref().map_or(self.enabled.is_none(), |auto| self.in_force(auto).is_some())
    }

    /// For stanzas that do not [`fit`](Self::fit).
    pub(super) fn misfit(&self, lock: &Lock) -> Error {
        let stored = lock.auto.as_ref().map_or("a Shamir seal".into(), |auto| auto.seal.to_string());
        let configured = self.enabled.as_ref().map_or("a Shamir seal".into(), |seal| seal.name.to_string());
        let advice = match self.asks_for_migration(lock) {
            true => "to migrate, unseal with -migrate",
            false => "configure the former, or migrate with it as disabled = true",
        };
        Error::Invalid(format!("the data is under {stored}, but this node is configured with {configured}; {advice}"))
    }

    /// The seal key, with nobody's help.
    pub async fn open(&self, lock: &Lock) -> Result<Key> {
        let usable = lock.auto.as_ref().and_then(|auto| Some((self.in_force(auto)?, auto)));
        let (seal, auto) = usable.ok_or_else(|| self.misfit(lock))?;
        seal.open(auto).await
    }

    /// The seal key, from any stanza that gives it.
    pub async fn open_with_any(&self, lock: &Lock) -> Result<Key> {
        let mut failure = None;
        if let Some(auto) = &lock.auto {
            for seal in self.disabled.iter().chain(&self.enabled).filter(|seal| seal.is_of_kind(auto)) {
                match seal.open(auto).await {
                    Ok(seal_key) => return Ok(seal_key),
                    Err(cause) => _ = failure.get_or_insert(cause),
                }
            }
        }
        Err(failure.unwrap_or_else(|| self.misfit(lock)))
    }

    /// The seal key, for the key that a threshold of shares has given. Under Shamir, it may yet prove wrong.
    pub async fn open_for_holders(&self, lock: &Lock, shares_key: &Key) -> Result<Key> {
        let Some(auto) = &lock.auto else { return Ok(shares_key.clone()) };
        if !auto.recognises(shares_key) {
            return Err(Error::wrong_shares());
        }
        if let Some(seal_key) = auto.open_in_emergency(shares_key) {
            tracing::warn!("the recovery keys have opened the seal without the KMS, by the emergency unseal");
            return Ok(seal_key);
        }
        self.open_with_any(lock).await.map_err(|cause| {
            Error::Invalid(format!("recovery keys alone open nothing, since the emergency unseal is off, and {cause}"))
        })
    }

    /// For new shares, under the seal that the cluster has.
    pub async fn relock(&self, lock: &Lock, config: SealConfig, shares_key: &Key, emergency: bool) -> Result<NewLock> {
        let Some(auto) = &lock.auto else { return Ok(NewLock::shamir(config, shares_key)) };
        let seal = self.in_force(auto).ok_or_else(|| self.misfit(lock))?;
        // Otherwise a leader with another key would migrate the cluster by accident.
        seal.open(auto).await?;
        let mut new = seal.new_lock(config, shares_key, emergency).await?;
        new.auto.iter_mut().for_each(|new| new.abandoned.clone_from(&auto.abandoned));
        Ok(new)
    }

    /// For the same shares, under the seal that the node is configured with.
    pub(super) async fn migrated(&self, lock: &Lock, shares_key: &Key) -> Result<NewLock> {
        let Some(seal) = &self.enabled else { return Ok(NewLock::shamir(lock.config, shares_key)) };
        let mut new = seal.new_lock(lock.config, shares_key, lock.has_emergency_unseal()).await?;
        new.auto.iter_mut().for_each(|new| new.abandoned = lock.auto.as_ref().map(|old| old.seal.clone()));
        Ok(new)
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Logs a cause once, however often it comes up in a row.
    pub(super) fn report(&self, what: &str, cause: &Error) {
        let trouble = format!("{what}: {cause}");
        if self.trouble.lock().replace(trouble.clone()).as_ref() != Some(&trouble) {
            tracing::warn!(%cause, "{what}");
        }
    }

    pub(super) fn clear_trouble(&self) {
        *self.trouble.lock() = None;
    }
}
