//! Constraints on a request's fields.
//!
//! Handlers read values leniently, so one value has many spellings. A value is therefore allowed only as the policy
//! spells it, and denied in any spelling that a handler might read as the same.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::backend::{Input, Span, Value};

/// Names are in lower case.
#[derive(Default)]
pub(super) struct Constraints {
    pub required: Vec<String>,
    pub allowed: ValuesByName,
    pub denied: ValuesByName,
}

/// The name `*` stands for any field, and an empty list for any value.
pub(super) type ValuesByName = BTreeMap<String, Vec<Expected>>;

pub(super) enum Expected {
    /// A string, number or boolean. It may begin or end with a `*`.
    Text(String),
    List(Vec<Expected>),
    Map(BTreeMap<String, Expected>),
}

/// A constraint that a request does not meet.
pub(super) struct Violation {
    /// Its key in the rule.
    pub constraint: &'static str,
    pub parameter: Option<String>,
    /// The rule that has it, by its place among those that were checked.
    pub rule: usize,
}

/// Judges by the union of the constraints that several rules put on one path.
pub(super) fn check<'c>(
    all: impl Iterator<Item = &'c Constraints> + Clone,
    input: &Input<'_>,
) -> Result<(), Violation> {
    let violated = |constraint, name: &str, rule| Err(Violation { constraint, parameter: Some(name.into()), rule });
    // Handlers take `null` for absent.
    let is_missing = |name: &&String| input.get(name).is_none_or(Value::is_null);
    for (rule, constraints) in all.clone().enumerate() {
        if let Some(name) = constraints.required.iter().find(is_missing) {
            return violated("required_parameters", name, rule);
        }
    }
    let first_with_allowed = all.clone().position(|constraints| !constraints.allowed.is_empty());
    if first_with_allowed.is_none() && all.clone().all(|constraints| constraints.denied.is_empty()) {
        return Ok(());
    }
    for (name, value) in input.fields() {
        let name = name.to_lowercase();
        if let Some(rule) = all.clone().position(|constraints| denies(&constraints.denied, &name, value)) {
            return violated("denied_parameters", &name, rule);
        }
        if let Some(first) = first_with_allowed
            && !allows(all.clone().map(|constraints| &constraints.allowed), &name, value)
        {
            let naming_it = all.clone().position(|constraints| constraints.allowed.contains_key(&name));
            return violated("allowed_parameters", &name, naming_it.unwrap_or(first));
        }
    }
    Ok(())
}

fn denies(denied: &ValuesByName, name: &str, value: Value<'_>) -> bool {
    // In a patch, `null` resets a field, as `""` does.
    let value = if value.is_null() { Value::Text("") } else { value };
    let covers = |expected: &Vec<Expected>| {
        let is_listed = |value: Value<'_>| expected.iter().any(|expected| expected.resembles(value));
        expected.is_empty() || is_listed(value) || any_element(value, is_listed)
    };
    denied.contains_key("*") || denied.get(name).is_some_and(covers)
}

fn any_element(value: Value<'_>, test: impl Fn(Value<'_>) -> bool) -> bool {
    match value.text() {
        Some(text) => Value::Text(&text).as_list().into_iter().any(test),
        None => value.as_list().into_iter().any(test),
    }
}

fn allows<'c>(allowed: impl Iterator<Item = &'c ValuesByName> + Clone, name: &str, value: Value<'_>) -> bool {
    let mut lists = allowed.clone().filter_map(|allowed| allowed.get(name));
    if lists.clone().next().is_none() {
        return allowed.into_iter().any(|allowed| allowed.contains_key("*"));
    }
    let expected = lists.clone().flatten();
    let is_listed = |value: Value<'_>| {
        let matches = |value: Value<'_>| expected.clone().any(|expected| expected.matches(value));
        // A list field splits at commas, so `dev-*` must not let `dev-a,admin` through.
        let hides_more = |text: &str| {
            let is_spelt_out = expected.clone().any(|expected| matches!(expected, Expected::Text(own) if own == text));
            text.contains(',') && !is_spelt_out && any_element(value, |part| !matches(part))
        };
        matches(value) && !value.text().is_some_and(|text| hides_more(&text))
    };
    // An empty list often means "the default", which the policy has not allowed.
    let all_listed = |elements: Vec<Value<'_>>| !elements.is_empty() && elements.into_iter().all(is_listed);
    lists.any(Vec::is_empty) || is_listed(value) || value.elements().is_some_and(all_listed)
}

impl Expected {
    fn matches(&self, value: Value<'_>) -> bool {
        match self {
            // Vault does not take a lone star for a wildcard.
            Self::Text(own) if own == "*" => value.text().is_some_and(|text| text == "*"),
            Self::Text(own) => value.text().is_some_and(|text| glob(own, &text)),
            Self::List(own) => value.elements().is_some_and(|given| {
                given.len() == own.len() && own.iter().zip(given).all(|(own, given)| own.matches(given))
            }),
            Self::Map(own) => {
                value.members().is_some_and(|given| has_members(own, &given, |own, given| own.matches(*given)))
            }
        }
    }

    fn resembles(&self, value: Value<'_>) -> bool {
        match self {
            Self::Text(own) => value.text().is_some_and(|text| {
                glob(&own.trim().to_lowercase(), &text.trim().to_lowercase())
                    || read_alike::<bool>(own, &text)
                    || read_alike::<i64>(own, &text)
                    || read_alike::<Span>(own, &text)
            }),
            Self::List(own) => {
                own.iter().all(|own| any_element(value, |given| own.resembles(given)))
                    && !any_element(value, |given| !own.iter().any(|own| own.resembles(given)))
            }
            Self::Map(own) => match value.members() {
                Some(given) => has_members(own, &given, |own, given| own.resembles(*given)),
                // A map field also takes `"name=value"`.
                None => BTreeMap::<String, String>::deserialize(value)
                    .is_ok_and(|given| has_members(own, &given, |own, given| own.resembles(Value::Text(given)))),
            },
        }
    }
}

fn has_members<V>(
    own: &BTreeMap<String, Expected>,
    given: &BTreeMap<String, V>,
    fits: fn(&Expected, &V) -> bool,
) -> bool {
    given.keys().eq(own.keys()) && own.values().zip(given.values()).all(|(own, given)| fits(own, given))
}

fn read_alike<T: DeserializeOwned + PartialEq>(one: &str, other: &str) -> bool {
    let read = |text| T::deserialize(Value::Text(text)).ok();
    read(one).is_some_and(|one| read(other) == Some(one))
}

fn glob(pattern: &str, text: &str) -> bool {
    match pattern.strip_prefix('*') {
        Some(end) => end.strip_suffix('*').map_or_else(|| text.ends_with(end), |middle| text.contains(middle)),
        None => pattern.strip_suffix('*').map_or(text == pattern, |start| text.starts_with(start)),
    }
}
