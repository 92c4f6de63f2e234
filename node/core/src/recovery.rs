//! Recovery from the loss of a quorum: Vault's `peers.json`, and the same without a file.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use serde::Deserialize;
use strongroom_store::{Store, Survivor};

use crate::node::{NAME_RECORD, StartError};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Peer {
    id: String,
    address: String,
    #[serde(default)]
    non_voter: bool,
}

/// Makes the stopped node whose data is in `folder` a cluster with the members named in `others`, or with none.
/// Returns the names of all that remain. The same must then be done on each of the others.
pub fn recover(folder: &Path, others: &[String]) -> Result<Vec<String>, StartError> {
    if !folder.join("FORMAT").exists() {
        return Err(StartError::Recovery(format!("{} is not a node's data folder", folder.display())));
    }
    let store = Store::open(folder, Vec::new())?;
    let own = String::from_utf8_lossy(&store.node_record(NAME_RECORD)?.unwrap_or_default()).into_owned();
    let mut names: Vec<_> = others.iter().cloned().chain([own]).collect();
    names.sort();
    names.dedup();
    let survivor = |name: &String| Survivor { name: name.clone(), cluster_addr: None, votes: true };
    store
        .recover(&names.iter().map(survivor).collect::<Vec<_>>())
        .map_err(|cause| StartError::Recovery(cause.to_string()))?;
    Ok(names)
}

pub(crate) fn apply_peers_file(store: &Store, folder: &Path) -> Result<(), StartError> {
    let path = folder.join("raft/peers.json");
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
    store.recover(&peers.into_iter().map(survivor).collect::<Result<Vec<_>, _>>()?).map_err(|cause| failed(&cause))?;
    // Were it to come back after a crash, it would be applied to a cluster that has moved on.
    fs::remove_file(&path)
        .and_then(|()| File::open(folder.join("raft"))?.sync_all())
        .map_err(|cause| failed(&cause))?;
    tracing::warn!(file = %path.display(), "the members have been replaced with those in the file, which is now deleted");
    Ok(())
}
