//! Logins for machines, with a role ID and a secret ID.
//!
//! | key | holds |
//! |---|---|
//! | `role/NAME` | the hash of the role's role ID |
//! | `role-id/HASH` | the role |
//! | `secret-id/FOLDER/id/HASH` | a secret ID, in the folder of its role |
//! | `secret-id/FOLDER/accessor/HASH` | an accessor, and the hash of its secret ID |

mod login;
mod metadata;
mod properties;
mod role;
mod role_routes;
mod secret_id;
mod secret_id_routes;

use role::Role;
use serde::{Deserialize, Deserializer};
use strongroom_core::backend::{AuthMethod, Call, Error, Renewal, Result, Route, Routes, Session};
use zeroize::Zeroizing;

/// The parameter of the routes, and the key in a token's metadata.
const ROLE_NAME: &str = "role_name";
const LONGEST_ID: usize = 4096;

pub struct AppRole {
    routes: Routes,
}

/// A role ID, secret ID or accessor in a request. They often come from files, so white space around one is dropped.
#[derive(Default)]
struct GivenId(Zeroizing<String>);

impl AppRole {
    pub fn new() -> Self {
        let groups = [vec![login::route()], role_routes::routes(), secret_id_routes::routes(), properties::routes()];
        Self { routes: Routes::new(groups.into_iter().flatten()) }
    }
}

impl AuthMethod for AppRole {
    fn kind(&self) -> &'static str {
        "approle"
    }

    fn routes(&self) -> &Routes {
        &self.routes
    }

    /// As in Vault, a token keeps the policies of its login, whatever the role has now.
    fn renew(&self, call: &mut Call<'_, '_>, session: &Session<'_>) -> Result<Renewal> {
        let name = session.metadata.get(ROLE_NAME).map_or("", String::as_str);
        let role = Role::named(&call.storage(), name)?;
        let role = role.ok_or_else(|| Error::invalid("the role no longer exists, not renewing"))?;
        Ok(Renewal { settings: role.token.clone(), groups: None })
    }

    fn on_due(&self, call: &mut Call<'_, '_>, name: &str) -> Result<()> {
        secret_id::on_due(call, name)
    }
}

impl<'de> Deserialize<'de> for GivenId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Zeroizing::<String>::deserialize(deserializer).map(|text| Self(text.trim().to_owned().into()))
    }
}

impl GivenId {
    fn required(&self, field: &str) -> Result<&str> {
        match self.0.len() {
            0 => Err(Error::Invalid(format!("missing {field}"))),
            1..=LONGEST_ID => Ok(&self.0),
            _ => Err(Error::Invalid(format!("{field} is longer than the limit of {LONGEST_ID} bytes"))),
        }
    }
}

/// A route with a role's name in its path.
fn role_route(pattern: &'static str, summary: &'static str) -> Route {
    Route::new(pattern, summary).ignoring_case()
}
