//! One request's access to stored state: it reads one consistent state, and its writes commit together or not at all.

use std::sync::Arc;

use serde::Serialize;
use strongroom_store::{Changes, Reader, View};
use zeroize::Zeroizing;

use super::{Cache, Record, decode, encode};
use crate::barrier::{Barrier, Ciphers};
use crate::error::{Error, Result};

/// The store's own keys begin with a NUL.
const FIRST_KEY: &str = "\u{1}";

pub(crate) struct Transaction<'t> {
    reader: Reader<'t>,
    barrier: &'t Barrier,
    /// Those of the state that it reads, whatever is rotated or restored meanwhile.
    ciphers: Arc<Ciphers>,
    encryptions: u64,
    cache: &'t Cache,
    changes: Changes,
    writable: bool,
}

impl<'t> Transaction<'t> {
    /// It only reads: a write in it fails with [`Error::NeedsLeader`].
    pub fn under(ciphers: Arc<Ciphers>, reader: Reader<'t>, barrier: &'t Barrier, cache: &'t Cache) -> Self {
        Self { reader, barrier, ciphers, encryptions: 0, cache, changes: Changes::default(), writable: false }
    }

    pub fn read_only(reader: Reader<'t>, barrier: &'t Barrier, cache: &'t Cache) -> Self {
        Self::under(barrier.ciphers(), reader, barrier, cache)
    }

    pub fn writable(reader: Reader<'t>, barrier: &'t Barrier, cache: &'t Cache) -> Self {
        Self::read_only(reader, barrier, cache).made_writable()
    }

    pub fn made_writable(self) -> Self {
        Self { writable: true, ..self }
    }

