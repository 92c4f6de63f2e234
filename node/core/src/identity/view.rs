//! Entities, groups and aliases as replies show them, and the reads, listings and deletions that both kinds share.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::directory::{Found, Reading, reading, writing};
use super::record::{Alias, Group, Kind, Metadata, Principal};
use crate::backend::Operation::{Delete, List, Read};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route, Time};

pub(super) trait Shown: Kind {
    fn show(directory: &Reading<'_, '_>, record: &Principal<Self>) -> Result<Reply>;

    /// For `key_info`.
    fn summarise(directory: &Reading<'_, '_>, record: &Principal<Self>) -> Result<impl Serialize + use<Self>>;
}

#[derive(Serialize)]
pub(super) struct CommonView<'r> {
    id: &'r str,
    name: &'r str,
    metadata: Option<&'r Metadata>,
    policies: &'r [String],
    creation_time: Time,
    last_update_time: Time,
    namespace_id: &'r str,
}

/// The mount's path and type are left out once it is gone.
#[derive(Serialize)]
pub(super) struct AliasView {
    id: String,
    name: String,
    canonical_id: String,
    mount_accessor: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    mount_path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mount_type: Option<String>,
    local: bool,
    metadata: Option<Metadata>,
    custom_metadata: Option<Metadata>,
    merged_from_canonical_ids: Option<Vec<String>>,
    creation_time: Time,
    last_update_time: Time,
    namespace_id: String,
}

impl<'r> CommonView<'r> {
    pub fn of<K>(directory: &Reading<'r, '_>, record: &'r Principal<K>) -> Self {
        Self {
            id: &record.id,
            name: &record.name,
            metadata: unless_empty(&record.metadata),
            policies: &record.policies,
            creation_time: record.created,
            last_update_time: record.updated,
            namespace_id: directory.namespace(),
        }
    }
}

impl AliasView {
    pub fn of(directory: &Reading<'_, '_>, owner_id: &str, alias: &Alias) -> Result<Self> {
        let mount = directory.auth_mount(&alias.mount_accessor)?;
        Ok(Self {
            id: alias.id.clone(),
            name: alias.name.clone(),
            canonical_id: owner_id.into(),
            mount_accessor: alias.mount_accessor.clone(),
            mount_path: mount.as_ref().map(|mount| mount.path.clone()),
            mount_type: mount.as_ref().map(|mount| mount.kind.clone()),
            local: mount.is_some_and(|mount| mount.local),
            metadata: unless_empty(&alias.metadata).cloned(),
            custom_metadata: unless_empty(&alias.custom_metadata).cloned(),
            merged_from_canonical_ids: unless_empty(&alias.merged_from).cloned(),
            creation_time: alias.created,
            last_update_time: alias.updated,
            namespace_id: directory.namespace().into(),
        })
    }

    pub fn all<K>(directory: &Reading<'_, '_>, owner: &Principal<K>) -> Result<Vec<Self>> {
        owner.aliases.iter().map(|alias| Self::of(directory, &owner.id, alias)).collect()
    }
}

/// Vault shows most empty collections as `null`, and clients compare with that.
pub(super) fn unless_empty<'c, C>(collection: &'c C) -> Option<&'c C>
where
    &'c C: IntoIterator,
{
    collection.into_iter().next().map(|_| collection)
}

pub(super) fn ids_of(groups: &[Arc<Group>]) -> Vec<&str> {
    groups.iter().map(|group| group.id.as_str()).collect()
}

/// `keys` with their `key_info`, or Vault's 404 if there are none.
pub(super) fn listing<I: Serialize>(keys: &[String], info: impl Fn(&str) -> Result<Option<I>>) -> Result<Reply> {
    #[derive(Serialize)]
    struct Listing<'k, I> {
        keys: &'k [String],
        key_info: BTreeMap<&'k str, Option<I>>,
    }
    if keys.is_empty() {
        return Err(Error::NotFound);
    }
    let key_info = keys.iter().map(|key| Ok((key.as_str(), info(key)?))).collect::<Result<_>>()?;
    Reply::data(&Listing { keys, key_info })
}

/// Gives four routes their reads, deletions and listings.
pub(super) fn serve<K: Shown>([ids, one_id, names, one_name]: [Route; 4]) -> [Route; 4] {
    [
        ids.on(List, list_ids::<K>),
        one_id
            .on(Read, |call, _: NoInput| read(call, by_id::<K>))
            .on(Delete, |call, _: NoInput| delete(call, by_id::<K>)),
        names.on(List, |call, page: Page| Reply::keys(&reading(call).principal_names::<K>(&page)?)),
        one_name
            .ignoring_case()
            .on(Read, |call, _: NoInput| read(call, by_name::<K>))
            .on(Delete, |call, _: NoInput| delete(call, by_name::<K>)),
    ]
}

type Finder<K> = fn(&Call<'_, '_>) -> Result<Found<K>>;

fn by_id<K: Kind>(call: &Call<'_, '_>) -> Result<Found<K>> {
    reading(call).by_id(call.param("id"))
}

fn by_name<K: Kind>(call: &Call<'_, '_>) -> Result<Found<K>> {
    reading(call).by_name(call.param("name"))
}

fn read<K: Shown>(call: &Call<'_, '_>, find: Finder<K>) -> Result<Reply> {
    K::show(&reading(call), &*find(call)?.ok_or(Error::NotFound)?)
}

fn delete<K: Kind>(call: &mut Call<'_, '_>, find: Finder<K>) -> Result<Reply> {
    if let Some(record) = find(call)? {
        writing(call).remove(&record)?;
    }
    Ok(Reply::empty())
}

fn list_ids<K: Shown>(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let directory = reading(call);
    let info = |id: &str| directory.by_id(id)?.map(|record| K::summarise(&directory, &record)).transpose();
    listing(&directory.ids::<K>(&page)?, info)
}
