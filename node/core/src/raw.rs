//! `sys/raw`: the stored values themselves, decrypted but not parsed.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use strongroom_store::DURABLE_PREFIX;
use zeroize::Zeroizing;

use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Page, Reply, Result, Route};
use crate::storage::Transaction;
use crate::storage::keys::{CEREMONIES, KEY_USAGE, REPLIES};

/// The cluster's own keys and their count, and the records that may hold shares.
const PROTECTED: [&str; 4] = [DURABLE_PREFIX, KEY_USAGE, CEREMONIES, REPLIES];
const BASE64: &str = "base64";

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Reading {
    encoding: String,
    /// No value is compressed, so both answers are the same.
    #[serde(rename = "compressed")]
    _compressed: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Writing {
    value: Option<Zeroizing<String>>,
    encoding: String,
    compression_type: String,
}

pub(crate) fn routes() -> Vec<Route> {
    let route = Route::new("raw/{path*}", "Reads, writes, deletes or lists stored values directly.")
        .on(Read, |call, input| read(call.txn, key_of(call)?, input))
        .on(List, |call, page| list(call.txn, key_of(call)?, page))
        .on(Write, |call, input| key_of(call).and_then(|key| write(call.txn, key, input)))
        .on(Delete, |call, _: NoInput| key_of(call).and_then(|key| delete(call.txn, key)))
        .existence_check(|call| Ok(call.txn.get_unencrypted(call.param("path"), |_| ())?.is_some()));
    vec![route.access(Access::Sudo)]
}

fn key_of<'a>(call: &Call<'a, '_>) -> Result<&'a str> {
    let disabled = || Error::NoRoute("unsupported path: sys/raw needs raw_storage_endpoint = true".into());
    call.node.settings.raw_storage_endpoint.then(|| call.param("path")).ok_or_else(disabled)
}

pub(crate) fn read(txn: &Transaction<'_>, key: &str, reading: Reading) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'v> {
        value: &'v str,
        #[serde(skip_serializing_if = "Option::is_none")]
        encoding: Option<&'v str>,
    }
    let wants_base64 = is_base64(&reading.encoding)?;
    let value = txn.get_bytes(unprotected(key)?)?.ok_or(Error::NotFound)?;
    match std::str::from_utf8(&value) {
        Ok(value) if !wants_base64 => Reply::data(&Shown { value, encoding: None }),
        _ => {
            let reply =
                Reply::data(&Shown { value: &Zeroizing::new(STANDARD.encode(&value)), encoding: Some(BASE64) })?;
            Ok(if wants_base64 { reply } else { reply.warn("The value is not text, so it is given in base64.") })
        }
    }
}

pub(crate) fn write(txn: &mut Transaction<'_>, key: &str, writing: Writing) -> Result<Reply> {
    let key = unprotected(key)?;
    if !matches!(&*writing.compression_type, "" | "none") {
        return Err(Error::invalid("compression_type is not supported: values are stored as they are given"));
    }
    let text = writing.value.ok_or_else(|| Error::invalid("value must be given"))?;
    if is_base64(&writing.encoding)? {
        let value = STANDARD.decode(&*text).map_err(|_| Error::invalid("value is not base64"))?;
        txn.put_bytes(key, &Zeroizing::new(value))?;
    } else {
        txn.put_bytes(key, text.as_bytes())?;
    }
    Ok(Reply::empty())
}

pub(crate) fn delete(txn: &mut Transaction<'_>, key: &str) -> Result<Reply> {
    txn.delete(unprotected(key)?).map(|()| Reply::empty())
}

pub(crate) fn list(txn: &Transaction<'_>, folder: &str, page: Page) -> Result<Reply> {
    let folder = if folder.is_empty() { folder } else { unprotected(folder)? };
    Reply::keys(&txn.list(folder, page.after(), page.limit())?)
}

fn unprotected(key: &str) -> Result<&str> {
    if key.is_empty() || key.contains(char::is_control) {
        return Err(Error::invalid("a storage key must be given, without control characters"));
    }
    if PROTECTED.iter().any(|prefix| key.starts_with(prefix)) {
        return Err(Error::Invalid(format!("cannot access {key:?}: it is protected")));
    }
    Ok(key)
}

fn is_base64(encoding: &str) -> Result<bool> {
    match encoding {
        "" | BASE64 => Ok(encoding == BASE64),
        _ => Err(Error::invalid("encoding must be \"base64\" or empty")),
    }
}
