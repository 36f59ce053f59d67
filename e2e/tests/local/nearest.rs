//! `reads: Nearest`: who answers, and what a client is still promised.

use ringcache_e2e::{
    local::{LocalCluster, Node, http},
    memcached::Memcached,
    process::Signal,
    wait,
};
use ringcache_topology::Slot;

use crate::wire::Wire;

const REPLICA_READS: &str = "cache_replica_reads_total";
const COPY_READS: &str = "cache_copy_reads_total";

fn start(more: &str) -> LocalCluster {
    let spec = format!("shards: 2, reads: Nearest, {}, {more}", crate::PATIENT_MEMCACHED);
    LocalCluster::start_with(&spec, &["--zones", "3"])
}

/// Keys of the second shard.
fn keys(cluster: &LocalCluster) -> impl Iterator<Item = String> + use<> {
    let slots = cluster.ring().shards[1].slots.clone();
    (0..).map(|number| format!("key:{number}")).filter(move |key| slots.contains(Slot::of(key.as_bytes())))
}

/// A replica of the second shard, and the node of the first that is in its zone.
fn neighbours(cluster: &LocalCluster) -> (Node, Node) {
    let replica = cluster.replicas(1).remove(0);
    let entry = cluster.nodes().into_iter().find(|node| node.name.contains("shard-0") && node.zone == replica.zone);
    (replica, entry.unwrap())
}

fn condition(cluster: &LocalCluster) -> String {
    let status = cluster.status();
    let found = status["conditions"].as_array().unwrap().iter().find(|condition| condition["type"] == "ZonesCovered");
    found.map_or(String::new(), |it| format!("{}: {}", it["status"].as_str().unwrap(), it["message"].as_str().unwrap()))
}

/// Repeats something until it has made a node's metric grow.
fn until_counted(node: &Node, series: &str, mut act: impl FnMut()) {
    let before = node.metric(series);
    wait::until(series, || {
        act();
        node.metric(series) > before
    });
}

