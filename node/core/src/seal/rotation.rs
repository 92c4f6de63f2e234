//! Counting what a term's key has encrypted, and beginning a new term before that is too much.
//!
//! The count is stored by the transaction that it counts, so no crash or failover can leave it behind the data.

use std::sync::Arc;
use std::time::Duration;

use strongroom_store::{Condition, Records};

use super::{Keys, RotationConfig, SealRecord};
use crate::error::{Error, Result};
use crate::storage::Transaction;
use crate::storage::keys::{KEY_USAGE, SEAL};
use crate::time::Time;
use crate::unsealed::Unsealed;

/// Half of what AES-GCM allows with random nonces. No setting lifts it.
pub(crate) const MOST_ENCRYPTIONS: u64 = 1 << 31;
const VERSION: u8 = 1;
const TEND_EVERY: Duration = Duration::from_secs(1);

/// Stored as a version byte, and then these in big-endian bytes.
#[derive(Clone, Copy)]
struct Usage {
    term: u32,
    /// A restore or a recovery forgets writes, so the count of an earlier epoch may be too low.
    epoch: u32,
    encryptions: u64,
}

impl Usage {
    fn load(txn: &Transaction<'_>) -> Result<Option<Self>> {
        let parse = |stored: &[u8]| {
            let (term, rest) = stored.strip_prefix(&[VERSION])?.split_first_chunk()?;
            let (epoch, count) = rest.split_first_chunk()?;
            let (term, epoch) = (u32::from_be_bytes(*term), u32::from_be_bytes(*epoch));
            Some(Self { term, epoch, encryptions: u64::from_be_bytes(count.try_into().ok()?) })
        };
        Ok(txn.get_unencrypted(KEY_USAGE, parse)?.flatten())
    }

    fn of_newest_term(keys: &Keys, txn: &Transaction<'_>) -> Result<Option<Self>> {
        Ok(Self::load(txn)?.filter(|usage| usage.term == keys.keyring.term()))
    }

    fn store(self, txn: &mut Transaction<'_>) -> Result<()> {
        txn.put_unencrypted(KEY_USAGE, self.encode())
    }

    fn encode(self) -> Vec<u8> {
        let (term, epoch, count) = (self.term.to_be_bytes(), self.epoch.to_be_bytes(), self.encryptions.to_be_bytes());
        [[VERSION].as_slice(), &term, &epoch, &count].concat()
    }
}

pub(crate) fn encryptions(keys: &Keys, txn: &Transaction<'_>) -> Result<u64> {
    Ok(Usage::of_newest_term(keys, txn)?.map_or(0, |usage| usage.encryptions))
}

/// The rest of the transaction still encrypts under the old term.
pub(crate) fn rotate(keys: &Keys, txn: &mut Transaction<'_>) -> Result<()> {
    let mut keyring = keys.keyring.clone();
    keyring.add_term()?;
    keys.with_keyring(&keyring)?.store(txn)?;
    Usage { term: keyring.term(), epoch: txn.view().epoch(), encryptions: 0 }.store(txn)
}

/// What replaces the seal and the count in one of this cluster's own snapshots. A new term begins with the restore
/// itself, since an old seal may have opened the snapshot's keys.
pub(crate) fn records_for_restore(keys: &Keys, of_snapshot: &SealRecord, epoch: u32) -> Result<Records> {
    let mut keyring = keys.adopt(of_snapshot)?;
    keyring.add_term()?;
    let usage = Usage { term: keyring.term(), epoch, encryptions: 0 };
    Ok(vec![(SEAL.into(), keys.with_keyring(&keyring)?.encode()?.into()), (KEY_USAGE.into(), usage.encode().into())])
}

/// The last step of the transaction that founds a cluster.
pub(super) fn begin_count(keys: &Keys, txn: &mut Transaction<'_>) -> Result<()> {
    Usage { term: keys.keyring.term(), epoch: 0, encryptions: txn.encryptions() }.store(txn)
}

/// The last step of every other transaction. `keys` are those that it began with.
pub(crate) fn count_encryptions(keys: &Keys, txn: &mut Transaction<'_>) -> Result<()> {
    if !txn.has_written() || txn.encryptions() == 0 {
        return Ok(());
    }
    let usage = Usage::of_newest_term(keys, txn)?;
    let usage = usage.map(|usage| Usage { encryptions: usage.encryptions.saturating_add(txn.encryptions()), ..usage });
    // A record that the transaction has written must stay, so then rotating is left to the next.
    if is_due(keys, usage, txn) && !txn.has_changed(SEAL) {
        return rotate(keys, txn);
    }
    usage.map_or(Ok(()), |usage| usage.store(txn))
}

/// A key whose count is not known is not used further.
fn is_due(keys: &Keys, usage: Option<Usage>, txn: &Transaction<'_>) -> bool {
    let Some(Usage { encryptions, .. }) = usage.filter(|usage| usage.epoch == txn.view().epoch()) else { return true };
    let RotationConfig { enabled, max_operations, interval } = keys.keyring.rotation;
    let is_old = || interval > 0 && Time::now().since(keys.keyring.installed()).as_secs() >= interval;
    encryptions >= MOST_ENCRYPTIONS || enabled && (encryptions >= max_operations || is_old())
}

/// On the leader, rotates even if nothing is written, and drops the handovers that no member needs any more.
pub(super) async fn tend(node: Arc<Unsealed>) {
    let mut handed_over = None;
    loop {
        tokio::time::sleep(TEND_EVERY).await;
        if node.replica.condition() != Condition::Leading {
            continue;
        }
        match tend_once(&node, &mut handed_over).await {
            Ok(()) | Err(Error::Unavailable(..)) => {}
            Err(error) => tracing::warn!(%error, "cannot tend the keyring"),
        }
    }
}

/// `handed_over` is the number of a rekey, and an index that includes it.
async fn tend_once(node: &Unsealed, handed_over: &mut Option<(u32, u64)>) -> Result<()> {
    // Read from the view itself, since the keys run ahead of it.
    let view = node.view()?;
    if !node.seal.keys().record.handovers.is_empty() {
        let stored = node.read(&view).get_unencrypted(SEAL, SealRecord::decode)?;
        let rekeys = stored.transpose()?.map_or(0, |record| record.rekeys);
        handed_over.take_if(|(known, _)| *known != rekeys);
        handed_over.get_or_insert((rekeys, view.index()));
    }
    let peers = if handed_over.is_some() { node.replica.peers()? } else { Vec::new() };
    let spread = handed_over.take_if(|(_, index)| peers.iter().all(|peer| peer.last_index >= *index));
    let step = |txn: &mut Transaction<'_>| {
        let keys = node.seal.keys_in(txn)?;
        if !keys.record.handovers.is_empty() && spread.is_some_and(|(rekeys, _)| rekeys == keys.record.rekeys) {
            keys.record.clone().without_handovers().store(txn)
        } else if is_due(&keys, Usage::of_newest_term(&keys, txn)?, txn) {
            rotate(&keys, txn)
        } else {
            Ok(())
        }
    };
    let probe = step(&mut node.read(&view));
    drop(view);
    if probe != Err(Error::NeedsLeader) {
        return probe;
    }
    let ((), commit) = node.write(step)?;
    node.replica.confirm(commit).await?;
    Ok(())
}
