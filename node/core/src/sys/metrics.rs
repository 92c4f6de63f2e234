//! `sys/metrics`, in Prometheus's format or in Vault's JSON.

use std::collections::BTreeMap;

use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde::{Deserialize, Serialize};
use strongroom_common::health::State;

use crate::Core;
use crate::backend::{Body, Error, Reply, Result, Task, Time};
use crate::http::ContentType;
use crate::metrics::gauge;

#[derive(Deserialize)]
pub(super) struct Format {
    format: Option<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Summary<'m> {
    timestamp: Time,
    gauges: Vec<Series<'m>>,
    counters: Vec<Series<'m>>,
    samples: Vec<Series<'m>>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "PascalCase")]
struct Series<'m> {
    name: &'m str,
    labels: BTreeMap<&'m str, &'m str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sum: Option<f64>,
}

pub(super) async fn read(Task { core, request }: Task, Format { format }: Format) -> Result<Reply> {
    let mut families = prometheus::gather();
    families.extend(state_gauges(&core)?);
    match format.as_deref().unwrap_or(if request.headers.accepts_prometheus { "prometheus" } else { "" }) {
        "prometheus" => {
            let text = prometheus::TextEncoder::new().encode_to_string(&families).map_err(Error::internal)?;
            Ok(Reply::with_body(Body::Bare(ContentType::Prometheus, text.into())))
        }
        "" => Reply::bare(&summarise(&families)),
        _ => Err(Error::invalid("format must be \"prometheus\", or absent for JSON")),
    }
}

fn state_gauges(core: &Core) -> Result<Vec<MetricFamily>> {
    let node = core.unsealed.load_full();
    let (state, _) = super::status::state(core, node.as_deref())?;
    let cluster = ("cluster", node.as_ref().map_or("", |node| &node.cluster.name));
    let flag = |name, help, is_set: bool| gauge(name, help, &[cluster], is_set.into());
    let mut families = vec![
        flag("vault_core_unsealed", "Whether this node is unsealed.", node.is_some()),
        flag("vault_core_active", "Whether this node leads.", state == State::Active),
        flag(
            "vault_core_performance_standby",
            "Whether this node is a standby that serves reads.",
            state == State::Standby,
        ),
    ];
    if let Some(replica) = node.as_ref().map(|node| &node.replica) {
        let (status, peer) = (replica.status(), [cluster, ("peer_id", &core.member.name)]);
        families.extend([
            gauge("vault_raft_peers", "Members of the cluster.", &[], status.seats.len() as u64),
            gauge("vault_raft_storage_stats_term", "The Raft term.", &peer, status.term),
            gauge(
                "vault_raft_storage_stats_commit_index",
                "The last committed entry.",
                &peer,
                replica.committed_index(),
            ),
            gauge("vault_raft_storage_stats_applied_index", "The last applied entry.", &peer, replica.view().index()),
        ]);
    }
    Ok(families.into_iter().flatten().collect())
}

fn summarise(families: &[MetricFamily]) -> Summary<'_> {
    let mut summary = Summary { timestamp: Time::now(), ..Summary::default() };
    for family in families {
        for metric in family.get_metric() {
            let series = Series { name: family.name(), labels: labels(metric), ..Series::default() };
            let totals = |count, sum| (Some(count), Some(sum));
            let (list, (count, sum)) = match family.get_field_type() {
                MetricType::COUNTER => {
                    let value = metric.get_counter().get_value();
                    (&mut summary.counters, totals(value as u64, value))
                }
                MetricType::HISTOGRAM => {
                    let histogram = metric.get_histogram();
                    (&mut summary.samples, totals(histogram.get_sample_count(), histogram.get_sample_sum()))
                }
                MetricType::SUMMARY => {
                    let timer = metric.get_summary();
                    (&mut summary.samples, totals(timer.sample_count(), timer.sample_sum()))
                }
                MetricType::GAUGE | MetricType::UNTYPED => (&mut summary.gauges, (None, None)),
            };
            list.push(Series { value: count.is_none().then(|| metric.get_gauge().get_value()), count, sum, ..series });
        }
    }
    summary
}

fn labels(metric: &Metric) -> BTreeMap<&str, &str> {
    metric.get_label().iter().map(|label| (label.name(), label.value())).collect()
}
