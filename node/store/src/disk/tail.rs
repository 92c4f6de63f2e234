//! The log's last entries, kept in memory because each is read again at once: for every follower, and to apply it.

use std::collections::VecDeque;

use openraft::alias::EntryOf;

use crate::format::Types;

const MOST_ENTRIES: usize = 16;
/// Any run of the entries then fits in one message to a follower.
const MOST_BYTES: usize = super::log::BYTES_PER_MESSAGE;

/// Consecutive entries, with their sizes.
#[derive(Default)]
pub(super) struct Tail(VecDeque<(EntryOf<Types>, usize)>);

impl Tail {
    pub fn push(&mut self, entry: EntryOf<Types>, bytes: usize) {
        if self.0.back().is_some_and(|(last, _)| last.log_id.index + 1 != entry.log_id.index) {
            self.clear();
        }
        self.0.push_back((entry, bytes));
        while self.0.len() > MOST_ENTRIES || self.0.iter().map(|(_, bytes)| bytes).sum::<usize>() > MOST_BYTES {
            self.0.pop_front();
        }
    }

    /// For whoever changes the log in any other way.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// `None` unless it has them all.
    pub fn get(&self, from: u64, until: u64) -> Option<Vec<EntryOf<Types>>> {
        let first = self.0.front()?.0.log_id.index;
        let place = |index: u64| usize::try_from(index.checked_sub(first)?).ok().filter(|place| *place <= self.0.len());
        Some(self.0.range(place(from)?..place(until.max(from))?).map(|(entry, _)| entry.clone()).collect())
    }
}
