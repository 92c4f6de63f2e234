//! The routes that manage a role as a whole, and its role ID.

use serde::{Deserialize, Serialize};
use strongroom_core::backend::Operation::{Delete, List, Read, Write};
use strongroom_core::backend::{Call, Error, NoInput, Page, Reply, Result, Route, TokenChange};

use super::role::{NAMES, Role, RoleChange};
use super::{GivenId, ROLE_NAME, role_route};
use crate::names;

pub type Change = (RoleChange, TokenChange);

#[derive(Deserialize)]
struct NewRoleId {
    role_id: GivenId,
}

#[derive(Serialize)]
struct ShownRoleId<'r> {
    role_id: &'r str,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("role", "Lists the roles.").on(List, |call, page: Page| names::list(call, NAMES, &page)),
        role_route("role/{role_name}", "Creates, changes, reads or deletes a role.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, delete)
            .existence_check(|call| Ok(Role::in_path(call)?.is_some())),
        role_route("role/{role_name}/role-id", "Reads or replaces a role's role ID.")
            .on(Read, read_role_id)
            .on(Write, write_role_id),
    ]
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&Role::in_path(call)?.ok_or(Error::NotFound)?.shown())
}

fn write(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    if Role::in_path(call)?.is_some() {
        return update(call, change);
    }
    let name = names::in_path(call, ROLE_NAME);
    names::check(&name, ROLE_NAME)?;
    save(call, Role::new(name, change.0.local_secret_ids == Some(true)), None, change)
}

/// Changes the role in the path, which must exist.
pub fn update(call: &mut Call<'_, '_>, change: Change) -> Result<Reply> {
    let before = Role::required(call)?;
    save(call, Role::clone(&before), Some(&before), change)
}

fn save(call: &mut Call<'_, '_>, mut role: Role, before: Option<&Role>, (change, token): Change) -> Result<Reply> {
    role.apply(change, token)?;
    role.store(call, before)?;
    let most = call.max_lease_ttl().as_secs();
    let spans = [("token_max_ttl", role.token.token_max_ttl), ("secret_id_ttl", role.secret_id_ttl)];
    let too_long = spans.into_iter().filter(|(_, seconds)| *seconds > most);
    Ok(Reply::empty()
        .warn_if(too_long.map(|(name, _)| format!("{name} is cut to the mount's max lease TTL of {most}s"))))
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    if let Some(role) = Role::in_path(call)? {
        role.remove(&mut call.storage())?;
    }
    Ok(Reply::empty())
}

fn read_role_id(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&ShownRoleId { role_id: &Role::in_path(call)?.ok_or(Error::NotFound)?.role_id })
}

fn write_role_id(call: &mut Call<'_, '_>, NewRoleId { role_id }: NewRoleId) -> Result<Reply> {
    update(call, (RoleChange { role_id: Some(role_id), ..RoleChange::default() }, TokenChange::default()))
}
