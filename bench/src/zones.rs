//! `reads: Nearest` beside `Primary`, on three shards with two replicas each in three zones.

use std::{
    thread,
    time::{Duration, Instant},
};

use ringcache_e2e::{
    local::{LocalCluster, Node},
    process::cpu_time,
};

use crate::{
    load::{Wire, fill, key, value},
    report::{Table, grouped},
    traces::Trace,
};

const KEYS: u64 = 300_000;
const REQUESTS: u64 = 400_000;
const PIPELINE: usize = 16;
const HOT_TIME: Duration = Duration::from_secs(3);

fn in_both_ways<T>(more: &str, mut measure: impl FnMut(&LocalCluster) -> T) -> [T; 2] {
    let spec = |reads| format!("shards: 3, replicasPerShard: 2, reads: {reads}, {more}");
    ["Nearest", "Primary"].map(|reads| measure(&LocalCluster::start_with(&spec(reads), &["--zones", "3"])))
}

/// One write in twenty, on random keys, through every node in turn.
fn crossing_bytes(cluster: &LocalCluster, value_bytes: usize, scale_down: u64) -> f64 {
    let (nodes, value, keys, requests) =
        (cluster.nodes(), value(value_bytes), KEYS / scale_down, REQUESTS / scale_down);
    fill(nodes[0].ports.plain, 0..keys, value_bytes, &[]);
    (0..3).for_each(|shard| cluster.wait_until_replicated(shard));
    let crossed = || nodes.iter().map(|node| node.metric(r#"cache_peer_bytes_total{zone="other"}"#)).sum::<f64>();
    let (mut wires, before): (Vec<_>, _) = (nodes.iter().map(|node| Wire::to(node.ports.plain)).collect(), crossed());
    for turn in 0..requests as usize / PIPELINE {
        let wire = &mut wires[turn % nodes.len()];
        for key in (0..PIPELINE).map(|_| key(rand::random_range(0..keys))) {
            match rand::random_ratio(1, 20) {
                true => wire.resp(&[b"SET", key.as_bytes(), &value], &[]),
                false => wire.resp(&[b"GET", key.as_bytes()], &[]),
            }
        }
        wire.exchange(|_| ());
    }
    (crossed() - before) / requests as f64
}

/// The CPU that a key's shard spends on each read that enters at another shard's node, beyond what it spends at rest.
fn hot_key_nanos(cluster: &LocalCluster) -> f64 {
    let (ring, hot) = (cluster.ring(), key(0));
    let shard = ring.owner(ringcache_topology::Slot::of(hot.as_bytes())).expect("an owner");
    let is_member = |node: &Node| shard.members.iter().any(|member| member.name == node.name);
    let (members, others): (Vec<_>, Vec<_>) = cluster.nodes().into_iter().partition(is_member);
    fill(others[0].ports.plain, 0..1, 1000, &[]);
    let cpu = || members.iter().map(|node| cpu_time(node.pid.expect("a process")).as_secs_f64()).sum::<f64>();
    let (mut wires, before): (Vec<_>, _) = (others.iter().map(|node| Wire::to(node.ports.plain)).collect(), cpu());
    thread::sleep(HOT_TIME);
    let (at_rest, started, mut reads) = (cpu() - before, Instant::now(), 0);
    while started.elapsed() < HOT_TIME {
        for wire in &mut wires {
            (0..PIPELINE).for_each(|_| wire.resp(&[b"GET", hot.as_bytes()], &[]));
            wire.exchange(|_| reads += 1);
        }
    }
    (cpu() - before - 2.0 * at_rest).max(0.0) * 1e9 / f64::from(reads)
}

pub fn traffic(scale_down: u64) -> Table {
    let mut table = Table::with_ratio(&["", "`Nearest`", "`Primary`"]);
    for (name, value_bytes) in [("100 B", 100), ("1 KiB", 1 << 10)] {
        let bytes = in_both_ways("maxMemory: 1Gi", |cluster| crossing_bytes(cluster, value_bytes, scale_down));
        let name = format!("Bytes between zones for each request, values of {name}");
        table.compare(&name, bytes.map(|bytes| format!("{bytes:.0}")), bytes[0] / bytes[1]);
    }
    let nanos = in_both_ways("", hot_key_nanos);
    table.compare("CPU of a hot key's shard for each read", nanos.map(|it| format!("{it:.0} ns")), nanos[0] / nanos[1]);
    table
}

/// Reads a few keys at a time through every node in turn, and stores those that are missing.
fn hit_ratio(cluster: &LocalCluster, keys: &[&str]) -> f64 {
    let (mut wires, mut hits): (Vec<_>, usize) =
        (cluster.nodes().iter().map(|node| Wire::to(node.ports.plain)).collect(), 0);
    for (turn, pipeline) in keys.chunks(PIPELINE).enumerate() {
        let (count, mut found) = (wires.len(), Vec::new());
        let wire = &mut wires[turn % count];
        pipeline.iter().for_each(|key| wire.resp(&[b"GET", key.as_bytes()], &[]));
        wire.exchange(|reply| found.push(reply != b"$-1"));
        hits += found.iter().filter(|&&is_found| is_found).count();
        pipeline
            .iter()
            .zip(found)
            .filter(|it| !it.1)
            .for_each(|(key, _)| wire.resp(&[b"SET", key.as_bytes(), b"x"], &[]));
        wire.exchange(|_| ());
    }
    100.0 * hits as f64 / keys.len() as f64
}

/// On the start of each trace, at its smallest capacity.
pub fn hit_ratios(traces: &[Trace], scale_down: u64) -> Table {
    let mut table = Table::new(&["Trace", "Entries", "`Nearest`", "`Primary`", "Difference"]);
    for trace in traces {
        let capacity = trace.cases.iter().map(|case| case.capacity).min().expect("a trace has cases");
        let keys: Vec<_> = trace.text.lines().take((100_000 / scale_down) as usize).collect();
        let [nearest, primary] =
            in_both_ways(&format!("maxEntries: {}", capacity.div_ceil(3)), |cluster| hit_ratio(cluster, &keys));
        table.row(
            &trace.name,
            [grouped(capacity), format!("{nearest:.2}"), format!("{primary:.2}"), format!("{:+.2}", nearest - primary)],
        );
    }
    table
}
