//! The settings of a mount that can be changed while it is in use.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Mount;
use crate::backend::{Options, Span, TokenType};
use crate::error::{Error, Result};
use crate::lockout;
use crate::settings::Settings;

/// A TTL is in seconds, and zero means the node's own.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tuning {
    pub default_lease_ttl: u64,
    pub max_lease_ttl: u64,
    pub force_no_cache: bool,
    pub listing_visibility: String,
    pub audit_non_hmac_request_keys: Vec<String>,
    pub audit_non_hmac_response_keys: Vec<String>,
    pub passthrough_request_headers: Vec<String>,
    pub allowed_response_headers: Vec<String>,
    pub token_type: TokenType,
    pub user_lockout_config: lockout::Tuning,
}

/// The body of a tune, and the `config` of a new mount. What is absent stays as it is.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Retuning {
    pub description: Option<String>,
    pub options: Options,
    pub plugin_name: String,
    default_lease_ttl: String,
    max_lease_ttl: String,
    force_no_cache: bool,
    listing_visibility: Option<String>,
    audit_non_hmac_request_keys: Option<Vec<String>>,
    audit_non_hmac_response_keys: Option<Vec<String>>,
    passthrough_request_headers: Option<Vec<String>>,
    allowed_response_headers: Option<Vec<String>>,
    token_type: TokenType,
    user_lockout_config: Option<lockout::Retuning>,
    pub plugin_version: String,
    allowed_managed_keys: Vec<String>,
}

impl Retuning {
    /// Returns warnings about settings that have no effect.
    pub fn apply(&mut self, mount: &mut Mount, settings: &Settings) -> Result<Vec<String>> {
        let is_usual_type = matches!(self.token_type, TokenType::Default | TokenType::DefaultService);
        Error::refuse_if([
            (!self.plugin_version.is_empty(), "plugin_version is not supported"),
            (!self.allowed_managed_keys.is_empty(), "allowed_managed_keys is not supported"),
            (
                !is_usual_type && (!mount.is_auth() || mount.is_builtin()),
                "token_type can be set only for an auth method that has logins",
            ),
        ])?;
        let tuning = &mut mount.tuning;
        if self.token_type != TokenType::Default {
            tuning.token_type = self.token_type;
        }
        if let Some(change) = self.user_lockout_config.take() {
            change.apply(&mut tuning.user_lockout_config, &mount.kind)?;
        }
        set_ttl(&mut tuning.default_lease_ttl, "default_lease_ttl", &self.default_lease_ttl)?;
        set_ttl(&mut tuning.max_lease_ttl, "max_lease_ttl", &self.max_lease_ttl)?;
        let max = if tuning.max_lease_ttl == 0 { settings.max_lease_ttl.as_secs() } else { tuning.max_lease_ttl };
        if tuning.default_lease_ttl > max {
            let default = tuning.default_lease_ttl;
            return Err(Error::Invalid(format!(
                "the default lease TTL of {default}s exceeds the max lease TTL of {max}s"
            )));
        }
        match self.listing_visibility.as_deref() {
            Some(visibility @ ("" | "hidden" | "unauth")) => tuning.listing_visibility = visibility.into(),
            Some(_) => return Err(Error::invalid("listing_visibility must be \"hidden\" or \"unauth\"")),
            None => {}
        }
        for (list, given) in [
            (&mut tuning.audit_non_hmac_request_keys, &self.audit_non_hmac_request_keys),
            (&mut tuning.audit_non_hmac_response_keys, &self.audit_non_hmac_response_keys),
            (&mut tuning.passthrough_request_headers, &self.passthrough_request_headers),
            (&mut tuning.allowed_response_headers, &self.allowed_response_headers),
        ] {
            if let Some(given) = given {
                *list = given.iter().filter(|name| !name.is_empty()).cloned().collect();
            }
        }
        tuning.force_no_cache |= self.force_no_cache;
        let no_effect = "force_no_cache has no effect: the cache is never stale, and is wiped on sealing";
        Ok(self.force_no_cache.then(|| no_effect.into()).into_iter().collect())
    }
}

fn set_ttl(seconds: &mut u64, name: &str, given: &str) -> Result<()> {
    let parse = strongroom_common::duration::parse;
    let ttl = match given {
        "" => return Ok(()),
        "system" => Duration::ZERO,
        given => parse(given).map_err(|cause| Error::Invalid(format!("cannot parse {name}: {cause}")))?,
    };
    *seconds = Span(ttl).whole_seconds();
    Ok(())
}
