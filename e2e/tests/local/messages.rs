//! Pub/sub, on one node and across a cluster.

use std::{process::Command, thread};

use ringcache_e2e::{
    local::LocalCluster,
    process::{PortBlock, Server, Signal, info},
    wait,
};

use crate::{
    standalone,
    wire::{Wire, encode},
};

/// A connection whose subscription has been confirmed.
pub fn listener(port: u16, line: &str) -> Wire {
    let mut wire = Wire::to(port);
    let confirmation = wire.run(line);
    assert!(confirmation.ends_with(" :1"), "{line}: {confirmation}");
    wire
}

/// The last word of the next message, which is its payload.
pub fn payload(wire: &mut Wire) -> String {
    wire.reply().rsplit(' ').next().unwrap().into()
}

#[test]
fn subscribers_and_publishers_are_answered_as_by_redis() {
    // Each request is from the subscriber (0) or the publisher (1), with how many replies each then reads.
    let script = [
        (0, "UNSUBSCRIBE", [1, 0]),
        (0, "SUBSCRIBE a b a", [3, 0]),
        (0, "PSUBSCRIBE a*", [1, 0]),
        (0, "SSUBSCRIBE a", [1, 0]),
        (1, "PUBLISH a one", [2, 1]),
        (1, "PUBLISH ab two", [1, 1]),
        (1, "SPUBLISH a three", [1, 1]),
        (1, "PUBLISH nobody four", [0, 1]),
        (1, "PUBSUB NUMSUB a nobody", [0, 1]),
        (1, "PUBSUB SHARDNUMSUB a b", [0, 1]),
        (1, "PUBSUB NUMPAT", [0, 1]),
        (1, "PUBSUB CHANNELS b*", [0, 1]),
        (1, "PUBSUB SHARDCHANNELS", [0, 1]),
        (0, "PING", [1, 0]),
        (0, "PING word", [1, 0]),
        (0, "GET key", [1, 0]),
        (1, "MULTI", [0, 1]),
        (1, "PUBLISH b discarded", [0, 1]),
        (1, "DISCARD", [0, 1]),
        (1, "MULTI", [0, 1]),
        (1, "SET key 1", [0, 1]),
        (1, "PUBLISH b kept", [0, 1]),
        (1, "EXEC", [1, 1]),
        (0, "UNSUBSCRIBE a never", [2, 0]),
        (0, "PUNSUBSCRIBE", [1, 0]),
        (0, "UNSUBSCRIBE", [1, 0]),
        (0, "SUNSUBSCRIBE", [1, 0]),
        (0, "GET key", [1, 0]),
        (0, "SUBSCRIBE a", [1, 0]),
        (0, "RESET", [1, 0]),
        (1, "PUBLISH a five", [0, 1]),
        (0, "PING", [1, 0]),
    ];
    let ((server, _ports), ports) = (standalone(&[]), PortBlock::reserve());
    let redis = Server::start(Command::new("redis-server").args(["--bind", "127.0.0.1", "--save", ""]), ports.base);
    for hello in ["HELLO 2", "HELLO 3"] {
        let transcript = |port| {
            let (mut wires, mut heard) = ([Wire::to(port), Wire::to(port)], Vec::new());
            wires.iter_mut().for_each(|wire| _ = wire.run(hello));
            for (from, line, counts) in script {
                wires[from].write(&encode(&line.split(' ').collect::<Vec<_>>()));
                for (wire, count) in wires.iter_mut().zip(counts) {
                    heard.extend((0..count).map(|_| (line, wire.reply())));
                }
            }
            heard
        };
        transcript(server.port)
            .into_iter()
            .zip(transcript(redis.port))
            .for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    }
}

