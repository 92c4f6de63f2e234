//! Recovery from the loss of a quorum: Vault's `peers.json`, and the same without a file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use serde::Deserialize;
use strongroom_store::{Recovery, Store, Survivor};

use crate::node::{NAME_RECORD, StartError};

const PEERS_FILE: &str = "raft/peers.json";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Peer {
    id: String,
    address: String,
    #[serde(default)]
    non_voter: bool,
}

/// Nodes by name, in order.
pub struct Recovered {
    pub own: String,
    pub kept: Vec<String>,
    pub removed: Vec<String>,
    /// The term and index at which the node's log ended.
    pub log_end: (u64, u64),
}

/// Makes the stopped node whose data is in `folder` a cluster with the members named in `others`, or with none.
/// The same must then be done on each of the others. Must be called inside a tokio runtime.
pub fn recover(folder: &Path, others: &[String]) -> Result<Recovered, StartError> {
    if !folder.join("FORMAT").exists() {
        return Err(StartError::Recovery(format!("{} is not a node's data folder", folder.display())));
    }
    if folder.join(PEERS_FILE).exists() {
        let file = folder.join(PEERS_FILE);
        return Err(StartError::Recovery(format!("{} would be applied as well; delete it first", file.display())));
    }
    let store = Store::open(folder, Vec::new())?;
    let own = String::from_utf8_lossy(&store.node_record(NAME_RECORD)?.unwrap_or_default()).into_owned();
    let mut kept: Vec<_> = others.iter().chain([&own]).cloned().collect();
    kept.sort();
    kept.dedup();
    let survivor = |name: &String| Survivor { name: name.clone(), cluster_addr: None, votes: true };
    let recovery = store.recover(&kept.iter().map(survivor).collect::<Vec<_>>());
    let Recovery { removed, log_end } = recovery.map_err(|cause| StartError::Recovery(cause.to_string()))?;
    Ok(Recovered { own, kept, removed, log_end })
}

pub(crate) fn apply_peers_file(store: &Store, folder: &Path) -> Result<(), StartError> {
    let path = folder.join(PEERS_FILE);
    let failed = |cause: &dyn std::fmt::Display| StartError::Recovery(format!("{}: {cause}", path.display()));
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        read => read.map_err(|cause| failed(&cause))?,
    };
    let text = strongroom_common::text::normalise(&bytes).map_err(|cause| failed(&cause))?;
    let peers: Vec<Peer> = serde_json::from_slice(&text).map_err(|cause| failed(&cause))?;
    let survivor = |Peer { id, address, non_voter }| {
        let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        if !has_port || address.contains('/') {
            return Err(failed(&format_args!("the address of {id:?} must be a host and its cluster port")));
        }
        Ok(Survivor { name: id, cluster_addr: Some(address), votes: !non_voter })
    };
    let survivors = peers.into_iter().map(survivor).collect::<Result<Vec<_>, _>>()?;
    let Recovery { removed, log_end: (term, index) } = store.recover(&survivors).map_err(|cause| failed(&cause))?;
    // Were it to come back after a crash, it would be applied to a cluster that has moved on.
    fs::remove_file(&path)
        .and_then(|()| File::open(folder.join("raft"))?.sync_all())
        .map_err(|cause| failed(&cause))?;
    tracing::warn!(?removed, term, index, "the members are now those in peers.json, which has been deleted");
    Ok(())
}
