//! Mounts as the API shows them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::routes::with_slash;
use super::{AUTH_PREFIX, Mount, Tuning, table};
use crate::backend::{Call, Error, NoInput, Options, Reply, Result, TokenType};
use crate::{lockout, namespace};

#[derive(Serialize)]
pub(super) struct Shown<'m> {
    #[serde(rename = "type")]
    kind: &'m str,
    description: &'m str,
    options: Option<&'m Options>,
    /// Left out for callers without a token.
    #[serde(flatten)]
    details: Option<Details<'m>>,
}

#[derive(Serialize)]
struct Details<'m> {
    accessor: &'m str,
    uuid: &'m str,
    config: ShownTuning<'m>,
    local: bool,
    seal_wrap: bool,
    external_entropy_access: bool,
    plugin_version: &'m str,
    running_plugin_version: &'m str,
    running_sha256: &'m str,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<&'m str>,
}

#[derive(Serialize)]
struct ShownTuning<'m> {
    default_lease_ttl: u64,
    max_lease_ttl: u64,
    force_no_cache: bool,
    #[serde(skip_serializing_if = "str::is_empty")]
    listing_visibility: &'m str,
    /// Those that are not empty.
    #[serde(flatten)]
    lists: BTreeMap<&'static str, &'m Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_type: Option<TokenType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_lockout_config: Option<&'m lockout::Tuning>,
}

impl<'m> ShownTuning<'m> {
    fn of(mount: &'m Mount) -> Self {
        let tuning @ &Tuning { default_lease_ttl, max_lease_ttl, force_no_cache, token_type, .. } = &mount.tuning;
        let lists = [
            ("audit_non_hmac_request_keys", &tuning.audit_non_hmac_request_keys),
            ("audit_non_hmac_response_keys", &tuning.audit_non_hmac_response_keys),
            ("passthrough_request_headers", &tuning.passthrough_request_headers),
            ("allowed_response_headers", &tuning.allowed_response_headers),
        ];
        let token_type = if token_type == TokenType::Default { TokenType::DefaultService } else { token_type };
        Self {
            default_lease_ttl,
            max_lease_ttl,
            force_no_cache,
            listing_visibility: &tuning.listing_visibility,
            lists: lists.into_iter().filter(|(_, list)| !list.is_empty()).collect(),
            token_type: mount.is_auth().then_some(token_type),
            user_lockout_config: Some(&tuning.user_lockout_config).filter(|config| !config.is_empty()),
        }
    }
}

pub(super) fn show(mount: &Mount) -> Shown<'_> {
    let details = Details {
        accessor: &mount.accessor,
        uuid: &mount.uuid,
        config: ShownTuning::of(mount),
        local: mount.local,
        seal_wrap: false,
        external_entropy_access: false,
        plugin_version: "",
        running_plugin_version: concat!("v", env!("CARGO_PKG_VERSION"), "+builtin.strongroom"),
        running_sha256: "",
        path: None,
    };
    let options = (!mount.options.is_empty()).then_some(&mount.options);
    Shown { kind: &mount.kind, description: &mount.description, options, details: Some(details) }
}

/// Auth methods or secrets engines, by the path that they are listed under.
fn by_path(mounts: &[Arc<Mount>], auth: bool) -> BTreeMap<&str, Shown<'_>> {
    let mounts = mounts.iter().filter(|mount| mount.is_auth() == auth);
    mounts.map(|mount| (mount.path.strip_prefix(AUTH_PREFIX).unwrap_or(&mount.path), show(mount))).collect()
}

pub(super) fn list_engines(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data_and_top_level(&by_path(&table::all(call.txn, &call.mount.namespace)?, false))
}

pub(super) fn list_auth_methods(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data_and_top_level(&by_path(&table::all(call.txn, &call.mount.namespace)?, true))
}

pub(super) fn show_tuning(call: &Call<'_, '_>, mount: &Mount) -> Result<Reply> {
    #[derive(Serialize)]
    struct Tuned<'m, L> {
        description: &'m str,
        #[serde(skip_serializing_if = "Options::is_empty")]
        options: &'m Options,
        #[serde(flatten)]
        config: ShownTuning<'m>,
        #[serde(flatten)]
        lockout: Option<L>,
    }
    let (ttls, mut config) = (mount.lease_ttls(&call.node.settings), ShownTuning::of(mount));
    (config.default_lease_ttl, config.max_lease_ttl) = (ttls.default.as_secs(), ttls.max.as_secs());
    config.user_lockout_config = None;
    let lockout = mount.tuning.user_lockout_config.shown(&mount.kind, &call.node.settings);
    Reply::data_and_top_level(&Tuned { description: &mount.description, options: &mount.options, config, lockout })
}

pub(super) fn list_usable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut mounts = table::all(call.txn, &call.mount.namespace)?;
    mounts.retain(|mount| match call.caller {
        Some(caller) => caller.can_use(call.namespace, mount),
        None => mount.tuning.listing_visibility == "unauth",
    });
    let mut listed = BTreeMap::from([("auth", by_path(&mounts, true)), ("secret", by_path(&mounts, false))]);
    if call.caller.is_none() {
        listed.values_mut().flat_map(BTreeMap::values_mut).for_each(|shown| shown.details = None);
    }
    Reply::data(&listed)
}

/// A mount that does not exist and one that the caller cannot use look the same.
pub(super) fn read_usable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let (caller, path) = (call.caller()?, with_slash(call.param("path")));
    let (namespace, within) = namespace::resolve(call.txn, call.namespace.clone().into(), &path)?;
    let mount = table::serving(call.txn, &namespace.id, within)?.filter(|mount| caller.can_use(&namespace, mount));
    let mount = mount.ok_or_else(|| {
        Error::Forbidden(format!(
            "preflight capability check returned 403: no mount that this token can use serves {path:?}"
        ))
    })?;
    // Clients cut this off the path that they asked about.
    let shown_path =
        [&path[..path.len() - within.len()], mount.path.strip_prefix(AUTH_PREFIX).unwrap_or(&mount.path)].concat();
    let mut shown = show(&mount);
    shown.details.iter_mut().for_each(|details| details.path = Some(&shown_path));
    Reply::data(&shown)
}
