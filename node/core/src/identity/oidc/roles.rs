//! `identity/oidc/role`: what goes into a token, and which key signs it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::keys::NamedKey;
use super::{DAY, Named, template};
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Reply, Result, Route, Span};
use crate::identity::directory::{reading, writing};
use crate::identity::fields::{check_name, differs_from_path, given};

const CLIENT_ID_LENGTH: usize = 26;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("oidc/role", "Lists the roles for identity tokens.").on(List, Role::list),
        Route::new("oidc/role/{name}", "Reads, creates, updates or deletes a role for identity tokens.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, delete)
            .existence_check(Role::exists),
    ]
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Role {
    name: String,
    pub key: String,
    pub client_id: String,
    pub template: String,
    /// In seconds. Never zero, and never longer than its key's `verification_ttl`.
    pub ttl: u64,
}

impl Named for Role {
    const PREFIX: &'static str = "oidc/role/";

    fn name(&self) -> &str {
        &self.name
    }
}

impl Role {
    /// A key's roles sort by their TTL.
    fn use_key(&self, call: &Call<'_, '_>) -> String {
        format!("{}{:020}-{}", uses_of(call, &self.key), self.ttl, reading(call).blind(&self.name))
    }
}

fn uses_of(call: &Call<'_, '_>, key_name: &str) -> String {
    format!("oidc/use/{}/", reading(call).blind(key_name))
}

/// The name of a role that uses this key, for tokens that live longer than `ttl`.
pub(super) fn user_of(call: &Call<'_, '_>, key_name: &str, ttl: Duration) -> Result<Option<Arc<String>>> {
    let (directory, prefix) = (reading(call), uses_of(call, key_name));
    let first = directory.scan(&prefix, Some(&format!("{:020}", ttl.as_secs().saturating_add(1))), 1)?.pop();
    first.map_or(Ok(None), |rest| directory.get(&(prefix + &rest)))
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct View<'r> {
        key: &'r str,
        client_id: &'r str,
        template: &'r str,
        ttl: u64,
    }
    let role = Role::named(call, call.param("name"))?.ok_or(Error::NotFound)?;
    Reply::data(&View { key: &role.key, client_id: &role.client_id, template: &role.template, ttl: role.ttl })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    /// Some clients repeat it from the path.
    name: String,
    key: String,
    client_id: String,
    template: Option<String>,
    ttl: Option<Span>,
}

fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let name = call.param("name");
    [name, &change.client_id].into_iter().try_for_each(check_name)?;
    if given(&change.name).is_some_and(|in_body| in_body != name) {
        return Err(differs_from_path("name"));
    }
    let mut role = take(call, name)?.unwrap_or_else(|| Role {
        name: name.into(),
        key: String::new(),
        client_id: crate::random::base62(CLIENT_ID_LENGTH),
        template: String::new(),
        ttl: DAY.as_secs(),
    });
    role.key = given(&change.key).map_or(role.key, str::to_owned);
    role.client_id = given(&change.client_id).map_or(role.client_id, str::to_owned);
    role.template = change.template.map_or(Ok(role.template), template::accept)?;
    role.ttl = change.ttl.map_or(role.ttl, |span| span.0.as_secs());
    if role.key.is_empty() {
        return Err(Error::invalid("the key parameter is required"));
    }
    let key = NamedKey::named(call, &role.key)?.ok_or_else(|| Error::invalid("cannot find key: create it first"))?;
    if !(1..=key.verification_ttl.as_secs()).contains(&role.ttl) {
        return Err(Error::invalid(
            "a role's ttl (24h by default) is at least a second, and cannot be longer than its key's verification_ttl",
        ));
    }
    let (place, use_key) = (Role::place(call, name), role.use_key(call));
    let mut directory = writing(call);
    directory.put(&use_key, &role.name)?;
    directory.put(&place, &role).map(|()| Reply::empty())
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    take(call, call.param("name")).map(|_| Reply::empty())
}

/// Deletes a role, and returns what it was.
fn take(call: &mut Call<'_, '_>, name: &str) -> Result<Option<Role>> {
    let Some(role) = Role::named(call, name)? else { return Ok(None) };
    for key in [Role::place(call, name), role.use_key(call)] {
        writing(call).delete(&key)?;
    }
    Ok(Some(Arc::unwrap_or_clone(role)))
}
