//! `auth/token/create`, and the rules that keep a child within its parent's rights or its role's.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Deserialize;
use zeroize::Zeroizing;

use super::login::lesser;
use super::role::{self, Role};
use super::{Caller, Token};
use crate::backend::{Alias, Call, Error, Reply, Result, Span, TokenType, canonical_names};
use crate::identity;
use crate::lease::Lifetime;
use crate::policy::{self, DEFAULT, RESPONSE_WRAPPING, ROOT};

/// Each request checks all its token's ancestors.
const MOST_ANCESTORS: usize = 512;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct NewToken {
    id: Zeroizing<String>,
    policies: Vec<String>,
    meta: Option<BTreeMap<String, String>>,
    no_parent: bool,
    no_default_policy: bool,
    renewable: Option<bool>,
    ttl: Span,
    /// The old name for `ttl`.
    lease: Span,
    explicit_max_ttl: Span,
    period: Span,
    display_name: String,
    num_uses: u64,
    #[serde(rename = "type")]
    kind: TokenType,
    entity_alias: String,
    /// Clients repeat it from the path, which is where policies see it.
    role_name: String,
}

pub(super) fn create(call: &mut Call<'_, '_>, new: NewToken) -> Result<Reply> {
    if new.no_parent && !call.sudo {
        return Err(Error::invalid("root or sudo privileges required to create orphan token"));
    }
    let orphan = new.no_parent;
    issue(call, new, orphan, None)
}

pub(super) fn create_orphan(call: &mut Call<'_, '_>, new: NewToken) -> Result<Reply> {
    issue(call, new, true, None)
}

pub(super) fn create_in_role(call: &mut Call<'_, '_>, new: NewToken) -> Result<Reply> {
    let name = call.param("role_name");
    let role = role::load(call, name)?.ok_or_else(|| Error::Invalid(format!("unknown role {name}")))?;
    issue(call, new, role.orphan, Some(&role))
}

fn issue(call: &mut Call<'_, '_>, new: NewToken, orphan: bool, role: Option<&Role>) -> Result<Reply> {
    let (caller, mount) = (call.caller()?, call.mount);
    let (parent, is_at_home) = (&*caller.found.token, caller.namespace.id == call.namespace.id);
    let is_batch = role.map_or(TokenType::DefaultService, |role| role.tokens.token_type).makes_batch(new.kind);
    let uses_left = lesser(new.num_uses, role.map_or(0, |role| role.tokens.token_num_uses));
    let has_limits = !new.period.0.is_zero() || !new.explicit_max_ttl.0.is_zero() || uses_left > 0;
    Error::refuse_if([
        (parent.uses_left > 0, "restricted use token cannot generate child tokens"),
        (parent.is_batch, "batch tokens cannot create more tokens"),
        (
            !is_at_home && !call.sudo,
            "root or sudo privileges required to directly generate a token in a child namespace",
        ),
        (
            !new.role_name.is_empty() && Some(&new.role_name) != role.map(|role| &role.name),
            "role_name belongs in the path",
        ),
        (!new.period.0.is_zero() && !call.sudo, "root or sudo privileges required to create periodic token"),
        (!new.id.is_empty() && !call.sudo, "root or sudo privileges required to specify token id"),
        (
            !new.id.is_empty() && !call.namespace.is_root(),
            "token IDs can only be manually specified in the root namespace",
        ),
        (
            new.id.contains(|c: char| c == '.' || !c.is_ascii_graphic()),
            "a custom token ID takes only visible ASCII, and no '.'",
        ),
        (
            is_batch && (has_limits || !new.id.is_empty()),
            "batch tokens cannot have id, num_uses, period or explicit_max_ttl set",
        ),
        (
            !orphan && caller.found.ancestors >= MOST_ANCESTORS,
            "a token cannot have more than 512 ancestors; create an orphan",
        ),
    ])?;
    let policies = policies(caller, is_at_home, call.sudo, role, &new)?;
    let is_root = policies == [ROOT];
    Error::refuse_if([(is_root && is_batch, "batch tokens cannot be root tokens")])?;
    let (lifetime, capped) = lifetime(call, &new, role, is_root)?;
    let mut warnings = Vec::from_iter(capped);
    for name in &policies {
        if !policy::exists(call.txn, &call.namespace.id, name)? {
            warnings.push(format!("Policy {name:?} does not exist"));
        }
    }
    let entity_id = match new.entity_alias.as_str() {
        "" if !orphan && is_at_home => caller.entity_id().into(),
        "" => String::new(),
        alias => entity_of(call, role, alias)?,
    };
    let path = match role.filter(|role| !role.path_suffix.is_empty()) {
        Some(role) => [call.path, "/", &role.path_suffix].concat(),
        None => call.path.into(),
    };
    let mut token = Token {
        policies,
        uses_left,
        parent: caller.found.as_owner().filter(|_| !orphan),
        display_name: display_name(&new.display_name),
        meta: new.meta,
        lifetime,
        entity_id,
        bound_cidrs: match role {
            Some(role) => role.tokens.token_bound_cidrs.clone(),
            None if orphan => Vec::new(),
            None => parent.bound_cidrs.clone(),
        },
        role: role.map(|role| role.name.clone()).unwrap_or_default(),
        own_period: new.period.0,
        is_batch,
        ..Token::made_at(mount, &path)
    };
    let own_id = Some(new.id).filter(|id| !id.is_empty());
    Ok(Reply::auth(token.issue(call, mount, own_id)?).warn_if(warnings))
}

