//! One secret's records. A read gets two, and a write puts two and deletes one, however many versions there are.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Error, Result, Storage, Time};

use super::names;
use super::settings::Settings;
use crate::kv::json::SecretJson;

/// More than are kept by default, so most secrets have all their states in the head.
const STATES_IN_HEAD: usize = 16;

/// Bounds a transaction. When `max_versions` is lowered by more, later writes remove the rest.
const MOST_REMOVALS: u64 = 1000;

/// Changes to its head are stored by [`Secret::save`].
pub struct Secret {
    id: String,
    head: Arc<Head>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Head {
    pub created: Time,
    pub updated: Time,
    /// Zero until data has been written.
    pub current: u64,
    /// Zero until a version has been pruned.
    pub oldest: u64,
    /// The states of the versions up to `current`.
    latest: VecDeque<State>,
    #[serde(skip_serializing_if = "is_default")]
    pub settings: Settings,
    #[serde(skip_serializing_if = "is_default")]
    pub custom_metadata: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "is_default")]
    pub metadata_version: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub created: Time,
    /// May lie in the future.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deleted: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub destroyed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub data: SecretJson,
}

impl State {
    pub fn is_readable(&self, now: Time) -> bool {
        !self.destroyed && self.deleted.is_none_or(|deleted| deleted > now)
    }
}

impl Secret {
    pub fn find(storage: &Storage<'_, '_>, path: &str) -> Result<Option<Self>> {
        let id = storage.blind(path);
        Ok(storage.get(&head_key(&id))?.map(|head| Self { id, head }))
    }

    pub fn find_or_create(storage: &mut Storage<'_, '_>, path: &str, now: Time) -> Result<Self> {
        if let Some(secret) = Self::find(storage, path)? {
            return Ok(secret);
        }
        names::insert(storage, path).map(|()| Self::unlisted(storage, path, now))
    }

    /// A new secret, whose path the caller must add to [`names`].
    pub fn unlisted(storage: &Storage<'_, '_>, path: &str, now: Time) -> Self {
        Self { id: storage.blind(path), head: Arc::new(Head { created: now, updated: now, ..Head::default() }) }
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    pub fn head_mut(&mut self) -> &mut Head {
        Arc::make_mut(&mut self.head)
    }

    pub fn save(&self, storage: &mut Storage<'_, '_>) -> Result<()> {
        storage.put(&head_key(&self.id), self.head())
    }

    /// Its own settings combined with the mount's.
    pub fn settings(&self, storage: &Storage<'_, '_>) -> Result<Settings> {
        Ok(self.head.settings.within(&Settings::of_mount(storage)?))
    }

    /// The versions that have not been pruned.
    pub fn versions(&self) -> RangeInclusive<u64> {
        self.head.oldest.max(1)..=self.head.current
    }

    pub fn state(&self, storage: &Storage<'_, '_>, version: u64) -> Result<Option<State>> {
        if !self.versions().contains(&version) {
            return Ok(None);
        }
        match self.place_in_head(version) {
            Some(place) => Ok(Some(self.head.latest[place])),
            None => Ok(storage.get(&self.state_key(version))?.map(|state| *state)),
        }
    }

    /// Of a version that has a state and is not destroyed.
    pub fn contents(&self, storage: &Storage<'_, '_>, version: u64) -> Result<Arc<Contents>> {
        storage.get(&self.version_key(version))?.ok_or_else(|| Error::internal("a version's data is missing"))
    }

    /// Of a version that has a state.
    pub fn set_state(&mut self, storage: &mut Storage<'_, '_>, version: u64, state: State) -> Result<()> {
        if state.destroyed {
            storage.delete(&self.version_key(version))?;
        }
        match self.place_in_head(version) {
            Some(place) => self.head_mut().latest[place] = state,
            None => storage.put(&self.state_key(version), &state)?,
        }
        Ok(())
    }

    pub fn add_version(
        &mut self,
        storage: &mut Storage<'_, '_>,
        data: SecretJson,
        settings: &Settings,
        now: Time,
    ) -> Result<State> {
        let state = State { created: now, deleted: settings.deletion_time(now), destroyed: false };
        let head = self.head_mut();
        head.current += 1;
        head.updated = now;
        head.latest.push_back(state);
        storage.put(&self.version_key(self.head.current), &Contents { data })?;

        let surplus = self.count().saturating_sub(settings.versions_to_keep());
        self.remove_oldest(storage, surplus.min(MOST_REMOVALS))?;
        if self.head.latest.len() > STATES_IN_HEAD
            && let Some(state) = self.head_mut().latest.pop_front()
        {
            storage.put(&self.state_key(self.head.current - self.head.latest.len() as u64), &state)?;
        }
        Ok(state)
    }

    pub fn remove(mut self, storage: &mut Storage<'_, '_>, path: &str) -> Result<()> {
        match self.count() {
            count @ ..=MOST_REMOVALS => self.remove_oldest(storage, count)?,
            _ => storage.delete_prefix(&self.version_key(""))?,
        }
        names::remove(storage, path)?;
        storage.delete(&head_key(&self.id))
    }

    fn remove_oldest(&mut self, storage: &mut Storage<'_, '_>, count: u64) -> Result<()> {
        let oldest = *self.versions().start();
        for version in oldest..oldest + count {
            storage.delete(&self.version_key(version))?;
            if self.place_in_head(version).is_some() {
                self.head_mut().latest.pop_front();
            } else {
                storage.delete(&self.state_key(version))?;
            }
            self.head_mut().oldest = version + 1;
        }
        Ok(())
    }

    fn count(&self) -> u64 {
        self.head.current + 1 - self.versions().start()
    }

    fn place_in_head(&self, version: u64) -> Option<usize> {
        let newer = usize::try_from(self.head.current.checked_sub(version)?).ok()?;
        self.head.latest.len().checked_sub(newer + 1)
    }

    fn state_key(&self, version: u64) -> String {
        self.version_key(format_args!("{version}.state"))
    }

    fn version_key(&self, name: impl std::fmt::Display) -> String {
        format!("v2/versions/{}/{name}", self.id)
    }
}

fn head_key(id: &str) -> String {
    ["v2/head/", id].concat()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
