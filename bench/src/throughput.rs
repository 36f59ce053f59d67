//! Rates. The load generator saturates first, so the measure is requests for each second of the server's CPU time.

use std::path::Path;

use ringcache_topology::Slot;

use crate::{
    chart,
    load::{AN_HOUR, CONNECTIONS, KEYS, Load, VALUE_BYTES, Wire, fill, in_turns, key},
    report::{Table, grouped},
    servers::{Cluster, Product, Running},
};

fn filled(product: Product, keys: u64, value_bytes: usize) -> Running {
    let server = product.start();
    fill(server.port(), 0..keys, value_bytes, AN_HOUR);
    server
}

fn rate(load: Load, server: &Running) -> f64 {
    load.per_cpu_second(server.port(), &[server.pid()])
}

pub fn one_node(scale_down: u64, chart_file: Option<&Path>) -> Table {
    let products = [Product::Ringcache, Product::Valkey, Product::Redis];
    let [ours, valkey, redis] = products.map(Product::title);
    let mut table = Table::with_ratio(&["Requests per CPU-second", &ours, &valkey, &redis]);
    let mut rows = Vec::new();
    let small = [("GET", 32), ("SET", 32), ("GET", 1), ("SET", 1), ("MGET", 8)];
    let sizes = [(VALUE_BYTES, "64 B"), (1 << 10, "1 KiB"), (16 << 10, "16 KiB"), (512 << 10, "512 KiB")];
    for (value_bytes, size) in sizes {
        // Large values get fewer keys and requests, so that they take a gigabyte and about as long as the others.
        let keys = KEYS.min((1 << 30) / value_bytes as u64).div_ceil(scale_down);
        let servers = products.map(|product| filled(product, keys, value_bytes));
        for &(command, pipeline) in if value_bytes == VALUE_BYTES { &small[..] } else { &small[2..4] } {
            let load = Load { keys, value_bytes, ..Load::new(command, pipeline, scale_down) };
            let load = Load { requests: load.requests.min(keys.max(CONNECTIONS as u64)), ..load };
            let rounds = in_turns::<3>(|turn| rate(load, &servers[turn]));
            let name = match (command, pipeline) {
                ("MGET", _) => format!("MGET of 10, pipeline {pipeline}, {size}"),
                (_, 1) => format!("{command}, no pipeline, {size}"),
                _ => format!("{command}, pipeline {pipeline}, {size}"),
            };
            table.compare_rates(&name, &rounds);
            rows.push((name, rounds.rates()));
        }
    }
    if let Some(file) = chart_file {
        let svg = chart::bars("Requests per second of server CPU time", [&ours, &valkey, &redis], &rows);
        std::fs::write(file, svg).expect("the chart can be written");
    }
    table
}

