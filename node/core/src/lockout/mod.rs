//! Locks a name out of an auth mount after too many failed logins. The counts are stored, so they are the cluster's.
//!
//! A name that nobody has is counted and locked like any other, so that a lock does not tell who exists.

mod routes;
mod rule;

use std::sync::Arc;

pub(crate) use routes::routes;
use rule::Rule;
pub(crate) use rule::{Retuning, Tuning};
use serde::{Deserialize, Serialize};

use crate::backend::{Call, Reply};
use crate::error::{Error, Result};
use crate::mount::Mount;
use crate::storage::{Transaction, keys};
use crate::time::Time;

const APPOINTMENT: &str = "lockout/";

/// A login whose name is not locked, and whose credential is yet to be judged.
pub struct Attempt {
    /// Absent where lockout is off.
    counter: Option<Counter>,
}

struct Counter {
    rule: Rule,
    ledger: Ledger,
    id: String,
    failures: Option<Arc<Failures>>,
}

#[derive(Serialize, Deserialize)]
struct Failures {
    count: u64,
    last: Time,
    /// The time of the one appointment that may remove this record.
    due: Time,
}

/// The records of one mount, by the keyed hash of a name.
struct Ledger {
    prefix: String,
}

impl Attempt {
    pub fn is_counted(&self) -> bool {
        self.counter.is_some()
    }
}

impl Call<'_, '_> {
    /// Refuses a name that is locked. `name` must be the canonical one, which the login's alias has too.
    ///
    /// A handler that runs again after slow work comes through here again, so the lock also stops guesses under way.
    pub fn begin_attempt(&self, name: &str) -> Result<Attempt> {
        let Some(rule) = Rule::of(self.mount, &self.node.settings) else { return Ok(Attempt { counter: None }) };
        let ledger = Ledger::of(self.mount);
        let id = ledger.id(self.txn, name);
        let failures = ledger.failures(self.txn, &id)?;
        if failures.as_ref().is_some_and(|failures| failures.lock(&rule, self.now)) {
            return Err(Error::PermissionDenied);
        }
        Ok(Attempt { counter: Some(Counter { rule, ledger, id, failures }) })
    }

    /// Counts a wrong credential, and returns the handler's reply. Only a `known_name` is stored and listed: one that
    /// nobody has may be a password typed in the wrong place.
    pub fn fail_attempt(&mut self, attempt: Attempt, known_name: Option<&str>, message: &str) -> Result<Reply> {
        let refusal = Error::invalid(message);
        let Some(Counter { rule, ledger, id, failures }) = attempt.counter else { return Err(refusal) };
        let count = failures.as_ref().map_or(0, |failures| failures.still_counted(&rule, self.now)) + 1;
        let due = failures.as_ref().map_or(self.now.plus(rule.counter_reset), |failures| failures.due);
        self.txn.put(&ledger.failures_key(&id), &Failures { count, last: self.now, due })?;
        if failures.is_none() {
            self.schedule(due, &[APPOINTMENT, &id].concat())?;
        }
        if let Some(name) = known_name {
            self.txn.put(&ledger.name_key(&id), &name)?;
        }
        Ok(Reply::refusal(&refusal))
    }

    /// Resets the count. Writes nothing if there is none.
    pub fn pass_attempt(&mut self, attempt: Attempt) -> Result<()> {
        match attempt.counter {
            Some(Counter { ledger, id, failures: Some(_), .. }) => ledger.remove(self.txn, &id),
            _ => Ok(()),
        }
    }

    /// For a name that comes into use, which would otherwise inherit a lock that no listing shows.
    pub fn forget_attempts(&mut self, name: &str) -> Result<()> {
        Ledger::of(self.mount).forget(self.txn, name)
    }
}

/// Removes a count that no longer matters, or else comes back when it will not.
pub(crate) fn on_due(call: &mut Call<'_, '_>, name: &str) -> Result<()> {
    let (ledger, id) = (Ledger::of(call.mount), name.strip_prefix(APPOINTMENT).unwrap_or(name));
    // An appointment may outlive its record, and find a newer one.
    let Some(failures) = ledger.failures(call.txn, id)?.filter(|failures| failures.due <= call.now) else {
        return Ok(());
    };
    match Rule::of(call.mount, &call.node.settings).map(|rule| failures.matters_until(&rule)) {
        Some(due) if due > call.now => {
            call.txn.put(&ledger.failures_key(id), &Failures { due, ..*failures })?;
            call.schedule(due, name)
        }
        _ => ledger.remove(call.txn, id),
    }
}

/// Judged by the rule of the moment, so that a change of the rule applies to counts that are already there.
impl Failures {
    fn lock(&self, rule: &Rule, now: Time) -> bool {
        self.count >= rule.threshold && now < self.last.plus(rule.duration)
    }

    fn still_counted(&self, rule: &Rule, now: Time) -> u64 {
        if now < self.last.plus(rule.counter_reset) { self.count } else { 0 }
    }

    fn matters_until(&self, rule: &Rule) -> Time {
        let is_locking = self.count >= rule.threshold;
        self.last.plus(if is_locking { rule.duration.max(rule.counter_reset) } else { rule.counter_reset })
    }
}

impl Ledger {
    fn of(mount: &Mount) -> Self {
        Self { prefix: keys::lockouts(&mount.accessor) }
    }

    fn id(&self, txn: &Transaction<'_>, name: &str) -> String {
        txn.blind(&self.prefix, name)
    }

    fn failures_key(&self, id: &str) -> String {
        [&self.prefix, "failures/", id].concat()
    }

    /// Apart from the counts, so that a listing need not wade through those that strangers made.
    fn name_key(&self, id: &str) -> String {
        [&self.prefix, "name/", id].concat()
    }

    fn failures(&self, txn: &Transaction<'_>, id: &str) -> Result<Option<Arc<Failures>>> {
        txn.get(&self.failures_key(id))
    }

    fn remove(&self, txn: &mut Transaction<'_>, id: &str) -> Result<()> {
        txn.delete(&self.failures_key(id))?;
        txn.delete(&self.name_key(id))
    }

    fn forget(&self, txn: &mut Transaction<'_>, name: &str) -> Result<()> {
        let id = self.id(txn, name);
        if self.failures(txn, &id)?.is_some() { self.remove(txn, &id) } else { Ok(()) }
    }

    fn locked_names(&self, txn: &Transaction<'_>, rule: &Rule, now: Time) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for id in txn.scan(&self.name_key(""), None, usize::MAX)? {
            if self.failures(txn, &id)?.is_some_and(|failures| failures.lock(rule, now)) {
                names.extend(txn.get_once::<String>(&self.name_key(&id))?);
            }
        }
        names.sort();
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_record_matters_for_as_long_as_it_locks_or_counts() {
        let at = |seconds| Time::default().plus(Duration::from_secs(seconds));
        for (duration, counter_reset) in [(10, 30), (30, 10)] {
            let [duration, counter_reset] = [duration, counter_reset].map(Duration::from_secs);
            let rule = Rule { threshold: 3, duration, counter_reset };
            for (count, now) in (1..5).flat_map(|count| (100..140).map(move |now| (count, at(now)))) {
                let failures = Failures { count, last: at(100), due: at(0) };
                assert_eq!(failures.lock(&rule, now), count >= 3 && now.since(at(100)) < duration);
                let matters = failures.lock(&rule, now) || failures.still_counted(&rule, now) > 0;
                assert_eq!(now < failures.matters_until(&rule), matters);
            }
        }
    }
}
