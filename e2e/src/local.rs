//! A cluster under `cache-operator local`.

use std::{
    fs::{self, File},
    process::{Child, Command},
};

use ringcache_topology::{Ports, Topology};
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    checker::Target,
    process::{self, PortBlock, Signal, binary},
    wait,
};

/// One process of a local cluster.
#[derive(Clone, Debug, Deserialize)]
pub struct Node {
    pub name: String,
    pub ports: NodePorts,
    pub pid: Option<u32>,
    pub zone: Option<String>,
}

/// Those that the ring lists, and one that it does not.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct NodePorts {
    #[serde(flatten)]
    listed: Ports,
    /// Zero if it is closed.
    #[serde(default)]
    pub memcached: u16,
}

impl std::ops::Deref for NodePorts {
    type Target = Ports;

    fn deref(&self) -> &Ports {
        &self.listed
    }
}

impl Node {
    pub fn connect(&self) -> redis::Connection {
        wait::until_ok("a connection", || process::connect("127.0.0.1", self.ports.plain))
    }

    /// A field of `INFO`, about this node alone.
    pub fn info(&self, field: &str) -> String {
        let info: redis::InfoDict = redis::cmd("INFO").query(&mut self.connect()).expect("INFO works");
        // A database with no keys is not listed.
        let is_summed = field.starts_with("db") && info.contains_key(&"node_maxmemory");
        let own = info.get(&format!("node_{field}"));
        own.or_else(|| info.get(field).filter(|_| !is_summed)).unwrap_or_default()
    }

    /// A series of its metrics, by its name and labels as they are on the page.
    pub fn metric(&self, series: &str) -> f64 {
        let url = format!("http://127.0.0.1:{}/metrics", self.ports.metrics);
        let page = wait::until_ok("the metrics", || http().get(&url).call()?.body_mut().read_to_string());
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap_or_else(|| panic!("there is no {series}"))
    }

    pub fn signal(&self, signal: Signal) {
        process::signal(self.pid.expect("the node is running"), signal);
    }

    pub fn target(&self) -> Target {
        Target { host: "127.0.0.1".into(), port: self.ports.plain, cluster_port: None, password: None }
    }

    /// For a checker that also uses a cluster client.
    pub fn both_ports(&self) -> Target {
        Target { cluster_port: Some(self.ports.cluster), ..self.target() }
    }
}

/// A running `cache-operator local`. It ends with its nodes when this is dropped.
pub struct LocalCluster {
    pub operator: Child,
    pub ports: PortBlock,
    folder: TempDir,
}

/// A client that hands back error statuses as they are, and ignores any proxy in the environment.
pub fn http() -> ureq::Agent {
    ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
}

impl LocalCluster {
    /// Returns when the cluster is ready. `spec` is the inside of a YAML flow mapping.
    pub fn start(spec: &str) -> Self {
        Self::from_manifest(&crate::manifest("test", spec))
    }

    /// With more flags for the operator.
    pub fn start_with(spec: &str, flags: &[&str]) -> Self {
        Self::launch(&crate::manifest("test", spec), flags, &[])
    }

    /// With more environment variables, which the nodes inherit.
    pub fn start_in(spec: &str, environment: &[(&str, &str)]) -> Self {
        Self::launch(&crate::manifest("test", spec), &[], environment)
    }

    pub fn from_manifest(manifest: &str) -> Self {
        Self::launch(manifest, &[], &[])
    }

    fn launch(manifest: &str, flags: &[&str], environment: &[(&str, &str)]) -> Self {
        let mut cluster = Self::spawn(manifest, flags, environment);
        wait::until("the cluster to be ready", || {
            assert_eq!(cluster.operator.try_wait().ok().flatten(), None, "the operator ended");
            cluster.is_ready().is_ok()
        });
        cluster
    }

