//! Scaling under a client that checks every reply, and the time that it takes beside `valkey-cli`.

use std::time::{Duration, Instant};

use ringcache_e2e::{
    checker::Checker,
    local::LocalCluster,
    process::{cpu_time, memory_bytes},
};
use ringcache_topology::{Slot, Topology};

use crate::{heading, millis, valkey::ValkeyCluster};

const KEYS: usize = 1_000_000;
const PACE: Duration = Duration::from_micros(500);

fn spec(shards: usize) -> String {
    format!("shards: {shards}, maxMemory: 1Gi")
}

fn key_names(keys: usize) -> impl Iterator<Item = String> {
    (0..keys).map(move |n| format!("key:{}:{:010}", n % 4, n / 4))
}

fn scale(cluster: &LocalCluster, shards: usize) -> Duration {
    let started = Instant::now();
    cluster.edit(&spec(shards));
    cluster.wait_ready();
    started.elapsed()
}

fn keys_moved(before: &Topology, after: &Topology) -> usize {
    let owner = |topology: &Topology, slot| topology.owner(slot).map(|shard| shard.id);
    key_names(KEYS)
        .map(|key| Slot::of(key.as_bytes()))
        .filter(|&slot| owner(before, slot) != owner(after, slot))
        .count()
}

fn under_load() {
    let cluster = LocalCluster::start(&spec(3));
    let checker = Checker::start(&cluster.replicas(0)[0].both_ports(), KEYS, PACE);
    heading(&[
        "Shards",
        "Time",
        "Keys moved, against the least possible",
        "Furthest shard from the mean",
        "Longest wait",
    ]);
    for (from, to) in [(3usize, 4), (4, 6), (6, 2)] {
        let before = cluster.ring();
        checker.take_longest_wait();
        let took = scale(&cluster, to);
        let (longest_wait, counts) = (checker.take_longest_wait(), cluster.key_counts());
        let least = KEYS * from.abs_diff(to) / from.max(to);
        let excess = keys_moved(&before, &cluster.ring()) as f64 / least as f64;
        let mean = counts.iter().sum::<usize>() as f64 / to as f64;
        let off = counts.iter().map(|&count| (count as f64 / mean - 1.0).abs() * 100.0).fold(0.0, f64::max);
        println!("| {from} → {to} | {} | {excess:.3}× | {off:.2}% | {} |", millis(took), millis(longest_wait));
    }
    let tally = checker.finish();
    println!("\n{tally:?}\n");
    tally.assert_flawless();
}

/// 3 → 4 with no other load: the time, the most that a source's memory grew, and the CPU time of all nodes.
fn idle(keys: usize) -> (Duration, u64, Duration) {
    let cluster = LocalCluster::start(&spec(3));
    let mut connection = cluster.primary(0).connect();
    store(keys, |_| 0, std::slice::from_mut(&mut connection));
    (0..3).for_each(|shard| cluster.wait_until_replicated(shard));
    let sources: Vec<u32> = (0..3).filter_map(|shard| cluster.primary(shard).pid).collect();
    let before: Vec<u64> = sources.iter().map(|&pid| memory_bytes(pid, "VmHWM")).collect();
    let cpu = || cluster.nodes().iter().filter_map(|node| node.pid).map(cpu_time).sum::<Duration>();
    let cpu_before = cpu();
    let took = scale(&cluster, 4);
    let grown =
        sources.iter().zip(before).map(|(&pid, before)| memory_bytes(pid, "VmHWM").saturating_sub(before)).max();
    (took, grown.unwrap_or(0), cpu() - cpu_before)
}

fn store(keys: usize, route: impl Fn(&str) -> usize, connections: &mut [redis::Connection]) {
    let mut names = key_names(keys).peekable();
    while names.peek().is_some() {
        let mut pipelines = vec![redis::pipe(); connections.len()];
        names.by_ref().take(3000).for_each(|key| _ = pipelines[route(&key)].set_ex(&key, &[b'x'; 64][..], 3600));
        for (pipeline, connection) in
            pipelines.iter().zip(&mut *connections).filter(|(pipeline, _)| !pipeline.is_empty())
        {
            pipeline.exec(connection).expect("the keys can be stored");
        }
    }
}

fn valkey(options: &str) -> Duration {
    let mut cluster = ValkeyCluster::start();
    let mut primaries: Vec<_> = cluster.servers[..3].iter().map(|server| server.connect()).collect();
    // valkey-cli gives the first three nodes these thirds.
    store(KEYS, |key| [5461, 10923].partition_point(|&end| end <= Slot::of(key.as_bytes()).index()), &mut primaries);
    cluster.add_shard();
    let started = Instant::now();
    cluster.cli(&format!("rebalance {} --cluster-use-empty-masters{options}", cluster.address(0)));
    started.elapsed()
}

pub fn run() {
    under_load();
    heading(&["3 → 4 shards, idle", "Time", "A source's extra memory", "CPU time"]);
    for keys in [KEYS, 10 * KEYS] {
        let (took, grown, cpu) = idle(keys);
        println!(
            "| ringcache, {keys} keys | {} | {:.1} MiB | {} |",
            millis(took),
            grown as f64 / f64::from(1 << 20),
            millis(cpu)
        );
    }
    for options in ["", " --cluster-pipeline 1000"] {
        println!("| `valkey-cli --cluster rebalance{options}`, {KEYS} keys | {} | | |", millis(valkey(options)));
    }
}
