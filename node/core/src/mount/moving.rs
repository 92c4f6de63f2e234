//! `sys/remount`.

use serde::{Deserialize, Serialize};

use super::routes::{usable_path, with_slash};
use super::{AUTH_PREFIX, Mount, table};
use crate::agenda::{self, Work};
use crate::backend::{Call, Error, NoInput, Reply, Result};
use crate::storage::keys::MOVES;
use crate::{lease, namespace, quota};

#[derive(Deserialize)]
pub(super) struct Remount {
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

/// Its data moves with it. Its leases and tokens end, since they name the old path.
pub(super) fn remount(call: &mut Call<'_, '_>, remount: Remount) -> Result<Reply> {
    let (from, to) = (with_slash(&remount.from), with_slash(&remount.to));
    let locate = |path| namespace::resolve(call.txn, call.namespace.clone().into(), path);
    let ((source, old_path), (target, new_path)) = (locate(&from)?, locate(&to)?);
    let mount = table::at(call.txn, &source.id, old_path)?.filter(|mount| !mount.is_closing);
    let mount = mount.ok_or_else(|| Error::Invalid(format!("no matching mount at {from:?}")))?;
    if mount.is_builtin() {
        return Err(Error::Invalid(format!("cannot remount {from:?}")));
    }
    Error::refuse_if([
        (source.is_closing || target.is_closing, "the namespace is being deleted"),
        (mount.is_auth() != new_path.starts_with(AUTH_PREFIX), "an auth method, and nothing else, lies under auth/"),
        (mount.is_auth() && source.id != target.id, "an auth method cannot leave the namespace of its entities"),
    ])?;
    let path = usable_path(new_path, mount.is_auth())?;
    let mut moved = Mount { path, namespace: target.id.clone(), moves: mount.moves + 1, ..Mount::clone(&mount) };
    table::remove(call.txn, &mount)?;
    table::add(call.txn, &mut moved)?;
    quota::mount_moved(call.txn, &mount, &moved)?;
    agenda::add(call.txn, call.now, Work::Leases { prefix: lease::prefix_of(&mount.tenure()) })?;
    let id = crate::random::uuid().to_string();
    call.txn.put(&key(call, &id), &Move { source_mount: from, target_mount: to, status: "success".into() })?;
    Reply::data_and_top_level(&ShownMove { migration_id: &id, migration_info: None })
}

pub(super) fn remount_status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let id = call.param("id");
    let found = call.txn.get_once::<Move>(&key(call, id))?.ok_or(Error::NotFound)?;
    Reply::data_and_top_level(&ShownMove { migration_id: id, migration_info: Some(&found) })
}

fn key(call: &Call<'_, '_>, id: &str) -> String {
    format!("{MOVES}{}/{id}", call.namespace.id)
}
