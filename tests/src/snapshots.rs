//! Saving and restoring snapshots on the nodes themselves.

mod scheduled;
mod sizes;

use strongroom_common::health::State;

use crate::harness::*;

const SNAPSHOT: &str = "sys/storage/raft/snapshot";
const FORCE: &str = "sys/storage/raft/snapshot-force";

/// Writes secrets of a megabyte each, named `big/0` and up.
async fn fill(client: &Client, megabytes: usize) {
    for number in 0..megabytes {
        client.write_secret(&format!("big/{number}"), &"x".repeat(1 << 20)).await.ok();
    }
}

/// Takes a snapshot in which `app` is "saved", and then changes that.
async fn save_and_move_on(client: &Client) -> Vec<u8> {
    client.write_secret("app", "saved").await.ok();
    let snapshot = client.download(SNAPSHOT).await;
    client.write_secret("app", "changed").await.ok();
    snapshot
}

#[tokio::test]
async fn bao_saves_and_restores_on_the_leader_and_on_a_standby() {
    let cluster = Cluster::of(3).tls().start().await;
    let (leader, standbys) = cluster.roles().await;
    let root = cluster.at(leader);
    for (saver, restorer, flag) in
        [(leader, standbys[0], ""), (standbys[0], leader, ""), (standbys[1], standbys[1], "-force ")]
    {
        let before = root.create_token(json!({})).await;
        root.write_secret("app", "in-the-snapshot").await.ok();
        cluster.bao(saver, "operator raft snapshot save a.snap").await.ok();
        let after = root.create_token(json!({})).await;
        let written = root.write_secret("app", "later").await;
        root.write_secret("later", "later").await.ok();

        cluster.bao(restorer, &format!("operator raft snapshot restore {flag}a.snap")).await.ok();
        for node in (0..3).map(|node| cluster.at(node)) {
            assert_eq!(node.with_token(&before).read_secret("app").await, "in-the-snapshot");
            node.with_token(&after).get("secret/data/app").await.expect(403);
            let gone = node.with_header("x-vault-index", written.index()).get("secret/data/later").await;
            gone.expect(404);
            assert!(gone.position().epoch > written.position().epoch);
        }
        let file = std::fs::read(cluster.scratch.join("a.snap")).unwrap();
        assert!(!file.windows(15).any(|bytes| bytes == b"in-the-snapshot"));
    }
    cluster.wait_for_voters(3).await;
    // This client follows no redirect.
    let saved = cluster.at(standbys[0]).get(SNAPSHOT).await;
    assert_eq!((saved.status, saved.header("content-type")), (200, Some("application/gzip")));
}

async fn snapshot_of_openbao() -> Vec<u8> {
    let mut other = Cluster::of(1).without_retry_join().storage_config("performance_multiplier = 1").prepare().await;
    let node = &other.nodes[0];
    std::fs::create_dir(node.data_folder()).unwrap();
    let mut server = command(bao());
    let config = other.scratch.write("bao.hcl", node.config.replace("disable_mlock = true", ""));
    server.args(["server", "-config"]).arg(config).env("HOME", other.scratch.path());
    let server = Process::spawn(server, other.scratch.join("bao.log"));
    server.wait_for_port(node.api).await;
    other.initialise().await;
    for share in &other.shares[..3] {
        other.nodes[0].give_share(share).await.ok();
    }
    // It answers reads before it leads, and has nothing to save until it has written as the leader.
    other.at(0).wait_for_status("sys/health", 200).await;
    other.at(0).post("sys/mounts/secret", json!({"type": "kv"})).await.ok();
    other.at(0).download(SNAPSHOT).await
}

