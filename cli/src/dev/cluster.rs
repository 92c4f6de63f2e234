//! `strongroom dev`: three nodes and the gateway, each a process of its own, in a temporary folder.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use serde_json::{Value, json};
use strongroom_common::flags::{Flag, Parsed};
use strongroom_common::logging::Level;
use strongroom_common::tls::ClientTls;
use strongroom_server::config::Address;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;
use tokio::signal::unix::{SignalKind, signal};

use super::api::{Api, Credentials};
use super::child;
use crate::{Command, Result, print, server};

pub const COMMAND: Command = Command {
    name: "dev",
    summary: "Run a throwaway cluster: three nodes and the gateway",
    description: "Runs three nodes and the gateway on this machine, unsealed, with KV v2 at secret/.
Ctrl-C stops them and deletes their data. Never give it real secrets.",
    flags: &[
        Flag::value("listen-address", "HOST:PORT", "The gateway's address. Default 127.0.0.1:8200."),
        Flag::value("root-token-id", "TOKEN", "The root token. Default: a random one."),
        Flag::value("log-level", "LEVEL", "trace, debug, info, warn or error. Default warn."),
    ],
    run,
};

const NODES: usize = 3;
const GATEWAY: &str = "strongroom-gateway";

fn run(flags: &Parsed) -> Result<()> {
    let address = claim(super::listen_address(flags, "listen-address")?)?;
    let root_token = super::root_token(flags, "root-token-id")?;
    let log_level = format!("{:?}", server::parsed(flags, "log-level")?.unwrap_or(Level::Warn));
    let gateway = find_gateway()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (mut terminate, mut hangup) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
        let mut cluster = Cluster { folder: TempDir::with_prefix("strongroom-dev-")?, log_level, members: Vec::new() };
        let outcome = tokio::select! {
            outcome = cluster.run(&gateway, &address, root_token.as_deref()) => outcome,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
        };
        cluster.stop().await;
        outcome
    })
}

/// Finds a taken port before anything has started, and picks one in place of port 0.
fn claim(address: Address) -> Result<Address> {
    let host = if address.host.is_empty() { "0.0.0.0" } else { &address.host };
    match std::net::TcpListener::bind((host, address.port)).and_then(|socket| socket.local_addr()) {
        Ok(bound) => Ok(Address { host: bound.ip().to_string(), port: bound.port() }),
        Err(error) => Err(format!("cannot listen on {address}: {error}; choose another with -listen-address").into()),
    }
}

fn find_gateway() -> Result<PathBuf> {
    let beside = std::env::current_exe()?.with_file_name(GATEWAY);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = [beside].into_iter().chain(std::env::split_paths(&path).map(|folder| folder.join(GATEWAY)));
    Ok(places.find(|place| place.is_file()).ok_or(format!("{GATEWAY} is neither beside this program nor on PATH"))?)
}

struct Cluster {
    folder: TempDir,
    log_level: String,
    /// The nodes, and last the gateway.
    members: Vec<Member>,
}

struct Member {
    name: String,
    url: String,
    process: Child,
}

impl Cluster {
    /// Returns only if something fails. A node may end without that, so that users can try losing one.
    async fn run(&mut self, gateway: &Path, address: &Address, chosen_token: Option<&str>) -> Result<()> {
        let client = ClientTls::default().http_client()?;
        let first = self.start_node().await?;
        let leader = Api::Remote(&client, &first);
        let credentials = leader.bootstrap(chosen_token, Some("2")).await?;
        let token = &credentials.root_token;
        let vote_at_once = serde_json::json!({"server_stabilization_time": "1ms"});
        leader.post("sys/storage/raft/autopilot/configuration", token, vote_at_once).await?;
        for _ in 1..NODES {
            Api::Remote(&client, &self.start_node().await?).unseal(&credentials.unseal_key).await?;
        }
        let all_vote = |body: &Value| {
            let servers = body["data"]["config"]["servers"].as_array();
            servers.is_some_and(|servers| servers.iter().filter(|server| server["voter"] == true).count() == NODES)
        };
        leader.wait_for("every node to vote", "sys/storage/raft/configuration", token, all_vote).await?;

        let url = self.start_gateway(gateway, address)?;
        let door = Api::Remote(&client, &url);
        let welcome = self.welcome(&url, &credentials)?;
        tokio::select! {
            failure = self.watch() => return failure,
            ready = door.wait_for("the gateway", "secret/config", token, |_| true) => ready?,
        }
        print(&welcome);
        self.watch().await
    }

