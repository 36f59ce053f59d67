//! Replays traces through real servers. Each request reads a key and stores it if it is missing, in one command, so
//! that requests can be pipelined and still happen in the trace's order.

use crate::{
    load::{Wire, value},
    report::{Table, grouped},
    servers::{Product, ROOMY, Running},
    traces::Trace,
};

const POLICIES: [&str; 5] = ["LRU", "LFU", "ARC", "S3FIFO", "Adaptive"];
const PIPELINE: usize = 1000;
/// memcached's limit is in whole mebibytes, from two, so small capacities need large entries.
const BYTES_PER_ENTRY: u64 = 2048;
const VALUE_BYTES: usize = 1900;

/// The percentage of hits. Pipelines take turns over the connections, one at a time.
fn replay(product: Product, server: &Running, trace: &Trace, value: &[u8], connections: usize) -> f64 {
    let mut wires: Vec<_> = (0..connections).map(|_| Wire::to(server.port())).collect();
    let (keys, mut hits): (Vec<_>, u64) = (trace.text.lines().collect(), 0);
    for (turn, pipeline) in keys.chunks(PIPELINE).enumerate() {
        let wire = &mut wires[turn % connections];
        for key in pipeline {
            match product {
                // Here a refused SET is a use only if it reads. Valkey would count one that reads as two.
                Product::Ringcache => wire.resp(&[b"SET", key.as_bytes(), value, b"NX", b"GET"], &[]),
                Product::Valkey | Product::Redis => wire.resp(&[b"SET", key.as_bytes(), value, b"NX"], &[]),
                Product::Memcached => wire.memcached("add", key, value),
            }
        }
        let missed = |reply: &[u8]| match product {
            Product::Ringcache => reply == b"$-1",
            Product::Valkey | Product::Redis => reply == b"+OK",
            Product::Memcached => reply == b"STORED",
        };
        wire.exchange(|reply| hits += u64::from(!missed(reply)));
    }
    100.0 * hits as f64 / keys.len() as f64
}

/// With a limit in entries, and the distance from the reference in brackets where there is one.
pub fn by_entries(traces: &[Trace]) -> Table {
    let mut table = Table::new(&[&["Trace", "Entries", "Threads"], &POLICIES[..]].concat());
    for (trace, case) in traces.iter().flat_map(|trace| trace.cases.iter().map(move |case| (trace, case))) {
        for threads in [1, 4] {
            let flags = ["--threads", &threads.to_string(), "--max-entries", &case.capacity.to_string()];
            let cells = POLICIES.iter().enumerate().map(|(column, policy)| {
                let server = Product::Ringcache.start_with(ROOMY, policy, &flags);
                let ratio = replay(Product::Ringcache, &server, trace, b"x", threads);
                // Adding zero turns a rounded -0 into 0.
                let distance = |reference: f64| ((ratio - reference) * 100.0).round() / 100.0 + 0.0;
                let reference = case.reference.and_then(|ratios| ratios.get(column).copied());
                let distance = reference.map(|reference| format!(" ({:+.2})", distance(reference)));
                format!("{ratio:.2}{}", distance.unwrap_or_default())
            });
            table.row(&trace.name, [grouped(case.capacity), threads.to_string()].into_iter().chain(cells));
        }
    }
    table
}

/// At each trace's smallest and largest capacity, as a limit in bytes: the points that twice the memory adds to the hit ratio,
/// and in brackets how far `cache_capacity_misses_total` is from that.
pub fn capacity_misses(traces: &[Trace]) -> Table {
    let (mut table, value) = (Table::new(&[&["Trace", "Memory"], &POLICIES[..]].concat()), value(200));
    for trace in traces {
        for case in [trace.cases.first(), trace.cases.last()].into_iter().flatten() {
            let max_bytes = case.capacity * 256;
            let cells = POLICIES.map(|policy| {
                let servers = [max_bytes, 2 * max_bytes].map(|bytes| Product::Ringcache.start_with(bytes, policy, &[]));
                let [small, large] = servers.each_ref().map(|it| replay(Product::Ringcache, it, trace, &value, 1));
                let url = format!("http://127.0.0.1:{}/metrics", servers[0].port() + 1);
                let page =
                    ringcache_e2e::local::http().get(url).call().and_then(|mut it| it.body_mut().read_to_string());
                let count = |line: &str| line.strip_prefix("cache_capacity_misses_total ")?.parse::<f64>().ok();
                let misses = page.expect("the metrics").lines().find_map(count).expect("the metric");
                let estimate = 100.0 * misses / trace.text.lines().count() as f64;
                format!("{:.1} ({:+.1})", large - small, estimate - (large - small))
            });
            table.row(&trace.name, [format!("{} KiB", grouped(max_bytes >> 10))].into_iter().chain(cells));
        }
    }
    table
}

pub fn by_memory(traces: &[Trace]) -> Table {
    let peers = [(Product::Valkey, "LRU"), (Product::Valkey, "LFU"), (Product::Memcached, "LRU")];
    let (valkey, memcached) = (Product::Valkey.title(), Product::Memcached.title());
    let titles = [&format!("{valkey} `allkeys-lru`"), "`allkeys-lfu`", &memcached];
    let mut table = Table::new(&[&["Trace", "Memory"], &POLICIES[..], &titles].concat());
    // Valkey alone counts what it uses when empty toward its limit.
    let (valkey_base, value) = (Product::Valkey.start().number("used_memory"), value(VALUE_BYTES));
    for (trace, case) in traces.iter().flat_map(|trace| trace.cases.iter().map(move |case| (trace, case))) {
        let mebibytes = (case.capacity * BYTES_PER_ENTRY).div_ceil(1 << 20).max(2);
        let contenders = POLICIES.map(|policy| (Product::Ringcache, policy)).into_iter().chain(peers);
        let cells = contenders.map(|(product, policy)| {
            let max_bytes = (mebibytes << 20) + if product == Product::Valkey { valkey_base } else { 0 };
            format!("{:.2}", replay(product, &product.start_with(max_bytes, policy, &[]), trace, &value, 1))
        });
        table.row(&trace.name, [format!("{mebibytes} MiB")].into_iter().chain(cells));
    }
    table
}
