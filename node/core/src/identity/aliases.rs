//! `identity/entity-alias` and `identity/group-alias`.

use serde::{Deserialize, Serialize};

use super::directory::{Found, Writing, reading, writing};
use super::fields::{check_name, checked_metadata, differs_from_path, given};
use super::login::leave_reported_groups;
use super::record::{Alias, Entity, EntityDetails, Group, GroupDetails, GroupType, Kind, Metadata, Principal, fold};
use super::view::{AliasView, listing};
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("entity-alias", "Creates an entity alias, or updates the one with the given ID or name.")
            .on(Write, |call, input| write_for_entity(call, None, input)),
        Route::new("entity-alias/id", "Lists the entity aliases.").on(List, list::<EntityDetails>),
        Route::new("entity-alias/id/{id}", "Reads, updates or deletes an entity alias.")
            .on(Read, read::<EntityDetails>)
            .on(Write, |call, input| write_for_entity(call, Some(call.param("id")), input))
            .on(Delete, delete::<EntityDetails>),
        Route::new("group-alias", "Creates a group alias, or updates the one with the given ID.")
            .on(Write, |call, input| write::<GroupDetails>(call, None, &input, None)),
        Route::new("group-alias/id", "Lists the group aliases.").on(List, list::<GroupDetails>),
        Route::new("group-alias/id/{id}", "Reads, updates or deletes a group alias.")
            .on(Read, read::<GroupDetails>)
            .on(Write, |call, input| write::<GroupDetails>(call, Some(call.param("id")), &input, None))
            .on(Delete, delete::<GroupDetails>),
    ]
}

/// Where the aliases of entities and of groups behave differently.
pub(super) trait Owner: Kind {
    /// Whether writing a name and mount that are taken updates that alias, rather than being refused.
    const UPDATES_BY_NAME: bool;

    /// Of the owner that is made for an alias that names none.
    fn implied() -> Self;

    /// Before `owner` gets or changes `alias`.
    fn make_room(directory: &mut Writing<'_, '_>, owner: &mut Principal<Self>, alias: &Alias) -> Result<()>;

    /// Takes the alias away, with the memberships that logins through it gave: no login would ever end them.
    fn release(directory: &mut Writing<'_, '_>, owner: &mut Principal<Self>, alias: &Alias) -> Result<()>;
}

impl Owner for EntityDetails {
    const UPDATES_BY_NAME: bool = true;

    fn implied() -> Self {
        Self::default()
    }

    fn make_room(_: &mut Writing<'_, '_>, entity: &mut Entity, alias: &Alias) -> Result<()> {
        match entity.alias_on(&alias.mount_accessor) {
            Some(held) if held.id != alias.id => {
                Err(Error::invalid("Alias already exists for requested entity and mount accessor"))
            }
            _ => Ok(()),
        }
    }

    fn release(directory: &mut Writing<'_, '_>, entity: &mut Entity, alias: &Alias) -> Result<()> {
        entity.aliases.retain(|held| held.id != alias.id);
        leave_reported_groups(directory, entity, &alias.mount_accessor)
    }
}

impl Owner for GroupDetails {
    const UPDATES_BY_NAME: bool = false;

    fn implied() -> Self {
        Self { kind: GroupType::External, ..Self::default() }
    }

    fn make_room(directory: &mut Writing<'_, '_>, group: &mut Group, alias: &Alias) -> Result<()> {
        if group.details.kind == GroupType::Internal {
            return Err(Error::invalid("alias can't be set on an internal group"));
        }
        match group.aliases.first().filter(|held| held.id != alias.id).cloned() {
            Some(replaced) => Self::release(directory, group, &replaced),
            None => Ok(()),
        }
    }

    fn release(directory: &mut Writing<'_, '_>, group: &mut Group, _: &Alias) -> Result<()> {
        group.aliases.clear();
        directory.dismiss_members(group)
    }
}

/// An empty text counts as absent.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    id: String,
    name: String,
    mount_accessor: String,
    canonical_id: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ForEntity {
    /// The old name of `canonical_id`.
    entity_id: String,
    custom_metadata: Option<Metadata>,
}

fn write_for_entity(
    call: &mut Call<'_, '_>,
    id: Option<&str>,
    (mut change, more): (Change, ForEntity),
) -> Result<Reply> {
    if change.canonical_id.is_empty() {
        change.canonical_id = more.entity_id;
    }
    let custom_metadata = more.custom_metadata.map(|pairs| checked_metadata("custom_metadata", pairs)).transpose()?;
    write::<EntityDetails>(call, id, &change, custom_metadata)
}

