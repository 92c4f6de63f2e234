//! Snapshots through the gateway, and the gateway after a restore.

use std::process::{Command, Stdio};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::gateway::wait_for_metric;
use crate::harness::*;

const SNAPSHOT: &str = "sys/storage/raft/snapshot";
/// Far more than sockets and windows can hold.
const MEGABYTES: usize = 48;

async fn set_listener_keys(cluster: &mut Cluster, keys: &str) {
    let gateway = cluster.gateway_mut();
    gateway.config = gateway.config.replace("listener \"tcp\" {", &format!("listener \"tcp\" {{\n{keys}"));
    gateway.launch().await;
}

/// Follows no redirect, and fails unless the status is 2xx and the body whole.
fn curl(cluster: &Cluster, options: &str) -> Command {
    let mut curl = command("curl");
    curl.args(["--silent", "--show-error", "--fail-with-body", "--cacert", "tls/ca.pem"]).args(options.split(' '));
    curl.args(["--header", &format!("X-Vault-Token: {}", cluster.root_token)]).current_dir(cluster.scratch.path());
    curl.arg(format!("{}/v1/{SNAPSHOT}", cluster.url()));
    curl
}

/// A plain connection that has sent the head of an upload.
async fn begin_upload(cluster: &Cluster, token: &str, length: usize, more: &str) -> BufReader<TcpStream> {
    let mut socket = BufReader::new(TcpStream::connect(cluster.gateway().address).await.unwrap());
    let headers = format!("Host: h\r\nX-Vault-Token: {token}\r\nContent-Length: {length}\r\n{more}");
    socket.write_all(format!("POST /v1/{SNAPSHOT} HTTP/1.1\r\n{headers}\r\n").as_bytes()).await.unwrap();
    socket
}

/// Asserts that the next head to arrive has all of `words`.
async fn expect_head(socket: &mut BufReader<TcpStream>, words: &[&str]) {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(tokio::time::timeout(PATIENCE, socket.read_line(&mut head)).await.unwrap().unwrap() > 0, "{head}");
    }
    assert!(words.iter().all(|word| head.contains(word)), "expected {words:?} in {head}");
}

#[tokio::test]
async fn bao_saves_and_restores_and_the_next_read_sees_it() {
    let cluster = Cluster::of(3).tls().gateway().start().await;
    let root = cluster.client();
    root.write_secret("app", "saved").await.ok();
    cluster.bao_at(cluster.url(), "operator raft snapshot save a.snap").await.ok();
    for restore in ["restore", "restore -force"] {
        let later = root.with_token(&root.create_token(json!({})).await);
        let written = root.write_secret("app", "changed").await.position();
        cluster.bao_at(cluster.url(), &format!("operator raft snapshot {restore} a.snap")).await.ok();
        for _ in 0..4 {
            assert_eq!(root.read_secret("app").await, "saved");
            later.get("secret/data/app").await.expect(403);
        }
        assert!(root.write_secret("other", "new").await.position().epoch > written.epoch);
    }
    cluster.scratch.write("cut.snap", &std::fs::read(cluster.scratch.join("a.snap")).unwrap()[..200]);
    cluster.bao_at(cluster.url(), "operator raft snapshot restore cut.snap").await.refused(&["400", "cut short"]);
}

#[tokio::test]
async fn after_a_forced_restore_the_same_gateway_unseals_and_serves_the_other_cluster() {
    let (origin, mut cluster) = tokio::join!(Cluster::of(1).start(), Cluster::of(3).tls().gateway().start());
    origin.client().write_secret("app", "from afar").await.ok();
    cluster.scratch.write("a.snap", origin.client().download(SNAPSHOT).await);
    cluster.bao_at(cluster.url(), "operator raft snapshot restore a.snap").await.refused(&["400", "unseal keys"]);
    cluster.bao_at(cluster.url(), "operator raft snapshot restore -force a.snap").await.ok();
    cluster.client().get("secret/config").await.error(503, "sealed");

    wait_for_metric(&cluster, "node_state", &[("state", "sealed")], |nodes| nodes == 3.0).await;
    for share in origin.shares[..3].iter().cycle().take(9) {
        cluster.bao_at(cluster.url(), &format!("operator unseal {share}")).await.ok();
    }
    cluster.root_token.clone_from(&origin.root_token);
    let root = cluster.client();
    assert_eq!(root.wait_for_status("secret/data/app", 200).await.data()["data"]["value"], "from afar");
    root.write_secret("app", "at home").await.ok();
    wait_for_metric(&cluster, "node_state", &[("state", "standby")], |nodes| nodes == 2.0).await;
    assert_eq!(root.read_secret("app").await, "at home");
    assert_eq!(root.health().await.unwrap().cluster_id, origin.client().health().await.unwrap().cluster_id);
}

