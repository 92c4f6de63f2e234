//! `seal "transit"`: a key in the transit engine of another Strongroom, OpenBao or Vault.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{StatusCode, Url};
use serde::{Deserialize, Serialize};
use strongroom_common::tls::{self, ClientTls};
use strongroom_common::web::{self, Reply};
use strongroom_common::{duration, headers};
use strongroom_core::kms::{Blob, Kms, KmsError};
use zeroize::Zeroizing;

use crate::envelope::{Plain, Provider};
use crate::reply;
use crate::secret::{Secret, blocking};

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// A token in a file may be replaced by one with a shorter life.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub struct Settings {
    pub address: String,
    /// A proxy may add the token instead.
    pub token: Option<Secret>,
    pub namespace: Option<String>,
    pub mount_path: String,
    pub key_name: String,
    pub renew: bool,
    pub tls: TlsFiles,
}

/// Read at each call, so that renewed certificates take effect.
#[derive(Clone, Default)]
pub struct TlsFiles {
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub server_name: Option<String>,
}

impl TlsFiles {
    fn client(self) -> Result<reqwest::Client, tls::Error> {
        let ca_pem = self.ca.as_deref().map(tls::read_ca).transpose()?;
        let identity_pem = self.identity.map(|(cert, key)| tls::read_identity(&cert, &key)).transpose()?;
        ClientTls { ca_pem, identity_pem, server_name: self.server_name }.http_client()
    }
}

#[derive(Deserialize)]
struct Data<T> {
    data: T,
}

#[derive(Serialize, Deserialize)]
struct Plaintext {
    plaintext: Zeroizing<String>,
}

#[derive(Serialize, Deserialize)]
struct Ciphertext {
    ciphertext: String,
}

#[derive(Default, Deserialize)]
struct Errors {
    errors: Vec<String>,
}

/// A reply, and what it complains of.
struct Answer {
    reply: Reply,
    complaint: String,
}

impl Settings {
    pub fn into_kms(self) -> Arc<dyn Kms> {
        self.enveloped()
    }

    async fn post(&self, path: &str, body: &(impl Serialize + Sync), limit: Duration) -> Result<Answer, KmsError> {
        let files = self.tls.clone();
        let client = blocking(|| files.client()).await?.map_err(|error| KmsError::Unreachable(error.to_string()))?;
        let not_a_url = || KmsError::Refused("the transit seal's address is not a URL".into());
        let mut url = Url::parse(&self.address).map_err(|_| not_a_url())?;
        url.path_segments_mut().map_err(|()| not_a_url())?.pop_if_empty().push("v1").extend(path.split('/'));
        // Vault's agent and proxy can be set to insist on this header.
        let mut request = client.post(url).header("X-Vault-Request", "true").json(body);
        if let Some(namespace) = &self.namespace {
            request = request.header(headers::NAMESPACE, namespace);
        }
        let token = match &self.token {
            Some(token) => Some(token.text("the transit seal's token").await?),
            None => None,
        };
        if let Some(token) = &token {
            request = request.header(headers::TOKEN, token.as_str());
        }
        let reply = web::send(request, limit).await.map_err(KmsError::Unreachable)?;
        let Errors { errors } = reply::json(&reply, &self.address).unwrap_or_default();
        let said = match reply.status.is_redirection() {
            true => "redirects are not followed; give the address of the active node or of a balancer".into(),
            false => web::quote(&errors.join("; "), token.as_ref().map(|token| token.as_str())),
        };
        let complaint = format!("{} answered {} to {path}: {said}", self.address, reply.status.as_u16());
        Ok(Answer { reply, complaint: complaint.trim_end_matches([':', ' ']).to_owned() })
    }

    async fn use_key(&self, operation: &str, body: &(impl Serialize + Sync)) -> Result<Answer, KmsError> {
        self.post(&format!("{}/{operation}/{}", self.mount_path, self.key_name), body, web::REQUEST_TIMEOUT).await
    }

