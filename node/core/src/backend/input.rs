//! A request's fields, from its JSON body or its query, before and while they become a handler's typed input.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, DeserializeOwned, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::value::RawValue;

use super::coerce::Mismatch;
use super::{Error, Result};

/// Caps the work that a small body can cause. Vault has the same limit.
const MOST_FIELDS: usize = 10_000;
/// At all depths together.
const MOST_ELEMENTS: usize = 1_000_000;

/// Sorted by name. Of a repeated name only the last value is kept, so policy and handler see the same one.
#[derive(Default)]
pub struct Input<'r> {
    fields: Vec<(Cow<'r, str>, Value<'r>)>,
}

#[derive(Clone, Copy)]
pub enum Value<'r> {
    /// From the body, exactly as sent: numbers keep their digits.
    Json(&'r RawValue),
    /// From the query.
    Text(&'r str),
}

/// The input of an operation that takes no fields.
#[derive(Deserialize)]
pub struct NoInput {}

/// The input of an operation that takes whatever it is sent, through [`Call::input`](super::Call::input).
pub type AnyInput = de::IgnoredAny;

/// The input of a paged listing.
#[derive(Deserialize)]
pub struct Page {
    after: Option<String>,
    limit: Option<i64>,
}

impl Page {
    pub fn after(&self) -> Option<&str> {
        self.after.as_deref().filter(|after| !after.is_empty())
    }

    /// Zero and negative limits mean none.
    pub fn limit(&self) -> usize {
        self.limit.and_then(|limit| limit.try_into().ok()).filter(|limit| *limit > 0).unwrap_or(usize::MAX)
    }
}

impl<'r> Input<'r> {
    pub fn from_json(body: &'r [u8], max_depth: usize) -> Result<Self> {
        let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body).trim_ascii();
        if body.is_empty() || body == b"null" {
            return Ok(Self::default());
        }
        let refuse = |cause: &dyn fmt::Display| Error::Invalid(format!("failed to parse JSON input: {cause}"));
        if body[0] != b'{' {
            return Err(refuse(&"the body must be a JSON object"));
        }
        check_size(body, max_depth).map_err(|cause| refuse(&cause))?;
        // Since values stay raw, only syntax can be wrong, and serde's syntax errors quote nothing.
        let mut parser = serde_json::Deserializer::from_slice(body);
        let fields = parser.deserialize_map(FieldsVisitor).and_then(|fields| parser.end().map(|()| fields));
        Ok(Self::new(fields.map_err(|error| refuse(&error))?))
    }

    pub fn from_query(pairs: impl IntoIterator<Item = (&'r str, &'r str)>) -> Self {
        Self::new(pairs.into_iter().map(|(name, value)| (name.into(), Value::Text(value))).collect())
    }

    fn new(mut fields: Vec<(Cow<'r, str>, Value<'r>)>) -> Self {
        fields.reverse();
        fields.sort_by(|a, b| a.0.cmp(&b.0));
        fields.dedup_by(|a, b| a.0 == b.0);
        Self { fields }
    }

    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&str, Value<'r>)> {
        self.fields.iter().map(|(name, value)| (&**name, *value))
    }

    pub fn get(&self, name: &str) -> Option<Value<'r>> {
        self.fields().find(|(field, _)| *field == name).map(|(_, value)| value)
    }

    /// Returns the typed input, and a warning if it left fields unused. A `null` counts as absent.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<(T, Option<String>)> {
        let mut unknown = None;
        let parsed = T::deserialize(InputDeserializer { input: self, unknown: &mut unknown });
        let warning = unknown.filter(|unknown| !unknown.is_empty()).map(|unknown| warning_about(&unknown));
        Ok((parsed.map_err(|mismatch| Error::Invalid(mismatch.to_string()))?, warning))
    }

    /// The body's fields as one JSON object, each exactly as it was sent.
    pub(crate) fn as_object(&self) -> BTreeMap<&str, &'r RawValue> {
        let json = |(name, value)| match value {
            Value::Json(json) => Some((name, json)),
            Value::Text(_) => None,
        };
        self.fields().filter_map(json).collect()
    }
}

