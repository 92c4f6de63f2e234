//! The names that token settings had before their `token_` prefix, which clients still use.

use serde::{Deserialize, Serialize};
use strongroom_core::backend::{Cidr, TokenSettings};

/// Which settings were last written under their old names. A client that does so reads them back under those too.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OldFields {
    pub policies: bool,
    pub ttl: bool,
    pub max_ttl: bool,
    pub period: bool,
    pub bound_cidrs: bool,
}

#[derive(Serialize)]
pub struct ShownSettings<'s> {
    #[serde(flatten)]
    settings: &'s TokenSettings,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    policies: &'s [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max_ttl: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    period: Option<u64>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    bound_cidrs: &'s [Cidr],
}

impl OldFields {
    pub fn show(self, settings: &TokenSettings) -> ShownSettings<'_> {
        let seconds = |is_used: bool, seconds: u64| (is_used && seconds > 0).then_some(seconds);
        ShownSettings {
            settings,
            policies: if self.policies { &settings.token_policies } else { &[] },
            ttl: seconds(self.ttl, settings.token_ttl),
            max_ttl: seconds(self.max_ttl, settings.token_max_ttl),
            period: seconds(self.period, settings.token_period),
            bound_cidrs: if self.bound_cidrs { &settings.token_bound_cidrs } else { &[] },
        }
    }
}

/// Takes a value given under its old name, unless there is one under the new.
pub fn merge<T>(new: &mut Option<T>, old: Option<T>, is_old_used: &mut bool) {
    if new.is_some() || old.is_some() {
        *is_old_used = old.is_some();
    }
    *new = new.take().or(old);
}
