//! The part of a transaction that one mount may see.

use std::sync::Arc;

use super::{Record, Transaction};
use crate::error::Result;

/// Values are encrypted; keys are not, so a key that would give a secret away goes through [`Storage::blind`].
/// Reads see the transaction's own writes.
pub struct Storage<'s, 't> {
    txn: &'s mut Transaction<'t>,
    prefix: &'s str,
}

impl<'s, 't> Storage<'s, 't> {
    pub(crate) fn new(txn: &'s mut Transaction<'t>, prefix: &'s str) -> Self {
        Self { txn, prefix }
    }

    /// Comes from the node's cache, already parsed, if it has been read before.
    pub fn get<T: Record>(&self, key: &str) -> Result<Option<Arc<T>>> {
        self.txn.get(&self.full(key))
    }

    pub fn put<T: Record>(&mut self, key: &str, record: &T) -> Result<()> {
        self.txn.put(&self.full(key), record)
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.txn.delete(&self.full(key))
    }

    /// Takes the same time however many keys there are, but searches the whole cache: for a few keys, use `delete`.
    pub fn delete_prefix(&mut self, prefix: &str) -> Result<()> {
        self.txn.delete_prefix(&self.full(prefix))
    }

    /// The names directly under `prefix` that sort after `after`, in order. Folders end in a slash.
    pub fn list(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        self.txn.list(&self.full(prefix), after, limit)
    }

    /// Every key under `prefix` that sorts after `after`, in order and without the prefix.
    pub fn scan(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        self.txn.scan(&self.full(prefix), after, limit)
    }

    /// A keyed hash of `name`, different in each mount, with no slash in it.
    pub fn blind(&self, name: &str) -> String {
        self.txn.blind(self.prefix, name)
    }

    fn full(&self, key: &str) -> String {
        [self.prefix, key].concat()
    }
}
