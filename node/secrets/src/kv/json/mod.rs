//! A secret's data, kept as the JSON text that was sent so that reads parse nothing and numbers keep their digits.

mod tree;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::value::RawValue;
use strongroom_core::backend::{Error, Input, Result, Value};
use tree::Tree;
use zeroize::{Zeroize, Zeroizing};

/// Wiped on drop. It is JSON in requests and replies, and a string in a stored record.
#[derive(Clone)]
pub struct SecretJson(Option<Box<RawValue>>);

impl SecretJson {
    /// An object of all of a request's fields.
    pub fn of_fields(input: &Input<'_>) -> Result<Self> {
        // Growing the buffer would leave copies behind. An escape takes at most six bytes.
        let room = |value| match value {
            Value::Json(json) => json.get().len(),
            Value::Text(text) => text.len() * 6 + 2,
        };
        let room: usize = input.fields().map(|(name, value)| room(Value::Text(name)) + room(value) + 2).sum();
        let mut json = Zeroizing::new(Vec::with_capacity(room + 2));
        let fields = input.fields().map(|(name, value)| (name, Field(value)));
        serde_json::Serializer::new(&mut *json).collect_map(fields).map_err(Error::internal)?;
        Self::parse(&json).map_err(Error::internal)
    }

    pub fn is_object(&self) -> bool {
        self.raw().get().starts_with('{')
    }

    /// Applies a JSON merge patch (RFC 7396). Both must be objects.
    pub fn patched(&self, patch: &Self) -> Result<Self> {
        let (own, patch) = (self.raw().get(), patch.raw().get());
        let mut tree = Tree::parse(own)?;
        tree.merge(&Tree::parse(patch)?);
        let mut json = Zeroizing::new(String::with_capacity(own.len() + patch.len()));
        tree.write(&mut json);
        Self::parse(json.as_bytes()).map_err(Error::internal)
    }

    /// The nested keys down to `depth` levels, with `null` for every value.
    pub fn subkeys(&self, depth: usize) -> Result<Self> {
        let mut json = Zeroizing::new(String::new());
        Tree::parse(self.raw().get())?.write_keys(&mut json, depth);
        Self::parse(json.as_bytes()).map_err(Error::internal)
    }

    /// serde_json checks a raw value without recursion, and its errors here quote nothing.
    fn parse(json: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice::<&RawValue>(json).map(|raw| Self(Some(raw.to_owned())))
    }

    fn raw(&self) -> &RawValue {
        self.0.as_deref().unwrap_or(RawValue::NULL)
    }
}

impl Drop for SecretJson {
    fn drop(&mut self) {
        if let Some(raw) = self.0.take() {
            Box::<str>::from(raw).zeroize();
        }
    }
}

impl Serialize for SecretJson {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            self.raw().serialize(serializer)
        } else {
            serializer.serialize_str(self.raw().get())
        }
    }
}

impl<'de> Deserialize<'de> for SecretJson {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return Box::deserialize(deserializer).map(|raw| Self(Some(raw)));
        }
        Self::parse(<&str>::deserialize(deserializer)?.as_bytes()).map_err(de::Error::custom)
    }
}

struct Field<'r>(Value<'r>);

impl Serialize for Field<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Json(json) => json.serialize(serializer),
            Value::Text(text) => serializer.serialize_str(text),
        }
    }
}

#[cfg(test)]
mod tests;
