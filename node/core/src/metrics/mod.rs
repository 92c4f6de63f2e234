//! The node's own series. Those counted as things happen are here, in the default registry.

mod state;

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramTimer, IntCounter, exponential_buckets, register_histogram, register_histogram_vec,
    register_int_counter, register_int_counter_vec,
};

use crate::Core;
use crate::error::Result;

/// How a request that reached the pipeline was answered.
#[derive(Clone, Copy)]
pub(crate) enum Served {
    Read,
    Write,
    Forwarded,
    /// Counted as a read or a write too.
    Replayed,
    /// With 412.
    Stale,
}

/// What a read waited for.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    /// To learn how far it must have applied.
    Leader,
    /// To apply that far.
    Index,
}

/// Which of a request's two audit entries.
#[derive(Clone, Copy)]
pub(crate) enum Audited {
    Request,
    Response,
}

struct Series {
    served: [IntCounter; 5],
    waits: [Histogram; 2],
    /// The time taken, and the failures.
    audits: [(Histogram, IntCounter); 2],
    lost_audit_entries: IntCounter,
}

static SERIES: LazyLock<Option<Series>> = LazyLock::new(|| register().ok());

fn register() -> prometheus::Result<Series> {
    let served =
        register_int_counter_vec!("strongroom_requests_total", "Requests, by how this node served them.", &["served"])?;
    let (help, buckets) = ("How long reads waited in order to be fresh.", exponential_buckets(0.000_125, 2.0, 16)?);
    let waits = register_histogram_vec!("strongroom_freshness_wait_seconds", help, &["awaited"], buckets)?;
    let audit = |entry: &str| {
        let (name, buckets) = (format!("vault_audit_log_{entry}"), exponential_buckets(0.025, 2.0, 17)?);
        let times =
            register_histogram!(&name, format!("Milliseconds until a device took a {entry}'s entry."), buckets)?;
        let failures = register_int_counter!(name + "_failure", format!("Entries of {entry}s that no device took."))?;
        prometheus::Result::Ok((times, failures))
    };
    Ok(Series {
        audits: [audit("request")?, audit("response")?],
        lost_audit_entries: register_int_counter!(
            "strongroom_audit_lost_entries_total",
            "Entries that one device will never get."
        )?,
        served: ["read", "write", "forwarded", "replayed", "stale"].map(|how| served.with_label_values(&[how])),
        waits: ["leader", "index"].map(|awaited| waits.with_label_values(&[awaited])),
    })
}

pub(crate) fn count(served: Served) {
    SERIES.iter().for_each(|series| series.served[served as usize].inc());
}

/// Records the wait when it is dropped.
pub(crate) fn time_wait(wait: Wait) -> Option<HistogramTimer> {
    SERIES.as_ref().map(|series| series.waits[wait as usize].start_timer())
}

pub(crate) fn count_audit(entry: Audited, took: Duration, was_taken: bool) {
    if let Some((times, failures)) = SERIES.as_ref().map(|series| &series.audits[entry as usize]) {
        times.observe(took.as_secs_f64() * 1000.0);
        if !was_taken {
            failures.inc();
        }
    }
}

pub(crate) fn count_lost_audit_entries(count: u64) {
    SERIES.iter().for_each(|series| series.lost_audit_entries.inc_by(count));
}

pub(crate) fn gather(core: &Core) -> Result<Vec<MetricFamily>> {
    LazyLock::force(&SERIES);
    let mut families = prometheus::gather();
    families.extend(state::gather(core)?);
    Ok(families)
}
