//! Chaos experiments: faults injected into a real cluster while clients record a history, which is then checked.

mod experiment;
mod experiments;
mod faults;
mod history;
mod network;
mod workload;

use std::time::Duration;

use self::history::Verdict;
use self::workload::Workload;
use crate::harness::*;

#[test]
fn a_short_seeded_mix_of_faults_leaves_a_linearizable_history() {
    experiments::random_faults_on(3, 1, 8);
}

/// Runs clients against every node, while one standby hears of each write late.
async fn verdict_with_a_lagging_standby(node_config: &str) -> Verdict {
    let cluster = Cluster::of(3).links().node_config(node_config).start().await;
    let (_, standbys) = cluster.roles().await;
    let link = cluster.nodes[standbys[0]].link();
    link.delay(Duration::from_millis(200));
    let workload = Workload::start(&cluster, 1).await;
    workload.wait_for_answers_from(standbys[0], 60).await;
    link.release();
    workload.finish(&cluster).await.check()
}

#[tokio::test]
async fn the_check_catches_eventual_reads_on_a_lagging_standby() {
    let verdict = verdict_with_a_lagging_standby(r#"replication { read_consistency = "eventual" }"#).await;
    assert!(!verdict.violations.is_empty(), "{verdict}");
}

#[tokio::test]
async fn default_reads_on_a_lagging_standby_are_linearizable() {
    let verdict = verdict_with_a_lagging_standby("").await;
    assert!(verdict.is_linearizable(), "{verdict}");
}
