//! `sys/audit`, `sys/audit-hash` and `sys/config/auditing/request-headers`.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::device::{Options, full_path};
use super::link::Link;
use super::places::Places;
use super::table::{self, Enabled, HeaderRule, Tables};
use super::{Device, entry};
use crate::backend::Operation::{Delete, Read, Write};
use crate::backend::{Access, Call, Error, NoInput, Reply, Result, Route};
use crate::http::HeaderLines;

/// Each costs every request an entry, and every node a thread and a queue.
const MOST_DEVICES: usize = 16;
const MOST_HEADERS: usize = 64;

pub(crate) fn routes() -> Vec<Route> {
    let sudo = |pattern, summary| Route::new(pattern, summary).access(Access::Sudo);
    vec![
        sudo("audit", "Lists the audit devices.").on(Read, list),
        sudo("audit/{path+}", "Enables or disables an audit device.").on(Write, enable).on(Delete, disable),
        Route::new("audit-hash/{path+}", "Hashes a text as an audit device does.").on(Write, hash).computes(),
        sudo("config/auditing/request-headers", "Lists the headers that audit entries show.").on(Read, list_headers),
        sudo("config/auditing/request-headers/{header}", "Has audit entries show a request header.")
            .on(Read, read_header)
            .on(Write, write_header)
            .on(Delete, delete_header),
    ]
}

fn list(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let (tables, configured) = (Tables::load(call.txn)?, call.node.settings.audit.configured());
    let devices = tables.with(&configured.devices).map(|enabled| (&enabled.device.path, &enabled.device));
    Reply::data_and_top_level(&devices.collect::<BTreeMap<_, _>>())
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Enable {
    #[serde(rename = "type")]
    kind: String,
    description: String,
    options: BTreeMap<String, String>,
    local: bool,
}

fn enable(call: &mut Call<'_, '_>, Enable { kind, description, options, local }: Enable) -> Result<Reply> {
    let outputs = &call.node.settings.audit;
    let (tables, configured) = (Tables::load(call.txn)?, outputs.configured());
    let (device, warning) =
        Device::new(call.param("path"), &kind, description, options, local).map_err(Error::Invalid)?;
    let options = device.options();
    Error::refuse_if([
        (configured.refuses_api, "unsafe_allow_api_audit_creation is false: add an audit stanza to the configuration"),
        (!options.prefix.is_empty(), "the option prefix can be given only in the configuration"),
        (tables.with(&configured.devices).any(|other| other.device.overlaps(&device)), "path already in use"),
        (tables.stored().count() >= MOST_DEVICES, &format!("at most {MOST_DEVICES} audit devices can be enabled")),
    ])?;
    let raw = options.log_raw.then(|| "With log_raw, this device gets secrets and tokens in the clear.".to_owned());
    call.wait_for("audit-trial", try_out(options, outputs.places()))?;
    table::change(call.txn, local, |table| table.devices.push(Enabled::through_api(device)))?;
    Ok(Reply::empty().warn_if(warning).warn_if(raw))
}

/// A device that cannot work would, as the only one, stop the cluster and with it the request to disable it.
async fn try_out(options: Options, places: Arc<Places>) -> Result<()> {
    let patience = 3 * options.patience;
    let trial = tokio::task::spawn_blocking(move || match options.skip_test {
        true => options.target.place().map_or(Ok(()), |place| places.resolve(place).map(drop)),
        false => Link::open(&options, &places)?.write_one(&entry::trial(&options)?, options.patience),
    });
    let outcome = tokio::time::timeout(patience, trial).await.unwrap_or(Ok(Err(io::ErrorKind::TimedOut.into())));
    outcome.map_err(Error::internal)?.map_err(|cause| Error::Invalid(format!("cannot use the audit device: {cause}")))
}

fn disable(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let (path, configured) = (full_path(call.param("path")), call.node.settings.audit.configured());
    let is_it = |enabled: &Enabled| enabled.device.path == path;
    match Tables::load(call.txn)?.stored().find(|stored| is_it(stored)) {
        Some(stored) => table::change(call.txn, stored.device.local, |table| table.devices.retain(|it| !is_it(it)))?,
        None if configured.devices.iter().any(is_it) => {
            return Err(Error::invalid("this audit device is in the configuration: remove it there, and send SIGHUP"));
        }
        None => {}
    }
    Ok(Reply::empty())
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ToHash {
    input: Zeroizing<String>,
}

fn hash(call: &mut Call<'_, '_>, ToHash { input }: ToHash) -> Result<Reply> {
    #[derive(Serialize)]
    struct Hashed<H> {
        hash: H,
    }
    Error::refuse_if([(input.is_empty(), "the \"input\" parameter is empty")])?;
    let (path, tables) = (full_path(call.param("path")), Tables::load(call.txn)?);
    let configured = call.node.settings.audit.configured();
    let enabled = tables.with(&configured.devices).find(|enabled| enabled.device.path == path);
    let enabled = enabled.ok_or_else(|| Error::Invalid(format!("unknown audit backend {path:?}")))?;
    Reply::data_and_top_level(&Hashed { hash: enabled.salt(call.txn)?.hash(input.as_bytes()) })
}

fn headers(call: &Call<'_, '_>) -> Result<BTreeMap<String, HeaderRule>> {
    Ok(Tables::load(call.txn)?.shared.map(|table| table.headers.clone()).unwrap_or_default())
}

fn list_headers(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Reply::data_and_top_level(&BTreeMap::from([("headers", headers(call)?)]))
}

fn read_header(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let name = call.param("header");
    let rule = headers(call)?.remove(&name.to_ascii_lowercase());
    let rule = rule.ok_or_else(|| Error::invalid("that header is not audited"))?;
    Reply::data_and_top_level(&BTreeMap::from([(name, rule)]))
}

#[derive(Deserialize)]
struct HeaderChange {
    hmac: Option<bool>,
}

fn write_header(call: &mut Call<'_, '_>, change: HeaderChange) -> Result<Reply> {
    let (name, audited) = (call.param("header").to_ascii_lowercase(), headers(call)?);
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte));
    let is_one_too_many = audited.len() >= MOST_HEADERS && !audited.contains_key(&name);
    Error::refuse_if([
        (!is_name, "that is not a header's name"),
        (HeaderLines::is_credential(&name), "that header carries credentials, and is never audited"),
        (is_one_too_many, &format!("at most {MOST_HEADERS} headers can be audited")),
    ])?;
    let rule = HeaderRule { hmac: change.hmac.unwrap_or(true) };
    table::change(call.txn, false, |table| _ = table.headers.insert(name, rule)).map(|()| Reply::empty())
}

fn delete_header(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let name = call.param("header").to_ascii_lowercase();
    table::change(call.txn, false, |table| _ = table.headers.remove(&name)).map(|()| Reply::empty())
}
