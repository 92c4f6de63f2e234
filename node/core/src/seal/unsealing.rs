//! The two ways to unseal: with shares, and by the node itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::lock::Lock;
use super::{Keys, OpenSeal, Share, migration};
use crate::Core;
use crate::barrier::Key;
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::unsealed::Unsealed;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A seal key, and the record that it is for.
pub(super) enum SealKey {
    /// The node's own, or that of the cluster which it is joining.
    Known(Key),
    /// The running cluster's, which has moved to another seal while this node was away.
    Newer(Key),
}

/// What `sys/seal-status` and the health check say of the seal.
#[derive(Default)]
pub(crate) struct Outlook {
    pub is_migrating: bool,
    /// The first is why a sealed node does not unseal itself.
    pub warnings: Vec<String>,
}

impl Core {
    /// With the last share that is needed, unseals the node. If they do not fit, they are all forgotten.
    pub(crate) async fn add_share(self: &Arc<Self>, share: Share, migrates: bool) -> Result<()> {
        let transition = self.transition.lock().await;
        if self.unsealed.load().is_some() {
            return Ok(());
        }
        self.must_not_be_removed()?;
        let (is_first_share, has_joined) = (self.shares.lock().progress() == 0, self.stored_seal()?.is_some());
        if is_first_share && !has_joined {
            self.joiner.refresh_challenge().await;
        }
        let lock = self.seal_lock()?.ok_or_else(|| Error::invalid("Vault is not initialized"))?;
        // Until then the lock is only what some server has said, and vouches for no shares.
        if migrates && !has_joined {
            return Err(Error::invalid("this node has not joined yet; unseal it without -migrate first"));
        }
        let migrates = has_joined && self.will_migrate(&lock, migrates)?;
        if is_first_share {
            self.seals.shares_migrate.store(migrates, Relaxed);
        } else if self.seals.shares_migrate.load(Relaxed) != migrates {
            return Err(Error::invalid("migrate must be given with every share or with none; reset to begin again"));
        }
        let Some(shares_key) = self.shares.lock().add(share, lock.config)? else { return Ok(()) };
        if lock.auto.as_ref().is_some_and(|auto| !auto.recognises(&shares_key)) {
            return Err(Error::wrong_shares());
        }
        let seal_key = self.unless_stopping(self.find_seal_key(&lock, Some(&shares_key))).await?;
        let (seal, cluster) = self.unless_stopping(self.open_with(seal_key)).await?;
        if migrates {
            // The holders learn now if the new seal does not work, and not once the node leads.
            self.unless_stopping(self.seals.migrated(&lock, &shares_key)).await?;
        }
        let node = self.start(seal, cluster).await?;
        self.set_to_work(&node, migrates.then(|| migration::Order { shares_key, rekeys: lock.rekeys }));
        drop(transition);
        self.settle(&node).await;
        Ok(())
    }

    fn will_migrate(&self, lock: &Lock, is_asked: bool) -> Result<bool> {
        match (is_asked, self.seals.asks_for_migration(lock)) {
            (false, true) => Err(Error::invalid("migrate option not provided and seal migration is pending")),
            (true, true) | (false, false) => Ok(is_asked),
            // It is done, and whoever follows the steps again need not know.
            (true, false) if self.seals.has_disabled() && self.seals.fit(lock) => Ok(false),
            // The old seal may be lost, stanza and all.
            (true, false) if lock.has_emergency_unseal() => Ok(true),
            (true, false) => Err(Error::invalid(
                "can't perform a seal migration, no migration seal found: keep the old stanza, with disabled = true",
            )),
        }
    }

