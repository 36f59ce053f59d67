//! The real binaries on loopback: one node alone, and clusters under `cache-operator local`.

mod addresses;
mod blocking;
mod compression;
mod differential;
mod evict_only;
mod eviction;
mod failover;
mod http;
mod insights;
mod kinds;
mod leases;
mod limits;
mod long_strings;
mod memcached;
mod memory;
mod memory_of_work;
mod messages;
mod monitoring;
mod nearest;
mod notifications;
mod operator;
mod promises;
mod protocol;
mod resident;
mod scaling;
mod scripts;
mod security;
mod snapshots;
mod status;
mod streams;
mod tools;
mod tracking;
mod users;
mod wire;

use std::{process::Command, time::Duration};

use ringcache_e2e::process::{PortBlock, Server, binary, conda_program};

const KEYS: usize = 20_000;
const PACE: Duration = Duration::from_millis(1);
/// For tests that expect hits. With the default timeout, a machine that is busy for a moment turns them into misses.
const PATIENT_MEMCACHED: &str = "memcached: {enabled: true, readTimeout: 5s}";

/// A `cache-server` with no cluster. Its HTTP port is the one after its RESP port.
fn standalone(flags: &[&str]) -> (Server, PortBlock) {
    standalone_in(&[], flags)
}

fn standalone_in(environment: &[(&str, &str)], flags: &[&str]) -> (Server, PortBlock) {
    let ports = PortBlock::reserve();
    let mut command = Command::new(binary("cache-server"));
    command.envs(environment.iter().copied());
    command.args(["--log-level=warn", "--http-port", &(ports.base + 1).to_string()]).args(flags);
    (Server::start(&mut command, ports.base), ports)
}

/// A real Redis of the release that ringcache follows. The first call on a machine installs it.
fn real_redis() -> (Server, PortBlock) {
    real_server("redis")
}

/// The server of one of the packages of `scripts/conda-package`.
fn real_server(package: &str) -> (Server, PortBlock) {
    let program = conda_program(package, if package == "valkey" { "valkey-server" } else { "redis-server" });
    let (ports, mut command) = (PortBlock::reserve(), Command::new(program));
    // SORT follows the locale in Redis.
    command.args(["--bind", "127.0.0.1", "--save", ""]).env("LC_ALL", "C");
    // Redis looks at the timeouts of blocked clients this many times a second.
    command.args(["--hz", "500"]);
    (Server::start(&mut command, ports.base), ports)
}
