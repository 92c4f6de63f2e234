//! The login. With unlimited uses and batch tokens it only reads: the count of failures, the role and the secret ID.

use serde::Deserialize;
use strongroom_core::backend::Operation::Write;
use strongroom_core::backend::{Alias, Call, Cidr, Error, Login, Reply, Result, Route};

use super::role::Role;
use super::secret_id::{SecretId, Slot};
use super::{GivenId, ROLE_NAME};

/// Also for a secret ID that is missing, so that no reply tells which role IDs exist.
const WRONG: &str = "invalid role or secret ID";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Credentials {
    role_id: GivenId,
    secret_id: GivenId,
}

pub fn route() -> Route {
    Route::new("login", "Exchanges a role ID and a secret ID for a token.").on(Write, log_in).login()
}

fn log_in(call: &mut Call<'_, '_>, credentials: Credentials) -> Result<Reply> {
    let role_id = credentials.role_id.required("role_id")?;
    let attempt = call.begin_attempt(role_id)?;
    let Some(role) = Role::with_id(&call.storage(), role_id)? else { return call.fail_attempt(attempt, None, WRONG) };
    if !role.bind_secret_id {
        call.pass_attempt(attempt)?;
        return admit(call, &role, &SecretId::default());
    }
    let slot = Slot::of(&call.storage(), &role, &credentials.secret_id.0);
    let Some(secret) = slot.live(call)? else { return call.fail_attempt(attempt, Some(role_id), WRONG) };
    // Wrong guesses are counted on the leader. A right one must not overtake them, where guessing could work at all.
    if secret.is_custom && attempt.is_counted() {
        call.needs_leader()?;
    }
    call.pass_attempt(attempt)?;
    slot.spend_use(call, &secret)?;
    admit(call, &role, &secret)
}

/// A refusal from here on drops the login's writes, so it costs the secret ID no use.
fn admit(call: &mut Call<'_, '_>, role: &Role, secret: &SecretId) -> Result<Reply> {
    secret.must_be_within(role)?;
    for (owner, cidrs) in [("role", &role.secret_id_bound_cidrs), ("secret ID", &secret.cidr_list)] {
        if !Cidr::permit(cidrs, call.client_addr()) {
            let address = call.client_addr().map_or_else(|| "unknown".into(), |address| address.to_string());
            let cause = format!("source address {address} is unauthorized by CIDR restrictions on the {owner}");
            return Err(Error::Invalid(cause));
        }
    }
    let mut settings = role.token.clone();
    if !secret.token_bound_cidrs.is_empty() {
        settings.token_bound_cidrs.clone_from(&secret.token_bound_cidrs);
    }
    let mut metadata = secret.metadata.clone();
    metadata.insert(ROLE_NAME.into(), role.name.clone());
    let alias = Alias { name: role.role_id.to_string(), metadata: metadata.clone() };
    call.log_in(Login { alias, metadata, settings, ..Login::default() })
}
