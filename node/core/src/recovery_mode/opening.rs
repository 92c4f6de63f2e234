//! Unsealing for recovery, and what that does to Raft.
//!
//! Only Raft can apply the log, which may hold writes that the state lacks, and Raft needs a quorum. So a node that
//! finds none becomes a cluster of one. One that does find its quorum stays in it, since two clusters would lose writes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use strongroom_store::{Condition, Survivor};

use crate::Core;
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::seal::{Keys, SealRecord};
use crate::unsealed::Unsealed;

pub(super) const ONLY_READS: &str = "The cluster was running when this node was unsealed, so the node follows it and only \
     reads. To write, stop or seal all the others, and start this one in recovery mode again.";
/// Many times what a leader needs to reach a node that has come back.
const LISTENING_TIME: Duration = Duration::from_secs(3);

impl Core {
    pub(crate) fn announce_recovery_mode(&self) {
        let (term, index) = self.store.log_end().unwrap_or_default();
        tracing::warn!(term, index, "this node is in recovery mode, and its log ends here; nothing has changed yet");
    }

    /// Returns what the operator must know.
    pub(super) async fn open_for_recovery(
        self: &Arc<Self>,
        record: SealRecord,
        seal_key: &Key,
    ) -> Result<Option<String>> {
        let _transition = self.transition.lock().await;
        self.must_not_be_removed()?;
        let has_peers = self.store.members()?.len() > 1;
        let (seal, cluster) = self.open_stored(Keys::unseal(record, seal_key)?)?;
        let mut node = self.start(seal.clone(), cluster.clone()).await?;
        if has_peers {
            node.replica.retire();
        }
        let mut warning = None;
        if !self.finds_quorum(&node).await {
            node.replica.shutdown().await;
            self.must_not_be_removed()?;
            let (store, own) =
                (self.store.clone(), Survivor { name: self.member.name.clone(), cluster_addr: None, votes: true });
            let recovery =
                tokio::task::spawn_blocking(move || store.recover(&[own])).await.map_err(Error::internal)??;
            let removed = recovery.removed.join(", ");
            warning =
                Some(format!("This node is now its cluster's only member. Empty these and join them again: {removed}"));
            node = self.start(seal, cluster).await?;
        }
        if let Err(cause) = self.until_ready(&node).await {
            node.replica.shutdown().await;
            return Err(cause);
        }
        if node.replica.condition() != Condition::Leading {
            warning = Some(ONLY_READS.into());
        }
        tracing::warn!(note = warning, "the node is unsealed for recovery");
        self.unsealed.store(Some(node));
        Ok(warning)
    }

    async fn finds_quorum(&self, node: &Unsealed) -> bool {
        let deadline = Instant::now() + LISTENING_TIME * self.storage.performance_multiplier.max(1);
        let is_cut_off = || node.replica.condition() == Condition::CutOff;
        while is_cut_off() && Instant::now() < deadline {
            node.replica.pause().await;
        }
        !is_cut_off()
    }

    /// Waits for the log to be applied, which takes as long as it takes.
    async fn until_ready(&self, node: &Unsealed) -> Result<()> {
        let replica = &node.replica;
        loop {
            match replica.condition() {
                Condition::Leading => return node.view().map(drop),
                Condition::Following if replica.status().leader_id.is_some_and(|leader| leader != replica.id()) => {
                    return node.view().map(drop);
                }
                Condition::Failed(cause) => return Err(Error::Internal(format!("storage has failed: {cause}"))),
                Condition::Removed => return self.must_not_be_removed(),
                Condition::CutOff if replica.quorum_age().is_some() => {
                    return Err(strongroom_store::Error::NoLeader.into());
                }
                _ if self.stopping.is_cancelled() => return Err(Error::sealed()),
                _ => replica.pause().await,
            }
        }
    }
}
