//! The servers that are compared, each on the core that the load does not use.

use std::{
    path::Path,
    process::{Command, Stdio},
};

use ringcache_e2e::{
    local::LocalCluster,
    process::{PortBlock, Server, binary, info, memory_bytes},
    wait,
};
use tempfile::TempDir;

pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";
/// More than any benchmark stores, unless it is about a full cache.
pub const ROOMY: u64 = 4 << 30;

/// A server that the benchmarks can start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    Ringcache,
    Valkey,
    Redis,
    Memcached,
}

impl Product {
    fn program(self) -> std::ffi::OsString {
        match self {
            Self::Ringcache => binary("cache-server").into(),
            Self::Valkey => "valkey-server".into(),
            Self::Redis => "redis-server".into(),
            Self::Memcached => "memcached".into(),
        }
    }

    /// Its name, and a peer's version as the program itself gives it.
    pub fn title(self) -> String {
        let name = match self {
            Self::Ringcache => return "ringcache".into(),
            Self::Valkey => "Valkey",
            Self::Redis => "Redis",
            Self::Memcached => "memcached",
        };
        let output = Command::new(self.program()).arg("--version").output();
        let output = output.unwrap_or_else(|error| panic!("cannot run {name}, which `make bench` installs: {error}"));
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.split([' ', '=', '\n']).find(|word| word.starts_with(|first: char| first.is_ascii_digit()));
        format!("{name} {}", version.expect("a version"))
    }

    /// All but the port, which is `ports.base`. `policy` is LRU or another that the product has.
    pub fn command(self, max_bytes: u64, policy: &str, ports: &PortBlock, folder: &Path) -> Command {
        let flags = match self {
            Self::Ringcache => format!(
                "--http-port 0 --log-level warn --metrics-port {} --max-memory {max_bytes} --eviction {policy}",
                ports.base + 1
            ),
            Self::Valkey | Self::Redis => format!(
                "--bind 127.0.0.1 --repl-diskless-sync-delay 0 --maxmemory {max_bytes} --maxmemory-policy allkeys-{}",
                policy.to_lowercase()
            ),
            Self::Memcached => format!("-l 127.0.0.1 -u nobody -t 1 -m {}", max_bytes >> 20),
        };
        let mut command = Command::new("taskset");
        command.args(["-c", SERVER_CORE]).arg(self.program()).args(flags.split(' ')).current_dir(folder);
        if matches!(self, Self::Valkey | Self::Redis) {
            command.args(["--save", ""]);
        }
        command
    }

    pub fn start(self) -> Running {
        self.start_with(ROOMY, "LRU", &[])
    }

    pub fn start_with(self, max_bytes: u64, policy: &str, flags: &[&str]) -> Running {
        let (ports, folder) = (PortBlock::reserve(), TempDir::new().expect("a temporary folder"));
        let server = Server::start(self.command(max_bytes, policy, &ports, folder.path()).args(flags), ports.base);
        Running { server, _keep: (ports, folder) }
    }
}

/// One of those, started. It ends when this is dropped.
pub struct Running {
    pub server: Server,
    _keep: (PortBlock, TempDir),
}

impl Running {
    pub fn port(&self) -> u16 {
        self.server.port
    }

    pub fn pid(&self) -> u32 {
        self.server.child.id()
    }

    pub fn resident_bytes(&self) -> u64 {
        memory_bytes(self.pid(), "VmRSS")
    }

    pub fn number(&self, field: &str) -> u64 {
        info(&mut self.server.connect(), field).parse().unwrap_or_else(|_| panic!("INFO has no number for {field}"))
    }

    /// A Valkey on the load's core that has a whole copy of this one.
    pub fn valkey_replica(&self) -> Running {
        let replica = Product::Valkey.start();
        pin(replica.pid(), LOAD_CORE);
        let mut connection = replica.server.connect();
        redis::cmd("REPLICAOF").arg("127.0.0.1").arg(self.port()).exec(&mut connection).expect("REPLICAOF works");
        wait::until_equal("the replica's link", "up", || info(&mut connection, "master_link_status"));
        replica
    }
}

fn pin(pid: u32, core: &str) {
    let status =
        Command::new("taskset").args(["-a", "-c", "-p", core, &pid.to_string()]).stdout(Stdio::null()).status();
    assert!(status.expect("taskset runs").success());
}

/// A local cluster whose primaries share the servers' core. The operator and the replicas stay on the load's.
pub struct Cluster {
    pub local: LocalCluster,
    pub port: u16,
    pub primaries: Vec<u32>,
}

impl Cluster {
    pub fn spec(shards: usize, replicas: usize) -> String {
        format!("shards: {shards}, replicasPerShard: {replicas}, maxMemory: {}Gi", ROOMY >> 30)
    }

    pub fn start(shards: usize, replicas: usize) -> Self {
        let local = LocalCluster::start(&Self::spec(shards, replicas));
        let primaries: Vec<_> = (0..shards).map(|shard| local.primary(shard).pid.expect("a process")).collect();
        primaries.iter().for_each(|&pid| pin(pid, SERVER_CORE));
        Self { port: local.primary(0).ports.plain, primaries, local }
    }
}
