//! What clients did and saw, and whether one order of it all explains every answer.
//!
//! Linearizability composes, so each secret and each token is checked alone.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

const SEARCH_LIMIT: Duration = Duration::from_secs(60);

/// A secret as a read returns it. Version 0 is one that does not exist, and no two writes have the same value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stored {
    pub version: u64,
    pub value: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Read(Stored),
    /// `version` is the one that the write made, if that is known.
    Write {
        value: u64,
        cas: Option<u64>,
        version: Option<u64>,
    },
    CasRefused(u64),
    UseToken {
        accepted: bool,
    },
    RevokeToken,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub client: String,
    pub called: Duration,
    /// `None` if the outcome is unknown: the step may take effect at any later time, or never.
    pub returned: Option<Duration>,
    pub step: Step,
}

/// One secret or one token. A token enters the history once its creation is acknowledged, so it starts out valid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Object {
    stored: Stored,
    revoked: bool,
}

impl Model for Object {
    type State = Self;
    type Op = Step;
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(&state: &Self, step: &Step) -> (bool, Self) {
        let current = state.stored.version;
        match *step {
            Step::Read(seen) => (seen == state.stored, state),
            Step::Write { value, cas, version } => {
                let written = Self { stored: Stored { version: current + 1, value }, ..state };
                match (cas.is_none_or(|cas| cas == current), version) {
                    (allowed, Some(version)) => (allowed && version == current + 1, written),
                    (true, None) => (true, written),
                    (false, None) => (true, state),
                }
            }
            Step::CasRefused(cas) => (cas != current, state),
            Step::UseToken { accepted } => (accepted != state.revoked, state),
            Step::RevokeToken => (true, Self { revoked: true, ..state }),
        }
    }
}

/// The entries of each object, by its name.
#[derive(Default)]
pub struct History(pub BTreeMap<String, Vec<Entry>>);

impl History {
    pub fn record(&mut self, object: &str, entry: Entry) {
        self.0.entry(object.into()).or_default().push(entry);
    }

    pub fn check(&self) -> Verdict {
        let mut verdict = Verdict { objects: self.0.len(), ..Verdict::default() };
        for (name, entries) in &self.0 {
            verdict.operations += entries.len();
            verdict.unknown += entries.iter().filter(|entry| entry.returned.is_none()).count();
            match check_operations_timeout(&operations(entries), SEARCH_LIMIT) {
                CheckResult::Ok => {}
                CheckResult::Illegal => verdict.violations.push(name.clone()),
                CheckResult::Unknown => verdict.undecided.push(name.clone()),
            }
        }
        verdict
    }

    /// An object's entries in the order of their calls, one to a line.
    pub fn describe(&self, object: &str) -> String {
        let mut entries = self.0[object].clone();
        entries.sort_by_key(|entry| entry.called);
        entries.iter().map(|e| format!("{:.6?} to {:.6?} {} {:?}\n", e.called, e.returned, e.client, e.step)).collect()
    }
}

fn operations(entries: &[Entry]) -> Vec<Operation<Object>> {
    // The first open revocation can do all that a later one could, and each more would double the search.
    let open_revocation = |entry: &Entry| entry.returned.is_none() && entry.step == Step::RevokeToken;
    let first = entries.iter().filter(|entry| open_revocation(entry)).min_by_key(|entry| entry.called);
    let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap();
    let operation = |entry: &Entry| Operation {
        client_id: None,
        call_time: nanos(entry.called),
        // To take effect after everything else is the same as never to.
        return_time: entry.returned.map_or(i64::MAX, nanos),
        op: entry.step,
        metadata: None,
    };
    entries.iter().filter(|entry| !open_revocation(entry)).chain(first).map(operation).collect()
}

/// Narrows a secret's open writes by what its versions turned out to hold, since each one left open doubles the
/// search. This only takes orders away, so it cannot hide a violation.
pub fn settle(entries: &mut Vec<Entry>, unclaimed: &[Stored]) {
    entries.retain_mut(|entry| match &mut entry.step {
        Step::Write { value, version: version @ None, .. } => {
            *version = unclaimed.iter().find(|stored| stored.value == *value).map(|stored| stored.version);
            version.is_some()
        }
        _ => true,
    });
}