    /// Does not wait for anything.
    pub fn spawn(manifest: &str, flags: &[&str], environment: &[(&str, &str)]) -> Self {
        let (ports, folder) = (PortBlock::reserve(), TempDir::new().expect("a temporary folder"));
        fs::write(folder.path().join("cluster.yaml"), manifest).expect("the manifest can be written");
        let mut command = Command::new(binary("cache-operator"));
        command
            .current_dir(&folder)
            .args(["local", "cluster.yaml", "--base-port", &ports.base.to_string()])
            .args(flags);
        command
            .env("RINGCACHE_THREADS", std::env::var("RINGCACHE_THREADS").unwrap_or("2".into()))
            .env("TMPDIR", folder.path())
            .envs(environment.iter().copied());
        let operator = command.stderr(File::create(folder.path().join("log")).expect("a log file")).spawn();
        Self { operator: operator.expect("cache-operator starts"), ports, folder }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.ports.base)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    fn get(&self, path: &str) -> Result<String, String> {
        let mut response = http().get(self.url(path)).call().map_err(|error| error.to_string())?;
        let body = response.body_mut().read_to_string().map_err(|error| error.to_string())?;
        if response.status().is_success() { Ok(body) } else { Err(body) }
    }

    pub fn is_ready(&self) -> Result<String, String> {
        self.get("/readyz")
    }

    pub fn wait_ready(&self) {
        wait::until_ok("the cluster to be ready", || self.is_ready());
    }

    pub fn wait_for_log(&self, text: &str, times: usize) {
        wait::until(text, || self.log().matches(text).count() >= times);
    }

    /// Replaces the manifest, and returns when the operator has read it.
    pub fn write_manifest(&self, manifest: &str) {
        let reactions = || self.log().matches(" manifest").count();
        let (before, next) = (reactions(), self.folder.path().join("next.yaml"));
        fs::write(&next, manifest)
            .and_then(|()| fs::rename(next, self.folder.path().join("cluster.yaml")))
            .expect("a writable folder");
        wait::until("the edit to be read", || reactions() > before);
    }

    pub fn edit(&self, spec: &str) {
        self.write_manifest(&crate::manifest("test", spec));
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&wait::until_ok("the status", || self.get("/status"))).expect("the status is JSON")
    }

    pub fn ring(&self) -> Topology {
        Topology::from_json(wait::until_ok("the ring", || self.get("/ring.json")).as_bytes()).expect("a valid ring")
    }

    pub fn nodes(&self) -> Vec<Node> {
        serde_json::from_value(self.status()["nodes"].take()).expect("a list of nodes")
    }

    pub fn node(&self, name: &str) -> Node {
        self.nodes().into_iter().find(|node| node.name == name).unwrap_or_else(|| panic!("there is no node {name}"))
    }

    pub fn primary(&self, shard: usize) -> Node {
        self.node(self.ring().shards[shard].primary.as_deref().expect("the shard has a primary"))
    }

    pub fn replicas(&self, shard: usize) -> Vec<Node> {
        self.ring().shards[shard].replicas().map(|member| self.node(&member.name)).collect()
    }

    /// Returns when the shard has a primary in a later term than it has now, and `fault` has run.
    pub fn fail_over(&self, shard: usize, fault: impl FnOnce(&Node)) -> Node {
        let (term, primary) = (self.ring().shards[shard].term, self.primary(shard));
        fault(&primary);
        wait::until("a new primary", || self.ring().shards[shard].term > term);
        primary
    }

    /// Returns when the shard's replicas have all that its primary had.
    pub fn wait_until_replicated(&self, shard: usize) {
        let offset = |node: &Node| node.info("master_repl_offset").parse::<u64>().expect("an offset");
        let end = offset(&self.primary(shard));
        self.replicas(shard).iter().for_each(|replica| wait::until("a replica to catch up", || offset(replica) >= end));
    }

    /// Each shard's number of keys.
    pub fn key_counts(&self) -> Vec<usize> {
        let count = |shard| {
            let mut connection = process::connect("127.0.0.1", self.primary(shard).ports.cluster)?;
            redis::cmd("DBSIZE").query(&mut connection)
        };
        (0..self.ring().shards.len()).map(|shard| count(shard).expect("DBSIZE works")).collect()
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        let is_running = matches!(self.operator.try_wait(), Ok(None));
        if is_running {
            // A test may have frozen it.
            process::signal(self.operator.id(), Signal::CONT);
        }
        if std::thread::panicking() {
            eprintln!("--- the operator's log\n{}--- its status\n{:?}", self.log(), self.get("/status"));
        }
        if is_running {
            process::signal(self.operator.id(), Signal::TERM);
            self.operator.wait().ok();
        }
    }
}
