//! Vault's lenient reading of values, in one place. Errors say what was expected and never quote what came.
//!
//! | a field of type | also takes |
//! |---|---|
//! | `bool` | `"true"`, `"t"`, `"1"`, `1` and their opposites |
//! | an integer | its digits in a string, and `2.0` |
//! | `String` | a number or a boolean, as written |
//! | `Vec<T>` | `"a, b"`, or one `T` |
//! | a map | `"a=b"`, or a list of those |
//! | [`Span`] | seconds, `"90s"`, `"1h30m"`, `"7d"` |
//! | `Box<RawValue>` | anything, untouched |

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{self, IntoDeserializer, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::value::RawValue;

use super::Value;

/// A duration as a request gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span(pub Duration);

impl Span {
    /// Rounded up, since rounding down could turn a short limit into none.
    pub fn whole_seconds(self) -> u64 {
        self.0.as_secs().saturating_add((self.0.subsec_nanos() > 0).into())
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim() {
            "" => Ok(Self::default()),
            text => strongroom_common::duration::parse(text).map(Self).map_err(de::Error::custom),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mismatch(String);

impl Mismatch {
    fn expected(what: impl fmt::Display) -> Self {
        Self(format!("expected {what}"))
    }

    pub(super) fn in_field(self, name: &str) -> Self {
        Self(format!("error converting input for field \"{name}\": {self}"))
    }
}

/// serde's own messages would quote the value.
impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::expected(expected)
    }

    fn invalid_value(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::expected(expected)
    }

    fn unknown_variant(_: &str, expected: &'static [&'static str]) -> Self {
        Self::expected(format_args!("one of: {}", expected.join(", ")))
    }

    fn missing_field(field: &'static str) -> Self {
        Self(format!("missing {field}"))
    }
}

impl<'r> Value<'r> {
    pub fn is_null(self) -> bool {
        matches!(self, Self::Json(json) if json.get() == "null")
    }

    /// A string's contents, or a number or boolean as written. `None` for lists, objects and `null`.
    pub fn text(self) -> Option<Cow<'r, str>> {
        let json = match self {
            Self::Text(text) => return Some(text.into()),
            Self::Json(json) => json.get(),
        };
        match json.as_bytes().first()? {
            b'"' if json.contains('\\') => serde_json::from_str(json).ok().map(Cow::Owned),
            b'"' => Some(json[1..json.len() - 1].into()),
            b'{' | b'[' | b'n' => None,
            _ => Some(json.into()),
        }
    }

    /// The elements of a JSON list.
    pub fn elements(self) -> Option<Vec<Self>> {
        let Self::Json(json) = self else { return None };
        let elements: Vec<&RawValue> = json.get().starts_with('[').then(|| serde_json::from_str(json.get()))?.ok()?;
        Some(elements.into_iter().map(Self::Json).collect())
    }

    /// The members of a JSON object.
    pub fn members(self) -> Option<BTreeMap<String, Self>> {
        let Self::Json(json) = self else { return None };
        let members: BTreeMap<String, &RawValue> =
            json.get().starts_with('{').then(|| serde_json::from_str(json.get()))?.ok()?;
        Some(members.into_iter().map(|(name, value)| (name, Self::Json(value))).collect())
    }

    /// As a list field reads it: a JSON list's elements, the parts of a text between its commas, or else itself.
    pub fn as_list(self) -> Vec<Self> {
        match (self.elements(), self.text()) {
            (Some(elements), _) => elements,
            (_, Some(Cow::Borrowed(text))) => between_commas(text).map(Self::Text).collect(),
            _ => vec![self],
        }
    }

    fn scalar(self, expected: &str) -> Result<Cow<'r, str>, Mismatch> {
        self.text().ok_or_else(|| Mismatch::expected(expected))
    }

    fn integer<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        const EXPECTED: &str = "a whole number";
        let text = self.scalar(EXPECTED)?;
        let digits = match text.trim().split_once('.') {
            Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => whole,
            _ if text.is_empty() => "0",
            _ => text.trim(),
        };
        let fitted: Result<_, Mismatch> = match (digits.parse(), digits.parse()) {
            (Ok(unsigned), _) => visitor.visit_u64(unsigned),
            (_, Ok(signed)) => visitor.visit_i64(signed),
            _ => return Err(Mismatch::expected(EXPECTED)),
        };
        fitted.map_err(|_| Mismatch::expected("a whole number that is neither negative nor too large"))
    }
}

fn between_commas(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|part| !part.is_empty())
}

macro_rules! integers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            self.integer(visitor)
        }
    )*};
}

impl<'r> Deserializer<'r> for Value<'r> {
    type Error = Mismatch;

    integers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    fn deserialize_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_str(&self.scalar("a string")?)
    }

    fn deserialize_bool<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.scalar("a boolean")?.trim().to_ascii_lowercase().as_str() {
            "true" | "t" | "1" => visitor.visit_bool(true),
            "false" | "f" | "0" | "" => visitor.visit_bool(false),
            _ => Err(Mismatch::expected("a boolean")),
        }
    }

    fn deserialize_option<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match self.text() {
            Some(Cow::Owned(unescaped)) => {
                let parts = between_commas(&unescaped).map(str::to_owned);
                visitor.visit_seq(SeqDeserializer::new(parts))
            }
            _ => visitor.visit_seq(SeqDeserializer::new(self.as_list().into_iter())),
        }
    }

    fn deserialize_map<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if let Some(members) = self.members() {
            return visitor.visit_map(MapDeserializer::new(members.into_iter()));
        }
        let pair = |element: Self| {
            let text = element.text()?;
            text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()))
        };
        let pairs: Option<Vec<_>> = self.elements().unwrap_or_else(|| vec![self]).into_iter().map(pair).collect();
        visitor.visit_map(MapDeserializer::new(pairs.ok_or_else(|| Mismatch::expected("a map"))?.into_iter()))
    }

    fn deserialize_struct<V: Visitor<'r>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let members = self.members().ok_or_else(|| Mismatch::expected("a map"))?;
        visitor.visit_map(MapDeserializer::new(members.into_iter().filter(|(_, value)| !value.is_null())))
    }

    fn deserialize_enum<V: Visitor<'r>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        visitor.visit_enum(self.scalar("a string")?.into_deserializer())
    }

    fn deserialize_newtype_struct<V: Visitor<'r>>(self, name: &'static str, visitor: V) -> Result<V::Value, Mismatch> {
        match self {
            // This is how `RawValue` asks for its text.
            Self::Json(json) if name.starts_with("$serde_json") => {
                json.deserialize_newtype_struct(name, visitor).map_err(|_| Mismatch::expected("JSON"))
            }
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'r>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_unit()
    }

    forward_to_deserialize_any! {
        <W: Visitor<'r>>
        f32 f64 char str string bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }
}

impl<'r> IntoDeserializer<'r, Mismatch> for Value<'r> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
