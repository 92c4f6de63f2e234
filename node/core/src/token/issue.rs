//! The last step of making any token: giving it an ID, and storing or sealing it.

use std::time::Duration;

use strongroom_common::token::{self as wire, SERVICE_PREFIX};
use zeroize::Zeroizing;

use super::{Token, batch, find_by_hash, remove};
use crate::backend::{Auth, Call, Error, Result};
use crate::barrier::Signed;
use crate::lease::{Lifetime, Origin};
use crate::mount::{self, LeaseTtls, Mount};
use crate::namespace::Namespace;
use crate::policy::{self, RESPONSE_WRAPPING, ROOT};
use crate::random::base62;
use crate::storage::Transaction;
use crate::storage::keys::{ROOT_NAMESPACE, TOKENS};
use crate::time::Time;
use crate::unsealed::Unsealed;

const RANDOM_LENGTH: usize = 24;
/// In bytes. A token is in each of its audit entries, and the sweeper rewrites many in one transaction.
const MOST_NOTES: usize = 8 << 10;

/// The first token of a cluster, or one from a key ceremony. No quota can refuse it.
pub(crate) fn create_root(txn: &mut Transaction<'_>) -> Result<Zeroizing<String>> {
    let mut token = Token {
        namespace: ROOT_NAMESPACE.into(),
        policies: vec![ROOT.into()],
        path: "auth/token/root".into(),
        display_name: "root".into(),
        lifetime: Lifetime { issued: Time::now(), ..Lifetime::default() },
        ..Token::default()
    };
    let id = new_id(ROOT_NAMESPACE);
    token.store(txn, &id).map(|_| id)
}

/// A token that can be used once, to unwrap. Returns it with its bare ID.
pub(crate) fn create_wrapping(
    call: &mut Call<'_, '_>,
    namespace: &str,
    ttl: Duration,
) -> Result<(Token, Zeroizing<String>)> {
    let mount = mount::serving(call.txn, namespace, mount::TOKEN_PATH)?;
    let mount = mount.ok_or_else(|| Error::internal("the namespace has no token store"))?;
    let mut token =
        Token { policies: vec![RESPONSE_WRAPPING.into()], uses_left: 1, ..Token::made_at(&mount, "wrapping") };
    let max = call.node.settings.max_lease_ttl;
    token.lifetime.begin(ttl, &LeaseTtls { default: max, max }, call.now);
    let id = token.issue(call, &mount, None)?.client_token;
    Ok((token, id))
}

pub(crate) fn envelope(node: &Unsealed, id: &str, index: u64) -> Zeroizing<String> {
    wire::wrap(id, node.position(index), |signed| node.barrier.sign(Signed::Token, signed))
}

fn new_id(namespace: &str) -> Zeroizing<String> {
    [SERVICE_PREFIX, &Zeroizing::new(base62(RANDOM_LENGTH)), &Namespace::suffix(namespace)].concat().into()
}

impl Token {
    pub(super) fn made_at(mount: &Mount, path: &str) -> Self {
        Self {
            namespace: mount.namespace.clone(),
            path: [&mount.path, path].concat(),
            origin: Some(Origin { tenure: mount.tenure(), path: path.into() }),
            ..Self::default()
        }
    }

    /// `mount` is the one that it was made at.
    pub(super) fn issue(
        &mut self,
        call: &mut Call<'_, '_>,
        mount: &Mount,
        own_id: Option<Zeroizing<String>>,
    ) -> Result<Auth> {
        let notes = self.meta.iter().flatten().map(|(name, value)| name.len() + value.len() + 1).sum::<usize>();
        let is_too_long = notes + self.display_name.len() > MOST_NOTES;
        Error::refuse_if([(is_too_long, "a token's metadata and display name take at most 8 KiB")])?;
        policy::check_names(&self.policies)?;
        let is_orphan = self.parent.is_none();
        if self.is_batch {
            self.lifetime.renewable = false;
            return self.auth(call, batch::seal(call.node, self)?, is_orphan);
        }
        if let Some(id) = &own_id {
            let hash = call.txn.blind(TOKENS, id);
            if find_by_hash(call.txn, hash.clone(), call.now)?.is_some() {
                return Err(Error::invalid("cannot create a token with a duplicate ID"));
            }
            remove::remove(call.txn, &hash, false)?;
        }
        let needs_envelope = own_id.is_none() && self.policies != [ROOT];
        let id = own_id.unwrap_or_else(|| new_id(&self.namespace));
        let hash = self.store(call.txn, &id)?;
        if let Some(origin) = &self.origin {
            origin.add_token(call.txn, mount, &self.lease_name(&hash))?;
        }
        Ok(Auth { needs_envelope, ..self.auth(call, id, is_orphan)? })
    }

    /// Returns its hash.
    fn store(&mut self, txn: &mut Transaction<'_>, id: &str) -> Result<String> {
        self.accessor = base62(RANDOM_LENGTH) + &Namespace::suffix(&self.namespace);
        self.serial = base62(RANDOM_LENGTH);
        let hash = txn.blind(TOKENS, id);
        self.save(txn, &hash, None).map(|()| hash)
    }

    pub(super) fn auth(&self, call: &Call<'_, '_>, client_token: Zeroizing<String>, orphan: bool) -> Result<Auth> {
        let identity_policies = self.identity(call.txn)?.map(|it| it.policies().to_vec()).unwrap_or_default();
        Ok(Auth {
            client_token,
            accessor: self.accessor.clone(),
            policies: self.all_policies(&identity_policies),
            token_policies: self.policies.clone(),
            identity_policies,
            metadata: self.meta.clone(),
            lease_duration: self.lifetime.seconds_left(call.now),
            renewable: self.lifetime.renewable,
            entity_id: self.entity_id.clone(),
            token_type: self.kind().into(),
            orphan,
            num_uses: self.uses_left,
            needs_envelope: false,
        })
    }
}
