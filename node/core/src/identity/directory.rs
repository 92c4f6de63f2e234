//! One namespace's entities and groups in storage, with the indexes that lead to them.
//!
//! | key, where KIND is `entity` or `group` | holds |
//! |---|---|
//! | `KIND/ID` | the record |
//! | `KIND-name/HASH`, `KIND-alias/ID`, `KIND-alias-name/HASH`, `entity-merged/ID` | the record's ID |
//! | `member/GROUP/GENERATION/KIND/ID` | the member's ID |
//!
//! Indexes are derived from the record as it is saved, and nowhere else, so the two cannot disagree.

use std::collections::{BTreeMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;

use super::record::{Entity, Group, Kind, Principal, fold};
use crate::backend::{Call, Error, Page, Record, Result, Time};
use crate::mount::{self, Mount};
use crate::storage::{Transaction, keys};

/// How many keys are held at a time where all must be walked.
const BATCH: usize = 256;

/// `T` is a shared or an exclusive reference to a transaction. Keys are relative to the namespace's prefix.
pub(super) struct Directory<'n, T> {
    txn: T,
    namespace: &'n str,
    prefix: String,
}

pub(super) type Reading<'a, 't> = Directory<'a, &'a Transaction<'t>>;
pub(super) type Writing<'a, 't> = Directory<'a, &'a mut Transaction<'t>>;
pub(super) type Found<K> = Option<Arc<Principal<K>>>;

pub(super) fn reading<'a, 't>(call: &'a Call<'_, 't>) -> Reading<'a, 't> {
    Directory::new(&*call.txn, &call.namespace.id)
}

pub(super) fn writing<'a, 't>(call: &'a mut Call<'_, 't>) -> Writing<'a, 't> {
    Directory::new(&mut *call.txn, &call.namespace.id)
}

impl<'n, 't, T: Deref<Target = Transaction<'t>>> Directory<'n, T> {
    pub fn new(txn: T, namespace: &'n str) -> Self {
        Self { txn, namespace, prefix: keys::identity(namespace) }
    }

