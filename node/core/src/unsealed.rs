//! What a node has only while it is unsealed: its keys, its cache and its run of Raft.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use strongroom_common::index::{IndexHeader, Position};
use strongroom_store::{Changes, Commit, Condition, Reader, Replica, View};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;

use crate::barrier::{Barrier, Signed};
use crate::cluster::Cluster;
use crate::config::ConsistencyConfig;
use crate::error::Result;
use crate::seal::SealRecord;
use crate::storage::{Cache, Transaction};

pub(crate) struct Unsealed {
    pub settings: Settings,
    pub seal: SealRecord,
    pub cluster: Cluster,
    pub barrier: Barrier,
    pub cache: Arc<Cache>,
    pub replica: Arc<Replica>,
    /// Cancelled when the node is sealed.
    pub sealing: CancellationToken,
    /// Most replies and most requests carry the same header as the last one.
    pub last_header: ArcSwapOption<(u64, Bytes)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub default_lease_ttl: Duration,
    pub max_lease_ttl: Duration,
    pub max_json_depth: usize,
    pub consistency: ConsistencyConfig,
}

impl Unsealed {
    pub fn is_serving(&self) -> bool {
        matches!(self.replica.condition(), Condition::Leading | Condition::Following)
    }

    pub fn read<'t>(&'t self, view: &'t View) -> Transaction<'t> {
        Transaction::read_only(Reader::new(view), &self.barrier, &self.cache)
    }

    /// Runs a transaction in its turn. Nothing that it found may be told before the commit has been confirmed.
    pub fn write<T>(&self, run: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<(T, Commit)> {
        let turn = self.replica.take_turn()?;
        let (found, changes): (T, Changes) = {
            let mut txn = Transaction::writable(turn.reader(), &self.barrier, &self.cache);
            (run(&mut txn)?, txn.take_changes())
        };
        Ok((found, turn.commit(changes)?))
    }

    pub fn position(&self, index: u64) -> Position {
        Position { epoch: self.cluster.epoch, index }
    }

    pub fn index_header(&self, index: u64) -> Bytes {
        if let Some((_, header)) = self.last_header.load().as_deref().filter(|(last, _)| *last == index) {
            return header.clone();
        }
        let (cluster_id, local) = (self.seal.cluster_id.clone(), self.position(index));
        let mut header = IndexHeader { cluster_id, local, replicated: Position::default(), mac: Vec::new() };
        header.mac = self.barrier.sign(Signed::Index, header.signed_text().as_bytes()).into();
        let header = Bytes::from(header.encode());
        self.last_header.store(Some(Arc::new((index, header.clone()))));
        header
    }

    /// `None` unless this cluster made the header.
    pub fn verify_index_header(&self, header: &[u8]) -> Option<Position> {
        if let Some((index, _)) = self.last_header.load().as_deref().filter(|(_, last)| last.ct_eq(header).into()) {
            return Some(self.position(*index));
        }
        let header = IndexHeader::decode(header).filter(|header| header.cluster_id == self.seal.cluster_id)?;
        self.barrier.verify(Signed::Index, header.signed_text().as_bytes(), &header.mac).then_some(header.local)
    }
}
