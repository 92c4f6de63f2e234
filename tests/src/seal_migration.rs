//! Moving a live cluster from one seal to another.

use crate::auto_unseal::setup::*;
use crate::ceremonies::generate_root;
use crate::harness::*;
use crate::rotation::wait_until_handovers_are_erased;

/// Vault's order: each standby with both stanzas, a step-down, and then the old leader with only the new one.
async fn migrate(cluster: &mut Cluster, old: &str, new: &str, kind: &str) {
    let (leader, standbys) = cluster.roles().await;
    let term = async |cluster: &Cluster| cluster.client().get("sys/key-status").await.data()["term"].as_u64().unwrap();
    let term_before = term(cluster).await;
    for &node in &standbys {
        relaunch(&mut cluster.nodes[node], &[old, new].concat()).await;
        let shown = status(&cluster.nodes[node]).await;
        assert_eq!([&shown["migration"], &shown["sealed"], &shown["type"]], [&json!(true), &json!(true), &json!(kind)]);
        cluster.nodes[node].give_share(&cluster.shares[0]).await.error(400, "migrate option not provided");
        for share in &cluster.shares[..3] {
            cluster.bao_at(cluster.url(), &format!("operator unseal -migrate {share}")).await.ok();
        }
        cluster.wait_until_caught_up(node).await;
    }
    cluster.at(leader).put("sys/step-down", Value::Null).await.ok();
    for node in &cluster.nodes {
        wait_for_field(node, "migration", false).await;
        wait_for_field(node, "type", kind).await;
    }
    cluster.wait_until_caught_up(leader).await;
    assert_eq!(term(cluster).await, term_before + 1);
    for node in [leader].into_iter().chain(standbys) {
        relaunch(&mut cluster.nodes[node], new).await;
        if new.is_empty() {
            cluster.give_shares(node).await;
        }
        cluster.wait_until_caught_up(node).await;
    }
    generate_root(&cluster.client(), &cluster.shares[..3]).await;
}

#[tokio::test]
async fn a_cluster_under_load_goes_from_shamir_through_two_seals_and_back() {
    let (keeper, mut cluster) = (Keeper::start().await, Cluster::of(3).gateway().start().await);
    let load = Load::start([cluster.client()]);
    load.advance(3).await;
    migrate(&mut cluster, "", &fixed("a", ""), "static").await;
    migrate(&mut cluster, &disabled("a"), &keeper.stanza("unseal", ""), "transit").await;
    migrate(&mut cluster, &keeper.stanza("unseal", "disabled = true"), "", "shamir").await;
    load.advance(3).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
}

#[tokio::test]
async fn the_old_seal_opens_nothing_that_is_written_later() {
    let mut cluster = Cluster::of(1).start().await;
    cluster.client().write_secret("app", "early").await.ok();
    let early = cluster.client().download(SNAPSHOT).await;
    for (old, new) in [(String::new(), fixed("a", "")), (disabled("a"), fixed("b", ""))] {
        relaunch(&mut cluster.nodes[0], &[&*old, &new].concat()).await;
        unseal(&cluster.nodes[0], &cluster.shares, true).await.ok();
        wait_for_field(&cluster.nodes[0], "migration", false).await;
        cluster.client().write_secret("app", "late").await.ok();
        wait_until_handovers_are_erased(&cluster).await;

        relaunch(&mut cluster.nodes[0], &old.replace("disabled = true", "")).await;
        unseal(&cluster.nodes[0], &cluster.shares, false).await.error(400, "recovery keys alone open nothing");
        // A stanza that is left behind does no harm.
        relaunch(&mut cluster.nodes[0], &[old, new].concat()).await;
        assert_serves(&cluster, 0, "late").await;
    }
    let under_a = start(Cluster::of(1), &fixed("a", ""), false).await;
    under_a.client().call_raw("POST", FORCE, cluster.client().download(SNAPSHOT).await).await.expect(400);

    // A snapshot does not bring its seal back.
    cluster.client().call_raw("POST", SNAPSHOT, early).await.ok();
    relaunch(&mut cluster.nodes[0], &fixed("b", "")).await;
    assert_serves(&cluster, 0, "early").await;
}

