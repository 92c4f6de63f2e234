//! `sys/mounts`, `sys/auth`, `sys/remount` and `sys/internal/ui/mounts`.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tuning::{Retuning, Tuning};
use super::{AUTH_PREFIX, Mount, SYSTEM, TOKEN, table};
use crate::backend::Operation::{Delete, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Options, Reply, Result, Route, Storage};
use crate::storage::keys::MOVES;

/// Vault keeps these for itself, and so they stay free for what belongs there.
const RESERVED: [&str; 5] = ["sys/", "auth/", "audit/", "cubbyhole/", "identity/"];
const LONGEST_PATH: usize = 1024;

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("mounts", "Lists the secrets engines.").on(Read, list_engines),
        Route::new(
            "mounts/{path+}",
            "Reads, enables or disables a secrets engine. With /tune, reads or changes its settings.",
        )
        .on(Read, read)
        .on_choice(Write, |call| call.param("path").ends_with("/tune"), tune, enable)
        .on(Delete, disable),
        Route::new("auth", "Lists the auth methods.").on(Read, list_auth_methods),
        Route::new("auth/{method}/tune", "Reads or changes an auth method's settings.")
            .on(Read, |call, _: NoInput| show_tuning(call, &*existing(call, &auth_path(call))?))
            .on(Write, |call, change| retune(call, &auth_path(call), change))
            .access(Access::Sudo),
        Route::new("remount", "Moves a secrets engine, with its data.").on(Write, remount).access(Access::Sudo),
        Route::new("remount/status/{id}", "Tells how a move ended.").on(Read, remount_status),
        Route::new("internal/ui/mounts", "Lists the mounts that the caller can use.")
            .on(Read, list_usable)
            .access(Access::Public),
        Route::new("internal/ui/mounts/{path+}", "Describes the mount that serves a path, if the caller can use it.")
            .on(Read, read_usable)
            .access(Access::Public),
    ]
}

#[derive(Serialize)]
struct Shown<'m> {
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
    config: ShownTuning,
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
struct ShownTuning {
    #[serde(flatten)]
    tuning: Tuning,
    #[serde(skip_serializing_if = "Option::is_none")]
    token_type: Option<&'static str>,
}

fn show(mount: &Mount) -> Shown<'_> {
    let details = Details {
        accessor: &mount.accessor,
        uuid: &mount.uuid,
        config: ShownTuning { tuning: mount.tuning.clone(), token_type: mount.is_auth().then_some("default-service") },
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

fn list_engines(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data_and_top_level(&by_path(&table::all(call.txn, &call.mount.namespace)?, false))
}

fn list_auth_methods(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data_and_top_level(&by_path(&table::all(call.txn, &call.mount.namespace)?, true))
}

fn with_slash(path: &str) -> String {
    format!("{}/", path.trim_matches('/'))
}

fn auth_path(call: &Call<'_, '_>) -> String {
    format!("{AUTH_PREFIX}{}/", call.param("method"))
}

fn existing(call: &Call<'_, '_>, path: &str) -> Result<Arc<Mount>> {
    table::at(call.txn, &call.mount.namespace, path)?
        .ok_or_else(|| Error::Invalid(format!("No secret engine mount at {path}")))
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let path = call.param("path");
    match path.strip_suffix("/tune") {
        Some(path) => show_tuning(call, &*existing(call, &with_slash(path))?),
        None => Reply::data_and_top_level(&show(&*existing(call, &with_slash(path))?)),
    }
}

fn show_tuning(call: &Call<'_, '_>, mount: &Mount) -> Result<Reply> {
    #[derive(Serialize)]
    struct Tuned<'m> {
        description: &'m str,
        #[serde(skip_serializing_if = "Options::is_empty")]
        options: &'m Options,
        #[serde(flatten)]
        config: Option<ShownTuning>,
    }
    let (ttls, mut config) = (mount.lease_ttls(&call.node.settings), show(mount).details.map(|details| details.config));
    if let Some(ShownTuning { tuning, .. }) = &mut config {
        (tuning.default_lease_ttl, tuning.max_lease_ttl) = (ttls.default.as_secs(), ttls.max.as_secs());
    }
    Reply::data_and_top_level(&Tuned { description: &mount.description, options: &mount.options, config })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NewMount {
    #[serde(rename = "type")]
    kind: String,
    description: String,
    config: Retuning,
    options: Options,
    local: bool,
    plugin_name: String,
    plugin_version: String,
    seal_wrap: bool,
    external_entropy_access: bool,
}

fn enable(call: &mut Call<'_, '_>, mut new: NewMount) -> Result<Reply> {
    let path = usable_path(call.param("path"))?;
    let names = [&new.kind, &new.plugin_name, &new.config.plugin_name];
    let kind = names.into_iter().find(|name| !["", "plugin"].contains(&name.as_str()));
    let kind = kind.ok_or_else(|| Error::invalid("backend type must be specified as a string"))?.clone();
    let engine = call.backends.engine(&kind)?;
    let mut mount = Mount::new(&call.mount.namespace, path, engine.kind(), new.description, new.local);
    mount.options = new.config.options.clone().into_iter().chain(new.options).collect();
    engine.configure(&kind, &mut mount.options)?;
    new.config.plugin_version += &new.plugin_version;
    let warnings = new.config.apply(&mut mount.tuning, &call.node.settings)?;
    table::add(call.txn, &mount)?;
    let needs_hardware = [("seal_wrap", new.seal_wrap), ("external_entropy_access", new.external_entropy_access)];
    let ignored = needs_hardware
        .iter()
        .filter(|(_, is_set)| *is_set)
        .map(|(name, _)| format!("{name} has no effect with a Shamir seal"));
    Ok(Reply::empty().warn_if(warnings).warn_if(ignored))
}

fn usable_path(path: &str) -> Result<String> {
    let path = with_slash(path);
    let is_odd = |segment: &str| ["", ".", ".."].contains(&segment) || segment.contains(char::is_control);
    let is_reserved = RESERVED.iter().any(|reserved| path.starts_with(reserved)) || path.ends_with("/tune/");
    if is_reserved || path.len() > LONGEST_PATH || path.split_terminator('/').any(is_odd) {
        return Err(Error::Invalid(format!("cannot mount {path:?}")));
    }
    Ok(path)
}

fn tune(call: &mut Call<'_, '_>, change: Retuning) -> Result<Reply> {
    retune(call, &with_slash(call.param("path").strip_suffix("/tune").unwrap_or_default()), change)
}

fn retune(call: &mut Call<'_, '_>, path: &str, change: Retuning) -> Result<Reply> {
    let before = existing(call, path)?;
    if before.kind == SYSTEM || before.kind == TOKEN && !change.options.is_empty() {
        return Err(Error::Invalid(format!("cannot tune {path:?} in this way")));
    }
    let mut mount = Mount::clone(&before);
    let warnings = change.apply(&mut mount.tuning, &call.node.settings)?;
    mount.description = change.description.unwrap_or(mount.description);
    mount.options.extend(change.options);
    mount.options.retain(|_, value| !value.is_empty());
    if mount.options != before.options {
        let mut storage = Storage::new(call.txn, mount.storage_prefix());
        call.backends.engine(&mount.kind)?.reconfigure(&mut storage, &before.options, &mount.options)?;
    }
    table::update(call.txn, &mount)?;
    Ok(Reply::empty().warn_if(warnings))
}

fn disable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let path = with_slash(call.param("path"));
    if RESERVED.iter().any(|reserved| path.starts_with(reserved)) {
        return Err(Error::Invalid(format!("cannot unmount {path:?}")));
    }
    if let Some(mount) = table::at(call.txn, &call.mount.namespace, &path)? {
        table::remove(call.txn, &mount)?;
        call.txn.delete_prefix(mount.storage_prefix())?;
    }
    Ok(Reply::empty())
}

