//! Secret IDs as they are stored. Only a keyed hash of each is kept.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Call, Cidr, Error, Page, Result, Storage, Time};
use zeroize::Zeroizing;

use super::role::Role;

const FOLDERS: &str = "secret-id/";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SecretId {
    pub accessor: String,
    pub metadata: BTreeMap<String, String>,
    pub cidr_list: Vec<Cidr>,
    pub token_bound_cidrs: Vec<Cidr>,
    /// Zero means no limit. A secret ID goes with its last use.
    pub uses_left: u64,
    /// In seconds. Zero means no limit.
    pub ttl: u64,
    pub created: Time,
    pub updated: Time,
    /// Somebody chose it, so it may be guessable.
    pub is_custom: bool,
}

#[derive(Serialize, Deserialize)]
struct Accessor {
    accessor: String,
    secret_id_hash: String,
}

/// The place of one secret ID in its role's folder.
pub struct Slot<'f> {
    folder: &'f str,
    hash: String,
}

impl SecretId {
    pub fn expiry(&self) -> Option<Time> {
        (self.ttl > 0).then(|| self.created.plus(Duration::from_secs(self.ttl)))
    }

    fn has_expired(&self, now: Time) -> bool {
        self.expiry().is_some_and(|expiry| expiry <= now)
    }

    /// A secret ID may narrow its role's address ranges, never widen them.
    pub fn must_be_within(&self, role: &Role) -> Result<()> {
        for (field, own, role_field, bounds) in [
            ("cidr_list", &self.cidr_list, "secret_id_bound_cidrs", &role.secret_id_bound_cidrs),
            ("token_bound_cidrs", &self.token_bound_cidrs, "token_bound_cidrs", &role.token.token_bound_cidrs),
        ] {
            if !bounds.is_empty() && !own.iter().all(|cidr| bounds.iter().any(|bound| bound.covers(cidr))) {
                let cause = format!("the secret ID's {field} is not a subset of the role's {role_field}");
                return Err(Error::Invalid(cause));
            }
        }
        Ok(())
    }
}

impl<'f> Slot<'f> {
    pub fn of(storage: &Storage<'_, '_>, role: &'f Role, secret_id: &str) -> Self {
        Self { folder: &role.folder, hash: hash(storage, &role.folder, secret_id) }
    }

    /// An accessor of another role is not in this one's folder.
    pub fn of_accessor(storage: &Storage<'_, '_>, role: &'f Role, accessor: &str) -> Result<Option<Self>> {
        let found = storage.get::<Accessor>(&accessor_key(storage, &role.folder, accessor))?;
        Ok(found.map(|found| Self { folder: &role.folder, hash: found.secret_id_hash.clone() }))
    }

    /// The secret ID, unless it has expired.
    pub fn live(&self, call: &mut Call<'_, '_>) -> Result<Option<Arc<SecretId>>> {
        Ok(self.stored(call)?.filter(|secret| !secret.has_expired(call.now())))
    }

    pub fn fill(&self, call: &mut Call<'_, '_>, secret: &SecretId) -> Result<()> {
        if self.live(call)?.is_some() {
            return Err(Error::invalid("this secret_id is already registered"));
        }
        self.clear(call)?;
        let mut storage = call.storage();
        storage.put(&self.key(), secret)?;
        let accessor = Accessor { accessor: secret.accessor.clone(), secret_id_hash: self.hash.clone() };
        storage.put(&accessor_key(&storage, self.folder, &secret.accessor), &accessor)?;
        secret.expiry().map_or(Ok(()), |expiry| call.schedule(expiry, &self.key()))
    }

    /// Writes nothing if the uses are unlimited.
    pub fn spend_use(&self, call: &mut Call<'_, '_>, secret: &SecretId) -> Result<()> {
        match secret.uses_left {
            0 => Ok(()),
            1 => self.clear(call),
            uses => {
                let spent = SecretId { uses_left: uses - 1, updated: call.now(), ..secret.clone() };
                call.storage().put(&self.key(), &spent)
            }
        }
    }

    pub fn clear(&self, call: &mut Call<'_, '_>) -> Result<()> {
        let Some(secret) = self.stored(call)? else { return Ok(()) };
        let mut storage = call.storage();
        storage.delete(&self.key())?;
        storage.delete(&accessor_key(&storage, self.folder, &secret.accessor))?;
        secret.expiry().map_or(Ok(()), |expiry| call.unschedule(expiry, &self.key()))
    }

    fn stored(&self, call: &mut Call<'_, '_>) -> Result<Option<Arc<SecretId>>> {
        call.storage().get(&self.key())
    }

    /// Also the name of its appointment.
    fn key(&self) -> String {
        [FOLDERS, self.folder, "/id/", &self.hash].concat()
    }
}

/// The appointments of a deleted role stay, and find nothing.
pub fn on_due(call: &mut Call<'_, '_>, key: &str) -> Result<()> {
    let place = key.strip_prefix(FOLDERS).and_then(|rest| rest.split_once("/id/"));
    let (folder, hash) = place.ok_or_else(|| Error::internal("an AppRole appointment names no secret ID"))?;
    let slot = Slot { folder, hash: hash.into() };
    if slot.live(call)?.is_none() { slot.clear(call) } else { Ok(()) }
}

/// In the order of their hashes.
pub fn accessors(storage: &Storage<'_, '_>, role: &Role, page: &Page) -> Result<Vec<String>> {
    let prefix = accessor_prefix(&role.folder);
    let after = page.after().map(|accessor| hash(storage, &role.folder, accessor));
    let mut accessors = Vec::new();
    for hash in storage.scan(&prefix, after.as_deref(), page.limit())? {
        accessors.extend(storage.get::<Accessor>(&format!("{prefix}{hash}"))?.map(|found| found.accessor.clone()));
    }
    Ok(accessors)
}

/// One deletion, however many there are.
pub fn remove_all(storage: &mut Storage<'_, '_>, role: &Role) -> Result<()> {
    storage.delete_prefix(&[FOLDERS, &role.folder, "/"].concat())
}

/// Differs between roles, so that keys do not show where a custom secret ID is shared.
fn hash(storage: &Storage<'_, '_>, folder: &str, id: &str) -> String {
    storage.blind(&Zeroizing::new([folder, id].concat()))
}

fn accessor_prefix(folder: &str) -> String {
    [FOLDERS, folder, "/accessor/"].concat()
}

fn accessor_key(storage: &Storage<'_, '_>, folder: &str, accessor: &str) -> String {
    accessor_prefix(folder) + &hash(storage, folder, accessor)
}
