//! Items through failovers, moves, snapshots and compression.

use std::{collections::BTreeMap, time::Instant};

use ringcache_e2e::{
    local::LocalCluster,
    memcached::{Item, Memcached},
    process::Signal,
    wait,
};
use ringcache_topology::Slot;

use crate::{PATIENT_MEMCACHED, wire::Wire};

/// Stores items of many sizes that look alike, and gives them as they are read back.
fn fill(client: &mut Memcached, count: usize) -> (Vec<String>, BTreeMap<String, Item>) {
    let keys: Vec<_> = (0..count).map(|number| format!("item:{number}")).collect();
    for (number, key) in keys.iter().enumerate() {
        let record = format!(
            r#"{{"id":{number},"name":"a thing with a long name","stock":{},"state":"on the shelf"}}"#,
            number % 7
        );
        let value = record.repeat(if number == 1 { 5000 } else { number % 12 + 1 });
        assert_eq!(client.store(&format!("set {key} {number} 0"), value.as_bytes(), None).unwrap(), "STORED");
    }
    let items = wait::until_ok("every item", || {
        Some(client.gets(&keys).unwrap()).filter(|items| items.len() == count).ok_or("some were misses")
    });
    assert!(keys.iter().zip(0..).all(|(key, number)| items[key].flags == number));
    (keys, items)
}

#[test]
fn flags_and_cas_ids_survive_compression_a_crash_a_scale_out_and_a_restart_from_snapshots() {
    let folder = tempfile::tempdir().unwrap();
    let spec = |more| format!("replicasPerShard: 1, compression: Auto, persistence: {{}}, {PATIENT_MEMCACHED}, {more}");
    let cluster = LocalCluster::start_with(&spec("shards: 2"), &["--data-dir", folder.path().to_str().unwrap()]);
    let client = || Memcached::to(cluster.primary(0).ports.memcached);
    let (mut keys, mut items) = fill(&mut client(), 6000);
    Wire::to(cluster.primary(1).ports.plain).expect(&[("SET plain v", "+OK")]);
    keys.push("plain".into());
    items.extend(client().gets(&["plain"]).unwrap());
    let check = |stage| wait::until(stage, || client().gets(&keys).unwrap() == items);

    wait::until("compression", || cluster.primary(1).metric("cache_compression_ratio") > 1.2);
    check("compressed items");
    (0..2).for_each(|shard| cluster.wait_until_replicated(shard));
    cluster.fail_over(1, |primary| primary.signal(Signal::KILL));
    check("the items after a crash");
    cluster.edit(&spec("shards: 3"));
    cluster.wait_ready();
    check("the items after a scale-out");
    cluster.edit(&spec("shards: 3, hibernate: true"));
    wait::until("the nodes to stop", || cluster.nodes().is_empty());
    cluster.edit(&spec("shards: 3"));
    cluster.wait_ready();
    check("the items after a restart");
    let swap = |key: &str| client().store(&format!("cas {key} 0 0"), b"new", Some(items[key].cas)).unwrap();
    assert_eq!(["item:5", "item:5", "plain"].map(swap), ["STORED", "EXISTS", "STORED"]);
}

/// The failover timeout is longer than the test, so a read that waited for the frozen primary would never be answered.
#[test]
fn the_reads_of_a_frozen_primary_come_from_its_replica_and_then_are_misses() {
    let cluster =
        LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 5m, memcached: {enabled: true}");
    let (ring, mut client) = (cluster.ring(), Memcached::to(cluster.primary(0).ports.memcached));
    let (keys, mut items) = fill(&mut client, 100);
    let (primary, replica) = (cluster.primary(1), cluster.replicas(1).remove(0));
    cluster.wait_until_replicated(1);
    wait::until("the replica to answer", || {
        primary.signal(Signal::STOP);
        let is_whole = client.gets(&keys).unwrap() == items;
        primary.signal(if is_whole { Signal::STOP } else { Signal::CONT });
        is_whole
    });

    replica.signal(Signal::STOP);
    items.retain(|key, _| ring.shards[0].slots.contains(Slot::of(key.as_bytes())));
    assert_eq!(client.gets(&keys).unwrap(), items);
    assert!(client.stats("")["get_unserved"].parse::<usize>().unwrap() >= keys.len() - items.len());
    [primary, replica].iter().for_each(|node| node.signal(Signal::CONT));
    wait::until("all the items", || client.gets(&keys).unwrap().len() == keys.len());
}

#[test]
fn a_read_becomes_a_miss_only_after_the_read_timeout() {
    let cluster = LocalCluster::start(
        "shards: 2, replicasPerShard: 0, failoverTimeout: 5m, memcached: {enabled: true, readTimeout: 1s}",
    );
    let (mut client, primary) = (Memcached::to(cluster.primary(0).ports.memcached), cluster.primary(1));
    let (keys, _) = fill(&mut client, 100);
    primary.signal(Signal::STOP);
    let (started, hits) = (Instant::now(), client.gets(&keys).unwrap().len());
    let waited = started.elapsed();
    primary.signal(Signal::CONT);
    // A primary that has been slow before gets only the second half.
    assert!((1..keys.len()).contains(&hits) && waited.as_millis() >= 490, "{hits} hits after {waited:?}");
}

#[test]
fn a_write_that_no_majority_has_is_never_said_to_be_stored() {
    let cluster = LocalCluster::start(
        "shards: 1, replicasPerShard: 2, writeConcern: Quorum, failoverTimeout: 500ms, memcached: {enabled: true}",
    );
    let (mut client, replicas) = (Memcached::to(cluster.primary(0).ports.memcached), cluster.replicas(0));
    replicas.iter().for_each(|replica| replica.signal(Signal::STOP));
    let reply = client.run("set k 0 0 1|x|set j 0 0 1 noreply|x|get none");
    replicas.iter().for_each(|replica| replica.signal(Signal::CONT));
    assert!(reply.starts_with("SERVER_ERROR ") && reply.split('|').skip(1).eq(["END"]), "{reply}");
}
