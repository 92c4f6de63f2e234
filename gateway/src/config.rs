//! The configuration file. Loading it also reads and checks every certificate that it names.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig};
use strongroom_common::hcl::{self, Block, Document, Error};
use strongroom_common::logging::{Format, Level};
use strongroom_common::threads;
use strongroom_common::tls::{self, CertResolver, ClientTls};
use tracing::warn;

use crate::cluster::NodeAddress;
use crate::front::ProxyProtocol;
use crate::front::upgrade::MOST_SOCKETS;

/// A resend must come well within the time for which the cluster remembers a request.
const LONGEST_HOLD: Duration = Duration::from_secs(30);
/// Keys of a node's listener that keep clients out. Ignoring one would let them in.
const UNSUPPORTED_RESTRICTIONS: [&str; 3] =
    ["tls_cipher_suites", "x_forwarded_for_authorized_addrs", "require_request_header"];

pub struct Config {
    /// Telemetry's comes last.
    pub listeners: Vec<Arc<ListenerConfig>>,
    pub cluster: Arc<ClusterConfig>,
    pub limits: Limits,
    pub threads: usize,
    pub upgrade_socket: Option<PathBuf>,
    pub log_level: Level,
    pub log_format: Format,
    warnings: Vec<String>,
}

pub struct ListenerConfig {
    pub address: SocketAddr,
    pub purpose: Purpose,
    pub proxy_protocol: Option<ProxyProtocol>,
    pub tls: Option<ServerTls>,
    pub max_request_size: usize,
    pub max_request_duration: Duration,
    pub http_read_header_timeout: Duration,
    pub http_idle_timeout: Duration,
}

pub struct ServerTls {
    pub config: Arc<ServerConfig>,
    /// Of the certificate, in seconds since 1970.
    pub expiry: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Api,
    Metrics,
}

pub struct ClusterConfig {
    pub nodes: Vec<NodeAddress>,
    pub discover_nodes: bool,
    pub tls: Arc<ClientConfig>,
    pub read_consistency: ReadConsistency,
    pub hold_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadConsistency {
    /// Reads carry the newest index that this gateway has seen.
    Stamped,
    /// Nodes ask the leader how fresh a read must be.
    Strong,
}

pub struct Limits {
    pub max_connections: usize,
    pub max_requests_in_flight: usize,
    pub max_held_requests: usize,
    pub max_buffered_bytes: usize,
}

impl Config {
    pub fn load(file: &Path) -> Result<Self, Error> {
        Self::read(&hcl::read_file(file)?)
    }

    pub fn uses_tls(&self) -> bool {
        self.listeners.iter().any(|listener| listener.tls.is_some()) || self.cluster.nodes.iter().any(|node| node.tls)
    }

    pub fn log_warnings(&self) {
        self.warnings.iter().for_each(|warning| warn!("{warning}"));
    }

    pub fn keep_what_needs_a_restart(&mut self, running: &Self) {
        let changes = [
            ("threads", self.threads != running.threads),
            ("upgrade_socket", self.upgrade_socket != running.upgrade_socket),
            ("log_format", self.log_format != running.log_format),
        ];
        for (key, _) in changes.into_iter().filter(|(_, changed)| *changed) {
            self.warnings.push(format!("a change to {key:?} takes effect only in a new process"));
        }
        (self.threads, self.log_format) = (running.threads, running.log_format);
        self.upgrade_socket.clone_from(&running.upgrade_socket);
    }

