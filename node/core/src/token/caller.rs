//! From the token that a request presents to what it may do.

use std::net::IpAddr;
use std::sync::Arc;

use strongroom_common::index::Position;
use strongroom_common::token as wire;
use zeroize::Zeroizing;

use super::{Found, batch, find_by_hash, validate};
use crate::backend::Cidr;
use crate::barrier::Signed;
use crate::error::Result;
use crate::identity::Identity;
use crate::mount::Mount;
use crate::namespace::Namespace;
use crate::policy::Acl;
use crate::storage::Transaction;
use crate::storage::keys::TOKENS;
use crate::time::Time;
use crate::unsealed::Unsealed;

/// A token as presented, with a genuine envelope or none. It may or may not exist.
pub(crate) struct Credential {
    presented: Zeroizing<String>,
    /// A batch token has none.
    hash: Option<String>,
    /// At or after where it was stored.
    pub position: Position,
}

pub(crate) struct Caller {
    pub found: Found,
    pub acl: Acl,
    /// The token's own.
    pub namespace: Arc<Namespace>,
    pub identity: Option<Identity>,
    pub(super) presented: Zeroizing<String>,
}

impl Credential {
    pub fn verify(node: &Unsealed, presented: &str) -> Option<Self> {
        let (hash, position) = if presented.starts_with(batch::PREFIX) {
            (None, Position::default())
        } else if wire::is_envelope(presented) {
            let is_genuine = |it: &wire::Envelope| node.barrier.verify(Signed::Token, &it.signed, &it.mac);
            let envelope = wire::open(presented).filter(is_genuine)?;
            (Some(node.barrier.blind(TOKENS, &envelope.id)), envelope.position)
        } else {
            (Some(node.barrier.blind(TOKENS, presented)), Position::default())
        };
        Some(Self { presented: presented.to_owned().into(), hash, position })
    }

    /// In whatever namespace. A batch token is opened only now, when the node is fresh and so has its key.
    pub fn find(&self, node: &Unsealed, txn: &Transaction<'_>, now: Time) -> Result<Option<Found>> {
        match &self.hash {
            Some(hash) => find_by_hash(txn, hash.clone(), now),
            None => batch::open(node, &self.presented)
                .map_or(Ok(None), |token| validate(txn, token.into(), String::new(), now)),
        }
    }
}

impl Caller {
    pub fn load(
        node: &Unsealed,
        txn: &Transaction<'_>,
        credential: &Credential,
        client: Option<IpAddr>,
        now: Time,
    ) -> Result<Option<Self>> {
        let found = credential.find(node, txn, now)?.filter(|found| Cidr::permit(&found.token.bound_cidrs, client));
        let caller = found.map_or(Ok(None), |found| Self::of(txn, found))?;
        Ok(caller.map(|caller| Self { presented: credential.presented.clone(), ..caller }))
    }

    /// `None` if its entity is disabled or gone.
    pub fn of(txn: &Transaction<'_>, found: Found) -> Result<Option<Self>> {
        let token = &*found.token;
        let identity = token.identity(txn)?.filter(|identity| !identity.is_disabled());
        if identity.is_none() && !token.entity_id.is_empty() {
            return Ok(None);
        }
        let acl = Acl::load(txn, &token.namespace, &token.policies, identity.as_ref())?;
        Ok(Some(Self { namespace: found.namespace.clone(), found, acl, identity, presented: Zeroizing::default() }))
    }

    /// The path from its own namespace to this one. It has no rights in one that has none.
    pub fn below<'n>(&self, namespace: &'n Namespace) -> Option<&'n str> {
        self.namespace.path_to(namespace)
    }

    pub fn can_use(&self, namespace: &Namespace, mount: &Mount) -> bool {
        self.below(namespace).is_some_and(|below| self.acl.allows_anything_under(below, &mount.path))
    }

    /// Empty if it has none.
    pub fn entity_id(&self) -> &str {
        self.identity.as_ref().map_or("", Identity::id)
    }
}

impl super::Token {
    pub(super) fn identity(&self, txn: &Transaction<'_>) -> Result<Option<Identity>> {
        if self.entity_id.is_empty() { Ok(None) } else { Identity::load(txn, &self.namespace, &self.entity_id) }
    }

    pub(super) fn all_policies(&self, of_identity: &[String]) -> Vec<String> {
        let mut all = [&self.policies, of_identity].concat();
        all.sort();
        all.dedup();
        all
    }
}
