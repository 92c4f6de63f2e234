//! `sys/quotas/lease-count`, and its counters.
//!
//! A lease counts in every quota that covers it, in its own transaction, and only the most specific can refuse it.
//! Beside its total, a quota has a count for each mount, so that a mount can leave without its leases being read.

use serde::{Deserialize, Serialize};

use super::scope::{ScopeInput, namespace_of};
use super::table::Quota;
use super::{Limit, Table};
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Reply, Result, Route};
use crate::mount::{self, Mount};
use crate::storage::Transaction;
use crate::storage::keys::{LEASE_COUNTS, LEASE_QUOTAS};
use crate::{lease, namespace};

/// No mount has this accessor.
const TOTAL: &str = "";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Ceiling {
    max_leases: u64,
}

impl Limit for Ceiling {
    const KIND: &str = "lease-count";
    const KEY: &str = LEASE_QUOTAS;

    fn discard(txn: &mut Transaction<'_>, quota: &Quota<Self>) -> Result<()> {
        txn.delete_prefix(&quota.key(TOTAL))
    }
}

/// `path` is within the mount.
pub(crate) fn lease_added(txn: &mut Transaction<'_>, mount: &Mount, path: &str) -> Result<()> {
    let mut is_most_specific = true;
    each_reaching(txn, mount, |txn, quota| {
        if !quota.scope.covers_within(path) {
            return Ok(());
        }
        if std::mem::take(&mut is_most_specific) && quota.count(txn, TOTAL)? >= quota.limit.max_leases {
            let path = [&namespace_of(txn, mount)?.path, &mount.path, path].concat();
            return Err(Error::TooManyRequests(format!("request path \"{path}\": lease count quota exceeded")));
        }
        quota.recount(txn, mount, |count| count + 1)
    })
}

pub(crate) fn lease_removed(txn: &mut Transaction<'_>, mount: &Mount, path: &str) -> Result<()> {
    each_reaching(txn, mount, |txn, quota| match quota.scope.covers_within(path) {
        true => quota.recount(txn, mount, |count| count.saturating_sub(1)),
        false => Ok(()),
    })
}

/// Takes all of a mount's leases out of the counts. Their removal, later, then changes nothing.
pub(super) fn forget(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    each_reaching(txn, mount, |txn, quota| quota.recount(txn, mount, |_| 0))
}

fn each_reaching<'t>(
    txn: &mut Transaction<'t>,
    mount: &Mount,
    mut visit: impl FnMut(&mut Transaction<'t>, &Quota<Ceiling>) -> Result<()>,
) -> Result<()> {
    let Some(table) = Table::<Ceiling>::load(txn)? else { return Ok(()) };
    let namespace = namespace_of(txn, mount)?;
    table.reaching(&namespace.path).filter(|quota| quota.scope.reaches(mount)).try_for_each(|quota| visit(txn, quota))
}

impl Quota<Ceiling> {
    fn key(&self, accessor: &str) -> String {
        format!("{LEASE_COUNTS}{:016x}/{accessor}", self.id)
    }

    fn count(&self, txn: &Transaction<'_>, accessor: &str) -> Result<u64> {
        Ok(txn.get_once(&self.key(accessor))?.unwrap_or(0))
    }

    /// Changes a mount's count, and the total with it.
    fn recount(&self, txn: &mut Transaction<'_>, mount: &Mount, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let before = self.count(txn, &mount.accessor)?;
        let after = change(before);
        if after == before {
            return Ok(());
        }
        let total = (self.count(txn, TOTAL)? + after).saturating_sub(before);
        txn.put(&self.key(TOTAL), &total)?;
        if after == 0 { txn.delete(&self.key(&mount.accessor)) } else { txn.put(&self.key(&mount.accessor), &after) }
    }

    fn count_afresh(&self, txn: &mut Transaction<'_>) -> Result<()> {
        let scope = &self.scope;
        let (own, _) = namespace::resolve(txn, namespace::root(), &scope.namespace)?;
        for namespace in if scope.is_inheritable { namespace::under(txn, &own)? } else { vec![own] } {
            for mount in mount::all(txn, &namespace.id)?.iter().filter(|mount| scope.reaches(mount)) {
                let count = lease::count_under(txn, mount, scope.common_start(), |path| scope.covers_within(path))?;
                self.recount(txn, mount, |_| count)?;
            }
        }
        Ok(())
    }
}

pub(super) fn routes() -> [Route; 2] {
    [
        Route::new("quotas/lease-count", "Lists the quotas on leases.").on(List, Table::<Ceiling>::list),
        Route::new("quotas/lease-count/{name}", "Reads, writes or deletes a quota on leases.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, Table::<Ceiling>::delete),
    ]
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        max_leases: u64,
        counter: u64,
    }
    let quota = Table::<Ceiling>::named(call)?.ok_or(Error::NotFound)?;
    quota.show(Shown { max_leases: quota.limit.max_leases, counter: quota.count(call.txn, TOTAL)? })
}

fn write(call: &mut Call<'_, '_>, (scope, ceiling): (ScopeInput, Ceiling)) -> Result<Reply> {
    if ceiling.max_leases == 0 {
        return Err(Error::invalid("'max_leases' must be positive"));
    }
    if let Some(uncounted) = Table::put(call, &scope, ceiling, |old, new| old.scope == new.scope)? {
        uncounted.count_afresh(call.txn)?;
    }
    Ok(Reply::empty())
}
