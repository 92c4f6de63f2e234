//! Copies JSON into an entry with an HMAC in place of every string, in one pass and without building a tree.

use std::borrow::Cow;
use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Serialize, Serializer};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::backend::{Input, Value};
use crate::error::{Error, Result};

const MARK: &[u8] = b"hmac-sha256:";

pub(super) struct Salt(Hmac<Sha256>);

/// As it is written: the mark, then hex.
pub(super) struct Hash([u8; MARK.len() + 64]);

impl Salt {
    pub fn new(salt: &[u8]) -> Result<Self> {
        Hmac::new_from_slice(salt).map(Self).map_err(Error::internal)
    }

    pub fn hash(&self, text: &[u8]) -> Hash {
        let mut hash = [0; MARK.len() + 64];
        let (mark, digits) = hash.split_at_mut(MARK.len());
        mark.copy_from_slice(MARK);
        // The digits always fit.
        let _ = hex::encode_to_slice(self.0.clone().chain_update(text).finalize().into_bytes(), digits);
        Hash(hash)
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl Serialize for Hash {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// How one device writes the values of one request or response.
#[derive(Clone, Copy)]
pub(super) struct Veil<'v> {
    /// With `log_raw` there is none.
    pub salt: Option<&'v Salt>,
    /// A string stays in the clear if the nearest name above it is one of these.
    pub exempt: &'v [String],
}

/// The JSON would make an entry too long, or one that common parsers refuse.
#[derive(Debug)]
pub(super) struct Unfit;

impl Veil<'_> {
    /// The same, for what stands under `name`.
    pub fn under(self, name: &str) -> Self {
        Self { salt: self.salt.filter(|_| !self.exempts(name)), ..self }
    }

    pub fn text(self, text: &[u8], out: &mut Vec<u8>) {
        match self.salt {
            Some(salt) => [b"\"", &salt.hash(text).0[..], b"\""].iter().for_each(|part| out.extend_from_slice(part)),
            None => write(&String::from_utf8_lossy(text), out),
        }
    }

    /// `out` may grow to `limit`.
    pub fn fields(self, fields: &Input<'_>, limit: usize, out: &mut Vec<u8>) -> Result<(), Unfit> {
        out.push(b'{');
        for (place, (name, value)) in fields.fields().enumerate() {
            out.extend_from_slice(if place == 0 { b"" } else { b"," });
            if out.len() + name.len() > limit {
                return Err(Unfit);
            }
            write(name, out);
            out.push(b':');
            match value {
                Value::Json(json) => self.json(json.get(), self.exempts(name), limit, out)?,
                Value::Text(text) => self.under(name).text(text.as_bytes(), out),
            }
        }
        out.push(b'}');
        if out.len() > limit { Err(Unfit) } else { Ok(()) }
    }

    /// `json` must be valid. It comes out on one line.
    pub fn json(self, json: &str, mut is_exempt: bool, limit: usize, out: &mut Vec<u8>) -> Result<(), Unfit> {
        // `is_exempt` as it was outside each open object.
        let mut outer = Vec::new();
        let mut rest = json;
        while let Some(first) = rest.bytes().next() {
            let length = match first {
                b'"' => string_length(rest.as_bytes()).ok_or(Unfit)?,
                b'-' | b'0'..=b'9' => rest.bytes().take_while(|byte| b"0123456789+-.eE".contains(byte)).count(),
                _ => 1,
            };
            let token;
            (token, rest) = rest.split_at_checked(length).ok_or(Unfit)?;
            let mut is_copied = !first.is_ascii_whitespace();
            match first {
                b'"' if rest.trim_ascii_start().starts_with(':') => is_exempt = decoded(token, |it| self.exempts(it))?,
                b'"' => {
                    is_copied = is_exempt || self.salt.is_none();
                    decoded(token, |text| (!is_copied).then(|| self.text(text.as_bytes(), out)))?;
                }
                b'{' if !self.exempt.is_empty() => outer.push(is_exempt),
                b'}' => is_exempt = outer.pop().unwrap_or(false),
                b'-' | b'0'..=b'9' if !token.parse().is_ok_and(f64::is_finite) => return Err(Unfit),
                _ => {}
            }
            let copied = if is_copied { token } else { "" };
            if out.len() + copied.len() > limit {
                return Err(Unfit);
            }
            out.extend_from_slice(copied.as_bytes());
        }
        Ok(())
    }

    fn exempts(self, name: &str) -> bool {
        self.exempt.iter().any(|exempt| exempt == name)
    }
}

/// For plain data, which always serialises.
pub(super) fn write(value: &(impl Serialize + ?Sized), out: &mut Vec<u8>) {
    let start = out.len();
    if serde_json::to_writer(&mut *out, value).is_err() {
        out.truncate(start);
        out.extend_from_slice(b"null");
    }
}

/// With both quotes.
fn string_length(json: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += json.get(at..)?.iter().position(|byte| matches!(byte, b'"' | b'\\'))?;
        if json[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// Gives `read` the text that a JSON string stands for, so that its hash does not depend on how it was escaped.
fn decoded<T>(string: &str, read: impl FnOnce(&str) -> T) -> Result<T, Unfit> {
    if !string.contains('\\') {
        return Ok(read(&string[1..string.len() - 1]));
    }
    serde_json::from_str(string).map(|text: Zeroizing<String>| read(&text)).map_err(|_| Unfit)
}

/// A query's name or value, however badly it is encoded.
pub(super) fn from_query(text: &str) -> Cow<'_, str> {
    match text.contains('+') {
        true => from_query(&text.replace('+', " ")).into_owned().into(),
        false => percent_encoding::percent_decode_str(text).decode_utf8_lossy(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::{Value as Json, json};

    use super::*;

    fn salt() -> Salt {
        Salt::new(b"Jefe").unwrap()
    }

    fn concealed(json: &str, exempt: &[String], limit: usize) -> Result<String, Unfit> {
        let mut out = Vec::new();
        Veil { salt: Some(&salt()), exempt }.json(json, false, limit, &mut out)?;
        Ok(String::from_utf8(out).unwrap())
    }

    /// The same, the slow and plain way.
    fn by_tree(value: &Json, name: &str, exempt: &[String]) -> Json {
        match value {
            Json::String(text) if !exempt.iter().any(|it| it == name) => json!(salt().hash(text.as_bytes())),
            Json::Array(items) => items.iter().map(|item| by_tree(item, name, exempt)).collect(),
            Json::Object(members) => members.iter().map(|(name, it)| (name, by_tree(it, name, exempt))).collect(),
            other => other.clone(),
        }
    }

    fn any_json() -> impl Strategy<Value = Json> {
        let text = "[ab\"\\\\:{}\n é😀]{0,4}";
        let leaf = prop_oneof![text.prop_map(Json::from), any::<Option<i64>>().prop_map(Json::from), Just(json!(true))];
        leaf.prop_recursive(4, 24, 4, |inner| {
            let members = prop::collection::vec(("[ab\"]{1,2}", inner.clone()), 0..4);
            prop_oneof![prop::collection::vec(inner, 0..4).prop_map(Json::from), members.prop_map(Json::from_iter)]
        })
    }

    #[test]
    fn a_hash_is_that_of_rfc_4231_however_the_string_is_escaped() {
        let expected = r#""hmac-sha256:5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843""#;
        assert_eq!(concealed(r#""\u0077hat do ya want for nothing?""#, &[], 100).unwrap(), expected);
    }

    #[test]
    fn what_would_swell_or_spoil_an_entry_is_unfit() {
        for json in [r#"["","",""]"#, r#"{"\ud800":1}"#, r#"["\udc00"]"#, "[1e999]"] {
            assert!(concealed(json, &[], 200).is_err(), "{json}");
        }
    }

    /// A queue is charged for the memory that a line holds.
    #[test]
    fn a_long_name_is_never_copied() {
        let name = "a".repeat(10_000);
        for body in [format!(r#"{{"{name}":1}}"#), format!(r#"{{"a":{{"{name}":1}}}}"#)] {
            let (fields, mut out) = (Input::from_json(body.as_bytes(), 9).unwrap(), Vec::new());
            assert!(Veil { salt: Some(&salt()), exempt: &[] }.fields(&fields, 100, &mut out).is_err());
            assert!(out.capacity() < 200);
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn one_pass_gives_what_a_tree_would(value in any_json(), exempt in prop::collection::vec("[ab\"]", 0..2)) {
            let line = concealed(&format!("{value:#}"), &exempt, usize::MAX).unwrap();
            prop_assert!(!line.contains('\n'));
            prop_assert_eq!(serde_json::from_str::<Json>(&line).unwrap(), by_tree(&value, "", &exempt));
        }
    }
}
