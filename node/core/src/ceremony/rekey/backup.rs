//! The PGP-encrypted shares that a rekey was asked to keep.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use serde_bytes::ByteBuf;

use super::{Rekey, Target, current_keys};
use crate::backend::{Call, Error, NoInput, Reply, Result};
use crate::seal::Backup;
use crate::storage::keys::REKEY;

/// While new shares await verification, it is they that a holder may be missing.
pub(crate) fn read_backup(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'b> {
        nonce: &'b str,
        keys: BTreeMap<&'b str, Vec<String>>,
        keys_base64: BTreeMap<&'b str, Vec<String>>,
    }
    let has_shares = Target::of(call)? == Target::Shares;
    let unverified = call.txn.get_once::<Rekey>(REKEY)?.and_then(|rekey| rekey.verification?.backup);
    let backup = unverified.or(current_keys(call)?.record.backup.clone()).filter(|_| has_shares);
    let Backup { nonce, shares } = &backup.ok_or_else(|| Error::invalid("no backed-up keys found"))?;
    let spelt = |spell: fn(&ByteBuf) -> String| {
        shares.iter().map(|(holder, messages)| (&**holder, messages.iter().map(spell).collect())).collect()
    };
    let (keys, keys_base64) = (spelt(|message| hex::encode(message)), spelt(|message| STANDARD.encode(message)));
    Reply::data_and_top_level(&Shown { nonce, keys, keys_base64 })
}

pub(crate) fn delete_backup(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    if Target::of(call)? != Target::Shares {
        return Ok(Reply::empty());
    }
    if let Some(mut rekey) = call.txn.get_once::<Rekey>(REKEY)?
        && rekey.verification.as_mut().and_then(|verification| verification.backup.take()).is_some()
    {
        call.txn.put(REKEY, &rekey)?;
    }
    let mut record = current_keys(call)?.record.clone();
    if record.backup.take().is_some() {
        record.store(call.txn)?;
    }
    Ok(Reply::empty())
}