fn entity_of(call: &mut Call<'_, '_>, role: Option<&Role>, alias: &str) -> Result<String> {
    let role = role.ok_or_else(|| Error::invalid("'entity_alias' is only allowed in combination with token role"))?;
    let alias = Alias { name: alias.to_lowercase(), ..Alias::default() };
    Error::refuse_if([(!role.allows_alias(&alias.name), "invalid 'entity_alias' value")])?;
    identity::on_login(call.txn, call.mount, &alias, None, call.now)
}

fn policies(parent: &Caller, is_at_home: bool, sudo: bool, role: Option<&Role>, new: &NewToken) -> Result<Vec<String>> {
    // In another namespace the same names are other policies.
    let held: &[String] = if is_at_home { &parent.found.token.policies } else { &[] };
    let granting = role.filter(|role| role.grants_policies());
    let mut wanted: BTreeSet<_> = canonical_names(&new.policies);
    let adds_default =
        granting.is_some() || !is_at_home || !wanted.is_empty() && (sudo || held.iter().any(|name| name == DEFAULT));
    if wanted.is_empty() {
        wanted.extend(
            granting
                .filter(|role| role.names_its_policies())
                .map_or(held, |role| &role.allowed_policies)
                .iter()
                .cloned(),
        );
    }
    if adds_default && role.is_none_or(|role| !role.disallows(DEFAULT)) {
        wanted.insert(DEFAULT.into());
    }
    if new.no_default_policy || role.is_some_and(|role| role.tokens.token_no_default_policy) {
        wanted.remove(DEFAULT);
    }
    for name in &wanted {
        if role.is_some_and(|role| role.disallows(name)) {
            return Err(Error::Invalid(format!("token policy {name:?} is disallowed by this role")));
        }
        match granting {
            Some(role) if name != DEFAULT && !role.allows(name) => {
                return Err(Error::Invalid(format!(
                    "token policies must be subset of the role's allowed policies, and {name:?} is not"
                )));
            }
            None if !sudo && !held.contains(name) => {
                return Err(Error::invalid("child policies must be subset of parent"));
            }
            _ => {}
        }
    }
    let wants_root = wanted.contains(ROOT);
    Error::refuse_if([
        (wanted.contains(RESPONSE_WRAPPING), "cannot assign policy \"response-wrapping\""),
        (wants_root && !parent.acl.is_root(), "root tokens may not be created without parent token being root"),
        (wants_root && !is_at_home, "root tokens may not be created from a parent namespace"),
    ])?;
    Ok(if wants_root { vec![ROOT.into()] } else { wanted.into_iter().collect() })
}

fn lifetime(
    call: &Call<'_, '_>,
    new: &NewToken,
    role: Option<&Role>,
    is_root: bool,
) -> Result<(Lifetime, Option<String>)> {
    let mut lifetime = Lifetime { issued: call.now, explicit_max_ttl: new.explicit_max_ttl.0, ..Lifetime::default() };
    if let Some(role) = role {
        lifetime.follow(&role.tokens);
    }
    lifetime.period = lesser(lifetime.period, new.period.0);
    let wanted = if new.ttl.0.is_zero() { new.lease.0 } else { new.ttl.0 };
    if is_root && [wanted, lifetime.explicit_max_ttl, lifetime.period].iter().all(Duration::is_zero) {
        return match call.caller()?.found.token.lifetime.expires {
            Some(_) => Err(Error::invalid("expiring root tokens cannot create non-expiring root tokens")),
            None => Ok((lifetime, None)),
        };
    }
    let capped = lifetime.begin(wanted, &call.mount.lease_ttls(&call.node.settings), call.now);
    lifetime.renewable = new.renewable.unwrap_or(true) && role.is_none_or(|role| role.renewable);
    Ok((lifetime, capped))
}

fn display_name(given: &str) -> String {
    let name = format!("token-{given}").replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    name.trim_end_matches('-').into()
}
