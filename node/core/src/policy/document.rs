//! A policy's text, compiled. Whatever is not understood is refused, since it may have been meant to restrict.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use strongroom_common::hcl::{self, Block, Value};

use super::capability::Capabilities;
use super::parameters::{Constraints, Expected, ValuesByName};
use super::pattern::Pattern;
use super::template::{self, Template};

/// Keys of Vault's and OpenBao's rules that restrict access in ways that cannot be enforced here.
const UNSUPPORTED: [&str; 4] = ["control_group", "expiration", "list_scan_response_keys_filter_path", "mfa_methods"];

/// A rule with such text would never match what its author meant, which for a denial would open access.
pub(crate) const GARBLED: &str = "has characters that were lost on the way; save the policy as UTF-8";

#[derive(Default)]
pub(super) struct Document {
    literal: HashMap<String, Entry>,
    wildcard: Vec<Entry>,
    pub templated: Vec<(Template, Rule)>,
    /// What its templates ask of an identity.
    pub parameters: BTreeSet<String>,
}

/// A pattern and every rule that has it.
pub(super) struct Entry {
    pub pattern: Pattern,
    pub rules: Vec<Rule>,
}

pub(super) struct Rule {
    /// As written, without a first slash.
    pub path: String,
    pub line: u32,
    pub capabilities: Capabilities,
    pub parameters: Constraints,
    pub min_wrapping_ttl: Option<Duration>,
    pub max_wrapping_ttl: Option<Duration>,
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
            let refuse = |why: &str| block.error(format_args!("path {path:?}: {why}"));
            if is_garbled(path) {
                return Err(refuse(GARBLED));
            }
            let rule = Rule::read(path, &block)?;
            if template::appears_in(path) {
                let template = Template::parse(&rule.path).map_err(|why| refuse(&why))?;
                document.parameters.extend(template.parameters().map(String::from));
                document.templated.push((template, rule));
            } else {
                by_pattern.entry(Pattern::parse(&rule.path).map_err(refuse)?).or_default().push(rule);
            }
        }
        refuse_unknown_keys(&source)?;
        for (pattern, rules) in by_pattern {
            match pattern.literal().map(String::from) {
                Some(path) => drop(document.literal.insert(path, Entry { pattern, rules })),
                None => document.wildcard.push(Entry { pattern, rules }),
            }
        }
        Ok(document)
    }

    /// Those without a template that match the path as it is spelt.
    pub fn matching(&self, path: &str) -> impl Iterator<Item = &Entry> {
        self.literal.get(path).into_iter().chain(self.wildcard.iter().filter(|entry| entry.pattern.matches(path)))
    }

    /// All those without a template.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.literal.values().chain(&self.wildcard)
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.entries().flat_map(|entry| &entry.rules).chain(self.templated.iter().map(|(_, rule)| rule))
    }
}

pub(crate) fn refuse_unknown_keys(source: &hcl::Document) -> Result<(), hcl::Error> {
    source.unknown_keys().first().map_or(Ok(()), |unknown| {
        let message = format!("invalid key {:?}", unknown.key);
        Err(hcl::Error { file: None, position: Some(unknown.position), message })
    })
}

impl Rule {
    fn read(path: &str, block: &Block<'_>) -> Result<Self, hcl::Error> {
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

        let ttl = |key| Ok::<_, hcl::Error>(block.get::<Duration>(key)?.filter(|ttl| !ttl.is_zero()));
        let (min_wrapping_ttl, max_wrapping_ttl) = (ttl("min_wrapping_ttl")?, ttl("max_wrapping_ttl")?);
        if max_wrapping_ttl.is_some() && max_wrapping_ttl < min_wrapping_ttl {
            return Err(block.key_error("max_wrapping_ttl", "cannot be less than min_wrapping_ttl"));
        }

        let required: Vec<String> = block.get("required_parameters")?.unwrap_or_default();
        Ok(Self {
            path: path.strip_prefix('/').unwrap_or(path).into(),
            line: block.error("").position.map_or(0, |position| position.line),
            capabilities: level.unwrap_or_default() | listed.unwrap_or_default(),
            parameters: Constraints {
                required: required.iter().map(|name| name.to_lowercase()).collect(),
                allowed: read_values(block, "allowed_parameters")?,
                denied: read_values(block, "denied_parameters")?,
            },
            min_wrapping_ttl,
            max_wrapping_ttl,
            pagination_limit: block.get("pagination_limit")?.filter(|limit| *limit > 0),
        })
    }

    pub fn denies(&self) -> bool {
        self.capabilities.contains(Capabilities::DENY)
    }

    /// A rule without capabilities closes its path as well, by hiding wider rules.
    pub fn only_restricts(&self) -> bool {
        self.denies() || self.capabilities == Capabilities::NONE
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

pub(crate) fn is_garbled(text: &str) -> bool {
    text.contains(char::REPLACEMENT_CHARACTER)
}
