//! Version 1: one value for each path. As in Vault, the paths are storage keys and so are not encrypted.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::Operation::{Delete, List, Read, Scan, Write};
use strongroom_core::backend::{
    AnyInput, Call, Error, NoInput, Page, Reply, Result, Route, Routes, Span, Storage, Terms,
};

use super::json::SecretJson;
use super::{LEASED, path_to_write};

const PREFIX: &str = "v1/";

#[derive(Serialize, Deserialize)]
struct Secret {
    data: SecretJson,
    /// From the secret's own `ttl`: a hint of when to read it again, which expires nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    refresh_seconds: Option<u64>,
}

pub fn routes() -> Routes {
    Routes::new([Route::new("{path*}", "Reads, writes, deletes or lists secrets.")
        .on(Read, read)
        .on(Write, write)
        .on(Delete, delete)
        .on(List, list)
        .on(Scan, scan)
        .existence_check(|call| Ok(load(call)?.is_some()))])
}

/// Hands over every secret, then removes them all. Returns their paths, in order.
pub fn drain(
    storage: &mut Storage<'_, '_>,
    mut take: impl FnMut(&mut Storage<'_, '_>, &str, &SecretJson) -> Result<()>,
) -> Result<Vec<String>> {
    let paths = storage.scan(PREFIX, None, usize::MAX)?;
    for path in &paths {
        let secret = storage.get::<Secret>(&key(path))?.ok_or_else(|| Error::internal("a listed secret is missing"))?;
        take(storage, path, &secret.data)?;
    }
    storage.delete_prefix(PREFIX).map(|()| paths)
}

fn key(path: &str) -> String {
    [PREFIX, path].concat()
}

fn load(call: &mut Call<'_, '_>) -> Result<Option<Arc<Secret>>> {
    let key = key(call.param("path"));
    call.storage().get(&key)
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let secret = load(call)?.ok_or(Error::NotFound)?;
    let ttl = secret.refresh_seconds.map_or_else(|| call.default_lease_ttl(), Duration::from_secs);
    let reply = Reply::data(&secret.data)?;
    match call.options().get(LEASED).is_some_and(|leased| leased == "true") {
        true => call.lease(reply, Terms { ttl, renewable: secret.refresh_seconds.is_some(), ..Terms::default() }, &()),
        false => Ok(reply.lease_duration(ttl)),
    }
}

fn write(call: &mut Call<'_, '_>, _: AnyInput) -> Result<Reply> {
    let (key, input) = (key(path_to_write(call)?), call.input());
    if input.fields().len() == 0 {
        return Err(Error::invalid("missing data fields"));
    }
    // It is the user's data, so a `ttl` that is no duration is not an error.
    let refresh = input.get("ttl").or_else(|| input.get("lease")).and_then(|ttl| Span::deserialize(ttl).ok());
    let secret = Secret { data: SecretJson::of_fields(input)?, refresh_seconds: refresh.map(|span| span.0.as_secs()) };
    call.storage().put(&key, &secret).map(|()| Reply::empty())
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let key = key(call.param("path"));
    call.storage().delete(&key).map(|()| Reply::empty())
}

fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let folder = key(call.param("path"));
    Reply::keys(&call.storage().list(&folder, page.after(), page.limit())?)
}

fn scan(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    let folder = key(call.param("path"));
    Reply::keys(&call.storage().scan(&folder, page.after(), page.limit())?)
}
