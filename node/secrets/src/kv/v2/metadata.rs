//! The routes that list secrets and manage what is known about them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer};
use strongroom_core::backend::{Call, Error, NoInput, Page, Reply, Result, Span, Storage, Time, Value};

use super::secret::{Head, Secret, State};
use super::settings::{self, Change, Settings};
use super::{find, names};
use crate::kv::path_to_write;

// Vault's limits on custom metadata.
const MOST_KEYS: usize = 64;
const LONGEST_KEY: usize = 128;
const LONGEST_VALUE: usize = 512;

type Custom = BTreeMap<String, String>;

/// What comes with a version's data.
#[derive(Serialize)]
pub struct ShownVersion<'a> {
    #[serde(flatten)]
    state: ShownState,
    custom_metadata: Option<&'a Custom>,
    version: u64,
}

#[derive(Serialize)]
struct ShownState {
    created_time: Time,
    #[serde(serialize_with = "time_or_empty")]
    deletion_time: Option<Time>,
    destroyed: bool,
}

#[derive(Serialize)]
struct ShownSecret {
    #[serde(flatten)]
    settings: settings::Shown,
    created_time: Time,
    updated_time: Time,
    current_version: u64,
    oldest_version: u64,
    current_metadata_version: u64,
    custom_metadata: Option<Custom>,
    versions: BTreeMap<u64, ShownState>,
}

#[derive(Deserialize)]
pub struct WriteInput {
    max_versions: Option<u32>,
    delete_version_after: Option<Span>,
    cas_required: Option<bool>,
    metadata_cas_required: Option<bool>,
    custom_metadata: Option<BTreeMap<String, Option<String>>>,
    metadata_cas: Option<u64>,
}

impl<'a> ShownVersion<'a> {
    pub fn new(head: &'a Head, version: u64, state: State) -> Self {
        Self { state: state.into(), custom_metadata: custom_metadata(head), version }
    }
}

impl From<State> for ShownState {
    fn from(state: State) -> Self {
        Self { created_time: state.created, deletion_time: state.deleted, destroyed: state.destroyed }
    }
}

impl ShownSecret {
    fn load(storage: &Storage<'_, '_>, path: &str) -> Result<Option<Self>> {
        let Some(secret) = Secret::find(storage, path)? else { return Ok(None) };
        let mut versions = BTreeMap::new();
        for version in secret.versions() {
            versions.extend(secret.state(storage, version)?.map(|state| (version, state.into())));
        }
        let head = secret.head();
        Ok(Some(Self {
            settings: head.settings.shown(),
            created_time: head.created,
            updated_time: head.updated,
            current_version: head.current,
            oldest_version: head.oldest,
            current_metadata_version: head.metadata_version,
            custom_metadata: custom_metadata(head).cloned(),
            versions,
        }))
    }
}

fn custom_metadata(head: &Head) -> Option<&Custom> {
    Some(&head.custom_metadata).filter(|custom| !custom.is_empty())
}

fn time_or_empty<S: Serializer>(time: &Option<Time>, serializer: S) -> Result<S::Ok, S::Error> {
    match time {
        Some(time) => time.serialize(serializer),
        None => serializer.serialize_str(""),
    }
}

pub fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let path = call.param("path");
    Reply::data(&ShownSecret::load(&call.storage(), path)?.ok_or(Error::NotFound)?)
}

pub fn list<const RECURSIVE: bool>(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    Reply::keys(&listed(call, &page, RECURSIVE)?)
}

pub fn list_in_detail<const RECURSIVE: bool>(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    #[derive(Serialize)]
    struct Listing<'a> {
        keys: &'a [String],
        key_info: BTreeMap<&'a str, Detail>,
    }
    /// Empty for a folder.
    #[derive(Serialize)]
    struct Detail {
        #[serde(flatten)]
        secret: Option<ShownSecret>,
    }
    let keys = listed(call, &page, RECURSIVE)?;
    if keys.is_empty() {
        return Err(Error::NotFound);
    }
    let folder = call.param("path");
    let storage = call.storage();
    let mut key_info = BTreeMap::new();
    for key in &keys {
        key_info.insert(key.as_str(), Detail { secret: ShownSecret::load(&storage, &format!("{folder}{key}"))? });
    }
    Reply::data(&Listing { keys: &keys, key_info })
}

