//! Users, and the routes that manage them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Call, Cidr, Error, NoInput, Page, Reply, Result, Span, TokenChange, TokenSettings};

use super::USERNAME;
use super::password::{NewPassword, PasswordHash};
use crate::names;
use crate::old_fields::{OldFields, merge};

const USERS: &str = "user/";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct User {
    pub password: PasswordHash,
    pub token: TokenSettings,
    old_fields: OldFields,
}

#[derive(Default, Deserialize)]
pub struct OldChange {
    policies: Option<Vec<String>>,
    ttl: Option<Span>,
    max_ttl: Option<Span>,
    bound_cidrs: Option<Vec<Cidr>>,
}

#[derive(Deserialize)]
pub struct NewPolicies {
    token_policies: Option<Vec<String>>,
    policies: Option<Vec<String>>,
}

impl User {
    pub fn load(call: &mut Call<'_, '_>, name: &str) -> Result<Option<Arc<Self>>> {
        call.storage().get(&key(name))
    }

    fn in_path(call: &mut Call<'_, '_>) -> Result<Option<Arc<Self>>> {
        Self::load(call, &names::in_path(call, USERNAME))
    }

    fn to_change(call: &mut Call<'_, '_>) -> Result<Self> {
        Self::in_path(call)?.map(Arc::unwrap_or_clone).ok_or_else(|| Error::NoRoute("username does not exist".into()))
    }

    fn apply(&mut self, mut change: TokenChange, old: OldChange) -> Result<()> {
        merge(&mut change.token_policies, old.policies, &mut self.old_fields.policies);
        merge(&mut change.token_ttl, old.ttl, &mut self.old_fields.ttl);
        merge(&mut change.token_max_ttl, old.max_ttl, &mut self.old_fields.max_ttl);
        merge(&mut change.token_bound_cidrs, old.bound_cidrs, &mut self.old_fields.bound_cidrs);
        self.token.apply(change)
    }

    fn store(&self, call: &mut Call<'_, '_>) -> Result<Reply> {
        let key = key(&names::in_path(call, USERNAME));
        call.storage().put(&key, self).map(|()| Reply::empty())
    }
}

fn key(name: &str) -> String {
    [USERS, name].concat()
}

pub fn exists(call: &mut Call<'_, '_>) -> Result<bool> {
    Ok(User::in_path(call)?.is_some())
}

pub fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    names::list(call, USERS, &page)
}

pub fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let user = User::in_path(call)?.ok_or(Error::NotFound)?;
    Reply::data(&user.old_fields.show(&user.token))
}

pub fn write(call: &mut Call<'_, '_>, (password, change, old): (NewPassword, TokenChange, OldChange)) -> Result<Reply> {
    let existing = User::in_path(call)?;
    let is_new = existing.is_none();
    if is_new {
        let name = names::in_path(call, USERNAME);
        names::check(&name, USERNAME)?;
        call.forget_attempts(&name)?;
    }
    let mut user = existing.map(Arc::unwrap_or_clone).unwrap_or_default();
    user.apply(change, old)?;
    if is_new || password.is_given() {
        user.password = password.into_hash(call)?;
    }
    user.store(call)
}

pub fn write_password(call: &mut Call<'_, '_>, password: NewPassword) -> Result<Reply> {
    let mut user = User::to_change(call)?;
    user.password = password.into_hash(call)?;
    user.store(call)
}

pub fn write_policies(call: &mut Call<'_, '_>, NewPolicies { token_policies, policies }: NewPolicies) -> Result<Reply> {
    let mut user = User::to_change(call)?;
    if token_policies.is_none() && policies.is_none() {
        return Err(Error::invalid("missing token_policies"));
    }
    let change = TokenChange { token_policies, ..TokenChange::default() };
    user.apply(change, OldChange { policies, ..OldChange::default() })?;
    user.store(call)
}

pub fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let key = key(&names::in_path(call, USERNAME));
    call.storage().delete(&key).map(|()| Reply::empty())
}
