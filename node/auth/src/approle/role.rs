//! A role as it is stored. It lies under its role ID, so that a login finds it in one read.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Call, Cidr, Error, Result, Span, Storage, TokenChange, TokenSettings, random};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{GivenId, ROLE_NAME, secret_id};
use crate::names;
use crate::old_fields::{OldFields, ShownSettings, merge};

pub const NAMES: &str = "role/";
const IDS: &str = "role-id/";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Role {
    pub name: String,
    pub role_id: Zeroizing<String>,
    /// Where its secret IDs lie. It is random, so a later role of the same name inherits none.
    pub folder: String,
    pub bind_secret_id: bool,
    pub secret_id_bound_cidrs: Vec<Cidr>,
    pub secret_id_num_uses: u64,
    pub secret_id_ttl: u64,
    pub local_secret_ids: bool,
    pub token: TokenSettings,
    old_fields: OldFields,
}

/// What is absent stays as it is.
#[derive(Default, Deserialize)]
pub struct RoleChange {
    pub(super) role_id: Option<GivenId>,
    pub bind_secret_id: Option<bool>,
    pub secret_id_bound_cidrs: Option<Vec<Cidr>>,
    pub secret_id_num_uses: Option<u64>,
    pub secret_id_ttl: Option<Span>,
    pub local_secret_ids: Option<bool>,
    pub bound_cidr_list: Option<Vec<Cidr>>,
    pub policies: Option<Vec<String>>,
    pub period: Option<Span>,
}

#[derive(Serialize)]
pub struct ShownRole<'r> {
    bind_secret_id: bool,
    local_secret_ids: bool,
    secret_id_bound_cidrs: Vec<String>,
    secret_id_num_uses: u64,
    secret_id_ttl: u64,
    #[serde(flatten)]
    token: ShownSettings<'r>,
}

impl Role {
    pub fn new(name: String, local_secret_ids: bool) -> Self {
        let (role_id, folder) = (random::uuid().to_string().into(), random::base62(22));
        Self { name, role_id, folder, bind_secret_id: true, local_secret_ids, ..Self::default() }
    }

    pub fn with_id(storage: &Storage<'_, '_>, role_id: &str) -> Result<Option<Arc<Self>>> {
        let found = storage.get::<Self>(&id_key(&hash_of(storage, role_id)))?;
        Ok(found.filter(|role| role.role_id.as_bytes().ct_eq(role_id.as_bytes()).into()))
    }

    pub fn named(storage: &Storage<'_, '_>, name: &str) -> Result<Option<Arc<Self>>> {
        storage.get::<String>(&name_key(name))?.map_or(Ok(None), |hash| storage.get(&id_key(&hash)))
    }

    pub fn in_path(call: &mut Call<'_, '_>) -> Result<Option<Arc<Self>>> {
        let name = names::in_path(call, ROLE_NAME);
        Self::named(&call.storage(), &name)
    }

    pub fn required(call: &mut Call<'_, '_>) -> Result<Arc<Self>> {
        Self::in_path(call)?.ok_or_else(|| Error::NoRoute(format!("role \"{}\" does not exist", call.param(ROLE_NAME))))
    }

    pub fn apply(&mut self, change: RoleChange, mut token: TokenChange) -> Result<()> {
        if change.local_secret_ids.is_some_and(|local| local != self.local_secret_ids) {
            return Err(Error::invalid("local_secret_ids can be set only when a role is created"));
        }
        if let Some(role_id) = change.role_id {
            self.role_id = role_id.required("role_id")?.to_owned().into();
        }
        if let Some(cidrs) = change.secret_id_bound_cidrs.or(change.bound_cidr_list) {
            self.secret_id_bound_cidrs = cidrs;
        }
        self.bind_secret_id = change.bind_secret_id.unwrap_or(self.bind_secret_id);
        self.secret_id_num_uses = change.secret_id_num_uses.unwrap_or(self.secret_id_num_uses);
        self.secret_id_ttl = change.secret_id_ttl.map_or(self.secret_id_ttl, Span::whole_seconds);
        merge(&mut token.token_policies, change.policies, &mut self.old_fields.policies);
        merge(&mut token.token_period, change.period, &mut self.old_fields.period);
        self.token.apply(token)?;
        if !self.bind_secret_id && self.secret_id_bound_cidrs.is_empty() && self.token.token_bound_cidrs.is_empty() {
            return Err(Error::invalid(
                "a role needs at least one constraint: bind_secret_id, secret_id_bound_cidrs or token_bound_cidrs",
            ));
        }
        Ok(())
    }

    /// `before` is the role as it is stored now.
    pub fn store(&self, call: &mut Call<'_, '_>, before: Option<&Self>) -> Result<()> {
        let mut storage = call.storage();
        let hash = hash_of(&storage, &self.role_id);
        let holder = storage.get::<Self>(&id_key(&hash))?;
        storage.put(&id_key(&hash), self)?;
        match holder {
            Some(holder) if holder.name == self.name => Ok(()),
            Some(_) => Err(Error::invalid("role_id is already in use")),
            None => {
                if let Some(before) = before {
                    storage.delete(&id_key(&hash_of(&storage, &before.role_id)))?;
                }
                storage.put(&name_key(&self.name), &hash)?;
                call.forget_attempts(&self.role_id)
            }
        }
    }

    pub fn remove(&self, storage: &mut Storage<'_, '_>) -> Result<()> {
        storage.delete(&name_key(&self.name))?;
        storage.delete(&id_key(&hash_of(storage, &self.role_id)))?;
        secret_id::remove_all(storage, self)
    }

    pub fn shown(&self) -> ShownRole<'_> {
        ShownRole {
            bind_secret_id: self.bind_secret_id,
            local_secret_ids: self.local_secret_ids,
            secret_id_bound_cidrs: with_lengths(&self.secret_id_bound_cidrs),
            secret_id_num_uses: self.secret_id_num_uses,
            secret_id_ttl: self.secret_id_ttl,
            token: self.old_fields.show(&self.token),
        }
    }
}

/// Vault shows a single address as `/32` here, though not in a token's settings.
pub fn with_lengths(cidrs: &[Cidr]) -> Vec<String> {
    cidrs.iter().map(Cidr::to_string).collect()
}

fn name_key(name: &str) -> String {
    [NAMES, name].concat()
}

/// A role ID names an entity alias, whose case is ignored. Two that differed only in case would share one entity.
fn hash_of(storage: &Storage<'_, '_>, role_id: &str) -> String {
    storage.blind(&Zeroizing::new(role_id.to_lowercase()))
}

fn id_key(hash: &str) -> String {
    [IDS, hash].concat()
}
