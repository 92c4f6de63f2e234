//! The routes about mounts, and enabling, tuning and disabling one.

use std::sync::Arc;

use serde::Deserialize;

use super::moving::{remount, remount_status};
use super::shown::{list_auth_methods, list_engines, list_usable, read_usable, show, show_tuning};
use super::tuning::Retuning;
use super::{AUTH_PREFIX, Mount, SYSTEM, closing, table};
use crate::agenda::Work;
use crate::backend::Operation::{Delete, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Options, Reply, Result, Route, Storage};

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
        .on(Read, |call, _: NoInput| read(call, call.param("path")))
        .on_choice(Write, is_tuning, |call, change| tune(call, call.param("path"), change), enable_engine)
        .on(Delete, disable_engine),
        Route::new("auth", "Lists the auth methods.").on(Read, list_auth_methods),
        Route::new(
            "auth/{path+}",
            "Reads, enables or disables an auth method. With /tune, reads or changes its settings.",
        )
        .on(Read, |call, _: NoInput| read(call, &auth_path(call)))
        .on_choice(Write, is_tuning, |call, change| tune(call, &auth_path(call), change), enable_method)
        .on(Delete, |call, _: NoInput| disable(call, &with_slash(&auth_path(call))))
        .access(Access::Sudo),
        Route::new("remount", "Moves a secrets engine or an auth method, with its data.")
            .on(Write, remount)
            .access(Access::Sudo),
        Route::new("remount/status/{id}", "Tells how a move ended.").on(Read, remount_status),
        Route::new("internal/ui/mounts", "Lists the mounts that the caller can use.")
            .on(Read, list_usable)
            .access(Access::Public),
        Route::new("internal/ui/mounts/{path+}", "Describes the mount that serves a path, if the caller can use it.")
            .on(Read, read_usable)
            .access(Access::Public),
    ]
}

pub(super) fn with_slash(path: &str) -> String {
    format!("{}/", path.trim_matches('/'))
}

fn auth_path(call: &Call<'_, '_>) -> String {
    [AUTH_PREFIX, call.param("path")].concat()
}

fn is_tuning(call: &Call<'_, '_>) -> bool {
    call.param("path").ends_with("/tune")
}

fn existing(call: &Call<'_, '_>, path: &str) -> Result<Arc<Mount>> {
    table::at(call.txn, &call.mount.namespace, path)?.ok_or_else(|| match path.strip_prefix(AUTH_PREFIX) {
        Some(path) => Error::Invalid(format!("No auth engine at {path}")),
        None => Error::Invalid(format!("No secret engine mount at {path}")),
    })
}

fn read(call: &Call<'_, '_>, path: &str) -> Result<Reply> {
    match path.strip_suffix("/tune") {
        Some(path) => show_tuning(call, &*existing(call, &with_slash(path))?),
        None => Reply::data_and_top_level(&show(&*existing(call, &with_slash(path))?)),
    }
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

impl NewMount {
    fn kind(&self) -> Result<&str> {
        let mut names = [&self.kind, &self.plugin_name, &self.config.plugin_name].into_iter().map(String::as_str);
        let kind = names.find(|name| !["", "plugin"].contains(name));
        kind.ok_or_else(|| Error::invalid("backend type must be specified as a string"))
    }

    fn at(&self, call: &Call<'_, '_>, path: String, kind: &str) -> Mount {
        let mount = Mount::new(&call.mount.namespace, path, kind, self.description.clone(), self.local);
        Mount { options: self.config.options.clone().into_iter().chain(self.options.clone()).collect(), ..mount }
    }
}

fn enable_engine(call: &mut Call<'_, '_>, new: NewMount) -> Result<Reply> {
    let path = usable_path(call.param("path"), false)?;
    let engine = call.backends.engine(new.kind()?)?;
    let mut mount = new.at(call, path, engine.kind());
    engine.configure(new.kind()?, &mut mount.options)?;
    enable(call, mount, new)
}

fn enable_method(call: &mut Call<'_, '_>, new: NewMount) -> Result<Reply> {
    let mount = new.at(call, usable_path(&auth_path(call), true)?, call.backends.method(new.kind()?)?.kind());
    enable(call, mount, new)
}

fn enable(call: &mut Call<'_, '_>, mut mount: Mount, mut new: NewMount) -> Result<Reply> {
    new.config.plugin_version += &new.plugin_version;
    let warnings = new.config.apply(&mut mount, &call.node.settings)?;
    table::add(call.txn, &mut mount)?;
    let needs_hardware = [("seal_wrap", new.seal_wrap), ("external_entropy_access", new.external_entropy_access)];
    let ignored = needs_hardware
        .iter()
        .filter(|(_, is_set)| *is_set)
        .map(|(name, _)| format!("{name} has no effect with a Shamir seal"));
    Ok(Reply::empty().warn_if(warnings).warn_if(ignored))
}

pub(super) fn usable_path(path: &str, is_auth: bool) -> Result<String> {
    let path = with_slash(path);
    let is_odd = |segment: &str| ["", ".", ".."].contains(&segment) || segment.contains(char::is_control);
    let is_reserved = match is_auth {
        true => path == AUTH_PREFIX,
        false => RESERVED.iter().any(|reserved| path.starts_with(reserved)),
    } || path.ends_with("/tune/");
    if is_reserved || path.len() > LONGEST_PATH || path.split_terminator('/').any(is_odd) {
        return Err(Error::Invalid(format!("cannot mount {path:?}")));
    }
    Ok(path)
}

fn tune(call: &mut Call<'_, '_>, path: &str, mut change: Retuning) -> Result<Reply> {
    let path = with_slash(path.strip_suffix("/tune").unwrap_or_default());
    let before = existing(call, &path)?;
    if before.kind == SYSTEM || before.is_builtin() && !change.options.is_empty() {
        return Err(Error::Invalid(format!("cannot tune {path:?} in this way")));
    }
    let mut mount = Mount::clone(&before);
    let warnings = change.apply(&mut mount, &call.node.settings)?;
    mount.description = change.description.unwrap_or(mount.description);
    mount.options.extend(change.options);
    mount.options.retain(|_, value| !value.is_empty());
    if mount.options != before.options && !mount.is_auth() {
        let mut storage = Storage::new(call.txn, mount.storage_prefix());
        call.backends.engine(&mount.kind)?.reconfigure(&mut storage, &before.options, &mount.options)?;
    }
    table::update(call.txn, &mount)?;
    Ok(Reply::empty().warn_if(warnings))
}

fn disable(call: &mut Call<'_, '_>, path: &str) -> Result<Reply> {
    match table::at(call.txn, &call.mount.namespace, path)? {
        Some(mount) if mount.is_builtin() => Err(Error::Invalid(format!("cannot unmount {path:?}"))),
        Some(mount) if closing::begin_closing(call.txn, &mount, call.now)? => {
            Ok(Reply::after(Work::Mount { accessor: mount.accessor.clone() }))
        }
        _ => Ok(Reply::empty()),
    }
}

/// Auth methods are disabled only where that needs `sudo`.
fn disable_engine(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let path = with_slash(call.param("path"));
    if RESERVED.iter().any(|reserved| path.starts_with(reserved)) {
        return Err(Error::Invalid(format!("cannot unmount {path:?}")));
    }
    disable(call, &path)
}
