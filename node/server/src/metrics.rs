//! What the listeners count. The names that start with `vault_` are Vault's.

use std::sync::LazyLock;

use http::StatusCode;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts};

pub(crate) static IN_FLIGHT: LazyLock<IntGauge> =
    LazyLock::new(|| registered(IntGauge::new("vault_core_in_flight_requests", "Requests being served.")));

pub(crate) static CONNECTIONS: LazyLock<IntGauge> =
    LazyLock::new(|| registered(IntGauge::new("strongroom_http_connections", "Open connections from clients.")));

pub(crate) static HANDSHAKE_FAILURES: LazyLock<IntCounter> = LazyLock::new(|| {
    registered(IntCounter::new("strongroom_tls_handshake_failures_total", "TLS handshakes that clients failed."))
});

/// In milliseconds, as in Vault. There it is a summary; the `_sum` and `_count` series are the same.
pub(crate) static HANDLING: LazyLock<Histogram> = LazyLock::new(|| {
    let options = HistogramOpts::new("vault_core_handle_request", "Milliseconds taken to serve a request.");
    let buckets = vec![0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 1000.0, 5000.0];
    registered(Histogram::with_opts(options.buckets(buckets)))
});

static RESPONSES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let options = Opts::new("vault_core_response_status_code", "Replies, by status and by its class.");
    registered(IntCounterVec::new(options, &["code", "type"]))
});

static REFUSALS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let options = Opts::new("strongroom_http_refusals_total", "Requests that a listener refused, by the setting.");
    registered(IntCounterVec::new(options, &["setting"]))
});

static CERTIFICATE_EXPIRY: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let name = "strongroom_tls_certificate_expiry_timestamp_seconds";
    registered(IntGaugeVec::new(Opts::new(name, "When the certificate that a listener serves expires."), &["listener"]))
});

pub(crate) fn set_certificate_expiry(listener: &str, unix_seconds: i64) {
    CERTIFICATE_EXPIRY.with_label_values(&[listener]).set(unix_seconds);
}

pub(crate) fn count_response(status: StatusCode) {
    let class = ["1xx", "2xx", "3xx", "4xx", "5xx"].get(usize::from(status.as_u16() / 100) - 1).unwrap_or(&"other");
    RESPONSES.with_label_values(&[status.as_str(), class]).inc();
}

pub(crate) fn count_refusal(setting: &str) {
    REFUSALS.with_label_values(&[setting]).inc();
}

/// Holds a gauge one higher for as long as it lives, so that a cancelled task is counted out too.
pub(crate) struct Counted(&'static IntGauge);

impl Counted {
    pub(crate) fn new(gauge: &'static IntGauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

fn registered<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are constants");
    if let Err(error) = prometheus::register(Box::new(metric.clone())) {
        tracing::warn!(%error, "a metric cannot be published");
    }
    metric
}