/// Short whatever was sent, since it may be stored with a recorded reply.
fn warning_about(unknown: &[&str]) -> String {
    let shown: Vec<_> = unknown.iter().take(20).map(|name| format!("{name:.64}")).collect();
    let more = if unknown.len() > shown.len() { " …" } else { "" };
    format!("Endpoint ignored these unrecognized parameters: [{}{more}]", shown.join(" "))
}

fn check_size(json: &[u8], max_depth: usize) -> Result<(), String> {
    let (mut depth, mut commas, mut in_string, mut escaped) = (0_usize, 0, false, false);
    for byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            b',' if !in_string => commas += 1,
            _ => {}
        }
        if depth > max_depth {
            return Err(format!("it nests deeper than the limit of {max_depth}"));
        }
        if commas >= MOST_ELEMENTS {
            return Err(format!("it has more elements than the limit of {MOST_ELEMENTS}"));
        }
    }
    Ok(())
}

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = Vec<(Cow<'de, str>, Value<'de>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

        let mut fields = Vec::new();
        while let Some((Name(name), value)) = map.next_entry()? {
            if fields.len() == MOST_FIELDS {
                return Err(de::Error::custom(format_args!("it has more fields than the limit of {MOST_FIELDS}")));
            }
            fields.push((name, Value::Json(value)));
        }
        Ok(fields)
    }
}

struct InputDeserializer<'i, 'u, 'r> {
    input: &'i Input<'r>,
    /// The names that no struct has known so far, once there has been one.
    unknown: &'u mut Option<Vec<&'i str>>,
}

/// Each part of a tuple reads the same fields.
impl<'r> SeqAccess<'r> for InputDeserializer<'_, '_, 'r> {
    type Error = Mismatch;

    fn next_element_seed<S: de::DeserializeSeed<'r>>(&mut self, seed: S) -> Result<Option<S::Value>, Mismatch> {
        seed.deserialize(InputDeserializer { input: self.input, unknown: self.unknown }).map(Some)
    }
}

impl<'r> Deserializer<'r> for InputDeserializer<'_, '_, 'r> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    fn deserialize_struct<V: Visitor<'r>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let given = || self.input.fields().filter(|(_, value)| !value.is_null());
        let is_unknown = |name: &&str| !known.contains(name);
        match self.unknown {
            Some(unknown) => unknown.retain(is_unknown),
            None => *self.unknown = Some(given().map(|(name, _)| name).filter(is_unknown).collect()),
        }
        visitor.visit_map(Members::new(given().filter(|(name, _)| known.contains(name))))
    }

    fn deserialize_tuple<V: Visitor<'r>>(self, _: usize, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_seq(self)
    }

    forward_to_deserialize_any! {
        <W: Visitor<'r>>
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple_struct map enum identifier ignored_any
    }
}

/// Hands a struct its fields, and names the one that does not fit.
struct Members<'n, 'r, I> {
    fields: I,
    current: Option<(&'n str, Value<'r>)>,
}

impl<I> Members<'_, '_, I> {
    fn new(fields: I) -> Self {
        Self { fields, current: None }
    }
}

impl<'n, 'r, I: Iterator<Item = (&'n str, Value<'r>)>> MapAccess<'r> for Members<'n, 'r, I> {
    type Error = Mismatch;

    fn next_key_seed<K: de::DeserializeSeed<'r>>(&mut self, seed: K) -> Result<Option<K::Value>, Mismatch> {
        self.current = self.fields.next();
        self.current.map(|(name, _)| seed.deserialize(name.into_deserializer())).transpose()
    }

    fn next_value_seed<S: de::DeserializeSeed<'r>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (name, value) = self.current.take().ok_or_else(|| de::Error::custom("a value has no name"))?;
        seed.deserialize(value).map_err(|mismatch| mismatch.in_field(name))
    }
}

#[cfg(test)]
#[path = "input_tests.rs"]
mod tests;
