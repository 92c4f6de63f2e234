//! `sys/locked-users`.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::{Ledger, Rule};
use crate::backend::Operation::{Read, Write};
use crate::backend::{Call, NoInput, Reply, Route};
use crate::error::Result;
use crate::{mount, namespace};

#[derive(Deserialize)]
struct Filter {
    #[serde(default)]
    mount_accessor: String,
}

#[derive(Serialize)]
struct Locked {
    by_namespace: Vec<InNamespace>,
    total: usize,
}

#[derive(Serialize)]
struct InNamespace {
    namespace_id: String,
    namespace_path: String,
    counts: usize,
    mount_accessors: Vec<InMount>,
}

#[derive(Serialize)]
struct InMount {
    mount_accessor: String,
    counts: usize,
    alias_identifiers: Vec<String>,
}

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("locked-users", "Lists who is locked out, in this namespace and those below it.").on(Read, list),
        Route::new("locked-users/{mount_accessor}/unlock/{alias_identifier+}", "Lifts a lockout.")
            .on(Write, unlock)
            .ignoring_case(),
    ]
}

fn list(call: &mut Call<'_, '_>, Filter { mount_accessor: wanted }: Filter) -> Result<Reply> {
    let mut by_namespace = Vec::new();
    for namespace in namespace::under(call.txn, call.namespace)? {
        if !wanted.is_empty() && namespace.id != call.namespace.id {
            continue;
        }
        let mut mount_accessors = Vec::new();
        for mount in mount::all(call.txn, &namespace.id)? {
            let is_wanted = wanted.is_empty() || wanted == mount.accessor;
            let Some(rule) = Rule::of(&mount, &call.node.settings).filter(|_| is_wanted) else { continue };
            let alias_identifiers = Ledger::of(&mount).locked_names(call.txn, &rule, call.now)?;
            if let counts @ 1.. = alias_identifiers.len() {
                mount_accessors.push(InMount { mount_accessor: mount.accessor.clone(), counts, alias_identifiers });
            }
        }
        mount_accessors.sort_by_key(|mount| Reverse(mount.counts));
        by_namespace.push(InNamespace {
            namespace_id: namespace.id.clone(),
            namespace_path: namespace.path.clone(),
            counts: mount_accessors.iter().map(|mount| mount.counts).sum(),
            mount_accessors,
        });
    }
    by_namespace.sort_by_key(|namespace| Reverse(namespace.counts));
    Reply::data(&Locked { total: by_namespace.iter().map(|namespace| namespace.counts).sum(), by_namespace })
}

/// Succeeds also if nobody is locked. A mount of another namespace counts as one that does not exist.
fn unlock(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mount = mount::by_accessor(call.txn, call.param("mount_accessor"))?;
    if let Some(mount) = mount.filter(|mount| mount.namespace == call.namespace.id) {
        let name = call.param("alias_identifier");
        // A role ID is a credential, and exact. All other names are people's.
        let name = if mount.kind == "approle" { name.to_owned() } else { name.to_lowercase() };
        Ledger::of(&mount).forget(call.txn, &name)?;
    }
    Ok(Reply::empty())
}