    /// How long the token now lives, or `None` if it is not of a kind that is renewed.
    async fn renew_token(&self, limit: Duration) -> Result<Option<Duration>, KmsError> {
        #[derive(Deserialize)]
        struct Renewed {
            auth: Lease,
        }
        #[derive(Deserialize)]
        struct Lease {
            lease_duration: u32,
        }
        #[derive(Serialize)]
        struct Nothing {}
        let answer = self.post("auth/token/renew-self", &Nothing {}, limit).await?;
        if answer.reply.status == StatusCode::BAD_REQUEST {
            return Ok(None);
        }
        let Renewed { auth } = answer.accepted(&self.address)?;
        Ok(Some(Duration::from_secs(auth.lease_duration.into())))
    }
}

impl Answer {
    fn accepted<T: serde::de::DeserializeOwned>(self, server: &str) -> Result<T, KmsError> {
        if self.reply.status.is_success() {
            reply::json(&self.reply, server)
        } else {
            Err(reply::failure(&self.reply, self.complaint))
        }
    }
}

impl Provider for Settings {
    const KIND: &'static str = "transit";

    fn key_id(&self) -> String {
        let parts = [self.namespace.as_ref(), Some(&self.mount_path), Some(&self.key_name)];
        parts.into_iter().flatten().map(String::as_str).collect::<Vec<_>>().join("/")
    }

    async fn wrap(&self, data_key: &[u8]) -> Result<Blob, KmsError> {
        let answer = self.use_key("encrypt", &Plaintext { plaintext: reply::encode_key(data_key) }).await?;
        let Data { data: Ciphertext { ciphertext } } = answer.accepted(&self.address)?;
        let unusable = || KmsError::Refused(format!("{} gave a ciphertext that is not transit's", self.address));
        let key_id = format!("{}:v{}", self.key_id(), key_version(&ciphertext).ok_or_else(unusable)?);
        Ok(Blob { key_id, ciphertext: ciphertext.into_bytes() })
    }

    async fn unwrap(&self, _key_id: &str, wrapped: &[u8]) -> Result<Plain, KmsError> {
        let ciphertext = str::from_utf8(wrapped).ok().filter(|text| key_version(text).is_some());
        let ciphertext = ciphertext.ok_or(KmsError::WrongKey)?.to_owned();
        let answer = self.use_key("decrypt", &Ciphertext { ciphertext }).await?;
        // A missing key and a retired version can be put right. Any other flaw is the ciphertext's.
        let misconfigured = ["key not found", "too old"].iter().any(|cause| answer.complaint.contains(cause));
        let from_transit = reply::json::<Errors>(&answer.reply, &self.address).is_ok();
        if answer.reply.status == StatusCode::BAD_REQUEST && from_transit && !misconfigured {
            return Err(KmsError::WrongKey);
        }
        let Data { data: Plaintext { plaintext } } = answer.accepted(&self.address)?;
        reply::decode_key(&plaintext)
    }

    async fn maintain(&self) {
        if !self.renew || self.token.is_none() {
            return;
        }
        let (mut life, mut retry, mut last_problem) = (None, SHORTEST_PAUSE, None);
        loop {
            // Several attempts fit into what is left of the token's life, even if each one hangs.
            let share = |parts: u32| life.map_or(Duration::MAX, |life: Duration| life / parts);
            let limit = share(6).clamp(Duration::from_secs(2), web::REQUEST_TIMEOUT);
            let (pause, problem) = match self.renew_token(limit).await {
                Ok(Some(renewed)) => {
                    tracing::debug!(ttl = duration::format(renewed), "renewed the transit seal's token");
                    let shrinks = life.replace(renewed).is_some_and(|before| renewed < before);
                    retry = SHORTEST_PAUSE;
                    (renewed / 3, shrinks.then(|| "it is nearing its maximum TTL; use a periodic token".to_owned()))
                }
                Ok(None) => (LONGEST_PAUSE, Some("it is not renewable; if it has a TTL, it will expire".to_owned())),
                Err(error) => {
                    retry = (retry * 2).min(LONGEST_RETRY);
                    let passing = matches!(error, KmsError::Unreachable(_));
                    (if passing { retry.min(share(8)) } else { retry }, Some(error.to_string()))
                }
            };
            if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!(problem, "cannot keep the transit seal's token alive");
            }
            last_problem = problem;
            tokio::time::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }
}

/// From `vault:v3:…`.
fn key_version(ciphertext: &str) -> Option<u32> {
    ciphertext.strip_prefix("vault:v")?.split_once(':')?.0.parse().ok()
}
