//! One `strongroom-gateway` process.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use super::{Client, Identity, Metrics, Process, Scratch, binary, command};

pub struct Gateway {
    pub url: String,
    pub address: SocketAddr,
    pub telemetry: SocketAddr,
    pub identity: Option<Identity>,
    /// The text of its configuration file.
    pub config: String,
    pub process: Option<Process>,
    pub(super) scratch: Arc<Scratch>,
}

impl Gateway {
    pub fn write_config(&self) -> PathBuf {
        self.scratch.write("gateway.hcl", &self.config)
    }

    /// Writes the configuration file, and returns the command that would start the gateway.
    pub fn command(&self) -> Command {
        let mut command = command(binary("strongroom-gateway"));
        command.arg(format!("-config={}", self.write_config().display())).current_dir(self.scratch.path());
        command
    }

    /// Starts the gateway, in place of any earlier process, and waits until it listens.
    pub async fn launch(&mut self) {
        self.process = None;
        let process = self.process.insert(Process::spawn(self.command(), self.scratch.join("gateway.log")));
        process.wait_for_port(self.address).await;
        process.wait_for_port(self.telemetry).await;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the gateway is not launched")
    }

    pub async fn metrics(&self) -> Metrics {
        let reply = Client::new(&format!("http://{}", self.telemetry), None).get("../metrics").await;
        reply.expect(200);
        Metrics(reply.text)
    }
}
