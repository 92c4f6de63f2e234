//! What large data costs in memory and on disk.

use std::path::Path;

use super::*;

const MEGABYTES: usize = 64;

/// By how much `work` raises the most memory that the node has ever held.
async fn growth<T>(node: &Node, work: impl Future<Output = T>) -> (usize, T) {
    let before = node.process().memory("VmHWM");
    let outcome = work.await;
    (node.process().memory("VmHWM").saturating_sub(before) as usize, outcome)
}

#[tokio::test]
async fn a_snapshot_beyond_the_request_limit_is_never_held_in_memory() {
    let (mut source, target) = tokio::join!(Cluster::of(1).start(), Cluster::of(1).start());
    fill(&source.client(), MEGABYTES).await;
    source.nodes[0].stop().await;
    source.restart(&[0]).await;
    let (saving, snapshot) = growth(&source.nodes[0], source.client().download(SNAPSHOT)).await;
    // It is received and read to its end before it proves foreign.
    let (checking, refusal) = growth(&target.nodes[0], target.client().call_raw("POST", SNAPSHOT, &*snapshot)).await;
    refusal.error(400, "unseal keys");
    assert!(snapshot.len() > MEGABYTES << 20 && saving.max(checking) < snapshot.len() / 2, "{saving} and {checking}");

    source.client().delete("secret/metadata/big/63").await.ok();
    source.client().call_raw("POST", SNAPSHOT, snapshot).await.expect(204);
    assert_eq!(source.client().read_secret("big/63").await.len(), 1 << 20);
}

/// Counts blocks, so room that is set aside counts too. Files come and go meanwhile.
fn megabytes_in(folder: &Path) -> u64 {
    fn bytes(path: &Path) -> u64 {
        match std::fs::read_dir(path) {
            Ok(entries) => entries.flatten().map(|entry| bytes(&entry.path())).sum(),
            Err(_) => path.metadata().map_or(0, |file| std::os::unix::fs::MetadataExt::blocks(&file) * 512),
        }
    }
    bytes(folder) >> 20
}

async fn assert_space_comes_back(delete: impl AsyncFnOnce(&Client)) {
    let cluster = Cluster::of(2).start().await;
    let root = cluster.client();
    root.post("sys/mounts/kept", json!({"type": "kv"})).await.ok();
    root.post("kept/app", json!({"a": "b"})).await.ok();
    fill(&root, 40).await;
    let sizes = || cluster.nodes.iter().map(|node| megabytes_in(&node.data_folder())).collect::<Vec<_>>();
    let full = sizes();
    assert!(full.iter().all(|size| *size >= 40), "{full:?}");
    delete(&root).await;
    // The log's write-ahead file keeps some room for itself.
    eventually("the space to come back", async || when(sizes(), |now| now.iter().all(|size| *size < 28))).await;
    assert_eq!(cluster.at(1).get("kept/app").await.data()["a"], "b");
}

#[tokio::test]
async fn disk_use_falls_after_secrets_are_deleted() {
    assert_space_comes_back(async |root| {
        for number in 0..40 {
            root.delete(&format!("secret/metadata/big/{number}")).await.ok();
        }
    })
    .await;
}

#[tokio::test]
async fn disk_use_falls_after_a_mount_is_deleted() {
    assert_space_comes_back(async |root| _ = root.delete("sys/mounts/secret").await.ok()).await;
}
