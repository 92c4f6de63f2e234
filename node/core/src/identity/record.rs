//! The stored form of entities and groups. Each holds its aliases and names the groups that it is directly in, so that
//! all that a request needs is reached by gets, from the entity upwards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::backend::{Record, Time};

pub(super) type Metadata = BTreeMap<String, String>;

pub(super) type Entity = Principal<EntityDetails>;
pub(super) type Group = Principal<GroupDetails>;

/// An entity or a group.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Principal<K> {
    pub id: String,
    /// As it was first spelt. It is compared in lower case.
    pub name: String,
    pub metadata: Metadata,
    /// Canonical, sorted, and never `root`.
    pub policies: Vec<String>,
    /// An entity has at most one for each auth mount, and a group at most one in all.
    pub aliases: Vec<Alias>,
    /// By group ID, the [generation](GroupDetails::generation) in which it joined.
    pub memberships: BTreeMap<String, u64>,
    pub created: Time,
    pub updated: Time,
    pub details: K,
}

/// What tells entities from groups.
pub(super) trait Kind: Record + Clone + Default {
    /// In storage keys, generated names and messages.
    const NOUN: &'static str;

    /// Former IDs that now stand for this one.
    fn merged_ids(&self) -> &[String] {
        &[]
    }

    fn note_change(&mut self) {}
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct EntityDetails {
    pub disabled: bool,
    pub merged_ids: Vec<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct GroupDetails {
    pub kind: GroupType,
    pub modify_index: u64,
    /// Only memberships of this generation count. So emptying or deleting a group rewrites none of its members.
    pub generation: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum GroupType {
    #[default]
    Internal,
    External,
}

/// The name under which one auth mount knows an entity or a group.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Alias {
    pub id: String,
    pub name: String,
    pub mount_accessor: String,
    /// What the auth method said at the last login.
    pub metadata: Metadata,
    pub custom_metadata: Metadata,
    pub merged_from: Vec<String>,
    pub created: Time,
    pub updated: Time,
}

impl Kind for EntityDetails {
    const NOUN: &'static str = "entity";

    fn merged_ids(&self) -> &[String] {
        &self.merged_ids
    }
}

impl Kind for GroupDetails {
    const NOUN: &'static str = "group";

    fn note_change(&mut self) {
        self.modify_index += 1;
    }
}

impl<K: Kind> Principal<K> {
    pub fn new(name: String, now: Time) -> Self {
        Self {
            id: crate::random::uuid().to_string(),
            name,
            metadata: Metadata::new(),
            policies: Vec::new(),
            aliases: Vec::new(),
            memberships: BTreeMap::new(),
            created: now,
            updated: now,
            details: K::default(),
        }
    }

    /// A copy to change and save.
    pub fn edit(&self, now: Time) -> Self {
        let mut copy = Self { updated: now, ..self.clone() };
        copy.details.note_change();
        copy
    }

    pub fn alias(&self, id: &str) -> Option<&Alias> {
        self.aliases.iter().find(|alias| alias.id == id)
    }

    pub fn alias_on(&self, mount_accessor: &str) -> Option<&Alias> {
        self.aliases.iter().find(|alias| alias.mount_accessor == mount_accessor)
    }

    /// Takes the place of the alias with the same ID, if there is one.
    pub fn set_alias(&mut self, alias: Alias) {
        match self.aliases.iter_mut().find(|held| held.id == alias.id) {
            Some(held) => *held = alias,
            None => self.aliases.push(alias),
        }
    }

    pub fn join(&mut self, group: &Group) {
        self.memberships.insert(group.id.clone(), group.details.generation);
    }
}

impl Alias {
    pub fn new(name: &str, mount_accessor: &str, now: Time) -> Self {
        Self {
            id: crate::random::uuid().to_string(),
            name: name.into(),
            mount_accessor: mount_accessor.into(),
            metadata: Metadata::new(),
            custom_metadata: Metadata::new(),
            merged_from: Vec::new(),
            created: now,
            updated: now,
        }
    }
}

/// The spelling in which names are compared. Policies see a name in a path folded in just the same way.
pub(super) fn fold(name: &str) -> String {
    name.to_lowercase()
}
