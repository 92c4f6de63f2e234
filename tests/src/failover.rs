//! Losing a node, by plan or not, as clients that never retry see it.

use std::time::Duration;

use strongroom_common::headers::UNAVAILABLE;
use strongroom_common::health::State;

use crate::harness::*;

/// Longer than any election timeout, so that an election that is going to happen has happened.
const ELECTION_WINDOW: Duration = Duration::from_secs(3);

/// Takes the leader away twice, under writers at the gateway and at each standby.
async fn assert_invisible(signal: Signal, padding: usize) {
    let mut cluster = Cluster::of(3).gateway().start().await;
    for _ in 0..2 {
        let (leader, standbys) = cluster.roles().await;
        let clients = [cluster.client(), cluster.client(), cluster.at(standbys[0]), cluster.at(standbys[1])];
        let load = Load::padded(clients, padding);
        load.advance(10).await;
        cluster.nodes[leader].signal(signal);
        load.advance(10).await;
        if signal == Signal::STOP {
            // It wakes with requests in hand that have since been settled elsewhere.
            cluster.nodes[leader].signal(Signal::CONT);
        } else {
            cluster.restart(&[leader]).await;
        }
        cluster.nodes[leader].wait_for_state(State::Standby).await;
        load.advance(5).await;
        load.stop().await.assert_flawless(&cluster.client()).await;
    }
}

#[tokio::test]
async fn killing_the_leader_fails_no_request() {
    assert_invisible(Signal::KILL, 0).await;
}

#[tokio::test]
async fn freezing_the_leader_fails_no_request() {
    assert_invisible(Signal::STOP, 0).await;
}

#[tokio::test]
async fn killing_the_leader_fails_no_request_with_a_large_body() {
    assert_invisible(Signal::KILL, 100 << 10).await;
}

#[tokio::test]
async fn step_down_passes_the_lead_on_and_fails_no_request() {
    let cluster = Cluster::of(3).gateway().start().await;
    let load = Load::start([cluster.client(), cluster.client(), cluster.at(0), cluster.at(1), cluster.at(2)]);
    for round in 0..3 {
        load.advance(10).await;
        let (leader, standbys) = cluster.roles().await;
        let asked = [cluster.at(leader), cluster.at(standbys[0]), cluster.client()];
        asked[round].put("sys/step-down", Value::Null).await.expect(204);
        cluster.nodes[leader].wait_for_state(State::Standby).await;
        assert_ne!(cluster.leader().await, leader);
    }
    load.advance(10).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
}

#[tokio::test]
async fn on_sigterm_a_leader_hands_over_and_fails_health_checks_but_serves_until_it_stops() {
    let mut cluster = Cluster::of(3).node_config(r#"shutdown_delay = "1h""#).start().await;
    let leader = cluster.leader().await;
    cluster.nodes[leader].signal(Signal::TERM);
    cluster.nodes[leader].wait_for_state(State::Draining).await;
    assert_ne!(cluster.leader().await, leader);

    let draining = cluster.at(leader);
    draining.get("sys/health?standbyok=true").await.expect(503);
    draining.write_secret("app", "a").await.ok();
    assert_eq!(draining.read_secret("app").await, "a");
    // A second signal skips the delay.
    cluster.nodes[leader].stop().await;
}

#[tokio::test]
async fn a_rolling_restart_fails_no_request() {
    let mut cluster = Cluster::of(3).tls().gateway().start().await;
    let load = Load::start(vec![cluster.client(); 4]);
    let (leader, standbys) = cluster.roles().await;
    for node in [leader, standbys[0], standbys[1]] {
        load.advance(10).await;
        cluster.nodes[node].stop().await;
        load.advance(5).await;
        cluster.restart(&[node]).await;
    }
    load.advance(10).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
}

#[tokio::test]
async fn without_a_quorum_requests_get_a_503_that_says_so_until_it_returns() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    cluster.client().write_secret("app", "before").await.ok();
    for leader_survives in [true, false] {
        let (leader, standbys) = cluster.roles().await;
        let (survivor, lost) = if leader_survives { (leader, standbys[0]) } else { (standbys[0], leader) };
        let lost = [lost, standbys[1]];
        lost.iter().for_each(|&node| cluster.nodes[node].kill());
        let (direct, gateway) = (cluster.at(survivor), cluster.client());
        direct.wait_for_status("sys/health", 474).await;

        let replies = tokio::join!(
            direct.get("secret/data/app"),
            direct.write_secret("app", "during"),
            gateway.get("secret/data/app"),
            gateway.write_secret("app", "during"),
        );
        assert_eq!(replies.1.header(UNAVAILABLE), Some("no-quorum"));
        <[Reply; 4]>::from(replies).iter().for_each(|reply| reply.error(503, "quorum"));
        assert_ne!(gateway.get("sys/health").await.status, 200);

        cluster.restart(&lost[..1]).await;
        gateway.wait_for_status("sys/health", 200).await;
        assert_eq!(gateway.read_secret("app").await, "before");
        gateway.write_secret("after", "a").await.ok();
        cluster.restart(&lost[1..]).await;
    }
}

