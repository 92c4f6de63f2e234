//! What an operator does to a cluster by hand.

use std::net::SocketAddr;

use super::{Client, Cluster, Finished, Node, bao, command, free_port, run};

impl Cluster {
    /// Runs OpenBao's command line against a node, as root, in the test's folder.
    pub async fn bao(&self, node: usize, line: &str) -> Finished {
        self.bao_at(&self.nodes[node].url, line).await
    }

    pub async fn bao_at(&self, url: &str, line: &str) -> Finished {
        let mut bao = command(bao());
        bao.args(line.split(' ')).current_dir(self.scratch.path()).env("HOME", self.scratch.path());
        bao.envs([("BAO_ADDR", url), ("BAO_TOKEN", &self.root_token)]).env("BAO_MAX_RETRIES", "0");
        bao.envs(self.authority.iter().map(|authority| ("BAO_CACERT", &authority.file)));
        run(bao).await
    }
}

impl Node {
    /// Kills the node and empties its data folder.
    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.data_folder()).unwrap();
    }

    /// Kills the node and gives it other ports. For a plan without TLS or links.
    pub fn relocate(&mut self) {
        self.kill();
        for address in [&mut self.api, &mut self.cluster] {
            let old = std::mem::replace(address, SocketAddr::new(address.ip(), free_port()));
            self.config = self.config.replace(&old.to_string(), &address.to_string());
        }
        self.url = format!("http://{}", self.api);
        self.anonymous = Client::custom(&self.url, None, |builder| builder.pool_max_idle_per_host(0));
    }
}
