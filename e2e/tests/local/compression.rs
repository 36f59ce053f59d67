//! `compression: Auto` in running servers.

use ringcache_e2e::{
    local::{LocalCluster, Node, http},
    process::Signal,
    wait,
};
use tempfile::TempDir;

use crate::{
    scripts::keys_in_two_shards,
    standalone,
    wire::{Wire, encode},
};

fn document(number: usize) -> String {
    let lines = ["paper, recycled", "ink, black", "envelopes with a window", "labels for parcels"]
        .map(|item| format!(r#"{{"description":"{item}","quantity":{},"taxClass":"standard"}}"#, number % item.len()));
    format!(
        r#"{{"invoiceNumber":{number},"currency":"EUR","paymentTerms":"30 days net","lines":[{}]}}"#,
        lines.join(",")
    )
}

fn fill(port: u16, numbers: std::ops::Range<usize>) {
    let mut wire = Wire::to(port);
    for chunk in numbers.collect::<Vec<_>>().chunks(500) {
        wire.write(
            &chunk.iter().flat_map(|&it| encode(&["SET", &format!("k{it}"), &document(it)])).collect::<Vec<_>>(),
        );
        chunk.iter().for_each(|_| assert_eq!(wire.reply(), "+OK"));
    }
}

#[track_caller]
fn assert_holds(port: u16, count: usize) {
    let mut wire = Wire::to(port);
    wire.expect(&[("DBSIZE", &format!(":{count}"))]);
    for (number, expected) in (0..count).step_by(97).map(|number| (number, document(number))) {
        assert_eq!(
            wire.run(&format!("GET k{number}")),
            format!("${} {}", expected.len(), expected.as_bytes().escape_ascii())
        );
    }
}

fn ratio(node: &Node) -> f64 {
    let url = format!("http://127.0.0.1:{}/metrics", node.ports.metrics);
    let page = http().get(url).call().unwrap().body_mut().read_to_string().unwrap();
    page.lines().find_map(|line| line.strip_prefix("cache_compression_ratio ")).unwrap().parse().unwrap()
}

#[test]
fn every_string_command_sees_the_plain_bytes() {
    let [(plain, _plain_ports), (compressing, _ports)] = ["off", "auto"].map(|it| standalone(&["--compression", it]));
    [&plain, &compressing].into_iter().for_each(|server| fill(server.port, 0..10_000));
    let mut wires = [Wire::to(plain.port), Wire::to(compressing.port)];
    let commands = [
        "GET @",
        "STRLEN @",
        "GETRANGE @ 5 40",
        "MGET @ @",
        "GETEX @ EX 100",
        "GETDEL @",
        "GETSET @ x",
        "SET @ x GET",
        "APPEND @ x",
        "SETRANGE @ 9 x",
        "INCR @",
        "INCRBYFLOAT @ 1",
        "BITCOUNT @",
        "BITPOS @ 0 3",
        "GETBIT @ 77",
        "SETBIT @ 77 1",
        "BITFIELD @ INCRBY u8 80 1",
        "BITOP NOT other @",
        "LCS @ k1000 LEN",
        "RENAME @ other",
        "COPY @ other REPLACE",
        "MOVE @ 3",
        "LEASE.GET @",
        "OBJECT ENCODING @",
        "TYPE @",
        "SADD @ x",
    ];
    for (at, command) in commands.into_iter().enumerate() {
        let key = format!("k{at}");
        let usage = |wire: &mut Wire| wire.run(&format!("MEMORY USAGE {key}"))[1..].parse::<usize>().unwrap();
        wait::until("the value to be compressed", || 2 * usage(&mut wires[1]) < usage(&mut wires[0]));
        for line in [command.replace('@', &key), format!("MGET {key} other")] {
            let [expected, actual] = wires.each_mut().map(|wire| wire.run(&line));
            assert_eq!(actual, expected, "{line}");
        }
    }
}

#[test]
fn twice_max_memory_survives_failovers_a_scale_out_a_restart_and_switching_off() {
    const COUNT: usize = 50_000;
    let folder = TempDir::new().unwrap();
    let spec = |shards, compression| format!("shards: {shards}, maxMemory: 8Mi, compression: {compression}");
    let start = |spec: String| LocalCluster::start_with(&spec, &["--data-dir", folder.path().to_str().unwrap()]);
    let cluster = start(spec(1, "Off"));
    let port = |cluster: &LocalCluster| cluster.primary(0).ports.plain;
    fill(port(&cluster), 0..10_000);
    cluster.edit(&spec(1, "Auto"));
    wait::until("both nodes to compress", || cluster.nodes().iter().all(|node| ratio(node) > 2.0));
    fill(port(&cluster), 10_000..COUNT);
    assert!(COUNT * document(0).len() > 16 << 20);

    // The first replica followed the log. The second is the old primary, which has had a full copy since.
    let fail_over_twice = |cluster: &LocalCluster| {
        for _ in 0..2 {
            cluster.wait_until_replicated(0);
            cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
            cluster.wait_ready();
            assert_holds(port(cluster), COUNT);
        }
    };
    fail_over_twice(&cluster);
    drop(cluster);
    let cluster = start(spec(1, "Auto"));
    assert_holds(port(&cluster), COUNT);

    cluster.edit(&spec(1, "Off"));
    wait::until("the setting", || cluster.ring().settings.compression == Default::default());
    fail_over_twice(&cluster);

    cluster.edit(&spec(2, "Auto"));
    wait::until("a second shard", || cluster.ring().shards.get(1).is_some_and(|shard| !shard.slots.is_empty()));
    cluster.wait_ready();
    assert_holds(port(&cluster), COUNT);
    assert!(cluster.nodes().iter().all(|node| ratio(node) > 2.0));
}

#[test]
fn shards_with_unlike_values_fit_into_one_as_they_were_held() {
    const EACH: usize = 20_000;
    let card = |number| {
        format!(
            "<div class=\"product-card shadow rounded\"><h2>Product {number}</h2><a href=\"/catalogue/items/{number}\">View \
             details</a><button type=\"submit\">Add to basket</button><p>Free delivery on orders over twenty pounds; returns \
             are accepted within thirty days of purchase, in the box that the goods came in</p></div>"
        )
    };
    let spec = |shards| format!("shards: {shards}, replicasPerShard: 0, maxMemory: 10Mi, compression: Auto");
    let cluster = LocalCluster::start(&spec(2));
    let mut wire = Wire::to(cluster.primary(0).ports.plain);
    for (tag, value) in keys_in_two_shards(&cluster, "t").iter().zip([document, card]) {
        for first in (0..EACH).step_by(500) {
            let requests = (first..first + 500).flat_map(|it| encode(&["SET", &format!("{{{tag}}}{it}"), &value(it)]));
            wire.write(&requests.collect::<Vec<_>>());
            (0..500).for_each(|_| assert_eq!(wire.reply(), "+OK"));
        }
    }
    wait::until("both to be compressed", || cluster.nodes().iter().all(|node| ratio(node) > 3.0));
    cluster.edit(&spec(1));
    wait::until("one shard", || cluster.ring().shards.len() == 1);
    wire.expect(&[("DBSIZE", &format!(":{}", 2 * EACH))]);
}