fn listed(call: &mut Call<'_, '_>, page: &Page, recursive: bool) -> Result<Vec<String>> {
    let (folder, after) = (call.param("path"), page.after().unwrap_or_default());
    names::list(&call.storage(), &names::Query { folder, after, limit: page.limit(), recursive })
}

pub fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    if let Some(secret) = find(call)? {
        let path = call.param("path");
        secret.remove(&mut call.storage(), path)?;
    }
    Ok(Reply::empty())
}

pub fn write(call: &mut Call<'_, '_>, input: WriteInput) -> Result<Reply> {
    let (path, now) = (path_to_write(call)?, call.now());
    if input.change() == Change::default() && input.custom_metadata.is_none() {
        return Ok(Reply::empty());
    }
    let mut secret = Secret::find_or_create(&mut call.storage(), path, now)?;
    if let Some(custom) = &input.custom_metadata {
        let members = custom.iter().map(|(key, value)| (key.clone(), value.clone().unwrap_or_default()));
        secret.head_mut().custom_metadata = members.collect();
    }
    update(call, secret, &input)
}

/// A JSON merge patch, in which `null` removes a setting or a custom key.
pub fn patch(call: &mut Call<'_, '_>, mut input: WriteInput) -> Result<Reply> {
    let mut secret = find(call)?.ok_or(Error::NotFound)?;
    let is_null = |field| call.input().get(field).is_some_and(Value::is_null);
    input.max_versions = input.max_versions.or(is_null("max_versions").then_some(0));
    input.delete_version_after = input.delete_version_after.or(is_null("delete_version_after").then(Span::default));
    input.cas_required = input.cas_required.or(is_null("cas_required").then_some(false));
    input.metadata_cas_required = input.metadata_cas_required.or(is_null("metadata_cas_required").then_some(false));

    let custom = &mut secret.head_mut().custom_metadata;
    if is_null("custom_metadata") {
        custom.clear();
    }
    for (key, value) in input.custom_metadata.take().unwrap_or_default() {
        match value {
            Some(value) => custom.insert(key, value),
            None => custom.remove(&key),
        };
    }
    update(call, secret, &input)
}

fn update(call: &mut Call<'_, '_>, mut secret: Secret, input: &WriteInput) -> Result<Reply> {
    let now = call.now();
    let mut storage = call.storage();
    let mount = Settings::of_mount(&storage)?;
    let head = secret.head_mut();
    match input.metadata_cas {
        None if head.settings.within(&mount).metadata_cas_required => {
            return Err(Error::invalid("metadata check-and-set parameter required for this call"));
        }
        Some(cas) if cas != head.metadata_version => {
            return Err(Error::invalid("metadata check-and-set parameter does not match the current version"));
        }
        _ => {}
    }
    check(&head.custom_metadata).map_err(|why| Error::Invalid(format!("custom_metadata validation failed: {why}")))?;
    head.settings.apply(&input.change());
    head.metadata_version += 1;
    head.updated = now;
    secret.save(&mut storage)?;

    let overruled = |field: &str, asked, mandated: bool| {
        (mandated && asked == Some(false)).then(|| format!("\"{field}\" stays in force: the mount's config sets it"))
    };
    Ok(Reply::empty().warn_if(overruled("cas_required", input.cas_required, mount.cas_required)).warn_if(overruled(
        "metadata_cas_required",
        input.metadata_cas_required,
        mount.metadata_cas_required,
    )))
}

impl WriteInput {
    fn change(&self) -> Change {
        let Self { max_versions, delete_version_after, cas_required, metadata_cas_required, .. } = *self;
        Change { max_versions, delete_version_after, cas_required, metadata_cas_required }
    }
}

fn check(custom: &Custom) -> Result<(), String> {
    if custom.len() > MOST_KEYS {
        return Err(format!("it may have at most {MOST_KEYS} keys"));
    }
    let fits = |text: &str, longest| (1..=longest).contains(&text.len()) && !text.contains(char::is_control);
    for (key, value) in custom {
        if !fits(key, LONGEST_KEY) {
            return Err(format!("each key must be 1 to {LONGEST_KEY} bytes of printable text"));
        }
        if !fits(value, LONGEST_VALUE) {
            return Err(format!("the value for key {key:?} must be 1 to {LONGEST_VALUE} bytes of printable text"));
        }
    }
    Ok(())
}
