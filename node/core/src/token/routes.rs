//! `auth/token/`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::create::{create, create_orphan};
use super::remove::remove;
use super::{Found, Token, find, find_by_accessor, find_by_hash};
use crate::backend::Operation::{List, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Reply, Result, Route, Routes, Span, Time};
use crate::storage::keys::TOKENS;

pub(crate) fn routes() -> Routes {
    Routes::new([
        Route::new("create", "Makes a child of the caller's token.").on(Write, create),
        Route::new("create-orphan", "Makes a token that has no parent.").on(Write, create_orphan),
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
        Route::new("accessors", "Lists the accessors of all tokens.").on(List, accessors).access(Access::Sudo),
        Route::new("tidy", "Has nothing to do: the leader clears away what has ended.").on(Write, tidy),
    ])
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

#[derive(Serialize)]
struct Shown<'t> {
    id: &'t str,
    accessor: &'t str,
    creation_time: u64,
    creation_ttl: u64,
    display_name: &'t str,
    entity_id: &'t str,
    expire_time: Option<Time>,
    explicit_max_ttl: u64,
    issue_time: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_renewal: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_renewal_time: Option<u64>,
    meta: &'t Option<BTreeMap<String, String>>,
    num_uses: u64,
    orphan: bool,
    path: &'t str,
    #[serde(skip_serializing_if = "Option::is_none")]
    period: Option<u64>,
    policies: &'t [String],
    renewable: bool,
    ttl: u64,
    #[serde(rename = "type")]
    kind: &'t str,
}

fn by_token(call: &Call<'_, '_>, token: &str) -> Result<Option<Found>> {
    if token.is_empty() { Err(Error::invalid("missing token ID")) } else { find(call.node, call.txn, token, call.now) }
}

fn by_accessor(call: &Call<'_, '_>, accessor: &str) -> Result<Option<Found>> {
    if accessor.is_empty() {
        return Err(Error::invalid("missing accessor"));
    }
    find_by_accessor(call.node, call.txn, accessor, call.now)
}

fn invalid_accessor() -> Error {
    Error::invalid("invalid accessor")
}

fn show(call: &Call<'_, '_>, found: &Found, id: &str) -> Result<Reply> {
    let Token { accessor, display_name, meta, path, policies, lifetime, uses_left, .. } = &*found.token;
    // This very request spends one of the caller's uses.
    let is_caller = call.caller()?.found.hash == found.hash;
    Reply::data(&Shown {
        id,
        accessor,
        creation_time: lifetime.issued.unix_seconds(),
        creation_ttl: lifetime.creation_ttl.as_secs(),
        display_name,
        entity_id: "",
        expire_time: lifetime.expires,
        explicit_max_ttl: lifetime.explicit_max_ttl.as_secs(),
        issue_time: lifetime.issued,
        last_renewal: lifetime.last_renewed,
        last_renewal_time: lifetime.last_renewed.map(Time::unix_seconds),
        meta,
        num_uses: uses_left.saturating_sub(is_caller.into()),
        orphan: found.ancestors == 0,
        path,
        period: Some(lifetime.period.as_secs()).filter(|period| *period > 0),
        policies,
        renewable: lifetime.renewable,
        ttl: lifetime.seconds_left(call.now),
        kind: "service",
    })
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

fn extend(call: &mut Call<'_, '_>, found: &Found, id: Zeroizing<String>, increment: Span) -> Result<Reply> {
    let mut token = Token::clone(&found.token);
    if !token.lifetime.renewable {
        return Err(Error::invalid("lease is not renewable"));
    }
    let capped = token.lifetime.grant(increment.0, &call.mount.lease_ttls(&call.node.settings), call.now);
    if token.lifetime.has_ended(call.now) {
        return Err(Error::invalid("past the max TTL, cannot renew"));
    }
    token.lifetime.last_renewed = Some(call.now);
    token.save(call.txn, &found.hash, Some(&found.token))?;
    Ok(Reply::auth(token.auth(id, found.ancestors == 0, call.now)).warn_if(capped))
}

fn renew(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let found = by_token(call, &renewal.token)?.ok_or_else(|| Error::invalid("token not found"))?;
    extend(call, &found, renewal.token, renewal.increment)
}

fn renew_self(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let caller = call.caller()?;
    extend(call, &caller.found, caller.presented.clone(), renewal.increment)
}

fn renew_accessor(call: &mut Call<'_, '_>, renewal: Renewal) -> Result<Reply> {
    let found = by_accessor(call, &renewal.accessor)?.ok_or_else(invalid_accessor)?;
    extend(call, &found, Zeroizing::default(), renewal.increment)
}

fn revoke(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    match by_token(call, &input.token)? {
        Some(found) => remove(call.txn, &found.hash, false)?,
        // A mangled copy of a token must not pass for its revocation.
        None if super::Credential::verify(call.node, &input.token).is_none() => {
            return Err(Error::Forbidden("bad token".into()));
        }
        None => {}
    }
    Ok(Reply::empty())
}

fn revoke_self(call: &mut Call<'_, '_>, _: ByToken) -> Result<Reply> {
    let hash = &call.caller()?.found.hash;
    remove(call.txn, hash, false).map(|()| Reply::empty())
}

fn revoke_accessor(call: &mut Call<'_, '_>, input: ByAccessor) -> Result<Reply> {
    match by_accessor(call, &input.accessor)? {
        Some(found) => remove(call.txn, &found.hash, false).map(|()| Reply::empty()),
        None => Ok(Reply::empty().warn("No token found with this accessor")),
    }
}

fn revoke_orphan(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    let found = by_token(call, &input.token)?.ok_or_else(|| Error::invalid("token to revoke not found"))?;
    remove(call.txn, &found.hash, true).map(|()| Reply::empty())
}

fn accessors(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut accessors = Vec::new();
    for hash in call.txn.scan(TOKENS, None, usize::MAX)? {
        accessors.extend(find_by_hash(call.txn, hash, call.now)?.map(|found| found.token.accessor.clone()));
    }
    accessors.sort();
    Reply::keys(&accessors)
}

fn tidy(_: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Ok(Reply::empty()
        .status(202)
        .warn("There is nothing to tidy: tokens that have ended are cleared away continually."))
}
