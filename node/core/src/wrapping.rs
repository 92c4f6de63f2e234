//! Response wrapping: a reply is stored, and the client gets a token that opens it once.
//!
//! Opening it and ending the token are one transaction on the leader, so no two requests can both succeed.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::backend::Operation::{Read, Write};
use crate::backend::{Access, AnyInput, Call, Error, Reply, Result, Route, Time, WrapInfo};
use crate::namespace;
use crate::token::{self, Found};

pub(crate) const UNWRAP: &str = "sys/wrapping/unwrap";

#[derive(Serialize, Deserialize)]
struct Wrapped {
    reply: Reply,
    creation_path: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ByToken {
    token: Zeroizing<String>,
}

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("wrapping/wrap", "Wraps the data that is sent.").on(Write, wrap_data),
        Route::new("wrapping/unwrap", "Opens a wrapped reply, once.").on(Write, unwrap),
        Route::new("wrapping/rewrap", "Gives a wrapped reply a new token, with the same TTL.").on(Write, rewrap),
        Route::new("wrapping/lookup", "Tells where and when a reply was wrapped, to whoever has its token.")
            .on(Read, lookup)
            .on(Write, lookup)
            .access(Access::Public)
            .computes(),
    ]
}

pub(crate) fn unknown_token() -> Error {
    Error::invalid("wrapping token is not valid or does not exist")
}

pub(crate) fn wrap(call: &mut Call<'_, '_>, reply: Reply, ttl: Duration) -> Result<Reply> {
    if !reply.can_be_wrapped() {
        return Ok(reply);
    }
    let wrapped = Wrapped { reply, creation_path: [&call.mount.path, call.path].concat() };
    store(call, &call.namespace.id, wrapped, ttl)
}

fn store(call: &mut Call<'_, '_>, namespace: &str, wrapped: Wrapped, ttl: Duration) -> Result<Reply> {
    let (token, id) = token::create_wrapping(call, namespace, ttl)?;
    call.txn.put(&token.wrapped_key().ok_or_else(|| Error::internal("not a wrapping token"))?, &wrapped)?;
    Ok(Reply::wrapped(WrapInfo {
        token: id,
        ttl: token.lifetime.seconds_left(call.now),
        accessor: token.accessor,
        creation_time: call.now,
        creation_path: wrapped.creation_path,
        wrapped_accessor: wrapped.reply.auth.map(|auth| auth.accessor).unwrap_or_default(),
    }))
}

/// The token in the body, or else the request's own. Having it is enough, whatever its namespace.
fn find(call: &Call<'_, '_>, input: &ByToken) -> Result<(Found, Wrapped)> {
    let own = call.request.and_then(|request| request.token.as_ref());
    let text = Some(&input.token).filter(|token| !token.is_empty()).or(own).ok_or_else(unknown_token)?;
    let found = token::find(call.node, call.txn, &namespace::root(), text, call.now)?.ok_or_else(unknown_token)?;
    let wrapped = call.txn.get_once(&found.token.wrapped_key().ok_or_else(unknown_token)?)?;
    Ok((found, wrapped.ok_or_else(unknown_token)?))
}

fn wrap_data(call: &mut Call<'_, '_>, _: AnyInput) -> Result<Reply> {
    Error::refuse_if([(call.wrap_ttl.is_none(), "endpoint requires response wrapping to be used")])?;
    Reply::data(&call.input.as_object())
}

fn unwrap(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    let (found, wrapped) = find(call, &input)?;
    token::revoke(call.txn, &found).map(|()| wrapped.reply)
}

/// The older way to unwrap: reading `cubbyhole/response` with the wrapping token.
pub(crate) fn unwrap_as_text(call: &mut Call<'_, '_>) -> Result<Reply> {
    #[derive(Serialize)]
    struct Text<'t> {
        response: &'t str,
    }
    let mut reply = unwrap(call, ByToken::default())?;
    reply.put_in_envelope(|id| token::envelope(call.node, id, call.txn.applied_index()));
    Reply::data(&Text { response: String::from_utf8_lossy(&reply.render()?.body).trim_end() })
}

fn rewrap(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    let (found, wrapped) = find(call, &input)?;
    token::revoke(call.txn, &found)?;
    store(call, &found.token.namespace, wrapped, found.token.lifetime.creation_ttl)
}

fn lookup(call: &mut Call<'_, '_>, input: ByToken) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        creation_path: String,
        creation_time: Time,
        creation_ttl: u64,
    }
    let (found, Wrapped { creation_path, .. }) = find(call, &input)?;
    let lifetime = &found.token.lifetime;
    Reply::data(&Shown { creation_path, creation_time: lifetime.issued, creation_ttl: lifetime.creation_ttl.as_secs() })
}
