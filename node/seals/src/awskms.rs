//! `seal "awskms"`: a symmetric key in AWS KMS.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_aws::Session;
pub use strongroom_aws::{Role, Settings as Account};
use strongroom_core::kms::{Blob, Kms, KmsError};
use zeroize::Zeroizing;

use crate::envelope::{Plain, Provider};
use crate::{Secret, reply};

pub struct Settings {
    /// An ID, an alias, or the ARN of either.
    pub key: String,
    pub endpoint: Option<String>,
    pub keys: Option<Keys>,
    pub account: Account,
}

pub struct Keys {
    pub access_key: Secret,
    pub secret_key: Secret,
    pub session_token: Option<Secret>,
}

impl Keys {
    async fn read(&self) -> Result<strongroom_aws::Keys, KmsError> {
        Ok(strongroom_aws::Keys {
            access_key: self.access_key.text("access_key").await?,
            secret_key: self.secret_key.text("secret_key").await?,
            session_token: match &self.session_token {
                Some(token) => Some(token.text("session_token").await?),
                None => None,
            },
        })
    }
}

/// The request of `Encrypt`, and the reply of `Decrypt`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Clear {
    key_id: String,
    plaintext: Zeroizing<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Encrypted {
    key_id: String,
    ciphertext_blob: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Complaint {
    #[serde(rename = "__type")]
    kind: String,
    #[serde(alias = "Message")]
    message: String,
}

impl Settings {
    pub fn into_kms(mut self) -> Arc<dyn Kms> {
        // A key serves only in its own region, which its ARN names.
        let named = self.key.strip_prefix("arn:").and_then(|arn| arn.split(':').nth(2)).filter(|r| !r.is_empty());
        self.account.region = self.account.region.or(named.map(Into::into));
        self.enveloped()
    }

    async fn call<T: DeserializeOwned>(&self, action: &str, body: &(impl Serialize + Sync)) -> Result<T, KmsError> {
        let keys = match &self.keys {
            Some(keys) => Some(keys.read().await?),
            None => None,
        };
        let session = Session::open(&self.account, keys).await.map_err(from_aws)?;
        let endpoint = self.endpoint.clone().unwrap_or_else(|| session.endpoint("kms"));
        let request = http::Request::post(format!("{endpoint}/"))
            .header(http::header::CONTENT_TYPE, "application/x-amz-json-1.1")
            .header("X-Amz-Target", format!("TrentService.{action}"));
        let request = serde_json::to_vec(body).ok().and_then(|body| request.body(body).ok());
        let request = request.ok_or_else(|| KmsError::Refused("the endpoint of AWS KMS is not a URL".into()))?;
        let answer = session.send("kms", request).await.map_err(from_aws)?;
        if answer.status.is_success() {
            return reply::json(&answer, "AWS KMS");
        }
        let Complaint { kind, message } = reply::json(&answer, "AWS KMS").unwrap_or_default();
        let kind = kind.rsplit('#').next().unwrap_or_default();
        let said = session.quote(&format!("{kind}: {message}"));
        let complaint = format!("AWS KMS answered {} to {action}: {said}", answer.status.as_u16());
        let complaint = complaint.trim_end_matches([':', ' ']).to_owned();
        Err(match kind {
            "IncorrectKeyException" | "InvalidCiphertextException" => KmsError::WrongKey,
            "ThrottlingException" => KmsError::Unreachable(complaint),
            _ => reply::failure(&answer, complaint),
        })
    }
}

impl Provider for Settings {
    const KIND: &'static str = "awskms";

    fn key_id(&self) -> String {
        self.key.clone()
    }

    async fn wrap(&self, data_key: &[u8]) -> Result<Blob, KmsError> {
        let clear = Clear { key_id: self.key.clone(), plaintext: reply::encode_key(data_key) };
        let made: Encrypted = self.call("Encrypt", &clear).await?;
        let unusable = |_| KmsError::Refused("AWS KMS gave a ciphertext that is not base64".into());
        let ciphertext = BASE64_STANDARD.decode(made.ciphertext_blob).map_err(unusable)?;
        Ok(Blob { key_id: name_of_use(&self.key, made.key_id), ciphertext })
    }

    async fn unwrap(&self, key_id: &str, wrapped: &[u8]) -> Result<Plain, KmsError> {
        let decrypt = async |key_id| {
            let encrypted = Encrypted { key_id, ciphertext_blob: BASE64_STANDARD.encode(wrapped) };
            reply::decode_key(&self.call::<Clear>("Decrypt", &encrypted).await?.plaintext)
        };
        // KMS would pick the key by itself, and so let a mistyped setting pass.
        match (decrypt(self.key.clone()).await, earlier_target(&self.key, key_id)) {
            (Err(KmsError::WrongKey | KmsError::Refused(_)), Some(earlier)) => decrypt(earlier).await,
            (opened, _) => opened,
        }
    }
}

/// The key's ARN, or `ALIAS:ID`, since an alias may later point at another key.
fn name_of_use(configured: &str, arn: String) -> String {
    match arn.rsplit_once('/') {
        Some((_, id)) if configured.contains("alias/") => format!("{configured}:{id}"),
        _ => arn,
    }
}

/// The key that a blob says the configured alias pointed at. It cannot name another account's.
fn earlier_target(configured: &str, used: &str) -> Option<String> {
    let id = used.strip_prefix(configured)?.strip_prefix(':')?;
    let (account, _) = configured.split_once("alias/")?;
    let is_bare = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_bare.then(|| if account.is_empty() { id.to_owned() } else { format!("{account}key/{id}") })
}

fn from_aws(error: strongroom_aws::Error) -> KmsError {
    match error {
        strongroom_aws::Error::Unreachable(message) => KmsError::Unreachable(message),
        strongroom_aws::Error::Refused(message) => KmsError::Refused(message),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_names_a_key_only_under_the_same_alias_and_account() {
        const ARN: &str = "arn:aws:kms:eu-west-1:111122223333:key/12-ab";
        const ALIAS_ARN: &str = "arn:aws:kms:eu-west-1:111122223333:alias/a";
        for (then, now, earlier) in [
            ("12-ab", "34-cd", None),
            ("12-ab", "alias/a", None),
            ("alias/ab", "alias/a", None),
            ("alias/a", "alias/a", Some("12-ab")),
            (ALIAS_ARN, ALIAS_ARN, Some(ARN)),
        ] {
            assert_eq!(earlier_target(now, &name_of_use(then, ARN.into())).as_deref(), earlier);
        }
        assert_eq!(earlier_target("alias/a", &format!("alias/a:{ARN}")), None);
    }
}
