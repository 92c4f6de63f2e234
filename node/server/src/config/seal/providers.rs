//! The providers by name, and the keys and variables of `static` and `transit`, as Vault and OpenBao name them.

use std::path::PathBuf;
use std::sync::Arc;

use strongroom_core::kms::Kms;
use strongroom_seals::{static_key, transit};

use super::stanza::{Setting, Stanza, key};
use crate::Error;
use crate::config::address;

pub(super) type Made = Result<Arc<dyn Kms>, Error>;

pub(super) fn named(kind: &str) -> Option<fn(&mut Stanza) -> Made> {
    match kind {
        "awskms" => Some(super::awskms::read),
        "pkcs11" => Some(super::pkcs11::read),
        "static" => Some(read_static),
        "transit" => Some(read_transit),
        _ => None,
    }
}

fn read_static(stanza: &mut Stanza) -> Made {
    const CURRENT: Setting = key("current_key").overridden_by(&["BAO_STATIC_SEAL_CURRENT_KEY"]);
    const CURRENT_ID: Setting = key("current_key_id").overridden_by(&["BAO_STATIC_SEAL_CURRENT_KEY_ID"]);
    const PREVIOUS: Setting = key("previous_key").overridden_by(&["BAO_STATIC_SEAL_PREVIOUS_KEY"]);
    const PREVIOUS_ID: Setting = key("previous_key_id").overridden_by(&["BAO_STATIC_SEAL_PREVIOUS_KEY_ID"]);

    let read = |source, id| {
        let id = stanza.require(id, stanza.text(id)?)?;
        stanza.require(source, stanza.secret_with(source, |source| static_key::Key::new(id, source))?)
    };
    let current = read(CURRENT, CURRENT_ID)?;
    let has_previous = stanza.has(PREVIOUS)? || stanza.has(PREVIOUS_ID)?;
    let previous = has_previous.then(|| read(PREVIOUS, PREVIOUS_ID)).transpose()?;
    if stanza.text(PREVIOUS_ID)? == stanza.text(CURRENT_ID)? {
        return Err(stanza.error(r#"needs a "previous_key_id" that differs from "current_key_id""#));
    }
    Ok(static_key::Settings { current, previous }.into_kms())
}

fn read_transit(stanza: &mut Stanza) -> Made {
    const ADDRESS: Setting = key("address").overridden_by(&["VAULT_TRANSIT_SEAL_ADDR"]).or(&["VAULT_ADDR"]);
    const TOKEN: Setting = key("token").overridden_by(&["VAULT_TRANSIT_SEAL_TOKEN"]).or(&["VAULT_TOKEN"]);
    const MOUNT: Setting = key("mount_path").overridden_by(&["VAULT_TRANSIT_SEAL_MOUNT_PATH"]);
    const KEY: Setting = key("key_name").overridden_by(&["VAULT_TRANSIT_SEAL_KEY_NAME"]);

    let unverified = key("tls_skip_verify").or(&["VAULT_SKIP_VERIFY"]);
    stanza.ignore(unverified, "certificates are always verified; give the server's CA as tls_ca_cert")?;
    stanza.ignore(key("tls_ca_path").or(&["VAULT_CAPATH", "VAULT_CACERT_BYTES"]), "give one file as tls_ca_cert")?;
    stanza.ignore(key("key_id_prefix"), "a key is known by its mount and name")?;

    let file = |setting| stanza.text(setting).map(|path| path.map(PathBuf::from));
    let cert = file(key("tls_client_cert").or(&["VAULT_CLIENT_CERT"]))?;
    let cert_key = file(key("tls_client_key").or(&["VAULT_CLIENT_KEY"]))?;
    if cert.is_some() != cert_key.is_some() {
        return Err(stanza.error(r#"needs "tls_client_cert" and "tls_client_key" together"#));
    }
    let namespace = stanza.get(key("namespace").overridden_by(&["VAULT_NAMESPACE"]), |text| match text {
        "/" => Ok(None),
        _ => path(text).map(Some),
    })?;
    let name = |text: &str| path(text).ok().filter(|name| !name.contains('/')).ok_or("must be a key's name alone");
    let settings = transit::Settings {
        address: stanza.require(ADDRESS, stanza.get(ADDRESS, address::api_url)?)?,
        token: stanza.secret(TOKEN)?,
        namespace: namespace.flatten(),
        mount_path: stanza.require(MOUNT, stanza.get(MOUNT, path)?)?,
        key_name: stanza.require(KEY, stanza.get(KEY, name)?)?,
        renew: !stanza.flag(key("disable_renewal").overridden_by(&["VAULT_TRANSIT_SEAL_DISABLE_RENEWAL"]))?,
        tls: transit::TlsFiles {
            ca: file(key("tls_ca_cert").or(&["VAULT_CACERT"]))?,
            identity: cert.zip(cert_key),
            server_name: stanza.text(key("tls_server_name").or(&["VAULT_TLS_SERVER_NAME"]))?,
        },
    };
    if settings.token.is_none() {
        let warning = stanza.error(r#"has no "token" and VAULT_TOKEN is not set, so it relies on a proxy to add one"#);
        stanza.warnings.push(warning.to_string());
    }
    Ok(settings.into_kms())
}

/// Without the slashes at its ends.
fn path(text: &str) -> Result<String, &'static str> {
    let path = text.trim_matches('/');
    let usable = path.split('/').all(|part| !matches!(part, "" | "." | "..") && !part.contains(char::is_control));
    usable.then(|| path.to_owned()).ok_or(r#"must be a path without empty, "." or ".." parts"#)
}
