//! Service tokens, stored under a keyed hash of their ID.
//!
//! A token counts only while all its ancestors do. Revoking one therefore ends its whole tree with one deletion,
//! however large the tree is, and the sweeper clears the remains.

mod create;
mod lifetime;
mod remove;
mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use create::create_root;
use lifetime::Lifetime;
pub(crate) use remove::{spend_use, sweep};
pub(crate) use routes::routes;
use serde::{Deserialize, Serialize};
use strongroom_common::index::Position;
use strongroom_common::token as wire;
use zeroize::Zeroizing;

use crate::backend::Auth;
use crate::barrier::Signed;
use crate::error::Result;
use crate::policy::Acl;
use crate::storage::Transaction;
use crate::storage::keys::{ACCESSORS, CHILDREN, DEPARTED, TOKEN_EXPIRY, TOKENS};
use crate::time::Time;
use crate::unsealed::Unsealed;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Token {
    pub namespace: String,
    pub policies: Vec<String>,
    /// Zero for no limit.
    pub uses_left: u64,
    accessor: String,
    /// Tells this token from a later one that is given the same ID, and must not inherit its children.
    serial: String,
    parent: Option<Parent>,
    path: String,
    display_name: String,
    meta: Option<BTreeMap<String, String>>,
    lifetime: Lifetime,
}

#[derive(Clone, Serialize, Deserialize)]
struct Parent {
    hash: String,
    serial: String,
}

/// Stands for a token that is gone until the sweeper has dealt with its children.
#[derive(Serialize, Deserialize)]
struct Departed {
    children_live_on: bool,
}

/// A token that is valid now.
pub(crate) struct Found {
    pub token: Arc<Token>,
    hash: String,
    ancestors: usize,
}

/// A token as presented, with a genuine envelope or none. It may or may not exist.
pub(crate) struct Credential {
    presented: Zeroizing<String>,
    hash: String,
    /// At or after where it was stored.
    pub position: Position,
}

pub(crate) struct Caller {
    pub found: Found,
    pub acl: Acl,
    presented: Zeroizing<String>,
}

impl Credential {
    pub fn verify(node: &Unsealed, presented: &str) -> Option<Self> {
        let (hash, position) = match wire::is_envelope(presented) {
            true => {
                let is_genuine = |it: &wire::Envelope| node.barrier.verify(Signed::Token, &it.signed, &it.mac);
                let envelope = wire::open(presented).filter(is_genuine)?;
                (node.barrier.blind(TOKENS, &envelope.id), envelope.position)
            }
            false => (node.barrier.blind(TOKENS, presented), Position::default()),
        };
        Some(Self { presented: presented.to_owned().into(), hash, position })
    }
}

impl Caller {
    pub fn load(txn: &Transaction<'_>, credential: &Credential, now: Time) -> Result<Option<Self>> {
        let Some(found) = find_by_hash(txn, credential.hash.clone(), now)? else { return Ok(None) };
        let acl = Acl::load(txn, &found.token.namespace, &found.token.policies)?;
        Ok(Some(Self { found, acl, presented: credential.presented.clone() }))
    }
}

pub(crate) fn envelope(node: &Unsealed, id: &str, index: u64) -> Zeroizing<String> {
    wire::wrap(id, node.position(index), |signed| node.barrier.sign(Signed::Token, signed))
}

pub(crate) fn find(node: &Unsealed, txn: &Transaction<'_>, token: &str, now: Time) -> Result<Option<Found>> {
    Credential::verify(node, token).map_or(Ok(None), |credential| find_by_hash(txn, credential.hash, now))
}

pub(crate) fn find_by_accessor(
    _: &Unsealed,
    txn: &Transaction<'_>,
    accessor: &str,
    now: Time,
) -> Result<Option<Found>> {
    txn.get_once(&accessor_key(txn, accessor))?.map_or(Ok(None), |hash| find_by_hash(txn, hash, now))
}

fn find_by_hash(txn: &Transaction<'_>, hash: String, now: Time) -> Result<Option<Found>> {
    let Some(token) = stored(txn, &hash)? else { return Ok(None) };
    let (mut descendant, mut ancestors) = (token.clone(), 0);
    loop {
        if descendant.lifetime.has_ended(now) {
            return Ok(None);
        }
        let Some(parent) = &descendant.parent else { break };
        match stored(txn, &parent.hash)?.filter(|stored| stored.serial == parent.serial) {
            Some(stored) => (descendant, ancestors) = (stored, ancestors + 1),
            None if txn.get::<Departed>(&departed_key(&parent.serial))?.is_some_and(|it| it.children_live_on) => break,
            None => return Ok(None),
        }
    }
    Ok(Some(Found { token, hash, ancestors }))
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

impl Token {
    /// Its entries in the indexes by parent and by expiry, which hold nothing but their keys.
    fn index_keys(&self, hash: &str) -> impl Iterator<Item = String> + use<> {
        let child = self.parent.as_ref().map(|parent| children_of(&parent.serial) + hash);
        let expiry = self.lifetime.expires.map(|at| format!("{TOKEN_EXPIRY}{:016x}/{hash}", at.unix_nanos()));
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

    fn auth(&self, client_token: Zeroizing<String>, orphan: bool, now: Time) -> Auth {
        Auth {
            client_token,
            accessor: self.accessor.clone(),
            policies: self.policies.clone(),
            token_policies: self.policies.clone(),
            metadata: self.meta.clone(),
            lease_duration: self.lifetime.seconds_left(now),
            renewable: self.lifetime.renewable,
            entity_id: String::new(),
            token_type: "service".into(),
            orphan,
            num_uses: self.uses_left,
            needs_envelope: false,
        }
    }
}
