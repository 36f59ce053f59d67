//! The time from a fault until some node of the cluster acknowledges a write to the failed primary's slot.

use std::time::{Duration, Instant};

use ringcache_e2e::{
    local::LocalCluster,
    process::{Signal, connect, signal},
    wait,
};
use ringcache_topology::Slot;

use crate::{heading, median, millis, valkey::ValkeyCluster};

const KEY: &str = "probe";

/// The first of the ports that takes the write, as a cluster client that knew them all would find it.
fn writer(ports: &[u16]) -> Option<usize> {
    let takes = |port: &u16| {
        let mut connection = connect("127.0.0.1", *port)?;
        redis::cmd("SET").arg(KEY).arg(1).exec(&mut connection)
    };
    ports.iter().position(|port| takes(port).is_ok())
}

/// Only the surviving nodes are asked, so no time goes on waiting for the failed one.
fn gap(ports: &[u16], victim: usize, fault: impl FnOnce()) -> Duration {
    let survivors = [&ports[..victim], &ports[victim + 1..]].concat();
    let started = Instant::now();
    fault();
    while writer(&survivors).is_none() {
        assert!(started.elapsed() < Duration::from_secs(60), "no failover");
        std::thread::sleep(Duration::from_millis(5));
    }
    started.elapsed()
}

fn ours(cluster: &LocalCluster, fault: Signal) -> Duration {
    let nodes = cluster.nodes();
    let ports: Vec<_> = nodes.iter().map(|node| node.ports.cluster).collect();
    let victim = wait::until_ok("a primary", || writer(&ports).ok_or(()));
    let shard = cluster.ring().owner(Slot::of(KEY.as_bytes())).expect("an owner").id.0.into();
    let mut took = Duration::ZERO;
    cluster.fail_over(shard, |primary| took = gap(&ports, victim, || primary.signal(fault)));
    if fault == Signal::STOP {
        nodes[victim].signal(Signal::CONT);
    }
    cluster.wait_ready();
    took
}

fn theirs(cluster: &mut ValkeyCluster, fault: Signal) -> Duration {
    let ports: Vec<_> = cluster.servers.iter().map(|server| server.port).collect();
    let victim = wait::until_ok("a primary", || writer(&ports).ok_or(()));
    // A replica that has never received a byte of the stream is not eligible.
    let mut primary = cluster.servers[victim].connect();
    redis::pipe().set(KEY, 1).cmd("WAIT").arg(1).arg(30_000).exec(&mut primary).expect("a replica");
    let pid = cluster.servers[victim].child.id();
    let took = gap(&ports, victim, || signal(pid, fault));
    if fault == Signal::STOP {
        signal(pid, Signal::CONT);
    } else {
        cluster.servers[victim] = cluster.launch(victim);
    }
    cluster.wait_ready();
    took
}

pub fn run(runs: usize) {
    let (local, mut valkey) = (LocalCluster::start("shards: 3"), ValkeyCluster::start());
    heading(&[&format!("Gap, median of {runs}"), "ringcache", "Valkey Cluster"]);
    for (name, fault) in [("Primary killed", Signal::KILL), ("Primary frozen", Signal::STOP)] {
        let (a, b): (Vec<_>, Vec<_>) = (0..runs).map(|_| (ours(&local, fault), theirs(&mut valkey, fault))).unzip();
        println!("| {name} | {} | {} |", millis(median(a)), millis(median(b)));
    }
    println!("| Primary told to stop | {} | |", millis(median((0..runs).map(|_| ours(&local, Signal::TERM)))));
}
