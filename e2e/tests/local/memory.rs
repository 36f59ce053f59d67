//! Clients that stay inside the limits are all served, and the node stays inside its container's memory.

use std::{
    io::{Read, Write},
    sync::{Barrier, mpsc},
    thread,
};

use redis::Commands;
use ringcache_e2e::{
    local::{LocalCluster, http},
    process::{Server, info, memory_bytes},
    wait,
};
use ringcache_topology::sizing;

use crate::{
    standalone,
    wire::{Wire, encode},
};

const MIB: usize = 1 << 20;

#[track_caller]
pub fn assert_within_container(pid: u32, max_memory_mib: u64) {
    let (peak, limit) = (memory_bytes(pid, "VmHWM") >> 20, sizing::container_bytes(max_memory_mib << 20) >> 20);
    assert!(peak <= limit, "the node reached {peak} MiB of {limit}");
}

pub fn figure(server: &Server, field: &str) -> usize {
    info(&mut server.connect(), field).parse().unwrap()
}

/// Runs `client` on many threads, which begin together.
pub fn all_at_once(count: usize, client: impl Fn(usize) + Sync) {
    let (start, client) = (&Barrier::new(count), &client);
    thread::scope(|scope| {
        for n in 0..count {
            scope.spawn(move || {
                start.wait();
                client(n);
            });
        }
    });
}

#[test]
fn many_clients_read_large_values_at_once_on_both_ports() {
    let (server, _ports) = standalone(&["--max-memory", "32Mi"]);
    let values = [0u8, 1, 2].map(|n| vec![n; 8 * MIB]);
    (0..3).for_each(|n| server.connect().set(n, &values[n]).unwrap());
    all_at_once(60, |n| {
        let mut read = Vec::new();
        if n % 2 == 0 {
            read = server.connect().get(n % 3).unwrap();
        } else {
            let response = http().get(format!("http://127.0.0.1:{}/cache/{}", server.port + 1, n % 3)).call();
            response.unwrap().into_body().into_reader().read_to_end(&mut read).unwrap();
        }
        assert!(read == values[n % 3]);
    });
    assert_within_container(server.child.id(), 32);
}

#[test]
fn uploads_take_turns_on_a_node_that_forwards_them() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, maxMemory: 16Mi, failoverTimeout: 20s");
    let (front, value) = (cluster.primary(0), vec![b'v'; 2 * MIB]);
    all_at_once(120, |n| {
        if n % 3 == 0 {
            let response = http().put(format!("http://127.0.0.1:{}/cache/{n}", front.ports.http)).send(&value[..]);
            assert_eq!(response.unwrap().status(), 204);
        } else {
            front.connect().set::<_, _, ()>(n, &value).unwrap();
        }
    });
    cluster.nodes().iter().for_each(|node| assert_within_container(node.pid.unwrap(), 16));
}

#[test]
fn idle_connections_give_their_buffers_back() {
    let (server, _ports) = standalone(&["--max-memory", "16Mi"]);
    let page = "x".repeat(100_000);
    let mut pool: Vec<_> = (0..600).map(|_| server.connect()).collect();
    for connection in &mut pool {
        connection.set::<_, _, ()>("page", &page).unwrap();
        assert!(connection.get::<_, String>("page").unwrap() == page);
    }
    wait::until("the buffers to be freed", || figure(&server, "mem_clients_normal") < 8 * MIB);
    assert_eq!(Wire::to(server.port).call(&[&b"SET"[..], b"large", &vec![0; 4 * MIB]]), "+OK");
    pool.iter_mut().for_each(|connection| redis::cmd("PING").exec(connection).unwrap());
}

#[test]
fn a_client_may_send_its_whole_pipeline_before_it_reads() {
    let (server, _ports) = standalone(&[]);
    let (value, mut pipeline) = (vec![b'v'; 100_000], redis::pipe());
    (0..1200).for_each(|n| _ = pipeline.set(n, &value).ignore().get(n));
    let read: Vec<Vec<u8>> = pipeline.query(&mut server.connect()).unwrap();
    assert!(read.len() == 1200 && read.iter().all(|it| *it == value));
    assert_within_container(server.child.id(), 256);
}

