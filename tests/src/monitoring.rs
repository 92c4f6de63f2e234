//! A real Prometheus scrapes a live cluster with the shipped configuration, and answers the dashboards' queries.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;

use futures_util::future::join;

use crate::harness::*;

/// Every name that a user chooses in these tests has it.
const USERS_WORD: &str = "zebra";

struct Prometheus {
    client: Client,
    _process: Process,
}

impl Prometheus {
    /// Changes only the targets, the paths and the intervals.
    async fn scraping(cluster: &Cluster) -> Self {
        let nodes = cluster.nodes.iter().map(|node| node.api.to_string()).collect();
        let mut targets = [nodes, vec![cluster.gateway().telemetry.to_string()]].into_iter();
        let aim = |line: &str| match line.split_once("targets:") {
            Some((indent, _)) => format!("{indent}targets: {:?}\n", targets.next().unwrap()),
            None => format!("{line}\n"),
        };
        let config = (shipped("deploy/prometheus/prometheus.yml").lines().map(aim).collect::<String>())
            .replace("/etc/prometheus/strongroom-ca.pem", cluster.authority.as_ref().unwrap().file.to_str().unwrap())
            .replace("interval: 15s", "interval: 1s");
        cluster.scratch.write("prometheus.yml", config);
        cluster.scratch.write("alerts.yml", shipped("deploy/prometheus/alerts.yml"));

        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut start = command("prometheus");
        start.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]).current_dir(cluster.scratch.path());
        start.arg(format!("--web.listen-address={address}"));
        let process = Process::spawn(start, cluster.scratch.join("prometheus.log"));
        process.wait_for_port(address).await;
        let client = Client::new(&format!("http://{address}"), None);
        client.wait_for_status("../-/ready", 200).await;
        Self { client, _process: process }
    }

    async fn query(&self, query: &str) -> Vec<Value> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let reply = self.client.get(&format!("../api/v1/query?query={encoded}")).await;
        assert!(reply.is_ok(), "{query}: {}", reply.text);
        reply.data()["result"].as_array().unwrap().clone()
    }

    /// A quantile or a ratio of nothing is NaN, which a panel shows as no data.
    async fn has_data(&self, query: &str) -> bool {
        self.query(query).await.iter().any(|sample| sample["value"][1] != "NaN")
    }

    async fn wait_for(&self, query: &str) {
        eventually(query, async || when(self.has_data(query).await, |found| *found)).await;
    }

    async fn rules(&self) -> Vec<Value> {
        self.client.get("../api/v1/rules").await.data()["groups"][0]["rules"].as_array().unwrap().clone()
    }
}

/// The queries of every panel and variable, with the values that Grafana would put in.
fn dashboard_queries() -> Vec<String> {
    let mut queries = Vec::new();
    for file in fs::read_dir(checkout().join("dashboards")).unwrap() {
        let dashboard: Value = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        for panel in dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row") {
            assert_eq!(panel["datasource"]["uid"], "${datasource}", "{panel}");
            queries.extend(panel["targets"].as_array().unwrap().iter().map(|t| t["expr"].as_str().unwrap().to_owned()));
        }
        for variable in dashboard["templating"]["list"].as_array().unwrap().iter().filter(|v| v["type"] == "query") {
            let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
            let (series, label) = arguments.trim_end_matches(')').rsplit_once("}, ").unwrap();
            queries.push(format!("{series},{label}!=\"\"}}"));
        }
    }
    let values = [("$cluster", "main"), ("$instance", ".*"), ("$__rate_interval", "5m"), ("$__range", "1h")];
    let fill = |query| values.iter().fold(query, |query: String, (name, value)| query.replace(name, value));
    queries.into_iter().map(fill).collect()
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("vault_") || word.starts_with("strongroom_")).collect()
}

async fn monitored_cluster() -> (Cluster, Prometheus) {
    let listener = "telemetry { unauthenticated_metrics_access = true }";
    let cluster = Cluster::of(3).tls().gateway().listener_config(listener).start().await;
    let schedule = json!({"interval": "1h", "path_prefix": cluster.scratch.join("snapshots")});
    cluster.client().post("sys/storage/raft/snapshot-auto/config/hourly", schedule).await.ok();
    let prometheus = Prometheus::scraping(&cluster).await;
    prometheus.wait_for("sum(up) == 4").await;
    (cluster, prometheus)
}

/// Good requests and bad ones, so that the panels about trouble have something to show.
async fn use_and_misuse(cluster: &Cluster) {
    let root = cluster.client();
    root.write_secret("app", "a").await.ok();
    root.read_secret("app").await;
    let _ = root.with_header("x-padding", &"a".repeat(100_000)).try_call("GET", "secret/config", Value::Null).await;
    let node = cluster.at(cluster.roles().await.1[0]);
    node.write_secret("app", "b").await;
    node.get("secret/data/app").await;
    node.with_token(&"a".repeat(10_000)).get("secret/config").await.error(400, "max_token_header_size");
    let plain = Client::new(&node.url().replace("https", "http"), None);
    let _ = plain.try_call("GET", "sys/health", Value::Null).await;
}

