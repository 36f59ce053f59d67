//! One server on one core and `redis-benchmark` on another. The load generator saturates first, so the measure is
//! requests for each second of the server's CPU time.

use std::process::Command;

use ringcache_e2e::process::{PortBlock, Server, binary, cpu_time, memory_bytes};

use crate::{heading, median};

const KEYS: u64 = 1_000_000;
const ROUNDS: usize = 3;
const VALUE: [u8; 64] = [b'x'; 64];

fn start(program: &std::ffi::OsStr, flags: &[&str], port: u16) -> Server {
    let server = Server::start(Command::new("taskset").args(["-c", "0"]).arg(program).args(flags), port);
    let mut connection = server.connect();
    for first in (0..KEYS).step_by(1000) {
        let mut pipeline = redis::pipe();
        // The names that redis-benchmark makes up.
        (first..first + 1000).for_each(|n| _ = pipeline.set_ex(format!("key:{n:012}"), &VALUE[..], 3600));
        pipeline.exec(&mut connection).expect("the keys can be stored");
    }
    server
}

fn rate(server: &Server, test: &str, pipeline: u64, requests: u64) -> u64 {
    let before = cpu_time(server.child.id());
    let load = format!(
        "-c 1 redis-benchmark -q -p {} -t {test} -P {pipeline} -n {requests} -r {KEYS} -d 64 -c 50",
        server.port
    );
    assert!(Command::new("taskset").args(load.split(' ')).output().expect("taskset runs").status.success());
    (requests as f64 / (cpu_time(server.child.id()) - before).as_secs_f64()) as u64
}

pub fn run() {
    let ports = PortBlock::reserve();
    let peer_flags = ["--bind", "127.0.0.1", "--save", ""];
    let servers = [
        start(binary("cache-server").as_os_str(), &["--threads=1", "--http-port=0", "--log-level=warn"], ports.base),
        start("redis-server".as_ref(), &peer_flags, ports.base + 1),
        start("valkey-server".as_ref(), &peer_flags, ports.base + 2),
    ];
    let version = |index: usize, field| ringcache_e2e::process::info(&mut servers[index].connect(), field);
    let peers = [format!("Redis {}", version(1, "redis_version")), format!("Valkey {}", version(2, "valkey_version"))];
    heading(&["", "ringcache", &peers[0], &peers[1], "Against the better peer"]);
    let [ours, redis, valkey] = servers.each_ref().map(|server| memory_bytes(server.child.id(), "VmRSS") / KEYS);
    println!(
        "| Resident bytes per key, with a TTL | {ours} | {redis} | {valkey} | {:.2}× |",
        ours as f64 / redis.min(valkey) as f64
    );

    for (test, pipeline, requests) in
        [("GET", 32, 1_500_000), ("SET", 32, 1_500_000), ("GET", 1, 100_000), ("SET", 1, 100_000)]
    {
        let rounds = [(); ROUNDS].map(|()| servers.each_ref().map(|server| rate(server, test, pipeline, requests)));
        let [ours, redis, valkey] = [0, 1, 2].map(|server| median(rounds.map(|round| round[server])) / 1000);
        let ratio = ours as f64 / redis.max(valkey) as f64;
        println!("| {test}, pipeline {pipeline}, per CPU-second | {ours}k | {redis}k | {valkey}k | {ratio:.2}× |");
    }
}