    fn read(document: &Document) -> Result<Self, Error> {
        let root = document.root();
        let listeners = listeners(&root)?;
        let cluster =
            root.block("cluster")?.ok_or_else(|| root.error("a cluster { nodes = […] } block is required"))?;
        let limits = limits(root.block("limits")?.as_ref())?;
        if listeners.iter().any(|api| api.purpose == Purpose::Api && api.max_request_size > limits.max_buffered_bytes) {
            return Err(root.error("a listener's \"max_request_size\" is larger than \"max_buffered_bytes\""));
        }
        let mut config = Self {
            listeners,
            cluster: Arc::new(ClusterConfig::read(&cluster)?),
            limits,
            threads: threads::read(&root)?.unwrap_or_else(threads::spare_cores),
            upgrade_socket: root.get("upgrade_socket")?,
            log_level: root.get_with("log_level", |text: String| text.parse())?.unwrap_or_default(),
            log_format: root.get_with("log_format", |text: String| text.parse())?.unwrap_or_default(),
            warnings: document.unknown_keys().iter().map(ToString::to_string).collect(),
        };
        if !config.cluster.nodes.iter().any(|node| node.tls) {
            let given = ["tls_ca_file", "tls_server_name", "tls_client_cert_file"]
                .into_iter()
                .filter(|key| cluster.accept(key));
            let warning =
                |key| cluster.key_error(key, "does not apply to \"nodes\", which are all plain http://").to_string();
            config.warnings.extend(given.map(warning));
        }
        Ok(config)
    }
}

fn listeners(root: &Block) -> Result<Vec<Arc<ListenerConfig>>, Error> {
    let mut listeners = Vec::new();
    for (kind, block) in root.labelled("listener")? {
        if kind != "tcp" {
            return Err(block.error("the gateway has only listener \"tcp\""));
        }
        listeners.push((ListenerConfig::read(&block)?, block));
    }
    if !(1..MOST_SOCKETS).contains(&listeners.len()) {
        return Err(root.error(format!("from 1 to {} listener \"tcp\" blocks are required", MOST_SOCKETS - 1)));
    }
    if let Some(block) = root.block("telemetry")?
        && let Some(address) = block.get_with("address", socket_address)?
    {
        listeners.push((ListenerConfig { purpose: Purpose::Metrics, ..ListenerConfig::plain(address) }, block));
    }
    for (at, (listener, block)) in listeners.iter().enumerate() {
        if listeners[..at].iter().any(|(earlier, _)| earlier.address == listener.address) {
            return Err(block.key_error("address", "is that of another listener"));
        }
    }
    Ok(listeners.into_iter().map(|(listener, _)| Arc::new(listener)).collect())
}

impl ListenerConfig {
    fn plain(address: SocketAddr) -> Self {
        Self {
            address,
            purpose: Purpose::Api,
            proxy_protocol: None,
            tls: None,
            max_request_size: 32 << 20,
            max_request_duration: Duration::from_secs(90),
            http_read_header_timeout: Duration::from_secs(10),
            http_idle_timeout: Duration::from_secs(300),
        }
    }

