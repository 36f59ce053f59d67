//! A Valkey Cluster on loopback.

use std::process::Command;

use ringcache_e2e::{
    process::{PortBlock, Server, info},
    wait,
};
use tempfile::TempDir;

/// Valkey servers on loopback that form a cluster.
pub struct ValkeyCluster {
    pub servers: Vec<Server>,
    ports: PortBlock,
    folder: TempDir,
}

impl ValkeyCluster {
    /// Three primaries, each with one replica.
    pub fn start() -> Self {
        let mut cluster = Self {
            servers: Vec::new(),
            ports: PortBlock::reserve(),
            folder: TempDir::new().expect("a temporary folder"),
        };
        cluster.servers = (0..6).map(|index| cluster.launch(index)).collect();
        let addresses: Vec<_> = (0..6).map(|index| cluster.address(index)).collect();
        cluster.cli(&format!("create {} --cluster-replicas 1 --cluster-yes", addresses.join(" ")));
        cluster.wait_ready();
        cluster
    }

    pub fn launch(&self, index: usize) -> Server {
        let port = self.ports.base + 2 * index as u16;
        let flags = format!(
            "--bind 127.0.0.1 --cluster-enabled yes --cluster-node-timeout 2000 --cluster-port {} \
             --cluster-config-file {port}.conf --dbfilename {port}.rdb --repl-diskless-sync-delay 0 --save",
            port + 1
        );
        Server::start(Command::new("valkey-server").current_dir(&self.folder).args(flags.split(' ')).arg(""), port)
    }

    pub fn address(&self, index: usize) -> String {
        format!("127.0.0.1:{}", self.servers[index].port)
    }

    pub fn cli(&self, line: &str) {
        let output =
            Command::new("valkey-cli").arg("--cluster").args(line.split(' ')).output().expect("valkey-cli runs");
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stdout));
    }

    /// Adds a primary with no slots, and its replica.
    pub fn add_shard(&mut self) {
        let primary = self.servers.len();
        self.servers.extend([self.launch(primary), self.launch(primary + 1)]);
        self.cli(&format!("add-node {} {}", self.address(primary), self.address(0)));
        let id: String = redis::cmd("CLUSTER").arg("MYID").query(&mut self.servers[primary].connect()).expect("an id");
        let knows = |server: &Server| cluster_text(server, "NODES").contains(&id);
        wait::until("the new primary to be known", || self.servers[..primary].iter().all(knows));
        self.cli(&format!(
            "add-node {} {} --cluster-slave --cluster-master-id {id}",
            self.address(primary + 1),
            self.address(0)
        ));
        self.wait_ready();
    }

    /// Every node agrees that all is well, and half of them are replicas with their link up.
    pub fn wait_ready(&self) {
        let content = |server: &Server| {
            let nodes = cluster_text(server, "NODES");
            let agreed = nodes.matches("slave").count() * 2 == self.servers.len() && !nodes.contains("fail");
            agreed
                && cluster_text(server, "INFO").contains("cluster_state:ok")
                && info(&mut server.connect(), "master_link_status") != "down"
        };
        wait::until("Valkey Cluster", || self.servers.iter().all(content));
    }
}

fn cluster_text(server: &Server, subcommand: &str) -> String {
    redis::cmd("CLUSTER").arg(subcommand).query(&mut server.connect()).expect("CLUSTER works")
}
