//! The stored mount table: a record for each mount and for each folder above one, under a keyed hash of its path.
//! So finding or changing a mount costs the same however many there are.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Mount, Tenure, scope};
use crate::error::{Error, Result};
use crate::storage::Transaction;
use crate::storage::keys::{self, Scope};

#[derive(Serialize, Deserialize)]
enum Entry {
    Mount(Arc<Mount>),
    Folder { mounts: u64 },
}

/// The index by accessor. It has all that a token needs to know about the method that made it.
#[derive(Serialize, Deserialize)]
struct Whereabouts {
    namespace: String,
    path: String,
    moves: u32,
    is_closing: bool,
}

/// The mount whose path is `path`, or a start of it. A mount's own path may come without its final slash.
pub(crate) fn serving(txn: &Transaction<'_>, namespace: &str, path: &str) -> Result<Option<Arc<Mount>>> {
    Ok(holding(txn, namespace, path)?.filter(|mount| !mount.is_closing))
}

/// The same, even if it is closing.
pub(crate) fn holding(txn: &Transaction<'_>, namespace: &str, path: &str) -> Result<Option<Arc<Mount>>> {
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
    Ok(holding(txn, namespace, path)?.filter(|mount| mount.path == path))
}

pub(crate) fn by_accessor(txn: &Transaction<'_>, accessor: &str) -> Result<Option<Arc<Mount>>> {
    whereabouts(txn, accessor)?.map_or(Ok(None), |found| at(txn, &found.namespace, &found.path))
}

pub(crate) fn exists(txn: &Transaction<'_>, accessor: &str) -> Result<bool> {
    Ok(whereabouts(txn, accessor)?.is_some_and(|found| !found.is_closing))
}

/// Whether the mount has been neither disabled nor moved.
pub(crate) fn is_open(txn: &Transaction<'_>, tenure: &Tenure) -> Result<bool> {
    Ok(whereabouts(txn, &tenure.accessor)?.is_some_and(|found| found.moves == tenure.moves && !found.is_closing))
}

fn whereabouts(txn: &Transaction<'_>, accessor: &str) -> Result<Option<Arc<Whereabouts>>> {
    let found = |scope| txn.get(&keys::mount_accessor(scope, accessor)).transpose();
    Scope::ALL.into_iter().find_map(found).transpose()
}

/// Whether there is a mount at this path, or below it.
pub(crate) fn is_in_use(txn: &Transaction<'_>, namespace: &str, path: &str) -> Result<bool> {
    let found = |scope| txn.get::<Entry>(&key(txn, scope, namespace, path)).transpose();
    Ok(Scope::ALL.into_iter().find_map(found).transpose()?.is_some())
}

pub(crate) fn all(txn: &Transaction<'_>, namespace: &str) -> Result<Vec<Arc<Mount>>> {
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
pub(super) fn add(txn: &mut Transaction<'_>, mount: &mut Mount) -> Result<()> {
    if let Some(above) = holding(txn, &mount.namespace, &mount.path)? {
        let path = above.path.strip_prefix(super::AUTH_PREFIX).unwrap_or(&above.path);
        return Err(Error::Invalid(format!("path is already in use at {path}")));
    }
    if is_in_use(txn, &mount.namespace, &mount.path)? {
        return Err(Error::Invalid(format!("path is already in use: there are mounts below {}", mount.path)));
    }
    let first = mount.path.split('/').next().unwrap_or_default();
    if crate::namespace::child(txn, &mount.namespace, first)?.is_some() {
        return Err(Error::Invalid(format!("path is already in use by the namespace {first}/")));
    }
    // Eight hex digits repeat by chance among some ten thousand mounts.
    while whereabouts(txn, &mount.accessor)?.is_some() {
        let suffix = crate::random::suffix();
        mount.accessor.replace_range(mount.accessor.len() - suffix.len().., &suffix);
    }
    count_in_folders(txn, mount, 1)?;
    update(txn, mount)
}

pub(crate) fn update(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    let Mount { namespace, path, moves, is_closing, .. } = mount.clone();
    let whereabouts = Whereabouts { namespace, path, moves, is_closing };
    txn.put(&keys::mount_accessor(scope(mount.local), &mount.accessor), &whereabouts)?;
    txn.put(&key(txn, scope(mount.local), &mount.namespace, &mount.path), &Entry::Mount(Arc::new(mount.clone())))
}

/// Leaves its data.
pub(super) fn remove(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    count_in_folders(txn, mount, -1)?;
    txn.delete(&keys::mount_accessor(scope(mount.local), &mount.accessor))?;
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
