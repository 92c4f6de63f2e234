//! A policy's text, compiled. Whatever is not understood is refused, since it may have been meant to restrict.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use strongroom_common::hcl::{self, Block, Value};

use super::canonical_path;
use super::capability::Capabilities;
use super::parameters::{Constraints, Expected, ValuesByName};
use super::pattern::Pattern;

/// Keys of Vault's and OpenBao's rules that restrict access in ways that cannot be enforced here.
const UNSUPPORTED: [&str; 4] = ["control_group", "expiration", "list_scan_response_keys_filter_path", "mfa_methods"];

/// A rule with such text would never match what its author meant, which for a denial would open access.
const GARBLED: &str = "has characters that were lost on the way; save the policy as UTF-8";

const NO_IDENTITY: &str = "the rule grants nothing, because tokens have no identity to fill its template with";

#[derive(Default)]
pub(super) struct Document {
    literal: HashMap<String, Entry>,
    /// Highest priority first.
    wildcard: Vec<Entry>,
    /// For whoever writes the policy.
    pub warnings: Vec<String>,
}

/// A pattern and every rule that has it.
pub(super) struct Entry {
    pub pattern: Pattern,
    pub rules: Vec<Rule>,
}

pub(super) struct Rule {
    pub capabilities: Capabilities,
    pub parameters: Constraints,
    pub needs_wrapping: bool,
    pub pagination_limit: Option<usize>,
}

impl Document {
    pub fn parse(text: &str) -> Result<Self, hcl::Error> {
        let source = hcl::parse(text)?;
        let root = source.root();
        // The name in the request's path is the one that counts, as in Vault.
        root.accept("name");
        let mut document = Self::default();
        let mut by_pattern = BTreeMap::<Pattern, Vec<Rule>>::new();
        for (path, block) in root.labelled("path")? {
            let rule = Rule::read(&block)?;
            let pattern = read_pattern(path, &rule).map_err(|why| block.error(format_args!("path {path:?}: {why}")))?;
            let warning = if pattern.is_some() { rule.warning() } else { Some(NO_IDENTITY) };
            document.warnings.extend(warning.map(|warning| format!("path {path:?}: {warning}")));
            if let Some(pattern) = pattern {
                by_pattern.entry(pattern).or_default().push(rule);
            }
        }
        if let Some(unknown) = source.unknown_keys().first() {
            let message = format!("invalid key {:?}", unknown.key);
            return Err(hcl::Error { file: None, position: Some(unknown.position), message });
        }
        for (pattern, rules) in by_pattern.into_iter().rev() {
            match pattern.literal().map(String::from) {
                Some(path) => drop(document.literal.insert(path, Entry { pattern, rules })),
                None => document.wildcard.push(Entry { pattern, rules }),
            }
        }
        Ok(document)
    }

    pub fn best_match(&self, path: &str) -> Option<&Entry> {
        self.literal.get(path).or_else(|| self.wildcard.iter().find(|entry| entry.pattern.matches(path)))
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.literal.values().chain(&self.wildcard)
    }
}

/// `None` for a template, which in Vault too applies to no token that lacks an identity.
fn read_pattern(path: &str, rule: &Rule) -> Result<Option<Pattern>, &'static str> {
    let path = path.strip_prefix('/').unwrap_or(path);
    if is_garbled(path) {
        return Err(GARBLED);
    }
    if !path.contains("{{") {
        return Pattern::parse(canonical_path(path).as_deref().unwrap_or(path)).map(Some);
    }
    if path.matches("{{").count() != path.matches("}}").count() {
        return Err("unbalanced templating characters");
    }
    if rule.capabilities.contains(Capabilities::DENY) {
        return Err("identity templates are not supported, so this rule would deny nothing");
    }
    Ok(None)
}

impl Rule {
    fn read(block: &Block<'_>) -> Result<Self, hcl::Error> {
        if let Some(key) = UNSUPPORTED.into_iter().find(|key| block.accept(key)) {
            return Err(block.key_error(key, "is not supported, and to ignore it would grant more than was meant"));
        }
        block.accept("comment");
        // It narrows only `subscribe`, which no route asks for.
        block.accept("subscribe_event_types");

        let level = block.get_with("policy", |level: String| {
            Capabilities::of_level(&level).ok_or("must be \"deny\", \"read\", \"write\" or \"sudo\"")
        })?;
        let listed = block.get_with("capabilities", |names: Vec<String>| {
            names.iter().try_fold(Capabilities::NONE, |all, name| {
                Capabilities::named(name).map(|one| all | one).ok_or_else(|| format!("has invalid capability {name:?}"))
            })
        })?;

        let least: Duration = block.get("min_wrapping_ttl")?.unwrap_or_default();
        let most: Duration = block.get("max_wrapping_ttl")?.unwrap_or_default();
        if !most.is_zero() && most < least {
            return Err(block.key_error("max_wrapping_ttl", "cannot be less than min_wrapping_ttl"));
        }

        let required: Vec<String> = block.get("required_parameters")?.unwrap_or_default();
        Ok(Self {
            capabilities: level.unwrap_or_default() | listed.unwrap_or_default(),
            parameters: Constraints {
                required: required.iter().map(|name| name.to_lowercase()).collect(),
                allowed: read_values(block, "allowed_parameters")?,
                denied: read_values(block, "denied_parameters")?,
            },
            needs_wrapping: !least.is_zero() || !most.is_zero(),
            pagination_limit: block.get("pagination_limit")?.filter(|limit| *limit > 0),
        })
    }

    fn warning(&self) -> Option<&'static str> {
        self.needs_wrapping.then_some("requests are denied, because a wrapping TTL is set and no reply can be wrapped")
    }
}

fn read_values(rule: &Block<'_>, key: &str) -> Result<ValuesByName, hcl::Error> {
    let mut by_name = ValuesByName::new();
    let Some(block) = rule.block(key)? else { return Ok(by_name) };
    for field in block.attributes()? {
        if is_garbled(field.key()) {
            return Err(field.error(GARBLED));
        }
        let values = match read_expected(field.value()).map_err(|why| field.error(why))? {
            Expected::List(values) => values,
            lone => vec![lone],
        };
        if by_name.insert(field.key().to_lowercase(), values).is_some() {
            return Err(field.error("is set twice, in different cases"));
        }
    }
    Ok(by_name)
}

fn read_expected(value: &Value) -> Result<Expected, &'static str> {
    Ok(match value {
        Value::Null => return Err("cannot be null; an empty list stands for any value"),
        Value::String(text) if is_garbled(text) => return Err(GARBLED),
        Value::String(text) | Value::Number(text) => Expected::Text(text.clone()),
        Value::Bool(flag) => Expected::Text(flag.to_string()),
        Value::List(items) => Expected::List(items.iter().map(read_expected).collect::<Result<_, _>>()?),
        Value::Object(entries) => {
            let members = entries.iter().map(|entry| read_expected(&entry.value).map(|own| (entry.key.clone(), own)));
            Expected::Map(members.collect::<Result<_, _>>()?)
        }
    })
}

fn is_garbled(text: &str) -> bool {
    text.contains(char::REPLACEMENT_CHARACTER)
}
