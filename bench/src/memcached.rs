//! The memcached port, beside memcached: rates, memory, and the hit ratio while the servers change.

use std::{
    io::{BufRead, Read},
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use ringcache_e2e::{
    local::LocalCluster,
    memcached::Memcached,
    process::{PortBlock, Server, Signal, cpu_time},
    wait,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    load::{CONNECTIONS, Wire, in_turns, key, value},
    report::{Table, fine_millis, grouped, mebibytes},
    servers::{Product, ROOMY, Running},
};

/// Each with as many keys as it is measured with.
const SIZES: [(&str, usize, u64); 3] =
    [("100 B", 100, 1_000_000), ("10 KiB", 10 << 10, 50_000), ("500 KiB", 500 << 10, 1000)];
/// How long each load runs in each round.
const TURN: Duration = Duration::from_millis(250);

/// Both servers with as many threads, and their memcached ports.
fn start_both() -> [(Running, u16, PortBlock); 2] {
    let (threads, ports) =
        (std::env::var("RINGCACHE_THREADS").unwrap_or("2".into()), [(); 2].map(|()| PortBlock::reserve()));
    let [ours, spare] = ports;
    let ringcache = Product::Ringcache.start_with(ROOMY, "LRU", &["--memcached-port", &ours.base.to_string()]);
    let memcached = Product::Memcached.start_with(ROOMY, "LRU", &["-t", &threads]);
    let port = memcached.port();
    [(ringcache, ours.base, ours), (memcached, port, spare)]
}

fn fill(port: u16, keys: u64, value: &[u8]) {
    let mut wire = Wire::to(port);
    for number in 0..keys {
        wire.memcached("set", &key(number), value);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
}

/// Reads a reply to `set`, or to a `gets` that finds all its keys.
fn skip_reply(client: &mut Memcached, line: &mut Vec<u8>, value_bytes: usize) {
    loop {
        line.clear();
        client.0.read_until(b'\n', line).expect("a reply");
        if !line.starts_with(b"VALUE") {
            return assert!(matches!(&line[..], b"END\r\n" | b"STORED\r\n"), "{}", line.escape_ascii());
        }
        std::io::copy(&mut client.0.by_ref().take(value_bytes as u64 + 2), &mut std::io::sink()).expect("a value");
    }
}

/// Requests for each second of the server's CPU time. Every connection has one request on its way.
fn rate(server: &Running, clients: &mut [Memcached], value_bytes: usize, mut request: impl FnMut(&mut Vec<u8>)) -> f64 {
    let (started, before, mut bytes, mut requests) = (Instant::now(), cpu_time(server.pid()), Vec::new(), 0);
    while started.elapsed() < TURN {
        for client in clients.iter_mut() {
            bytes.clear();
            request(&mut bytes);
            client.send(&bytes).expect("the server takes requests");
        }
        clients.iter_mut().for_each(|client| skip_reply(client, &mut bytes, value_bytes));
        requests += clients.len();
    }
    requests as f64 / (cpu_time(server.pid()) - before).as_secs_f64()
}

pub fn rates(scale_down: u64) -> Table {
    let mut table = Table::with_ratio(&["Requests per CPU-second", "ringcache", &Product::Memcached.title()]);
    for (size, value_bytes, keys) in SIZES {
        let (servers, value, keys) = (start_both(), value(value_bytes), keys / scale_down);
        servers.iter().for_each(|(_, port, _)| fill(*port, keys, &value));
        let resident = servers.each_ref().map(|(server, ..)| server.resident_bytes());
        for (name, keys_read) in [("gets of 100 keys", 100), ("gets of one key", 1), ("set", 0)] {
            // Fifty clients that each wait for 50 MB would only measure who buffers more.
            let connections = if keys_read * value_bytes > 8 << 20 { 2 } else { CONNECTIONS };
            let mut clients =
                servers.each_ref().map(|(_, port, _)| Vec::from_iter((0..connections).map(|_| Memcached::to(*port))));
            let rounds = in_turns::<2>(|side| {
                rate(&servers[side].0, &mut clients[side], value_bytes, |out| {
                    let any_key = || key(rand::random_range(0..keys));
                    if keys_read == 0 {
                        out.extend(format!("set {} 0 3600 {value_bytes}\r\n", any_key()).bytes());
                        out.extend_from_slice(&value);
                    } else {
                        out.extend_from_slice(b"gets");
                        (0..keys_read).for_each(|_| out.extend([b" ", any_key().as_bytes()].concat()));
                    }
                    out.extend_from_slice(b"\r\n");
                })
            });
            table.compare_rates(&format!("{name}, {size}"), &rounds);
        }
        let name = format!("Resident memory, {} items of {size}", grouped(keys));
        table.compare(&name, resident.map(mebibytes), resident[0] as f64 / resident[1] as f64);
    }
    table
}

const WARM_KEYS: u64 = 100_000;
const READS_PER_SECOND: u64 = 20_000;
/// After the change has ended, which gives a cold server the time to show.
const AFTERMATH: Duration = Duration::from_secs(5);

/// What an application sees that reads 100 random keys at a time, and stores those that it misses.
#[derive(Default)]
struct Seen {
    reads: u64,
    hits: u64,
    longest_wait: Duration,
}

/// `ports` gives the servers, over which the client spreads its keys by rendezvous hashing. A server that cannot be
/// reached is a miss.
fn watch(ports: impl Fn() -> Vec<u16> + Sync, change: impl FnOnce()) -> Seen {
    let (is_over, value) = (AtomicBool::new(false), value(100));
    let by_server = |keys: Vec<String>| {
        let (ports, mut groups) = (ports(), std::collections::BTreeMap::<_, Vec<_>>::new());
        let server =
            |key: &str| ports.iter().copied().max_by_key(|&port| xxh3_64_with_seed(key.as_bytes(), port.into()));
        keys.into_iter().for_each(|key| groups.entry(server(&key).expect("a server")).or_default().push(key));
        groups
    };
    let store = |client: &mut Memcached, keys: &mut dyn Iterator<Item = &String>| {
        let set = |key| [format!("set {key} 0 0 {} noreply\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat();
        client.send(&keys.flat_map(set).collect::<Vec<_>>())
    };
    for (port, keys) in by_server((0..WARM_KEYS).map(key).collect()) {
        let mut client = Memcached::to(port);
        store(&mut client, &mut keys.iter()).and_then(|()| client.gets(&keys[..1])).expect("the server takes items");
    }
    let read = || {
        let (mut seen, started) = (Seen::default(), Instant::now());
        while !is_over.load(Relaxed) {
            for (port, mut keys) in by_server((0..100).map(|_| key(rand::random_range(0..WARM_KEYS))).collect()) {
                keys.sort();
                keys.dedup();
                let asked = Instant::now();
                let hits = Memcached::connect("127.0.0.1", port).and_then(|mut client| {
                    let items = client.gets(&keys)?;
                    seen.longest_wait = seen.longest_wait.max(asked.elapsed());
                    store(&mut client, &mut keys.iter().filter(|key| !items.contains_key(*key))).map(|()| items.len())
                });
                (seen.reads, seen.hits) = (seen.reads + keys.len() as u64, seen.hits + hits.unwrap_or(0) as u64);
            }
            thread::sleep(
                Duration::from_micros(seen.reads * 1_000_000 / READS_PER_SECOND).saturating_sub(started.elapsed()),
            );
        }
        seen
    };
    thread::scope(|scope| {
        let reader = scope.spawn(read);
        change();
        thread::sleep(AFTERMATH);
        is_over.store(true, Relaxed);
        reader.join().expect("the reader ends")
    })
}

#[derive(Clone, Copy)]
enum Change {
    RollingRestart,
    OneMore,
    Lose(Signal),
}

fn on_ringcache(change: Change) -> Seen {
    let spec = |shards, memory| format!("shards: {shards}, maxMemory: {memory}Mi, memcached: {{enabled: true}}");
    let cluster = LocalCluster::start(&spec(3, 256));
    // As a Service would, it sends the client to a node that is ready.
    let candidates = [cluster.primary(0), cluster.replicas(0).remove(0)];
    let is_ready = |port| {
        ringcache_e2e::local::http()
            .get(format!("http://127.0.0.1:{port}/readyz"))
            .call()
            .is_ok_and(|it| it.status().is_success())
    };
    let entry =
        || wait::until_ok("a ready node", || candidates.iter().find(|node| is_ready(node.ports.metrics)).ok_or(()));
    watch(
        || vec![entry().ports.memcached],
        || {
            match change {
                Change::RollingRestart => cluster.edit(&spec(3, 257)),
                Change::OneMore => cluster.edit(&spec(4, 256)),
                Change::Lose(signal) => {
                    let lost = cluster.fail_over(1, |primary| primary.signal(signal));
                    (signal == Signal::STOP).then(|| lost.signal(Signal::CONT));
                }
            }
            cluster.wait_ready();
        },
    )
}

fn on_memcached(change: Change) -> Seen {
    let (block, is_grown) = (PortBlock::reserve(), AtomicBool::new(false));
    let start =
        |at| Server::start(Command::new("memcached").args(["-l", "127.0.0.1", "-u", "nobody"]), block.base + at);
    let mut servers: Vec<_> = (0..4).map(|at| Some(start(at))).collect();
    let ports = || (0..3 + u16::from(is_grown.load(Relaxed))).map(|at| block.base + at).collect();
    watch(ports, || {
        let restarted = match change {
            Change::OneMore => return is_grown.store(true, Relaxed),
            Change::RollingRestart => 3,
            Change::Lose(_) => 1,
        };
        for at in 0..restarted {
            servers[usize::from(at)].take();
            servers[usize::from(at)] = Some(start(at));
            thread::sleep(Duration::from_secs(2));
        }
    })
}

pub fn warmth() -> Table {
    let mut table = Table::new(&["Hit ratio", "ringcache", &Product::Memcached.title(), "ringcache's longest wait"]);
    for (name, change) in [
        ("A rolling restart", Change::RollingRestart),
        ("From three servers to four", Change::OneMore),
        ("A server is killed", Change::Lose(Signal::KILL)),
        ("A server freezes, and is replaced", Change::Lose(Signal::STOP)),
    ] {
        let seen = [on_ringcache(change), on_memcached(change)];
        let ratios = seen.each_ref().map(|seen| format!("{:.1}%", 100.0 * seen.hits as f64 / seen.reads as f64));
        table.row(name, ratios.into_iter().chain([fine_millis(seen[0].longest_wait.as_secs_f64())]));
    }
    table
}
