//! Warnings for whoever writes a policy: rules that are valid, but unlikely to do what was meant.

use std::collections::BTreeSet;

use super::document::{Document, Rule};
use super::parameters::Expected;
use super::pattern::Pattern;
use super::template;
use crate::backend::{Call, Result};
use crate::{mount, namespace};

/// Each costs look-ups, while other writes wait.
const MOST_RULES: usize = 1000;
const MOST_WARNINGS: usize = 20;

pub(super) fn on(call: &Call<'_, '_>, document: &Document) -> Result<Vec<String>> {
    let mut rules: Vec<_> = document.rules().collect();
    rules.sort_by_key(|rule| (rule.line, &rule.path));
    let mut warnings = Vec::new();
    for rule in rules.into_iter().take(MOST_RULES) {
        let advice = misses_versioned_paths(call, rule)?.into_iter().chain(has_template_in_value(rule));
        warnings.extend(advice.map(|advice| format!("line {}: path {:?} {advice}", rule.line, rule.path)));
    }
    warnings.truncate(MOST_WARNINGS);
    Ok(warnings)
}

fn misses_versioned_paths(call: &Call<'_, '_>, rule: &Rule) -> Result<Option<String>> {
    let Ok(pattern) = Pattern::parse(&rule.path) else { return Ok(None) };
    let fixed = template::fixed_start(pattern.fixed_start());
    let (namespace, within) = namespace::resolve(call.txn, call.namespace.clone().into(), fixed)?;
    let Some(mount) = mount::serving(call.txn, &namespace.id, within)? else { return Ok(None) };
    let is_versioned =
        ["kv", "generic"].contains(&&*mount.kind) && mount.options.get("version").is_some_and(|v| v == "2");
    let Some(rest) = within.strip_prefix(&mount.path).filter(|_| is_versioned) else { return Ok(None) };

    let first_segments = call.backends.routes(&mount)?.declared().filter_map(|route| route.pattern.split('/').next());
    let real: BTreeSet<_> = first_segments.filter(|segment| !segment.starts_with('{')).collect();
    let can_match = match rest.split_once('/') {
        Some((first, _)) => real.contains(first),
        None if fixed == rule.path => real.contains(rest),
        None => real.iter().any(|segment| segment.starts_with(rest)),
    };
    let (mounted_at, name) = rule.path.split_at(fixed.len() - rest.len());
    Ok((!can_match).then(|| {
        format!(
            "matches nothing in the KV version 2 mount {mounted_at:?}: secrets are at \"{mounted_at}data/{name}\", \
             and are listed at \"{mounted_at}metadata/{name}\""
        )
    }))
}

fn has_template_in_value(rule: &Rule) -> Option<String> {
    let mut values = rule.parameters.allowed.values().chain(rule.parameters.denied.values()).flatten();
    let has_template = values.any(|value| matches!(value, Expected::Text(text) if template::appears_in(text)));
    has_template.then(|| "has a template in a parameter's value, where it is compared as it stands".into())
}
