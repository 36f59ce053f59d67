//! Pods that are kept running as Kubernetes would.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
};

use rand::RngExt;
use ringcache_planner::{Assessment, Pod};
use ringcache_topology::{Endpoint, Ports, ShardId};

use crate::{network::Network, process::Process};

/// A primary that is told to stop waits this long for a hand-over, as the server does.
const GRACE_MS: u64 = 20_000;

type Processes = BTreeMap<IpAddr, Process>;

struct SimulatedPod {
    shard: ShardId,
    ordinal: u8,
    address: IpAddr,
    max_memory_bytes: u64,
    created_ms: u64,
    starts_ms: u64,
    terminating: bool,
}

/// The cluster's pods, by name. A pod's template is its `maxMemory`.
#[derive(Default)]
pub struct Pods {
    pods: BTreeMap<String, SimulatedPod>,
    made: u32,
}

impl Pods {
    pub fn observe(&self, max_memory_bytes: u64, processes: &Processes) -> Vec<Pod> {
        let observe = |(name, pod): (&String, &SimulatedPod)| Pod {
            name: name.clone(),
            shard: pod.shard,
            ordinal: pod.ordinal,
            endpoint: Some(Endpoint { host: pod.address, ports: Ports::DEFAULT }),
            running: processes.contains_key(&pod.address),
            terminating: pod.terminating,
            outdated: pod.max_memory_bytes != max_memory_bytes,
            created_unix_ms: pod.created_ms,
            zone: Some(format!("zone-{}", (pod.shard.0 + u16::from(pod.ordinal)) % 2)),
            ..Pod::default()
        };
        self.pods.iter().map(observe).collect()
    }

    pub fn count_in(&self, shard: ShardId) -> usize {
        self.pods.values().filter(|pod| pod.shard == shard).count()
    }

    /// The container comes back at the same address.
    pub fn restart_at(&mut self, address: IpAddr, starts_ms: u64) {
        self.pods.values_mut().filter(|pod| pod.address == address).for_each(|pod| pod.starts_ms = starts_ms);
    }

    /// The pod comes back with a new address.
    pub fn terminate(&mut self, name: &str) {
        self.pods.entry(name.into()).and_modify(|pod| pod.terminating = true);
    }

    /// The disruption budget keeps a running pod while another of its shard is going.
    fn evict(&mut self, name: &str, processes: &Processes) {
        let Some(pod) = self.pods.get(name) else { return };
        let spent = self.pods.values().any(|other| other.shard == pod.shard && other.terminating);
        if !spent || !processes.contains_key(&pod.address) {
            self.terminate(name);
        }
    }

    /// Makes, starts and ends pods as the operator has asked. Returns the addresses of the processes that exit.
    pub fn tend(
        &mut self,
        asked: &mut Assessment,
        max_memory_bytes: u64,
        processes: &mut Processes,
        network: &mut Network,
    ) -> Vec<IpAddr> {
        let (now_ms, mut exits) = (network.now_ms, Vec::new());
        std::mem::take(&mut asked.restarts).iter().for_each(|name| self.evict(name, processes));
        for (&shard, &count) in &asked.workloads {
            for ordinal in 0..count {
                self.pods.entry(format!("sim-shard-{shard}-{ordinal}")).or_insert_with(|| {
                    self.made += 1;
                    SimulatedPod {
                        shard,
                        ordinal,
                        address: Ipv4Addr::from(self.made).into(),
                        max_memory_bytes,
                        created_ms: now_ms,
                        starts_ms: now_ms + network.rng.random_range(0..300),
                        terminating: false,
                    }
                });
            }
        }
        self.pods.retain(|name, pod| {
            pod.terminating |= asked.workloads.get(&pod.shard).is_none_or(|&count| pod.ordinal >= count);
            match processes.get_mut(&pod.address) {
                None if pod.terminating => return false,
                None if now_ms >= pod.starts_ms => {
                    let process = Process::start(name.clone(), pod.address, pod.max_memory_bytes, network);
                    processes.insert(pod.address, process);
                }
                Some(process) if pod.terminating && !process.is_paused(network) => {
                    let node = &process.router.node;
                    let since_ms = *process.leaving_since_ms.get_or_insert_with(|| {
                        node.begin_leaving();
                        now_ms
                    });
                    let must_hand_over = node.view().led_shard().is_some_and(|shard| shard.members.len() > 1);
                    if now_ms > since_ms + if must_hand_over { GRACE_MS } else { 100 } {
                        exits.push(pod.address);
                    }
                }
                _ => {}
            }
            true
        });
        exits
    }
}
