//! What a caller without a valid token cannot make a node do.

use std::io::ErrorKind;
use std::net::{TcpListener, TcpStream};

use crate::harness::*;

#[tokio::test]
async fn an_initialised_node_calls_no_address_that_it_is_asked_to_join() {
    let cluster = Cluster::of(2).start().await;
    let elsewhere = TcpListener::bind("127.0.0.1:0").unwrap();
    elsewhere.set_nonblocking(true).unwrap();
    let stranger = cluster.nodes[1].client();
    let join = async |address: &str| stranger.post("sys/storage/raft/join", json!({"leader_api_addr": address})).await;
    join(&format!("http://{}", elsewhere.local_addr().unwrap())).await.error(400, "initialised already");
    assert_eq!(elsewhere.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(join(&cluster.nodes[0].url).await.ok()["joined"], true);
}

#[tokio::test]
async fn an_answer_that_is_not_under_the_join_key_admits_no_one() {
    let cluster = Cluster::of(1).start().await;
    let stranger = cluster.nodes[0].client();
    let challenge = stranger.post("sys/storage/raft/bootstrap/challenge", json!({})).await.ok();
    stranger.post("sys/storage/raft/bootstrap/answer", json!({"sealed": challenge["challenge"]})).await.expect(403);
    assert_eq!(cluster.servers().await.len(), 1);
}

#[tokio::test]
async fn idle_connections_to_the_cluster_port_give_way_to_a_node() {
    let mut cluster = Cluster::of(2).prepare().await;
    cluster.found().await;
    let port = cluster.nodes[0].cluster;
    let (stop, stopped) = std::sync::mpsc::channel::<()>();
    // More than the port waits for at once, and renewed before any of them times out.
    let idling = std::thread::spawn(move || {
        let mut held = std::collections::VecDeque::new();
        while stopped
            .recv_timeout(std::time::Duration::from_millis(4))
            .is_err_and(|it| it == std::sync::mpsc::RecvTimeoutError::Timeout)
        {
            held.extend(TcpStream::connect(port));
            held.drain(..held.len().saturating_sub(300));
        }
    });
    tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
    cluster.restart(&[1]).await;
    cluster.at(1).write_secret("forwarded", "a").await.ok();
    drop(stop);
    idling.join().unwrap();
}

#[tokio::test]
async fn a_token_revoked_before_a_crash_cannot_seal_a_node_that_has_not_caught_up() {
    let mut cluster = Cluster::of(2).start().await;
    let revoked = cluster.client().create_token(json!({})).await;
    // Stopping puts the state on disk with the token in it. The revocation is then only in the log.
    cluster.nodes[1].stop().await;
    cluster.restart(&[1]).await;
    cluster.client().post("auth/token/revoke", json!({"token": revoked})).await.ok();
    cluster.nodes.iter_mut().for_each(Node::kill);

    cluster.nodes[1].launch().await;
    cluster.give_shares(1).await;
    cluster.at(1).with_token(&revoked).put("sys/seal", Value::Null).await.error(503, "quorum");
    assert_eq!(cluster.at(1).get("sys/seal-status").await.ok()["sealed"], false);
}
