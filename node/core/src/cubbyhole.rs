//! `cubbyhole/`: storage that one token alone can reach, and that ends with it.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{AnyInput, Call, Error, NoInput, Page, Reply, Result, Route, Routes};
use crate::wrapping;

#[derive(Serialize, Deserialize)]
struct Secret {
    json: Zeroizing<String>,
}

pub(crate) fn routes() -> Routes {
    Routes::new([Route::new("{path*}", "Reads, writes, deletes or lists the caller's own secrets.")
        .on(Read, read)
        .on(Write, write)
        .on(Delete, |call, _: NoInput| call.txn.delete(&key(call)?).map(|()| Reply::empty()))
        .on(List, |call, page: Page| Reply::keys(&call.txn.list(&key(call)?, page.after(), page.limit())?))
        .existence_check(|call| Ok(call.txn.get::<Secret>(&key(call)?)?.is_some()))])
}

fn key(call: &Call<'_, '_>) -> Result<String> {
    let prefix = call.caller()?.found.token.cubbyhole();
    let prefix =
        prefix.ok_or_else(|| Error::invalid("cubbyhole operations are only supported by \"service\" type tokens"))?;
    Ok(prefix + call.param("path"))
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    if call.caller()?.found.token.wrapped_key().is_some() {
        return wrapping::unwrap_as_text(call);
    }
    let secret = call.txn.get::<Secret>(&key(call)?)?.ok_or(Error::NotFound)?;
    Reply::data(&serde_json::from_str::<&RawValue>(&secret.json).map_err(|_| Error::internal("a secret is not JSON"))?)
}

fn write(call: &mut Call<'_, '_>, _: AnyInput) -> Result<Reply> {
    let (path, fields) = (call.param("path"), call.input.as_object());
    Error::refuse_if([
        (path.is_empty() || path.ends_with('/'), "cannot write to a path ending in '/'"),
        (fields.is_empty(), "missing data fields"),
    ])?;
    let json = serde_json::to_string(&fields).map_err(Error::internal)?.into();
    call.txn.put(&key(call)?, &Secret { json }).map(|()| Reply::empty())
}
