//! What a cluster is made of, and the configuration files that say so.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::{Authority, Client, Cluster, Gateway, Host, Identity, Link, Node, Scratch, free_port};

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// What to start. The texts are HCL, added to the block that they name.
#[derive(Clone, Default)]
pub struct Plan {
    size: usize,
    in_memory: bool,
    tls: bool,
    gateway: bool,
    links: bool,
    no_retry_join: bool,
    log_level: Option<&'static str>,
    node_config: String,
    storage_config: String,
    listener_config: String,
    gateway_config: String,
    gateway_cluster_config: String,
    /// The tests' own address as the hosts see it, and the hosts.
    network: Option<(IpAddr, Vec<Host>)>,
}

impl Plan {
    pub(super) fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    /// `storage "inmem"` in place of Raft, for one node.
    pub fn in_memory(self) -> Self {
        Self { in_memory: true, ..self }
    }

    /// TLS on the nodes' listeners and the gateway's.
    pub fn tls(self) -> Self {
        Self { tls: true, ..self }
    }

    pub fn gateway(self) -> Self {
        Self { gateway: true, ..self }
    }

    /// Puts a [`Link`] before each node's API port and cluster port.
    pub fn links(self) -> Self {
        Self { links: true, ..self }
    }

    pub fn without_retry_join(self) -> Self {
        Self { no_retry_join: true, ..self }
    }

    /// The nodes' level.
    pub fn log_level(self, level: &'static str) -> Self {
        Self { log_level: Some(level), ..self }
    }

    pub fn node_config(self, text: &str) -> Self {
        Self { node_config: text.into(), ..self }
    }

    pub fn storage_config(self, text: &str) -> Self {
        Self { storage_config: text.into(), ..self }
    }

    /// For the nodes' listeners.
    pub fn listener_config(self, text: &str) -> Self {
        Self { listener_config: text.into(), ..self }
    }

    pub fn gateway_config(self, text: &str) -> Self {
        Self { gateway: true, gateway_config: text.into(), ..self }
    }

    pub fn gateway_cluster_config(self, text: &str) -> Self {
        Self { gateway: true, gateway_cluster_config: text.into(), ..self }
    }

    /// Runs each node on a host of its own. The caller must be alone in its network namespace, at `own_ip`.
    pub fn on_hosts(self, own_ip: IpAddr, hosts: Vec<Host>) -> Self {
        Self { network: Some((own_ip, hosts)), ..self }
    }

    /// Chooses the ports and the configuration, and starts nothing.
    pub async fn prepare(self) -> Cluster {
        let scratch = Arc::new(Scratch::create());
        let authority = self.tls.then(|| Authority::create(&scratch, "ca"));
        let mut cluster = Cluster {
            nodes: vec![],
            gateway: None,
            shares: vec![],
            root_token: String::new(),
            authority,
            scratch,
            front: 0,
        };
        for number in 0..self.size {
            let node = self.node(number, &cluster).await;
            cluster.nodes.push(node);
        }
        for number in 0..self.size {
            cluster.nodes[number].config = self.config_of(&cluster.nodes[number], &cluster);
        }
        cluster.gateway = self.gateway.then(|| self.front_door(&cluster));
        cluster
    }

    /// Starts every process, and leaves the cluster uninitialised.
    pub async fn launch(self) -> Cluster {
        let mut cluster = self.prepare().await;
        cluster.launch().await;
        cluster
    }

    /// Starts a cluster that is unsealed, with every node a voter and KV v2 at `secret/`.
    pub async fn start(self) -> Cluster {
        let mut cluster = self.prepare().await;
        cluster.start().await;
        cluster
    }

    fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.tls { "https" } else { "http" })
    }

    /// A namespace of our own has every port free.
    fn port(&self, usual: u16) -> u16 {
        if self.network.is_some() { usual } else { free_port() }
    }

    async fn node(&self, number: usize, cluster: &Cluster) -> Node {
        let id = format!("node-{}", number + 1);
        let (own_ip, Host { ip, launcher }) = match &self.network {
            Some((own_ip, hosts)) => (*own_ip, hosts[number].clone()),
            None => (LOOPBACK, Host { ip: LOOPBACK, launcher: vec![] }),
        };
        let (api, raft) = (SocketAddr::new(ip, self.port(8200)), SocketAddr::new(ip, self.port(8201)));
        let (api_link, cluster_link) = match self.links {
            true => (Some(Link::open(own_ip, api).await), Some(Link::open(own_ip, raft).await)),
            false => (None, None),
        };
        Node {
            url: self.url(api_link.as_ref().map_or(api, |link| link.address)),
            api,
            cluster: raft,
            api_link,
            cluster_link,
            identity: cluster.authority.as_ref().map(|authority| authority.issue(&cluster.scratch, &id)),
            config: String::new(),
            launcher,
            env: vec![],
            anonymous: Client::custom(&self.url(api), cluster.authority.as_ref(), |builder| {
                // A kept connection would be dead after a restart.
                builder.http1_only().pool_max_idle_per_host(0)
            }),
            process: None,
            scratch: cluster.scratch.clone(),
            id,
        }
    }

    fn config_of(&self, node: &Node, cluster: &Cluster) -> String {
        let trust = cluster.authority.as_ref().map(|ca| format!("    leader_ca_cert_file = {:?}\n", ca.file));
        let join = |peer: &Node| {
            format!("  retry_join {{\n    leader_api_addr = {:?}\n{}  }}\n", peer.url, trust.as_deref().unwrap_or(""))
        };
        let joins: String = cluster.nodes.iter().filter(|_| !self.no_retry_join).map(join).collect();
        let (path, id, more) = (node.data_folder(), &node.id, &self.storage_config);
        let storage = match self.in_memory {
            true => "storage \"inmem\" {}".into(),
            false => format!("storage \"raft\" {{\n  path = {path:?}\n  node_id = {id:?}\n{joins}  {more}\n}}"),
        };
        format!(
            r#"{storage}
listener "tcp" {{
  address = "{api}"
  cluster_address = "{raft}"
  {tls}
  {listener}
}}
api_addr = "{url}"
cluster_addr = "https://{advertised}"
disable_mlock = true
log_level = "{level}"
{rest}
"#,
            api = node.api,
            raft = node.cluster,
            tls = Identity::listener_lines(node.identity.as_ref()),
            listener = self.listener_config,
            url = node.url,
            advertised = node.advertised_cluster(),
            level = self.log_level.unwrap_or("info"),
            rest = self.node_config,
        )
    }

    fn front_door(&self, cluster: &Cluster) -> Gateway {
        let [address, telemetry] = [8200, 9102].map(|usual| SocketAddr::new(LOOPBACK, self.port(usual)));
        let identity = cluster.authority.as_ref().map(|authority| authority.issue(&cluster.scratch, "gateway"));
        let config = format!(
            r#"listener "tcp" {{
  address = "{address}"
  {tls}
}}
cluster {{
  nodes = {nodes:?}
  {trust}
  {more}
}}
telemetry {{
  address = "{telemetry}"
}}
{rest}
"#,
            tls = Identity::listener_lines(identity.as_ref()),
            nodes = cluster.nodes.iter().map(|node| &node.url).collect::<Vec<_>>(),
            trust = cluster.authority.as_ref().map(|ca| format!("tls_ca_file = {:?}", ca.file)).unwrap_or_default(),
            more = self.gateway_cluster_config,
            rest = self.gateway_config,
        );
        let scratch = cluster.scratch.clone();
        Gateway { url: self.url(address), address, telemetry, identity, config, process: None, scratch }
    }
}