#[derive(Deserialize)]
struct Remount {
    from: String,
    to: String,
}

/// A move is one transaction, but clients ask afterwards how it went.
#[derive(Serialize, Deserialize)]
struct Move {
    source_mount: String,
    target_mount: String,
    status: String,
}

#[derive(Serialize)]
struct ShownMove<'m> {
    migration_id: &'m str,
    #[serde(skip_serializing_if = "Option::is_none")]
    migration_info: Option<&'m Move>,
}

fn remount(call: &mut Call<'_, '_>, remount: Remount) -> Result<Reply> {
    let from = with_slash(&remount.from);
    let mount = table::at(call.txn, &call.mount.namespace, &from)?;
    let mount = mount.ok_or_else(|| Error::Invalid(format!("no matching mount at {from:?}")))?;
    if [SYSTEM, TOKEN].contains(&mount.kind.as_str()) {
        return Err(Error::Invalid(format!("cannot remount {from:?}")));
    }
    let moved = Mount { path: usable_path(&remount.to)?, ..Mount::clone(&mount) };
    table::remove(call.txn, &mount)?;
    table::add(call.txn, &moved)?;
    let id = crate::random::uuid().to_string();
    call.txn.put(
        &format!("{MOVES}{id}"),
        &Move { source_mount: from, target_mount: moved.path, status: "success".into() },
    )?;
    Reply::data_and_top_level(&ShownMove { migration_id: &id, migration_info: None })
}

fn remount_status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let id = call.param("id");
    let found = call.txn.get_once::<Move>(&format!("{MOVES}{id}"))?.ok_or(Error::NotFound)?;
    Reply::data_and_top_level(&ShownMove { migration_id: id, migration_info: Some(&found) })
}

fn list_usable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut mounts = table::all(call.txn, &call.mount.namespace)?;
    mounts.retain(|mount| match call.caller {
        Some(caller) => caller.acl.allows_anything_under(&mount.path),
        None => mount.tuning.listing_visibility == "unauth",
    });
    let mut listed = BTreeMap::from([("auth", by_path(&mounts, true)), ("secret", by_path(&mounts, false))]);
    if call.caller.is_none() {
        listed.values_mut().flat_map(BTreeMap::values_mut).for_each(|shown| shown.details = None);
    }
    Reply::data(&listed)
}

/// A mount that does not exist and one that the caller cannot use look the same.
fn read_usable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let (acl, path) = (&call.caller()?.acl, with_slash(call.param("path")));
    let mount =
        table::serving(call.txn, &call.mount.namespace, &path)?.filter(|mount| acl.allows_anything_under(&mount.path));
    let mount = mount.ok_or_else(|| {
        Error::Forbidden(format!(
            "preflight capability check returned 403: no mount that this token can use serves {path:?}"
        ))
    })?;
    let mut shown = show(&mount);
    shown
        .details
        .iter_mut()
        .for_each(|details| details.path = mount.path.strip_prefix(AUTH_PREFIX).or(Some(&mount.path)));
    Reply::data(&shown)
}
