//! `auth/token/`.

use serde::Deserialize;
use zeroize::Zeroizing;

use super::create::{create, create_in_role, create_orphan};
use super::lookup::show;
use super::remove::remove;
use super::renew::extend;
use super::{Found, find, find_by_accessor, find_by_hash, hash_in_lease_name, role};
use crate::backend::Operation::{List, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Reply, Result, Route, Routes, Span};
use crate::storage::keys::TOKENS;
use crate::{lease, mount};

pub(crate) fn routes() -> Routes {
    let own = [
        Route::new("create", "Makes a child of the caller's token.").on(Write, create).usually_writes(),
        Route::new("create/{role_name}", "Makes a token under a role's rules.")
            .on(Write, create_in_role)
            .usually_writes(),
        Route::new("create-orphan", "Makes a token that has no parent.").on(Write, create_orphan).usually_writes(),
        Route::new("lookup", "Describes a token.").on(Read, lookup).on(Write, lookup).computes(),
        Route::new("lookup-self", "Describes the caller's token.")
            .on(Read, lookup_self)
            .on(Write, lookup_self)
            .computes(),
        Route::new("lookup-accessor", "Describes the token with an accessor.").on(Write, lookup_accessor).computes(),
        Route::new("renew", "Extends a token's life.").on(Write, renew),
        Route::new("renew-self", "Extends the life of the caller's token.").on(Write, renew_self),
        Route::new("renew-accessor", "Extends the life of the token with an accessor.").on(Write, renew_accessor),
        Route::new("revoke", "Revokes a token and its descendants.").on(Write, revoke),
        Route::new("revoke-self", "Revokes the caller's token and its descendants.").on(Write, revoke_self),
        Route::new("revoke-accessor", "Revokes the token with an accessor, and its descendants.")
            .on(Write, revoke_accessor),
        Route::new("revoke-orphan", "Revokes a token, and makes orphans of its children.")
            .on(Write, revoke_orphan)
            .access(Access::Sudo),
        Route::new("accessors", "Lists the accessors of the namespace's tokens.")
            .on(List, accessors)
            .access(Access::Sudo),
        Route::new("tidy", "Has nothing to do: the leader clears away what has ended.").on(Write, tidy),
    ];
    Routes::new(own.into_iter().chain(role::routes()))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ByToken {
    token: Zeroizing<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ByAccessor {
    accessor: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Renewal {
    token: Zeroizing<String>,
    accessor: String,
    increment: Span,
}

fn by_token(call: &Call<'_, '_>, token: &str) -> Result<Option<Found>> {
    if token.is_empty() {
        Err(Error::invalid("missing token ID"))
    } else {
        find(call.node, call.txn, call.namespace, token, call.now)
    }
}

fn by_accessor(call: &Call<'_, '_>, accessor: &str) -> Result<Option<Found>> {
    if accessor.is_empty() {
        return Err(Error::invalid("missing accessor"));
    }
    find_by_accessor(call.node, call.txn, call.namespace, accessor, call.now)
}

fn invalid_accessor() -> Error {
    Error::invalid("invalid accessor")
}

fn lookup(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    if input.token.is_empty() {
        return lookup_self(call, input);
    }
    show(call, &by_token(call, &input.token)?.ok_or_else(|| Error::Forbidden("bad token".into()))?, &input.token)
}

/// Clients send `token` here too. Whatever it says, the caller is meant.
fn lookup_self(call: &mut Call<'_, '_>, _: ByToken) -> Result<Reply> {
    let caller = call.caller()?;
    show(call, &caller.found, &caller.presented)
}

fn lookup_accessor(call: &mut Call<'_, '_>, input: ByAccessor) -> Result<Reply> {
    show(call, &by_accessor(call, &input.accessor)?.ok_or_else(invalid_accessor)?, "")
}

fn renew(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let found = by_token(call, &renewal.token)?.ok_or_else(|| Error::invalid("token not found"))?;
    extend(call, &found, renewal.token, renewal.increment.0)
}

fn renew_self(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let caller = call.caller()?;
    extend(call, &caller.found, caller.presented.clone(), renewal.increment.0)
}

fn renew_accessor(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let found = by_accessor(call, &renewal.accessor)?.ok_or_else(invalid_accessor)?;
    extend(call, &found, Zeroizing::default(), renewal.increment.0)
}

fn end(call: &mut Call<'_, '_>, found: &Found, children_live_on: bool) -> Result<()> {
    Error::refuse_if([(found.token.is_batch, "batch tokens cannot be revoked")])?;
    remove(call.txn, &found.hash, children_live_on)
}

fn revoke(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    match by_token(call, &input.token)? {
        Some(found) => end(call, &found, false)?,
        // Neither a mangled copy of a token, nor a token that is out of reach here, must pass for revoked.
        None => match super::Credential::verify(call.node, &input.token) {
            Some(credential) if credential.find(call.node, call.txn, call.now)?.is_none() => {}
            _ => return Err(Error::Forbidden("bad token".into())),
        },
    }
    Ok(Reply::empty())
}

fn revoke_self(call: &mut Call<'_, '_>, _: ByToken) -> Result<Reply> {
    end(call, &call.caller()?.found, false).map(|()| Reply::empty())
}

fn revoke_accessor(call: &mut Call<'_, '_>, input: ByAccessor) -> Result<Reply> {
    match by_accessor(call, &input.accessor)? {
        Some(found) => end(call, &found, false).map(|()| Reply::empty()),
        None => Ok(Reply::empty().warn("No token found with this accessor")),
    }
}

fn revoke_orphan(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    let found = by_token(call, &input.token)?.ok_or_else(|| Error::invalid("token to revoke not found"))?;
    end(call, &found, true).map(|()| Reply::empty())
}

/// At least those of the namespace's tokens. The root's need not be among any mount's leases.
fn hashes(call: &Call<'_, '_>) -> Result<Vec<String>> {
    if call.namespace.is_root() {
        return call.txn.scan(TOKENS, None, usize::MAX);
    }
    let mut hashes = Vec::new();
    for method in mount::all(call.txn, &call.namespace.id)?.iter().filter(|mount| mount.is_auth()) {
        hashes.extend(lease::names_in(call.txn, method)?.iter().map(|name| hash_in_lease_name(name).to_owned()));
    }
    Ok(hashes)
}

fn accessors(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut accessors = Vec::new();
    for hash in hashes(call)? {
        let found = find_by_hash(call.txn, hash, call.now)?.filter(|found| found.namespace.id == call.namespace.id);
        accessors.extend(found.map(|found| found.token.accessor.clone()));
    }
    accessors.sort();
    Reply::keys(&accessors)
}

pub(crate) fn tidy(_: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Ok(Reply::empty()
        .status(202)
        .warn("There is nothing to tidy: tokens and leases that have ended are cleared away continually."))
}
