//! Logins with a user name and a password.

mod password;
mod users;

use serde::Deserialize;
use strongroom_core::backend::Operation::{Delete, List, Read, Write};
use strongroom_core::backend::{Alias, AuthMethod, Call, Error, Login, Renewal, Reply, Result, Route, Routes, Session};
use users::User;
use zeroize::Zeroizing;

use crate::names;

/// The parameter of the routes, and the key in a token's metadata.
const USERNAME: &str = "username";

pub struct Userpass {
    routes: Routes,
}

#[derive(Deserialize)]
struct Credentials {
    #[serde(default)]
    password: Zeroizing<String>,
}

impl Userpass {
    pub fn new() -> Self {
        let named = |pattern, summary| Route::new(pattern, summary).ignoring_case();
        let routes = Routes::new([
            named("login/{username}", "Exchanges a user's password for a token.").on(Write, log_in).login(),
            Route::new("users", "Lists the users.").on(List, users::list),
            named("users/{username}", "Creates, changes, reads or deletes a user.")
                .on(Read, users::read)
                .on(Write, users::write)
                .on(Delete, users::delete)
                .existence_check(users::exists),
            named("users/{username}/password", "Changes a user's password.").on(Write, users::write_password),
            named("users/{username}/policies", "Changes a user's policies.").on(Write, users::write_policies),
        ]);
        Self { routes }
    }
}

impl AuthMethod for Userpass {
    fn kind(&self) -> &'static str {
        "userpass"
    }

    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn renew(&self, call: &mut Call<'_, '_>, session: &Session<'_>) -> Result<Renewal> {
        let name = session.metadata.get(USERNAME).map_or("", String::as_str);
        let user = User::load(call, name)?.ok_or_else(|| Error::invalid("the user no longer exists, not renewing"))?;
        if !session.has_policies_of(&user.token) {
            return Err(Error::invalid("policies have changed, not renewing"));
        }
        Ok(Renewal { settings: user.token.clone(), groups: None })
    }
}

fn log_in(call: &mut Call<'_, '_>, Credentials { password }: Credentials) -> Result<Reply> {
    if password.is_empty() {
        return Err(Error::invalid("missing password"));
    }
    let name = names::in_path(call, USERNAME);
    let attempt = call.begin_attempt(&name)?;
    // Right and wrong guesses must take turns in one place, or a right one could overtake the counting of the others.
    call.needs_leader()?;
    let user = User::load(call, &name)?;
    let is_right = password::verify(call, password, user.as_ref().map(|user| &user.password))?;
    let known_name = user.is_some().then_some(name.as_str());
    let Some(user) = user.filter(|_| is_right) else {
        return call.fail_attempt(attempt, known_name, "invalid username or password");
    };
    call.pass_attempt(attempt)?;
    call.log_in(Login {
        alias: Alias { name: name.clone(), ..Alias::default() },
        metadata: [(USERNAME.into(), name.clone())].into(),
        display_name: name,
        settings: user.token.clone(),
        ..Login::default()
    })
}
