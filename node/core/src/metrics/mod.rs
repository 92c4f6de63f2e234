//! The node's own series. Those counted as things happen are here, in the default registry.

mod state;

use std::sync::LazyLock;

use prometheus::proto::MetricFamily;
use prometheus::{
    Histogram, HistogramTimer, IntCounter, exponential_buckets, register_histogram_vec, register_int_counter_vec,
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

struct Series {
    served: [IntCounter; 5],
    waits: [Histogram; 2],
}

static SERIES: LazyLock<Option<Series>> = LazyLock::new(|| register().ok());

fn register() -> prometheus::Result<Series> {
    let served =
        register_int_counter_vec!("strongroom_requests_total", "Requests, by how this node served them.", &["served"])?;
    let (help, buckets) = ("How long reads waited in order to be fresh.", exponential_buckets(0.000_125, 2.0, 16)?);
    let waits = register_histogram_vec!("strongroom_freshness_wait_seconds", help, &["awaited"], buckets)?;
    Ok(Series {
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

pub(crate) fn gather(core: &Core) -> Result<Vec<MetricFamily>> {
    LazyLock::force(&SERIES);
    let mut families = prometheus::gather();
    families.extend(state::gather(core)?);
    Ok(families)
}