    pub fn namespace(&self) -> &'n str {
        self.namespace
    }

    pub fn get<R: Record>(&self, key: &str) -> Result<Option<Arc<R>>> {
        self.txn.get(&self.full(key))
    }

    pub fn scan(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        self.txn.scan(&self.full(prefix), after, limit)
    }

    pub fn blind(&self, name: &str) -> String {
        self.txn.blind(&self.prefix, name)
    }

    /// A page of the names that `name_at` finds behind hashed keys. Pages go in the order of the hashes, so that one
    /// costs no more than its length. A listing that is not paged is sorted.
    pub fn names(
        &self,
        prefix: &str,
        after: Option<&str>,
        page: &Page,
        name_at: impl Fn(&str) -> Result<Option<String>>,
    ) -> Result<Vec<String>> {
        let hashes = self.scan(prefix, after.map(|name| self.blind(name)).as_deref(), page.limit())?;
        let names = hashes.iter().filter_map(|hash| name_at(&[prefix, hash].concat()).transpose());
        let mut names = names.collect::<Result<Vec<_>>>()?;
        if after.is_none() && page.limit() == usize::MAX {
            names.sort();
        }
        Ok(names)
    }

    /// An auth mount of this namespace, and of no other.
    pub fn auth_mount(&self, accessor: &str) -> Result<Option<Arc<Mount>>> {
        let mount = mount::by_accessor(&self.txn, accessor)?;
        Ok(mount.filter(|mount| mount.namespace == self.namespace && mount.is_auth()))
    }

    pub fn by_id<K: Kind>(&self, id: &str) -> Result<Found<K>> {
        self.txn.get(&[&self.prefix, K::NOUN, "/", id].concat())
    }

    pub fn by_name<K: Kind>(&self, name: &str) -> Result<Found<K>> {
        self.by_index(&self.name_key::<K>(name))
    }

    pub fn by_alias_id<K: Kind>(&self, id: &str) -> Result<Found<K>> {
        self.by_index(&index::<K>("alias", id))
    }

    pub fn by_alias_name<K: Kind>(&self, mount_accessor: &str, name: &str) -> Result<Found<K>> {
        self.by_index(&self.alias_key::<K>(mount_accessor, name))
    }

    /// The entity with this ID, or the one that it was merged into.
    pub fn entity_or_heir(&self, id: &str) -> Result<Option<Arc<Entity>>> {
        match self.by_id(id)? {
            None => self.by_index(&merged_key(id)),
            found => Ok(found),
        }
    }

    pub fn ids<K: Kind>(&self, page: &Page) -> Result<Vec<String>> {
        self.scan(&record_key::<K>(""), page.after(), page.limit())
    }

    pub fn alias_ids<K: Kind>(&self, page: &Page) -> Result<Vec<String>> {
        self.scan(&index::<K>("alias", ""), page.after(), page.limit())
    }

    pub fn principal_names<K: Kind>(&self, page: &Page) -> Result<Vec<String>> {
        let name_at = |key: &str| Ok(self.by_index::<K>(key)?.map(|found| found.name.clone()));
        self.names(&index::<K>("name", ""), page.after().map(fold).as_deref(), page, name_at)
    }

    /// A record that is not saved yet. Its name is made up if none is given.
    pub fn fresh<K: Kind>(&self, name: Option<&str>, now: Time) -> Result<Principal<K>> {
        let mut name = name.map(str::to_owned);
        loop {
            if let Some(name) = name {
                return Ok(Principal::new(name, now).edit(now));
            }
            let made_up = format!("{}_{}", K::NOUN, crate::random::suffix());
            name = self.by_name::<K>(&made_up)?.is_none().then_some(made_up);
        }
    }

    /// The groups that it is directly in.
    pub fn parents<K>(&self, member: &Principal<K>) -> Result<Vec<Arc<Group>>> {
        let mut parents = Vec::with_capacity(member.memberships.len());
        for (id, generation) in &member.memberships {
            let Some(group) = self.by_id(id)?.filter(|it: &Arc<Group>| it.details.generation == *generation) else {
                continue;
            };
            // Once the mount of an external group's alias is gone, no login could end its memberships.
            if group.aliases.first().map_or(Ok(true), |alias| mount::exists(&self.txn, &alias.mount_accessor))? {
                parents.push(group);
            }
        }
        Ok(parents)
    }

    /// `groups`, followed by every other group that one of them is in, however indirectly.
    pub fn with_ancestors(&self, mut groups: Vec<Arc<Group>>) -> Result<Vec<Arc<Group>>> {
        if groups.iter().all(|group| group.memberships.is_empty()) {
            return Ok(groups);
        }
        let mut seen: HashSet<_> = groups.iter().map(|group| group.id.clone()).collect();
        let mut next = 0;
        while let Some(group) = groups.get(next) {
            let parents = self.parents(group)?;
            groups.extend(parents.into_iter().filter(|parent| seen.insert(parent.id.clone())));
            next += 1;
        }
        Ok(groups)
    }

    pub fn member_ids<K: Kind>(&self, group: &Group) -> Result<Vec<String>> {
        self.scan(&member_key::<K>(&group.id, group.details.generation, ""), None, usize::MAX)
    }

    pub fn count_members<K: Kind>(&self, group: &Group) -> Result<usize> {
        let (prefix, mut count, mut last) = (member_key::<K>(&group.id, group.details.generation, ""), 0, None);
        loop {
            let mut batch = self.scan(&prefix, last.as_deref(), BATCH)?;
            count += batch.len();
            if batch.len() < BATCH {
                return Ok(count);
            }
            last = batch.pop();
        }
    }

    fn by_index<K: Kind>(&self, key: &str) -> Result<Found<K>> {
        self.get::<String>(key)?.map_or(Ok(None), |id| self.by_id(&id))
    }

    /// Each with what it would mean if the key led to another record already.
    fn index_keys<K: Kind>(&self, record: &Principal<K>) -> BTreeMap<String, Claim> {
        let mut keys = BTreeMap::from([(self.name_key::<K>(&record.name), Claim::Name)]);
        for alias in &record.aliases {
            keys.insert(index::<K>("alias", &alias.id), Claim::Id);
            keys.insert(self.alias_key::<K>(&alias.mount_accessor, &alias.name), Claim::AliasName);
        }
        keys.extend(record.details.merged_ids().iter().map(|id| (merged_key(id), Claim::Id)));
        let memberships = record.memberships.iter();
        keys.extend(
            memberships.map(|(group, generation)| (member_key::<K>(group, *generation, &record.id), Claim::Id)),
        );
        keys
    }

    fn name_key<K: Kind>(&self, name: &str) -> String {
        index::<K>("name", &self.blind(&fold(name)))
    }

    fn alias_key<K: Kind>(&self, mount_accessor: &str, name: &str) -> String {
        let both = format!("{}:{mount_accessor}{}", mount_accessor.len(), fold(name));
        index::<K>("alias-name", &self.blind(&both))
    }

    fn full(&self, key: &str) -> String {
        [&self.prefix, key].concat()
    }
}

