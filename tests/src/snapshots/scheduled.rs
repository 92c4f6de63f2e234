//! `snapshot-auto`.

use std::path::{Path, PathBuf};

use super::*;

const CONFIG: &str = "sys/storage/raft/snapshot-auto/config";
const STATUS: &str = "sys/storage/raft/snapshot-auto/status/often";

/// Oldest first.
fn snapshots_in(folder: &Path) -> Vec<PathBuf> {
    let files = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = files.filter(|file| file.extension().is_some_and(|ending| ending == "snap")).collect();
    files.sort();
    files
}

#[tokio::test]
async fn a_schedule_keeps_its_newest_files_and_goes_on_under_a_new_leader() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (client, folder) = (cluster.at(standbys[0]), cluster.scratch.join("backups"));
    client.write_secret("app", "saved").await.ok();
    let schedule = json!({"interval": "1s", "retain": 2, "path_prefix": folder, "storage_type": "local"});
    client.post(&format!("{CONFIG}/often"), schedule).await.ok();
    assert_eq!(client.list(CONFIG).await.data()["keys"], json!(["often"]));
    let shown = client.get(&format!("{CONFIG}/often")).await.data();
    assert_eq!((&shown["interval"], &shown["file_prefix"]), (&json!(1), &json!("vault-snapshot")));
    eventually("two files", async || when(snapshots_in(&folder), |files| files.len() == 2)).await;

    cluster.nodes[leader].kill();
    let old = snapshots_in(&folder);
    let are_new = |files: &Vec<PathBuf>| files.len() == 2 && files.iter().all(|file| !old.contains(file));
    eventually("two files from the new leader", async || when(snapshots_in(&folder), are_new)).await;
    let status = client.get(STATUS).await.data();
    assert_eq!(status["consecutive_errors"], 0);
    assert!(status["last_snapshot_url"].as_str().unwrap().starts_with(&format!("file://{}/", folder.display())));

    client.delete(&format!("{CONFIG}/often")).await.ok();
    client.get(STATUS).await.expect(404);
    let newest = std::fs::read(snapshots_in(&folder).pop().unwrap()).unwrap();
    client.write_secret("app", "changed").await.ok();
    client.call_raw("POST", SNAPSHOT, newest).await.expect(204);
    assert_eq!(client.read_secret("app").await, "saved");
}

#[tokio::test]
async fn a_bad_schedule_is_refused_and_a_failing_one_says_why() {
    let cluster = Cluster::of(1).start().await;
    let (root, path) = (cluster.client(), format!("{CONFIG}/often"));
    let good = json!({"interval": 1, "path_prefix": cluster.scratch.join("backups"), "local_max_space": 100});
    let mistakes = [
        ("storage_type", json!("aws-s3")),
        ("path_prefix", json!("relative")),
        ("path_prefix", json!(cluster.nodes[0].data_folder().join("log"))),
        ("file_prefix", json!("../up")),
        ("retain", json!(0)),
    ];
    for (field, value) in mistakes {
        let mut bad = good.clone();
        bad[field] = value;
        root.post(&path, bad).await.error(400, field);
    }
    root.post(&path, good.clone()).await.ok();
    root.post(&format!("{CONFIG}/twin"), good).await.error(400, "often");
    let has_failed = |status: &Value| status["consecutive_errors"] != 0;
    let status = eventually("a failure", async || when(root.get(STATUS).await.data(), has_failed)).await;
    assert!(status["last_snapshot_error"].as_str().unwrap().contains("local_max_space"), "{status}");
    assert!(snapshots_in(&cluster.scratch.join("backups")).is_empty());
}

#[tokio::test]
async fn a_restored_schedule_deletes_nothing_until_it_is_written_again() {
    let cluster = Cluster::of(1).start().await;
    let (root, folder, path) = (cluster.client(), cluster.scratch.join("backups"), format!("{CONFIG}/often"));
    let files = async |what, count: &dyn Fn(usize) -> bool| {
        eventually(what, async || when(snapshots_in(&folder), |files| count(files.len()))).await
    };
    root.post(&path, json!({"interval": 1, "retain": 1, "path_prefix": folder})).await.ok();
    let keeping_one = root.download(SNAPSHOT).await;
    root.post(&path, json!({"retain": 100})).await.ok();
    let before = files("three files", &|count| count >= 3).await;

    root.call_raw("POST", SNAPSHOT, keeping_one).await.expect(204);
    let after = files("two more files", &|count| count >= before.len() + 2).await;
    assert!(after.starts_with(&before));
    root.post(&path, json!({"retain": 1})).await.ok();
    files("one file", &|count| count == 1).await;
}
