//! `identity/group`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::directory::{Reading, Writing, reading, writing};
use super::fields::{Address, Common, check_length, given};
use super::record::{EntityDetails, Group, GroupDetails, GroupType, Kind};
use super::view::{self, AliasView, CommonView, Shown, ids_of, unless_empty};
use crate::backend::Operation::Write;
use crate::backend::{Call, Error, Reply, Result, Route};

pub(super) fn routes() -> Vec<Route> {
    let mut routes = vec![
        Route::new("group", "Creates a group, or updates the one with the given ID or name.")
            .on(Write, |call, input| write(call, Address::Body, input)),
    ];
    routes.extend(view::serve::<GroupDetails>([
        Route::new("group/id", "Lists the groups by ID."),
        Route::new("group/id/{id}", "Reads, updates or deletes a group.")
            .on(Write, |call, input| write(call, Address::id(call), input)),
        Route::new("group/name", "Lists the groups by name."),
        Route::new("group/name/{name+}", "Reads, creates, updates or deletes the group with a name.")
            .on(Write, |call, input| write(call, Address::name(call), input)),
    ]));
    routes
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    #[serde(rename = "type")]
    kind: String,
    member_entity_ids: Option<Vec<String>>,
    member_group_ids: Option<Vec<String>>,
}

fn write(call: &mut Call<'_, '_>, address: Address<'_>, (common, change): (Common, Change)) -> Result<Reply> {
    #[derive(Serialize)]
    struct Created<'g> {
        id: &'g str,
        name: &'g str,
    }
    let (mut group, is_new): (Group, _) = common.apply(&reading(call), address, call.now())?;
    let kind = match given(&change.kind) {
        None => group.details.kind,
        Some("internal") => GroupType::Internal,
        Some("external") => GroupType::External,
        Some(_) => return Err(Error::invalid("invalid group type: it is \"internal\" or \"external\"")),
    };
    if !is_new && kind != group.details.kind {
        return Err(Error::invalid("group type cannot be changed"));
    }
    group.details.kind = kind;
    let mut directory = writing(call);
    directory.save(group.clone())?;
    match kind {
        GroupType::Internal => set_all_members(&mut directory, &group, &change)?,
        // Some clients always send both lists, empty.
        GroupType::External if change.member_entity_ids.iter().chain(&change.member_group_ids).all(Vec::is_empty) => {}
        GroupType::External => {
            return Err(Error::invalid("members can't be set manually for external groups: logins decide them"));
        }
    }
    if is_new { Reply::data(&Created { id: &group.id, name: &group.name }) } else { Ok(Reply::empty()) }
}

fn set_all_members(directory: &mut Writing<'_, '_>, group: &Group, change: &Change) -> Result<()> {
    if let Some(ids) = &change.member_entity_ids {
        set_members::<EntityDetails>(directory, group, ids)?;
    }
    let Some(ids) = &change.member_group_ids else { return Ok(()) };
    let above = directory.with_ancestors(directory.parents(group)?)?;
    let above: BTreeSet<_> = ids_of(&above).into_iter().chain([group.id.as_str()]).collect();
    match ids.iter().find(|id| above.contains(id.as_str())) {
        Some(id) => Err(Error::Invalid(format!("cyclic relationship detected for member group ID \"{id}\""))),
        None => set_members::<GroupDetails>(directory, group, ids),
    }
}

/// Rewrites only those that join or leave.
fn set_members<K: Kind>(directory: &mut Writing<'_, '_>, group: &Group, ids: &[String]) -> Result<()> {
    let field = format!("member_{}_ids", K::NOUN);
    check_length(&field, ids)?;
    let (mut leaving, mut seen) = (BTreeSet::from_iter(directory.member_ids::<K>(group)?), BTreeSet::new());
    for (place, id) in ids.iter().enumerate() {
        if id.is_empty() || !seen.insert(id) || leaving.remove(id) {
            continue;
        }
        let Some(stored) = directory.by_id::<K>(id)? else {
            return Err(Error::Invalid(format!(
                "invalid {} ID in element {} of {field}: members must be in the group's own namespace",
                K::NOUN,
                place + 1
            )));
        };
        directory.save_joining((*stored).clone(), Some(group))?;
    }
    for id in leaving {
        if let Some(stored) = directory.by_id::<K>(&id)? {
            let mut member = (*stored).clone();
            member.memberships.remove(&group.id);
            directory.save(member)?;
        }
    }
    Ok(())
}

impl Shown for GroupDetails {
    fn show(directory: &Reading<'_, '_>, group: &Group) -> Result<Reply> {
        /// `{}` if there is none.
        #[derive(Serialize)]
        struct MaybeAlias {
            #[serde(flatten)]
            alias: Option<AliasView>,
        }
        #[derive(Serialize)]
        struct View<'g> {
            #[serde(flatten)]
            common: CommonView<'g>,
            #[serde(rename = "type")]
            kind: GroupType,
            alias: MaybeAlias,
            modify_index: u64,
            member_entity_ids: Option<&'g Vec<String>>,
            member_group_ids: Option<&'g Vec<String>>,
            parent_group_ids: Option<&'g Vec<&'g str>>,
        }
        Reply::data(&View {
            common: CommonView::of(directory, group),
            kind: group.details.kind,
            alias: MaybeAlias { alias: AliasView::all(directory, group)?.pop() },
            modify_index: group.details.modify_index,
            member_entity_ids: unless_empty(&directory.member_ids::<EntityDetails>(group)?),
            member_group_ids: unless_empty(&directory.member_ids::<Self>(group)?),
            parent_group_ids: unless_empty(&ids_of(&directory.parents(group)?)),
        })
    }

    fn summarise(directory: &Reading<'_, '_>, group: &Group) -> Result<impl Serialize + use<>> {
        #[derive(Serialize)]
        struct Summary {
            name: String,
            num_member_entities: usize,
            num_parent_groups: usize,
            #[serde(skip_serializing_if = "Option::is_none")]
            alias: Option<AliasView>,
        }
        Ok(Summary {
            name: group.name.clone(),
            num_member_entities: directory.count_members::<EntityDetails>(group)?,
            num_parent_groups: directory.parents(group)?.len(),
            alias: AliasView::all(directory, group)?.pop(),
        })
    }
}
