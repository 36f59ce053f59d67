//! The soak under `cache-operator local`. The nodes are told their memory limit, and nothing enforces it.

use std::{num::NonZeroUsize, thread, time::Duration};

use anyhow::Result;
use ringcache_e2e::{
    local::{LocalCluster, Node},
    process::{Signal, memory_bytes},
    soak::{Findings, Plan, Soak},
};
use ringcache_topology::Topology;

/// The soak's cache as local processes.
pub struct Processes {
    clients: Option<Soak>,
    cluster: LocalCluster,
}

impl Processes {
    pub fn start(spec: &str, limit_bytes: u64, threads: NonZeroUsize) -> Self {
        let (limit, threads) = (limit_bytes.to_string(), threads.to_string());
        let cluster =
            LocalCluster::start_in(spec, &[("RINGCACHE_MEMORY_LIMIT", &limit), ("RINGCACHE_THREADS", &threads)]);
        Self { clients: None, cluster }
    }
}

impl super::Platform for Processes {
    fn ring(&self) -> Topology {
        self.cluster.ring()
    }

    fn start_clients(&mut self, seed: u64, spared: &str) {
        let exposed = self.cluster.nodes().iter().filter(|node| node.name != spared).map(Node::target).collect();
        let spared = self.cluster.node(spared);
        self.clients = Some(Soak::start(&Plan {
            seed,
            spared: spared.target(),
            http_port: spared.ports.http,
            memcached_port: spared.ports.memcached,
            exposed,
        }));
    }

    fn settle(&mut self) {
        self.clients.iter().for_each(Soak::wait_for_traffic);
        self.cluster.wait_ready();
    }

    fn finish_clients(&mut self) -> Findings {
        self.clients.take().expect("the clients were started").finish()
    }

    fn apply(&self, spec: &str) {
        self.cluster.edit(spec);
    }

    fn kill(&self, node: &str) {
        self.cluster.node(node).signal(Signal::KILL);
    }

    fn freeze(&self, nodes: &[String], length: Duration) {
        let nodes: Vec<_> = nodes.iter().map(|name| self.cluster.node(name)).collect();
        nodes.iter().for_each(|node| node.signal(Signal::STOP));
        thread::sleep(length);
        nodes.iter().for_each(|node| node.signal(Signal::CONT));
    }

    fn peak_bytes(&self) -> Result<u64> {
        let members = self.ring().shards.into_iter().flat_map(|shard| shard.members);
        let peaks =
            members.filter_map(|member| self.cluster.node(&member.name).pid).map(|pid| memory_bytes(pid, "VmHWM"));
        Ok(peaks.max().unwrap_or(0))
    }
}
