//! An entity with all its groups, as one request sees it.

use std::sync::Arc;

use super::directory::Directory;
use super::parameter::{Parameter, Value};
use super::record::{Entity, Group};
use crate::backend::Result;
use crate::storage::Transaction;

#[derive(Clone)]
pub(crate) struct Identity {
    pub(super) entity: Arc<Entity>,
    /// Those that it is directly in, and then the others.
    pub(super) groups: Vec<Arc<Group>>,
    policies: Vec<String>,
}

impl Identity {
    /// Follows merges. It runs for every request whose token has an entity, and does one cached get for the entity and
    /// one for each membership.
    pub fn load(txn: &Transaction<'_>, namespace: &str, entity_id: &str) -> Result<Option<Self>> {
        let directory = Directory::new(txn, namespace);
        let Some(entity) = directory.entity_or_heir(entity_id)? else { return Ok(None) };
        let groups = directory.with_ancestors(directory.parents(&entity)?)?;
        let mut names: Vec<_> = entity.policies.iter().chain(groups.iter().flat_map(|group| &group.policies)).collect();
        names.sort_unstable();
        names.dedup();
        let policies = names.into_iter().cloned().collect();
        Ok(Some(Self { entity, groups, policies }))
    }

    pub fn id(&self) -> &str {
        &self.entity.id
    }

    pub fn is_disabled(&self) -> bool {
        self.entity.details.disabled
    }

    /// The entity's and all its groups', sorted.
    pub fn policies(&self) -> &[String] {
        &self.policies
    }

    /// What a parameter in a policy's path stands for, unescaped. `None` if that is missing or empty.
    pub fn text(&self, parameter: &str) -> Option<String> {
        match Parameter::parse(parameter)?.value(self) {
            Value::Text(text) if !text.is_empty() => Some(text.into()),
            _ => None,
        }
    }
}
