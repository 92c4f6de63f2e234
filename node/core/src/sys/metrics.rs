//! `sys/metrics`, in Prometheus's format or in Vault's JSON.

use std::collections::BTreeMap;

use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde::{Deserialize, Serialize};

use crate::backend::{Body, Error, Reply, Result, Task, Time};
use crate::http::ContentType;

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
    let families = crate::metrics::gather(&core)?;
    match format.as_deref().unwrap_or(if request.headers.accepts_prometheus { "prometheus" } else { "" }) {
        "prometheus" => {
            let text = prometheus::TextEncoder::new().encode_to_string(&families).map_err(Error::internal)?;
            Ok(Reply::with_body(Body::Bare(ContentType::Prometheus, text.into())))
        }
        "" => Reply::bare(&summarise(&families)),
        _ => Err(Error::invalid("format must be \"prometheus\", or absent for JSON")),
    }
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
