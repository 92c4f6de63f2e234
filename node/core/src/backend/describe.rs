//! The fields of a handler's input, found by asking its `Deserialize` what it wants.
//!
//! A deserializer can hand back nothing of its own but an error, so each answer comes as one. To reach the second struct
//! of a tuple, the first is given samples for the fields that it cannot do without.

use std::cell::Cell;

use serde::de::value::MapDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, SeqAccess, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub name: &'static str,
    pub kind: Kind,
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Boolean,
    Integer,
    Number,
    Text,
    OneOf(&'static [&'static str]),
    List(Box<Kind>),
    Map,
    Any,
}

/// Sorted by name.
pub(crate) fn fields<I: DeserializeOwned>() -> Vec<Field> {
    let ask = |known: &[Vec<Field>], field| I::deserialize(Probe { known, field, reached: &Cell::new(0) }).err();
    let mut structs: Vec<Vec<Field>> = Vec::new();
    loop {
        match ask(&structs, None) {
            Some(Answer::Names(names)) => {
                let describe = |&name| match ask(&structs, Some(name)) {
                    Some(Answer::Kind(kind)) => Field { name, kind, is_required: false },
                    _ => Field { name, kind: Kind::Any, is_required: false },
                };
                structs.push(names.iter().map(describe).collect());
            }
            Some(Answer::Missing(name)) => {
                match structs.last_mut().into_iter().flatten().find(|field| field.name == name && !field.is_required) {
                    Some(field) => field.is_required = true,
                    None => break,
                }
            }
            _ => break,
        }
    }
    let mut fields = structs.concat();
    fields.sort_by_key(|field| field.name);
    fields.dedup_by_key(|field| field.name);
    fields
}

#[derive(Debug, thiserror::Error)]
#[error("an answer about an input's fields")]
enum Answer {
    Names(&'static [&'static str]),
    Kind(Kind),
    Missing(&'static str),
    Other,
}

impl de::Error for Answer {
    fn custom<T>(_: T) -> Self {
        Self::Other
    }

    fn missing_field(name: &'static str) -> Self {
        Self::Missing(name)
    }
}

/// Passes the structs that are known, and asks the next for its names or for the kind of one field.
#[derive(Clone, Copy)]
struct Probe<'p> {
    known: &'p [Vec<Field>],
    field: Option<&'static str>,
    reached: &'p Cell<usize>,
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Answer;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Answer> {
        visitor.visit_unit()
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Answer> {
        visitor.visit_seq(Repeat(self))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Answer> {
        match (self.known.get(self.reached.replace(self.reached.get() + 1)), self.field) {
            (Some(fields), _) => {
                let required = fields.iter().filter(|field| field.is_required);
                let samples = required.map(|field| (field.name, Sample(&field.kind)));
                visitor.visit_map(MapDeserializer::new(samples))
            }
            (None, Some(name)) => visitor.visit_map(MapDeserializer::new([(name, KindProbe)].into_iter())),
            (None, None) => Err(Answer::Names(names)),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple_struct map enum identifier ignored_any
    }
}

struct Repeat<D>(D);

impl<'de, D: Deserializer<'de> + Copy> SeqAccess<'de> for Repeat<D> {
    type Error = D::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, D::Error> {
        seed.deserialize(self.0).map(Some)
    }
}

/// Answers with the kind of value that was asked for.
#[derive(Clone, Copy)]
struct KindProbe;

macro_rules! answer {
    ($($kind:ident: $($method:ident)*;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Answer> {
            Err(Answer::Kind(Kind::$kind))
        }
    )*)*};
}

impl<'de> Deserializer<'de> for KindProbe {
    type Error = Answer;

    answer! {
        Any: deserialize_any;
        Boolean: deserialize_bool;
        Integer: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64;
        Integer: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64;
        Number: deserialize_f32 deserialize_f64;
        Text: deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf;
        Map: deserialize_map;
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Answer> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Answer> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Answer> {
        let item = if let Err(Answer::Kind(kind)) = visitor.visit_seq(Repeat(self)) { kind } else { Kind::Any };
        Err(Answer::Kind(Kind::List(item.into())))
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Answer> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        all: &'static [&'static str],
        _: V,
    ) -> Result<V::Value, Answer> {
        Err(Answer::Kind(Kind::OneOf(all)))
    }

    forward_to_deserialize_any!(unit unit_struct tuple tuple_struct identifier ignored_any);
}

impl IntoDeserializer<'_, Answer> for KindProbe {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Some value of a kind.
struct Sample<'k>(&'k Kind);

impl<'de> Deserializer<'de> for Sample<'_> {
    type Error = Answer;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Answer> {
        match self.0 {
            Kind::Boolean => visitor.visit_bool(false),
            Kind::Integer | Kind::Number => visitor.visit_u64(1),
            Kind::Text | Kind::Any => visitor.visit_str("1"),
            Kind::OneOf(all) => visitor.visit_enum(all.first().copied().unwrap_or_default().into_deserializer()),
            Kind::List(_) => Vec::<()>::new().into_deserializer().deserialize_any(visitor),
            Kind::Map => visitor.visit_map(MapDeserializer::new(std::iter::empty::<((), ())>())),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Answer> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit unit_struct
        seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, Answer> for Sample<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde::Deserialize;
    use serde_json::value::RawValue;
    use zeroize::Zeroizing;

    use super::*;
    use crate::backend::{AnyInput, NoInput, Page, Span};

    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Mode {
        Fast,
        Slow,
    }

    #[derive(Deserialize)]
    #[expect(dead_code)]
    struct Demanding {
        secret: Zeroizing<String>,
        mode: Mode,
        tags: BTreeMap<String, String>,
        #[serde(rename = "type")]
        kinds: Vec<u64>,
        #[serde(default)]
        ttl: Span,
        on: Option<bool>,
        raw: Option<Box<RawValue>>,
    }

    #[test]
    fn every_struct_of_a_tuple_is_described_even_behind_required_fields() {
        let expected = [
            ("after", Kind::Text, false),
            ("limit", Kind::Integer, false),
            ("mode", Kind::OneOf(&["fast", "slow"]), true),
            ("on", Kind::Boolean, false),
            ("raw", Kind::Any, false),
            ("secret", Kind::Text, true),
            ("tags", Kind::Map, true),
            ("ttl", Kind::Text, false),
            ("type", Kind::List(Kind::Integer.into()), true),
        ];
        let expected = expected.map(|(name, kind, is_required)| Field { name, kind, is_required });
        assert_eq!(fields::<(Demanding, AnyInput, (Page, Page))>(), expected);
        assert_eq!((fields::<NoInput>(), fields::<AnyInput>()), (vec![], vec![]));
    }
}
