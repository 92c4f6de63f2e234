//! Policies as records. The text is what is stored; it is compiled when it is decoded into the cache.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use strongroom_common::hcl;

use super::document::Document;
use super::{DEFAULT, RESPONSE_WRAPPING, ROOT};
use crate::backend::Result;
use crate::storage::{Transaction, keys};

pub(super) const DEFAULT_TEXT: &str = include_str!("default.hcl");

static WRAPPING: LazyLock<Arc<Policy>> =
    LazyLock::new(|| Arc::new(Policy::compile(include_str!("response-wrapping.hcl").into())));

#[derive(Serialize, Deserialize)]
#[serde(from = "Stored")]
pub(super) struct Policy {
    text: String,
    #[serde(skip)]
    document: Option<Document>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    text: String,
}

impl Policy {
    /// Never fails, so that a policy from another release can still be read and replaced.
    pub fn compile(text: String) -> Self {
        let report =
            |cause: &hcl::Error| tracing::error!(%cause, "a stored policy does not parse; its tokens are denied");
        let document = Document::parse(&text).inspect_err(report).ok();
        Self { text, document }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// `None` if this release cannot parse the text.
    pub fn document(&self) -> Option<&Document> {
        self.document.as_ref()
    }
}

impl From<Stored> for Policy {
    fn from(stored: Stored) -> Self {
        Self::compile(stored.text)
    }
}

pub(crate) fn install_default(txn: &mut Transaction<'_>, namespace: &str) -> Result<()> {
    put(txn, namespace, DEFAULT, DEFAULT_TEXT.into())
}

pub(crate) fn exists(txn: &Transaction<'_>, namespace: &str, name: &str) -> Result<bool> {
    Ok(name == ROOT || get(txn, namespace, name)?.is_some())
}

pub(super) fn get(txn: &Transaction<'_>, namespace: &str, name: &str) -> Result<Option<Arc<Policy>>> {
    if name == RESPONSE_WRAPPING { Ok(Some(WRAPPING.clone())) } else { txn.get(&key(namespace, name)) }
}

pub(super) fn put(txn: &mut Transaction<'_>, namespace: &str, name: &str, text: String) -> Result<()> {
    txn.put(&key(namespace, name), &Stored { text })
}

pub(super) fn delete(txn: &mut Transaction<'_>, namespace: &str, name: &str) -> Result<()> {
    txn.delete(&key(namespace, name))
}

/// The names of the stored policies that begin with `prefix`, without it.
pub(super) fn names(txn: &Transaction<'_>, namespace: &str, prefix: &str) -> Result<Vec<String>> {
    txn.scan(&key(namespace, prefix), None, usize::MAX)
}

fn key(namespace: &str, name: &str) -> String {
    keys::policies(namespace) + name
}