    pub fn view(&self) -> &'t View {
        self.reader.view()
    }

    /// How many values it has encrypted, those that it has dropped again included.
    pub fn encryptions(&self) -> u64 {
        self.encryptions
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn has_written(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn applied_index(&self) -> u64 {
        self.reader.view().index()
    }

    /// Takes what has been written so far, leaving the transaction as if it had written nothing.
    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn get<T: Record>(&self, key: &str) -> Result<Option<Arc<T>>> {
        if let Some(written) = self.written(key) {
            return Ok(self.open(key, written)?.map(Arc::new));
        }
        let view = self.reader.view();
        match self.cache.get(key, view.index()).map(|hit| hit.map(Arc::downcast).transpose()) {
            Some(Ok(hit)) => Ok(hit),
            // The same key may be read as two types, as when an engine is upgraded.
            Some(Err(_)) | None => {
                let stored = view.get(key)?;
                let stored = stored.as_ref().map(AsRef::as_ref);
                let record = self.open::<T>(key, stored)?.map(Arc::new);
                self.cache.insert(
                    key,
                    record.clone().map(|record| record as _),
                    stored.map_or(0, <[u8]>::len),
                    view.index(),
                );
                Ok(record)
            }
        }
    }

    /// For a record that will not be read again, and would only push others out of the cache.
    pub fn get_once<T: Record>(&self, key: &str) -> Result<Option<T>> {
        self.get_bytes(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub fn put(&mut self, key: &str, record: &impl Serialize) -> Result<()> {
        self.must_be_writable()?;
        self.put_bytes(key, &encode(record)?)
    }

    /// A value as it lies behind the barrier, decrypted but not parsed.
    pub fn get_bytes(&self, key: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
        self.get_unencrypted(key, |stored| self.ciphers.decrypt(key, stored))?.transpose()
    }

    pub fn put_bytes(&mut self, key: &str, value: &[u8]) -> Result<()> {
        self.encryptions += 1;
        self.put_unencrypted(key, self.ciphers.encrypt(key, value)?)
    }

    /// A value exactly as it is stored.
    pub fn get_unencrypted<T>(&self, key: &str, read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        Ok(match self.written(key) {
            Some(written) => written.map(read),
            None => self.reader.view().get(key)?.map(|stored| read(stored.as_ref())),
        })
    }

    /// Only for the barrier's own records.
    pub fn put_unencrypted(&mut self, key: &str, value: Vec<u8>) -> Result<()> {
        self.must_be_writable().map(|()| self.changes.put(key.into(), value.into()))
    }

    pub fn has_changed(&self, key: &str) -> bool {
        self.changes.get(key).is_some()
    }

    /// Has the index that this transaction commits at stored under `key`, unencrypted.
    pub fn put_index(&mut self, key: String) -> Result<()> {
        self.must_be_writable().map(|()| self.changes.put_index(key))
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.must_be_writable().map(|()| self.changes.delete(key.into()))
    }

    pub fn delete_prefix(&mut self, prefix: &str) -> Result<()> {
        self.delete_range(prefix.into(), end_of(prefix))
    }

    pub fn delete_range(&mut self, from: String, until: String) -> Result<()> {
        self.must_be_writable().map(|()| self.changes.delete_range(from..until))
    }

    pub fn list(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        self.names(prefix, after, None, limit, |rest| rest.split_inclusive('/').next().unwrap_or(rest))
    }

    pub fn scan(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        self.names(prefix, after, None, limit, |rest| rest)
    }

    /// Neither bound is included, and no key beyond them is looked at.
    pub fn scan_between(&self, prefix: &str, after: &str, before: &str, limit: usize) -> Result<Vec<String>> {
        self.names(prefix, Some(after), Some(before), limit, |rest| rest)
    }

    pub fn blind(&self, domain: &str, name: &str) -> String {
        self.barrier.blind(domain, name)
    }

    /// `name_of` gives the start of a key's rest, under which that key is listed.
    fn names(
        &self,
        prefix: &str,
        after: Option<&str>,
        before: Option<&str>,
        limit: usize,
        name_of: fn(&str) -> &str,
    ) -> Result<Vec<String>> {
        let until = match before {
            Some(before) => [prefix, before].concat(),
            None if prefix.is_empty() => char::MAX.into(),
            None => end_of(prefix),
        };
        let (mut cursor, mut names) = (self.reader.cursor(&self.changes, &until), Vec::new());
        let mut from = [prefix, after.unwrap_or_default()].concat();
        if from.as_str() < FIRST_KEY {
            from = FIRST_KEY.into();
        }
        while names.len() < limit
            && let Some(key) = cursor.seek(from)?
        {
            let name = name_of(&key[prefix.len()..]);
            from = if prefix.len() + name.len() < key.len() {
                end_of(&[prefix, name].concat())
            } else {
                format!("{key}\0")
            };
            if Some(name) > after && names.last().is_none_or(|last| last != name) {
                names.push(name.to_owned());
            }
        }
        Ok(names)
    }

    /// What this transaction, or one before it that is not yet applied, has made of a key.
    pub fn written(&self, key: &str) -> Option<Option<&[u8]>> {
        self.changes.get(key).or_else(|| self.reader.pending(key)).map(|value| value.map(AsRef::as_ref))
    }

    fn open<T: Record>(&self, key: &str, ciphertext: Option<&[u8]>) -> Result<Option<T>> {
        ciphertext.map(|ciphertext| decode(&self.ciphers.decrypt(key, ciphertext)?)).transpose()
    }

    fn must_be_writable(&self) -> Result<()> {
        if self.writable { Ok(()) } else { Err(Error::NeedsLeader) }
    }
}

/// The least text that sorts after everything with this prefix.
fn end_of(prefix: &str) -> String {
    let mut end = prefix.to_owned();
    while let Some(last) = end.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            end.push(next);
            break;
        }
    }
    end
}

#[cfg(test)]
mod tests {
    use strongroom_store::Store;

    use super::*;
    use crate::barrier::Keyring;

    #[tokio::test]
    async fn listing_folds_folders_and_pages() {
        let (view, barrier) =
            (Store::in_memory().unwrap().view(), Barrier::new(&Keyring::generate().unwrap()).unwrap());
        let cache = Cache::new(0);
        let mut txn = Transaction::writable(Reader::new(&view), &barrier, &cache);
        for key in ["p", "p/a", "p/a-", "p/a/", "p/a/x", "p/a/y/z", "p/a0", "p/\u{10ffff}z", "p0"] {
            txn.put(key, &()).unwrap();
        }
        assert_eq!(txn.list("p/", None, 9).unwrap(), ["a", "a-", "a/", "a0", "\u{10ffff}z"]);
        assert_eq!(txn.list("p/", Some("a"), 2).unwrap(), ["a-", "a/"]);
        assert_eq!(txn.list("p/", Some("a/"), 1).unwrap(), ["a0"]);
        assert_eq!(txn.scan("p/", Some("a/x"), 2).unwrap(), ["a/y/z", "a0"]);
        assert_eq!(txn.scan_between("p/", "a-", "a0", 9).unwrap(), ["a/", "a/x", "a/y/z"]);
        assert!(txn.scan_between("p/", "a0", "a", 9).unwrap().is_empty());
        txn.delete_prefix("p/").unwrap();
        assert_eq!(txn.scan("p", None, 9).unwrap(), ["", "0"]);
        assert_eq!(Transaction::read_only(Reader::new(&view), &barrier, &cache).delete("p"), Err(Error::NeedsLeader));
    }
}
