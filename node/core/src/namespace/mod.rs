//! Namespaces: a tree of tenants, each with its own mounts, policies, tokens and identities.

mod closing;
mod routes;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

pub(crate) use closing::close;
pub(crate) use routes::routes;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::storage::Transaction;
use crate::storage::keys::{NAMESPACE_NAMES, NAMESPACES, ROOT_NAMESPACE};

/// A namespace with one of these names would hide a built-in path.
const RESERVED: [&str; 6] = [ROOT_NAMESPACE, "sys", "auth", "audit", "cubbyhole", "identity"];

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Namespace {
    pub id: String,
    /// From the root, with a final slash. The root's own is empty.
    pub path: String,
    /// It has been deleted, and stays only until all that it issued has been revoked.
    pub is_closing: bool,
    parent: String,
    uuid: String,
    custom_metadata: BTreeMap<String, String>,
}

impl Namespace {
    pub fn is_root(&self) -> bool {
        self.path.is_empty()
    }

    /// The path from here to `other`, if that is this namespace or lies below it.
    pub fn path_to<'o>(&self, other: &'o Self) -> Option<&'o str> {
        other.path.strip_prefix(&self.path)
    }

    /// What a token or a lease ID that was made here ends in.
    pub fn suffix(id: &str) -> String {
        if id == ROOT_NAMESPACE { String::new() } else { [".", id].concat() }
    }
}

pub(crate) fn root() -> Arc<Namespace> {
    static ROOT: LazyLock<Arc<Namespace>> =
        LazyLock::new(|| Arc::new(Namespace { id: ROOT_NAMESPACE.into(), ..Namespace::default() }));
    ROOT.clone()
}

pub(crate) fn by_id(txn: &Transaction<'_>, id: &str) -> Result<Option<Arc<Namespace>>> {
    if id == ROOT_NAMESPACE { Ok(Some(root())) } else { txn.get(&[NAMESPACES, id].concat()) }
}

pub(crate) fn child(txn: &Transaction<'_>, parent: &str, name: &str) -> Result<Option<Arc<Namespace>>> {
    if RESERVED.contains(&name) {
        return Ok(None);
    }
    txn.get::<String>(&name_key(parent, name))?.map_or(Ok(None), |id| by_id(txn, &id))
}

/// Follows the start of a path down from a namespace, and returns where that leads with the rest of the path.
pub(crate) fn resolve<'p>(
    txn: &Transaction<'_>,
    mut from: Arc<Namespace>,
    mut path: &'p str,
) -> Result<(Arc<Namespace>, &'p str)> {
    while let Some((name, rest)) = path.split_once('/')
        && let Some(child) = child(txn, &from.id, name)?
    {
        (from, path) = (child, rest);
    }
    Ok((from, path))
}

/// The namespace itself, and all below it.
pub(crate) fn under(txn: &Transaction<'_>, top: &Namespace) -> Result<Vec<Arc<Namespace>>> {
    let (mut found, mut next) = (vec![Arc::new(top.clone())], 0);
    while let Some(parent) = found.get(next).cloned() {
        found.extend(children(txn, &parent, None, usize::MAX)?);
        next += 1;
    }
    Ok(found)
}

fn children(
    txn: &Transaction<'_>,
    parent: &Namespace,
    after: Option<&str>,
    limit: usize,
) -> Result<Vec<Arc<Namespace>>> {
    let names = txn.scan(&name_key(&parent.id, ""), after, limit)?;
    names.iter().filter_map(|name| child(txn, &parent.id, name).transpose()).collect()
}

fn name_key(parent: &str, name: &str) -> String {
    [NAMESPACE_NAMES, parent, "/", name].concat()
}

fn save(txn: &mut Transaction<'_>, namespace: &Namespace) -> Result<()> {
    txn.put(&[NAMESPACES, &namespace.id].concat(), namespace)
}
