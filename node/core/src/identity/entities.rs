//! `identity/entity`.

use serde::{Deserialize, Serialize};

use super::directory::{Reading, reading, writing};
use super::fields::{Address, Common, check_length};
use super::merge;
use super::record::{Entity, EntityDetails};
use super::view::{self, AliasView, CommonView, Shown, ids_of, unless_empty};
use crate::backend::Operation::Write;
use crate::backend::{Call, Error, Reply, Result, Route};

pub(super) fn routes() -> Vec<Route> {
    let mut routes = vec![
        Route::new("entity", "Creates an entity, or updates the one with the given ID or name.")
            .on(Write, |call, input| write(call, Address::Body, input)),
        Route::new("entity/batch-delete", "Deletes several entities, with their aliases.").on(Write, delete_many),
        Route::new("entity/merge", "Merges entities into another.").on(Write, merge::merge),
    ];
    routes.extend(view::serve::<EntityDetails>([
        Route::new("entity/id", "Lists the entities by ID."),
        Route::new("entity/id/{id}", "Reads, updates or deletes an entity.")
            .on(Write, |call, input| write(call, Address::id(call), input)),
        Route::new("entity/name", "Lists the entities by name."),
        Route::new("entity/name/{name+}", "Reads, creates, updates or deletes the entity with a name.")
            .on(Write, |call, input| write(call, Address::name(call), input)),
    ]));
    routes
}

#[derive(Deserialize)]
struct Change {
    disabled: Option<bool>,
}

fn write(call: &mut Call<'_, '_>, address: Address<'_>, (common, change): (Common, Change)) -> Result<Reply> {
    #[derive(Serialize)]
    struct Created<'e> {
        id: &'e str,
        name: &'e str,
        aliases: (),
    }
    let (mut entity, is_new): (Entity, _) = common.apply(&reading(call), address, call.now())?;
    entity.details.disabled = change.disabled.unwrap_or(entity.details.disabled);
    let created = Created { id: &entity.id, name: &entity.name, aliases: () };
    let reply = if is_new { Reply::data(&created)? } else { Reply::empty() };
    writing(call).save(entity).map(|()| reply)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Batch {
    entity_ids: Vec<String>,
}

fn delete_many(call: &mut Call<'_, '_>, batch: Batch) -> Result<Reply> {
    if batch.entity_ids.is_empty() {
        return Err(Error::invalid("missing entity_ids"));
    }
    check_length("entity_ids", &batch.entity_ids)?;
    let mut directory = writing(call);
    for id in &batch.entity_ids {
        if let Some(entity) = directory.by_id::<EntityDetails>(id)? {
            directory.remove(&entity)?;
        }
    }
    Ok(Reply::empty())
}

impl Shown for EntityDetails {
    fn show(directory: &Reading<'_, '_>, entity: &Entity) -> Result<Reply> {
        #[derive(Serialize)]
        struct View<'e> {
            #[serde(flatten)]
            common: CommonView<'e>,
            disabled: bool,
            aliases: Vec<AliasView>,
            merged_entity_ids: Option<&'e Vec<String>>,
            direct_group_ids: &'e [&'e str],
            inherited_group_ids: &'e [&'e str],
            group_ids: &'e [&'e str],
        }
        let parents = directory.parents(entity)?;
        let direct = parents.len();
        let groups = directory.with_ancestors(parents)?;
        let group_ids = &ids_of(&groups);
        let (direct_group_ids, inherited_group_ids) = group_ids.split_at(direct);
        Reply::data(&View {
            common: CommonView::of(directory, entity),
            disabled: entity.details.disabled,
            aliases: AliasView::all(directory, entity)?,
            merged_entity_ids: unless_empty(&entity.details.merged_ids),
            direct_group_ids,
            inherited_group_ids,
            group_ids,
        })
    }

    fn summarise(directory: &Reading<'_, '_>, entity: &Entity) -> Result<impl Serialize + use<>> {
        #[derive(Serialize)]
        struct Summary {
            name: String,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            aliases: Vec<AliasView>,
        }
        Ok(Summary { name: entity.name.clone(), aliases: AliasView::all(directory, entity)? })
    }
}
