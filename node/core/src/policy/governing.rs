//! Which rules govern a path.
//!
//! Of all the patterns that match it, only the one of highest priority counts. The rules that have this pattern add
//! up, and a `deny` among them overrides the rest.

use std::borrow::Cow;
use std::slice;

use super::acl::{Acl, Held};
use super::capability::Capabilities;
use super::document::Rule;
use super::pattern::Pattern;
use crate::pipeline::ignores_final_slash;

/// A path as a token's policies name it.
pub(super) struct Place<'p> {
    path: Cow<'p, str>,
    /// Where case stops mattering. `path` is in lower case from there.
    exact_segments: Option<usize>,
    ignores_final_slash: bool,
    is_folder: bool,
}

/// A rule, and the policy that it is from.
#[derive(Clone, Copy)]
pub(super) struct Cited<'a> {
    pub held: &'a Held,
    pub rule: &'a Rule,
}

/// Rules that share a pattern.
pub(super) struct Governing<'a> {
    pub pattern: Cow<'a, Pattern>,
    pub rules: Vec<Cited<'a>>,
}

impl<'p> Place<'p> {
    /// The arguments are those of a [`Question`](super::Question).
    pub fn new(below: &str, path: &'p str, caseless_from: Option<usize>, is_folder: bool) -> Self {
        let ignores_final_slash = ignores_final_slash(path);
        let Some(from) = caseless_from else {
            let path = if below.is_empty() { path.into() } else { [below, path].concat().into() };
            return Self { path, exact_segments: None, ignores_final_slash, is_folder };
        };
        let last_slash = path.get(..from).unwrap_or(path).rfind('/');
        let (exact, name) = path.split_at(last_slash.map_or(0, |slash| slash + 1));
        let exact_segments = Some(below.matches('/').count() + exact.matches('/').count());
        Self {
            path: [below, exact, &name.to_lowercase()].concat().into(),
            exact_segments,
            ignores_final_slash,
            is_folder,
        }
    }

    /// The spelling with or without a final slash, if rules may use it for the same thing.
    fn other_spelling(&self) -> Option<Cow<'_, str>> {
        match self.is_folder {
            true => self.path.strip_suffix('/').map(Cow::from),
            false => self.ignores_final_slash.then(|| format!("{}/", self.path).into()),
        }
    }
}

impl Acl {
    pub(super) fn governing(&self, place: &Place<'_>) -> Option<Governing<'_>> {
        let other_spelling = place.other_spelling();
        let own = self.best_match(place, &place.path, |_| true);
        let other = other_spelling.as_ref().and_then(|other| self.best_match(place, other, |_| true));
        // Requests lose the final slash of a built-in path, so a rule that spells one out must still be met.
        let other = other.filter(|other| place.is_folder || other.pattern.literal().is_some());
        let other_wins = |own: &Governing<'_>, other: &Governing<'_>| match place.is_folder {
            // A rule may name a folder without its slash. If it has wildcards it is a last resort, unless it denies.
            true => (other.pattern.literal().is_some() || other.denies()) && other.pattern > own.pattern,
            false => other.denies(),
        };
        let best = match (own, other) {
            (Some(own), Some(other)) if other_wins(&own, &other) => other,
            (own, other) => own.or(other)?,
        };
        // A denial that leaves out a folder's slash ranks as if it had it.
        let bare = other_spelling.filter(|_| place.is_folder && !best.denies());
        let denial = bare.and_then(|bare| self.best_match(place, &bare, |rules| rules.iter().any(Rule::denies)));
        Some(denial.filter(|denial| denial.pattern.as_folder() >= *best.pattern).unwrap_or(best))
    }

    /// Every rule that [`governing`](Self::governing) chooses among, highest priority first.
    pub(super) fn candidates(&self, place: &Place<'_>) -> Vec<Governing<'_>> {
        let mut all = Vec::new();
        self.each_match(place, &place.path, |pattern, held, rules| all.push(Governing::new(pattern, held, rules)));
        if let Some(other) = place.other_spelling() {
            self.each_match(place, &other, |pattern, held, rules| {
                if place.is_folder || pattern.literal().is_some() {
                    all.push(Governing::new(pattern, held, rules));
                }
            });
        }
        all.sort_by(|one, other| other.pattern.cmp(&one.pattern));
        all
    }

    /// Every rule that does not depend on the request, with its pattern.
    pub(super) fn patterns(&self) -> impl Iterator<Item = (Cow<'_, Pattern>, &[Rule])> {
        self.documents().flat_map(|(_, document)| {
            let plain = document.entries().map(|entry| (Cow::Borrowed(&entry.pattern), entry.rules.as_slice()));
            let filled = document.templated.iter().filter_map(|(template, rule)| {
                template.filled(&self.values).map(|pattern| (Cow::Owned(pattern), slice::from_ref(rule)))
            });
            plain.chain(filled)
        })
    }

    fn best_match(&self, place: &Place<'_>, path: &str, competes: fn(&[Rule]) -> bool) -> Option<Governing<'_>> {
        let mut best: Option<Governing<'_>> = None;
        self.each_match(place, path, |pattern, held, rules| match &mut best {
            _ if !competes(rules) => {}
            Some(best) if best.pattern > pattern => {}
            Some(best) if best.pattern == pattern => best.rules.extend(cite(held, rules)),
            _ => best = Some(Governing::new(pattern, held, rules)),
        });
        best
    }

    fn each_match<'a>(
        &'a self,
        place: &Place<'_>,
        path: &str,
        mut found: impl FnMut(Cow<'a, Pattern>, &'a Held, &'a [Rule]),
    ) {
        for (held, document) in self.documents() {
            let mut offer = |pattern: Cow<'a, Pattern>, rules: &'a [Rule]| {
                let lowered = place.exact_segments.and_then(|exact| pattern.lowered_after(exact));
                let pattern = lowered.map_or(pattern, Cow::Owned);
                if pattern.matches(path) {
                    found(pattern, held, rules);
                }
            };
            match place.exact_segments {
                None => document.matching(path).for_each(|entry| offer(Cow::Borrowed(&entry.pattern), &entry.rules)),
                Some(_) => document.entries().for_each(|entry| offer(Cow::Borrowed(&entry.pattern), &entry.rules)),
            }
            for (template, rule) in document.templated.iter().filter(|(template, _)| template.may_match(path)) {
                let mut offer = |pattern| offer(Cow::Owned(pattern), slice::from_ref(rule));
                match template.filled(&self.values) {
                    Some(pattern) => offer(pattern),
                    None if rule.only_restricts() => template.stretched_over(path, &self.values).for_each(offer),
                    None => {}
                }
            }
        }
    }
}

fn cite<'a>(held: &'a Held, rules: &'a [Rule]) -> impl Iterator<Item = Cited<'a>> {
    rules.iter().map(move |rule| Cited { held, rule })
}

impl<'a> Governing<'a> {
    fn new(pattern: Cow<'a, Pattern>, held: &'a Held, rules: &'a [Rule]) -> Self {
        Self { pattern, rules: cite(held, rules).collect() }
    }

    pub fn rules(&self) -> impl Iterator<Item = &'a Rule> + Clone {
        self.rules.iter().map(|cited| cited.rule)
    }

    pub fn granted(&self) -> Capabilities {
        Capabilities::granted_by(self.rules().map(|rule| rule.capabilities))
    }

    fn denies(&self) -> bool {
        self.rules().any(Rule::denies)
    }
}
