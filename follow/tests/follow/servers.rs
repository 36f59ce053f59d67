//! Redis, Valkey and ringcache as child processes.

use std::{
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
};

use redis::{Connection, FromRedisValue};
use ringcache_e2e::{
    data::query,
    process::{self, PortBlock, Server, conda_program},
    wait,
};
use tempfile::TempDir;

/// What a managed Redis takes away.
const MANAGED: [&str; 8] = ["PSYNC", "SYNC", "CONFIG", "DEBUG", "MONITOR", "DUMP", "RESTORE", "EVAL"];

pub fn free_port() -> u16 {
    static BLOCK: LazyLock<PortBlock> = LazyLock::new(PortBlock::reserve);
    static USED: AtomicU16 = AtomicU16::new(0);
    BLOCK.base + USED.fetch_add(1, Relaxed)
}

pub fn url(port: u16) -> String {
    format!("redis://127.0.0.1:{port}")
}

/// One server, with a folder of its own.
pub struct Node {
    server: Option<Server>,
    command: Vec<String>,
    folder: TempDir,
    pub port: u16,
}

impl Node {
    pub fn redis(flags: &[&str]) -> Self {
        Self::start(&[&["redis-server", "--bind", "127.0.0.1", "--save", ""], flags].concat())
    }

    pub fn valkey(flags: &[&str]) -> Self {
        let program = conda_program("valkey", "valkey-server");
        Self::start(&[&[program.to_str().unwrap(), "--bind", "127.0.0.1", "--save", ""], flags].concat())
    }

    /// It has vector sets, which are a kind that is never copied.
    pub fn newest_redis() -> Self {
        let program = conda_program("newest-redis", "redis-server");
        Self::start(&[program.to_str().unwrap(), "--bind", "127.0.0.1", "--save", ""])
    }

    /// One that watches nothing yet.
    pub fn sentinel() -> Self {
        let program = conda_program("valkey", "valkey-server");
        Self::start(&[program.to_str().unwrap(), "sentinel.conf", "--sentinel", "--bind", "127.0.0.1"])
    }

    /// A Redis that also lacks these commands.
    pub fn managed(missing: &[&str]) -> Self {
        let missing = MANAGED.iter().chain(missing);
        Self::redis(&missing.flat_map(|name| ["--rename-command", name, ""]).collect::<Vec<_>>())
    }

    pub fn ringcache(flags: &[&str]) -> Self {
        let (program, http) = (process::binary("cache-server"), free_port().to_string());
        Self::start(&[&[program.to_str().unwrap(), "--threads", "1", "--http-port", &http], flags].concat())
    }

    fn start(command: &[&str]) -> Self {
        let command = command.iter().map(|word| word.to_string()).collect();
        let mut node = Self { server: None, command, folder: TempDir::new().unwrap(), port: free_port() };
        std::fs::write(node.folder.path().join("sentinel.conf"), "").unwrap();
        node.restart();
        node
    }

    pub fn kill(&mut self) {
        self.server = None;
    }

    /// It comes back empty.
    pub fn restart(&mut self) {
        self.kill();
        let mut command = Command::new(&self.command[0]);
        self.server = Some(Server::start(command.args(&self.command[1..]).current_dir(&self.folder), self.port));
    }

    pub fn url(&self) -> String {
        url(self.port)
    }

    pub fn connect(&self) -> Connection {
        process::connect("127.0.0.1", self.port).unwrap()
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, line: &str) -> T {
        query(&mut self.connect(), line)
    }

    /// Runs commands that are separated by semicolons.
    #[track_caller]
    pub fn run(&self, lines: &str) {
        let mut connection = self.connect();
        lines.split("; ").for_each(|line| query(&mut connection, line));
    }

    pub fn keys(&self) -> u64 {
        self.query("DBSIZE")
    }
}

/// A Redis Cluster. The first three nodes are primaries, and any others start with no slots.
pub struct Cluster {
    pub nodes: Vec<Node>,
}

impl Cluster {
    pub fn start(start_node: fn(&[&str]) -> Node, size: usize) -> Self {
        let buses: Vec<_> = (0..size).map(|_| free_port().to_string()).collect();
        let flags = "--cluster-enabled yes --cluster-node-timeout 3000 --repl-diskless-sync-delay 0 --cluster-port";
        let flags: Vec<_> = flags.split(' ').collect();
        let nodes: Vec<_> = buses.iter().map(|bus| start_node(&[&flags[..], &[bus]].concat())).collect();
        for (index, node) in nodes.iter().enumerate() {
            node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (node, slots) in nodes.iter().zip(["0 5000", "5001 11000", "11001 16383"]) {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        for (index, node) in nodes.iter().enumerate() {
            for (other, bus) in nodes.iter().zip(&buses).take(index) {
                node.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        for node in &nodes {
            wait::until("the cluster to form", || {
                node.query::<String>("CLUSTER INFO").contains("cluster_state:ok")
                    && nodes.iter().all(|other| node.query::<String>("CLUSTER NODES").contains(&id(other)))
            });
        }
        Self { nodes }
    }

    pub fn connect(&self) -> redis::cluster::ClusterConnection {
        redis::cluster::ClusterClient::new(self.nodes.iter().map(Node::url)).unwrap().get_connection().unwrap()
    }
}

pub fn id(node: &Node) -> String {
    node.query("CLUSTER MYID")
}
