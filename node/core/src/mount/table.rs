//! The stored mount table: a record for each mount and for each folder above one, under a keyed hash of its path.
//! So finding or changing a mount costs the same however many there are.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Mount, scope};
use crate::error::{Error, Result};
use crate::storage::Transaction;
use crate::storage::keys::{self, Scope};

#[derive(Serialize, Deserialize)]
enum Entry {
    Mount(Arc<Mount>),
    Folder { mounts: u64 },
}

/// The mount whose path is `path`, or a start of it. A mount's own path may come without its final slash.
pub(crate) fn serving(txn: &Transaction<'_>, namespace: &str, path: &str) -> Result<Option<Arc<Mount>>> {
    for scope in Scope::ALL {
        for start in starts(path) {
            match txn.get(&key(txn, scope, namespace, start))?.as_deref() {
                Some(Entry::Mount(mount)) => return Ok(Some(mount.clone())),
                Some(Entry::Folder { .. }) => {}
                None => break,
            }
        }
    }
    Ok(None)
}

pub(super) fn at(txn: &Transaction<'_>, namespace: &str, path: &str) -> Result<Option<Arc<Mount>>> {
    Ok(serving(txn, namespace, path)?.filter(|mount| mount.path == path))
}

pub(super) fn all(txn: &Transaction<'_>, namespace: &str) -> Result<Vec<Arc<Mount>>> {
    let mut mounts = Vec::new();
    for prefix in Scope::ALL.map(|scope| keys::mounts(scope, namespace)) {
        for name in txn.scan(&prefix, None, usize::MAX)? {
            if let Some(Entry::Mount(mount)) = txn.get(&format!("{prefix}{name}"))?.as_deref() {
                mounts.push(mount.clone());
            }
        }
    }
    Ok(mounts)
}

/// Mounts never nest, so that one path has one meaning.
pub(super) fn add(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    if let Some(above) = serving(txn, &mount.namespace, &mount.path)? {
        return Err(Error::Invalid(format!("path is already in use at {}", above.path)));
    }
    for scope in Scope::ALL {
        if txn.get::<Entry>(&key(txn, scope, &mount.namespace, &mount.path))?.is_some() {
            return Err(Error::Invalid(format!("path is already in use: there are mounts below {}", mount.path)));
        }
    }
    count_in_folders(txn, mount, 1)?;
    update(txn, mount)
}

pub(super) fn update(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    txn.put(&key(txn, scope(mount.local), &mount.namespace, &mount.path), &Entry::Mount(Arc::new(mount.clone())))
}

/// Leaves its data.
pub(super) fn remove(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    count_in_folders(txn, mount, -1)?;
    txn.delete(&key(txn, scope(mount.local), &mount.namespace, &mount.path))
}

fn count_in_folders(txn: &mut Transaction<'_>, mount: &Mount, change: i64) -> Result<()> {
    for folder in starts(&mount.path).filter(|start| start.len() < mount.path.len()) {
        let key = key(txn, scope(mount.local), &mount.namespace, folder);
        let before = match txn.get(&key)?.as_deref() {
            Some(Entry::Folder { mounts }) => *mounts,
            _ => 0,
        };
        match before.saturating_add_signed(change) {
            0 => txn.delete(&key)?,
            mounts => txn.put(&key, &Entry::Folder { mounts })?,
        }
    }
    Ok(())
}

/// `a/`, `a/b/` and `a/b/c` for `a/b/c`.
fn starts(path: &str) -> impl Iterator<Item = &str> {
    path.split_inclusive('/').scan(0, move |end, segment| {
        *end += segment.len();
        Some(&path[..*end])
    })
}

fn key(txn: &Transaction<'_>, scope: Scope, namespace: &str, path: &str) -> String {
    let prefix = keys::mounts(scope, namespace);
    let name = txn.blind(&prefix, path.trim_end_matches('/'));
    prefix + &name
}
