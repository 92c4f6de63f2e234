//! Tokens. A service token is stored under a keyed hash of its ID; a batch token is its own record, encrypted.
//!
//! A token counts only while its ancestors, the auth method that made it and its namespace all do. Ending any of those
//! therefore ends any number of tokens with one write, and the leader clears the remains.

mod batch;
mod caller;
mod create;
mod issue;
mod login;
mod lookup;
mod remove;
mod renew;
mod role;
mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use caller::{Caller, Credential};
pub(crate) use issue::{create_root, create_wrapping, envelope};
pub(crate) use remove::{remove_expired, revoke, revoke_by_lease, spend_use, sweep_departed};
pub(crate) use routes::{routes, tidy};
use serde::{Deserialize, Serialize};

use crate::backend::Cidr;
use crate::error::Result;
use crate::lease::{Lifetime, Origin};
use crate::namespace::{self, Namespace};
use crate::storage::Transaction;
use crate::storage::keys::{ACCESSORS, CHILDREN, CUBBYHOLES, DEPARTED, TOKEN_EXPIRY, TOKEN_LEASES, TOKENS, WRAPPED};
use crate::time::Time;
use crate::unsealed::Unsealed;
use crate::{mount, policy};

/// In a token's lease ID, this comes before its hash.
const LEASE_NAME_START: &str = "h";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Token {
    pub namespace: String,
    pub policies: Vec<String>,
    /// Zero for no limit.
    pub uses_left: u64,
    pub accessor: String,
    /// Tells this token from a later one that is given the same ID, and must not inherit its children.
    serial: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent: Option<Parent>,
    path: String,
    pub display_name: String,
    pub meta: Option<BTreeMap<String, String>>,
    pub lifetime: Lifetime,
    /// Absent in a root token from a key ceremony, which nothing but its own revocation ends.
    origin: Option<Origin>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub entity_id: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    bound_cidrs: Vec<Cidr>,
    #[serde(skip_serializing_if = "String::is_empty")]
    role: String,
    /// The period that was asked for, which its role's can shorten.
    #[serde(skip_serializing_if = "Duration::is_zero")]
    own_period: Duration,
    /// What its auth method wants back at renewal. Present exactly if a login made it.
    #[serde(skip_serializing_if = "Option::is_none")]
    login: Option<BTreeMap<String, String>>,
    #[serde(skip)]
    pub is_batch: bool,
}

/// The token that another token, or a lease, ends with.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Parent {
    hash: String,
    serial: String,
}

/// Stands for a token that is gone until the sweeper has dealt with what it left.
#[derive(Serialize, Deserialize)]
struct Departed {
    children_live_on: bool,
    /// The last key that the sweeper has cleared, so that it need not pass the deleted ones again.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    cleared: String,
}

/// A token that is valid now.
pub(crate) struct Found {
    pub token: Arc<Token>,
    namespace: Arc<Namespace>,
    /// Empty for a batch token.
    hash: String,
    ancestors: usize,
}

/// Only if it is of `within`, or of a namespace below that.
pub(crate) fn find(
    node: &Unsealed,
    txn: &Transaction<'_>,
    within: &Namespace,
    token: &str,
    now: Time,
) -> Result<Option<Found>> {
    let found = Credential::verify(node, token).map_or(Ok(None), |credential| credential.find(node, txn, now))?;
    Ok(found.filter(|found| within.path_to(&found.namespace).is_some()))
}

pub(crate) fn find_by_accessor(
    _: &Unsealed,
    txn: &Transaction<'_>,
    within: &Namespace,
    accessor: &str,
    now: Time,
) -> Result<Option<Found>> {
    let found = txn.get_once(&accessor_key(txn, accessor))?.map_or(Ok(None), |hash| find_by_hash(txn, hash, now))?;
    Ok(found.filter(|found| within.path_to(&found.namespace).is_some()))
}

/// `name` is the last segment of a lease ID.
pub(crate) fn find_by_lease(txn: &Transaction<'_>, name: &str, now: Time) -> Result<Option<Found>> {
    find_by_hash(txn, hash_in_lease_name(name).into(), now)
}

fn hash_in_lease_name(name: &str) -> &str {
    name.strip_prefix(LEASE_NAME_START).and_then(|rest| rest.split('.').next()).unwrap_or_default()
}

fn find_by_hash(txn: &Transaction<'_>, hash: String, now: Time) -> Result<Option<Found>> {
    stored(txn, &hash)?.map_or(Ok(None), |token| validate(txn, token, hash, now))
}

