//! A token as a look-up shows it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Found, Token};
use crate::backend::{Call, Cidr, Reply, Result, Time};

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
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    bound_cidrs: &'t [Cidr],
    #[serde(skip_serializing_if = "Option::is_none")]
    identity_policies: Option<&'t [String]>,
    #[serde(skip_serializing_if = "str::is_empty")]
    namespace_path: &'t str,
    #[serde(skip_serializing_if = "str::is_empty")]
    role: &'t str,
}

pub(super) fn show(call: &Call<'_, '_>, found: &Found, id: &str) -> Result<Reply> {
    let Token {
        accessor, display_name, meta, path, policies, lifetime, uses_left, entity_id, bound_cidrs, role, ..
    } = &*found.token;
    let identity = found.token.identity(call.txn)?;
    // This very request spends one of the caller's uses.
    let is_caller = call.caller()?.found.hash == found.hash;
    Reply::data(&Shown {
        id,
        accessor,
        creation_time: lifetime.issued.unix_seconds(),
        creation_ttl: lifetime.creation_ttl.as_secs(),
        display_name,
        entity_id,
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
        kind: found.token.kind(),
        bound_cidrs,
        identity_policies: identity.as_ref().map(|identity| identity.policies()),
        namespace_path: &found.namespace.path,
        role,
    })
}
