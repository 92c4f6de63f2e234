//! Batch tokens: all that is known of one is in its own text, so any node can make one, and none can revoke it.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Parent, Token};
use crate::backend::Cidr;
use crate::error::{Error, Result};
use crate::lease::{Lifetime, Origin};
use crate::mount::Tenure;
use crate::namespace::Namespace;
use crate::time::Time;
use crate::unsealed::Unsealed;

pub(super) const PREFIX: &str = "hvb.";
/// What a listener takes unless it is told otherwise.
const LONGEST: usize = 8192;

/// A MessagePack array, to keep tokens short. So fields are only ever added at the end, each with a default.
#[derive(Serialize, Deserialize)]
struct Contents {
    namespace: String,
    policies: Vec<String>,
    parent: Option<Parent>,
    path: String,
    display_name: String,
    meta: Option<BTreeMap<String, String>>,
    issued: Time,
    expires: Time,
    entity_id: String,
    bound_cidrs: Vec<Cidr>,
    role: String,
    /// The auth method, if a login made it.
    method: Option<Tenure>,
}

pub(super) fn seal(node: &Unsealed, token: &Token) -> Result<Zeroizing<String>> {
    let Token {
        namespace,
        policies,
        parent,
        path,
        display_name,
        meta,
        lifetime,
        entity_id,
        bound_cidrs,
        role,
        origin,
        login,
        ..
    } = token.clone();
    let (issued, expires) = (lifetime.issued, lifetime.expires.unwrap_or_default());
    let method = login.and(origin).map(|origin| origin.tenure);
    let contents = Contents {
        namespace,
        policies,
        parent,
        path,
        display_name,
        meta,
        issued,
        expires,
        entity_id,
        bound_cidrs,
        role,
        method,
    };
    let sealed = node.barrier.seal_token(&rmp_serde::to_vec(&contents).map_err(Error::internal)?)?;
    let text = Zeroizing::new([PREFIX, &URL_SAFE_NO_PAD.encode(sealed), &Namespace::suffix(&token.namespace)].concat());
    match text.len() <= LONGEST {
        true => Ok(text),
        false => {
            Err(Error::Invalid(format!("the batch token would be over {LONGEST} bytes long: it has too much metadata")))
        }
    }
}

pub(super) fn open(node: &Unsealed, text: &str) -> Option<Token> {
    let rest = text.strip_prefix(PREFIX)?;
    let (sealed, suffix) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
    let contents = rmp_serde::from_slice(&node.barrier.open_token(&URL_SAFE_NO_PAD.decode(sealed).ok()?)?).ok()?;
    let Contents {
        namespace,
        policies,
        parent,
        path,
        display_name,
        meta,
        issued,
        expires,
        entity_id,
        bound_cidrs,
        role,
        method,
    } = contents;
    (suffix == Namespace::suffix(&namespace)).then(|| Token {
        namespace,
        policies,
        parent,
        path,
        display_name,
        meta,
        lifetime: Lifetime {
            issued,
            expires: Some(expires),
            creation_ttl: expires.since(issued),
            ..Lifetime::default()
        },
        entity_id,
        bound_cidrs,
        role,
        login: method.as_ref().map(|_| BTreeMap::new()),
        origin: method.map(|tenure| Origin { tenure, path: String::new() }),
        is_batch: true,
        ..Token::default()
    })
}
