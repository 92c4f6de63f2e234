//! The settings that both a mount and each of its secrets have, and how the two combine.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_common::duration;
use strongroom_core::backend::{Call, NoInput, Reply, Result, Span, Storage, Time};

const KEY: &str = "v2/config";
const DEFAULT_MAX_VERSIONS: u32 = 10;

/// Zero means unset.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    max_versions: u32,
    delete_version_after: Duration,
    pub cas_required: bool,
    pub metadata_cas_required: bool,
}

#[derive(Default, PartialEq, Deserialize)]
pub struct Change {
    pub max_versions: Option<u32>,
    pub delete_version_after: Option<Span>,
    pub cas_required: Option<bool>,
    pub metadata_cas_required: Option<bool>,
}

#[derive(Serialize)]
pub struct Shown {
    max_versions: u32,
    delete_version_after: String,
    cas_required: bool,
    metadata_cas_required: bool,
}

impl Settings {
    pub fn of_mount(storage: &Storage<'_, '_>) -> Result<Self> {
        Ok(storage.get(KEY)?.map_or_else(Self::default, |settings| *settings))
    }

    /// What holds for a secret with these settings. As in Vault, the larger `max_versions` wins.
    pub fn within(&self, mount: &Self) -> Self {
        let lifetimes = [self.delete_version_after, mount.delete_version_after];
        Self {
            max_versions: self.max_versions.max(mount.max_versions),
            delete_version_after: lifetimes.into_iter().filter(|span| !span.is_zero()).min().unwrap_or_default(),
            cas_required: self.cas_required || mount.cas_required,
            metadata_cas_required: self.metadata_cas_required || mount.metadata_cas_required,
        }
    }

    pub fn versions_to_keep(&self) -> u64 {
        if self.max_versions == 0 { DEFAULT_MAX_VERSIONS } else { self.max_versions }.into()
    }

    /// For a version that is written or undeleted now.
    pub fn deletion_time(&self, now: Time) -> Option<Time> {
        (!self.delete_version_after.is_zero()).then(|| now.plus(self.delete_version_after))
    }

    pub fn apply(&mut self, change: &Change) {
        self.max_versions = change.max_versions.unwrap_or(self.max_versions);
        self.delete_version_after = change.delete_version_after.map_or(self.delete_version_after, |span| span.0);
        self.cas_required = change.cas_required.unwrap_or(self.cas_required);
        self.metadata_cas_required = change.metadata_cas_required.unwrap_or(self.metadata_cas_required);
    }

    pub fn shown(&self) -> Shown {
        Shown {
            max_versions: self.max_versions,
            delete_version_after: duration::format(self.delete_version_after),
            cas_required: self.cas_required,
            metadata_cas_required: self.metadata_cas_required,
        }
    }
}

pub fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&Settings::of_mount(&call.storage())?.shown())
}

pub fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let mut storage = call.storage();
    let mut settings = Settings::of_mount(&storage)?;
    settings.apply(&change);
    storage.put(KEY, &settings).map(|()| Reply::empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(max_versions: u32, seconds: u64) -> Settings {
        Settings { max_versions, delete_version_after: Duration::from_secs(seconds), ..Settings::default() }
    }

    #[test]
    fn a_secret_keeps_the_most_versions_for_the_shortest_time_that_is_set() {
        for (own, mount, versions, seconds) in [
            (settings(0, 0), settings(0, 0), 10, None),
            (settings(2, 5), settings(0, 0), 2, Some(5)),
            (settings(0, 0), settings(3, 7), 3, Some(7)),
            (settings(2, 9), settings(3, 7), 3, Some(7)),
            (settings(20, 5), settings(3, 7), 20, Some(5)),
        ] {
            let combined = own.within(&mount);
            assert_eq!(combined.versions_to_keep(), versions);
            assert_eq!(combined.deletion_time(Time::default()).map(Time::unix_seconds), seconds);
        }
    }
}
