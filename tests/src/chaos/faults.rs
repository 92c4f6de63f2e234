//! A seeded schedule of faults. The seed fixes what is done and for how long; who leads at the time is up to Raft.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use strongroom_common::health::State;

use super::experiment::Experiment;
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Kill,
    Pause,
    /// A minority and the rest lose each other.
    Partition,
    /// Two nodes lose each other, and both keep everyone else.
    CutOneLink,
    DropPacketsOut,
    DropPacketsIn,
    DropCallsOut,
    DropCallsIn,
}

/// Kills come twice, since they alone try what is on the disk.
const DECK: [Kind; 9] = {
    use Kind::*;
    [Kill, Kill, Pause, Partition, CutOneLink, DropPacketsOut, DropPacketsIn, DropCallsOut, DropCallsIn]
};

#[derive(Debug, PartialEq)]
pub struct Fault {
    pub kind: Kind,
    /// Whether the leader, if there is one, moves to the front of `victims`.
    aims_at_leader: bool,
    /// Every node, in the order in which the fault takes them.
    victims: Vec<usize>,
    /// How many a partition sets apart.
    minority: usize,
    /// From too short for an election to long enough for writes under the next leader.
    length: Duration,
    /// If not, the next fault comes on top of this one, and may take the quorum.
    pub heals: bool,
}

pub fn schedule(seed: u64, size: usize, count: usize) -> Vec<Fault> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut deck = Vec::new();
    let fault = |number| {
        // Dealt from a shuffled deck, so that even a short run meets most kinds.
        if deck.is_empty() {
            deck = DECK.to_vec();
            deck.shuffle(&mut random);
        }
        let mut victims: Vec<_> = (0..size).collect();
        victims.shuffle(&mut random);
        let longest = *[600, 2500, 2500].choose(&mut random).unwrap();
        Fault {
            kind: deck.pop().unwrap(),
            aims_at_leader: random.random_bool(0.7),
            victims,
            minority: random.random_range(1..=size / 2),
            length: Duration::from_millis(random.random_range(longest / 3..longest)),
            heals: random.random_bool(0.65) || number == count,
        }
    };
    (1..=count).map(fault).collect()
}

/// The nodes that are now killed or paused.
#[derive(Default)]
pub struct Damage {
    killed: BTreeSet<usize>,
    paused: BTreeSet<usize>,
}

impl Damage {
    /// Injects the fault, waits out its length, and returns the node that it was aimed at.
    pub async fn inflict(&mut self, fault: &Fault, experiment: &mut Experiment) -> usize {
        let Experiment { cluster, network, .. } = experiment;
        let mut victims = fault.victims.clone();
        let is_down = |node: &usize| self.killed.contains(node) || self.paused.contains(node);
        let mut leader = None;
        for &node in victims.iter().filter(|node| fault.aims_at_leader && !is_down(node)) {
            let claim = cluster.nodes[node].health().await.filter(|health| health.state == State::Active);
            leader = leader.max(claim.map(|health| (health.term, node)));
        }
        victims.sort_by_key(|node| (leader.is_none_or(|(_, leader)| leader != *node), is_down(node)));
        let (victim, (one, others)) = (victims[0], victims.split_at(1));
        if !self.killed.contains(&victim) {
            assert!(cluster.nodes[victim].is_running(), "aborted: {} ended unasked", cluster.nodes[victim].id);
        }
        match fault.kind {
            Kind::Kill => {
                cluster.nodes[victim].kill();
                self.paused.remove(&victim);
                self.killed.insert(victim);
            }
            Kind::Pause if self.killed.contains(&victim) => {}
            Kind::Pause => {
                cluster.nodes[victim].signal(Signal::STOP);
                self.paused.insert(victim);
            }
            Kind::Partition => network.partition(&victims[..fault.minority], &victims[fault.minority..]).await,
            Kind::CutOneLink => network.partition(one, &others[..1]).await,
            Kind::DropPacketsOut => network.drop_packets(one, others).await,
            Kind::DropPacketsIn => network.drop_packets(others, one).await,
            Kind::DropCallsOut => network.drop_calls(one, others).await,
            Kind::DropCallsIn => network.drop_calls(others, one).await,
        }
        tokio::time::sleep(fault.length).await;
        victim
    }

    /// Undoes every fault. It does not wait for the nodes to catch up: the next fault may find them at it.
    pub async fn heal(&mut self, experiment: &mut Experiment) {
        let Self { killed, paused } = std::mem::take(self);
        experiment.network.heal().await;
        for node in paused {
            experiment.cluster.nodes[node].signal(Signal::CONT);
        }
        for node in killed {
            experiment.cluster.nodes[node].launch().await;
            experiment.cluster.give_shares(node).await;
        }
    }
}

#[test]
fn a_seed_fixes_the_schedule_and_every_schedule_ends_healed() {
    assert_eq!(schedule(7, 5, 50), schedule(7, 5, 50));
    assert_ne!(schedule(7, 5, 50), schedule(8, 5, 50));
    assert!((0..20).all(|seed| schedule(seed, 3, 9).last().unwrap().heals));
}