enum Claim {
    Name,
    AliasName,
    Id,
}

impl Writing<'_, '_> {
    pub fn put(&mut self, key: &str, record: &impl Record) -> Result<()> {
        self.txn.put(&self.full(key), record)
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.txn.delete(&self.full(key))
    }

    /// Refuses a name or an alias that another record has. So where one moves, save the record that loses it first.
    pub fn save<K: Kind>(&mut self, record: Principal<K>) -> Result<()> {
        self.save_joining(record, None)
    }

    /// A group that this transaction has written is in no cache, so it is passed in rather than read for each member.
    pub fn save_joining<K: Kind>(&mut self, mut record: Principal<K>, group: Option<&Group>) -> Result<()> {
        if let Some(group) = group {
            record.memberships.remove(&group.id);
        }
        let parents = self.parents(&record)?;
        let groups = parents.iter().map(Arc::as_ref).chain(group);
        record.memberships = groups.map(|to| (to.id.clone(), to.details.generation)).collect();
        let mut unwanted = self.by_id::<K>(&record.id)?.map(|old| self.index_keys(&old)).unwrap_or_default();
        for (key, claim) in self.index_keys(&record) {
            if unwanted.remove(&key).is_some() {
                continue;
            }
            let refusal = match claim {
                Claim::Name => Some("name is already in use"),
                Claim::AliasName => Some("alias with this combination of mount accessor and name already exists"),
                Claim::Id => None,
            };
            if let Some(refusal) = refusal
                && self.get::<String>(&key)?.is_some()
            {
                return Err(Error::Invalid(format!("{} {refusal}", K::NOUN)));
            }
            self.put(&key, &record.id)?;
        }
        unwanted.keys().try_for_each(|key| self.delete(key))?;
        self.put(&record_key::<K>(&record.id), &record)
    }

    /// Takes the record as it is stored, with its aliases and all that it holds.
    pub fn remove<K: Kind>(&mut self, record: &Principal<K>) -> Result<()> {
        self.index_keys(record).keys().try_for_each(|key| self.delete(key))?;
        self.forget_members(&record.id)?;
        self.delete(&record_key::<K>(&record.id))
    }

    /// Takes effect once the group is saved. The work does not grow with the group.
    pub fn dismiss_members(&mut self, group: &mut Group) -> Result<()> {
        group.details.generation += 1;
        self.forget_members(&group.id)
    }

    fn forget_members(&mut self, group_id: &str) -> Result<()> {
        let prefix = format!("member/{group_id}/");
        match self.scan(&prefix, None, BATCH)? {
            few if few.len() < BATCH => few.iter().try_for_each(|rest| self.delete(&format!("{prefix}{rest}"))),
            _ => self.txn.delete_prefix(&self.full(&prefix)),
        }
    }
}

fn record_key<K: Kind>(id: &str) -> String {
    [K::NOUN, "/", id].concat()
}

fn index<K: Kind>(by: &str, value: &str) -> String {
    [K::NOUN, "-", by, "/", value].concat()
}

fn merged_key(id: &str) -> String {
    ["entity-merged/", id].concat()
}

fn member_key<K: Kind>(group_id: &str, generation: u64, id: &str) -> String {
    format!("member/{group_id}/{generation}/{}/{id}", K::NOUN)
}
