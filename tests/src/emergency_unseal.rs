//! Opening a cluster or a snapshot with recovery keys alone.

use strongroom_common::health::State;

use crate::auto_unseal::setup::*;
use crate::ceremonies::{shares_in, spoilt};
use crate::harness::*;

#[tokio::test]
async fn recovery_keys_open_a_cluster_whose_key_is_lost_and_move_it_to_a_new_seal() {
    let keeper = Keeper::start().await;
    let mut cluster = start(Cluster::of(3), &keeper.stanza("unseal", ""), true).await;
    drop(keeper);
    cluster.launch().await;
    assert_sealed_because(&cluster.nodes[0], "cannot be reached").await;
    let wrong = [cluster.shares[0].clone(), cluster.shares[1].clone(), spoilt(&cluster.shares[2])];
    unseal(&cluster.nodes[0], &wrong, false).await.error(400, "do not open the seal");
    for node in &cluster.nodes {
        unseal(node, &cluster.shares, false).await.ok();
        node.process().wait_for_log("by the emergency unseal").await;
    }
    assert_serves(&cluster, 0, "first").await;

    cluster.nodes.iter_mut().for_each(Node::kill);
    for node in &mut cluster.nodes {
        relaunch(node, &fixed("new", "")).await;
    }
    cluster.nodes[0].give_share(&cluster.shares[0]).await.ok();
    let mixed = json!({"key": cluster.shares[1], "migrate": true});
    cluster.at(0).put("sys/unseal", mixed).await.error(400, "with every share or with none");
    cluster.at(0).put("sys/unseal", json!({"reset": true})).await.ok();
    for node in &cluster.nodes[..2] {
        unseal(node, &cluster.shares, true).await.ok();
    }
    for node in &cluster.nodes {
        wait_for_field(node, "seal_key_id", "new").await;
    }
    cluster.launch().await;
    assert_serves(&cluster, 2, "first").await;
    assert_eq!(status(&cluster.nodes[2]).await["emergency_unseal"], true);
}

#[tokio::test]
async fn recovery_keys_open_a_snapshot_on_a_cluster_without_its_kms() {
    let old = start(Cluster::of(1), &fixed("lost", ""), true).await;
    let (snapshot, mut new) = (old.client().download(SNAPSHOT).await, Cluster::of(1).start().await);
    new.client().call_raw("POST", SNAPSHOT, snapshot.clone()).await.error(400, "snapshot-force");
    new.client().call_raw("POST", FORCE, snapshot).await.ok();
    assert!(new.nodes[0].wait_for_state(State::Sealed).await.reason.unwrap().contains("lost"));
    (new.shares, new.root_token) = (old.shares.clone(), old.root_token.clone());
    unseal(&new.nodes[0], &new.shares, true).await.ok();
    wait_for_field(&new.nodes[0], "rekeys", 1).await;
    new.restart(&[0]).await;
    assert_serves(&new, 0, "first").await;
    assert_eq!(status(&new.nodes[0]).await["type"], "shamir");
}

#[tokio::test]
async fn recovery_keys_open_nothing_unless_it_is_on_and_a_rekey_turns_it_on_and_off() {
    let mut cluster = start(Cluster::of(1), &fixed("a", ""), false).await;
    for (is_on, next) in [(false, Some(true)), (true, None), (true, Some(false)), (false, None)] {
        relaunch(&mut cluster.nodes[0], &(disabled("lost") + &fixed("new", ""))).await;
        assert_eq!(status(&cluster.nodes[0]).await["emergency_unseal"], is_on);
        if !is_on {
            unseal(&cluster.nodes[0], &cluster.shares, true).await.error(400, "recovery keys alone open nothing");
        }
        relaunch(&mut cluster.nodes[0], "").await;
        assert_eq!(unseal(&cluster.nodes[0], &cluster.shares, false).await.is_ok(), is_on);

        relaunch(&mut cluster.nodes[0], &fixed("a", "")).await;
        assert_serves(&cluster, 0, "first").await;
        let dealt = rekey(&cluster.client(), &cluster.shares, next).await.ok();
        assert_eq!(dealt["emergency_unseal"] == true, next.unwrap_or(is_on));
        let old_keys = std::mem::replace(&mut cluster.shares, shares_in(&dealt));
        relaunch(&mut cluster.nodes[0], "").await;
        unseal(&cluster.nodes[0], &old_keys, false).await.error(400, "do not open the seal");
    }
}
