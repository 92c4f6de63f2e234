//! `sys/policies/password`, and passwords for engines.

mod recipe;

use recipe::Recipe;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route, Storage};
use crate::mount;
use crate::policy::upload;

/// In the storage of the namespace's `sys/`.
const FOLDER: &str = "password-policy/";

/// It is parsed for every password.
const MOST_BYTES: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
struct Stored {
    policy: String,
}

pub(crate) fn routes() -> Vec<Route> {
    vec![
        Route::new("policies/password", "Lists the password policies.").on(List, list),
        Route::new("policies/password/{name}", "Reads, writes or deletes a password policy.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, delete),
        Route::new("policies/password/{name}/generate", "Makes a password that meets a policy.").on(Read, generate),
    ]
}

impl Call<'_, '_> {
    /// A password that meets the named policy of the request's namespace.
    pub fn generate_password(&mut self, policy_name: &str) -> Result<Zeroizing<String>> {
        let system = mount::serving(self.txn, &self.namespace.id, "sys/")?.ok_or(Error::NotFound)?;
        let stored = Storage::new(self.txn, system.storage_prefix()).get::<Stored>(&key(policy_name))?;
        let stored = stored.ok_or_else(|| Error::Invalid(format!("password policy {policy_name:?} does not exist")))?;
        Recipe::parse(&stored.policy).map_err(upload::unparsable)?.generate()
    }
}

fn key(name: &str) -> String {
    [FOLDER, name].concat()
}

fn stored(call: &mut Call<'_, '_>) -> Result<std::sync::Arc<Stored>> {
    let key = key(call.param("name"));
    call.storage().get(&key)?.ok_or_else(|| Error::NoRoute("policy does not exist".into()))
}

fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    Reply::keys(&call.storage().list(FOLDER, page.after(), page.limit())?)
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data(&stored(call)?)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NewPolicy {
    policy: String,
    entropy_source: String,
    /// Some clients repeat it from the path.
    #[serde(rename = "name")]
    _name: String,
}

fn write(call: &mut Call<'_, '_>, input: NewPolicy) -> Result<Reply> {
    if !["", "platform"].contains(&input.entropy_source.as_str()) {
        return Err(Error::invalid("\"entropy_source\" can only be \"platform\""));
    }
    let policy = upload::text(input.policy, MOST_BYTES)?;
    Recipe::parse(&policy).map_err(upload::unparsable)?.must_be_practical()?;
    let key = key(call.param("name"));
    call.storage().put(&key, &Stored { policy }).map(|()| Reply::empty())
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let key = key(call.param("name"));
    call.storage().delete(&key).map(|()| Reply::empty())
}

fn generate(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        password: Zeroizing<String>,
    }
    stored(call)?;
    Reply::data(&Shown { password: call.generate_password(call.param("name"))? })
}
