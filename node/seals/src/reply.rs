//! What the providers that speak HTTP make of a reply.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use strongroom_common::web::Reply;
use strongroom_core::kms::KmsError;
use zeroize::Zeroizing;

use crate::envelope::Plain;

/// serde's own message would quote the reply.
pub(crate) fn json<T: serde::de::DeserializeOwned>(reply: &Reply, server: &str) -> Result<T, KmsError> {
    serde_json::from_slice(&reply.body)
        .map_err(|_| KmsError::Refused(format!("{server} gave a reply that is not of its API")))
}

/// Tells a server that is in trouble from one that says no.
pub(crate) fn failure(reply: &Reply, message: String) -> KmsError {
    let passing = reply.status.is_server_error() || matches!(reply.status.as_u16(), 408 | 412 | 429);
    if passing { KmsError::Unreachable(message) } else { KmsError::Refused(message) }
}

pub(crate) fn encode_key(data_key: &[u8]) -> Zeroizing<String> {
    BASE64_STANDARD.encode(data_key).into()
}

pub(crate) fn decode_key(text: &str) -> Result<Plain, KmsError> {
    BASE64_STANDARD.decode(text).map(Zeroizing::new).map_err(|_| KmsError::WrongKey)
}
