//! The steps that take a new node to a usable one, whether it is in this process or another.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use strongroom_common::headers;
use strongroom_server::{Method, Node, Request};

use crate::Result;

const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub enum Api<'a> {
    Local(&'a Node),
    Remote(&'a reqwest::Client, &'a str),
}

pub struct Credentials {
    pub unseal_key: String,
    pub root_token: String,
}

impl Api<'_> {
    /// Initialises and unseals the node, and mounts the given version of KV at `secret/`.
    pub async fn bootstrap(&self, chosen_token: Option<&str>, kv_version: Option<&str>) -> Result<Credentials> {
        #[derive(Deserialize)]
        struct Initialised {
            keys_base64: [String; 1],
            root_token: String,
        }
        let reply = self.post("sys/init", "", json!({"secret_shares": 1, "secret_threshold": 1})).await?;
        let Initialised { keys_base64: [unseal_key], mut root_token } =
            serde_json::from_slice(&reply).map_err(|_| "the reply to sys/init has no key or no token")?;
        self.unseal(&unseal_key).await?;

        if let Some(version) = kv_version {
            let description = "key/value secret storage";
            let mount = json!({"type": "kv", "description": description, "options": {"version": version}});
            self.post("sys/mounts/secret", &root_token, mount).await?;
        }
        if let Some(id) = chosen_token {
            self.post("auth/token/create-orphan", &root_token, json!({"id": id, "policies": ["root"]})).await?;
            self.post("auth/token/revoke-self", &root_token, json!({})).await?;
            root_token = id.to_owned();
        }
        Ok(Credentials { unseal_key, root_token })
    }

    /// Waits until the node has a cluster to unseal, and then until it serves.
    pub async fn unseal(&self, key: &str) -> Result<()> {
        self.wait_for("a node to join", "sys/init", "", |body| body["initialized"] == true).await?;
        self.post("sys/unseal", "", json!({"key": key})).await?;
        self.wait_for("a node to serve", "sys/health?standbyok=true", "", |_| true).await
    }

    /// Polls until the reply is a 200 whose body passes the test.
    pub async fn wait_for(&self, what: &str, path: &str, token: &str, test: impl Fn(&Value) -> bool) -> Result<()> {
        let polling = async {
            while !matches!(self.send(path, token, None).await,
                Ok((200, body)) if serde_json::from_slice(&body).is_ok_and(|body| test(&body)))
            {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        Ok(tokio::time::timeout(PATIENCE, polling).await.map_err(|_| format!("gave up waiting for {what}"))?)
    }

    pub(super) async fn post(&self, path: &str, token: &str, body: Value) -> Result<Vec<u8>> {
        match self.send(path, token, Some(body.to_string())).await? {
            (200 | 204, reply) => Ok(reply),
            (status, reply) => {
                Err(format!("{path} answered {status}: {}", String::from_utf8_lossy(&reply).trim()).into())
            }
        }
    }

    /// A POST if there is a body, and otherwise a GET.
    async fn send(&self, path: &str, token: &str, body: Option<String>) -> Result<(u16, Vec<u8>)> {
        match self {
            Self::Local(node) => {
                let (path, query) = path.split_once('?').unwrap_or((path, ""));
                let request = Request {
                    method: if body.is_some() { Method::Post } else { Method::Get },
                    path: format!("/v1/{path}"),
                    query: query.to_owned(),
                    token: (!token.is_empty()).then(|| token.to_owned().into()),
                    body: body.unwrap_or_default().into(),
                    ..Request::default()
                };
                let response = node.handle(request).await;
                Ok((response.status, response.body.into()))
            }
            Self::Remote(client, url) => {
                let url = format!("{url}/v1/{path}");
                let request = body.map_or_else(|| client.get(&url), |body| client.post(&url).body(body));
                let response = request.header(headers::TOKEN, token).timeout(REQUEST_TIMEOUT).send().await?;
                Ok((response.status().as_u16(), response.bytes().await?.into()))
            }
        }
    }
}