    /// The node picks its own free ports, and tells them in its banner.
    async fn start_node(&mut self) -> Result<String> {
        let name = format!("node-{}", self.members.len() + 1);
        let data = self.folder.path().join(&name);
        std::fs::create_dir(&data)?;
        let joins: Vec<_> = self.members.iter().map(|member| json!({"leader_api_addr": member.url})).collect();
        let config = json!({
            "storage": {"raft": {"path": data.to_string_lossy(), "node_id": name, "retry_join": joins}},
            "listener": {"tcp": {
                "address": "127.0.0.1:0",
                "tls_disable": true,
                "x_forwarded_for_authorized_addrs": "127.0.0.1",
                "x_forwarded_for_reject_not_present": false,
            }},
            "disable_mlock": true,
            "log_level": self.log_level,
        });
        let mut command = child::command(std::env::current_exe()?)?;
        command.args(["server", "-config"]).arg(self.write_config(&name, &config)?).stdout(Stdio::piped());
        let mut process = command.spawn()?;
        let mut banner = BufReader::new(process.stdout.take().ok_or("the node's output is not piped")?).lines();
        let member = self.members.push_mut(Member { name, url: String::new(), process });
        while let Some(line) = banner.next_line().await? {
            if let Some((_, url)) = line.split_once("Api Address: ") {
                url.clone_into(&mut member.url);
                return Ok(url.to_owned());
            }
        }
        Err(format!("{} did not start", member.name).into())
    }

    fn start_gateway(&mut self, program: &Path, address: &Address) -> Result<String> {
        let nodes: Vec<_> = self.members.iter().map(|node| &node.url).collect();
        let config = json!({
            "listener": {"tcp": {"address": address.to_string(), "tls_disable": true}},
            "cluster": {"nodes": nodes},
            "log_level": self.log_level,
        });
        let process = child::command(program)?.arg("-config").arg(self.write_config("gateway", &config)?).spawn()?;
        let url = format!("http://{}", address.reachable());
        self.members.push(Member { name: "gateway".into(), url: url.clone(), process });
        Ok(url)
    }

    fn write_config(&self, name: &str, config: &Value) -> Result<PathBuf> {
        let path = self.folder.path().join(name).with_extension("json");
        std::fs::write(&path, format!("{config:#}\n"))?;
        Ok(path)
    }

    /// Reports each node that ends, and fails when the gateway does.
    async fn watch(&mut self) -> Result<()> {
        let mut child_ended = signal(SignalKind::child())?;
        loop {
            // A process that has been waited for has no ID.
            for Member { name, process, .. } in self.members.iter_mut().filter(|member| member.process.id().is_some()) {
                match process.try_wait()? {
                    Some(status) if name == "gateway" => return Err(format!("the gateway ended ({status})").into()),
                    Some(status) => print(&format!("{name} ended ({status})\n")),
                    None => {}
                }
            }
            child_ended.recv().await;
        }
    }

    fn welcome(&self, url: &str, Credentials { unseal_key, root_token }: &Credentials) -> Result<String> {
        let mut text = String::from("A Strongroom cluster is running, unsealed, with KV v2 at secret/.\n\n");
        for Member { name, url, process } in &self.members {
            writeln!(text, "  {name:8} {url:23} pid {}", process.id().unwrap_or_default())?;
        }
        write!(
            text,
            r#"
Address:    {url}
Root Token: {root_token}
Unseal Key: {unseal_key}

Store a secret:

  curl -sS -H 'X-Vault-Token: {root_token}' -d '{{"data":{{"greeting":"hello"}}}}' {url}/v1/secret/data/hello

Or point any Vault client at it:

  export VAULT_ADDR='{url}' VAULT_TOKEN='{root_token}'

Ctrl-C stops the cluster and deletes its data.
"#
        )?;
        Ok(text)
    }

    /// The data is about to be deleted, so there is nothing to stop gracefully for.
    async fn stop(mut self) {
        for member in self.members.iter_mut().rev() {
            let _ = member.process.start_kill();
        }
        for member in &mut self.members {
            let _ = member.process.wait().await;
        }
    }
}
