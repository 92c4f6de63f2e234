//! The store's series, in the default registry. Those that Vault has keep its names and its milliseconds.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{Histogram, IntCounter, exponential_buckets, register_histogram, register_int_counter};

struct Series {
    fsync: Histogram,
    batch: Histogram,
    commit: Histogram,
    applied: IntCounter,
    candidate: IntCounter,
    leader: IntCounter,
}

static SERIES: LazyLock<Option<Series>> = LazyLock::new(|| register().ok());

fn register() -> prometheus::Result<Series> {
    let doubling = |from| exponential_buckets(from, 2.0, 16);
    Ok(Series {
        fsync: register_histogram!("strongroom_raft_fsync_seconds", "Time to sync the log.", doubling(0.000_125)?)?,
        batch: register_histogram!(
            "strongroom_raft_batch_transactions",
            "Transactions in one log entry.",
            doubling(1.0)?
        )?,
        commit: register_histogram!(
            "vault_raft_commitTime",
            "Milliseconds to commit and apply an entry.",
            doubling(0.125)?
        )?,
        applied: register_int_counter!("vault_raft_apply", "Transactions that this node committed as the leader.")?,
        candidate: register_int_counter!("vault_raft_state_candidate", "Times that this node stood for election.")?,
        leader: register_int_counter!("vault_raft_state_leader", "Times that this node began to take writes.")?,
    })
}

pub(crate) fn synced(took: Duration) {
    SERIES.iter().for_each(|series| series.fsync.observe(took.as_secs_f64()));
}

pub(crate) fn committed(transactions: usize, took: Duration) {
    if let Some(series) = &*SERIES {
        series.batch.observe(transactions as f64);
        series.commit.observe(took.as_secs_f64() * 1000.0);
        series.applied.inc_by(transactions as u64);
    }
}

pub(crate) fn stood_for_election() {
    SERIES.iter().for_each(|series| series.candidate.inc());
}

pub(crate) fn began_to_lead() {
    SERIES.iter().for_each(|series| series.leader.inc());
}