#[test]
fn what_is_past_a_limit_is_refused_and_changes_nothing() {
    let (server, _ports) = standalone(&["--max-memory", "16Mi"]);
    let mut wire = Wire::to(server.port);
    assert!(wire.call(&["PSUBSCRIBE", "a", &"*".repeat(1025)]).starts_with("-ERR a pattern may have at most 1024"));
    assert!(wire.call(&["SUBSCRIBE", &"c".repeat(70_000)]).starts_with("-ERR a channel may have at most"));
    assert!(wire.call(&["PUBLISH", "a", &"m".repeat(9 << 20)]).starts_with("-ERR a message may have at most"));
    let channels: Vec<_> = (0..100_000).map(|n| if n == 0 { "SUBSCRIBE".into() } else { n.to_string() }).collect();
    assert!(wire.call(&channels).starts_with("-OOM the cache's subscriptions have taken the 16 MiB"));
    wire.expect(&[
        ("PUBSUB CHANNELS", "*0"),
        ("PUBSUB NUMPAT", ":0"),
        ("MULTI", "+OK"),
        ("MONITOR", "-ERR Command not allowed inside a transaction"),
        ("EXEC", "-EXECABORT"),
    ]);
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_with_the_reason_and_the_others_get_everything() {
    let (server, _ports) = standalone(&[]);
    let [mut stalled, mut reading] = [0; 2].map(|_| listener(server.port, "SUBSCRIBE news"));
    let (mut publisher, text) = (Wire::to(server.port), "x".repeat(200_000));
    let mut published = 0;
    loop {
        let receivers = publisher.call(&["PUBLISH", "news", &text]);
        assert!(payload(&mut reading) == text);
        published += 1;
        assert!(published < 1000, "200 MB were kept for a subscriber");
        if receivers == ":1" {
            break;
        }
    }
    assert!(info(&mut server.connect(), "mem_pubsub").parse::<usize>().unwrap() < 1 << 20);
    let reason = std::iter::repeat_with(|| stalled.reply()).find(|reply| !reply.ends_with(&text)).unwrap();
    assert!(reason.starts_with('-') && reason.contains("missed"), "{reason}");
    assert_eq!(stalled.reply(), "");
    assert_eq!(info(&mut server.connect(), "client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn every_node_hears_every_node_in_order_and_counts_all_receivers() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 10s");
    let nodes = cluster.nodes();
    let mut publishers: Vec<_> = nodes.iter().map(|node| Wire::to(node.ports.plain)).collect();
    let lines = ["SUBSCRIBE news", "PSUBSCRIBE ne*", "PSUBSCRIBE *ws", "SUBSCRIBE news"];
    let mut listeners = Vec::new();
    for (node, line) in nodes.iter().zip(lines) {
        listeners.push(listener(node.ports.plain, line));
        // The confirmation is all that a publisher has to wait for.
        for publisher in &mut publishers {
            assert_eq!(publisher.run("PUBLISH news early"), format!(":{}", listeners.len()));
            listeners.iter_mut().for_each(|wire| assert_eq!(payload(wire), "early"));
        }
    }
    publishers[1].expect(&[("PUBSUB NUMSUB news", "*2 $4 news :2"), ("PUBSUB NUMPAT", ":2")]);
    Wire::to(nodes[0].ports.cluster).expect(&[("PUBSUB NUMSUB news", "*2 $4 news :1")]);

    // A pool of connections that lead to different nodes is still one publisher.
    (0..200).for_each(|n| assert_eq!(publishers[n % 4].run(&format!("PUBLISH news {n}")), ":4"));
    listeners.iter_mut().for_each(|wire| (0..200).for_each(|n| assert_eq!(payload(wire), n.to_string())));

    thread::scope(|scope| {
        for (index, publisher) in publishers.iter_mut().enumerate() {
            scope.spawn(move || {
                let requests = (0..1000).flat_map(|n| encode(&["PUBLISH", "news", &format!("{index}:{n}")]));
                publisher.write(&requests.collect::<Vec<_>>());
                (0..1000).for_each(|_| assert_eq!(publisher.reply(), ":4"));
            });
        }
    });
    for wire in &mut listeners {
        let mut next = [0; 4];
        for _ in 0..4000 {
            let message = payload(wire);
            let index: usize = message[..1].parse().unwrap();
            assert_eq!(message, format!("{index}:{}", next[index]));
            next[index] += 1;
        }
    }

    let large = "x".repeat(3 << 20);
    assert_eq!(publishers[0].call(&["PUBLISH", "news", &large]), ":4");
    listeners.iter_mut().for_each(|wire| assert!(payload(wire) == large));
    let mut sharded = listener(nodes[3].ports.cluster, "SSUBSCRIBE news");
    assert_eq!(publishers[0].run("SPUBLISH news apart"), ":1");
    assert_eq!(sharded.reply(), "*3 $8 smessage $4 news $5 apart");
    assert_eq!(listeners[3].run("UNSUBSCRIBE"), "*3 $11 unsubscribe $4 news :0");
    assert_eq!(publishers[0].run("PUBLISH news late"), ":3");
    drop((listeners, sharded));
    nodes.iter().for_each(|node| wait::until_equal("the memory to be given back", "0", || node.info("mem_pubsub")));
}

#[test]
fn a_subscription_outlives_failovers_and_a_scale_out_elsewhere() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    let mut subscriber = listener(cluster.primary(0).ports.plain, "SUBSCRIBE news");
    let mut hears_every_node = || {
        cluster.wait_ready();
        for node in cluster.nodes() {
            Wire::to(node.ports.plain).run(&format!("PUBLISH news {}", node.name));
            assert_eq!(payload(&mut subscriber), node.name);
        }
    };
    hears_every_node();
    cluster.fail_over(1, |primary| primary.signal(Signal::KILL));
    hears_every_node();

    // A node that has subscribers and stops answering holds nobody up for good, and misses nothing.
    let mut sleeper = listener(cluster.primary(1).ports.plain, "SUBSCRIBE other");
    let mut publisher = Wire::to(cluster.primary(0).ports.plain);
    assert_eq!(publisher.run("PUBLISH other before"), ":1");
    let frozen = cluster.fail_over(1, |primary| primary.signal(Signal::STOP));
    assert!(publisher.run("PUBLISH other meanwhile").starts_with(':'));
    listener(cluster.primary(0).ports.plain, "SUBSCRIBE more");
    frozen.signal(Signal::CONT);
    assert_eq!([payload(&mut sleeper), payload(&mut sleeper)], ["before", "meanwhile"]);
    hears_every_node();

    cluster.edit("shards: 3, replicasPerShard: 1");
    wait::until("a third shard", || cluster.ring().shards.len() == 3);
    hears_every_node();
}
