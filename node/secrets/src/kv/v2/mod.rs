//! Version 2: secrets with versions and metadata.
//!
//! No key gives a secret's path away; `ID` is a keyed hash of it.
//!
//! | key | record |
//! |---|---|
//! | `v2/config` | the mount's [`settings::Settings`] |
//! | `v2/head/ID` | the secret's metadata and the state of its latest versions |
//! | `v2/versions/ID/N` | the data of one version |
//! | `v2/versions/ID/N.state` | the state of a version too old for the head |
//! | `v2/names/N` | one page of the sorted paths, for listings |

mod data;
mod metadata;
mod names;
mod secret;
mod settings;

use secret::Secret;
use settings::Settings;
use strongroom_core::backend::Operation::{Delete, List, Patch, Read, Scan, Write};
use strongroom_core::backend::{AnyInput, Call, Error, Reply, Result, Route, Routes, Storage, Time};

use super::v1;

pub fn routes() -> Routes {
    let mut elsewhere = Route::new("{path*}", "Answers clients that expect version 1 with a hint.");
    for operation in [Read, Write, Patch, Delete, List, Scan] {
        elsewhere = elsewhere.on(operation, point_to_versioned_paths);
    }
    Routes::new([
        Route::new("data/{path*}", "Reads a version, adds one, or marks the latest as deleted.")
            .on(Read, data::read)
            .on(Write, data::write)
            .on(Patch, data::patch)
            .on(Delete, data::delete_latest)
            .existence_check(exists),
        Route::new("metadata/{path*}", "Lists secrets, manages a secret's metadata, or removes all of a secret.")
            .on(Read, metadata::read)
            .on(Write, metadata::write)
            .on(Patch, metadata::patch)
            .on(Delete, metadata::delete)
            .on(List, metadata::list::<false>)
            .on(Scan, metadata::list::<true>)
            .existence_check(exists),
        Route::new("detailed-metadata/{path*}", "Lists secrets with their metadata.")
            .on(List, metadata::list_in_detail::<false>)
            .on(Scan, metadata::list_in_detail::<true>),
        Route::new("subkeys/{path*}", "Reads a version's keys without their values.").on(Read, data::subkeys),
        Route::new("delete/{path*}", "Marks versions as deleted.").on(Write, data::delete),
        Route::new("undelete/{path*}", "Brings deleted versions back.").on(Write, data::undelete),
        Route::new("destroy/{path*}", "Removes the data of versions for good.").on(Write, data::destroy),
        Route::new("config", "Reads or changes the settings of all secrets.")
            .on(Read, settings::read)
            .on(Write, settings::write),
        elsewhere,
    ])
}

/// Makes each of a mount's plain secrets the first version of a versioned one.
pub fn upgrade(storage: &mut Storage<'_, '_>) -> Result<()> {
    let now = Time::now();
    let paths = v1::drain(storage, |storage, path, data| {
        let mut secret = Secret::unlisted(storage, path, now);
        secret.add_version(storage, data.clone(), &Settings::default(), now)?;
        secret.save(storage)
    })?;
    names::build(storage, paths)
}

/// The secret that the request's path names.
fn find(call: &mut Call<'_, '_>) -> Result<Option<Secret>> {
    let path = call.param("path");
    Secret::find(&call.storage(), path)
}

fn exists(call: &mut Call<'_, '_>) -> Result<bool> {
    Ok(find(call)?.is_some())
}

fn point_to_versioned_paths(call: &mut Call<'_, '_>, _: AnyInput) -> Result<Reply> {
    match call.param("path").split('/').next() {
        Some("data" | "metadata" | "detailed-metadata" | "subkeys" | "delete" | "undelete" | "destroy" | "config") => {
            Err(Error::UnsupportedOperation)
        }
        // Clients look for the first sentence.
        _ => Ok(Reply::empty().status(404).warn(
            "Invalid path for a versioned K/V secrets engine. Secrets are under data/ and are listed under \
             metadata/; the kv commands of the CLI add these for you.",
        )),
    }
}
