//! Runs the soak's clients and faults against a cache on local processes or on kind, and says what did not hold.

mod on_kind;
mod on_processes;

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Parser;
use ringcache_e2e::soak::{
    self, Findings,
    faults::{self, Fault},
};
use ringcache_topology::{Topology, sizing};

#[derive(Parser)]
struct Options {
    /// Decides the faults, and what each client sends.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many times each kind of fault is made.
    #[arg(long, default_value = "1")]
    rounds: NonZeroUsize,
    /// The cache's `maxMemory`, in mebibytes.
    #[arg(long, default_value_t = 64)]
    max_memory_mib: u64,
    /// The worker threads of each local node. A pod has one for each CPU of its limit.
    #[arg(long, default_value = "8")]
    threads: NonZeroUsize,
    /// Use the kind cluster of `e2e/cluster up`, where the kernel enforces the memory limits.
    #[arg(long)]
    kind: bool,
}

/// A cache that faults can be made in. Nodes are known by their names in the ring.
trait Platform {
    fn ring(&self) -> Topology;
    /// Starts the clients. `spared` is the node at which no fault will be aimed.
    fn start_clients(&mut self, seed: u64, spared: &str);
    /// Returns when the cache is ready and every client has made progress.
    fn settle(&mut self);
    fn finish_clients(&mut self) -> Findings;
    fn apply(&self, spec: &str);
    fn kill(&self, node: &str);
    fn freeze(&self, nodes: &[String], length: Duration);
    /// The most memory that any of the running nodes has had, or an error if one was killed for it.
    fn peak_bytes(&self) -> Result<u64>;
}

fn main() -> Result<()> {
    let Options { seed, rounds, max_memory_mib, threads, kind } = Options::parse();
    let spec = |shards| format!("shards: {shards}, maxMemory: {max_memory_mib}Mi, {}", soak::SPEC);
    let limit_bytes = sizing::container_bytes(max_memory_mib << 20);
    let mut cache: Box<dyn Platform> = match kind {
        true => Box::new(on_kind::Pods::start(&spec(faults::SHARDS))),
        false => Box::new(on_processes::Processes::start(&spec(faults::SHARDS), limit_bytes, threads)),
    };
    let spared = cache.ring().shards[0].replicas().next().expect("the shard has a replica").name.clone();
    cache.start_clients(seed, &spared);
    let (started, mut peak_bytes) = (Instant::now(), 0);
    for fault in faults::schedule(seed, rounds.get()) {
        cache.settle();
        peak_bytes = peak_bytes.max(cache.peak_bytes()?);
        println!("{:>4} s  peak {} MiB  {fault:?}", started.elapsed().as_secs(), peak_bytes >> 20);
        make(&*cache, fault, &spared, spec);
    }
    cache.settle();
    let findings = cache.finish_clients();
    peak_bytes = peak_bytes.max(cache.peak_bytes()?);
    println!("{findings:#?}\nPeak resident memory: {} of {} MiB.", peak_bytes >> 20, limit_bytes >> 20);
    ensure!(peak_bytes <= limit_bytes, "a node passed its memory limit with seed {seed}");
    ensure!(findings.problems.is_empty(), "the cache broke a promise with seed {seed}");
    Ok(())
}

fn make(cache: &dyn Platform, fault: Fault, spared: &str, spec: impl Fn(usize) -> String) {
    let ring = cache.ring();
    let primary = |shard: usize| ring.shards[shard].primary.clone().filter(|name| name != spared);
    // Once the spared node leads its shard, another shard's primary takes the blow.
    let victim = |shard| primary(shard).or_else(|| primary((shard + 1) % faults::SHARDS)).expect("a primary");
    let replicas = |shard: usize| -> Vec<_> {
        ring.shards[shard].replicas().map(|member| member.name.clone()).filter(|name| name != spared).collect()
    };
    let kill = |name: String| {
        let process = |ring: &Topology| {
            let mut members = ring.shards.iter().flat_map(|shard| &shard.members);
            members.find(|member| member.name == name).map(|member| member.incarnation)
        };
        cache.kill(&name);
        ringcache_e2e::wait::until("its successor to join", || {
            process(&cache.ring()).is_some_and(|it| Some(it) != process(&ring))
        });
    };
    match fault {
        Fault::KillPrimary { shard } => kill(victim(shard)),
        Fault::KillReplica { shard } => kill(replicas(shard).remove(0)),
        Fault::FreezePrimary { shard, length } => cache.freeze(&[victim(shard)], length),
        Fault::FreezeReplicas { shard, length } => cache.freeze(&replicas(shard), length),
        Fault::Scale { shards } => {
            cache.apply(&spec(shards));
            ringcache_e2e::wait::until("the new number of shards", || cache.ring().shards.len() == shards);
        }
    }
}
