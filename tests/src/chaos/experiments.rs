//! The five experiments that `make chaos` runs.

use std::collections::BTreeMap;
use std::convert::identity;
use std::env;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, prlimit};
use strongroom_common::health::State;

use super::experiment::{PHASE, conduct};
use super::faults::{Damage, schedule};
use super::network::address_of;
use crate::harness::*;

fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn seed() -> u64 {
    setting("CHAOS_SEED").unwrap_or_else(|| rand::random::<u32>().into())
}

#[test]
#[ignore = "make chaos runs it"]
fn black_hole() {
    let hypothesis = "another node leads, no request fails, and the old leader's return causes no election";
    conduct("Black-hole the leader, then let it back", hypothesis, 3, seed(), identity, async |experiment| {
        let (leader, term) = (experiment.cluster.leader().await, experiment.cluster.term().await);
        experiment.network.black_hole(&[leader]).await;
        experiment.observe("leader black-holed", 3 * PHASE).await.assert_flawless();
        let new_term = experiment.cluster.term().await;
        assert!(new_term > term, "no other node took over");
        experiment.network.heal().await;
        experiment.observe_recovery("leader back").await.assert_flawless();
        assert_eq!(experiment.cluster.term().await, new_term, "the old leader's return caused an election");
    });
}

#[test]
#[ignore = "make chaos runs it"]
fn quorum_loss() {
    let hypothesis = "without a quorum every request gets a 503 that says so, and service returns by itself";
    conduct("Lose the quorum, then regain it", hypothesis, 3, seed(), identity, async |experiment| {
        let (leader, standbys) = experiment.cluster.roles().await;
        experiment.network.black_hole(&standbys).await;
        experiment.cluster.nodes[leader].wait_for_state(State::CutOff).await;
        // Until 5 s have passed, a read may still be served from what the node has.
        tokio::time::sleep(2 * PHASE).await;
        let mut failures = experiment.end_phase("quorum going").failures;
        let client = experiment.cluster.client();
        let (read, write) =
            tokio::join!(client.get("secret/data/probe"), client.post("secret/data/probe", json!({"data": {}})));
        read.error(503, "quorum");
        write.error(503, "quorum");
        let outage = experiment.end_phase("no quorum");
        assert_eq!(outage.answered, 0, "requests were answered without a quorum");
        failures.extend(outage.failures);
        assert_eq!(failures.iter().find(|failure| !failure.contains("answered 503")), None);

        experiment.network.heal().await;
        experiment.observe_recovery("quorum returning").await;
        experiment.observe("quorum back", PHASE).await.assert_flawless();
    });
}

#[test]
#[ignore = "make chaos runs it"]
fn latency() {
    let hypothesis = "requests slow down, but none fails and there is no election";
    conduct("Delay all that the leader sends", hypothesis, 3, seed(), Plan::links, async |experiment| {
        let (leader, term) = (experiment.cluster.leader().await, experiment.cluster.term().await);
        for delay in [100, 200, 0].map(Duration::from_millis) {
            for link in experiment.cluster.nodes.iter().flat_map(|node| [&node.api_link, &node.cluster_link]).flatten()
            {
                link.delay_from(address_of(leader), delay);
            }
            let phase = experiment.observe(&format!("{} ms added", delay.as_millis()), 3 * PHASE).await;
            phase.assert_flawless();
            assert!(phase.median_write >= delay, "the delay did not take hold");
            assert_eq!(experiment.cluster.term().await, term, "the delay caused an election");
        }
    });
}

#[test]
#[ignore = "make chaos runs it"]
fn memory() {
    const LARGE_WRITES: u64 = 100;
    let hypothesis = "a leader that gets no more memory serves on or dies, and either way no request fails";
    conduct("Squeeze the leader's memory", hypothesis, 3, seed(), identity, async |experiment| {
        let leader = experiment.cluster.leader().await;
        let process = experiment.cluster.nodes[leader].process();
        let (pid, limit) = (process.pid(), Some(process.memory("VmData")));
        let before = prlimit(Some(pid), Resource::Data, Rlimit { current: limit, maximum: None }).unwrap();

        // Together these outgrow what the leader has mapped for its store.
        let load = Load::padded(vec![experiment.cluster.client(); 4], 256 << 10);
        for _ in 0..LARGE_WRITES {
            let alive = experiment.cluster.nodes[leader].is_running();
            load.advance(1).await;
            if !alive {
                break;
            }
        }
        let tally = load.stop().await;
        experiment.observe("memory capped", PHASE).await.assert_flawless();

        if experiment.cluster.nodes[leader].is_running() {
            let state = experiment.cluster.nodes[leader].health().await.map(|health| health.state);
            println!("  (the leader lived, in state {state:?})");
            prlimit(Some(pid), Resource::Data, before).unwrap();
        } else {
            println!("  (the leader ran out of memory and died)");
            experiment.cluster.restart(&[leader]).await;
        }
        experiment.observe_recovery("memory back").await.assert_flawless();
        tally.assert_flawless(&experiment.cluster.client()).await;
    });
}

/// `CHAOS_FAULTS` faults in all, half on each size of cluster.
#[test]
#[ignore = "make chaos runs it"]
fn random_faults() {
    let (seed, count) = (seed(), usize::try_from(setting("CHAOS_FAULTS").unwrap_or(40)).unwrap());
    random_faults_on(3, seed, count.div_ceil(2));
    random_faults_on(5, seed, count / 2);
}

pub fn random_faults_on(size: usize, seed: u64, count: usize) {
    let hypothesis = "the history stays linearizable, and service returns whenever the faults are undone";
    // Compacting often makes returning nodes catch up from snapshots too.
    let compacting = |plan: Plan| plan.storage_config("snapshot_threshold = 200\n  trailing_logs = 50");
    let title = format!("{count} random kills, pauses and partitions");
    conduct(&title, hypothesis, size, seed, compacting, async |experiment| {
        let (mut damage, mut kinds, mut journal) = (Damage::default(), BTreeMap::new(), String::new());
        let (started, term) = (Instant::now(), experiment.cluster.term().await);
        for (fault, number) in schedule(seed, size, count).iter().zip(1..) {
            let at = started.elapsed();
            let victim = damage.inflict(fault, experiment).await;
            journal += &format!("{at:.3?} after the steady state: node-{} {fault:?}\n", victim + 1);
            experiment.cluster.scratch.write("faults.log", &journal);
            *kinds.entry(fault.kind).or_insert(0) += 1;
            if fault.heals {
                damage.heal(experiment).await;
                experiment.wait_for_service().await;
                experiment.assert_nodes_run();
            }
            if number % 25 == 0 || number == count {
                experiment.end_phase(&format!("up to fault {number}"));
            }
        }
        experiment.observe_recovery("all undone").await;
        println!("faults      {kinds:?}; the term rose by {}", experiment.cluster.term().await - term);
    });
}