#[tokio::test]
async fn large_snapshots_pass_in_flat_memory_and_a_broken_download_shows_it() {
    let mut cluster = Cluster::of(1).tls().gateway().start().await;
    set_listener_keys(&mut cluster, "max_request_size = 1000").await;
    for number in 0..MEGABYTES {
        cluster.at(0).write_secret(&format!("big/{number}"), &"x".repeat(1 << 20)).await.ok();
    }
    let root = cluster.client();
    let before = cluster.gateway().process().memory("VmHWM");
    for version in ["--http1.1", "--http2"] {
        root.write_secret("app", version).await.ok();
        run(curl(&cluster, &format!("{version} --output a.snap"))).await.ok();
        assert!(cluster.scratch.join("a.snap").metadata().unwrap().len() > (MEGABYTES << 20) as u64);
        root.write_secret("app", "changed").await.ok();
        run(curl(&cluster, &format!("{version} --upload-file a.snap"))).await.ok();
        assert_eq!(root.read_secret("app").await, version);
        // The first of two tokens counts.
        let unauthorised = curl(&cluster, &format!("{version} --upload-file a.snap --header X-Vault-Token:wrong"));
        run(unauthorised).await.refused(&["403"]);
    }
    let grown = cluster.gateway().process().memory("VmHWM") - before;
    assert!(grown < (MEGABYTES << 20) as u64 / 3, "the gateway grew by {grown} bytes");
    run(curl(&cluster, "--http1.0 --no-alpn")).await.refused(&["505"]);

    let mut downloads = Vec::new();
    for version in ["--http1.1", "--http2"] {
        let mut curl = tokio::process::Command::from(curl(&cluster, version));
        let mut download = curl.stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
        download.stdout.as_mut().unwrap().read_u8().await.unwrap();
        downloads.push(download);
    }
    cluster.nodes[0].kill();
    // curl's codes for a body that ends early, and for a stream that is reset.
    for (download, code) in downloads.into_iter().zip([18, 92]) {
        let ended = tokio::time::timeout(PATIENCE, download.wait_with_output()).await.unwrap().unwrap();
        assert_eq!(ended.status.code(), Some(code), "after {} bytes", ended.stdout.len());
    }
}

#[tokio::test]
async fn an_upload_may_take_any_time_but_not_stand_still() {
    let mut cluster = Cluster::of(1).gateway().start().await;
    let snapshot = cluster.client().download(SNAPSHOT).await;
    set_listener_keys(&mut cluster, "max_request_duration = \"3s\"").await;
    let mut stalled = begin_upload(&cluster, &cluster.root_token, snapshot.len(), "").await;
    let mut slow = begin_upload(&cluster, &cluster.root_token, snapshot.len(), "").await;
    for piece in snapshot.chunks(snapshot.len() / 16) {
        tokio::time::sleep(Duration::from_millis(250)).await;
        slow.write_all(piece).await.unwrap();
    }
    expect_head(&mut slow, &["HTTP/1.1 204"]).await;
    expect_head(&mut stalled, &["HTTP/1.1 408"]).await;
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_is_still_sending() {
    let cluster = Cluster::of(1).gateway().start().await;
    let mut polite = begin_upload(&cluster, "wrong", 1 << 40, "Expect: 100-continue\r\n").await;
    expect_head(&mut polite, &["HTTP/1.1 403"]).await;

    // This client reads only when it has sent everything, and that takes a while.
    let mut blind = begin_upload(&cluster, "wrong", 30 << 20, "").await;
    for _ in 0..30 {
        blind.write_all(&vec![0; 1 << 20]).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    expect_head(&mut blind, &["HTTP/1.1 403"]).await;
}

#[tokio::test]
async fn a_node_that_runs_out_of_room_in_the_middle_of_an_upload_is_heard() {
    let mut cluster = Cluster::of(1).gateway().prepare().await;
    let (script, folder) = (r#"mount -n -t tmpfs -o size=256m tmpfs "$0"; exec "$@""#, cluster.nodes[0].data_folder());
    cluster.nodes[0].launcher =
        ["unshare", "--mount", "sh", "-ec", script, folder.to_str().unwrap()].map(String::from).into();
    cluster.start().await;
    let mut upload = begin_upload(&cluster, &cluster.root_token, 1 << 40, "").await;
    for _ in 0..100 {
        upload.write_all(&vec![0; 1 << 20]).await.unwrap();
    }
    let mut reply = String::new();
    tokio::time::timeout(PATIENCE, upload.read_to_string(&mut reply)).await.unwrap().unwrap();
    assert!(reply.starts_with("HTTP/1.1 400") && reply.contains("room"), "{reply}");
}

#[tokio::test]
async fn an_upload_whose_node_dies_is_not_sent_to_another() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = cluster.client();
    let snapshot = root.download(SNAPSHOT).await;
    root.write_secret("app", "kept").await.ok();
    let writes = async |cluster: &Cluster| {
        cluster.gateway().metrics().await.sum("strongroom_gateway_requests_total", &[("reason", "write")])
    };
    let (leader, before) = (cluster.leader().await, writes(&cluster).await);
    let mut upload = begin_upload(&cluster, &cluster.root_token, snapshot.len(), "Expect: 100-continue\r\n").await;
    expect_head(&mut upload, &["HTTP/1.1 100"]).await;
    upload.write_all(&snapshot[..100]).await.unwrap();
    cluster.nodes[leader].kill();
    expect_head(&mut upload, &["HTTP/1.1 503", "outcome-unknown"]).await;
    assert_eq!(writes(&cluster).await, before + 1.0);
    assert_eq!(root.read_secret("app").await, "kept");

    // One that comes during the election waits for it, like any write.
    root.call_raw("POST", SNAPSHOT, snapshot).await.expect(204);
    root.get("secret/data/app").await.expect(404);
}
