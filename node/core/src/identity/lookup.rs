//! `identity/lookup`.

use serde::Deserialize;

use super::directory::reading;
use super::fields::given;
use super::record::{EntityDetails, GroupDetails};
use super::view::Shown;
use crate::backend::Operation::Write;
use crate::backend::{Call, Error, Reply, Result, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("lookup/entity", "Finds an entity by its ID, its name or one of its aliases.")
            .on(Write, look_up::<EntityDetails>)
            .computes(),
        Route::new("lookup/group", "Finds a group by its ID, its name or its alias.")
            .on(Write, look_up::<GroupDetails>)
            .computes(),
    ]
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Query {
    id: String,
    name: String,
    alias_id: String,
    alias_name: String,
    alias_mount_accessor: String,
}

fn look_up<K: Shown>(call: &mut Call<'_, '_>, query: Query) -> Result<Reply> {
    let directory = reading(call);
    let criteria = [&query.id, &query.name, &query.alias_id, &query.alias_name, &query.alias_mount_accessor];
    let found = match criteria.map(|text| given(text)) {
        [Some(id), None, None, None, None] => directory.by_id::<K>(id)?,
        [None, Some(name), None, None, None] => directory.by_name(name)?,
        [None, None, Some(id), None, None] => directory.by_alias_id(id)?,
        [None, None, None, Some(name), Some(accessor)] => directory.by_alias_name(accessor, name)?,
        [None, None, None, None, None] => return Err(Error::invalid("query parameter not supplied")),
        [None, None, None, ..] => return Err(Error::invalid("alias_name and alias_mount_accessor go together")),
        _ => return Err(Error::invalid("query parameter conflict: give one of id, name, alias_id and alias_name")),
    };
    found.map_or_else(|| Ok(Reply::empty()), |record| K::show(&directory, &record))
}
