//! Locking a name out after too many failed logins.

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;

use crate::approle::{self, Role, stored_keys};
use crate::harness::*;
use crate::userpass::{WRONG, enable, log_in, write_user};

const LOCKED: &str = "permission denied";

async fn tune(root: &Client, mount: &str, lockout: Value) -> Reply {
    root.post(&format!("sys/auth/{mount}/tune"), json!({"user_lockout_config": lockout})).await
}

/// Mounts userpass with the user "alice", whose password is "right". Returns the mount's accessor.
async fn prepare(root: &Client) -> String {
    let accessor = enable(root, "userpass").await;
    write_user(root, "alice", json!({"password": "right", "token_type": "batch"})).await.ok();
    accessor
}

async fn unlock(root: &Client, accessor: &str, name: &str) {
    root.post(&format!("sys/locked-users/{accessor}/unlock/{name}"), json!({})).await.expect(204);
}

async fn total(root: &Client) -> Value {
    root.get("sys/locked-users").await.data()["total"].take()
}

async fn a_stranger_gets_the_replies_of_a_user_up_to_and_after_the_lock(cluster: Cluster) {
    let root = cluster.client();
    let (userpass, approle) = (prepare(&root).await, enable(&root, "approle").await);
    let role = Role::create(&root, "web", json!({"role_id": "Web-ID", "token_type": "batch"})).await;
    let secret_id = role.issue(json!({})).await;
    for _ in 0..4 {
        role.log_in("wrong").await.error(400, approle::WRONG);
    }
    role.log_in(&secret_id).await.ok();

    for (attempt, guess) in ["", "a", "b", "", "c", "d"].into_iter().enumerate() {
        let password = format!("not {guess}");
        for (known, unknown, message) in [
            (log_in(&root, "alice", &password).await, log_in(&root, "nobody", &password).await, WRONG),
            (role.log_in(guess).await, approle::log_in(&root, "web-id", guess).await, approle::WRONG),
        ] {
            if attempt < 5 {
                known.error(400, message)
            } else {
                known.error(403, LOCKED)
            }
            assert_eq!((known.status, known.text), (unknown.status, unknown.text));
        }
    }
    log_in(&root, "alice", "right").await.error(403, LOCKED);
    role.log_in(&secret_id).await.error(403, LOCKED);

    assert_eq!(total(&root).await, 2);
    let mounts = json!([{"mount_accessor": approle, "counts": 1, "alias_identifiers": ["Web-ID"]}]);
    let namespaces = json!([{"namespace_id": "root", "namespace_path": "", "counts": 1, "mount_accessors": mounts}]);
    let listed = root.get(&format!("sys/locked-users?mount_accessor={approle}")).await.data();
    assert_eq!(listed, json!({"by_namespace": namespaces, "total": 1}));

    unlock(&root, &userpass, "Alice").await;
    unlock(&root, &approle, "Web-ID").await;
    assert_eq!(total(&root).await, 0);
    log_in(&root, "alice", "right").await.ok();
    role.log_in(&secret_id).await.ok();
    write_user(&root, "nobody", json!({"password": "new"})).await.ok();
    log_in(&root, "nobody", "new").await.ok();
}

