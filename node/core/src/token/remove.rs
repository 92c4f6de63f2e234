//! The ends of tokens: revoked, used up or expired. A token takes its children, leases and cubbyhole with it.

use super::{
    Departed, Found, Token, accessor_key, children_of, cubbyhole_of, departed_key, hash_in_lease_name, leases_of,
    stored, token_key,
};
use crate::error::Result;
use crate::lease;
use crate::storage::Transaction;
use crate::storage::keys::{DEPARTED, TOKEN_EXPIRY};
use crate::time::Time;

/// How many records one transaction of the sweeper deals with, while other writes wait.
const SWEPT_AT_ONCE: usize = 128;

pub(super) fn remove(txn: &mut Transaction<'_>, hash: &str, children_live_on: bool) -> Result<()> {
    let Some(token) = stored(txn, hash)? else { return Ok(()) };
    let own_keys = [token_key(hash), accessor_key(txn, &token.accessor)].into_iter().chain(token.wrapped_key());
    own_keys.chain(token.index_keys(hash)).try_for_each(|key| txn.delete(&key))?;
    if let Some(origin) = &token.origin {
        origin.remove(txn, &token.lease_name(hash))?;
    }
    for belongings in [children_of, leases_of, cubbyhole_of] {
        if !txn.scan(&belongings(&token.serial), None, 1)?.is_empty() {
            return txn.put(&departed_key(&token.serial), &Departed { children_live_on, cleared: String::new() });
        }
    }
    Ok(())
}

pub(crate) fn revoke(txn: &mut Transaction<'_>, found: &Found) -> Result<()> {
    remove(txn, &found.hash, false)
}

/// `name` is the last segment of a lease ID.
pub(crate) fn revoke_by_lease(txn: &mut Transaction<'_>, name: &str) -> Result<()> {
    remove(txn, hash_in_lease_name(name), false)
}

/// Reads the token again, since the request may have renewed or revoked it.
pub(crate) fn spend_use(txn: &mut Transaction<'_>, found: &Found) -> Result<()> {
    match stored(txn, &found.hash)? {
        Some(token) if token.uses_left > 1 => {
            txn.put(&token_key(&found.hash), &Token { uses_left: token.uses_left - 1, ..Token::clone(&token) })
        }
        _ => revoke(txn, found),
    }
}

/// `entries` are from the index by expiry, as it was a moment ago.
pub(crate) fn remove_expired(txn: &mut Transaction<'_>, entries: &[String], now: Time) -> Result<()> {
    for entry in entries {
        let hash = entry.rsplit('/').next().unwrap_or_default();
        match stored(txn, hash)? {
            Some(token) if token.lifetime.has_ended(now) => remove(txn, hash, false)?,
            // It has been renewed meanwhile, or the clock was put back.
            Some(token) if token.index_keys(hash).any(|key| key.strip_prefix(TOKEN_EXPIRY) == Some(entry)) => continue,
            _ => {}
        }
        txn.delete(&[TOKEN_EXPIRY, entry].concat())?;
    }
    Ok(())
}

/// Removes some of what departed tokens have left. Writes nothing if there is none.
pub(crate) fn sweep_departed(txn: &mut Transaction<'_>, now: Time) -> Result<()> {
    let mut budget = SWEPT_AT_ONCE;
    for serial in txn.scan(DEPARTED, None, SWEPT_AT_ONCE)? {
        let Some(mut departed) = txn.get_once::<Departed>(&departed_key(&serial))? else { continue };
        for hash in departed.take(txn, &children_of(&serial), &mut budget)? {
            match stored(txn, &hash)? {
                Some(child) if departed.children_live_on => {
                    txn.put(&token_key(&hash), &Token { parent: None, ..Token::clone(&child) })?
                }
                _ => remove(txn, &hash, false)?,
            }
        }
        for key in departed.take(txn, &leases_of(&serial), &mut budget)? {
            lease::end_soon(txn, &key, now)?;
        }
        departed.take(txn, &cubbyhole_of(&serial), &mut budget)?;
        if budget == 0 {
            return txn.put(&departed_key(&serial), &departed);
        }
        txn.delete(&departed_key(&serial))?;
    }
    Ok(())
}

impl Departed {
    /// Deletes as many keys under `prefix` as the budget allows, and returns them.
    fn take(&mut self, txn: &mut Transaction<'_>, prefix: &str, budget: &mut usize) -> Result<Vec<String>> {
        let names = txn.scan(prefix, self.cleared.strip_prefix(prefix), *budget)?;
        *budget -= names.len();
        for name in &names {
            self.cleared = [prefix, name].concat();
            txn.delete(&self.cleared)?;
        }
        Ok(names)
    }
}
