//! A set of writes: those of one transaction, or of all that share a log entry.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::Result;

/// The ranges are deleted first, and the single keys written after.
#[derive(Default)]
pub struct Changes {
    ranges: Vec<Range<String>>,
    keys: BTreeMap<String, Option<Bytes>>,
    index_keys: Vec<String>,
    bytes: usize,
}

/// Part of the disk and wire formats: variants are only ever added, at the end.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Change<'a> {
    Put {
        key: &'a str,
        #[serde(with = "serde_bytes")]
        value: &'a [u8],
    },
    Delete {
        key: &'a str,
    },
    DeleteRange {
        from: &'a str,
        until: &'a str,
    },
    /// The value is the index of the entry that makes the change.
    PutIndex {
        key: &'a str,
    },
}

impl Changes {
    pub fn put(&mut self, key: String, value: Bytes) {
        self.bytes += key.len() + value.len();
        self.keys.insert(key, Some(value));
    }

    pub fn delete(&mut self, key: String) {
        self.bytes += key.len();
        self.keys.insert(key, None);
    }

    /// Has the index that these changes commit at stored under a new key, for [`View::index_at`](crate::View::index_at).
    /// The key shows only once it has been applied.
    pub fn put_index(&mut self, key: String) {
        self.bytes += key.len();
        self.index_keys.push(key);
    }

    pub fn delete_range(&mut self, range: Range<String>) {
        if !range.is_empty() {
            self.bytes += range.start.len() + range.end.len();
            self.keys.retain(|key, _| !range.contains(key));
            self.index_keys.retain(|key| !range.contains(key));
            self.ranges.push(range);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty() && self.index_keys.is_empty()
    }

    /// `None` if the key is untouched, and `Some(None)` if it is deleted.
    pub fn get(&self, key: &str) -> Option<Option<&Bytes>> {
        match self.keys.get(key) {
            Some(value) => Some(value.as_ref()),
            None => self.ranges.iter().any(|range| *range.start <= *key && *key < *range.end).then_some(None),
        }
    }

    /// Adds writes that were made after these.
    pub fn extend(&mut self, later: Self) {
        self.bytes += later.bytes;
        later.ranges.into_iter().for_each(|range| self.delete_range(range));
        self.keys.extend(later.keys);
        self.index_keys.extend(later.index_keys);
    }

    /// An upper bound, which counts what was overwritten too.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn first_key_from(&self, from: &str) -> Option<&str> {
        self.keys.range::<str, _>((Bound::Included(from), Bound::Unbounded)).next().map(|(key, _)| key.as_str())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let ranges = self.ranges.iter().map(|range| Change::DeleteRange { from: &range.start, until: &range.end });
        let indexes = self.index_keys.iter().map(|key| Change::PutIndex { key });
        ranges.chain(indexes).chain(self.keys.iter().map(|(key, value)| match value {
            Some(value) => Change::Put { key, value },
            None => Change::Delete { key },
        }))
    }

    pub(crate) fn encode(&self) -> Result<Bytes> {
        let buffer = Vec::with_capacity(self.bytes + 8 * self.keys.len());
        Ok(self.iter().try_fold(buffer, |buffer, change| postcard::to_extend(&change, buffer))?.into())
    }
}

pub(crate) fn decode(mut encoded: &[u8]) -> impl Iterator<Item = Result<Change<'_>>> {
    std::iter::from_fn(move || {
        let bytes = Some(std::mem::take(&mut encoded)).filter(|bytes| !bytes.is_empty())?;
        Some(postcard::take_from_bytes(bytes).map_err(Into::into).map(|(change, rest)| {
            encoded = rest;
            change
        }))
    })
}
