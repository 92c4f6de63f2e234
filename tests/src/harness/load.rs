//! Clients that keep writing while something happens to the cluster, and the account of what they saw.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::task::JoinSet;

use super::{Client, Reply, Value, eventually, json, when};

/// Each writer counts up in a KV v2 secret of its own, and reads every acknowledged value back.
pub struct Load {
    shared: Arc<Shared>,
    writers: JoinSet<Writer>,
}

struct Shared {
    stopping: AtomicBool,
    acknowledged: Vec<AtomicU64>,
}

#[derive(Debug, Default)]
struct Writer {
    path: String,
    sent: u64,
    acknowledged: u64,
    /// The count in the last acknowledged write.
    last: u64,
    failures: Vec<String>,
    stale: Vec<String>,
}

impl Load {
    /// Starts one writer for each client given.
    pub fn start(clients: impl IntoIterator<Item = Client>) -> Self {
        Self::padded(clients, 0)
    }

    /// Every value carries `padding` more bytes.
    pub fn padded(clients: impl IntoIterator<Item = Client>, padding: usize) -> Self {
        let clients: Vec<_> = clients.into_iter().collect();
        let acknowledged = clients.iter().map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::new(Shared { stopping: AtomicBool::new(false), acknowledged });
        let writers = clients.into_iter().enumerate().map(|(n, client)| write(client, n, padding, shared.clone()));
        Self { writers: writers.collect(), shared }
    }

    /// Waits until every writer has had `writes` more writes acknowledged.
    pub async fn advance(&self, writes: u64) {
        let counts = || self.shared.acknowledged.iter().map(|count| count.load(Relaxed)).collect::<Vec<_>>();
        let before = counts();
        let advanced = |now: &Vec<u64>| now.iter().zip(&before).all(|(now, before)| *now >= before + writes);
        eventually(&format!("{writes} more writes than {before:?}"), async || when(counts(), advanced)).await;
    }

    /// Lets the requests in flight end.
    pub async fn stop(self) -> Tally {
        self.shared.stopping.store(true, Relaxed);
        Tally(self.writers.join_all().await)
    }
}

async fn write(client: Client, number: usize, padding: usize, shared: Arc<Shared>) -> Writer {
    let mut writer = Writer { path: format!("secret/data/load/{:016x}", rand::random::<u64>()), ..Writer::default() };
    let padding = "p".repeat(padding);
    while !shared.stopping.load(Relaxed) {
        writer.sent += 1;
        let body = json!({"data": {"count": writer.sent, "padding": padding}});
        if writer.attempt(&client, "POST", body).await.is_none() {
            continue;
        }
        writer.acknowledged += 1;
        writer.last = writer.sent;
        shared.acknowledged[number].fetch_add(1, Relaxed);
        let back = writer.attempt(&client, "GET", Value::Null).await;
        if let Some(back) = back.filter(|back| back.json["data"]["data"]["count"].as_u64() < Some(writer.last)) {
            writer.stale.push(format!("after count {}: {back:?}", writer.last));
        }
    }
    writer
}

impl Writer {
    async fn attempt(&mut self, client: &Client, method: &str, body: Value) -> Option<Reply> {
        match client.try_call(method, &self.path, body).await {
            // A 404 is a stale answer, not a failure to answer.
            Ok(reply) if reply.status == 200 || (reply.status == 404 && method == "GET") => return Some(reply),
            failure => self.failures.push(format!("{failure:?}")),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
        None
    }
}

pub struct Tally(Vec<Writer>);

impl Tally {
    pub fn failures(&self) -> Vec<&str> {
        self.0.iter().flat_map(|writer| &writer.failures).map(String::as_str).collect()
    }

    /// Asserts, by asking `judge`, that no read was stale and that no write was lost or applied twice.
    pub async fn assert_safe(&self, judge: &Client) {
        for Writer { path, sent, acknowledged, last, stale, .. } in &self.0 {
            assert!(stale.is_empty(), "{} stale reads, the first {}", stale.len(), stale[0]);
            let stored = judge.get(path).await.data();
            let versions = stored["metadata"]["version"].as_u64().unwrap();
            assert!(versions >= *acknowledged, "{path} has {versions} versions of {acknowledged} acknowledged");
            assert!(versions <= *sent, "{path} has {versions} versions of {sent} sent");
            // A write whose outcome stayed unknown may land late, and then it rightly comes last.
            let count = stored["data"]["count"].as_u64().unwrap();
            assert!(count >= *last || versions > *acknowledged, "{path} holds count {count} after {last}");
        }
    }

    /// Asserts that, on top of [`assert_safe`](Self::assert_safe), no request failed.
    pub async fn assert_flawless(&self, judge: &Client) {
        let failures = self.failures();
        assert!(failures.is_empty(), "{} requests failed: {:#?}", failures.len(), &failures[..failures.len().min(5)]);
        self.assert_safe(judge).await;
    }
}
