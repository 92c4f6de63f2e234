//! What a request's and a response's bodies hold, borrowed from them and read once for all devices.

use std::borrow::Cow;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::conceal::{Unfit, Veil, write};
use crate::backend::{Input, Value};
use crate::error::Error;
use crate::http::{ContentType, Response};

/// Tools that read logs have limits of their own, and an entry that they refuse is as good as missing.
const DEEPEST: usize = 100;

/// The `data` of a request or a response.
pub(super) struct Data<'d> {
    /// Hashed whole where the structure is unknown or cannot be shown.
    raw: &'d [u8],
    structure: Option<Structure<'d>>,
}

enum Structure<'d> {
    Fields(Input<'d>),
    Json(&'d str),
}

#[derive(Default)]
pub(super) struct Answer<'a> {
    pub data: Option<Data<'a>>,
    pub auth: Option<IssuedToken<'a>>,
    pub wrap_info: Option<WrapInfo<'a>>,
    pub lease_id: Option<&'a RawValue>,
    pub warnings: Option<&'a RawValue>,
    /// The message of a refusal.
    pub error: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct IssuedToken<'a> {
    #[serde(borrow)]
    pub client_token: Cow<'a, str>,
    pub accessor: String,
    pub policies: Vec<String>,
    pub token_policies: Vec<String>,
    #[serde(default)]
    pub identity_policies: Vec<String>,
    pub metadata: Option<&'a RawValue>,
    pub lease_duration: u64,
    pub entity_id: String,
    pub token_type: String,
    pub num_uses: u64,
}

#[derive(Deserialize)]
pub(super) struct WrapInfo<'a> {
    #[serde(borrow)]
    pub token: Cow<'a, str>,
    pub accessor: String,
    pub ttl: u64,
    pub creation_time: String,
    pub creation_path: String,
    #[serde(default)]
    pub wrapped_accessor: String,
}

impl<'d> Data<'d> {
    pub fn of_body(body: &'d [u8]) -> Option<Self> {
        match Input::from_json(body, DEEPEST) {
            Ok(fields) => Self::of_fields(body, fields),
            Err(_) => Some(Self { raw: body, structure: None }),
        }
    }

    pub fn of_fields(raw: &'d [u8], fields: Input<'d>) -> Option<Self> {
        let is_empty = fields.fields().len() == 0;
        (!is_empty).then_some(Self { raw, structure: Some(Structure::Fields(fields)) })
    }

    /// Takes at most `room` bytes, unless values are in the clear. What does not fit is hashed whole.
    pub fn write(&self, veil: Veil<'_>, room: usize, out: &mut Vec<u8>) {
        let (start, limit) = (out.len(), out.len().saturating_add(room));
        let written = match &self.structure {
            Some(Structure::Fields(fields)) => veil.fields(fields, limit, out),
            Some(Structure::Json(json)) => veil.json(json, false, limit, out),
            None => Err(Unfit),
        };
        if written.is_err() {
            out.truncate(start);
            out.shrink_to_fit();
            out.extend_from_slice(br#"{"http_raw_body":"#);
            veil.text(self.raw, out);
            out.push(b'}');
        }
    }

    /// Writes how many `keys` and how much `key_info` a listing has, if it has nothing else.
    pub fn write_counts(&self, out: &mut Vec<u8>) -> bool {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Listing<'l> {
            keys: Vec<IgnoredAny>,
            #[serde(borrow)]
            key_info: Option<std::collections::HashMap<Cow<'l, str>, IgnoredAny>>,
        }
        #[derive(Serialize)]
        struct Counts {
            keys: usize,
            #[serde(skip_serializing_if = "Option::is_none")]
            key_info: Option<usize>,
        }
        let Ok(Listing { keys, key_info }) = serde_json::from_slice(self.raw) else { return false };
        write(&Counts { keys: keys.len(), key_info: key_info.map(|info| info.len()) }, out);
        true
    }
}

impl<'a> Answer<'a> {
    pub fn of(response: &'a Response) -> Self {
        let (body, is_json) = (&*response.body, response.content_type == ContentType::Json);
        let Some(fields) = is_json.then(|| Input::from_json(body, DEEPEST).ok()).flatten() else {
            return Self { data: (!body.is_empty()).then_some(Data { raw: body, structure: None }), ..Self::default() };
        };
        let member = |name| match fields.get(name) {
            Some(Value::Json(json)) if !["null", r#""""#].contains(&json.get()) => Some(json),
            _ => None,
        };
        if let Some(errors) = parsed::<Vec<String>>(member("errors")).filter(|_| response.status >= 400) {
            return Self { error: (!errors.is_empty()).then(|| errors.join("\n")), ..Self::default() };
        }
        // Outside an envelope, no name says that a value is harmless.
        if ["request_id", "lease_id", "wrap_info", "auth", "data"].iter().any(|name| fields.get(name).is_none()) {
            return Self { data: Data::of_fields(body, fields), ..Self::default() };
        }
        let data = member("data").map(RawValue::get);
        Self {
            data: data.map(|json| Data { raw: json.as_bytes(), structure: Some(Structure::Json(json)) }),
            auth: parsed(member("auth")),
            wrap_info: parsed(member("wrap_info")),
            lease_id: member("lease_id"),
            warnings: member("warnings"),
            error: None,
        }
    }
}

fn parsed<'j, T: Deserialize<'j>>(json: Option<&'j RawValue>) -> Option<T> {
    serde_json::from_str(json?.get()).ok()
}

/// Fixed words for a refusal, since its own message may repeat what the client sent, in any form.
pub(super) fn class_of_error(status: u16, message: &str) -> &'static str {
    match status {
        403 if message == Error::InvalidToken.to_string() => "permission denied: invalid token",
        403 => "permission denied",
        404 => "unsupported path",
        405 => "unsupported operation",
        412 => "required index state not present",
        413 => "request too large",
        429 => "too many requests",
        503 => "service unavailable",
        500.. => "internal error",
        _ => "invalid request",
    }
}
