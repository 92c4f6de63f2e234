//! Quotas on the rate of requests and on the number of leases, by path.

mod config;
mod leases;
mod limiter;
mod rates;
mod scope;
mod table;

pub(crate) use leases::{lease_added, lease_removed};
pub(crate) use limiter::Limiter;
pub(crate) use rates::{Refused, admit, limits_rates};
use scope::Scope;
use table::{Limit, Table};

use crate::backend::{Result, Route};
use crate::mount::Mount;
use crate::namespace::Namespace;
use crate::storage::Transaction;

pub(crate) fn routes() -> Vec<Route> {
    rates::routes().into_iter().chain(leases::routes()).chain([config::route()]).collect()
}

/// Its quotas go with it, and its leases count no longer.
pub(crate) fn mount_removed(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    leases::forget(txn, mount)?;
    let namespace = scope::namespace_of(txn, mount)?;
    rescope(txn, |scope| (!scope.is_in(&namespace, mount)).then(|| scope.clone()))
}

/// Its quotas follow it. Its leases do not, since a move ends them.
pub(crate) fn mount_moved(txn: &mut Transaction<'_>, from: &Mount, to: &Mount) -> Result<()> {
    leases::forget(txn, from)?;
    let (old, new) = (scope::namespace_of(txn, from)?, scope::namespace_of(txn, to)?);
    rescope(txn, |scope| Some(if scope.is_in(&old, from) { scope.moved(&new, to) } else { scope.clone() }))
}

/// Its mounts have been removed before.
pub(crate) fn namespace_removed(txn: &mut Transaction<'_>, namespace: &Namespace) -> Result<()> {
    rescope(txn, |scope| (!scope.namespace.starts_with(&namespace.path)).then(|| scope.clone()))
}

/// Gives each quota the scope that `change` returns for it, or deletes it.
fn rescope(txn: &mut Transaction<'_>, change: impl Fn(&Scope) -> Option<Scope>) -> Result<()> {
    Table::<rates::Rate>::rescope(txn, &change)?;
    Table::<leases::Ceiling>::rescope(txn, &change)
}
