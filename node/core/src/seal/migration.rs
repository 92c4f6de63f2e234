//! What a running node does about the seal: migrating to another, and following a KMS key's new version.
//!
//! Each is one transaction, so a crash leaves the old seal or the new one, and nothing between.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use strongroom_store::Condition;

use super::lock::AutoLock;
use super::{SealRecord, rotate};
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::storage::Transaction;
use crate::storage::keys::CEREMONIES;
use crate::unsealed::Unsealed;

const WATCH_EVERY: Duration = Duration::from_millis(50);
const RETRY_MIGRATION: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(500);
const CHECK_KEY_EVERY: Duration = Duration::from_secs(600);
const RETRY_KEY_CHECK: Duration = Duration::from_secs(30);

/// What a threshold of holders has given this node, with `migrate`. It is never stored.
pub(super) struct Order {
    pub shares_key: Key,
    /// That of the record which is to be replaced.
    pub rekeys: u32,
}

impl Order {
    fn is_for(&self, record: &SealRecord) -> bool {
        record.rekeys == self.rekeys && record.recognises(&self.shares_key)
    }
}

pub(super) async fn tend(node: Arc<Unsealed>, order: Option<Order>) {
    if let Some(order) = order {
        carry_out(&node, order).await;
    }
    if node.seals.enabled.is_some() {
        follow_key(&node).await;
    }
}

async fn carry_out(node: &Unsealed, order: Order) {
    while order.is_for(&node.seal.keys().record) {
        if node.replica.condition() == Condition::Leading {
            match migrate(node, &order).await {
                Ok(()) | Err(Error::Unavailable(..)) => {}
                Err(cause) => {
                    node.seals.report("the seal cannot be migrated yet", &cause);
                    tokio::time::sleep(RETRY_MIGRATION).await;
                }
            }
        }
        tokio::time::sleep(WATCH_EVERY).await;
    }
    let lock = node.seal.keys().record.lock();
    if node.seals.fit(&lock) {
        tracing::warn!(seal = lock.kind(), "the seal migration is complete");
    } else {
        tracing::warn!("the cluster's seal has changed meanwhile, so this node will not migrate it");
    }
    node.seals.clear_trouble();
    node.seals.is_migrating.store(false, Relaxed);
}

/// The old seal has opened the root key, the join key and the storage key, so all are replaced with it.
async fn migrate(node: &Unsealed, order: &Order) -> Result<()> {
    let lock = node.seals.migrated(&node.seal.keys().record.lock(), &order.shares_key).await?;
    let step = |txn: &mut Transaction<'_>| {
        let keys = node.seal.keys_in(txn)?;
        if !order.is_for(&keys.record) {
            return Ok(());
        }
        keys.rekeyed(&lock)?.store(txn)?;
        txn.delete_prefix(CEREMONIES)?;
        rotate(&*node.seal.keys_in(txn)?, txn)
    };
    commit(node, step).await
}

/// Every node checks that it could unseal itself: when the lock or its role changes, and now and then.
async fn follow_key(node: &Unsealed) {
    let mut checked: Option<((AutoLock, bool), Instant)> = None;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let Some(lock) = node.seal.keys().record.auto.clone() else {
            if checked.take().is_some() {
                node.seals.clear_trouble();
            }
            continue;
        };
        let case = (lock, node.replica.condition() == Condition::Leading);
        if checked.as_ref().is_some_and(|(known, next)| *known == case && Instant::now() < *next) {
            continue;
        }
        let outcome = check_key(node, &case.0, case.1).await;
        match &outcome {
            Ok(()) => node.seals.clear_trouble(),
            Err(cause) => node.seals.report("the check of the seal's key fails, so a restart may too", cause),
        }
        checked = Some((case, Instant::now() + if outcome.is_ok() { CHECK_KEY_EVERY } else { RETRY_KEY_CHECK }));
    }
}

async fn check_key(node: &Unsealed, lock: &AutoLock, leads: bool) -> Result<()> {
    let Some(seal) = node.seals.in_force(lock) else { return Ok(()) };
    let seal_key = seal.open(lock).await?;
    if !leads {
        return Ok(());
    }
    let Some(rewrapped) = seal.rewrap(lock, &seal_key).await? else { return Ok(()) };
    let step = |txn: &mut Transaction<'_>| {
        let mut record = node.seal.keys_in(txn)?.record.clone();
        if record.auto.replace(rewrapped).as_ref() == Some(lock) { record.store(txn) } else { Ok(()) }
    };
    commit(node, step).await
}

async fn commit(node: &Unsealed, step: impl FnOnce(&mut Transaction<'_>) -> Result<()>) -> Result<()> {
    let ((), commit) = node.write(step)?;
    Ok(node.replica.confirm(commit).await.map(drop)?)
}
