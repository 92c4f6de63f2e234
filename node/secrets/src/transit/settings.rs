//! The settings of a mount.

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Call, Error, NoInput, Record, Reply, Result, Storage};

const UPSERT: &str = "config/keys";
const CACHE: &str = "config/cache";
const NO_EFFECT: &str = "'size' is kept but has no effect: transit keys share the node's one cache";

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Upsert {
    pub disable_upsert: bool,
}

#[derive(Deserialize)]
pub struct UpsertChange {
    disable_upsert: Option<bool>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cache {
    size: u64,
}

fn load<T: Record + Copy + Default>(storage: &Storage<'_, '_>, key: &str) -> Result<T> {
    Ok(storage.get(key)?.map_or_else(T::default, |stored| *stored))
}

pub fn upsert(storage: &Storage<'_, '_>) -> Result<Upsert> {
    load(storage, UPSERT)
}

pub fn read_upsert(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&upsert(&call.storage())?)
}

pub fn write_upsert(call: &mut Call<'_, '_>, change: UpsertChange) -> Result<Reply> {
    if let Some(disable_upsert) = change.disable_upsert {
        call.storage().put(UPSERT, &Upsert { disable_upsert })?;
    }
    read_upsert(call, NoInput {})
}

pub fn read_cache(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Ok(Reply::data(&load::<Cache>(&call.storage(), CACHE)?)?.warn(NO_EFFECT))
}

pub fn write_cache(call: &mut Call<'_, '_>, cache: Cache) -> Result<Reply> {
    Error::refuse_if([((1..10).contains(&cache.size), "'size' must be 0, or at least 10")])?;
    call.storage().put(CACHE, &cache)?;
    read_cache(call, NoInput {})
}
