//! Audit devices against real files, pipes, sockets and rsyslog, while they work and while they do not.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use strongroom_common::health::State;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, UdpSocket, UnixListener};
use tokio::task::JoinSet;

use crate::audit::{Log, enable, hash};
use crate::harness::*;

const OPEN_METRICS: &str = "telemetry { unauthenticated_metrics_access = true }";

/// A named pipe that is always open for reading, and is read only when the test says so.
struct Pipe {
    path: PathBuf,
    reader: JoinSet<std::io::Result<u64>>,
    _open: File,
}

impl Pipe {
    fn unread(path: PathBuf) -> Self {
        mknodat(CWD, &path, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
        Self { _open: File::options().read(true).write(true).open(&path).unwrap(), path, reader: JoinSet::new() }
    }

    fn read(&mut self) {
        let mut end = pipe::OpenOptions::new().open_receiver(&self.path).unwrap();
        self.reader.spawn(async move { tokio::io::copy(&mut end, &mut tokio::io::sink()).await });
    }
}

fn stanza(name: &str, path: impl AsRef<Path>) -> String {
    format!("audit \"file\" {name:?} {{ options {{ file_path = {:?} }} }}\n", path.as_ref())
}

async fn metric(node: &Node, name: &str, labels: &[(&str, &str)]) -> f64 {
    Metrics(node.client().get("sys/metrics?format=prometheus").await.text).sum(name, labels)
}

async fn wait_for_blocked_devices(node: &Node, count: f64) {
    let blocked = async || metric(node, "strongroom_audit_devices", &[("state", "blocked")]).await;
    eventually(&format!("{count} blocked devices"), async || when(blocked().await, |found| *found == count)).await;
}

/// Reads entries up to the one about `path`.
async fn read_until(stream: impl AsyncRead + Unpin, path: &str) {
    let mut lines = BufReader::new(stream).lines();
    let mut next = async || tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap();
    while serde_json::from_str::<Value>(&next().await).unwrap()["request"]["path"] != path {}
}

#[tokio::test]
async fn a_real_rsyslog_files_entries_under_their_facility_and_tag_and_may_be_restarted() {
    let (cluster, log) = (Cluster::in_memory().await, Log::unmade());
    let (root, socket) = (cluster.client(), log.folder.join("socket"));
    let config = format!(
        r#"global(workDirectory={folder:?} maxMessageSize="64k")
        module(load="imuxsock" SysSock.Use="off")
        input(type="imuxsock" Socket={socket:?})
        template(name="bare" type="string" string="%msg%\n")
        if $syslogfacility-text == "local3" and $syslogseverity-text == "info" and $programname == "vault-a" then
            action(type="omfile" file={file:?} template="bare")
        "#,
        folder = log.folder.path(),
        file = log.path,
    );
    let config = log.folder.write("rsyslog.conf", config);
    let start = || {
        let mut rsyslog = command("rsyslogd");
        rsyslog.args(["-n", "-iNONE", "-f"]).arg(&config);
        Process::spawn(rsyslog, log.folder.join("rsyslog.log"))
    };
    let rsyslog = start();
    let options = json!({"address": socket, "facility": "LOCAL3", "tag": "vault-a"});
    eventually("rsyslog", async || when(enable(&root, "sys", "syslog", options.clone()).await, Reply::is_ok)).await;
    root.write_secret("app", "a").await.ok();
    assert_eq!(
        log.response("secret/data/app").await["request"]["data"]["data"]["value"],
        hash(&root, "sys", "a").await
    );

    // Its hashes would not fit in a datagram.
    root.post("secret/data/wide", json!({"data": {"list": vec!["a"; 2000]}})).await.ok();
    assert!(log.response("secret/data/wide").await["request"]["data"]["http_raw_body"].is_string());

    drop(rsyslog);
    root.get("secret/config").await.error(503, "no audit device");
    let _rsyslog = start();
    cluster.nodes[0].wait_for_state(State::Active).await;
    root.write_secret("later", "a").await.ok();
    log.response("secret/data/later").await;
}

#[tokio::test]
async fn sockets_get_every_entry_and_a_closed_connection_is_made_again() {
    let (cluster, folder) = (Cluster::in_memory().await, Scratch::create());
    let root = cluster.client();
    let (tcp, udp) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let unix = UnixListener::bind(folder.join("socket")).unwrap();
    let addresses = [json!(tcp.local_addr().unwrap()), json!(folder.join("socket")), json!(udp.local_addr().unwrap())];
    for (kind, address) in ["tcp", "unix", "udp"].into_iter().zip(addresses) {
        enable(&root, kind, "socket", json!({"socket_type": kind, "address": address})).await.ok();
    }
    read_until(tcp.accept().await.unwrap().0, "sys/audit/test").await;
    read_until(unix.accept().await.unwrap().0, "sys/audit/test").await;
    for name in ["first", "second"] {
        let (over_tcp, over_unix) = (tcp.accept().await.unwrap().0, unix.accept().await.unwrap().0);
        root.write_secret(name, "a").await.ok();
        let path = format!("secret/data/{name}");
        read_until(over_tcp, &path).await;
        read_until(over_unix, &path).await;
        let mut datagram = vec![0; 1 << 16];
        while {
            let length = tokio::time::timeout(PATIENCE, udp.recv(&mut datagram)).await.unwrap().unwrap();
            serde_json::from_slice::<Value>(&datagram[..length]).unwrap()["request"]["path"] != path
        } {}
    }
}

#[tokio::test]
async fn configured_devices_share_their_salt_and_follow_sighup_rotation_and_deletion() {
    let logs = [Log::unmade(), Log::unmade()];
    let mut cluster = Cluster::of(2).node_config("unsafe_allow_api_audit_creation = false").prepare().await;
    for (node, log) in cluster.nodes.iter_mut().zip(&logs) {
        node.config += &stanza("own", &log.path);
    }
    cluster.start().await;
    let (root, expected) = (cluster.at(0), hash(&cluster.at(0), "own", &cluster.root_token).await);
    cluster.restart(&[1]).await;
    for (number, log) in logs.iter().enumerate() {
        let path = format!("secret/data/at-{number}");
        cluster.at(number).wait_for_status(&path, 404).await;
        assert_eq!(log.response(&path).await["request"]["client_token"], expected);
        assert!(!logs[1 - number].text().contains(&path));
    }
    assert_eq!(root.get("sys/audit").await.data()["own/"]["type"], "file");
    root.delete("sys/audit/own").await.error(400, "in the configuration");
    enable(&root, "more", "file", json!({"path": "discard"})).await.error(400, "unsafe_allow_api_audit_creation");

    let (node, log) = (&mut cluster.nodes[0], &logs[0]);
    fs::remove_dir_all(log.path.parent().unwrap()).unwrap();
    root.get("secret/data/after-deletion").await.expect(404);
    assert_eq!(log.text().matches("after-deletion").count(), 2);

    let rotated = log.folder.join("rotated");
    fs::rename(&log.path, &rotated).unwrap();
    node.config += r#"audit "file" "out" { options { file_path = "stdout" prefix = "@cee: " } }"#;
    node.command();
    node.signal(Signal::HUP);
    eventually("a new file", async || fs::metadata(&log.path)).await;
    root.get("secret/data/after-rotation").await.expect(404);
    log.response("secret/data/after-rotation").await;
    assert!(!fs::read_to_string(rotated).unwrap().contains("after-rotation"));
    let printed = node.process().wait_for_log("after-rotation").await;
    assert!(printed.lines().any(|line| line.starts_with(r#"@cee: {"time":"#)), "{printed}");

    node.config += &stanza("bad", node.data_folder().join("audit"));
    let mut verify = node.command();
    verify.arg("-verify-only");
    run(verify).await.refused(&["bad/", "the node's data"]);
}

#[tokio::test]
async fn every_node_keeps_a_device_to_its_own_allowed_folders() {
    let (log, elsewhere) = (Log::unmade(), Scratch::create());
    let mut cluster = Cluster::of(2).prepare().await;
    for (node, folder) in cluster.nodes.iter_mut().zip([&log.folder, &elsewhere]) {
        node.config += &format!("audit_allowed_folders = [{:?}]", folder.path());
    }
    cluster.start().await;
    let root = cluster.at(0);
    let outside = elsewhere.join("log");
    enable(&root, "a", "file", json!({"path": outside})).await.error(400, "audit_allowed_folders");
    enable(&root, "a", "socket", json!({"socket_type": "unix", "address": outside}))
        .await
        .error(400, "allowed_folders");
    enable(&root, "a", "file", json!({"path": log.path})).await.ok();

    cluster.nodes[1].wait_for_state(State::AuditBlocked).await;
    cluster.nodes[1].process().wait_for_log("outside audit_allowed_folders").await;
    cluster.at(1).get("secret/data/unlogged").await.error(503, "no audit device");
    assert!(!log.text().contains("unlogged"));
    root.delete("sys/audit/a").await.ok();
    cluster.nodes[1].wait_for_state(State::Standby).await;
}

#[tokio::test]
async fn stuck_devices_stall_nothing_while_one_works_and_their_loss_shows() {
    let cluster = Cluster::of(1).in_memory().listener_config(OPEN_METRICS).start().await;
    let (root, node) = (cluster.client(), &cluster.nodes[0]);
    let log = Log::enable(&root, "works", json!({"write_timeout": "30s"})).await;
    let mut pipe = Pipe::unread(log.folder.join("pipe"));
    let deaf = TcpListener::bind("127.0.0.1:0").await.unwrap();
    enable(&root, "pipe", "file", json!({"path": pipe.path, "log_raw": true})).await.ok();
    enable(&root, "deaf", "socket", json!({"address": deaf.local_addr().unwrap(), "log_raw": true})).await.ok();

    let large = json!({"padding": "p".repeat(3 << 20)});
    for _ in 0..10 {
        root.without_token().post("secret/data/large", large.clone()).await.expect(403);
    }
    wait_for_blocked_devices(node, 2.0).await;
    root.write_secret("app", "a").await.ok();
    assert_eq!(log.text().matches("secret/data/large").count(), 20);
    assert_eq!(node.health().await.unwrap().state, State::Active);
    assert_eq!(metric(node, "vault_audit_log_request_failure", &[]).await, 0.0);
    assert!(metric(node, "vault_audit_log_response_count", &[]).await > 10.0);
    assert!(metric(node, "strongroom_audit_lost_entries_total", &[]).await > 4.0);
    assert!(metric(node, "strongroom_audit_queued_bytes", &[]).await < f64::from(80 << 20));
    node.process().wait_for_log("an audit device has lost entries").await;
    pipe.read();
    wait_for_blocked_devices(node, 1.0).await;
}

#[tokio::test]
async fn a_leader_that_cannot_audit_makes_way_unseen_and_recovers_without_traffic() {
    let folder = Scratch::create();
    let plan = Cluster::of(3).listener_config(OPEN_METRICS).gateway_cluster_config(r#"hold_timeout = "30s""#);
    let (mut cluster, mut pipes) = (plan.prepare().await, Vec::new());
    for node in &mut cluster.nodes {
        let pipe = pipes.push_mut(Pipe::unread(folder.join(&node.id)));
        node.config += &stanza("pipe", &pipe.path);
        pipe.read();
    }
    cluster.start().await;
    let (leader, standbys) = cluster.roles().await;
    let (ill, well) = (standbys[0], standbys[1]);
    let load = Load::start([cluster.client(), cluster.client()]);
    for node in [ill, leader] {
        pipes[node].reader.shutdown().await;
        cluster.nodes[node].wait_for_state(State::AuditBlocked).await;
    }
    cluster.nodes[well].wait_for_state(State::Active).await;
    load.advance(5).await;
    load.stop().await.assert_flawless(&cluster.client()).await;
    cluster.nodes[leader].client().get("sys/health?standbyok=true").await.expect(503);
    let seen = cluster.gateway().metrics().await.sum("strongroom_gateway_node_state", &[("state", "audit_blocked")]);
    assert_eq!(seen, 2.0);

    // With nobody better to turn to, the lead stays, and nothing is done unlogged.
    let (term, last) = (cluster.term().await, cluster.at(well));
    pipes[well].reader.shutdown().await;
    eventually("a refusal", async || when(last.get("secret/config").await, |reply| reply.status == 503)).await;
    last.write_secret("unlogged", "a").await.expect(503);
    assert!(metric(&cluster.nodes[well], "vault_audit_log_request_failure", &[]).await >= 1.0);
    let health = cluster.client().wait_for_status("sys/health", 503).await;
    assert_eq!(health.json["state"], "audit_blocked");
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(cluster.nodes[well].wait_for_state(State::AuditBlocked).await.term, term);

    pipes[ill].read();
    cluster.nodes[ill].wait_for_state(State::Active).await;
    for node in [leader, well] {
        pipes[node].read();
        cluster.nodes[node].wait_for_state(State::Standby).await;
    }
    cluster.client().get("secret/data/unlogged").await.expect(404);
}
