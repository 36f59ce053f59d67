//! `cache-operator local` itself, and changes to a running cluster's spec.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    process::Command,
};

use ringcache_e2e::{
    checker::Checker,
    local::LocalCluster,
    manifest,
    process::{self, PortBlock, Signal, binary},
    wait,
};
use ringcache_topology::handshake::{Credentials, Dialer, HandshakeError, Purpose};

use crate::{KEYS, PACE, wire::Wire};

#[test]
fn memory_and_replicas_change_with_the_keys_kept_even_with_no_replicas() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, maxMemory: 32Mi");
    let first = cluster.primary(0);
    let checker = Checker::start(&first.target(), KEYS, PACE);
    for (spec, nodes) in
        [("0, maxMemory: 64Mi", 2), ("2, maxMemory: 64Mi, writeConcern: Quorum", 6), ("1, maxMemory: 16Mi", 4)]
    {
        cluster.edit(&format!("shards: 2, replicasPerShard: {spec}"));
        cluster.wait_ready();
        assert_eq!(cluster.nodes().len(), nodes);
        assert_eq!(cluster.primary(1).info("maxmemory"), cluster.ring().settings.max_memory_bytes.to_string());
    }
    assert_eq!(cluster.ring().settings.max_memory_bytes, 16 << 20);
    checker.finish().assert_nothing_lost();

    let pids = || cluster.nodes().into_iter().map(|node| node.pid).collect::<Vec<_>>();
    let before = pids();
    cluster.edit("shards: 2, maxMemory: 16Mi, maxEntries: 100");
    wait::until_equal("a lower limit", [100, 100], || cluster.key_counts());
    assert_eq!(pids(), before);
}

#[test]
fn a_cache_that_is_updated_and_grown_with_nothing_wrong_is_never_degraded_and_says_why_primaries_change() {
    let cluster = LocalCluster::start("shards: 1, maxMemory: 32Mi, failoverTimeout: 20s");
    cluster.edit("shards: 2, replicasPerShard: 2, maxMemory: 64Mi, failoverTimeout: 20s");
    wait::until("the update to end", || {
        let conditions = cluster.status()["conditions"].take();
        assert_eq!(
            (&conditions[2]["type"], &conditions[2]["status"]),
            (&"Degraded".into(), &"False".into()),
            "{conditions}"
        );
        cluster.is_ready().is_ok()
    });
    let events = cluster.ring().events;
    assert!(!events.iter().any(|event| event.warning), "{events:?}");
    assert!(events.iter().any(|event| event.message.contains("which is to be updated")), "{events:?}");
}

#[test]
fn a_wrong_edit_is_explained_and_changes_nothing() {
    let cluster = LocalCluster::start("shards: 1");
    let ring = cluster.ring();
    for (spec, message) in [
        ("shardz: 2", "spec.shardz: unknown field"),
        ("shards: 1, virtualNodes: 9", "cannot be changed"),
        ("shards: [", "not valid YAML"),
    ] {
        cluster.edit(spec);
        assert!(cluster.log().contains(message), "{spec}");
    }
    assert_eq!(cluster.ring(), ring);
    Wire::to(cluster.primary(0).ports.plain).expect(&[("PING", "+PONG")]);
}

#[test]
fn the_nodes_have_the_documented_ports_and_end_with_the_operator_however_it_ends() {
    for signal in [Signal::INT, Signal::KILL] {
        let mut cluster = LocalCluster::start("shards: 1");
        let ports: Vec<_> = cluster.nodes().iter().map(|node| (node.ports.plain, node.ports.peer)).collect();
        let base = ports[0].0 - 10;
        assert_eq!(
            (cluster.url(""), &ports[..]),
            (format!("http://127.0.0.1:{base}"), &[(base + 10, base + 14), (base + 20, base + 24)][..])
        );
        process::signal(cluster.operator.id(), signal);
        assert_eq!(cluster.operator.wait().unwrap().success(), signal == Signal::INT);
        wait::until("the nodes to end", || {
            ports.iter().all(|(port, _)| TcpStream::connect(("127.0.0.1", *port)).is_err())
        });
    }
}

#[test]
fn a_port_that_is_taken_or_a_wrong_manifest_stops_it_with_the_reason() {
    let (ports, file) = (PortBlock::reserve(), tempfile::NamedTempFile::new().unwrap());
    let _taken = TcpListener::bind(("127.0.0.1", ports.base + 22)).unwrap();
    for (spec, message) in [
        ("", format!("cannot listen on port {}", ports.base + 22)),
        ("maxMemory: 256m", "thousandths of a byte".into()),
    ] {
        std::fs::write(&file, manifest("demo", spec)).unwrap();
        let output = Command::new(binary("cache-operator"))
            .arg("local")
            .arg(file.path())
            .arg(format!("--base-port={}", ports.base))
            .output()
            .unwrap();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(&message), "{output:?}");
    }
}

#[test]
fn the_peer_port_refuses_another_cluster_and_a_wrong_secret() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 0");
    for (cluster_uid, expected) in
        [("other".into(), HandshakeError::ForeignCluster), (cluster.ring().cluster_uid, HandshakeError::WrongSecret)]
    {
        let stream = TcpStream::connect(("127.0.0.1", cluster.primary(0).ports.peer)).unwrap();
        let frame = || {
            let (mut length, mut body) = ([0; 4], Vec::new());
            (&stream)
                .read_exact(&mut length)
                .and_then(|()| (&stream).take(u32::from_be_bytes(length).into()).read_to_end(&mut body))
                .map(|_| body)
        };
        let credentials = Credentials { cluster_uid, secret: b"guess".into() };
        let (dialer, hello) = Dialer::answer(&credentials, Purpose::Forward, [0; 16], &frame().unwrap()).unwrap();
        (&stream).write_all(&[&(hello.len() as u32).to_be_bytes()[..], &hello].concat()).unwrap();
        assert_eq!(dialer.finish(&frame().unwrap()), Err(HandshakeError::Refused(expected.to_string())));
        assert!(frame().is_err());
    }
}