#[tokio::test]
async fn a_leader_that_is_cut_off_acknowledges_nothing_and_fails_its_health_check() {
    let cluster = Cluster::of(3).links().start().await;
    let (leader, standbys) = cluster.roles().await;
    let (cut_off, majority) = (cluster.at(leader), cluster.at(standbys[0]));
    cut_off.write_secret("app", "old").await.ok();

    standbys.iter().for_each(|&node| cluster.nodes[node].signal(Signal::STOP));
    cut_off.write_secret("unsure", "a").await.expect(503);
    cut_off.wait_for_status("sys/health", 474).await;

    // The others go on without it, and it wakes up believing what it believed.
    cluster.nodes[leader].signal(Signal::STOP);
    cluster.nodes[leader].link().hold();
    standbys.iter().for_each(|&node| cluster.nodes[node].signal(Signal::CONT));
    eventually("a write without the leader", async || when(majority.write_secret("app", "new").await, Reply::is_ok))
        .await;
    cluster.nodes[leader].signal(Signal::CONT);
    let read = cut_off.get("secret/data/app").await;
    assert!(matches!(read.status, 412 | 503) || read.data()["data"]["value"] == "new", "{read:?}");
}

#[tokio::test]
async fn a_returning_node_causes_no_election() {
    let mut cluster = Cluster::of(3).links().start().await;
    let ((leader, standbys), term) = (cluster.roles().await, cluster.term().await);
    let away = standbys[0];
    for absence in ["deaf", "frozen", "dead"] {
        // Nothing is written, so its log is as good as any, and only the pre-vote stands in its way.
        match absence {
            "deaf" => cluster.nodes[away].link().hold(),
            "frozen" => cluster.nodes[away].signal(Signal::STOP),
            _ => cluster.nodes[away].kill(),
        }
        tokio::time::sleep(ELECTION_WINDOW).await;
        match absence {
            "deaf" => cluster.nodes[away].link().release(),
            "frozen" => cluster.nodes[away].signal(Signal::CONT),
            _ => cluster.restart(&[away]).await,
        }
        cluster.wait_until_caught_up(away).await;
        tokio::time::sleep(ELECTION_WINDOW / 2).await;
        assert_eq!((cluster.leader().await, cluster.term().await), (leader, term), "after being {absence}");
    }
}

#[tokio::test]
async fn neither_load_nor_latency_causes_an_election() {
    let cluster = Cluster::of(3).gateway().links().start().await;
    let term = cluster.term().await;
    let load = Load::start(vec![cluster.client(); 32]);
    for delay in [Duration::ZERO, Duration::from_millis(200)] {
        cluster.nodes.iter().for_each(|node| node.link().delay(delay));
        tokio::join!(load.advance(5), tokio::time::sleep(ELECTION_WINDOW));
    }
    load.stop().await.assert_flawless(&cluster.client()).await;
    assert_eq!(cluster.term().await, term);
}
