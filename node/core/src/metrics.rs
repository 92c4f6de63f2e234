//! The node's own series, in the default registry.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGaugeVec, Opts};

/// How a request that reached the pipeline was answered.
#[derive(Clone, Copy)]
pub(crate) enum Served {
    Read,
    Write,
    Forwarded,
    /// Counted as a read or a write too.
    Replayed,
}

static SERVED: LazyLock<Option<[IntCounter; 4]>> = LazyLock::new(|| {
    let options = Opts::new("strongroom_requests_total", "Requests, by how this node served them.");
    let counters = IntCounterVec::new(options, &["served"]).ok()?;
    prometheus::register(Box::new(counters.clone())).ok()?;
    Some(["read", "write", "forwarded", "replayed"].map(|served| counters.with_label_values(&[served])))
});

pub(crate) fn count(served: Served) {
    if let Some(counters) = &*SERVED {
        counters[served as usize].inc();
    }
}

/// A gauge that is read from the node's state at the moment of the scrape.
pub(crate) fn gauge(
    name: &str,
    help: &str,
    labels: &[(&str, &str)],
    value: u64,
) -> Vec<prometheus::proto::MetricFamily> {
    let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
    let Ok(gauges) = IntGaugeVec::new(Opts::new(name, help), &names) else { return Vec::new() };
    gauges.with_label_values(&values).set(value as i64);
    gauges.collect()
}
