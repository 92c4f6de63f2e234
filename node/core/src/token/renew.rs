//! Renewing a token, under the rules that its role or its auth method has now.

use std::time::Duration;

use zeroize::Zeroizing;

use super::login::lesser;
use super::{Found, Token, role};
use crate::backend::{Call, Error, Reply, Result, Session};
use crate::{identity, mount};

pub(super) fn extend(
    call: &mut Call<'_, '_>,
    found: &Found,
    id: Zeroizing<String>,
    increment: Duration,
) -> Result<Reply> {
    let mut token = Token::clone(&found.token);
    Error::refuse_if([
        (token.is_batch, "batch tokens cannot be renewed"),
        (!token.lifetime.renewable, "lease is not renewable"),
    ])?;
    let mount = match token.origin.as_ref().filter(|_| token.login.is_some()) {
        Some(origin) => mount::by_accessor(call.txn, &origin.tenure.accessor)?,
        None => mount::serving(call.txn, &token.namespace, mount::TOKEN_PATH)?,
    };
    let mount = mount.ok_or_else(|| Error::internal("the token's mount is missing"))?;
    let usual =
        Call::internally(call.node, call.txn, call.errands, &mount, call.now, |call| reconsider(call, &mut token))?;
    let wanted = if increment.is_zero() { usual } else { increment };
    let capped = token.lifetime.renew(wanted, &mount.lease_ttls(&call.node.settings), call.now)?;
    token.save(call.txn, &found.hash, Some(&found.token))?;
    Ok(Reply::auth(token.auth(call, id, found.ancestors == 0)?).warn_if(capped))
}

/// Brings its limits up to date, on the mount that made it. Returns the TTL that it gets if it asks for none, or zero.
fn reconsider(call: &mut Call<'_, '_>, token: &mut Token) -> Result<Duration> {
    if let Some(remembered) = &token.login {
        let session =
            Session { policies: &token.policies, metadata: &token.meta.clone().unwrap_or_default(), remembered };
        let renewal = call.backends.method(&call.mount.kind)?.renew(call, &session)?;
        if let Some(groups) = &renewal.groups {
            identity::refresh_groups(call.txn, call.mount, &token.entity_id, groups, call.now)?;
        }
        token.lifetime.follow(&renewal.settings);
        return Ok(Duration::from_secs(renewal.settings.token_ttl));
    }
    if !token.role.is_empty() {
        let gone = || Error::Invalid(format!("original token role {:?} could not be found, not renewing", token.role));
        let (role, own_period) = (role::load(call, &token.role)?.ok_or_else(gone)?, token.own_period);
        token.lifetime.follow(&role.tokens);
        token.lifetime.period = lesser(token.lifetime.period, own_period);
    }
    Ok(Duration::ZERO)
}