/// Stores a million hashes of four fields, and one sorted set of a million.
fn with_collections(product: Product, keys: u64) -> Running {
    let server = filled(product, keys, VALUE_BYTES);
    let mut wire = Wire::to(server.port());
    for (number, name) in (0..keys).map(|number| (number.to_string(), key(number))) {
        let fields: [&[u8]; 8] = [b"name", b"Ada", b"city", b"London", b"plan", b"free", b"visits", b"1"];
        wire.resp(&[b"HSET", format!("hash:{name}").as_bytes()], &fields);
        wire.resp(&[b"ZADD", b"ranking", number.as_bytes(), name.as_bytes()], &[]);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
    server
}

pub fn collections(scale_down: u64) -> Table {
    let products = [Product::Ringcache, Product::Valkey, Product::Redis];
    let [ours, valkey, redis] = products.map(Product::title);
    let mut table = Table::with_ratio(&["Pipeline 32, per CPU-second", &ours, &valkey, &redis]);
    let servers = products.map(|product| with_collections(product, KEYS / scale_down));
    for (name, command, share) in [
        ("HSET, in a million hashes of four fields", "HSET hash:key:__rand_int__ visits __rand_int__", 2),
        ("HGET, in the same", "HGET hash:key:__rand_int__ city", 2),
        ("ZADD, to one set of a million", "ZADD ranking __rand_int__ key:__rand_int__", 10),
        ("EVAL of one GET", "EVAL return(redis.call('GET',KEYS[1])) 1 key:__rand_int__", 5),
    ] {
        let load = Load::new(command, 32, scale_down);
        let rounds = in_turns::<3>(|turn| rate(Load { requests: load.requests / share, ..load }, &servers[turn]));
        table.compare_rates(name, &rounds);
    }
    table
}

pub fn writes(scale_down: u64) -> Table {
    let mut table = Table::with_ratio(&["SET at pipeline 32, per CPU-second", "ringcache", &Product::Valkey.title()]);
    let load = Load::new("SET", 32, scale_down);
    {
        let (ours, valkey) = (Cluster::start(1, 1), filled(Product::Valkey, load.keys, VALUE_BYTES));
        fill(ours.port, 0..load.keys, VALUE_BYTES, AN_HOUR);
        let _replica = valkey.valkey_replica();
        let rounds = in_turns::<2>(|turn| match turn {
            0 => load.per_cpu_second(ours.port, &ours.primaries),
            _ => rate(load, &valkey),
        });
        table.compare_rates("One replica attached", &rounds);
    }

    // Keys come from a hundred times as many as fit, so nearly every write evicts.
    let load = Load { keys: 100 * load.keys, requests: load.requests / 2, ..load };
    let full = |product: Product, policy| {
        let server = product.start_with((96 << 20) / scale_down + (4 << 20), policy, &[]);
        while server.number("evicted_keys") == 0 {
            load.run(server.port());
        }
        server
    };
    let policies = ["LRU", "LFU", "ARC", "S3FIFO", "Adaptive"];
    let (ours, valkey) = (policies.map(|policy| full(Product::Ringcache, policy)), full(Product::Valkey, "LRU"));
    let rounds = in_turns::<6>(|turn| rate(load, ours.get(turn).unwrap_or(&valkey)));
    for (turn, policy) in policies.into_iter().enumerate() {
        table.compare_rates(&format!("Full and evicting, {policy}"), &rounds.pair([turn, policies.len()]));
    }
    table
}

pub fn forwarding(scale_down: u64) -> Table {
    let one_valkey = format!("One {}", Product::Valkey.title());
    let mut table = Table::with_ratio(&["Pipeline 32, per CPU-second of all nodes", "Three shards", &one_valkey]);
    let (ours, valkey) = (Cluster::start(3, 0), filled(Product::Valkey, KEYS / scale_down, VALUE_BYTES));
    fill(ours.port, 0..KEYS / scale_down, VALUE_BYTES, AN_HOUR);
    for command in ["GET", "SET"] {
        let load = Load::new(command, 32, scale_down);
        let rounds = in_turns::<2>(|turn| match turn {
            0 => load.per_cpu_second(ours.port, &ours.primaries),
            _ => rate(load, &valkey),
        });
        table.compare_rates(command, &rounds);
    }
    table
}

/// The load generator is the default user, whose rules are checked like any other's.
pub fn users(scale_down: u64) -> Table {
    let mut table = Table::with_ratio(&["Pipeline 32, per CPU-second", "With rules", "With no users"]);
    let file = tempfile::NamedTempFile::new().expect("a temporary file");
    let rules = "user default on nopass %R~catalog:* ~shop:* ~key:* db=0,1 +@all -@admin +config";
    std::fs::write(&file, rules).expect("the file can be written");
    let flags = ["--users-file", &file.path().to_string_lossy()];
    let servers = [&flags[..], &[]].map(|flags| Product::Ringcache.start_with(crate::servers::ROOMY, "LRU", flags));
    servers.iter().for_each(|server| fill(server.port(), 0..KEYS / scale_down, VALUE_BYTES, AN_HOUR));
    for command in ["GET", "SET"] {
        table.compare_rates(command, &in_turns::<2>(|turn| rate(Load::new(command, 32, scale_down), &servers[turn])));
    }
    table
}

pub fn size(scale_down: u64) -> Table {
    let keys = [10 * KEYS / scale_down, KEYS / scale_down];
    let [many, few] = keys.map(|keys| format!("{} keys", grouped(keys)));
    let mut table = Table::with_ratio(&["ringcache", &many, &few]);
    let servers = [(); 2].map(|()| Product::Ringcache.start());
    let bytes = [0, 1].map(|turn| {
        let empty = servers[turn].resident_bytes();
        fill(servers[turn].port(), 0..keys[turn], VALUE_BYTES, AN_HOUR);
        (servers[turn].resident_bytes() - empty) as f64 / keys[turn] as f64
    });
    let cells = bytes.map(|bytes| format!("{bytes:.0}"));
    table.compare("Resident bytes added per key", cells, bytes[0] / bytes[1]);
    for command in ["GET", "SET"] {
        let load = Load::new(command, 32, scale_down);
        let rounds = in_turns::<2>(|turn| rate(Load { keys: keys[turn], ..load }, &servers[turn]));
        let name = format!("{command} at pipeline 32, per CPU-second");
        table.compare_rates(&name, &rounds);
    }
    table
}

pub fn across_shards(scale_down: u64) -> Table {
    const TRANSFER: &str = "EVAL redis.call('DECR',KEYS[1])return(redis.call('INCR',KEYS[2])) 2";
    let mut table = Table::with_ratio(&["CPU of all primaries for one call", "Two shards", "One shard"]);
    let cluster = Cluster::start(2, 0);
    let ring = cluster.local.ring();
    let owner = |tag: &String| ring.owner(Slot::of(tag.as_bytes())).map(|shard| shard.id.0);
    let [here, there] = [0, 1].map(|shard| (0..).map(|n| format!("t{n}")).find(|tag| owner(tag) == Some(shard)));
    let (here, there) = (here.expect("a tag"), there.expect("a tag"));
    let mut wire = Wire::to(cluster.port);
    for _ in 0..1_000_000 / scale_down {
        wire.resp(&[b"RPUSH", format!("{{{here}}}jobs").as_bytes(), &[b'x'; VALUE_BYTES]], &[]);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
    for (name, command) in [
        ("A script that moves money", format!("{TRANSFER} {{{here}}}from:__rand_int__ {{TAG}}to:__rand_int__")),
        ("LMOVE from a list of up to a million", format!("LMOVE {{{here}}}jobs {{TAG}}taken LEFT RIGHT")),
    ] {
        let commands = [&there, &here].map(|tag| &*command.replace("TAG", tag).leak());
        let rounds = in_turns::<2>(|turn| {
            let load = Load { requests: 20_000 / scale_down, ..Load::new(commands[turn], 1, scale_down) };
            load.per_cpu_second(cluster.port, &cluster.primaries)
        });
        let rates = rounds.rates();
        table.compare(name, rates.map(|rate| format!("{:.0} µs", 1e6 / rate)), rates[1] / rates[0]);
    }
    table
}
