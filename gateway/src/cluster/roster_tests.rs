use super::*;
use crate::testing::{address, node};

/// A roster on a clock of its own.
struct Bench {
    roster: Roster,
    now: Instant,
    newest: u64,
}

impl Bench {
    fn new(configured: usize) -> Self {
        let mut roster = Roster::new(node);
        roster.configure(&(0..configured).map(address).collect::<Vec<_>>(), true);
        Self { roster, now: Instant::now(), newest: 0 }
    }

    fn report(&mut self, at: usize, report: impl Into<Report>) {
        let node = self.roster.entries[at].node.clone();
        self.roster.record(&node, report.into(), self.now, self.now, Position { epoch: 0, index: self.newest });
    }

    fn view(&mut self) -> View {
        self.roster.view(self.now)
    }

    fn leader(&mut self) -> Option<NodeAddress> {
        self.view().leader.map(|leader| leader.address.clone())
    }

    fn states(&mut self) -> Vec<&'static str> {
        self.view().members.iter().map(|member| member.condition.label()).collect()
    }

    fn hosts(&mut self) -> Vec<String> {
        self.view().members.iter().map(|member| member.node.address.host.clone()).collect()
    }
}

impl From<Health> for Report {
    fn from(health: Health) -> Self {
        Self::Health(Box::new(health))
    }
}

fn health(state: State, term: u64) -> Health {
    Health { state, term, cluster_id: Some("ours".into()), ..Health::default() }
}

fn stray() -> Health {
    Health { cluster_id: Some("other".into()), ..health(State::Active, 99) }
}

fn listing(state: State, members: &[(&str, &str)]) -> Health {
    let member =
        |&(node_id, api_addr): &(&str, &str)| MemberAddress { node_id: node_id.into(), api_addr: api_addr.into() };
    Health { node_id: Some("a".into()), members: members.iter().map(member).collect(), ..health(state, 1) }
}

#[test]
fn the_highest_term_leads() {
    let mut bench = Bench::new(3);
    bench.report(0, health(State::Active, 1));
    bench.report(1, health(State::Standby, 1));
    bench.report(2, health(State::CutOff, 7));
    assert_eq!(bench.leader(), Some(address(0)));
    bench.report(1, health(State::Standby, 2));
    assert_eq!(bench.leader(), None, "a standby has seen an election");
    bench.report(2, health(State::Active, 2));
    assert_eq!(bench.leader(), Some(address(2)));
    bench.report(1, Health { index_epoch: 1, ..health(State::Active, 1) });
    assert_eq!(bench.leader(), Some(address(1)), "a recovered cluster outranks any earlier term");
}

#[test]
fn a_leader_is_long_missing_only_after_a_second() {
    let mut bench = Bench::new(1);
    bench.report(0, health(State::Active, 1));
    bench.now += 5 * LONG_LEADERLESS;
    bench.view();
    bench.report(0, Report::Silent);
    assert!(!bench.view().long_leaderless);
    bench.now += LONG_LEADERLESS;
    assert!(bench.view().long_leaderless);
}

#[test]
fn a_refresh_waits_for_a_slow_node_but_not_for_a_lost_one() {
    let mut bench = Bench::new(2);
    let start = bench.now;
    bench.report(0, Report::Down);
    assert!(!bench.roster.polled_since(start, start));
    bench.report(1, Report::Silent);
    assert!(!bench.roster.polled_since(start, start));
    assert!(bench.roster.polled_since(start, start + LONG_SILENT));
    assert!(!bench.roster.polled_since(start + LONG_SILENT, start + LONG_SILENT), "the other answer is old by now");
}

#[test]
fn a_node_of_another_cluster_is_never_used_until_a_majority_is() {
    let mut bench = Bench::new(3);
    bench.report(0, stray());
    assert_eq!(bench.leader(), None, "the first to answer does not decide");
    bench.report(1, health(State::Active, 1));
    bench.report(2, health(State::Standby, 1));
    assert_eq!(bench.states(), ["foreign", "active", "standby"]);
    bench.report(1, Report::Down);
    bench.report(2, Report::Down);
    assert_eq!(bench.states(), ["foreign", "unreachable", "unreachable"]);
    bench.report(1, Health { state: State::Standby, ..stray() });
    assert_eq!(bench.leader(), Some(address(0)));
}

#[test]
fn a_cluster_that_takes_another_id_is_followed_though_most_listed_nodes_never_ran() {
    let mut bench = Bench::new(3);
    bench.report(0, health(State::Active, 1));
    bench.report(1, Report::Down);
    bench.report(2, Report::Down);
    assert_eq!(bench.leader(), Some(address(0)));
    bench.report(0, Health { state: State::Sealed, ..stray() });
    assert_eq!(bench.states(), ["sealed", "unreachable", "unreachable"]);
}

#[test]
fn of_two_clusters_with_as_many_nodes_the_unsealed_one_is_served() {
    let mut bench = Bench::new(2);
    bench.report(0, Health { state: State::Sealed, ..stray() });
    bench.report(1, health(State::Active, 1));
    assert_eq!(bench.states(), ["foreign", "active"]);
}

#[test]
fn a_reload_to_other_nodes_may_change_the_cluster() {
    let mut bench = Bench::new(1);
    bench.report(0, listing(State::Active, &[("b", "https://b:1")]));
    bench.roster.configure(&[address(5)], true);
    bench.report(0, stray());
    assert_eq!((bench.hosts(), bench.leader()), (vec!["n5".to_owned()], Some(address(5))));
}

#[test]
fn members_are_discovered_and_only_the_leader_drops_them() {
    let mut bench = Bench::new(1);
    let (own, b, c) = (("a", "https://alias:1"), ("b", "https://b:1"), ("c", "https://c:1"));
    bench.report(0, listing(State::Standby, &[c, own, b, ("plain", "http://plain:1"), ("bad", "")]));
    assert_eq!(bench.hosts(), ["n0", "b", "c"], "no node twice, and none without TLS");
    bench.report(0, listing(State::Standby, &[own, c]));
    assert_eq!(bench.hosts(), ["n0", "b", "c"]);
    bench.report(0, listing(State::Active, &[own, ("c", "https://moved:1")]));
    assert_eq!(bench.hosts(), ["n0", "moved"]);
    bench.report(1, Health { node_id: Some("z".into()), ..health(State::Standby, 1) });
    assert_eq!(bench.states(), ["active", "unreachable"], "another node answers at that address");
    bench.roster.configure(&[address(0)], false);
    assert_eq!(bench.hosts(), ["n0"]);
}

#[test]
fn a_standby_lags_by_time_and_not_by_count() {
    let mut bench = Bench::new(1);
    let mut poll = |newest, applied_index| {
        bench.now += Duration::from_millis(100);
        bench.newest = newest;
        bench.report(0, Health { applied_index, ..health(State::Standby, 1) });
        bench.states()[0]
    };
    for step in 1..10 {
        assert_eq!(poll(step * 1000, step * 1000 - 900), "standby", "it keeps up with a fast writer");
    }
    let steadily_behind: Vec<_> = (10..30).map(|step| poll(step * 1000, (step * 1000 - 5000).max(8100))).collect();
    assert!(steadily_behind[3..].iter().all(|state| *state == "lagging"), "{steadily_behind:?}");
    assert_eq!(poll(29_000, 29_000), "standby");
    let one_behind: Vec<_> = (0..5).map(|_| poll(29_001, 29_000)).collect();
    assert_eq!((one_behind[0], one_behind[4]), ("standby", "lagging"));
}
