//! Indexes whose keys begin with a time.

use super::Transaction;
use crate::error::Result;
use crate::time::Time;

impl Transaction<'_> {
    /// The first keys under `prefix` whose time has passed, without the prefix.
    pub fn scan_due(&self, prefix: &str, now: Time, limit: usize) -> Result<Vec<String>> {
        let now = now.as_key();
        // Nothing is due nearly always, and then one key is enough to tell.
        let is_due = |entry: &String| *entry < now;
        if !self.scan(prefix, None, 1)?.first().is_some_and(is_due) {
            return Ok(Vec::new());
        }
        Ok(self.scan(prefix, None, limit)?.into_iter().take_while(is_due).collect())
    }
}
