//! Reads Prometheus's text format.

#[derive(Debug)]
pub struct Metrics(pub String);

impl Metrics {
    /// The sum of the series called `name` that have all of `labels`: zero if there is none yet.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let wanted = |series: &str| {
            let (series, own) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            series == name && labels.iter().all(|(key, value)| own.split(',').any(|l| l == format!("{key}={value:?}")))
        };
        let samples = self.0.lines().filter_map(|line| line.rsplit_once(' '));
        samples.filter(|(series, _)| wanted(series)).map(|(_, value)| value.parse::<f64>().unwrap()).sum()
    }
}
