//! `identity/entity/merge`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Deserialize;

use super::aliases::Owner;
use super::directory::writing;
use super::fields::check_length;
use super::record::{Alias, Entity, EntityDetails};
use crate::backend::{Call, Error, Reply, Result};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Merge {
    to_entity_id: String,
    from_entity_ids: Vec<String>,
    conflicting_alias_ids_to_keep: Vec<String>,
    /// Overrides conflicts between MFA secrets, of which entities have none.
    #[serde(rename = "force")]
    _force: bool,
}

/// Aliases, group memberships and tokens go over. Policies and metadata do not, as in Vault.
pub(super) fn merge(call: &mut Call<'_, '_>, input: Merge) -> Result<Reply> {
    check_length("from_entity_ids", &input.from_entity_ids)?;
    let (now, keep) = (call.now(), &input.conflicting_alias_ids_to_keep);
    let from_ids: BTreeSet<_> = input.from_entity_ids.iter().collect();
    if input.to_entity_id.is_empty() || from_ids.is_empty() {
        return Err(Error::invalid("to_entity_id and from_entity_ids are required"));
    }
    if from_ids.contains(&input.to_entity_id) {
        return Err(Error::invalid("to_entity_id should not be present in from_entity_ids"));
    }
    if from_ids.len() > 1 && !keep.is_empty() {
        return Err(Error::invalid("with conflicting_alias_ids_to_keep, merge from one entity at a time"));
    }
    let mut directory = writing(call);
    let find = |id: &str, side| {
        let unknown = || Error::Invalid(format!("entity id to merge {side} is invalid: it is not in this namespace"));
        directory.by_id::<EntityDetails>(id)?.ok_or_else(unknown)
    };
    let target = find(&input.to_entity_id, "to")?;
    let sources = from_ids.iter().map(|id| find(id, "from")).collect::<Result<Vec<_>>>()?;
    let losers = settle_conflicts(sources.iter().chain([&target]), keep)?;

    let (mut heir, mut warnings) = (target.edit(now), BTreeSet::new());
    for alias in target.aliases.iter().filter(|alias| losers.contains(&alias.id)) {
        EntityDetails::release(&mut directory, &mut heir, alias)?;
    }
    for stored in &sources {
        directory.remove(stored)?;
        let mut source = stored.edit(now);
        for alias in stored.aliases.iter().filter(|alias| losers.contains(&alias.id)) {
            EntityDetails::release(&mut directory, &mut source, alias)?;
        }
        directory.parents(&source)?.iter().for_each(|group| heir.join(group));
        for mut alias in source.aliases {
            alias.merged_from.push(source.id.clone());
            heir.aliases.push(Alias { updated: now, ..alias });
        }
        if source.policies.iter().any(|policy| !heir.policies.contains(policy)) {
            warnings.insert("the policies of the merged entities were not carried over");
        }
        if source.details.disabled && !heir.details.disabled {
            warnings.insert("a disabled entity was merged into an enabled one, so its logins and tokens work again");
        }
        heir.details.merged_ids.extend(source.details.merged_ids.into_iter().chain([source.id]));
    }
    directory.save(heir)?;
    Ok(Reply::empty().warn_if(warnings.into_iter().map(str::to_owned)))
}

/// An entity has one alias for each mount. Returns the IDs of those that must give way.
fn settle_conflicts<'e>(entities: impl Iterator<Item = &'e Arc<Entity>>, keep: &[String]) -> Result<BTreeSet<String>> {
    let mut by_mount = BTreeMap::<_, Vec<_>>::new();
    for entity in entities {
        for alias in &entity.aliases {
            by_mount.entry(&alias.mount_accessor).or_default().push((&alias.id, &entity.id));
        }
    }
    let (mut losers, mut unsettled) = (BTreeSet::new(), Vec::new());
    for (accessor, rivals) in by_mount.into_iter().filter(|(_, rivals)| rivals.len() > 1) {
        let unwanted: Vec<_> = rivals.iter().map(|(id, _)| (*id).clone()).filter(|id| !keep.contains(id)).collect();
        if unwanted.len() + 1 == rivals.len() {
            losers.extend(unwanted);
        } else {
            let rivals: Vec<_> = rivals.iter().map(|(id, owner)| format!("alias {id} of entity {owner}")).collect();
            unsettled.push(format!("{accessor} has {}", rivals.join(" and ")));
        }
    }
    if unsettled.is_empty() {
        return Ok(losers);
    }
    Err(Error::Invalid(format!(
        "the entities have aliases with the same mount accessor; merge from one entity at a time, and give one alias \
         of each pair in conflicting_alias_ids_to_keep: {}",
        unsettled.join("; ")
    )))
}