#[tokio::test]
async fn a_new_seal_that_does_not_work_is_named_and_changes_nothing() {
    let mut cluster = start(Cluster::of(1), &fixed("a", ""), false).await;
    let missing = fixed("b", "").replace(&key_of("b"), &format!("file://{}", cluster.scratch.join("none").display()));
    relaunch(&mut cluster.nodes[0], &(disabled("a") + &missing)).await;
    unseal(&cluster.nodes[0], &cluster.shares, true).await.error(400, r#"the key "b" cannot be used"#);
    relaunch(&mut cluster.nodes[0], &fixed("a", "")).await;
    assert_serves(&cluster, 0, "first").await;
}

#[tokio::test]
async fn a_node_that_was_down_throughout_needs_only_the_new_seal() {
    let mut cluster = Cluster::of(3).storage_config("snapshot_threshold = 10\n  trailing_logs = 2").start().await;
    let steps = [(String::new(), fixed("a", "")), (disabled("a"), fixed("b", "")), (disabled("b"), String::new())];
    for (round, (old, new)) in steps.into_iter().enumerate() {
        cluster.nodes.iter_mut().for_each(Node::kill);
        for node in 0..2 {
            relaunch(&mut cluster.nodes[node], &[&*old, &new].concat()).await;
            unseal(&cluster.nodes[node], &cluster.shares, true).await.ok();
        }
        for node in 0..2 {
            wait_for_field(&cluster.nodes[node], "rekeys", round + 1).await;
        }
        let root = cluster.at(cluster.leader().await);
        for _ in 0..30 {
            root.write_secret("app", &round.to_string()).await.ok();
        }
        relaunch(&mut cluster.nodes[2], &new).await;
        if new.is_empty() {
            cluster.give_shares(2).await;
        }
        assert_serves(&cluster, 2, &round.to_string()).await;
    }
}

/// Where a migration is when every node is killed.
#[derive(Clone, Copy)]
enum Step {
    /// One node has its shares, and another has some.
    Unsealing,
    /// A quorum has them, so an election and the commit are under way.
    Electing,
    /// One node has the new seal, and the others may not.
    Committed,
}

/// `seals` are the stanzas to go through, with an empty one for Shamir.
async fn crash_at_every_step(mut cluster: Cluster, seals: impl Fn(usize) -> String) {
    for (round, step) in [Step::Unsealing, Step::Electing, Step::Committed].repeat(2).into_iter().enumerate() {
        cluster.at(cluster.leader().await).write_secret("app", &round.to_string()).await.ok();
        cluster.nodes.iter_mut().for_each(Node::kill);
        let (old, new) = (seals(round).replace("{\n", "{\n disabled = true\n"), seals(round + 1));
        for node in &mut cluster.nodes {
            relaunch(node, &[&*old, &new].concat()).await;
        }
        let (nodes, shares) = (&cluster.nodes, &cluster.shares);
        unseal(&nodes[0], shares, true).await.ok();
        match step {
            Step::Unsealing => {
                _ = nodes[1].client().put("sys/unseal", json!({"key": shares[0], "migrate": true})).await
            }
            Step::Electing => _ = unseal(&nodes[1], shares, true).await,
            Step::Committed => {
                let committed = wait_for_field(&nodes[0], "rekeys", round + 1);
                tokio::join!(unseal(&nodes[1], shares, true), committed);
            }
        }
        cluster.nodes.iter_mut().for_each(Node::kill);

        cluster.launch().await;
        for node in &cluster.nodes {
            let shown = status(node).await;
            let unseals_itself = shown["recovery_seal"] == true && shown["migration"] == false;
            if !unseals_itself {
                unseal(node, &cluster.shares, true).await.ok();
            }
        }
        for node in 0..3 {
            wait_for_field(&cluster.nodes[node], "rekeys", round + 1).await;
            assert_serves(&cluster, node, &round.to_string()).await;
            let shown = status(&cluster.nodes[node]).await;
            assert_eq!((&shown["rekeys"], &shown["recovery_seal"]), (&json!(round + 1), &json!(!new.is_empty())));
        }
    }
}

#[tokio::test]
async fn a_crash_on_the_way_from_or_to_shamir_is_mended_by_repeating_the_steps() {
    let seals = |round: usize| if round.is_multiple_of(2) { String::new() } else { fixed("a", "") };
    crash_at_every_step(Cluster::of(3).start().await, seals).await;
}

#[tokio::test]
async fn a_crash_between_two_seals_is_mended_by_repeating_the_steps() {
    let seals = |round: usize| fixed(&round.to_string(), "");
    crash_at_every_step(start(Cluster::of(3), &seals(0), false).await, seals).await;
}
