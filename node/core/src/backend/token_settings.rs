//! The `token_*` fields that every auth method's roles and users have.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Cidr, Error, Result, Span};
use crate::policy;

/// Stored and shown alike. Durations are in seconds, and zero means the mount's own, or none.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TokenSettings {
    pub token_bound_cidrs: Vec<Cidr>,
    pub token_explicit_max_ttl: u64,
    pub token_max_ttl: u64,
    pub token_no_default_policy: bool,
    pub token_num_uses: u64,
    pub token_period: u64,
    pub token_policies: Vec<String>,
    /// OpenBao's: the token is bound to the address that logged in.
    pub token_strictly_bind_ip: bool,
    pub token_ttl: u64,
    pub token_type: TokenType,
}

/// What is absent stays as it is.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct TokenChange {
    pub token_bound_cidrs: Option<Vec<Cidr>>,
    pub token_explicit_max_ttl: Option<Span>,
    pub token_max_ttl: Option<Span>,
    pub token_no_default_policy: Option<bool>,
    pub token_num_uses: Option<u64>,
    pub token_period: Option<Span>,
    pub token_policies: Option<Vec<String>>,
    pub token_strictly_bind_ip: Option<bool>,
    pub token_ttl: Option<Span>,
    pub token_type: Option<TokenType>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TokenType {
    /// Whatever the mount says.
    #[default]
    #[serde(alias = "")]
    Default,
    Service,
    Batch,
    /// This one, unless whoever asks for the token names the other.
    DefaultService,
    DefaultBatch,
}

impl TokenType {
    /// Whether a token is a batch token when this is the rule, and `wanted` the wish.
    pub(crate) fn makes_batch(self, wanted: Self) -> bool {
        match (self, wanted) {
            (Self::Service, _) => false,
            (Self::Batch, _) => true,
            (rule, Self::Default) => rule == Self::DefaultBatch,
            (_, wanted) => matches!(wanted, Self::Batch | Self::DefaultBatch),
        }
    }
}

impl TokenSettings {
    pub fn apply(&mut self, change: TokenChange) -> Result<()> {
        for (seconds, given) in [
            (&mut self.token_explicit_max_ttl, change.token_explicit_max_ttl),
            (&mut self.token_max_ttl, change.token_max_ttl),
            (&mut self.token_period, change.token_period),
            (&mut self.token_ttl, change.token_ttl),
        ] {
            *seconds = given.map_or(*seconds, Span::whole_seconds);
        }
        if let Some(cidrs) = change.token_bound_cidrs {
            self.token_bound_cidrs = cidrs;
        }
        if let Some(policies) = change.token_policies {
            self.token_policies = canonical_names(&policies).into_iter().collect();
        }
        self.token_no_default_policy = change.token_no_default_policy.unwrap_or(self.token_no_default_policy);
        self.token_strictly_bind_ip = change.token_strictly_bind_ip.unwrap_or(self.token_strictly_bind_ip);
        self.token_num_uses = change.token_num_uses.unwrap_or(self.token_num_uses);
        self.token_type = change.token_type.unwrap_or(self.token_type);
        self.check()
    }

    fn check(&self) -> Result<()> {
        let is_batch = matches!(self.token_type, TokenType::Batch | TokenType::DefaultBatch);
        Error::refuse_if([
            (
                self.token_max_ttl > 0 && self.token_ttl > self.token_max_ttl,
                "'token_ttl' cannot be greater than 'token_max_ttl'",
            ),
            (is_batch && self.token_period > 0, "'token_type' cannot be 'batch' when 'token_period' is set"),
            (is_batch && self.token_num_uses > 0, "'token_type' cannot be 'batch' when 'token_num_uses' is set"),
            (
                self.token_strictly_bind_ip && !self.token_bound_cidrs.is_empty(),
                "'token_strictly_bind_ip' and 'token_bound_cidrs' exclude each other",
            ),
        ])
    }

    /// Those of a token that is made under these settings, in order.
    pub(crate) fn policies(&self) -> Vec<String> {
        let mut policies = canonical_names(&self.token_policies);
        if !self.token_no_default_policy {
            policies.insert(policy::DEFAULT.into());
        }
        policies.into_iter().collect()
    }
}

pub(crate) fn canonical_names(policies: &[String]) -> BTreeSet<String> {
    policies.iter().map(|name| policy::canonical_name(name)).filter(|name| !name.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::TokenType::{Batch, Default, DefaultBatch, DefaultService, Service};

    #[test]
    fn a_default_yields_to_a_wish_and_a_fixed_type_does_not() {
        let batches = |rule: super::TokenType| [Default, Service, Batch].map(|wanted| rule.makes_batch(wanted));
        assert_eq!(batches(DefaultService), [false, false, true]);
        assert_eq!(batches(DefaultBatch), [true, false, true]);
        assert_eq!(batches(Service), [false; 3]);
        assert_eq!(batches(Batch), [true; 3]);
    }
}