#[tokio::test]
async fn every_dashboard_query_returns_data_and_every_alert_has_its_metrics() {
    let (mut cluster, prometheus) = monitored_cluster().await;
    let rules = prometheus.rules().await;
    let runbook = shipped("docs/runbook.md");
    let mut queries = dashboard_queries();
    assert!(queries.len() > 50 && rules.len() > 10);
    for rule in &rules {
        assert!(runbook.contains(&format!("### {}\n", rule["name"].as_str().unwrap())), "no runbook for {rule}");
        queries.extend(metric_names(rule["query"].as_str().unwrap()).into_iter().map(String::from));
    }

    // A read is held while every node is paused.
    let root = cluster.client();
    cluster.nodes.iter().for_each(|node| node.signal(Signal::STOP));
    prometheus.wait_for("strongroom_gateway_has_leader == 0").await;
    let resume = async {
        let holds = async || cluster.gateway().metrics().await.sum("strongroom_gateway_holds_total", &[]);
        eventually("a hold", async || when(holds().await, |holds| *holds > 0.0)).await;
        cluster.nodes.iter().for_each(|node| node.signal(Signal::CONT));
    };
    join(root.get("secret/config"), resume).await;
    root.wait_for_status("secret/config", 200).await;

    eventually("every query to return data", async || {
        use_and_misuse(&cluster).await;
        let mut empty = Vec::new();
        for query in queries.drain(..) {
            if !prometheus.has_data(&query).await {
                empty.push(query);
            }
        }
        queries = empty;
        when(queries.clone(), Vec::is_empty)
    })
    .await;

    let manual = shipped("docs/monitoring.md");
    for node in &cluster.nodes {
        let text = node.client().get("sys/metrics?format=prometheus").await.text;
        for name in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
            assert!(manual.contains(&format!("`{name}`")), "docs/monitoring.md lacks {name}");
        }
    }

    let (_, standbys) = cluster.roles().await;
    cluster.nodes[standbys[0]].launch().await;
    let sealed = cluster.nodes[standbys[0]].api;
    prometheus.wait_for(&format!(r#"ALERTS{{alertname="StrongroomNodeSealed",instance="{sealed}"}}"#)).await;
    prometheus.wait_for(r#"ALERTS{alertname="StrongroomNoFailureTolerance",cluster="main"}"#).await;
    assert!(prometheus.rules().await.iter().all(|rule| rule["health"] == "ok"));
}

#[tokio::test]
async fn no_label_grows_with_users_paths() {
    const NAMES: usize = 20;
    let cluster = Cluster::of(1).in_memory().gateway().start().await;
    let root = cluster.client();
    let series_after = async |names: std::ops::Range<usize>| {
        for name in names.map(|number| format!("{USERS_WORD}{number}")) {
            root.post(&format!("sys/mounts/{name}"), json!({"type": "kv"})).await.ok();
            root.post(&format!("{name}/{name}"), json!({&name: name})).await.ok();
            root.get(&format!("{name}/{name}")).await.ok();
            root.put(&format!("sys/policies/acl/{name}"), json!({"policy": "path \"a\" { policy = \"read\" }"}))
                .await
                .ok();
            let token = root.create_token(json!({"policies": [name], "display_name": name})).await;
            root.with_token(&token).get(&format!("secret/data/{name}")).await.expect(403);
            root.get(&format!("no-{name}/{name}?{name}")).await.expect(404);
        }
        let text = root.get("sys/metrics?format=prometheus").await.text + &cluster.gateway().metrics().await.0;
        assert!(text.contains("vault_core_unsealed") && !text.contains(USERS_WORD), "{text}");
        text.lines().filter(|line| !line.starts_with('#')).count()
    };
    // A status that is seen for the first time adds a series, but a hash of each path would add twenty.
    let (few, many) = (series_after(0..1).await, series_after(1..NAMES + 1).await);
    assert!(many < few + NAMES / 2, "{few} series became {many}");
}

#[tokio::test]
async fn metrics_need_a_token_by_default_and_a_standby_gives_its_own() {
    let cluster = Cluster::of(2).start().await;
    let standby = cluster.at(cluster.roles().await.1[0]);
    let path = "sys/metrics?format=prometheus";
    standby.without_token().get(path).await.error(403, "permission denied");
    let policy = json!({"policy": r#"path "sys/metrics" { capabilities = ["read"] }"#});
    cluster.client().put("sys/policies/acl/metrics", policy).await.ok();
    let token = cluster.client().create_token(json!({"policies": ["metrics"]})).await;
    let prometheus = standby.without_token().with_header("authorization", &format!("Bearer {token}"));
    let metrics = Metrics(prometheus.wait_for_status(path, 200).await.text);
    assert_eq!([metrics.sum("vault_core_unsealed", &[]), metrics.sum("vault_core_active", &[])], [1.0, 0.0]);
}
