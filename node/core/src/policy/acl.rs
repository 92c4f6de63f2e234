//! What a set of policies allows.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::capability::{Action, Capabilities};
use super::document::{Document, Rule};
use super::governing::{Governing, Place};
use super::parameters::{self, Violation};
use super::store::{self, Policy};
use super::template::Values;
use super::{RESPONSE_WRAPPING, ROOT};
use crate::backend::{Input, Page, Result};
use crate::identity::Identity;
use crate::storage::Transaction;

#[derive(Clone)]
pub(crate) struct Acl {
    is_root: bool,
    pub(super) held: Vec<Held>,
    /// What the policies' templates ask for, as far as the token's identity has it.
    pub(super) values: Values,
}

/// A policy that a token has.
#[derive(Clone)]
pub(super) struct Held {
    pub name: String,
    pub source: Source,
    /// `None` if there is none of that name.
    pub policy: Option<Arc<Policy>>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Source {
    Token,
    Identity,
}

#[derive(Clone, Copy)]
pub(crate) struct Question<'q> {
    /// The request's namespace below the token's own: `""` or `"a/b/"`.
    pub below: &'q str,
    /// Within that namespace. That of a listing ends in a slash.
    pub path: &'q str,
    /// On a route that ignores the case of names, an offset into the first segment of `path` that is such a name.
    pub caseless_from: Option<usize>,
    pub action: Action,
    pub input: &'q Input<'q>,
    pub wrap_ttl: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Decision {
    pub allowed: bool,
    pub sudo: bool,
}

/// A decision with its grounds. Requests and explanations both come from it.
pub(super) enum Verdict<'a> {
    Root,
    /// It may have denied what the others allow.
    Unreadable(&'a Held),
    NoRule,
    Ruled(Governing<'a>, Ruling),
}

/// Each names a rule by its place among those that govern.
pub(super) enum Ruling {
    Granted(usize),
    Denied(usize),
    NotGranted,
    Violated(Violation),
}

impl Acl {
    /// `names` are the token's policies, and canonical. One that no policy has grants nothing.
    pub fn load(txn: &Transaction<'_>, namespace: &str, names: &[String], identity: Option<&Identity>) -> Result<Self> {
        if names.iter().any(|name| name == ROOT) {
            return Ok(Self { is_root: true, held: Vec::new(), values: Values::new() });
        }
        let inherited = identity.map_or(&[][..], Identity::policies).iter();
        let inherited = inherited.filter(|name| !names.contains(name) && *name != RESPONSE_WRAPPING);
        let all = names.iter().map(|name| (name, Source::Token)).chain(inherited.map(|name| (name, Source::Identity)));
        let hold = |(name, source): (&String, _)| {
            Ok(Held { name: name.clone(), source, policy: store::get(txn, namespace, name)? })
        };
        Ok(Self::of(all.map(hold).collect::<Result<_>>()?, |parameter| identity?.text(parameter)))
    }

    pub(super) fn of(held: Vec<Held>, value_of: impl Fn(&str) -> Option<String>) -> Self {
        let asked = held.iter().filter_map(Held::document).flat_map(|document| &document.parameters);
        let values = asked.filter_map(|name| value_of(name).map(|value| (name.clone(), value))).collect();
        Self { is_root: false, held, values }
    }

    pub fn is_root(&self) -> bool {
        self.is_root
    }

    pub fn decide(&self, question: &Question<'_>) -> Decision {
        self.judge(question).decision()
    }

    /// `prefix` ends in a slash, and lies within the namespace at `below`.
    pub fn allows_anything_under(&self, below: &str, prefix: &str) -> bool {
        let folder = [below, prefix].concat();
        let mut examples = self.patterns().filter_map(|(pattern, _)| pattern.example_under(&folder));
        let grants = |path: &str| self.granted(&Place::new("", path, None, true)) != Capabilities::NONE;
        self.is_root || grants(&folder) || examples.any(|path| grants(&path))
    }

    /// As `sys/capabilities` reports them.
    pub(super) fn capability_names(&self, place: &Place<'_>) -> Vec<&'static str> {
        if self.is_root { vec![ROOT] } else { self.granted(place).shown() }
    }

    pub(super) fn judge(&self, question: &Question<'_>) -> Verdict<'_> {
        if self.is_root {
            return Verdict::Root;
        }
        if let Some(unreadable) = self.unreadable() {
            return Verdict::Unreadable(unreadable);
        }
        self.governing(&question.place()).map_or(Verdict::NoRule, |governing| {
            let ruling = rule_on(&governing, question);
            Verdict::Ruled(governing, ruling)
        })
    }

    /// None at all if one cannot be read.
    pub(super) fn documents(&self) -> impl Iterator<Item = (&Held, &Document)> {
        let usable = if self.unreadable().is_some() { &[] } else { self.held.as_slice() };
        usable.iter().filter_map(|held| Some((held, held.document()?)))
    }

    fn unreadable(&self) -> Option<&Held> {
        self.held.iter().find(|held| held.policy.is_some() && held.document().is_none())
    }

    fn granted(&self, place: &Place<'_>) -> Capabilities {
        self.governing(place).map_or(Capabilities::NONE, |governing| governing.granted())
    }
}

impl Held {
    fn document(&self) -> Option<&Document> {
        self.policy.as_ref()?.document()
    }
}

impl Question<'_> {
    pub(super) fn place(&self) -> Place<'_> {
        Place::new(self.below, self.path, self.caseless_from, self.action.operation().is_listing())
    }
}

impl Verdict<'_> {
    pub fn decision(&self) -> Decision {
        match self {
            Self::Root => Decision { allowed: true, sudo: true },
            Self::Unreadable(_) | Self::NoRule => Decision { allowed: false, sudo: false },
            Self::Ruled(governing, ruling) => Decision {
                allowed: matches!(ruling, Ruling::Granted(_)),
                sudo: governing.granted().contains(Capabilities::SUDO),
            },
        }
    }
}

fn rule_on(governing: &Governing<'_>, question: &Question<'_>) -> Ruling {
    if let Some(denial) = governing.rules().position(Rule::denies) {
        return Ruling::Denied(denial);
    }
    match governing.rules().position(|rule| rule.capabilities.contains(question.action.needs())) {
        Some(grant) => {
            check_constraints(governing, question).map_or_else(Ruling::Violated, |()| Ruling::Granted(grant))
        }
        None => Ruling::NotGranted,
    }
}

fn check_constraints(governing: &Governing<'_>, question: &Question<'_>) -> Result<(), Violation> {
    let (ttl, input) = (question.wrap_ttl, question.input);
    check_lowest(governing, "min_wrapping_ttl", |rule| rule.min_wrapping_ttl, |min| ttl.is_some_and(|ttl| ttl >= min))?;
    check_lowest(governing, "max_wrapping_ttl", |rule| rule.max_wrapping_ttl, |max| ttl.is_some_and(|ttl| ttl <= max))?;
    match question.action {
        Action::Delete => Ok(()),
        Action::List | Action::Scan => {
            let is_within = |cap| input.parse::<Page>().is_ok_and(|(page, _)| page.limit() <= cap);
            check_lowest(governing, "pagination_limit", |rule| rule.pagination_limit, is_within)
        }
        Action::Create | Action::Read | Action::Update | Action::Patch => {
            parameters::check(governing.rules().map(|rule| &rule.parameters), input)
        }
    }
}

/// Where several rules set a bound, the lowest counts, as in Vault.
fn check_lowest<T: Ord + Copy>(
    governing: &Governing<'_>,
    constraint: &'static str,
    bound_of: fn(&Rule) -> Option<T>,
    is_met: impl FnOnce(T) -> bool,
) -> Result<(), Violation> {
    match governing.rules().enumerate().filter_map(|(place, rule)| Some((bound_of(rule)?, place))).min() {
        Some((bound, rule)) if !is_met(bound) => Err(Violation { constraint, parameter: None, rule }),
        _ => Ok(()),
    }
}
