//! Prometheus metrics. Counters on the request path are looked up once, and gauges are read when scraped.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use crate::state::Gateway;

const PREFIX: &str = "strongroom_gateway";
const SECONDS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 30.0];

/// Declares an enum whose variants are the values of one label.
macro_rules! label {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            const LABELS: &[&str] = &[$($text,)*];
        }
    };
}

label! {
    /// Why a node was chosen.
    Reason {
        Read = "read",
        Write = "write",
        TokenIndex = "token_index",
        NoStandby = "no_standby",
        StandbysBusy = "standbys_busy",
        StaleStandby = "stale_standby",
        Requested = "requested",
        NoLeader = "no_leader",
        NodeBound = "node_bound",
    }
}

label! {
    /// Why an attempt did not settle its request.
    RetryCause {
        Connect = "connect",
        Broken = "broken",
        Unavailable = "unavailable",
        Stale = "stale",
        Redirected = "redirected",
        Abandoned = "abandoned",
    }
}

pub struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    retries: IntCounterVec,
    responses: [IntCounter; 4],
    pub refusals: IntCounterVec,
    pub request_duration: Histogram,
    pub holds: IntCounter,
    pub hold_duration: Histogram,
    pub leader_changes: IntCounter,
    pub reloads: IntCounterVec,
}

pub struct NodeCounters {
    requests: Vec<IntCounter>,
    retries: Vec<IntCounter>,
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        let counters = |name, help, labels| register(&registry, IntCounterVec::new(opts(name, help), labels));
        let seconds = |name, help| {
            register(&registry, Histogram::with_opts(HistogramOpts::from(opts(name, help)).buckets(SECONDS.into())))
        };
        let responses = counters("responses_total", "Replies to clients, by class of status.", &["code"])?;
        Ok(Self {
            requests: counters("requests_total", "Attempts sent to a node, and why to that one.", &["node", "reason"])?,
            retries: counters("retries_total", "Attempts that a node did not settle.", &["node", "cause"])?,
            responses: ["2xx", "3xx", "4xx", "5xx"].map(|class| responses.with_label_values(&[class])),
            refusals: counters("refusals_total", "Requests that the gateway itself turned away.", &["cause"])?,
            request_duration: seconds("request_duration_seconds", "From a request's head to the end of its reply.")?,
            holds: counter("holds_total", "Requests that had to wait for a node.")?,
            hold_duration: seconds("hold_duration_seconds", "How long requests waited for a node.")?,
            leader_changes: counter("leader_changes_total", "Times that another node took the lead.")?,
            reloads: counters("reloads_total", "Reloads of the configuration.", &["result"])?,
            registry,
        })
    }

    pub fn count_response(&self, status: http::StatusCode) {
        self.responses[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
    }

    pub fn add_node(&self, node: &str) -> NodeCounters {
        let series = |family: &IntCounterVec, labels: &[&str]| {
            labels.iter().map(|label| family.with_label_values(&[node, label])).collect()
        };
        NodeCounters {
            requests: series(&self.requests, Reason::LABELS),
            retries: series(&self.retries, RetryCause::LABELS),
        }
    }

    pub fn remove_node(&self, node: &str) {
        for (family, labels) in [(&self.requests, Reason::LABELS), (&self.retries, RetryCause::LABELS)] {
            for label in labels {
                let _ = family.remove_label_values(&[node, label]);
            }
        }
    }
}

impl NodeCounters {
    pub fn count_request(&self, reason: Reason) {
        self.requests[reason as usize].inc();
    }

    pub fn count_retry(&self, cause: RetryCause) {
        self.retries[cause as usize].inc();
    }
}

pub fn render(gateway: &Gateway) -> Result<String> {
    let registry = Registry::new();
    let view = gateway.cluster.view();
    let gauges = [
        ("connections", "Open client connections.", gateway.connections.used()),
        ("requests_in_flight", "Requests at a node, or waiting for one.", gateway.requests_in_flight.used()),
        ("held_requests", "Requests waiting for a node.", gateway.cluster.held.used()),
        ("buffered_bytes", "Bytes of large bodies in memory.", gateway.buffered_bytes.used()),
        ("has_leader", "1 while a leader is known.", view.leader.is_some().into()),
        ("stamp_index", "The newest index seen.", gateway.cluster.stamp.position().index as usize),
    ];
    for (name, help, value) in gauges {
        register(&registry, IntGauge::with_opts(opts(name, help)))?.set(value as i64);
    }

    let by_label = |name, help, labels| register(&registry, IntGaugeVec::new(opts(name, help), labels));
    let state = by_label("node_state", "1 for each node's present state.", &["node", "node_id", "state"])?;
    let applied = by_label("node_applied_index", "How far a node is known to have applied.", &["node"])?;
    let in_flight = by_label("node_requests_in_flight", "Attempts under way at a node.", &["node"])?;
    for member in &view.members {
        let node = member.node.address.origin();
        state.with_label_values(&[node, &member.node_id, member.condition.label()]).set(1);
        applied.with_label_values(&[node]).set(member.node.applied().index as i64);
        in_flight.with_label_values(&[node]).set(member.node.in_flight.used() as i64);
    }

    let name = "tls_certificate_expiry_timestamp_seconds";
    let expiry = by_label(name, "When a listener's certificate ends.", &["listener"])?;
    for listener in &gateway.config.load().listeners {
        if let Some(tls) = &listener.tls {
            expiry.with_label_values(&[listener.address.to_string()]).set(tls.expiry);
        }
    }
    TextEncoder::new().encode_to_string(&[gateway.metrics.registry.gather(), registry.gather()].concat())
}

fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace(PREFIX)
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: Result<C>) -> Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}