    fn read(block: &Block) -> Result<Self, Error> {
        if let Some(key) = UNSUPPORTED_RESTRICTIONS.into_iter().find(|key| block.accept(key)) {
            return Err(block.key_error(key, "is not supported by the gateway"));
        }
        let address = block.get_with("address", socket_address)?;
        let plain = Self::plain(address.unwrap_or_else(|| ([127, 0, 0, 1], 8200).into()));
        let time = |key, default| Ok::<_, Error>(block.get_with(key, positive)?.unwrap_or(default));
        Ok(Self {
            proxy_protocol: ProxyProtocol::read(block)?,
            tls: server_tls(block)?,
            max_request_size: block.get_with("max_request_size", positive)?.unwrap_or(plain.max_request_size),
            max_request_duration: time("max_request_duration", plain.max_request_duration)?,
            http_read_header_timeout: time("http_read_header_timeout", plain.http_read_header_timeout)?,
            http_idle_timeout: time("http_idle_timeout", plain.http_idle_timeout)?,
            ..plain
        })
    }
}

fn server_tls(block: &Block) -> Result<Option<ServerTls>, Error> {
    let cert_file: Option<PathBuf> = block.get("tls_cert_file")?;
    let key_file: Option<PathBuf> = block.get("tls_key_file")?;
    let client_ca_file: Option<PathBuf> = block.get("tls_client_ca_file")?;
    let verify_clients = block.get("tls_require_and_verify_client_cert")?.unwrap_or(false);
    let versions = block.get_with("tls_min_version", |version: String| match version.as_str() {
        "tls12" => Ok(vec![&TLS13, &TLS12]),
        "tls13" => Ok(vec![&TLS13]),
        _ => Err("must be tls12 or tls13"),
    })?;
    if client_ca_file.is_some() && !verify_clients {
        return Err(block.key_error("tls_client_ca_file", "needs tls_require_and_verify_client_cert = true"));
    }
    if block.get("tls_disable")?.unwrap_or(false) {
        let contradiction = block.key_error("tls_disable", "cannot go with tls_require_and_verify_client_cert");
        return if verify_clients { Err(contradiction) } else { Ok(None) };
    }
    let (Some(cert_file), Some(key_file)) = (cert_file, key_file) else {
        return Err(block.error("a listener needs \"tls_cert_file\" and \"tls_key_file\", or tls_disable = true"));
    };

    let key = tls::load_certified_key(&cert_file, &key_file).map_err(|error| block.error(error))?;
    let builder = ServerConfig::builder_with_provider(tls::provider())
        .with_protocol_versions(versions.as_deref().unwrap_or(rustls::DEFAULT_VERSIONS))
        .map_err(|error| block.error(error))?;
    let builder = if verify_clients {
        builder.with_client_cert_verifier(tls::client_verifier(client_ca_file.as_deref()).map_err(|e| block.error(e))?)
    } else {
        builder.with_no_client_auth()
    };
    let expiry = tls::expiry(&key);
    let mut config = builder.with_cert_resolver(Arc::new(CertResolver::new(key)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Some(ServerTls { config: Arc::new(config), expiry }))
}

impl ClusterConfig {
    fn read(block: &Block) -> Result<Self, Error> {
        let mut nodes = Vec::new();
        for (url, number) in block.require::<Vec<String>>("nodes")?.iter().zip(1..) {
            let node = url.parse().map_err(|error| block.key_error("nodes", format!("item {number}: {error}")))?;
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        if nodes.is_empty() {
            return Err(block.key_error("nodes", "must name at least one node"));
        }
        let read_consistency = block.get_with("read_consistency", |text: String| match text.as_str() {
            "stamped" => Ok(ReadConsistency::Stamped),
            "strong" => Ok(ReadConsistency::Strong),
            _ => Err("must be stamped or strong"),
        })?;
        let hold_timeout = block.get_with("hold_timeout", |time| {
            Some(positive(time)?).filter(|time| *time <= LONGEST_HOLD).ok_or("must be at most 30s")
        })?;
        Ok(Self {
            nodes,
            discover_nodes: block.get("discover_nodes")?.unwrap_or(true),
            tls: Arc::new(client_tls(block)?),
            read_consistency: read_consistency.unwrap_or(ReadConsistency::Stamped),
            hold_timeout: hold_timeout.unwrap_or(Duration::from_secs(5)),
        })
    }
}

fn client_tls(block: &Block) -> Result<ClientConfig, Error> {
    let file = |key| block.get::<PathBuf>(key);
    let identity = match (file("tls_client_cert_file")?, file("tls_client_key_file")?) {
        (Some(cert_file), Some(key_file)) => Some(tls::read_identity(&cert_file, &key_file)),
        (None, None) => None,
        _ => return Err(block.error("\"tls_client_cert_file\" and \"tls_client_key_file\" go together")),
    };
    let settings = ClientTls {
        ca_pem: file("tls_ca_file")?.map(|file| tls::read_ca(&file)).transpose().map_err(|error| block.error(error))?,
        identity_pem: identity.transpose().map_err(|error| block.error(error))?,
        server_name: block.get("tls_server_name")?,
    };
    let mut config = settings.config().map_err(|error| block.error(error))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

fn limits(block: Option<&Block>) -> Result<Limits, Error> {
    let limit = |key, default| {
        Ok::<_, Error>(block.map(|block| block.get_with(key, positive)).transpose()?.flatten().unwrap_or(default))
    };
    Ok(Limits {
        max_connections: limit("max_connections", 10_000)?,
        max_requests_in_flight: limit("max_requests_in_flight", 4096)?,
        max_held_requests: limit("max_held_requests", 2048)?,
        max_buffered_bytes: limit("max_buffered_bytes", 256 << 20)?,
    })
}

fn positive<T: Default + PartialOrd>(value: T) -> Result<T, &'static str> {
    Some(value).filter(|value| *value > T::default()).ok_or("must be more than zero")
}

/// As in Go, a missing host means every interface. A name gives its IPv4 address if it has one.
fn socket_address(text: String) -> Result<SocketAddr, &'static str> {
    let text = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text };
    let address = text.to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    address.filter(|address| address.port() != 0).ok_or("must be a host and a port, such as \"0.0.0.0:8200\"")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LISTENER: &str = "listener \"tcp\" { tls_disable = true }\n";
    const CLUSTER: &str = "cluster { nodes = [\"https://n:8200\"] }\n";

    fn read(text: &str) -> Result<Config, String> {
        hcl::parse(text).and_then(|document| Config::read(&document)).map_err(|error| error.to_string())
    }

    #[test]
    fn json_reads_like_hcl_and_unknown_keys_are_warned_of() {
        let config = read(
            r#"{"listener": [{"tcp": {"address": ":8300", "tls_disable": "true", "max_request_duration": 7}}],
                "cluster": {"nodes": ["http://a:1", "HTTP://A:1/"], "read_consistency": "strong", "node": 1},
                "limits": {"max_held_requests": "3"}, "telemetry": {"address": "127.0.0.1:9102"}}"#,
        )
        .unwrap();
        let [api, metrics] = &config.listeners[..] else { panic!("expected two listeners") };
        assert_eq!((api.address.to_string(), api.max_request_duration.as_secs()), ("0.0.0.0:8300".into(), 7));
        assert_eq!((metrics.purpose, config.limits.max_held_requests), (Purpose::Metrics, 3));
        assert_eq!((config.cluster.nodes.len(), config.cluster.read_consistency), (1, ReadConsistency::Strong));
        assert!(matches!(&config.warnings[..], [warning] if warning.contains("\"cluster.node\"")));
    }

