//! `sys/namespaces`.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Namespace, RESERVED, by_id, child, children, name_key, save, under};
use crate::agenda::{self, Work};
use crate::backend::Operation::{Delete, List, Patch, Read, Scan, Write};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route};
use crate::{mount, policy, random};

/// As long as it can be while a token with it still counts as a bare ID.
const ID_LENGTH: usize = 5;
const LONGEST_NAME: usize = 255;
const LONGEST_PATH: usize = 4096;

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("namespaces", "Lists the namespaces in this one, or with SCAN all below it.")
            .on(List, list)
            .on(Scan, scan),
        Route::new("namespaces/{path+}", "Reads, makes, changes or deletes a namespace in this one.")
            .on(Read, |call, _: NoInput| Reply::data(&show(&*existing(call)?.ok_or(Error::NotFound)?)))
            .on(Write, write)
            .on(Patch, patch)
            .on(Delete, delete),
    ]
}

#[derive(Serialize)]
struct Shown<'n> {
    id: &'n str,
    uuid: &'n str,
    path: &'n str,
    tainted: bool,
    custom_metadata: &'n BTreeMap<String, String>,
}

fn show(namespace: &Namespace) -> Shown<'_> {
    let Namespace { id, uuid, path, is_closing, custom_metadata, .. } = namespace;
    Shown { id, uuid, path, tainted: *is_closing, custom_metadata }
}

fn listing(call: &Call<'_, '_>, namespaces: &[Arc<Namespace>]) -> Result<Reply> {
    #[derive(Serialize)]
    struct Listing<'n> {
        keys: Vec<&'n str>,
        key_info: BTreeMap<&'n str, Shown<'n>>,
    }
    let named = || namespaces.iter().filter_map(|found| Some((call.namespace.path_to(found)?, show(found))));
    if namespaces.is_empty() {
        return Err(Error::NotFound);
    }
    Reply::data(&Listing { keys: named().map(|(name, _)| name).collect(), key_info: named().collect() })
}

fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let after = page.after().map(|after| after.trim_end_matches('/'));
    listing(call, &children(call.txn, call.namespace, after, page.limit())?)
}

fn scan(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let mut all = under(call.txn, call.namespace)?.split_off(1);
    all.sort_by(|a, b| a.path.cmp(&b.path));
    all.retain(|found| call.namespace.path_to(found) > page.after());
    all.truncate(page.limit());
    listing(call, &all)
}

/// A namespace further down is reached through its own parent, whose policies then apply.
fn existing(call: &Call<'_, '_>) -> Result<Option<Arc<Namespace>>> {
    let name = call.param("path");
    if name.contains('/') {
        return Err(Error::invalid("a namespace's name cannot contain \"/\"; address its parent instead"));
    }
    child(call.txn, &call.namespace.id, name)
}

#[derive(Deserialize)]
struct Change<V> {
    custom_metadata: Option<BTreeMap<String, V>>,
}

fn write(call: &mut Call<'_, '_>, change: Change<String>) -> Result<Reply> {
    let mut namespace = match existing(call)? {
        Some(namespace) => Namespace::clone(&namespace),
        None => found(call)?,
    };
    namespace.custom_metadata = change.custom_metadata.unwrap_or(namespace.custom_metadata);
    update(call, &namespace)
}

fn patch(call: &mut Call<'_, '_>, change: Change<Option<String>>) -> Result<Reply> {
    let mut namespace = Namespace::clone(&*existing(call)?.ok_or(Error::NotFound)?);
    for (name, value) in change.custom_metadata.unwrap_or_default() {
        match value {
            Some(value) => namespace.custom_metadata.insert(name, value),
            None => namespace.custom_metadata.remove(&name),
        };
    }
    update(call, &namespace)
}

fn update(call: &mut Call<'_, '_>, namespace: &Namespace) -> Result<Reply> {
    let metadata = &namespace.custom_metadata;
    Error::refuse_if([
        (namespace.is_closing, "the namespace is being deleted"),
        (
            metadata.len() > 64 || metadata.iter().any(|(name, value)| name.len() > 128 || value.len() > 512),
            "custom_metadata takes at most 64 names of 128 bytes, with values of 512",
        ),
    ])?;
    save(call.txn, namespace)?;
    Reply::data(&show(namespace))
}

fn found(call: &mut Call<'_, '_>) -> Result<Namespace> {
    let (parent, name) = (call.namespace, call.param("path"));
    let path = format!("{}{name}/", parent.path);
    Error::refuse_if([
        (RESERVED.contains(&name.to_lowercase().as_str()), "this name is reserved, and cannot be a namespace's"),
        (
            !name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)),
            "a namespace's name takes only ASCII letters, digits, '-', '_' and '.'",
        ),
        (
            name.len() > LONGEST_NAME || path.len() > LONGEST_PATH,
            "a namespace's name takes 255 bytes, and its path 4096",
        ),
        (mount::is_in_use(call.txn, &parent.id, name)?, "path is already in use by a mount"),
    ])?;
    let mut id = random::base62(ID_LENGTH);
    while by_id(call.txn, &id)?.is_some() {
        id = random::base62(ID_LENGTH);
    }
    call.txn.put(&name_key(&parent.id, name), &id)?;
    mount::install_builtin(call.txn, &id)?;
    policy::install_default(call.txn, &id)?;
    Ok(Namespace { id, path, parent: parent.id.clone(), uuid: random::uuid().to_string(), ..Namespace::default() })
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let Some(namespace) = existing(call)? else { return Ok(Reply::empty()) };
    if !children(call.txn, &namespace, None, 1)?.is_empty() {
        return Err(Error::invalid("cannot delete a namespace that has child namespaces"));
    }
    if !namespace.is_closing {
        agenda::add(call.txn, call.now.plus(agenda::HEAD_START), Work::Namespace { id: namespace.id.clone() })?;
    }
    save(call.txn, &Namespace { is_closing: true, ..Namespace::clone(&namespace) })?;
    Ok(Reply::after(Work::Namespace { id: namespace.id.clone() }))
}
