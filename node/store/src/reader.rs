//! Reading a view together with the writes that lie on top of it.

use bytes::Bytes;
use rocksdb::DBRawIterator;

use crate::changes::Changes;
use crate::disk::View;
use crate::error::{Error, Result};

/// One consistent state: a view and, on the leader, the writes that are proposed but not yet applied.
pub struct Reader<'a> {
    view: &'a View,
    /// Newest first.
    pending: Vec<&'a Changes>,
}

/// Walks the keys below a bound, in order.
pub struct Cursor<'a> {
    stored: DBRawIterator<'a>,
    started: bool,
    layers: Vec<&'a Changes>,
    until: &'a str,
}

impl<'a> Reader<'a> {
    pub fn new(view: &'a View) -> Self {
        Self { view, pending: Vec::new() }
    }

    pub(crate) fn with_pending(view: &'a View, newest_first: impl Iterator<Item = &'a Changes>) -> Self {
        Self { view, pending: newest_first.collect() }
    }

    pub fn view(&self) -> &'a View {
        self.view
    }

    /// What the pending writes make of a key, if they touch it. If not, the view has its value.
    pub fn pending(&self, key: &str) -> Option<Option<&'a Bytes>> {
        self.pending.iter().find_map(|changes| changes.get(key))
    }

    /// The keys below `until`, with the caller's `own` writes on top.
    pub fn cursor<'c>(&'c self, own: &'c Changes, until: &'c str) -> Cursor<'c> {
        let layers = [own].into_iter().chain(self.pending.iter().copied()).collect();
        Cursor { stored: self.view.iterator(Some(until)), started: false, layers, until }
    }
}

impl Cursor<'_> {
    /// The first key at or after `from`, which must never be less than it was in an earlier call.
    pub fn seek(&mut self, mut from: String) -> Result<Option<String>> {
        loop {
            self.advance_stored(&from)?;
            let stored = self.stored.key().map(std::str::from_utf8).transpose();
            let stored = stored.map_err(|_| Error::Disk("a key is not text".into()))?;
            let written = self.layers.iter().filter_map(|changes| changes.first_key_from(&from));
            let Some(key) = written.chain(stored).min().filter(|key| *key < self.until) else { return Ok(None) };
            if self.layers.iter().find_map(|changes| changes.get(key)) != Some(None) {
                return Ok(Some(key.to_owned()));
            }
            from = format!("{key}\0");
        }
    }

    fn advance_stored(&mut self, from: &str) -> Result<()> {
        let is_before = |stored: &DBRawIterator<'_>| stored.key().is_some_and(|key| key < from.as_bytes());
        // One step is much cheaper than a seek, and is usually enough.
        if is_before(&self.stored) {
            self.stored.next();
        }
        if !std::mem::replace(&mut self.started, true) || is_before(&self.stored) {
            self.stored.seek(from);
        }
        Ok(self.stored.status()?)
    }
}
