//! What an auth method tells the core about a login, and is asked when its token is renewed.

use std::collections::BTreeMap;

use super::{Call, Result, Routes, TokenSettings};

pub trait AuthMethod: Send + Sync {
    /// The type that its mounts are listed with.
    fn kind(&self) -> &'static str;

    fn routes(&self) -> &Routes;

    /// Checks that the login would still be allowed, and gives the settings that hold now.
    fn renew(&self, call: &mut Call<'_, '_>, session: &Session<'_>) -> Result<Renewal>;

    /// Keeps an appointment from [`Call::schedule`].
    fn on_due(&self, _: &mut Call<'_, '_>, _name: &str) -> Result<()> {
        Ok(())
    }
}

/// For [`Call::log_in`].
#[derive(Default)]
pub struct Login {
    pub alias: Alias,
    /// The names of group aliases, from a method that knows of groups.
    pub groups: Option<Vec<String>>,
    /// Follows the mount's name.
    pub display_name: String,
    /// Shown with the token, and in audit entries.
    pub metadata: BTreeMap<String, String>,
    /// Shown to nobody, and given back at renewal.
    pub remembered: BTreeMap<String, String>,
    pub settings: TokenSettings,
}

/// Who has logged in, as this mount knows them.
#[derive(Clone, Default)]
pub struct Alias {
    pub name: String,
    pub metadata: BTreeMap<String, String>,
}

/// An earlier login.
pub struct Session<'s> {
    pub policies: &'s [String],
    pub metadata: &'s BTreeMap<String, String>,
    pub remembered: &'s BTreeMap<String, String>,
}

pub struct Renewal {
    pub settings: TokenSettings,
    pub groups: Option<Vec<String>>,
}

impl Session<'_> {
    /// As in Vault, `default` makes no difference.
    pub fn has_policies_of(&self, settings: &TokenSettings) -> bool {
        let counts = |name: &&String| *name != crate::policy::DEFAULT;
        self.policies.iter().filter(counts).eq(settings.policies().iter().filter(counts))
    }
}
