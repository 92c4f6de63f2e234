//! Disabling a mount. It stops serving at once, and so do the tokens that it made. Its data stays until all its leases
//! have been revoked, since revoking may need it.

use super::{Mount, table};
use crate::agenda::{self, Work};
use crate::error::Result;
use crate::lease::{self, Ending};
use crate::quota;
use crate::storage::{Transaction, keys};
use crate::time::Time;
use crate::unsealed::Unsealed;

/// Returns whether it has leases, and so stays until [`close`] has succeeded. The agenda sees to that, if no one else.
pub(crate) fn begin_closing(txn: &mut Transaction<'_>, mount: &Mount, now: Time) -> Result<bool> {
    if !lease::has_any(txn, mount)? {
        return forget(txn, mount).map(|()| false);
    }
    if !mount.is_closing {
        agenda::add(txn, now.plus(agenda::HEAD_START), Work::Mount { accessor: mount.accessor.clone() })?;
    }
    table::update(txn, &Mount { is_closing: true, ..mount.clone() }).map(|()| true)
}

pub(crate) async fn close(node: &Unsealed, accessor: &str) -> Result<()> {
    while agenda::transact(node, |txn, _| match table::by_accessor(txn, accessor)?.filter(|mount| mount.is_closing) {
        Some(mount) if lease::has_any(txn, &mount)? => Ok(true),
        Some(mount) => forget(txn, &mount).map(|()| false),
        None => Ok(false),
    })
    .await?
    {
        lease::end_all(node, &lease::prefix_of_mount(accessor), Ending::Now).await?;
    }
    Ok(())
}

/// Removes it with its data.
pub(crate) fn forget(txn: &mut Transaction<'_>, mount: &Mount) -> Result<()> {
    table::remove(txn, mount)?;
    quota::mount_removed(txn, mount)?;
    if mount.is_auth() {
        txn.delete_prefix(&keys::lockouts(&mount.accessor))?;
    }
    txn.delete_prefix(mount.storage_prefix())
}