fn write<K: Owner>(
    call: &mut Call<'_, '_>,
    id_in_path: Option<&str>,
    change: &Change,
    custom_metadata: Option<Metadata>,
) -> Result<Reply> {
    #[derive(Serialize)]
    struct Written<'a> {
        id: &'a str,
        canonical_id: &'a str,
    }
    let now = call.now();
    let mut directory = writing(call);
    check_name(&change.name)?;
    let (holder, stored) = find::<K>(&directory, id_in_path, change)?.unzip();
    let mut alias = stored.clone().unwrap_or_else(|| Alias::new(&change.name, &change.mount_accessor, now));
    if id_in_path.or(given(&change.id)).is_some() {
        alias.name = given(&change.name).map_or(alias.name, str::to_owned);
        alias.mount_accessor = given(&change.mount_accessor).map_or(alias.mount_accessor, str::to_owned);
    }
    alias.custom_metadata = custom_metadata.unwrap_or(alias.custom_metadata);
    alias.updated = now;
    if directory.auth_mount(&alias.mount_accessor)?.is_none() {
        return Err(Error::invalid("invalid mount accessor: it must be that of an auth method in this namespace"));
    }

    let owner_id = given(&change.canonical_id).or(holder.as_ref().map(|holder| holder.id.as_str()));
    if let (Some(holder), Some(stored)) = (&holder, &stored)
        && (owner_id != Some(&holder.id)
            || stored.mount_accessor != alias.mount_accessor
            || fold(&stored.name) != fold(&alias.name))
    {
        let mut holder = holder.edit(now);
        K::release(&mut directory, &mut holder, stored)?;
        directory.save(holder)?;
    }
    let unknown = || Error::Invalid(format!("invalid canonical ID: no {} in this namespace has it", K::NOUN));
    let mut owner = match owner_id {
        Some(id) => directory.by_id::<K>(id)?.ok_or_else(unknown)?.edit(now),
        None => Principal { details: K::implied(), ..directory.fresh(None, now)? }.edit(now),
    };
    K::make_room(&mut directory, &mut owner, &alias)?;
    let reply = Reply::data(&Written { id: &alias.id, canonical_id: &owner.id })?;
    owner.set_alias(alias);
    directory.save(owner).map(|()| reply)
}

/// The alias that a write updates, if it updates one, and its holder.
fn find<K: Owner>(
    directory: &Writing<'_, '_>,
    id_in_path: Option<&str>,
    change: &Change,
) -> Result<Option<(Principal<K>, Alias)>> {
    let with = |holder: Found<K>, pick: &dyn Fn(&Principal<K>) -> Option<Alias>| {
        holder.and_then(|holder| Some(((*holder).clone(), pick(&holder)?)))
    };
    match (id_in_path, given(&change.id)) {
        (Some(in_path), Some(in_body)) if in_path != in_body => Err(differs_from_path("id")),
        (Some(id), _) | (_, Some(id)) => with(directory.by_alias_id(id)?, &|holder| holder.alias(id).cloned())
            .map(Some)
            .ok_or_else(|| Error::invalid("invalid alias ID: there is none such in this namespace")),
        _ if change.name.is_empty() || change.mount_accessor.is_empty() => {
            Err(Error::invalid("'id' or 'mount_accessor' and 'name' must be provided"))
        }
        _ if K::UPDATES_BY_NAME => {
            let holder = directory.by_alias_name(&change.mount_accessor, &change.name)?;
            Ok(with(holder, &|holder| holder.alias_on(&change.mount_accessor).cloned()))
        }
        _ => Ok(None),
    }
}

fn view<K: Kind>(call: &Call<'_, '_>, id: &str) -> Result<Option<AliasView>> {
    let directory = reading(call);
    let Some(owner) = directory.by_alias_id::<K>(id)? else { return Ok(None) };
    owner.alias(id).map(|alias| AliasView::of(&directory, &owner.id, alias)).transpose()
}

fn read<K: Kind>(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&view::<K>(call, call.param("id"))?.ok_or(Error::NotFound)?)
}

fn list<K: Kind>(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    listing(&reading(call).alias_ids::<K>(&page)?, |id| view::<K>(call, id))
}

fn delete<K: Owner>(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let (id, now) = (call.param("id"), call.now());
    let mut directory = writing(call);
    if let Some(stored) = directory.by_alias_id::<K>(id)?
        && let Some(alias) = stored.alias(id)
    {
        let mut owner = stored.edit(now);
        K::release(&mut directory, &mut owner, alias)?;
        directory.save(owner)?;
    }
    Ok(Reply::empty())
}
