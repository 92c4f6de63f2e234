//! Making tokens, and the rules that keep a child within its parent's rights.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Deserialize;
use strongroom_common::token::SERVICE_PREFIX;
use zeroize::Zeroizing;

use super::{Caller, Lifetime, Parent, Token, find_by_hash, remove};
use crate::backend::{Auth, Call, Error, Reply, Result, Span};
use crate::policy::{self, DEFAULT, ROOT};
use crate::random::base62;
use crate::storage::Transaction;
use crate::storage::keys::{ROOT_NAMESPACE, TOKENS};
use crate::time::Time;

const RANDOM_LENGTH: usize = 24;
/// Each request checks all its token's ancestors.
const MOST_ANCESTORS: usize = 512;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct NewToken {
    id: Zeroizing<String>,
    policies: Vec<String>,
    meta: Option<BTreeMap<String, String>>,
    no_parent: bool,
    no_default_policy: bool,
    renewable: Option<bool>,
    ttl: Span,
    /// The old name for `ttl`.
    lease: Span,
    explicit_max_ttl: Span,
    period: Span,
    display_name: String,
    num_uses: u64,
    #[serde(rename = "type")]
    kind: String,
    entity_alias: String,
    role_name: String,
}

/// The first token of a cluster.
pub(crate) fn create_root(txn: &mut Transaction<'_>) -> Result<Zeroizing<String>> {
    let id = new_id();
    let token = Token {
        namespace: ROOT_NAMESPACE.into(),
        policies: vec![ROOT.into()],
        uses_left: 0,
        accessor: base62(RANDOM_LENGTH),
        serial: base62(RANDOM_LENGTH),
        parent: None,
        path: "auth/token/root".into(),
        display_name: "root".into(),
        meta: None,
        lifetime: Lifetime { issued: Time::now(), ..Lifetime::default() },
    };
    token.save(txn, &txn.blind(TOKENS, &id), None)?;
    Ok(id)
}

pub(super) fn create(call: &mut Call<'_, '_>, new: NewToken) -> Result<Reply> {
    if new.no_parent && !call.sudo {
        return Err(Error::invalid("root or sudo privileges required to create orphan token"));
    }
    let orphan = new.no_parent;
    issue(call, new, orphan, "create")
}

pub(super) fn create_orphan(call: &mut Call<'_, '_>, new: NewToken) -> Result<Reply> {
    issue(call, new, true, "create-orphan")
}

fn issue(call: &mut Call<'_, '_>, new: NewToken, orphan: bool, route: &str) -> Result<Reply> {
    let caller = call.caller()?;
    let parent = &caller.found;
    let refusals = [
        (parent.token.uses_left > 0, "restricted use token cannot generate child tokens"),
        (!["", "service"].contains(&new.kind.as_str()), "only tokens of the type \"service\" are supported"),
        (!new.role_name.is_empty() || !new.entity_alias.is_empty(), "role_name and entity_alias are not supported"),
        (!new.period.0.is_zero() && !call.sudo, "root or sudo privileges required to create periodic token"),
        (!new.id.is_empty() && !call.sudo, "root or sudo privileges required to specify token id"),
        (
            new.id.contains(|c: char| c == '.' || !c.is_ascii_graphic()),
            "a custom token ID takes only visible ASCII, and no '.'",
        ),
        (
            !orphan && parent.ancestors >= MOST_ANCESTORS,
            "a token cannot have more than 512 ancestors; create an orphan",
        ),
    ];
    if let Some((_, refusal)) = refusals.into_iter().find(|(applies, _)| *applies) {
        return Err(Error::invalid(refusal));
    }
    let policies = policies(caller, call.sudo, &new)?;
    let is_root = policies == [ROOT];
    let (lifetime, capped) = lifetime(call, &new, is_root)?;
    let mut warnings = Vec::from_iter(capped);
    for name in &policies {
        if !policy::exists(call.txn, &parent.token.namespace, name)? {
            warnings.push(format!("Policy {name:?} does not exist"));
        }
    }

    let has_own_id = !new.id.is_empty();
    let id = if has_own_id { new.id } else { new_id() };
    let hash = call.txn.blind(TOKENS, &id);
    if has_own_id {
        if find_by_hash(call.txn, hash.clone(), call.now)?.is_some() {
            return Err(Error::invalid("cannot create a token with a duplicate ID"));
        }
        remove::remove(call.txn, &hash, false)?;
    }
    let token = Token {
        namespace: parent.token.namespace.clone(),
        policies,
        uses_left: new.num_uses,
        accessor: base62(RANDOM_LENGTH),
        serial: base62(RANDOM_LENGTH),
        parent: (!orphan).then(|| Parent { hash: parent.hash.clone(), serial: parent.token.serial.clone() }),
        path: format!("{}{route}", call.mount.path),
        display_name: display_name(&new.display_name),
        meta: new.meta,
        lifetime,
    };
    token.save(call.txn, &hash, None)?;
    let auth = Auth { needs_envelope: !has_own_id && !is_root, ..token.auth(id, orphan, call.now) };
    Ok(Reply::auth(auth).warn_if(warnings))
}

fn new_id() -> Zeroizing<String> {
    [SERVICE_PREFIX, &Zeroizing::new(base62(RANDOM_LENGTH))].concat().into()
}

fn policies(parent: &Caller, sudo: bool, new: &NewToken) -> Result<Vec<String>> {
    let held = &parent.found.token.policies;
    let mut wanted: BTreeSet<_> = new.policies.iter().map(|name| policy::canonical_name(name)).collect();
    wanted.remove("");
    if wanted.is_empty() {
        wanted.extend(held.iter().cloned());
    } else if sudo || held.iter().any(|name| name == DEFAULT) {
        wanted.insert(DEFAULT.into());
    }
    if new.no_default_policy {
        wanted.remove(DEFAULT);
    }
    if !sudo && !wanted.iter().all(|name| held.contains(name)) {
        return Err(Error::invalid("child policies must be subset of parent"));
    }
    match wanted.contains(ROOT) {
        true if parent.acl.is_root() => Ok(vec![ROOT.into()]),
        true => Err(Error::invalid("root tokens may not be created without parent token being root")),
        false => Ok(wanted.into_iter().collect()),
    }
}

fn lifetime(call: &Call<'_, '_>, new: &NewToken, is_root: bool) -> Result<(Lifetime, Option<String>)> {
    let (explicit_max_ttl, period) = (new.explicit_max_ttl.0, new.period.0);
    let mut lifetime = Lifetime { issued: call.now, explicit_max_ttl, period, ..Lifetime::default() };
    let wanted = if new.ttl.0.is_zero() { new.lease.0 } else { new.ttl.0 };
    if is_root && [wanted, explicit_max_ttl, period].iter().all(Duration::is_zero) {
        return match call.caller()?.found.token.lifetime.expires {
            Some(_) => Err(Error::invalid("expiring root tokens cannot create non-expiring root tokens")),
            None => Ok((lifetime, None)),
        };
    }
    let capped = lifetime.grant(wanted, &call.mount.lease_ttls(&call.node.settings), call.now);
    lifetime.creation_ttl = lifetime.expires.unwrap_or_default().since(call.now);
    lifetime.renewable = new.renewable.unwrap_or(true);
    Ok((lifetime, capped))
}

fn display_name(given: &str) -> String {
    let name = format!("token-{given}").replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    name.trim_end_matches('-').into()
}