async fn a_lock_is_tuned_listed_and_lifted_only_from_its_own_namespace(cluster: Cluster) {
    let root = cluster.client();
    for name in ["team", "other"] {
        root.post(&format!("sys/namespaces/{name}"), json!({})).await.ok();
    }
    let [team, other] = ["team", "other"].map(|name| root.with_header("x-vault-namespace", name));
    let accessor = prepare(&team).await;
    tune(&team, "userpass", json!({"lockout_threshold": "1", "lockout_counter_reset": "1m"})).await.ok();
    tune(&team, "userpass", json!({"lockout_duration": 600, "lockout_threshold": ""})).await.ok();
    tune(&team, "userpass", json!({"lockout_threshold": -1})).await.error(400, "lockout_threshold");
    tune(&team, "userpass", json!({"threshold": 9})).await.error(400, "unknown field");
    tune(&root, "token", json!({"lockout_threshold": 1})).await.error(400, "applies only to");
    let shown = team.get("sys/auth/userpass/tune").await.data();
    let fields = ["threshold", "duration", "counter_reset_duration", "disable"];
    assert_eq!(json!(fields.map(|field| &shown[format!("user_lockout_{field}")])), json!([1, 600, 60, false]));

    // Asking for a wrapped reply must not keep a failure from being counted.
    log_in(&team.with_header("x-vault-wrap-ttl", "1m"), "alice", "wrong").await.error(400, WRONG);
    assert_eq!([total(&root).await, total(&team).await, total(&other).await], [1, 1, 0]);
    assert_eq!(root.get("sys/locked-users").await.data()["by_namespace"][0]["namespace_path"], "team/");
    assert_eq!(other.get(&format!("sys/locked-users?mount_accessor={accessor}")).await.data()["total"], 0);
    unlock(&other, &accessor, "alice").await;
    log_in(&team, "alice", "right").await.error(403, LOCKED);

    tune(&team, "userpass", json!({"disable_lockout": true})).await.ok();
    assert_eq!(total(&team).await, 0);
    log_in(&team, "alice", "right").await.ok();
}

#[tokio::test]
async fn parallel_guesses_in_any_spelling_at_any_node_share_one_exact_count() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let root = cluster.client();
    let accessor = prepare(&root).await;
    let clients = [root.clone(), cluster.at(0), cluster.at(1), cluster.at(2)];
    let guesses = || {
        let spellings = ["alice", "ALICE", "%41lice"].into_iter().cycle();
        clients.iter().cycle().zip(spellings).take(12).map(|(client, name)| log_in(client, name, "wrong"))
    };
    let mut statuses: Vec<_> = join_all(guesses()).await.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [&[400; 5][..], &[403; 7]].concat());

    // The right guess sets out before the lock falls, behind more wrong ones than that takes.
    unlock(&root, &accessor, "alice").await;
    let mut wrong: FuturesUnordered<_> = guesses().chain(guesses()).collect();
    wrong.next().await.unwrap().error(400, WRONG);
    let (right, rest) = tokio::join!(log_in(&root, "alice", "right"), wrong.collect::<Vec<_>>());
    right.error(403, LOCKED);
    assert_eq!(rest.iter().filter(|reply| reply.text != right.text).count(), 4);
    drop(clients);

    let leader = cluster.leader().await;
    cluster.nodes[leader].kill();
    log_in(&root, "alice", "right").await.error(403, LOCKED);
    assert_eq!(total(&root).await, 1);
}

#[tokio::test]
async fn configured_locks_and_counts_run_out_and_leave_no_record() {
    let config = r#"
        raw_storage_endpoint = true
        user_lockout "all" {
          lockout_threshold     = "2"
          lockout_duration      = "4s"
          lockout_counter_reset = "2s"
        }
        user_lockout "userpass" { disable_lockout = true }"#;
    let cluster = Cluster::of(1).node_config(config).start().await;
    let root = cluster.client();
    prepare(&root).await;
    for _ in 0..3 {
        log_in(&root, "alice", "wrong").await.error(400, WRONG);
    }
    enable(&root, "approle").await;
    let role = Role::create(&root, "web", json!({})).await;
    let secret_id = role.issue(json!({})).await;
    let replies = join_all((0..3).map(|_| role.log_in("wrong"))).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 403).count(), 1);
    approle::log_in(&root, "stranger", "wrong").await.error(400, approle::WRONG);
    assert!(!stored_keys(&root, "local/lockout/").await.is_empty());

    eventually("the records to go", async || when(stored_keys(&root, "local/lockout/").await, Vec::is_empty)).await;
    role.log_in("wrong").await.error(400, approle::WRONG);
    role.log_in(&secret_id).await.ok();
}

api_tests!(
    a_stranger_gets_the_replies_of_a_user_up_to_and_after_the_lock,
    a_lock_is_tuned_listed_and_lifted_only_from_its_own_namespace,
);
