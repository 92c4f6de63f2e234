//! An attempt to trade a threshold of shares for a token, which only whoever began it can read.

use serde::{Deserialize, Serialize};
use strongroom_common::otp;
use zeroize::Zeroizing;

use super::{Quorum, Recipient};
use crate::error::{Error, Result};
use crate::seal::SealConfig;

/// That of a root token, and of a recovery token.
const OTP_LENGTH: usize = 28;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TokenAttempt {
    pub quorum: Quorum,
    cover: Cover,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Cover {
    Otp { otp: Zeroizing<String>, is_ours: bool },
    Pgp(Recipient),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct CoverChoice {
    otp: Zeroizing<String>,
    pgp_key: String,
}

#[derive(Default, Serialize)]
pub(crate) struct TokenStatus {
    pub nonce: String,
    started: bool,
    progress: usize,
    required: u8,
    complete: bool,
    encoded_token: String,
    encoded_root_token: String,
    pgp_fingerprint: String,
    otp: Zeroizing<String>,
    otp_length: usize,
}

impl CoverChoice {
    /// Slow with a PGP key.
    pub fn into_cover(self) -> Result<Cover> {
        match (self.otp.len(), Recipient::optional("pgp_key", &self.pgp_key)?) {
            (0, Some(recipient)) => Ok(Cover::Pgp(recipient)),
            (_, Some(_)) => Err(Error::invalid("only one of otp and pgp_key may be given")),
            (0, None) => Ok(Cover::Otp { otp: crate::random::base62(OTP_LENGTH).into(), is_ours: true }),
            (OTP_LENGTH, None) => Ok(Cover::Otp { otp: self.otp, is_ours: false }),
            (_, None) => Err(Error::Invalid(format!("OTP string has incorrect length: it must have {OTP_LENGTH}"))),
        }
    }
}

impl TokenAttempt {
    /// Only this status shows an OTP that was made here.
    pub fn begin(cover: Cover, config: SealConfig) -> (Self, TokenStatus) {
        let attempt = Self { quorum: Quorum::new(), cover };
        let mut status = TokenStatus::of(Some(&attempt), config);
        if let Cover::Otp { otp, is_ours: true } = &attempt.cover {
            status.otp = otp.clone();
        }
        (attempt, status)
    }

    pub fn finish(&self, token: &str, config: SealConfig) -> Result<TokenStatus> {
        let encoded = match &self.cover {
            Cover::Otp { otp, .. } => otp::encode(token, otp).map_err(Error::internal)?,
            Cover::Pgp(recipient) => recipient.encrypt_to_base64(token)?,
        };
        Ok(TokenStatus {
            progress: config.threshold.into(),
            complete: true,
            encoded_token: encoded.clone(),
            encoded_root_token: encoded,
            ..TokenStatus::of(Some(self), config)
        })
    }
}

impl TokenStatus {
    pub fn of(attempt: Option<&TokenAttempt>, config: SealConfig) -> Self {
        let mut status = Self { required: config.threshold, otp_length: OTP_LENGTH, ..Self::default() };
        if let Some(TokenAttempt { quorum, cover }) = attempt {
            (status.started, status.nonce, status.progress) = (true, quorum.nonce.clone(), quorum.progress());
            if let Cover::Pgp(recipient) = cover {
                status.pgp_fingerprint.clone_from(&recipient.fingerprint);
            }
        }
        status
    }
}
