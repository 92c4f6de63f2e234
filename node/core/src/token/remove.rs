//! The ends of tokens: revoked, used up or expired.

use super::{Departed, Found, Token, accessor_key, children_of, departed_key, stored, token_key};
use crate::error::Result;
use crate::storage::Transaction;
use crate::storage::keys::{DEPARTED, TOKEN_EXPIRY};
use crate::time::Time;

/// How many tokens one transaction of the sweeper deals with, while other writes wait.
const SWEPT_AT_ONCE: usize = 128;

pub(super) fn remove(txn: &mut Transaction<'_>, hash: &str, children_live_on: bool) -> Result<()> {
    let Some(token) = stored(txn, hash)? else { return Ok(()) };
    let own_keys = [token_key(hash), accessor_key(txn, &token.accessor)];
    own_keys.into_iter().chain(token.index_keys(hash)).try_for_each(|key| txn.delete(&key))?;
    if !txn.scan(&children_of(&token.serial), None, 1)?.is_empty() {
        txn.put(&departed_key(&token.serial), &Departed { children_live_on })?;
    }
    Ok(())
}

/// Reads the token again, since the request may have renewed or revoked it.
pub(crate) fn spend_use(txn: &mut Transaction<'_>, found: &Found) -> Result<()> {
    match stored(txn, &found.hash)? {
        Some(token) if token.uses_left > 1 => {
            txn.put(&token_key(&found.hash), &Token { uses_left: token.uses_left - 1, ..Token::clone(&token) })
        }
        _ => remove(txn, &found.hash, false),
    }
}

/// Removes some expired tokens, and deals with some children of a token that is gone. Writes nothing if there are none.
pub(crate) fn sweep(txn: &mut Transaction<'_>, now: Time) -> Result<()> {
    let now = format!("{:016x}", now.unix_nanos());
    for entry in txn.scan(TOKEN_EXPIRY, None, SWEPT_AT_ONCE)?.iter().take_while(|entry| **entry < now) {
        txn.delete(&[TOKEN_EXPIRY, entry].concat())?;
        remove(txn, entry.rsplit('/').next().unwrap_or_default(), false)?;
    }
    let mut budget = SWEPT_AT_ONCE;
    for serial in txn.scan(DEPARTED, None, SWEPT_AT_ONCE)? {
        let live_on = txn.get::<Departed>(&departed_key(&serial))?.is_some_and(|departed| departed.children_live_on);
        let children = txn.scan(&children_of(&serial), None, budget)?;
        for hash in &children {
            txn.delete(&(children_of(&serial) + hash))?;
            match stored(txn, hash)? {
                Some(child) if live_on => txn.put(&token_key(hash), &Token { parent: None, ..Token::clone(&child) })?,
                _ => remove(txn, hash, false)?,
            }
        }
        budget -= children.len();
        if budget == 0 {
            break;
        }
        txn.delete(&departed_key(&serial))?;
    }
    Ok(())
}
