//! A real OpenBao server, in development mode on loopback.

use std::net::{Ipv4Addr, SocketAddr};

use super::{Client, Process, Scratch, bao, command, free_port};

pub struct OpenBao {
    pub address: SocketAddr,
    pub root: Client,
    _server: Process,
    _scratch: Scratch,
}

impl OpenBao {
    pub const ROOT_TOKEN: &str = "keeper";

    pub async fn start() -> Self {
        let (scratch, address) = (Scratch::create(), SocketAddr::from((Ipv4Addr::LOCALHOST, free_port())));
        let mut server = command(bao());
        server.args(["server", "-dev", "-dev-no-store-token"]).env("HOME", scratch.path());
        server.args([format!("-dev-listen-address={address}"), format!("-dev-root-token-id={}", Self::ROOT_TOKEN)]);
        // It would otherwise listen on the next port too, which may be another test's.
        server.arg("-config").arg(scratch.write("bao.hcl", "disable_clustering = true"));
        let server = Process::spawn(server, scratch.join("bao.log"));
        server.wait_for_log("Development mode should NOT be used").await;
        let root = Client::new(&format!("http://{address}"), None).with_token(Self::ROOT_TOKEN);
        root.wait_for_status("sys/mounts", 200).await;
        Self { address, root, _server: server, _scratch: scratch }
    }
}
