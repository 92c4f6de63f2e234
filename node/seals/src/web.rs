//! What the providers that speak HTTP share.

use std::error::Error;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::{RequestBuilder, StatusCode};
use strongroom_core::kms::KmsError;
use zeroize::Zeroizing;

use crate::envelope::Plain;

pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 256 << 10;
const MAX_QUOTED_CHARACTERS: usize = 400;

pub(crate) struct Reply {
    pub status: StatusCode,
    pub body: Plain,
}

/// The error names the server and the cause, and never a path, a query or a header.
pub(crate) async fn send(request: RequestBuilder, limit: Duration) -> Result<Reply, String> {
    let (client, request) = request.timeout(limit).build_split();
    let request = request.map_err(|_| "the address or a credential has characters that HTTP does not allow")?;
    let server = request.url().origin().ascii_serialization();
    let failed = |error: reqwest::Error| {
        let error = error.without_url();
        let cause = std::iter::successors(Some(&error as &dyn Error), |&error| error.source()).last();
        format!("{server}: {}", cause.unwrap_or(&error))
    };
    let mut response = client.execute(request).await.map_err(failed)?;
    let mut body = Zeroizing::new(Vec::with_capacity(4096));
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(format!("{server}: the reply is larger than {} KiB", MAX_REPLY_BYTES >> 10));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply { status: response.status(), body })
}

impl Reply {
    /// serde's own message would quote the reply.
    pub(crate) fn json<T: serde::de::DeserializeOwned>(&self, server: &str) -> Result<T, KmsError> {
        serde_json::from_slice(&self.body)
            .map_err(|_| KmsError::Refused(format!("{server} gave a reply that is not of its API")))
    }

    /// Tells a server that is in trouble from one that says no.
    pub(crate) fn failure(&self, message: String) -> KmsError {
        let passing = self.status.is_server_error() || matches!(self.status.as_u16(), 408 | 412 | 429);
        if passing { KmsError::Unreachable(message) } else { KmsError::Refused(message) }
    }
}

/// Another server's words as one short line, without the credential that it was sent.
pub(crate) fn quote(text: &str, credential: Option<&str>) -> String {
    let text = credential.map_or_else(|| text.to_owned(), |credential| text.replace(credential, "…"));
    let words: Vec<_> = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|w| !w.is_empty()).collect();
    words.join(" ").chars().take(MAX_QUOTED_CHARACTERS).collect()
}

pub(crate) fn encode_key(data_key: &[u8]) -> Zeroizing<String> {
    BASE64_STANDARD.encode(data_key).into()
}

pub(crate) fn decode_key(text: &str) -> Result<Plain, KmsError> {
    BASE64_STANDARD.decode(text).map(Zeroizing::new).map_err(|_| KmsError::WrongKey)
}
