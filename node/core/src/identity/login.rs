//! What a login or a renewal tells about an entity. If it tells nothing new, nothing is written, so a standby can do it.

use std::collections::BTreeMap;

use super::directory::{Directory, Writing};
use super::record::{Alias, Entity, EntityDetails, GroupDetails};
use crate::backend::{self, Error, Result, Time};
use crate::mount::Mount;
use crate::storage::Transaction;

/// Returns the ID of the entity with this alias, which is made at its first login. `groups` is `None` if the auth
/// method knows nothing of groups.
pub(crate) fn on_login(
    txn: &mut Transaction<'_>,
    mount: &Mount,
    alias: &backend::Alias,
    groups: Option<&[String]>,
    now: Time,
) -> Result<String> {
    if alias.name.is_empty() {
        return Err(Error::invalid("the login has no name for its alias"));
    }
    let mut directory: Writing<'_, '_> = Directory::new(txn, &mount.namespace);
    let stored = directory.by_alias_name::<EntityDetails>(&mount.accessor, &alias.name)?;
    if stored.as_ref().is_some_and(|entity| entity.details.disabled) {
        return Err(Error::PermissionDenied);
    }
    let known = stored.as_ref().and_then(|entity| entity.alias_on(&mount.accessor));
    let id = match &stored {
        Some(entity) if known.is_some_and(|known| known.metadata == alias.metadata) => entity.id.clone(),
        _ => {
            let mut entity = stored.as_ref().map_or_else(|| directory.fresh(None, now), |old| Ok(old.edit(now)))?;
            let known = known.cloned().unwrap_or_else(|| Alias::new(&alias.name, &mount.accessor, now));
            entity.set_alias(Alias { metadata: alias.metadata.clone(), updated: now, ..known });
            let id = entity.id.clone();
            directory.save(entity)?;
            id
        }
    };
    if let Some(groups) = groups {
        refresh_groups(txn, mount, &id, groups, now)?;
    }
    Ok(id)
}

/// Of the external groups whose alias is on this mount, puts the entity in those named, and takes it out of the rest.
pub(crate) fn refresh_groups(
    txn: &mut Transaction<'_>,
    mount: &Mount,
    entity_id: &str,
    groups: &[String],
    now: Time,
) -> Result<()> {
    let mut directory: Writing<'_, '_> = Directory::new(txn, &mount.namespace);
    // A token outlives its alias, and its renewal must not bring back what went with that.
    let stored = directory.entity_or_heir(entity_id)?.filter(|entity| entity.alias_on(&mount.accessor).is_some());
    let Some(stored) = stored else { return Ok(()) };
    let mut memberships = other_memberships(&directory, &stored, &mount.accessor)?;
    for name in groups {
        let group = directory.by_alias_name::<GroupDetails>(&mount.accessor, name)?;
        memberships.extend(group.map(|group| (group.id.clone(), group.details.generation)));
    }
    // Memberships of groups that are gone are no reason to write.
    if directory.parents(&stored)?.iter().map(|group| &group.id).eq(memberships.keys()) {
        return Ok(());
    }
    directory.save(Entity { memberships, ..stored.edit(now) })
}

pub(super) fn leave_reported_groups(directory: &Writing<'_, '_>, entity: &mut Entity, accessor: &str) -> Result<()> {
    entity.memberships = other_memberships(directory, entity, accessor)?;
    Ok(())
}

/// Those that this mount has no say in.
fn other_memberships(directory: &Writing<'_, '_>, entity: &Entity, accessor: &str) -> Result<BTreeMap<String, u64>> {
    let others = directory.parents(entity)?.into_iter().filter(|group| group.alias_on(accessor).is_none());
    Ok(others.map(|group| (group.id.clone(), group.details.generation)).collect())
}
