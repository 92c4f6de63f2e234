//! Conversion of values, as loosely as Vault does it: `"true"` and `1` are booleans, and `"8"` is a number.

use std::path::PathBuf;
use std::time::Duration;

use super::Value;
use crate::{duration, flags};

pub trait FromValue: Sized {
    /// The error completes the sentence "… must be".
    fn from_value(value: &Value) -> Result<Self, String>;
}

impl FromValue for String {
    fn from_value(value: &Value) -> Result<Self, String> {
        match value {
            Value::String(text) | Value::Number(text) => Ok(text.clone()),
            Value::Bool(flag) => Ok(flag.to_string()),
            _ => Err("a string".into()),
        }
    }
}

fn from_text<T>(value: &Value, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
    String::from_value(value).ok().and_then(|text| parse(text.trim())).ok_or_else(|| expected.to_owned())
}

impl FromValue for PathBuf {
    fn from_value(value: &Value) -> Result<Self, String> {
        String::from_value(value).map(Self::from)
    }
}

impl FromValue for bool {
    fn from_value(value: &Value) -> Result<Self, String> {
        from_text(value, "true or false", flags::parse_bool)
    }
}

impl FromValue for Duration {
    fn from_value(value: &Value) -> Result<Self, String> {
        from_text(value, r#"a duration, such as "90s", "1h30m" or "7d""#, |text| duration::parse(text).ok())
    }
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl FromValue for $integer {
            fn from_value(value: &Value) -> Result<Self, String> {
                let expected = format!("a whole number from {} to {}", Self::MIN, Self::MAX);
                // Some JSON writers give every number a point.
                from_text(value, &expected, |text| text.strip_suffix(".0").unwrap_or(text).parse().ok())
            }
        }
    )*};
}
integers!(u16, u32, u64, usize, i64);

/// A lone value reads as a list of one.
impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: &Value) -> Result<Self, String> {
        let items = match value {
            Value::List(items) => items.as_slice(),
            lone => std::slice::from_ref(lone),
        };
        let item = |item| T::from_value(item).map_err(|expected| format!("a list in which each item is {expected}"));
        items.iter().map(item).collect()
    }
}
