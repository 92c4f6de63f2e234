//! Identity tokens: JWTs that tell other services which entity is calling.
//!
//! | key, in the namespace's [directory](super::directory) | holds |
//! |---|---|
//! | `oidc/config` | the issuer |
//! | `oidc/key/HASH` | a named key, with its private halves |
//! | `oidc/public/KID` | one public key |
//! | `oidc/role/HASH` | a role |
//! | `oidc/use/KEY-HASH/TTL-ROLE-HASH` | the name of a role that uses the key |

mod issuer;
mod jose;
mod keys;
mod roles;
mod template;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use keys::on_due;

use super::directory::reading;
use crate::backend::{Call, Page, Record, Reply, Result, Route};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) fn routes() -> Vec<Route> {
    [issuer::routes(), keys::routes(), roles::routes(), tokens::routes()].into_iter().flatten().collect()
}

/// A key or a role. Their names are case-sensitive, as in Vault.
trait Named: Record {
    const PREFIX: &'static str;

    fn name(&self) -> &str;

    fn place(call: &Call<'_, '_>, name: &str) -> String {
        [Self::PREFIX, &reading(call).blind(name)].concat()
    }

    fn named(call: &Call<'_, '_>, name: &str) -> Result<Option<Arc<Self>>> {
        reading(call).get(&Self::place(call, name))
    }

    fn exists(call: &mut Call<'_, '_>) -> Result<bool> {
        Ok(Self::named(call, call.param("name"))?.is_some())
    }

    fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
        let directory = reading(call);
        let name_at = |key: &str| Ok(directory.get::<Self>(key)?.map(|record| record.name().to_owned()));
        Reply::keys(&directory.names(Self::PREFIX, page.after(), &page, name_at)?)
    }
}
