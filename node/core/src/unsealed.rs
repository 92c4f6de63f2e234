//! What a node has only while it is unsealed: its keys, its cache and its run of Raft.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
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
use crate::error::{Error, Result};
use crate::seal::SealRecord;
use crate::storage::{Cache, Transaction, keys};

pub(crate) struct Unsealed {
    pub health_of_peers: crate::autopilot::Observations,
    pub settings: Settings,
    pub seal: SealRecord,
    pub cluster: Cluster,
    pub barrier: Barrier,
    pub cache: Arc<Cache>,
    pub replica: Arc<Replica>,
    /// Cancelled when the node is sealed.
    pub sealing: CancellationToken,
    /// Most replies and most requests carry the same header as the last one.
    pub last_header: ArcSwapOption<(Position, Bytes)>,
    /// The last epoch whose state is known to be under this node's keys.
    pub epoch: AtomicU32,
}

#[derive(Clone)]
pub(crate) struct Settings {
    /// Absent with in-memory storage.
    pub data_folder: Option<Arc<Path>>,
    pub default_lease_ttl: Duration,
    pub max_lease_ttl: Duration,
    pub max_json_depth: usize,
    pub consistency: ConsistencyConfig,
}

impl Settings {
    pub fn uses_raft(&self) -> bool {
        self.data_folder.is_some()
    }

    /// The data folder, or the refusal of a route that needs Raft.
    pub fn raft_folder(&self) -> Result<&Arc<Path>> {
        self.data_folder.as_ref().ok_or_else(|| Error::invalid("raft storage is not in use"))
    }
}

impl Unsealed {
    pub fn is_serving(&self) -> bool {
        matches!(self.replica.condition(), Condition::Leading | Condition::Following)
    }

    /// Fails once a restore has brought in the state of a cluster with other keys.
    pub fn view(&self) -> Result<Arc<View>> {
        let view = self.replica.view();
        self.must_have_keys(&view).map(|()| view)
    }

    fn must_have_keys(&self, view: &View) -> Result<()> {
        if view.epoch() > self.epoch.load(Ordering::Relaxed) {
            let seal = view.get(keys::SEAL)?.and_then(|stored| SealRecord::decode(stored.as_ref()).ok());
            seal.filter(|seal| *seal == self.seal).ok_or_else(Error::sealed)?;
            self.epoch.fetch_max(view.epoch(), Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn read<'t>(&'t self, view: &'t View) -> Transaction<'t> {
        Transaction::read_only(Reader::new(view), &self.barrier, &self.cache)
    }

    /// Runs a transaction in its turn. Nothing that it found may be told before the commit has been confirmed.
    pub fn write<T>(&self, run: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<(T, Commit)> {
        let turn = self.replica.take_turn()?;
        let (found, changes): (T, Changes) = {
            let reader = turn.reader();
            self.must_have_keys(reader.view())?;
            let mut txn = Transaction::writable(reader, &self.barrier, &self.cache);
            (run(&mut txn)?, txn.take_changes())
        };
        Ok((found, turn.commit(changes)?))
    }

    pub fn position(&self, index: u64) -> Position {
        Position { epoch: self.epoch.load(Ordering::Relaxed), index }
    }

    pub fn applied(&self) -> Position {
        position_of(&self.replica.view())
    }

    pub fn index_header(&self, local: Position) -> Bytes {
        if let Some((_, header)) = self.last_header.load().as_deref().filter(|(last, _)| *last == local) {
            return header.clone();
        }
        let cluster_id = self.seal.cluster_id.clone();
        let mut header = IndexHeader { cluster_id, local, replicated: Position::default(), mac: Vec::new() };
        header.mac = self.barrier.sign(Signed::Index, header.signed_text().as_bytes()).into();
        let header = Bytes::from(header.encode());
        self.last_header.store(Some(Arc::new((local, header.clone()))));
        header
    }

    /// `None` unless this cluster made the header.
    pub fn verify_index_header(&self, header: &[u8]) -> Option<Position> {
        if let Some((position, _)) = self.last_header.load().as_deref().filter(|(_, last)| last.ct_eq(header).into()) {
            return Some(*position);
        }
        let header = IndexHeader::decode(header).filter(|header| header.cluster_id == self.seal.cluster_id)?;
        self.barrier.verify(Signed::Index, header.signed_text().as_bytes(), &header.mac).then_some(header.local)
    }
}

pub(crate) fn position_of(view: &View) -> Position {
    Position { epoch: view.epoch(), index: view.index() }
}
