//! The soak on kind. The clients run in the checker's pod, and the kernel enforces the pods' limits.

use std::{thread, time::Duration};

use anyhow::{Context, Result, ensure};
use ringcache_e2e::{
    kind::{Cache, Frozen, Order, signal_container},
    soak::{Findings, Plan},
};
use ringcache_topology::{Ports, Topology};

/// The soak's cache on kind.
pub struct Pods(Cache);

impl Pods {
    pub fn start(spec: &str) -> Self {
        Self(Cache::start(spec))
    }

    fn names(&self) -> Vec<String> {
        self.0.ring().shards.into_iter().flat_map(|shard| shard.members).map(|member| member.name).collect()
    }
}

impl super::Platform for Pods {
    fn ring(&self) -> Topology {
        self.0.ring()
    }

    fn start_clients(&mut self, seed: u64, spared: &str) {
        let exposed = self.names().iter().filter(|name| *name != spared).map(|name| self.0.pod(name)).collect();
        let plan = Plan {
            seed,
            spared: self.0.pod(spared),
            http_port: Ports::DEFAULT.http,
            memcached_port: Ports::MEMCACHED,
            exposed,
        };
        self.0.try_order::<()>(&Order::StartSoak(plan)).unwrap();
    }

    fn settle(&mut self) {
        self.0.try_order::<()>(&Order::WaitForSoak).unwrap();
        self.0.wait_for_status();
        self.0.wait_ready();
    }

    fn finish_clients(&mut self) -> Findings {
        self.0.try_order(&Order::FinishSoak).unwrap()
    }

    fn apply(&self, spec: &str) {
        self.0.apply(spec);
    }

    fn kill(&self, node: &str) {
        signal_container(&self.0.kubectl, node, "KILL");
    }

    fn freeze(&self, nodes: &[String], length: Duration) {
        let _frozen: Vec<_> = nodes.iter().map(|node| Frozen::new(&self.0.kubectl, node)).collect();
        thread::sleep(length);
    }

    fn peak_bytes(&self) -> Result<u64> {
        let reasons = self.0.kubectl.field("pods", ".items[*].status.containerStatuses[*]..terminated.reason");
        ensure!(!reasons.contains("OOMKilled"), "a pod was killed for its memory");
        let peak = |name: &String| {
            let info = self.0.try_command(&self.0.pod(name), "INFO node").map_err(anyhow::Error::msg)?;
            let bytes = info
                .iter()
                .flat_map(|it| it.lines())
                .find_map(|line| line.strip_prefix("node_used_memory_rss_peak:")?.parse().ok());
            bytes.filter(|&bytes| bytes > 0).context("INFO gives no peak")
        };
        self.names().iter().try_fold(0, |most: u64, name| Ok(most.max(peak(name)?)))
    }
}
