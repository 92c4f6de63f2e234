//! A verdict, put into the words and fields of `sys/policies/explain`. Nothing is decided here.

use std::collections::HashSet;
use std::ptr;

use serde::Serialize;

use super::acl::{Acl, Question, Ruling, Source, Verdict};
use super::governing::{Cited, Governing};
use super::parameters::Violation;
use super::template;

#[derive(Default, Serialize)]
pub(super) struct Explanation<'a> {
    pub allowed: bool,
    pub reason: Reason,
    pub message: String,
    pub capabilities: Vec<&'static str>,
    pub deciding_rule: Option<ShownRule<'a>>,
    pub failed_constraint: Option<FailedConstraint>,
    /// The others with the deciding rule's pattern.
    pub merged_rules: Vec<ShownRule<'a>>,
    pub outranked_rules: Vec<ShownRule<'a>>,
    pub unfilled_templates: Vec<Unfilled<'a>>,
    pub missing_policies: Vec<&'a str>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reason {
    Granted,
    RootToken,
    PublicRoute,
    Denied,
    #[default]
    NoMatchingRule,
    MissingCapability,
    MissingSudo,
    FailedConstraint,
    UnreadablePolicy,
    OtherNamespace,
    DisabledEntity,
}

#[derive(Serialize)]
pub(super) struct ShownRule<'a> {
    pub policy: &'a str,
    source: Source,
    pub line: u32,
    /// As it was matched.
    pattern: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    template: Option<&'a str>,
    pub capabilities: Vec<&'static str>,
}

#[derive(Serialize)]
pub(super) struct FailedConstraint {
    pub name: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parameter: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Unfilled<'a> {
    policy: &'a str,
    line: u32,
    template: &'a str,
    parameter: &'a str,
    /// `missing`, or `unsafe`.
    value: &'static str,
}

impl<'a> Explanation<'a> {
    /// For what is settled before any policy is asked.
    pub fn without_rules(allowed: bool, reason: Reason, message: &str) -> Self {
        Self { allowed, reason, message: message.into(), ..Self::default() }
    }

    pub fn of(acl: &'a Acl, question: &Question<'_>, needs_sudo: bool) -> Self {
        let (verdict, place) = (acl.judge(question), question.place());
        let decision = verdict.decision();
        let mut explanation = Self {
            allowed: decision.allowed && (decision.sudo || !needs_sudo),
            capabilities: acl.capability_names(&place),
            unfilled_templates: unfilled(acl, &[question.below, question.path].concat()),
            missing_policies: acl.held.iter().filter(|held| held.policy.is_none()).map(|held| &*held.name).collect(),
            ..Self::default()
        };
        (explanation.reason, explanation.message) = match verdict {
            Verdict::Root => (Reason::RootToken, "the root policy allows everything".into()),
            Verdict::NoRule => (Reason::NoMatchingRule, "no rule matches the path".into()),
            Verdict::Unreadable(held) => {
                (Reason::UnreadablePolicy, format!("policy {:?} cannot be parsed, so nothing is allowed", held.name))
            }
            Verdict::Ruled(governing, ruling) => {
                explanation.outranked_rules = outranked(&governing, &acl.candidates(&place));
                explanation.cite(&governing, ruling, question)
            }
        };
        explanation
    }

    fn cite(&mut self, governing: &Governing<'a>, ruling: Ruling, question: &Question<'_>) -> (Reason, String) {
        let needed: String = question.action.needs().names().collect();
        let (place, reason, what) = match ruling {
            Ruling::Granted(place) if self.allowed => (place, Reason::Granted, format!("grants {needed}")),
            Ruling::Granted(place) => {
                (place, Reason::MissingSudo, format!("grants {needed}, but the route also needs sudo"))
            }
            Ruling::Denied(place) => (place, Reason::Denied, "denies the path".into()),
            Ruling::NotGranted => (0, Reason::MissingCapability, format!("takes priority and does not grant {needed}")),
            Ruling::Violated(Violation { constraint, parameter, rule }) => {
                let by = parameter.as_ref().map_or("the request".into(), |name| format!("parameter {name:?}"));
                self.failed_constraint = Some(FailedConstraint { name: constraint, parameter });
                (rule, Reason::FailedConstraint, format!("sets {constraint}, which {by} does not meet"))
            }
        };
        self.merged_rules = governing.rules.iter().map(|cited| show(governing, cited)).collect();
        let deciding = self.deciding_rule.insert(self.merged_rules.remove(place));
        (reason, format!("the rule on line {} of policy {:?} {what}", deciding.line, deciding.policy))
    }
}

fn show<'a>(among: &Governing<'a>, &Cited { held, rule }: &Cited<'a>) -> ShownRule<'a> {
    ShownRule {
        policy: &held.name,
        source: held.source,
        line: rule.line,
        pattern: among.pattern.to_string(),
        template: template::appears_in(&rule.path).then_some(&rule.path),
        capabilities: rule.capabilities.names().collect(),
    }
}

fn outranked<'a>(governing: &Governing<'a>, candidates: &[Governing<'a>]) -> Vec<ShownRule<'a>> {
    // A folder has two spellings, and a rule may match both.
    let mut seen: HashSet<_> = governing.rules().map(ptr::from_ref).collect();
    let all = candidates.iter().flat_map(|among| among.rules.iter().map(move |cited| (among, cited)));
    all.filter(|(_, cited)| seen.insert(ptr::from_ref(cited.rule))).map(|(among, cited)| show(among, cited)).collect()
}

/// The templates that lack a usable value and could match the path if they had one.
fn unfilled<'a>(acl: &'a Acl, path: &str) -> Vec<Unfilled<'a>> {
    let mut all = Vec::new();
    for (held, document) in acl.documents() {
        for (template, rule) in &document.templated {
            if let Some(parameter) = template.unfilled(&acl.values)
                && template.stretched_over(path, &acl.values).any(|pattern| pattern.matches(path))
            {
                let value = if acl.values.contains_key(parameter) { "unsafe" } else { "missing" };
                all.push(Unfilled { policy: &held.name, line: rule.line, template: &rule.path, parameter, value });
            }
        }
    }
    all
}