#[tokio::test]
async fn a_bad_snapshot_is_refused_and_changes_nothing() {
    let (cluster, stranger, of_openbao) =
        tokio::join!(Cluster::of(2).start(), Cluster::of(1).start(), snapshot_of_openbao());
    fill(&cluster.at(0), 2).await;
    let (good, foreign) = (save_and_move_on(&cluster.at(0)).await, stranger.at(0).download(SNAPSHOT).await);
    let before = cluster.at(0).get("secret/data/app").await.position();
    let mut damaged = good.clone();
    damaged[good.len() / 2] ^= 1;
    let cases = [
        (&good[..good.len() / 2], "cut short"),
        (&good[..good.len() - 1], "cut short"),
        (&[], "cut short"),
        (&damaged, "cannot restore"),
        (br#"{"this": "is no snapshot"}"#, "cannot restore"),
        (&of_openbao, "not a Strongroom snapshot"),
    ];
    for (node, path) in [(0, SNAPSHOT), (1, FORCE)] {
        for (body, words) in cases {
            cluster.at(node).call_raw("POST", path, body).await.error(400, words);
        }
        cluster.at(node).call_raw("PUT", SNAPSHOT, foreign.clone()).await.error(400, "snapshot-force");
    }
    cluster.scratch.write("foreign.snap", foreign);
    cluster.bao(1, "operator raft snapshot restore foreign.snap").await.refused(&["400", "unseal keys"]);
    assert_eq!(cluster.at(1).read_secret("app").await, "changed");
    assert_eq!(cluster.at(1).get("secret/data/app").await.position(), before);
}

#[tokio::test]
async fn saving_needs_a_policy_and_restoring_needs_sudo() {
    let cluster = Cluster::of(1).start().await;
    let root = cluster.client();
    let holder = async |name: &str, capabilities: &str| {
        let policy = format!(r#"path "{SNAPSHOT}*" {{ capabilities = [{capabilities}] }}"#);
        root.put(&format!("sys/policies/acl/{name}"), json!({"policy": policy})).await.ok();
        root.with_token(&root.create_token(json!({"policies": [name]})).await)
    };
    let (plain, sudo) = (holder("plain", r#""read", "update""#).await, holder("sudo", r#""update", "sudo""#).await);
    fill(&root, 4).await;
    let snapshot = save_and_move_on(&root).await;
    plain.get(SNAPSHOT).await.expect(200);
    for client in [&sudo, &root.without_token()] {
        client.get(SNAPSHOT).await.expect(403);
    }
    for path in [SNAPSHOT, FORCE] {
        for client in [&plain, &root.without_token()] {
            client.call_raw("POST", path, snapshot.clone()).await.error(403, "permission denied");
        }
    }
    plain.post("sys/storage/raft/snapshot-auto/config/a", json!({})).await.expect(403);
    assert_eq!(root.read_secret("app").await, "changed");
    sudo.call_raw("POST", SNAPSHOT, snapshot).await.expect(204);
    assert_eq!(root.read_secret("app").await, "saved");
}

#[tokio::test]
async fn a_restore_under_load_reaches_every_node_even_one_that_was_down() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let snapshot = save_and_move_on(&cluster.at(leader)).await;
    cluster.nodes[standbys[1]].kill();
    let load = Load::start([leader, leader, standbys[0], standbys[0]].map(|node| cluster.at(node)));
    load.advance(5).await;
    cluster.at(standbys[0]).call_raw("POST", SNAPSHOT, snapshot).await.expect(204);
    load.advance(5).await;
    let tally = load.stop().await;
    // A write that the restore overtakes may be refused: one for each writer.
    assert!(tally.failures().len() <= 4, "{:#?}", tally.failures());

    let load = Load::start([leader, standbys[0]].map(|node| cluster.at(node)));
    cluster.restart(&[standbys[1]]).await;
    load.advance(5).await;
    load.stop().await.assert_flawless(&cluster.at(standbys[1])).await;
    cluster.restart(&[0, 1, 2]).await;
    for node in 0..3 {
        assert_eq!(cluster.at(node).read_secret("app").await, "saved");
    }
}

#[tokio::test]
async fn a_restore_outlives_its_leader_and_is_undone_with_the_node_that_took_it() {
    let mut cluster = Cluster::of(3).start().await;
    fill(&cluster.at(0), 16).await;
    let snapshot = save_and_move_on(&cluster.at(0)).await;
    for through_leader in [true, false] {
        let (leader, standbys) = cluster.roles().await;
        let start = cluster.at(leader).write_secret("app", "changed").await.position();
        let (client, body) = (cluster.at(if through_leader { leader } else { standbys[0] }), snapshot.clone());
        let restoring = tokio::spawn(async move { client.send("POST", SNAPSHOT, body).await });
        while cluster.nodes[leader].wait_until_serving().await.position().index < start.index + 3 {}
        cluster.nodes[leader].kill();
        let reply = restoring.await.unwrap();
        assert!(through_leader || reply.as_ref().is_ok_and(Reply::is_ok), "{reply:?}");

        cluster.restart(&[leader]).await;
        for node in (0..3).map(|node| cluster.at(node)) {
            // On a slow machine the kill may come too late. Either way it is all or nothing.
            let restored = node.get("secret/data/big/15").await.position().epoch > start.epoch;
            assert!(restored || through_leader);
            assert_eq!(node.read_secret("app").await, if restored { "saved" } else { "changed" });
        }
    }
}

#[tokio::test]
async fn a_new_cluster_with_other_ids_takes_over_the_shares_and_tokens() {
    let old = Cluster::of(1).start().await;
    let token = old.client().create_token(json!({})).await;
    let snapshot = save_and_move_on(&old.client()).await;
    let old_id = old.client().get("sys/seal-status").await.ok()["cluster_id"].take();
    let mut new = Cluster::of(4).prepare().await;
    for node in &mut new.nodes {
        node.config = node.config.replace("node_id = \"node-", "node_id = \"new-");
    }
    new.start().await;
    // It misses the restore, and with it the cluster's new credentials.
    new.nodes[3].kill();
    new.scratch.write("old.snap", snapshot);
    new.bao(new.roles().await.1[0], "operator raft snapshot restore -force old.snap").await.ok();

    for node in &new.nodes[..3] {
        node.wait_for_state(State::Sealed).await;
    }
    new.nodes[0].give_shares(&new.shares[..2]).await;
    new.nodes[0].give_share(&new.shares[2]).await.expect(400);
    let new_root = std::mem::replace(&mut new.root_token, old.root_token.clone());
    new.shares.clone_from(&old.shares);
    for node in 0..3 {
        new.give_shares(node).await;
    }
    new.nodes[3].wipe();
    new.restart(&[3]).await;
    for node in 0..4 {
        new.nodes[node].wait_until_serving().await;
        let client = new.at(node).with_token(&token);
        assert_eq!(client.read_secret("app").await, "saved");
        client.write_secret("since", "a").await.ok();
        client.with_token(&new_root).get("secret/data/app").await.expect(403);
        assert_eq!(client.get("sys/seal-status").await.ok()["cluster_id"], old_id);
    }
    let ids: Vec<_> = new.servers().await.into_iter().map(|mut server| server["node_id"].take()).collect();
    assert_eq!(ids, ["new-1", "new-2", "new-3", "new-4"]);
}

#[tokio::test]
async fn a_token_that_is_revoked_during_its_upload_restores_nothing() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let cluster = Cluster::of(1).start().await;
    let root = cluster.client();
    let (snapshot, token) = (save_and_move_on(&root).await, root.create_token(json!({})).await);
    let mut socket = tokio::net::TcpStream::connect(cluster.nodes[0].api).await.unwrap();
    let head = format!(
        "POST /v1/{SNAPSHOT} HTTP/1.1\r\nHost: node\r\nX-Vault-Token: {token}\r\nContent-Length: {}\r\nExpect: 100-continue\r\nConnection: close\r\n\r\n",
        snapshot.len()
    );
    socket.write_all(head.as_bytes()).await.unwrap();
    let mut go_ahead = [0; 25];
    socket.read_exact(&mut go_ahead).await.unwrap();
    assert!(go_ahead.starts_with(b"HTTP/1.1 100"));

    root.post("auth/token/revoke", json!({"token": token})).await.ok();
    socket.write_all(&snapshot).await.unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 403"), "{reply}");
    assert_eq!(root.read_secret("app").await, "changed");
}

#[tokio::test]
async fn a_standby_that_is_behind_saves_no_snapshot_even_with_eventual_reads() {
    let cluster = Cluster::of(3).links().node_config(r#"replication { read_consistency = "eventual" }"#).start().await;
    let (leader, standbys) = cluster.roles().await;
    cluster.nodes[standbys[0]].link().hold();
    cluster.at(leader).write_secret("app", "a").await.ok();
    let refusal = cluster.at(standbys[0]).get(SNAPSHOT).await;
    assert!(matches!(refusal.status, 412 | 503), "{}", refusal.status);
}
