//! The token that a successful login gets.

use std::time::Duration;

use super::Token;
use crate::backend::{Call, Cidr, Error, Login, Reply, Result, TokenSettings};
use crate::identity;
use crate::lease::Lifetime;
use crate::policy::{RESPONSE_WRAPPING, ROOT};

impl Call<'_, '_> {
    /// Only a route that is declared as a login of an auth method can do this.
    pub fn log_in(&mut self, login: Login) -> Result<Reply> {
        let Login { alias, groups, display_name, metadata, remembered, settings } = login;
        let (mount, client) = (self.mount, self.client_addr());
        let Some(method) = mount.path.strip_prefix("auth/").filter(|_| self.logs_in) else {
            return Err(Error::internal("only a login can make a token"));
        };
        if !Cidr::permit(&settings.token_bound_cidrs, client) {
            return Err(Error::PermissionDenied);
        }
        let bound_cidrs = match settings.token_strictly_bind_ip {
            true => vec![client.ok_or(Error::PermissionDenied)?.into()],
            false => settings.token_bound_cidrs.clone(),
        };
        let (policies, is_batch) = (settings.policies(), mount.tuning.token_type.makes_batch(settings.token_type));
        let has = |name| policies.iter().any(|policy| policy == name);
        Error::refuse_if([
            (has(ROOT), "auth methods cannot create root tokens"),
            (has(RESPONSE_WRAPPING), "cannot assign policy \"response-wrapping\""),
            (is_batch && settings.token_num_uses > 0, "batch tokens cannot have a limited number of uses"),
        ])?;
        let mut token = Token {
            policies,
            uses_left: settings.token_num_uses,
            display_name: [method, &display_name].concat().replace('/', "-").trim_end_matches('-').into(),
            meta: Some(metadata),
            lifetime: Lifetime { renewable: true, ..Lifetime::default() },
            entity_id: identity::on_login(self.txn, mount, &alias, groups.as_deref(), self.now)?,
            bound_cidrs,
            login: Some(remembered),
            is_batch,
            ..Token::made_at(mount, self.path.trim_end_matches('/'))
        };
        token.lifetime.follow(&settings);
        let wanted = Duration::from_secs(settings.token_ttl);
        let capped = token.lifetime.begin(wanted, &mount.lease_ttls(&self.node.settings), self.now);
        Ok(Reply::auth(token.issue(self, mount, None)?).warn_if(capped))
    }
}

impl Lifetime {
    /// Takes a role's limits. An explicit maximum can only become shorter.
    pub(super) fn follow(&mut self, settings: &TokenSettings) {
        self.period = Duration::from_secs(settings.token_period);
        self.max_ttl = Duration::from_secs(settings.token_max_ttl);
        self.explicit_max_ttl = lesser(self.explicit_max_ttl, Duration::from_secs(settings.token_explicit_max_ttl));
    }
}

/// Of two limits, for which zero means none.
pub(super) fn lesser<T: Default + Ord>(a: T, b: T) -> T {
    [a, b].into_iter().filter(|limit| *limit != T::default()).min().unwrap_or_default()
}
