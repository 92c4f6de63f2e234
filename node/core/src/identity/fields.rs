//! What entities, groups and aliases have in common as input, and its limits.

use serde::Deserialize;

use super::directory::Reading;
use super::record::{Kind, Metadata, Principal, fold};
use crate::backend::{Call, Error, Result, Time};
use crate::policy;

const LONGEST_NAME: usize = 1024;
/// All other writes wait while a request works through its lists.
pub(super) const LONGEST_LIST: usize = 10_000;
// Vault has the same three limits.
const MOST_PAIRS: usize = 64;
const LONGEST_KEY: usize = 128;
const LONGEST_VALUE: usize = 512;

/// How a route names the record that it acts on.
#[derive(Clone, Copy)]
pub(super) enum Address<'p> {
    /// By the body's `id`, or else its `name`.
    Body,
    Id(&'p str),
    Name(&'p str),
}

/// An empty text counts as absent.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Common {
    id: String,
    name: String,
    metadata: Option<Metadata>,
    policies: Option<Vec<String>>,
}

impl<'p> Address<'p> {
    pub fn id(call: &Call<'p, '_>) -> Self {
        Self::Id(call.param("id"))
    }

    pub fn name(call: &Call<'p, '_>) -> Self {
        Self::Name(call.param("name"))
    }
}

impl Common {
    /// The addressed record, or a new one, with these fields applied; and whether it is new.
    pub fn apply<K: Kind>(
        self,
        directory: &Reading<'_, '_>,
        address: Address<'_>,
        now: Time,
    ) -> Result<(Principal<K>, bool)> {
        let (id, name) = match address {
            Address::Body => (given(&self.id), given(&self.name)),
            Address::Id(id) => (Some(id), given(&self.name)),
            Address::Name(name) if self.name.is_empty() || fold(&self.name) == fold(name) => (None, Some(name)),
            Address::Name(_) => return Err(differs_from_path("name")),
        };
        name.map(check_name).transpose()?;
        let unknown = || Error::Invalid(format!("invalid {} ID: there is none such in this namespace", K::NOUN));
        let stored = match (id, name) {
            (Some(id), _) => Some(directory.by_id::<K>(id)?.ok_or_else(unknown)?),
            (None, Some(name)) => directory.by_name(name)?,
            (None, None) => None,
        };
        let mut record = stored.as_ref().map_or_else(|| directory.fresh(name, now), |stored| Ok(stored.edit(now)))?;
        // Policies have judged the path, so the body must not lead to another record.
        if given(&self.id).is_some_and(|id| id != record.id) {
            return Err(differs_from_path("id"));
        }
        // Templated policies spell paths with the name, so merely finding a record by it must not respell it.
        if let (Some(_), Some(name)) = (id, name) {
            record.name = name.into();
        }
        if let Some(metadata) = self.metadata {
            record.metadata = checked_metadata("metadata", metadata)?;
        }
        if let Some(policies) = self.policies {
            record.policies = checked_policies(&policies)?;
        }
        Ok((record, stored.is_none()))
    }
}

pub(super) fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub(super) fn differs_from_path(field: &str) -> Error {
    Error::Invalid(format!("\"{field}\" in the body does not agree with the path"))
}

pub(super) fn check_name(name: &str) -> Result<()> {
    if name.len() > LONGEST_NAME || name.contains(char::is_control) {
        return Err(Error::Invalid(format!("a name has at most {LONGEST_NAME} bytes, and no control characters")));
    }
    Ok(())
}

pub(super) fn check_length(field: &str, list: &[String]) -> Result<()> {
    if list.len() > LONGEST_LIST {
        return Err(Error::Invalid(format!("\"{field}\" has more elements than the limit of {LONGEST_LIST}")));
    }
    Ok(())
}

pub(super) fn checked_metadata(field: &str, metadata: Metadata) -> Result<Metadata> {
    let fault = if metadata.len() > MOST_PAIRS {
        format!("it has more pairs than the limit of {MOST_PAIRS}")
    } else if metadata.keys().any(|key| !(1..=LONGEST_KEY).contains(&key.len()) || key.contains(char::is_control)) {
        format!("a key has from 1 to {LONGEST_KEY} bytes, and no control characters")
    } else if metadata.values().any(|value| value.len() > LONGEST_VALUE) {
        format!("a value is longer than the limit of {LONGEST_VALUE} bytes")
    } else {
        return Ok(metadata);
    };
    Err(Error::Invalid(format!("invalid {field}: {fault}")))
}

fn checked_policies(names: &[String]) -> Result<Vec<String>> {
    check_length("policies", names)?;
    policy::check_names(names)?;
    let mut names: Vec<_> = names.iter().map(|name| policy::canonical_name(name)).collect();
    names.retain(|name| !name.is_empty());
    names.sort();
    names.dedup();
    match names.iter().find(|name| [policy::ROOT, policy::RESPONSE_WRAPPING].contains(&name.as_str())) {
        Some(reserved) => Err(Error::Invalid(format!("policies cannot contain {reserved}"))),
        None => Ok(names),
    }
}
