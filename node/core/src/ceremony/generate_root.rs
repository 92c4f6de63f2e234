//! A new root token, for a threshold of the current shares.

use serde::{Deserialize, Serialize};
use strongroom_common::otp;
use zeroize::Zeroizing;

use super::{CoverChoice, Submission, Tally, TokenAttempt, TokenStatus, current_keys, may_see_nonce, wrong_shares};
use crate::backend::{Call, Ceremony, Error, NoInput, Reply, Result};
use crate::storage::keys::GENERATE_ROOT;
use crate::token;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Decode {
    encoded_token: Zeroizing<String>,
    otp: Zeroizing<String>,
}

pub(super) fn status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let attempt = call.txn.get_once(GENERATE_ROOT)?;
    let mut status = TokenStatus::of(attempt.as_ref(), current_keys(call)?.record.config);
    if !may_see_nonce(call, Ceremony::GenerateRoot) {
        status.nonce.clear();
    }
    Reply::data_and_top_level(&status)
}

pub(super) fn start(call: &mut Call<'_, '_>, choice: CoverChoice) -> Result<Reply> {
    if call.txn.get_once::<TokenAttempt>(GENERATE_ROOT)?.is_some() {
        return Err(Error::invalid("root generation already in progress"));
    }
    let cover = call.compute("cover", || choice.into_cover())?;
    let (attempt, status) = TokenAttempt::begin((*cover).clone(), current_keys(call)?.record.config);
    call.txn.put(GENERATE_ROOT, &attempt)?;
    Reply::data_and_top_level(&status)
}

pub(super) fn cancel(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    call.txn.delete(GENERATE_ROOT).map(|()| Reply::empty())
}

pub(super) fn update(call: &mut Call<'_, '_>, given: Submission) -> Result<Reply> {
    let attempt: Option<TokenAttempt> = call.txn.get_once(GENERATE_ROOT)?;
    let mut attempt = attempt.ok_or_else(|| Error::invalid("no root generation in progress"))?;
    let seal = &current_keys(call)?.record;
    let tally = attempt.quorum.add(&given, seal.config, |key| seal.recognises(key))?;
    call.txn.put(GENERATE_ROOT, &attempt)?;
    match tally {
        Tally::Waiting => Reply::data_and_top_level(&TokenStatus::of(Some(&attempt), seal.config)),
        Tally::Wrong => Ok(Reply::refusal(&wrong_shares())),
        Tally::Reached(_) => {
            call.txn.delete(GENERATE_ROOT)?;
            Reply::data_and_top_level(&attempt.finish(&token::create_root(call.txn)?, seal.config)?)
        }
    }
}

pub(super) fn decode(_: &mut Call<'_, '_>, Decode { encoded_token, otp }: Decode) -> Result<Reply> {
    #[derive(Serialize)]
    struct Decoded {
        token: Zeroizing<String>,
    }
    let token = otp::decode(&encoded_token, &otp).map_err(|cause| Error::Invalid(cause.to_string()))?;
    Reply::data(&Decoded { token: token.into() })
}
