//! Clusters under an auto seal, and a real OpenBao to keep a key for them.

use crate::harness::*;

pub const SNAPSHOT: &str = "sys/storage/raft/snapshot";
pub const FORCE: &str = "sys/storage/raft/snapshot-force";
pub const REKEY: &str = "sys/rekey-recovery-key/init";
const STANZAS: &str = "# seals\n";

/// A static seal whose key follows from its ID. `more` goes inside the stanza.
pub fn fixed(id: &str, more: &str) -> String {
    format!("seal \"static\" {{\n current_key_id = {id:?}\n current_key = {:?}\n {more}\n}}\n", key_of(id))
}

pub fn disabled(id: &str) -> String {
    fixed(id, "disabled = true")
}

pub fn key_of(id: &str) -> String {
    hex::encode(format!("{id:-<32}"))
}

pub fn configure(node: &mut Node, stanzas: &str) {
    node.config = [node.config.split(STANZAS).next().unwrap(), STANZAS, stanzas].concat();
}

/// Kills the node, and starts it with these stanzas.
pub async fn relaunch(node: &mut Node, stanzas: &str) {
    configure(node, stanzas);
    node.launch().await;
}

pub fn five_keys(emergency_unseal: bool) -> Value {
    json!({"recovery_shares": 5, "recovery_threshold": 3, "emergency_unseal": emergency_unseal})
}

pub async fn launch(plan: Plan, stanzas: &str) -> Cluster {
    let mut cluster = plan.prepare().await;
    cluster.nodes.iter_mut().for_each(|node| configure(node, stanzas));
    cluster.launch().await;
    cluster
}

/// Nobody gives a key. The cluster's `shares` are its recovery keys, and `secret/app` is `first`.
pub async fn start(plan: Plan, stanzas: &str, emergency_unseal: bool) -> Cluster {
    let mut cluster = launch(plan, stanzas).await;
    let made = cluster.at(0).put("sys/init", five_keys(emergency_unseal)).await.ok();
    furnish(&mut cluster, &made).await;
    cluster
}

pub async fn furnish(cluster: &mut Cluster, made: &Value) {
    cluster.shares = serde_json::from_value(made["recovery_keys"].clone()).unwrap();
    cluster.root_token = made["root_token"].as_str().unwrap().into();
    cluster.nodes[0].wait_until_serving().await;
    let root = cluster.at(0);
    root.post("sys/storage/raft/autopilot/configuration", json!({"server_stabilization_time": "1ms"})).await.ok();
    root.post("sys/mounts/secret", json!({"type": "kv-v2"})).await.ok();
    root.write_secret("app", "first").await.ok();
    cluster.wait_for_voters(cluster.nodes.len()).await;
    cluster.client().wait_for_status("secret/config", 200).await;
}

pub async fn status(node: &Node) -> Value {
    node.client().get("sys/seal-status").await.ok()
}

pub async fn wait_for_field(node: &Node, field: &str, value: impl Into<Value>) {
    let value = value.into();
    eventually(&format!("{field} to be {value}"), async || when(status(node).await, |seen| seen[field] == value)).await;
}

/// Waits until the node is sealed, and its health, its status and its log all give this cause.
pub async fn assert_sealed_because(node: &Node, cause: &str) {
    let says = |reason: &String| reason.contains(cause);
    node.wait_for_health(cause, |health| health.sealed && health.reason.as_ref().is_some_and(says)).await;
    assert!(status(node).await["warnings"][0].as_str().unwrap().contains(cause));
    let tells = |line: &str| line.contains("the node stays sealed") && line.replace('\\', "").contains(cause);
    eventually("the cause in the log", async || when(node.process().log(), |log| log.lines().any(tells))).await;
}

pub async fn assert_serves(cluster: &Cluster, node: usize, value: &str) {
    cluster.nodes[node].wait_until_serving().await;
    assert_eq!(cluster.at(node).read_secret("app").await, value);
}

/// Gives three shares, and returns the reply to the last.
pub async fn unseal(node: &Node, shares: &[String], migrate: bool) -> Reply {
    let give = async |share: &String| node.client().put("sys/unseal", json!({"key": share, "migrate": migrate})).await;
    for share in &shares[..2] {
        give(share).await.ok();
    }
    give(&shares[2]).await
}

/// Begins a rekey of the recovery keys, and returns the reply to the last of three.
pub async fn rekey(client: &Client, shares: &[String], emergency_unseal: Option<bool>) -> Reply {
    let asked = json!({"secret_shares": 5, "secret_threshold": 3, "emergency_unseal": emergency_unseal});
    let begun = client.put(REKEY, asked).await.ok();
    crate::ceremonies::give(client, "sys/rekey-recovery-key/update", &begun["nonce"], &shares[..3]).await
}

/// `bao server -dev` with the transit key `unseal`. Nodes reach it through a link.
pub struct Keeper {
    pub root: Client,
    pub link: Link,
    _server: OpenBao,
}

impl Keeper {
    pub async fn start() -> Self {
        let server = OpenBao::start().await;
        let (root, address) = (server.root.clone(), server.address);
        root.post("sys/mounts/transit", json!({"type": "transit"})).await.ok();
        root.post("transit/keys/unseal", json!({})).await.ok();
        Self { root, link: Link::open(address.ip(), address).await, _server: server }
    }

    pub fn stanza(&self, key: &str, more: &str) -> String {
        let address = self.link.address;
        format!(
            "seal \"transit\" {{\n address = \"http://{address}\"\n token = \"keeper\"\n mount_path = \"transit\"\n \
             key_name = {key:?}\n disable_renewal = true\n {more}\n}}\n"
        )
    }

    /// Moves the engine, so that every call fails at once until it is back.
    pub async fn set_available(&self, is_available: bool) {
        let (from, to) = if is_available { ("away", "transit") } else { ("transit", "away") };
        self.root.post("sys/remount", json!({"from": from, "to": to})).await.ok();
        self.root.wait_for_status(&format!("{to}/keys/unseal"), 200).await;
    }
}
