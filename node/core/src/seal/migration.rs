//! What a leader does to the seal: migrating to another, and following a KMS key's new version.
//!
//! Each is one transaction, so a crash leaves the old seal or the new one, and nothing between.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use strongroom_store::Condition;

use super::lock::AutoLock;
use super::rotate;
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

pub(super) async fn tend(node: Arc<Unsealed>, order: Option<Order>) {
    if let Some(order) = order {
        carry_out(&node, order).await;
    }
    if node.seals.enabled.is_some() {
        follow_key(&node).await;
    }
}

async fn carry_out(node: &Unsealed, order: Order) {
    while node.seal.keys().record.rekeys == order.rekeys {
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
        if keys.record.rekeys != order.rekeys {
            return Ok(());
        }
        keys.rekeyed(&lock)?.store(txn)?;
        txn.delete_prefix(CEREMONIES)?;
        rotate(&*node.seal.keys_in(txn)?, txn)
    };
    commit(node, step).await
}

/// Checks when the node begins to lead, when the lock changes, and now and then.
async fn follow_key(node: &Unsealed) {
    let mut checked: Option<(AutoLock, Instant)> = None;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let leads = node.replica.condition() == Condition::Leading;
        let Some(lock) = node.seal.keys().record.auto.clone().filter(|_| leads) else {
            if checked.take().is_some() {
                node.seals.clear_trouble();
            }
            continue;
        };
        if checked.as_ref().is_some_and(|(known, next)| *known == lock && Instant::now() < *next) {
            continue;
        }
        let outcome = rewrap(node, &lock).await;
        match &outcome {
            Ok(()) => node.seals.clear_trouble(),
            Err(cause) => node.seals.report("the seal's key cannot be checked, which a restart will need", cause),
        }
        checked = Some((lock, Instant::now() + if outcome.is_ok() { CHECK_KEY_EVERY } else { RETRY_KEY_CHECK }));
    }
}

async fn rewrap(node: &Unsealed, lock: &AutoLock) -> Result<()> {
    let Some(seal) = node.seals.in_force(lock) else { return Ok(()) };
    let Some(rewrapped) = seal.rewrap(lock).await? else { return Ok(()) };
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
