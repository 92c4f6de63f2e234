//! The routes that read, add, delete and destroy versions.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use strongroom_core::backend::{Call, Error, NoInput, Reply, Result, Time, Value};

use super::find;
use super::metadata::ShownVersion;
use super::secret::{Secret, State};
use crate::kv::json::SecretJson;
use crate::kv::path_to_write;

#[derive(Deserialize)]
pub struct ReadInput {
    version: Option<i64>,
}

#[derive(Deserialize)]
pub struct SubkeysInput {
    version: Option<i64>,
    depth: Option<i64>,
}

#[derive(Deserialize)]
pub struct WriteInput {
    data: Option<SecretJson>,
    #[serde(default)]
    options: BTreeMap<String, Option<Box<RawValue>>>,
}

#[derive(Deserialize)]
pub struct Versions {
    #[serde(default)]
    versions: Vec<i64>,
}

/// A version that has not been pruned.
struct Version {
    secret: Secret,
    number: u64,
    state: State,
}

impl Version {
    /// The latest, unless a positive number is asked for.
    fn find(call: &mut Call<'_, '_>, wanted: Option<i64>) -> Result<Self> {
        let secret = find(call)?.ok_or(Error::NotFound)?;
        let number = wanted.filter(|number| *number > 0).map_or(secret.head().current, i64::unsigned_abs);
        let state = secret.state(&call.storage(), number)?.ok_or(Error::NotFound)?;
        Ok(Self { secret, number, state })
    }

    fn shown(&self) -> ShownVersion<'_> {
        ShownVersion::new(self.secret.head(), self.number, self.state)
    }

    /// A deleted or destroyed version is a 404 that still shows its metadata.
    fn reply(&self, call: &mut Call<'_, '_>, show: impl FnOnce(Option<&SecretJson>) -> Result<Reply>) -> Result<Reply> {
        if !self.state.is_readable(call.now()) {
            return Ok(show(None)?.status(404));
        }
        show(Some(&self.secret.contents(&call.storage(), self.number)?.data))
    }
}

pub fn read(call: &mut Call<'_, '_>, input: ReadInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'a> {
        data: Option<&'a SecretJson>,
        metadata: ShownVersion<'a>,
    }
    let version = Version::find(call, input.version)?;
    version.reply(call, |data| Reply::data(&Shown { data, metadata: version.shown() }))
}

pub fn subkeys(call: &mut Call<'_, '_>, input: SubkeysInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'a> {
        subkeys: Option<SecretJson>,
        metadata: ShownVersion<'a>,
    }
    let depth = input.depth.filter(|depth| *depth != 0).map_or(usize::MAX, |depth| depth.try_into().unwrap_or(1));
    let version = Version::find(call, input.version)?;
    version.reply(call, |data| {
        Reply::data(&Shown { subkeys: data.map(|data| data.subkeys(depth)).transpose()?, metadata: version.shown() })
    })
}

pub fn write(call: &mut Call<'_, '_>, mut input: WriteInput) -> Result<Reply> {
    let (path, data, now) = (path_to_write(call)?, input.take_data()?, call.now());
    let secret = Secret::find_or_create(&mut call.storage(), path, now)?;
    add_version(call, secret, data, &input)
}

pub fn patch(call: &mut Call<'_, '_>, mut input: WriteInput) -> Result<Reply> {
    let patch = input.take_data()?;
    let latest = Version::find(call, None)?;
    if !latest.state.is_readable(call.now()) {
        return Ok(Reply::data(&latest.shown())?.status(404));
    }
    let data = latest.secret.contents(&call.storage(), latest.number)?.data.patched(&patch)?;
    add_version(call, latest.secret, data, &input)
}

fn add_version(call: &mut Call<'_, '_>, mut secret: Secret, data: SecretJson, input: &WriteInput) -> Result<Reply> {
    let now = call.now();
    let mut storage = call.storage();
    let settings = secret.settings(&storage)?;
    match input.cas()? {
        None if settings.cas_required => return Err(Error::invalid("check-and-set parameter required for this call")),
        Some(cas) if u64::try_from(cas) != Ok(secret.head().current) => {
            return Err(Error::invalid("check-and-set parameter did not match the current version"));
        }
        _ => {}
    }
    let state = secret.add_version(&mut storage, data, &settings, now)?;
    secret.save(&mut storage)?;
    Ok(Reply::data(&ShownVersion::new(secret.head(), secret.head().current, state))?.warn_if(input.warning()))
}

impl WriteInput {
    fn take_data(&mut self) -> Result<SecretJson> {
        match self.data.take() {
            Some(data) if data.is_object() => Ok(data),
            Some(_) => Err(Error::invalid("error converting input for field \"data\": expected a map")),
            None => Err(Error::invalid("no data provided")),
        }
    }

    /// As in Vault, `null` counts as zero, and so overwrites nothing.
    fn cas(&self) -> Result<Option<i64>> {
        let read = |cas: &RawValue| i64::deserialize(Value::Json(cas));
        let cas = self.options.get("cas").map(|cas| cas.as_deref().map_or(Ok(0), read));
        cas.transpose().map_err(|_| Error::invalid("error parsing check-and-set parameter"))
    }

    fn warning(&self) -> Option<String> {
        let unknown: Vec<_> = self.options.keys().map(String::as_str).filter(|name| *name != "cas").collect();
        (!unknown.is_empty()).then(|| format!("Endpoint ignored these unrecognized options: [{}]", unknown.join(" ")))
    }
}

pub fn delete_latest(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let Some(secret) = find(call)? else { return Ok(Reply::empty()) };
    let latest = secret.head().current;
    change_states(call, secret, [latest], mark_deleted)
}

pub fn delete(call: &mut Call<'_, '_>, input: Versions) -> Result<Reply> {
    let versions = input.numbers()?;
    let Some(secret) = find(call)? else { return Ok(Reply::empty()) };
    change_states(call, secret, versions, mark_deleted)
}

pub fn undelete(call: &mut Call<'_, '_>, input: Versions) -> Result<Reply> {
    let versions = input.numbers()?;
    let Some(secret) = find(call)? else { return Ok(Reply::empty()) };
    let settings = secret.settings(&call.storage())?;
    change_states(call, secret, versions, |state, now| State { deleted: settings.deletion_time(now), ..state })
}

pub fn destroy(call: &mut Call<'_, '_>, input: Versions) -> Result<Reply> {
    let versions = input.numbers()?;
    let Some(secret) = find(call)? else { return Ok(Reply::empty()) };
    change_states(call, secret, versions, |state, _| State { destroyed: true, ..state })
}

impl Versions {
    fn numbers(self) -> Result<impl Iterator<Item = u64>> {
        if self.versions.is_empty() {
            return Err(Error::invalid("no version number provided"));
        }
        Ok(self.versions.into_iter().filter_map(|number| number.try_into().ok()))
    }
}

fn mark_deleted(state: State, now: Time) -> State {
    if state.is_readable(now) { State { deleted: Some(now), ..state } } else { state }
}

/// Passes over versions that do not exist or are destroyed.
fn change_states(
    call: &mut Call<'_, '_>,
    mut secret: Secret,
    versions: impl IntoIterator<Item = u64>,
    change: impl Fn(State, Time) -> State,
) -> Result<Reply> {
    let now = call.now();
    let mut storage = call.storage();
    for version in versions {
        if let Some(state) = secret.state(&storage, version)?.filter(|state| !state.destroyed) {
            secret.set_state(&mut storage, version, change(state, now))?;
        }
    }
    secret.save(&mut storage).map(|()| Reply::empty())
}
