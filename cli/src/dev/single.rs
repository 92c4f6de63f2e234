//! `strongroom server -dev`: one unsealed node in memory.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;
use strongroom_common::flags::Parsed;
use strongroom_server::Node;
use strongroom_server::config::Address;

use super::api::{Api, Credentials};
use super::certificates::{Certificates, write_private};
use crate::Result;

pub struct DevMode {
    address: Address,
    root_token: Option<String>,
    store_token: bool,
    kv_version: Option<&'static str>,
    certificates: Option<Certificates>,
}

impl DevMode {
    /// `None` if the flags do not ask for development mode.
    pub fn from_flags(flags: &Parsed) -> Result<Option<Self>> {
        let refuse_without =
            |needed: &str, dependants: &[&str]| match dependants.iter().find(|flag| flags.value(flag).is_some()) {
                Some(flag) => Err(format!("the flag -{flag} needs -{needed}")),
                None => Ok(()),
            };
        if !flags.switch("dev-tls") {
            refuse_without("dev-tls", &["dev-tls-cert-dir", "dev-tls-san"])?;
        }
        if !["dev", "dev-tls", "dev-kv-v1"].iter().any(|flag| flags.switch(flag)) {
            refuse_without("dev", &["dev-listen-address", "dev-root-token-id", "dev-no-store-token", "dev-no-kv"])?;
            return Ok(None);
        }
        let address = super::listen_address(flags, "dev-listen-address")?;
        let root_token = super::root_token(flags, "dev-root-token-id")?;
        let host = address.reachable().host;
        let names = flags.values("dev-tls-san").chain([host.as_str()]);
        let folder = flags.value("dev-tls-cert-dir").map(Path::new);
        Ok(Some(Self {
            certificates: flags.switch("dev-tls").then(|| Certificates::create(folder, names)).transpose()?,
            address,
            root_token,
            store_token: !flags.switch("dev-no-store-token"),
            kv_version: (!flags.switch("dev-no-kv")).then(|| if flags.switch("dev-kv-v1") { "1" } else { "2" }),
        }))
    }

    /// What any `-config` files are laid over.
    pub fn configuration(&self) -> String {
        let listener = json!({
            "address": self.address.to_string(),
            "tls_disable": self.certificates.is_none(),
            "tls_cert_file": self.certificates.as_ref().map(|files| files.cert.to_string_lossy()),
            "tls_key_file": self.certificates.as_ref().map(|files| files.key.to_string_lossy()),
        });
        json!({"storage": {"inmem": {}}, "listener": {"tcp": listener}, "disable_mlock": true}).to_string()
    }

    /// Runs before the node takes clients, so that none meets it half made. Returns what to tell the user.
    pub async fn set_up(&self, node: &Node) -> Result<String> {
        let Credentials { unseal_key, root_token } =
            Api::Local(node).bootstrap(self.root_token.as_deref(), self.kv_version).await?;
        let mut text = String::from(
            "WARNING! This is development mode. The node is unsealed, keeps its data in memory,\n\
             and loses it when it stops. Never give it real secrets.\n\nTo point a client at it:\n\n",
        );
        writeln!(text, "    $ export VAULT_ADDR='{}'", node.config().api_addr())?;
        if let Some(files) = &self.certificates {
            writeln!(text, "    $ export VAULT_CACERT='{}'", files.ca.display())?;
        }
        if let Some(home) = std::env::home_dir().filter(|_| self.store_token) {
            match write_private(&home.join(".vault-token"), &root_token) {
                Ok(()) => text.push_str("\nThe root token is in ~/.vault-token, where clients look for it.\n"),
                Err(error) => tracing::warn!(%error, "the root token is not stored"),
            }
        }
        writeln!(text, "\nUnseal Key: {unseal_key}\nRoot Token: {root_token}\n")?;
        Ok(text)
    }
}
