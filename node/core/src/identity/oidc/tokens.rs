//! Issuing identity tokens and checking them. Neither writes, so any fresh node does both.

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::jose::Unverified;
use super::keys::{self, NamedKey};
use super::roles::Role;
use super::{Named, issuer, template};
use crate::backend::Operation::{Read, Write};
use crate::backend::{Call, Error, NoInput, Reply, Result, Route};
use crate::identity::Identity;
use crate::identity::fields::given;

/// A template's `nbf` may come from a node whose clock is ahead of this one's.
const SKEW_SECONDS: u64 = 60;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("oidc/token/{name}", "Issues an identity token for the caller's entity.").on(Read, issue),
        Route::new("oidc/introspect", "Tells whether an identity token is valid.").on(Write, introspect).computes(),
    ]
}

fn issue(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Claims<'c> {
        iss: String,
        sub: &'c str,
        aud: &'c str,
        iat: u64,
        exp: u64,
        namespace: &'c str,
        #[serde(flatten)]
        more: template::Claims,
    }
    #[derive(Serialize)]
    struct Issued<'i> {
        token: Zeroizing<String>,
        client_id: &'i str,
        ttl: u64,
    }
    let role = Role::named(call, call.param("name"))?.ok_or_else(|| Error::invalid("role not found"))?;
    let key = NamedKey::named(call, &role.key)?.ok_or_else(|| Error::internal("a role's key is missing"))?;
    if !key.allows(&role.client_id) {
        return Err(Error::invalid("the role's key does not list the role's client ID in allowed_client_ids"));
    }
    let caller = call.caller()?;
    let identity =
        caller.identity.as_ref().ok_or_else(|| Error::invalid("no entity associated with the request's token"))?;
    if caller.namespace.id != call.namespace.id {
        return Err(Error::invalid("the token's entity is in another namespace than the role"));
    }
    let now = call.now().unix_seconds();
    let token = key.current.sign(&Claims {
        iss: issuer::current(call)?,
        sub: identity.id(),
        aud: &role.client_id,
        iat: now,
        exp: now.saturating_add(role.ttl),
        namespace: &call.namespace.id,
        more: template::render(&role.template, identity, call.now())?,
    })?;
    Reply::data(&Issued { token, client_id: &role.client_id, ttl: role.ttl })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Question {
    token: Zeroizing<String>,
    client_id: String,
}

fn introspect(call: &mut Call<'_, '_>, question: Question) -> Result<Reply> {
    #[derive(Serialize)]
    struct Verdict {
        active: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<&'static str>,
    }
    let error = fault(call, &question)?;
    Reply::bare(&Verdict { active: error.is_none(), error })
}

/// Why a token is not valid, if it is not.
fn fault(call: &Call<'_, '_>, question: &Question) -> Result<Option<&'static str>> {
    #[derive(Deserialize)]
    struct Claims {
        iss: String,
        sub: String,
        aud: String,
        exp: u64,
        nbf: Option<serde_json::Value>,
    }
    let Some(token) = Unverified::parse(&question.token) else {
        return Ok(Some("the token is not a JWT with a key ID and a supported signing algorithm"));
    };
    let key = keys::published(call, token.key_id())?;
    let Some(claims) = key.and_then(|published| token.claims_if_signed_by::<Claims>(&published.key)) else {
        return Ok(Some("no published key verifies the token's signature"));
    };
    let now = call.now().unix_seconds();
    let has_begun = |from: &serde_json::Value| from.as_f64().is_some_and(|from| from <= (now + SKEW_SECONDS) as f64);
    Ok(if claims.iss != issuer::current(call)? {
        Some("the token has another issuer")
    } else if given(&question.client_id).is_some_and(|client_id| client_id != claims.aud) {
        Some("the token has another audience than client_id")
    } else if claims.exp <= now {
        Some("the token has expired")
    } else if !claims.nbf.as_ref().is_none_or(has_begun) {
        Some("the token is not valid yet")
    } else {
        match Identity::load(call.txn, &call.namespace.id, &claims.sub)? {
            Some(identity) => identity.is_disabled().then_some("the entity is disabled"),
            None => Some("the entity was not found"),
        }
    })
}
