//! What a set of policies allows.
//!
//! Of all the patterns that match a path, only the one of highest priority counts. The rules that have this pattern
//! add up, and a `deny` among them overrides the rest.

use std::sync::Arc;

use super::capability::{Action, Capabilities};
use super::document::{Entry, Rule};
use super::pattern::Pattern;
use super::store::{self, Policy};
use super::{ROOT, canonical_path, parameters};
use crate::backend::{Input, Page, Result};
use crate::pipeline::ignores_final_slash;
use crate::storage::Transaction;

pub(crate) struct Acl {
    is_root: bool,
    policies: Vec<Arc<Policy>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decision {
    pub allowed: bool,
    pub sudo: bool,
}

/// The rules that govern one path.
struct Governing<'a> {
    pattern: &'a Pattern,
    rules: Vec<&'a Rule>,
}

impl Acl {
    /// `names` are canonical. One that no policy has grants nothing.
    pub fn load(txn: &Transaction<'_>, namespace: &str, names: &[String]) -> Result<Self> {
        if names.iter().any(|name| name == ROOT) {
            return Ok(Self { is_root: true, policies: Vec::new() });
        }
        let policies = names.iter().filter_map(|name| store::get(txn, namespace, name).transpose());
        Ok(Self::of(policies.collect::<Result<_>>()?))
    }

    fn of(mut policies: Vec<Arc<Policy>>) -> Self {
        // The unreadable one may have denied what the others allow.
        if policies.iter().any(|policy| policy.document().is_none()) {
            policies.clear();
        }
        Self { is_root: false, policies }
    }

    pub fn is_root(&self) -> bool {
        self.is_root
    }

    /// The path of a listing ends in a slash.
    pub fn decide(&self, path: &str, action: Action, input: &Input<'_>) -> Decision {
        if self.is_root {
            return Decision { allowed: true, sudo: true };
        }
        let Some(governing) = self.governing(path, action.is_listing()) else {
            return Decision { allowed: false, sudo: false };
        };
        let granted = governing.granted();
        Decision {
            allowed: granted.contains(action.needs()) && governing.permits(action, input),
            sudo: granted.contains(Capabilities::SUDO),
        }
    }

    /// `prefix` ends in a slash.
    pub fn allows_anything_under(&self, prefix: &str) -> bool {
        let entries = self.policies.iter().filter_map(|policy| policy.document()).flat_map(|rules| rules.entries());
        let mut examples = entries.filter_map(|entry| entry.pattern.example_under(prefix));
        let grants = |path: &str| self.granted(path) != Capabilities::NONE;
        self.is_root || grants(prefix) || examples.any(|path| grants(&path))
    }

    /// As `sys/capabilities` reports them.
    pub(super) fn capability_names(&self, path: &str) -> Vec<&'static str> {
        match self.granted(path) {
            _ if self.is_root => vec![ROOT],
            Capabilities::NONE => Capabilities::DENY.names().collect(),
            granted => granted.names().collect(),
        }
    }

    fn granted(&self, path: &str) -> Capabilities {
        self.governing(path, true).map_or(Capabilities::NONE, |governing| governing.granted())
    }

    fn governing(&self, path: &str, listing: bool) -> Option<Governing<'_>> {
        // Every spelling of a policy's name reaches the same policy, so it must meet the same rules.
        let canonical = canonical_path(path);
        let spellings = [Some(path), canonical.as_deref()].into_iter().flatten();
        let matches =
            spellings.filter_map(|path| if listing { self.folder_match(path) } else { self.leaf_match(path) });
        matches.max_by_key(|governing| governing.pattern)
    }

    fn folder_match(&self, path: &str) -> Option<Governing<'_>> {
        // A rule may name a folder without its slash. If it has wildcards it is a last resort, unless it denies.
        match (self.best_match(path), path.strip_suffix('/').and_then(|bare| self.best_match(bare))) {
            (Some(with_slash), Some(without)) => {
                let competes = without.pattern.literal().is_some() || without.denies();
                Some(if competes && without.pattern > with_slash.pattern { without } else { with_slash })
            }
            (with_slash, without) => with_slash.or(without),
        }
    }

    /// Requests lose the final slash of a built-in path, so a rule that spells one out must still be met.
    fn leaf_match(&self, path: &str) -> Option<Governing<'_>> {
        let spelt_out = ignores_final_slash(path).then(|| self.best_match(&format!("{path}/"))).flatten();
        match spelt_out.filter(|governing| governing.pattern.literal().is_some()) {
            Some(denial) if denial.denies() => Some(denial),
            spelt_out => self.best_match(path).or(spelt_out),
        }
    }

    fn best_match(&self, path: &str) -> Option<Governing<'_>> {
        let mut best: Option<Governing<'_>> = None;
        for Entry { pattern, rules } in self.policies.iter().filter_map(|policy| policy.document()?.best_match(path)) {
            match &mut best {
                Some(best) if best.pattern > pattern => {}
                Some(best) if best.pattern == pattern => best.rules.extend(rules),
                _ => best = Some(Governing { pattern, rules: rules.iter().collect() }),
            }
        }
        best
    }
}

impl Governing<'_> {
    fn denies(&self) -> bool {
        self.rules.iter().any(|rule| rule.capabilities.contains(Capabilities::DENY))
    }

    fn granted(&self) -> Capabilities {
        if self.denies() {
            return Capabilities::NONE;
        }
        self.rules.iter().fold(Capabilities::NONE, |granted, rule| granted | rule.capabilities)
    }

    fn permits(&self, action: Action, input: &Input<'_>) -> bool {
        // No reply can be wrapped, so no request meets a wrapping TTL.
        if self.rules.iter().any(|rule| rule.needs_wrapping) {
            return false;
        }
        match action {
            Action::Delete => true,
            Action::List | Action::Scan => {
                let cap = self.rules.iter().filter_map(|rule| rule.pagination_limit).min();
                cap.is_none_or(|cap| input.parse::<Page>().is_ok_and(|(page, _)| page.limit() <= cap))
            }
            Action::Create | Action::Read | Action::Update | Action::Patch => {
                parameters::permit(self.rules.iter().map(|rule| &rule.parameters), input)
            }
        }
    }
}

#[cfg(test)]
#[path = "acl_tests.rs"]
mod tests;