#[test]
fn every_port_reads_in_its_zone_and_reads_its_own_writes() {
    let cluster = start("replicasPerShard: 2");
    let ((replica, entry), mut keys) = (neighbours(&cluster), keys(&cluster));
    let (mut redis, mut memcached, web) = (Wire::to(entry.ports.plain), Memcached::to(entry.ports.memcached), http());
    for _ in 0..30 {
        let key = keys.next().unwrap();
        until_counted(&replica, REPLICA_READS, || {
            let count = redis.run(&format!("INCR {key}"))[1..].to_string();
            assert_eq!(redis.run(&format!("GET {key}")), format!("${} {count}", count.len()));
        });
        until_counted(&replica, REPLICA_READS, || {
            assert_eq!(memcached.run(&format!("set {key} 0 0 1|m")), "STORED");
            assert_eq!(memcached.run(&format!("mg {key} v")), "VA 1|m");
        });
        let url = format!("http://127.0.0.1:{}/cache/{key}", entry.ports.http);
        until_counted(&replica, REPLICA_READS, || {
            assert_eq!(web.put(&url).send("h").unwrap().status(), 204);
            assert_eq!(web.get(&url).call().unwrap().body_mut().read_to_string().unwrap(), "h");
        });
    }
    assert!(entry.metric(r#"cache_peer_bytes_total{zone="same"}"#) > 0.0);
    assert!(entry.metric(r#"cache_peer_bytes_total{zone="other"}"#) > 0.0);

    // These stay with the primary.
    let (before, key) = (replica.metric(REPLICA_READS), keys.next().unwrap());
    for lines in
        [&["WATCH other", "GET", "UNWATCH"][..], &["MULTI", "GET", "EXEC"], &["HELLO 3", "CLIENT TRACKING on", "GET"]]
    {
        lines.iter().for_each(|line| assert!(!redis.run(&line.replace("GET", &format!("GET {key}"))).starts_with('-')));
    }
    assert_eq!(replica.metric(REPLICA_READS), before);

    let (zone, mut direct) = (entry.zone.clone().unwrap(), Wire::to(entry.ports.cluster));
    assert_eq!(entry.info("availability_zone"), zone);
    assert!(direct.run("HELLO 3").contains(&format!("availability_zone $6 {zone}")));
    for command in ["CLUSTER SLOTS", "CLUSTER SHARDS"] {
        assert!(direct.run(command).contains(&format!("availability-zone $6 {zone}")), "{command}");
    }
    assert!(condition(&cluster).starts_with("True"));
}

#[test]
fn a_frozen_replica_costs_no_error_and_serves_nothing_old_when_it_wakes() {
    let cluster = start("replicasPerShard: 2");
    let ((replica, entry), key) = (neighbours(&cluster), keys(&cluster).next().unwrap());
    let (mut writer, mut reader) = (Wire::to(cluster.primary(1).ports.plain), Wire::to(entry.ports.plain));
    let (get, mut own_reader) = (format!("GET {key}"), Wire::to(replica.ports.plain));
    writer.expect(&[(&format!("SET {key} old"), "+OK")]);
    until_counted(&replica, REPLICA_READS, || _ = own_reader.run(&get));

    replica.signal(Signal::STOP);
    writer.expect(&[(&format!("SET {key} new"), "+OK")]);
    wait::until_equal("the primary's value", "$3 new", || reader.run(&get));
    wait::until("the condition", || condition(&cluster).starts_with("False: shard 1 has no member in zone-"));
    // That has taken longer than the bound. The request is there before the log when the replica wakes.
    own_reader.write(format!("{get}\r\n").as_bytes());
    replica.signal(Signal::CONT);
    assert_eq!(own_reader.reply(), "$3 new");
}

#[test]
fn a_hot_key_is_served_where_it_enters_until_it_changes_expires_or_is_written_as_often() {
    let cluster = start("replicasPerShard: 0");
    let (entry, mut keys) = (cluster.primary(0), keys(&cluster));
    let (mut near, mut far) = (Wire::to(entry.ports.plain), Wire::to(cluster.primary(1).ports.plain));
    let read_often = |client: &mut Wire, command: &str| {
        client.write(format!("{command}\r\n").repeat(200).as_bytes());
        (0..200).map(|_| client.reply()).last().unwrap()
    };
    let key = keys.next().unwrap();
    let read = format!("HGET {key} f");
    far.expect(&[(&format!("HSET {key} f 1"), ":1")]);
    until_counted(&entry, COPY_READS, || assert_eq!(read_often(&mut near, &read), "$1 1"));
    near.expect(&[(&format!("HSET {key} f 2"), ":0"), (&read, "$1 2")]);
    assert_eq!(read_often(&mut near, &read), "$1 2");
    assert_eq!(near.call(&["EVAL", "return redis.call('HSET', ARGV[1], 'f', 3)", "0", &key]), ":0");
    near.expect(&[(&read, "$1 3")]);
    far.expect(&[(&format!("HSET {key} f 4"), ":0")]);
    wait::until_equal("another client's write", "$1 4", || read_often(&mut near, &read));
    far.expect(&[(&format!("PEXPIRE {key} 200"), ":1")]);
    wait::until_equal("the expiry", "$-1", || read_often(&mut near, &read));
    wait::until_equal("the unread copy to go", 0.0, || entry.metric("cache_copied_keys"));

    let key = keys.next().unwrap();
    until_counted(&entry, COPY_READS, || _ = read_often(&mut near, &format!("GET {key}")));
    wait::until("the key to be left alone", || {
        let before = entry.metric(COPY_READS);
        for _ in 0..5 {
            read_often(&mut far, &format!("INCR {key}"));
            read_often(&mut near, &format!("GET {key}"));
        }
        entry.metric(COPY_READS) == before
    });
    assert!(condition(&cluster).contains("shard 0 has no member in zone-1"));
}

#[test]
fn keys_that_only_a_replica_serves_are_not_evicted_as_unused() {
    let cluster = start("replicasPerShard: 2, maxEntries: 500");
    let (replica, mut keys) = (cluster.replicas(1).remove(0), keys(&cluster));
    let (mut client, favourites): (_, Vec<_>) = (Wire::to(replica.ports.plain), keys.by_ref().take(100).collect());
    favourites.iter().for_each(|key| client.expect(&[(&format!("SET {key} v"), "+OK")]));
    for _ in 0..30 {
        until_counted(&replica, REPLICA_READS, || {
            assert!(!client.run(&format!("MGET {}", favourites.join(" "))).contains("$-1"));
        });
        keys.by_ref().take(50).for_each(|key| client.expect(&[(&format!("SET {key} v"), "+OK")]));
    }
    assert!(cluster.primary(1).metric("cache_evictions_total") > 1000.0);
}