    #[test]
    fn tls_settings_for_plain_nodes_are_warned_of() {
        let config = read(&format!("{LISTENER}cluster {{ nodes = \"http://a\" tls_server_name = \"a\" }}")).unwrap();
        assert!(matches!(&config.warnings[..], [warning] if warning.contains("\"tls_server_name\" does not apply")));
    }

    #[test]
    fn each_mistake_is_named() {
        let listener = |keys: &str| format!("{CLUSTER}listener \"tcp\" {{\n{keys}\n}}");
        let cluster = |keys: &str| format!("{LISTENER}cluster {{\n{keys}\n}}");
        let cases = [
            (CLUSTER.to_owned(), "listener \"tcp\" blocks are required"),
            (LISTENER.to_owned(), "cluster { nodes"),
            (format!("{LISTENER}{LISTENER}{CLUSTER}"), "is that of another listener"),
            (format!("{LISTENER}{CLUSTER}threads = 0"), "line 3, column 1: \"threads\" must be from 1"),
            (format!("{LISTENER}{CLUSTER}limits {{ max_buffered_bytes = 9 }}"), "larger than \"max_buffered_bytes\""),
            (listener(""), "or tls_disable = true"),
            (listener("address = \"8200\""), "must be a host and a port"),
            (listener("tls_cert_file = \"/none/c.pem\" tls_key_file = \"k\""), "cannot read /none/c.pem"),
            (listener("tls_min_version = \"tls10\""), "must be tls12 or tls13"),
            (listener("tls_disable = 1 tls_require_and_verify_client_cert = 1"), "cannot go with"),
            (listener("require_request_header = true"), "is not supported"),
            (listener("proxy_protocol_behavior = \"deny_unauthorized\""), "needs proxy_protocol_authorized_addrs"),
            (listener("proxy_protocol_behavior = \"deny\""), "must be use_always"),
            (listener("proxy_protocol_authorized_addrs = \"10.0.0.1, 10.1.0.0/16\""), "restricts nothing"),
            (listener("proxy_protocol_authorized_addrs = [\"balancer\"]"), "must list addresses"),
            (cluster("nodes = []"), "at least one node"),
            (cluster("nodes = [\"http://a\", \"b:8200\"]"), "item 2: expected an address like"),
            (cluster("nodes = \"http://a\" read_consistency = \"eventual\""), "must be stamped or strong"),
            (cluster("nodes = \"http://a\" hold_timeout = \"5m\""), "at most 30s"),
            (cluster("nodes = \"http://a\" tls_client_key_file = \"k\""), "go together"),
        ];
        for (text, expected) in cases {
            let error = read(&text).err().unwrap_or_default();
            assert!(error.contains(expected), "{text}\ngave {error:?}");
        }
    }
}
