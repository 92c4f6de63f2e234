//! The course of every experiment: a steady state, phases under faults, and a verdict. It reports as it goes.

use std::time::{Duration, Instant};

use super::network::{CLIENTS, Network};
use super::workload::{Sample, Workload};
use crate::harness::*;

/// The abort condition's limit on an outage while a quorum is within reach.
const OUTAGE_LIMIT: Duration = Duration::from_secs(30);
pub const PHASE: Duration = Duration::from_secs(3);

pub struct Experiment {
    pub cluster: Cluster,
    pub network: Network,
    pub workload: Workload,
    phase_start: Instant,
}

/// What the gateway's clients saw in one phase.
pub struct Phase {
    pub failures: Vec<String>,
    pub answered: usize,
    pub median_write: Duration,
}

impl Phase {
    #[track_caller]
    pub fn assert_flawless(&self) {
        assert!(self.failures.is_empty(), "{} requests failed, the first: {}", self.failures.len(), self.failures[0]);
    }
}

/// Starts a cluster of `size`, measures its steady state, runs `course`, and checks the history.
pub fn conduct(
    title: &str,
    hypothesis: &str,
    size: usize,
    seed: u64,
    adjust: fn(Plan) -> Plan,
    course: impl AsyncFnOnce(&mut Experiment) + Send,
) {
    println!("\n== {title} ({size} nodes, seed {seed})");
    println!("hypothesis  {hypothesis}");
    println!(
        "abort if    a node ends unasked, or no write is acknowledged for {OUTAGE_LIMIT:?} with a quorum in reach"
    );
    in_own_network(async move |own| {
        let network = Network::build(own, size).await;
        let cluster = adjust(Cluster::of(size).gateway().on_hosts(CLIENTS, network.hosts())).start().await;
        let workload = Workload::start(&cluster, seed).await;
        let mut experiment = Experiment { cluster, network, workload, phase_start: Instant::now() };
        println!(
            "{:26}{:>7}{:>9}{:>8}{:>14}{:>16}",
            "through the gateway", "s", "req/s", "failed", "median write", "slowest request"
        );
        experiment.observe("steady state", PHASE).await.assert_flawless();
        course(&mut experiment).await;
        experiment.conclude().await;
    });
}

impl Experiment {
    /// Waits until a write sent from now on is acknowledged through the gateway.
    pub async fn wait_for_service(&self) {
        let since = Instant::now();
        let served = |s: &Sample| s.node.is_none() && s.is_write && s.called > since && s.failure.is_none();
        while !self.workload.samples(since).iter().any(served) {
            assert!(since.elapsed() < OUTAGE_LIMIT, "aborted: no write was acknowledged for {OUTAGE_LIMIT:?}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    pub fn assert_nodes_run(&self) {
        for node in &self.cluster.nodes {
            assert!(node.is_running(), "aborted: {} ended unasked", node.id);
        }
    }

    /// Ends a phase in which the cluster should serve, after at least `length` more.
    pub async fn observe(&mut self, name: &str, length: Duration) -> Phase {
        tokio::time::sleep(length).await;
        self.wait_for_service().await;
        self.end_phase(name)
    }

    /// Ends a phase in which every node should come back.
    pub async fn observe_recovery(&mut self, name: &str) -> Phase {
        self.wait_for_service().await;
        self.assert_nodes_run();
        for node in 0..self.cluster.nodes.len() {
            self.cluster.wait_until_caught_up(node).await;
        }
        self.observe(name, PHASE).await
    }

    pub fn end_phase(&mut self, name: &str) -> Phase {
        let start = std::mem::replace(&mut self.phase_start, Instant::now());
        let samples: Vec<_> = self.workload.samples(start).into_iter().filter(|s| s.node.is_none()).collect();
        let took = |sample: &Sample| sample.returned - sample.called;
        let mut writes: Vec<_> = samples.iter().filter(|s| s.is_write && s.failure.is_none()).map(took).collect();
        writes.sort();
        let failures: Vec<_> = samples.iter().filter_map(|sample| sample.failure.clone()).collect();
        let median_write = writes.get(writes.len() / 2).copied().unwrap_or_default();
        let (answered, seconds) = (samples.len() - failures.len(), start.elapsed().as_secs_f64());
        println!(
            "  {name:24}{seconds:7.1}{:9.0}{:8}{:11} ms{:13} ms",
            answered as f64 / seconds,
            failures.len(),
            median_write.as_millis(),
            samples.iter().map(took).max().unwrap_or_default().as_millis(),
        );
        Phase { failures, answered, median_write }
    }

    async fn conclude(self) {
        self.assert_nodes_run();
        let history = self.workload.finish(&self.cluster).await;
        let verdict = history.check();
        println!("history     {verdict}");
        for object in verdict.violations.iter().chain(&verdict.undecided) {
            self.cluster.scratch.write(&format!("histories/{object}.txt"), history.describe(object));
        }
        assert!(verdict.is_linearizable(), "see {}", self.cluster.scratch.join("histories").display());
        println!("result      the hypothesis held");
    }
}