#[test]
fn a_client_that_keeps_a_window_of_requests_in_flight_is_never_dropped() {
    let (server, _ports) = standalone(&[]);
    let (mut wire, value) = (Wire::to(server.port), "x".repeat(100_000));
    let (mut writer, pair) =
        (wire.0.get_ref().try_clone().unwrap(), [encode(&["SET", "k", &value]), encode(&["GET", "k"])]);
    let (sent, in_flight) = mpsc::sync_channel(200);
    thread::spawn(move || (0..1500).for_each(|_| sent.send(writer.write_all(&pair.concat()).is_ok()).unwrap()));
    let (expected, mut replies) = (format!("+OK\r\n$100000\r\n{value}\r\n").into_bytes(), vec![0; 100_016]);
    for was_sent in in_flight {
        wire.0.read_exact(&mut replies).unwrap();
        assert!(was_sent && replies == expected);
    }
}

#[test]
fn a_client_that_has_stopped_gives_way_to_those_that_wait_and_is_told_why() {
    let (server, _ports) = standalone(&["--max-memory", "32Mi"]);
    let (mut stopped, request) = (Wire::to(server.port), encode(&[&b"SET"[..], b"a", &vec![0; 28 * MIB]]));
    stopped.write(&request[..26 * MIB]);
    wait::until("the node to hold the request", || figure(&server, "mem_clients_normal") >= 26 * MIB);
    let mut other = Wire::to(server.port);
    other.expect(&[("SET small 1", "+OK")]);
    other.write(&request);
    assert_eq!(other.reply(), "+OK");
    assert!(stopped.reply().ends_with("holds memory that others are waiting for"));
}

#[test]
fn the_nodes_own_section_of_info_gives_its_resident_memory_when_it_is_asked_for_alone() {
    let (server, _ports) = standalone(&[]);
    let section: String = redis::cmd("INFO").arg("node").query(&mut server.connect()).unwrap();
    for field in ["node_used_memory_rss:", "node_used_memory_rss_peak:"] {
        let bytes: usize = section.lines().find_map(|line| line.strip_prefix(field)).unwrap().parse().unwrap();
        assert!(bytes > MIB, "{field}{bytes}");
    }
}

#[test]
fn near_its_memory_limit_a_node_holds_less_than_max_memory_allows() {
    let (server, _ports) = standalone(&["--max-memory", "1Gi", "--memory-limit", "160Mi"]);
    let (mut connection, value) = (server.connect(), vec![b'v'; 200_000]);
    (0..1500).for_each(|n| connection.set(n, &value).unwrap());
    assert!(figure(&server, "evicted_keys") > 0);
    assert!(figure(&server, "used_memory") > 40 * MIB, "it evicted more than it had to");
    assert!(figure(&server, "node_used_memory_rss_peak") <= 160 * MIB);
}

#[test]
fn a_transaction_near_the_limit_fits_beside_a_full_cache_on_the_primary_and_its_replica() {
    let cluster = LocalCluster::start("shards: 1, maxMemory: 64Mi");
    let (mut wire, value) = (Wire::to(cluster.primary(0).ports.plain), "x".repeat(100_000));
    (0..800).for_each(|key| assert_eq!(wire.call(&["SET", &key.to_string(), &value]), "+OK"));
    wire.expect(&[("MULTI", "+OK")]);
    (300..900).for_each(|key| assert_eq!(wire.call(&["SET", &key.to_string(), &value]), "+QUEUED"));
    assert_eq!(wire.run("EXEC").matches("+OK").count(), 600);
    cluster.wait_until_replicated(0);
    cluster.nodes().iter().for_each(|node| assert_within_container(node.pid.unwrap(), 64));
}
