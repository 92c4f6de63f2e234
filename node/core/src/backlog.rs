//! Working through an index whose keys begin with a time, at a pace that leaves room for requests.
//!
//! A deleted key slows every scan that passes it until it has been compacted away. So a look begins at the oldest
//! entry that the last one found, and at the start only now and then, or when an entry has been backdated.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::storage::Transaction;
use crate::time::Time;
use crate::unsealed::Unsealed;

/// An entry that is due at once may take this long to be applied, and is still found by the next look.
const MARGIN: Duration = Duration::from_secs(5);
const START_OVER_EVERY: Duration = Duration::from_secs(30);
const REST_FOR_EACH: Duration = Duration::from_micros(400);
/// Beyond this, entries come faster than the pace takes them, and there is no more rest.
const LONGEST_DELAY: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Backlog {
    prefix: &'static str,
    /// No entry lay before this at the last look.
    floor: String,
    /// When the floor was last at the start.
    started: Option<(Instant, Era)>,
    is_late: bool,
}

/// The floor holds only while all of this stays the same.
#[derive(Clone, Copy, PartialEq)]
struct Era {
    epoch: u32,
    term: u64,
    last_backdated: Option<Time>,
}

/// Must go with each new entry whose time may have passed.
pub(crate) fn note_entry(txn: &mut Transaction<'_>, prefix: &str, at: Time, now: Time) -> Result<()> {
    if at < now.minus(MARGIN / 2) { txn.put(&backdated_key(prefix), &now) } else { Ok(()) }
}

fn backdated_key(prefix: &str) -> String {
    [prefix.trim_end_matches('/'), "-backdated"].concat()
}

impl Backlog {
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, floor: String::new(), started: None, is_late: false }
    }

    /// The first keys whose time has passed, without the prefix.
    pub async fn due(&mut self, node: &Arc<Unsealed>, limit: usize) -> Result<Vec<String>> {
        let (mut next, node) = (self.clone(), node.clone());
        let look = move || Ok((next.look(&node.read(&*node.view()?), Time::now(), Instant::now(), limit)?, next));
        let looked: Result<_> = tokio::task::spawn_blocking(look).await.map_err(Error::internal)?;
        let due;
        (due, *self) = looked?;
        Ok(due)
    }

    pub fn is_late(&self) -> bool {
        self.is_late
    }

    pub async fn rest_after(&self, entries: usize) {
        if !self.is_late && entries > 0 {
            tokio::time::sleep(REST_FOR_EACH * entries as u32).await;
        }
    }

    fn look(&mut self, txn: &Transaction<'_>, now: Time, instant: Instant, limit: usize) -> Result<Vec<String>> {
        let last_backdated = txn.get::<Time>(&backdated_key(self.prefix))?.map(|at| *at);
        let era = Era { epoch: txn.view().epoch(), term: txn.view().term(), last_backdated };
        if self.started.is_none_or(|(at, during)| during != era || instant - at >= START_OVER_EVERY) {
            (self.floor, self.started) = (String::new(), Some((instant, era)));
        }
        let due = txn.scan_between(self.prefix, &self.floor, &now.as_key(), limit)?;
        // Its time alone, so that the next look finds the oldest entry again.
        let oldest = due.first().and_then(|entry| entry.split('/').next());
        self.is_late = oldest.is_some_and(|oldest| *oldest < *now.minus(LONGEST_DELAY).as_key());
        self.floor = oldest.map(String::from).into_iter().fold(now.minus(MARGIN).as_key(), String::min);
        Ok(due)
    }
}

#[cfg(test)]
mod tests {
    use strongroom_store::{Reader, Store};

    use super::*;
    use crate::barrier::{Barrier, Keyring};
    use crate::storage::Cache;

    #[tokio::test]
    async fn an_entry_is_due_until_it_is_removed_and_one_behind_the_floor_is_found_later() {
        let view = Store::in_memory().unwrap().view();
        let (barrier, cache) = (Barrier::new(&Keyring::generate().unwrap()).unwrap(), Cache::new(0));
        let mut txn = Transaction::writable(Reader::new(&view), &barrier, &cache);
        let (mut backlog, start) = (Backlog::new("due/"), Instant::now());
        let at = |second| Time::default().plus(Duration::from_secs(1000 + second));
        let key = |second| format!("due/{}/{second}", at(second).as_key());
        let mut look = |txn: &Transaction<'_>, second| {
            let due = backlog.look(txn, at(second), start + Duration::from_secs(second), 9).unwrap();
            (due.iter().map(|entry| &entry[17..]).collect::<Vec<_>>().join(" "), backlog.is_late())
        };

        [10, 11, 200].into_iter().for_each(|second| txn.put(&key(second), &()).unwrap());
        assert_eq!(look(&txn, 20), ("10 11".into(), false));
        txn.delete(&key(11)).unwrap();
        assert_eq!(look(&txn, 21), ("10".into(), false));
        txn.delete(&key(10)).unwrap();
        assert_eq!(look(&txn, 22), ("".into(), false));
        [3, 18].into_iter().for_each(|second| txn.put(&key(second), &()).unwrap());
        assert_eq!(look(&txn, 23), ("18".into(), false));
        assert_eq!(look(&txn, 50), ("3 18".into(), false));
        assert_eq!(look(&txn, 64), ("3 18".into(), true));
        txn.put(&key(1), &()).unwrap();
        note_entry(&mut txn, "due/", at(1), at(65)).unwrap();
        assert_eq!(look(&txn, 65), ("1 3 18".into(), true));
    }
}
