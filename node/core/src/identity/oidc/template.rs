//! A role's template: a JSON object in which `{{parameter}}` takes the place of a value.
//!
//! A template is accepted only if it is valid with `null` for every parameter. So a parameter is never a key nor part
//! of a string, and what it stands for, written as JSON, cannot change the object's shape.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::value::RawValue;

use crate::backend::{Error, Result, Time};
use crate::identity::Identity;
use crate::identity::parameter::Parameter;

const LONGEST_TEMPLATE: usize = 64 << 10;
const LONGEST_RESULT: usize = 1 << 20;
/// The issuer's own claims, and those to which OpenID Connect gives a meaning in a login.
const RESERVED: [&str; 10] =
    ["iss", "sub", "aud", "exp", "iat", "namespace", "nonce", "auth_time", "at_hash", "c_hash"];

pub(super) type Claims = BTreeMap<String, Box<RawValue>>;

enum Slot<'t> {
    Identity(Parameter<'t>),
    /// Seconds from now.
    Time(i128),
}

/// Checks a template as it was sent, which may be in base64, and returns its text.
pub(super) fn accept(sent: String) -> Result<String> {
    if sent.len() > LONGEST_TEMPLATE {
        return Err(fault(&format!("it is longer than the limit of {LONGEST_TEMPLATE} bytes")));
    }
    let decoded = BASE64_STANDARD.decode(sent.trim()).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let template = decoded.unwrap_or(sent);
    fill(&template, |_| Ok("null".into())).map(|_| template)
}

pub(super) fn render(template: &str, identity: &Identity, now: Time) -> Result<Claims> {
    fill(template, |slot| match slot {
        Slot::Identity(parameter) => serde_json::to_string(&parameter.value(identity)).map_err(Error::internal),
        Slot::Time(offset) => Ok((i128::from(now.unix_seconds()) + offset).to_string()),
    })
}

fn fill(template: &str, json_of: impl Fn(Slot<'_>) -> Result<String>) -> Result<Claims> {
    if template.trim().is_empty() {
        return Ok(Claims::new());
    }
    let (mut json, mut rest) = (String::new(), template);
    while let Some((before, after)) = rest.split_once("{{") {
        if ends_in_string(before) {
            return Err(fault("a parameter stands for a whole value, and cannot be inside quotes"));
        }
        let (parameter, after) = after.split_once("}}").ok_or_else(|| fault("a {{ is not closed"))?;
        let slot = Slot::parse(parameter.trim()).ok_or_else(|| {
            fault(&format!("the parameter at byte {} is unknown", template.len() - rest.len() + before.len()))
        })?;
        json.extend([before, &json_of(slot)?]);
        if json.len() > LONGEST_RESULT {
            return Err(fault(&format!("its result is longer than the limit of {LONGEST_RESULT} bytes")));
        }
        rest = after;
    }
    let claims: Claims = serde_json::from_str(&(json + rest))
        .map_err(|_| fault("it must be a JSON object, with parameters only in the place of values"))?;
    // Some verifiers, Go's among them, match the names of claims in any case.
    match RESERVED.iter().find(|name| claims.keys().any(|key| key.to_uppercase() == name.to_uppercase())) {
        Some(name) => Err(fault(&format!("top level key \"{name}\" is not allowed"))),
        None => Ok(claims),
    }
}

/// `json` begins outside any string.
fn ends_in_string(json: &str) -> bool {
    let (mut inside, mut bytes) = (false, json.bytes());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => inside = !inside,
            b'\\' => _ = bytes.next(),
            _ => {}
        }
    }
    inside
}

impl<'t> Slot<'t> {
    fn parse(text: &'t str) -> Option<Self> {
        let Some(shift) = text.strip_prefix("time.now") else { return Parameter::parse(text).map(Self::Identity) };
        let seconds = |span| Some(i128::from(strongroom_common::duration::parse(span).ok()?.as_secs()));
        match (shift.strip_prefix(".plus."), shift.strip_prefix(".minus.")) {
            (Some(span), _) => seconds(span).map(Self::Time),
            (_, Some(span)) => seconds(span).map(|seconds| Self::Time(-seconds)),
            _ => shift.is_empty().then_some(Self::Time(0)),
        }
    }
}

fn fault(cause: &str) -> Error {
    Error::Invalid(format!("error parsing template: {cause}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn a_parameter_is_only_ever_a_whole_value() {
        for refused in [
            r#"{ {{identity.entity.name}}: 1}"#,
            r#"{"a": "{{identity.entity.name}}"}"#,
            r#"{"a": "\{{identity.entity.name}}}"#,
            r#"{"a": 1{{time.now}}}"#,
            r#"{"a": {{identity.entity.name}"#,
            r#"{"a": {{time.now.plus.x}}}"#,
            "{{identity.entity.metadata}}",
            r#"{"\u0073ub": 1}"#,
            r#"{"ſUB": 1}"#,
            "[]",
        ] {
            assert!(accept(refused.into()).is_err(), "{refused}");
        }
        let nested = r#"{"a\"": {"sub": [{{ time.now.minus.1.5h }}]}, "b": {"c": {{identity.entity.id}}}}"#;
        assert_eq!(accept(BASE64_STANDARD.encode(nested)).unwrap(), nested);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_value_changes_which_claims_there_are(
            template in r#"\{"a":(\{\{time\.now\}\}|\{\{time\.now\}\},"b":|"|\\|1|\[|\]|,){1,4}\}"#,
            value in r#"("|\\|,|:|sub|\}|\{\{time\.now\}\}){0,8}"#,
        ) {
            if let Ok(plain) = fill(&template, |_| Ok("null".into())) {
                let filled = fill(&template, |_| Ok(serde_json::to_string(&value).unwrap())).unwrap();
                prop_assert!(filled.keys().eq(plain.keys()));
            }
        }
    }
}