    /// Runs for the node's life. No request hastens it.
    pub(crate) async fn tend_auto_seal(self: Arc<Self>) {
        let seals = self.seals.clone();
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move { seals.maintain().await }));
        if self.settings.recovery_mode {
            return;
        }
        let mut pause = FIRST_PAUSE;
        loop {
            match self.unseal_by_itself().await {
                Err(_) if self.stopping.is_cancelled() => return,
                Err(cause) => {
                    self.seals.report("the node stays sealed", &cause);
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                Ok(()) if self.unsealed.load().is_some() => pause = FIRST_PAUSE,
                Ok(()) => {}
            }
            // Only a restore could bring a Shamir node anything to report, and its status does that.
            let is_idle = self.seals.enabled.is_none();
            if is_idle || self.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_none() {
                return;
            }
        }
    }

    async fn unseal_by_itself(self: &Arc<Self>) -> Result<()> {
        let is_wanted = || self.unsealed.load().is_none() && !self.seals.is_held.load(Relaxed);
        let lock = if is_wanted() { self.seal_lock()? } else { None };
        let Some(lock) = lock.filter(|lock| lock.auto.is_some() || self.seals.enabled.is_some()) else { return Ok(()) };
        self.must_not_be_removed()?;
        let finding = async {
            if self.stored_seal()?.is_some() {
                return self.find_seal_key(&lock, None).await;
            }
            self.joiner.refresh_challenge().await;
            let found = self.find_seal_key(&self.joiner.seal_lock().unwrap_or(lock), None).await;
            if found.is_err() {
                self.joiner.search_again().await;
            }
            found
        };
        // Nothing waits for a KMS that hangs.
        let found = self.unless_stopping(finding).await;
        let _transition = self.transition.lock().await;
        if is_wanted() { self.unseal_with(found?).await.map(drop) } else { Ok(()) }
    }

    /// The transition must be held.
    pub(super) async fn unseal_with(self: &Arc<Self>, seal_key: SealKey) -> Result<Arc<Unsealed>> {
        let (seal, cluster) = self.unless_stopping(self.open_with(seal_key)).await?;
        self.start(seal, cluster).await.inspect(|node| self.set_to_work(node, None))
    }

    async fn find_seal_key(&self, lock: &Lock, shares_key: Option<&Key>) -> Result<SealKey> {
        let cause = match self.open_lock(lock, shares_key).await {
            Ok(seal_key) => return Ok(SealKey::Known(seal_key)),
            Err(cause) => cause,
        };
        let Some(stored) = self.stored_seal()? else { return Err(cause) };
        let Some(newer) = self.joiner.newer_lock(&stored).await else { return Err(cause) };
        self.open_lock(&newer, shares_key).await.map(SealKey::Newer).map_err(|of_newer| match of_newer == cause {
            true => cause,
            false => Error::Invalid(format!("{cause}. The running cluster has another seal record: {of_newer}")),
        })
    }

    async fn open_lock(&self, lock: &Lock, shares_key: Option<&Key>) -> Result<Key> {
        match shares_key {
            Some(shares_key) => self.seals.open_for_holders(lock, shares_key).await,
            None => self.seals.open(lock).await,
        }
    }

    async fn open_with(&self, seal_key: SealKey) -> Result<(Arc<OpenSeal>, Cluster)> {
        match (self.stored_seal()?, seal_key) {
            (Some(record), SealKey::Known(seal_key)) => self.open_stored(Keys::unseal(record, &seal_key)?),
            // The node begins where it left off, and learns the rest through Raft as any other does.
            (Some(record), SealKey::Newer(seal_key)) => {
                let newer = Keys::unseal(self.fetch_seal(&seal_key).await?, &seal_key)?;
                self.open_stored(newer.earlier(record)?)
            }
            (None, SealKey::Known(seal_key) | SealKey::Newer(seal_key)) => {
                let (record, cluster) = self.complete_join(&seal_key).await?;
                Ok((OpenSeal::new(Keys::unseal(record, &seal_key)?, 0)?, cluster))
            }
        }
    }

    pub(crate) async fn unless_stopping<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.stopping.run_until_cancelled(work).await.ok_or(strongroom_store::Error::Stopped)?
    }

    /// Scripts use a node straight after unsealing it. One with peers may be waiting for them, so it gets only a moment.
    pub(super) async fn settle(&self, node: &Unsealed) {
        let start = Instant::now();
        let patience = || Duration::from_millis(if node.replica.status().seats.len() > 1 { 300 } else { 5000 });
        while (!node.is_serving() || self.seals.is_migrating.load(Relaxed)) && start.elapsed() < patience() {
            node.replica.pause().await;
        }
    }

    pub(crate) fn outlook(&self, lock: &Lock) -> Outlook {
        let (seals, is_sealed) = (&self.seals, self.unsealed.load().is_none());
        let is_migrating = if is_sealed { seals.asks_for_migration(lock) } else { seals.is_migrating.load(Relaxed) };
        let first = if !is_sealed && is_migrating {
            Some("the seal is migrated when a node that was unsealed with -migrate leads".into())
        } else if !seals.fit(lock) {
            Some(seals.misfit(lock).to_string())
        } else if is_sealed && lock.auto.is_some() && seals.is_held.load(Relaxed) {
            Some("the node was sealed by request; restart it, or unseal it with the recovery keys".into())
        } else if !is_sealed && seals.has_disabled() {
            Some("the disabled seal is not in use, and its stanza can be removed".into())
        } else {
            None
        };
        let trouble = seals.trouble();
        let first = first.filter(|first: &String| trouble.as_ref().is_none_or(|trouble| !trouble.contains(first)));
        Outlook { is_migrating, warnings: trouble.into_iter().chain(first).collect() }
    }
}