fn validate(txn: &Transaction<'_>, token: Arc<Token>, hash: String, now: Time) -> Result<Option<Found>> {
    // An ancestor's namespace is this one or above it, and cannot be deleted before it.
    let Some(namespace) = namespace::by_id(txn, &token.namespace)?.filter(|it| !it.is_closing) else { return Ok(None) };
    let (mut descendant, mut ancestors) = (token.clone(), 0);
    loop {
        let method = descendant.origin.as_ref().filter(|_| descendant.login.is_some());
        if descendant.lifetime.has_ended(now) || !method.map_or(Ok(true), |it| mount::is_open(txn, &it.tenure))? {
            return Ok(None);
        }
        let Some(parent) = &descendant.parent else { break };
        match stored(txn, &parent.hash)?.filter(|stored| stored.serial == parent.serial) {
            Some(stored) => (descendant, ancestors) = (stored, ancestors + 1),
            // Nothing records a batch token, so it cannot be made an orphan.
            None if descendant.is_batch => return Ok(None),
            None if txn.get::<Departed>(&departed_key(&parent.serial))?.is_some_and(|it| it.children_live_on) => break,
            None => return Ok(None),
        }
    }
    Ok(Some(Found { token, namespace, hash, ancestors }))
}

fn stored(txn: &Transaction<'_>, hash: &str) -> Result<Option<Arc<Token>>> {
    txn.get(&token_key(hash))
}

fn token_key(hash: &str) -> String {
    [TOKENS, hash].concat()
}

fn accessor_key(txn: &Transaction<'_>, accessor: &str) -> String {
    [ACCESSORS, &txn.blind(ACCESSORS, accessor)].concat()
}

fn departed_key(serial: &str) -> String {
    [DEPARTED, serial].concat()
}

fn children_of(serial: &str) -> String {
    [CHILDREN, serial, "/"].concat()
}

fn leases_of(serial: &str) -> String {
    [TOKEN_LEASES, serial, "/"].concat()
}

fn cubbyhole_of(serial: &str) -> String {
    [CUBBYHOLES, serial, "/"].concat()
}

impl Found {
    /// What its leases and children end with.
    pub fn as_owner(&self) -> Option<Parent> {
        match self.token.is_batch {
            true => self.token.parent.clone(),
            false => Some(Parent { hash: self.hash.clone(), serial: self.token.serial.clone() }),
        }
    }
}

impl Parent {
    pub fn is_alive(&self, txn: &Transaction<'_>, now: Time) -> Result<bool> {
        Ok(find_by_hash(txn, self.hash.clone(), now)?.is_some_and(|found| found.token.serial == self.serial))
    }

    /// The prefix of the index of its leases.
    pub fn leases(&self) -> String {
        leases_of(&self.serial)
    }
}

impl Token {
    pub fn kind(&self) -> &'static str {
        if self.is_batch { "batch" } else { "service" }
    }

    /// The prefix of its cubbyhole. A batch token has none.
    pub fn cubbyhole(&self) -> Option<String> {
        (!self.is_batch).then(|| cubbyhole_of(&self.serial))
    }

    /// The key of the reply that it stands for, if it is a wrapping token.
    pub fn wrapped_key(&self) -> Option<String> {
        (self.policies == [policy::RESPONSE_WRAPPING]).then(|| [WRAPPED, &self.serial].concat())
    }

    fn lease_name(&self, hash: &str) -> String {
        [LEASE_NAME_START, hash, &Namespace::suffix(&self.namespace)].concat()
    }

    /// Its entries in the indexes by parent and by expiry, which hold nothing but their keys.
    fn index_keys(&self, hash: &str) -> impl Iterator<Item = String> + use<> {
        let child = self.parent.as_ref().map(|parent| children_of(&parent.serial) + hash);
        let expiry = self.lifetime.expires.map(|at| format!("{TOKEN_EXPIRY}{}/{hash}", at.as_key()));
        child.into_iter().chain(expiry)
    }

    /// Stores it, in place of the version `before` if there is one.
    fn save(&self, txn: &mut Transaction<'_>, hash: &str, before: Option<&Self>) -> Result<()> {
        match before {
            Some(before) => before.index_keys(hash).try_for_each(|key| txn.delete(&key))?,
            None => txn.put(&accessor_key(txn, &self.accessor), &hash)?,
        }
        self.index_keys(hash).try_for_each(|key| txn.put(&key, &()))?;
        txn.put(&token_key(hash), self)
    }
}
