//! When a mount locks a name: by its tuning, else by the configuration for its type, else by that for all types.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::backend::Span;
use crate::config::{LockoutConfig, LockoutRule};
use crate::error::{Error, Result};
use crate::mount::Mount;
use crate::settings::Settings;

const KINDS: [&str; 3] = ["approle", "ldap", "userpass"];
const USUAL_THRESHOLD: u64 = 5;
const USUAL_SPAN: Duration = Duration::from_secs(15 * 60);

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Rule {
    pub threshold: u64,
    pub duration: Duration,
    pub counter_reset: Duration,
}

/// Stored, and shown as a mount's `user_lockout_config`. Durations are in seconds. What is absent is left to the
/// configuration.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tuning {
    #[serde(rename = "user_lockout_threshold", skip_serializing_if = "Option::is_none")]
    threshold: Option<u64>,
    #[serde(rename = "user_lockout_duration", skip_serializing_if = "Option::is_none")]
    duration: Option<u64>,
    #[serde(rename = "user_lockout_counter_reset_duration", skip_serializing_if = "Option::is_none")]
    counter_reset: Option<u64>,
    #[serde(rename = "user_lockout_disable", skip_serializing_if = "Option::is_none")]
    disable: Option<bool>,
}

/// What is empty stays as it is, and zero goes back to the configuration. Vault's command line and its manual
/// spell two of the fields differently.
#[derive(Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Retuning {
    lockout_threshold: String,
    lockout_duration: String,
    #[serde(alias = "lockout_counter_reset")]
    lockout_counter_reset_duration: String,
    #[serde(alias = "disable_lockout")]
    lockout_disable: Option<bool>,
}

impl Rule {
    /// `None` if the mount locks nobody out.
    pub fn of(mount: &Mount, settings: &Settings) -> Option<Self> {
        let (rule, is_on) = mount.tuning.user_lockout_config.resolve(&mount.kind, &settings.lockout);
        is_on.then_some(rule)
    }
}

impl Tuning {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The values in force, once any has been tuned.
    pub fn shown(&self, kind: &str, settings: &Settings) -> Option<Self> {
        let (rule, is_on) = self.resolve(kind, &settings.lockout);
        (!self.is_empty()).then_some(Self {
            threshold: Some(rule.threshold),
            duration: Some(rule.duration.as_secs()),
            counter_reset: Some(rule.counter_reset.as_secs()),
            disable: Some(!is_on),
        })
    }

    /// The rule, and whether it applies.
    fn resolve(&self, kind: &str, config: &LockoutConfig) -> (Rule, bool) {
        let tuned = LockoutRule {
            threshold: self.threshold,
            duration: self.duration.map(Duration::from_secs),
            counter_reset: self.counter_reset.map(Duration::from_secs),
            disable: self.disable,
        };
        let layers = [Some(&tuned), config.by_kind.get(kind), config.by_kind.get("all")];
        let layers = || layers.into_iter().flatten();
        let span = |of: fn(&LockoutRule) -> Option<Duration>| {
            layers().filter_map(of).find(|span| !span.is_zero()).unwrap_or(USUAL_SPAN)
        };
        let rule = Rule {
            threshold: layers().filter_map(|layer| layer.threshold).find(|count| *count > 0).unwrap_or(USUAL_THRESHOLD),
            duration: span(|layer| layer.duration),
            counter_reset: span(|layer| layer.counter_reset),
        };
        let is_disabled = config.disabled || layers().find_map(|layer| layer.disable) == Some(true);
        (rule, KINDS.contains(&kind) && !is_disabled)
    }
}

impl Retuning {
    pub fn apply(&self, tuning: &mut Tuning, kind: &str) -> Result<()> {
        if *self != Self::default() && !KINDS.contains(&kind) {
            let kinds = KINDS.join(", ");
            return Err(Error::Invalid(format!("user_lockout_config applies only to these auth methods: {kinds}")));
        }
        let count = |text: &str| text.parse().map_err(|_| "expected a whole number that is not negative".to_owned());
        let seconds = |text: &str| {
            let span = strongroom_common::duration::parse(text);
            span.map(|span| Span(span).whole_seconds()).map_err(|cause| cause.to_string())
        };
        set(&mut tuning.threshold, "lockout_threshold", &self.lockout_threshold, count)?;
        set(&mut tuning.duration, "lockout_duration", &self.lockout_duration, seconds)?;
        let counter_reset = &self.lockout_counter_reset_duration;
        set(&mut tuning.counter_reset, "lockout_counter_reset_duration", counter_reset, seconds)?;
        tuning.disable = self.lockout_disable.or(tuning.disable);
        Ok(())
    }
}

fn set(setting: &mut Option<u64>, name: &str, given: &str, parse: fn(&str) -> Result<u64, String>) -> Result<()> {
    if !given.is_empty() {
        let value = parse(given).map_err(|cause| Error::Invalid(format!("cannot parse {name}: {cause}")))?;
        *setting = (value > 0).then_some(value);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_comes_from_the_most_specific_place_that_sets_it() {
        let minute = Duration::from_secs(60);
        let all = LockoutRule { threshold: Some(9), duration: Some(minute), counter_reset: None, disable: Some(true) };
        let userpass = LockoutRule { threshold: Some(7), disable: Some(false), ..LockoutRule::default() };
        let by_kind = [("all".into(), all), ("userpass".into(), userpass)].into();
        let config = LockoutConfig { disabled: false, by_kind };
        let rule = |threshold| Rule { threshold, duration: minute, counter_reset: USUAL_SPAN };

        assert_eq!(Tuning::default().resolve("approle", &config), (rule(9), false));
        assert_eq!(Tuning::default().resolve("userpass", &config), (rule(7), true));
        let tuned = Tuning { threshold: Some(2), disable: Some(false), ..Tuning::default() };
        assert_eq!(tuned.resolve("approle", &config), (rule(2), true));
        assert_eq!(tuned.resolve("token", &config), (rule(2), false));
        assert_eq!(tuned.resolve("approle", &LockoutConfig { disabled: true, ..config }), (rule(2), false));
    }
}