#[derive(Default)]
pub struct Verdict {
    pub objects: usize,
    pub operations: usize,
    pub unknown: usize,
    pub violations: Vec<String>,
    /// Objects whose search ran out of time, which is no pass.
    pub undecided: Vec<String>,
}

impl Verdict {
    pub fn is_linearizable(&self) -> bool {
        self.operations > 0 && self.violations.is_empty() && self.undecided.is_empty()
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { objects, operations, unknown, violations, undecided } = self;
        write!(f, "{operations} operations ({unknown} left open) on {objects} secrets and tokens: ")?;
        match self.is_linearizable() {
            true => write!(f, "linearizable"),
            false => write!(f, "NOT linearizable: {violations:?}; undecided: {undecided:?}"),
        }
    }
}

mod tests {
    use super::*;

    const OPEN: u64 = u64::MAX;

    fn entries(steps: &[(u64, u64, Step)]) -> Vec<Entry> {
        let entry = |&(called, returned, step)| Entry {
            client: String::new(),
            called: Duration::from_secs(called),
            returned: (returned != OPEN).then(|| Duration::from_secs(returned)),
            step,
        };
        steps.iter().map(entry).collect()
    }

    fn passes(entries: Vec<Entry>) -> bool {
        History([("object".into(), entries)].into()).check().is_linearizable()
    }

    fn legal(steps: &[(u64, u64, Step)]) -> bool {
        passes(entries(steps))
    }

    fn write(value: u64, version: Option<u64>) -> Step {
        Step::Write { value, cas: None, version }
    }

    fn read(version: u64, value: u64) -> Step {
        Step::Read(Stored { version, value })
    }

    #[test]
    fn a_read_may_miss_only_a_write_that_is_still_under_way() {
        assert!(legal(&[(0, 3, write(7, Some(1))), (1, 2, read(0, 0)), (4, 5, read(1, 7))]));
        assert!(!legal(&[(0, 1, write(7, Some(1))), (2, 3, read(0, 0))]));
        assert!(!legal(&[(0, 9, write(7, Some(1))), (1, 2, read(1, 7)), (3, 4, read(0, 0))]));
    }

    #[test]
    fn an_open_write_happens_once_late_or_never() {
        let open = (2, OPEN, write(7, None));
        assert!(legal(&[open, (3, 4, read(0, 0))]));
        assert!(legal(&[open, (3, 4, read(0, 0)), (5, 6, read(1, 7))]));
        assert!(!legal(&[open, (3, 4, read(2, 7))]));
        assert!(!legal(&[(0, 1, read(1, 7)), open]));
    }

    #[test]
    fn one_of_two_rival_check_and_sets_wins() {
        let cas = |value, version| Step::Write { value, cas: Some(0), version: Some(version) };
        assert!(legal(&[(0, 2, cas(7, 1)), (1, 3, Step::CasRefused(0))]));
        assert!(!legal(&[(0, 2, cas(7, 1)), (1, 3, cas(8, 2))]));
        assert!(!legal(&[(0, 1, Step::CasRefused(0))]));
    }

    #[test]
    fn a_revoked_token_stays_revoked() {
        let [accepted, refused] = [true, false].map(|accepted| Step::UseToken { accepted });
        let open = |called| (called, OPEN, Step::RevokeToken);
        assert!(legal(&[open(0), (1, 2, accepted), (3, 4, refused), open(5)]));
        assert!(!legal(&[open(0), (1, 2, refused), (3, 4, accepted)]));
        assert!(!legal(&[(0, 1, Step::RevokeToken), (2, 3, accepted)]));
        assert!(!legal(&[(0, 1, refused)]));
    }

    #[test]
    fn settling_keeps_what_landed_and_exposes_what_landed_twice() {
        let settled = |last: Step, versions: &[u64]| {
            let mut all = entries(&[(0, OPEN, write(7, None)), (0, OPEN, write(8, None)), (1, 2, last)]);
            settle(&mut all, &versions.iter().map(|&version| Stored { version, value: 7 }).collect::<Vec<_>>());
            passes(all)
        };
        assert!(settled(read(1, 7), &[1]));
        assert!(!settled(read(2, 7), &[1, 2]));
        assert!(!settled(read(1, 8), &[1]));
    }
}
