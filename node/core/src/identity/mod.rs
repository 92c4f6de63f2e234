//! Who a token belongs to: entities, their aliases and groups, and the identity tokens that vouch for them.

mod aliases;
mod directory;
mod entities;
mod fields;
mod groups;
mod login;
mod lookup;
mod merge;
mod oidc;
mod parameter;
mod record;
mod resolved;
#[cfg(test)]
mod tests;
mod view;

pub(crate) use login::{on_login, refresh_groups};
pub(crate) use oidc::on_due;
pub(crate) use parameter::is_template_parameter;
pub(crate) use resolved::Identity;

use crate::backend::Routes;

/// The routes of each namespace's `identity/` mount.
pub(crate) fn routes() -> Routes {
    let parts = [entities::routes(), groups::routes(), aliases::routes(), lookup::routes(), oidc::routes()];
    Routes::new(parts.into_iter().flatten())
}
