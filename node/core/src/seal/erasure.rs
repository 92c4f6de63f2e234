//! Taking out of a node's files what would lead from the keys before a rekey to those after it.
//!
//! That is the handover, and the recorded reply with the new shares. Both are deleted in time, but would stay in the
//! Raft log and in old state files, on a small cluster for ever. The reply goes minutes after the handover, so a node
//! erases twice.

use std::sync::Arc;
use std::time::Duration;

use strongroom_common::index::Position;
use strongroom_store::Store;

use super::SealRecord;
use crate::error::{Error, Result};
use crate::pipeline::Forgetting;
use crate::storage::keys::SEAL;
use crate::unsealed::{Unsealed, position_of};

const VERSION: u8 = 1;
/// The node's own record of what it last erased: a version byte, the epoch, the rekey, and whether the replies too.
const ERASED: &str = "history-erased";
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub(super) async fn run(node: Arc<Unsealed>, store: Arc<Store>) {
    let mut first_seen = None;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        match erase_if_due(&node, &store, &mut first_seen).await {
            Ok(()) | Err(Error::Unavailable(..)) => {}
            Err(error) => tracing::warn!(%error, "cannot erase what leads from old keys to new ones"),
        }
    }
}

/// `first_seen` is the number of a rekey, and a position after it.
async fn erase_if_due(node: &Unsealed, store: &Store, first_seen: &mut Option<(u32, Position)>) -> Result<()> {
    let view = node.view()?;
    let record = node.read(&view).get_unencrypted(SEAL, SealRecord::decode)?.transpose()?;
    let Some(SealRecord { rekeys, .. }) = record.filter(|it| it.rekeys > 0 && it.handovers.is_empty()) else {
        return Ok(());
    };
    let now = position_of(&view);
    let mark = |replies_too: bool| {
        [[VERSION].as_slice(), &now.epoch.to_be_bytes(), &rekeys.to_be_bytes(), &[replies_too.into()]].concat()
    };
    let erased = store.node_record(ERASED)?.unwrap_or_default();
    if erased == mark(true) {
        return Ok(());
    }
    first_seen.take_if(|(known, at)| (*known, at.epoch) != (rekeys, now.epoch));
    let (_, after_rekey) = *first_seen.get_or_insert((rekeys, now));
    let replies_too = !Forgetting::remembers_before(&node.read(&view), after_rekey)?;
    drop(view);
    if erased != mark(replies_too) {
        node.replica.erase_history().await?;
        store.set_node_record(ERASED, &mark(replies_too))?;
        match replies_too {
            true => tracing::info!(rekeys, "this node's files no longer lead from old keys to new ones"),
            false => tracing::info!(rekeys, "the handover of the root key is erased from this node's files"),
        }
    }
    Ok(())
}
