//! Latency at a fixed rate. It counts from when a request was due, so a slow server cannot hide by slowing the load.

use std::{
    collections::VecDeque,
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use crate::{
    load::{AN_HOUR, CONNECTIONS, Load, VALUE_BYTES, encode, fill, in_turns, key, medians, socket},
    report::{Table, grouped},
    servers::Product,
};

const SECONDS: f64 = 4.0;
/// `$64`, the value, and two line breaks.
const REPLY_BYTES: usize = VALUE_BYTES + 7;

struct Client {
    socket: TcpStream,
    /// When each request that is not yet answered was due.
    due: VecDeque<Instant>,
    unmatched_bytes: usize,
}

impl Client {
    fn collect(&mut self, latencies: &mut Vec<Duration>) {
        match self.socket.read(&mut [0; 1024]) {
            Ok(0) => panic!("the server hung up"),
            Ok(bytes) => self.unmatched_bytes += bytes,
            Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
        }
        latencies.extend(self.due.drain(..self.unmatched_bytes / REPLY_BYTES).map(|due| due.elapsed()));
        self.unmatched_bytes %= REPLY_BYTES;
    }
}

/// The latencies of evenly spaced GETs, the shortest first.
fn paced(port: u16, keys: u64, rate: f64, requests: usize) -> Vec<Duration> {
    let connect = |_| Client { socket: socket(port), due: VecDeque::new(), unmatched_bytes: 0 };
    let mut clients: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    clients.iter().for_each(|client| client.socket.set_nonblocking(true).expect("socket options"));
    let (mut latencies, mut request, mut sent) = (Vec::with_capacity(requests), Vec::new(), 0);
    // The server gets a moment to accept the connections.
    let started = Instant::now() + Duration::from_millis(100);
    while latencies.len() < requests {
        assert!(started.elapsed().as_secs_f64() < SECONDS + 60.0, "replies are missing");
        let due = || started + Duration::from_secs_f64(sent as f64 / rate);
        if sent < requests && due() <= Instant::now() {
            let client = &mut clients[sent % CONNECTIONS];
            request.clear();
            encode(&mut request, [b"GET", key(rand::random_range(0..keys)).as_bytes()].into_iter());
            client.socket.write_all(&request).expect("the server takes requests");
            client.due.push_back(due());
            sent += 1;
        }
        // Only the longest wait is looked at, or a backlog would slow the sending.
        let waiting = clients.iter_mut().filter(|client| !client.due.is_empty());
        if let Some(client) = waiting.min_by_key(|client| client.due[0]) {
            client.collect(&mut latencies);
        }
    }
    latencies.sort_unstable();
    latencies
}

pub fn run(scale_down: u64) -> Table {
    let load = Load::new("GET", 1, scale_down);
    let servers = [Product::Ringcache, Product::Valkey].map(Product::start);
    servers.iter().for_each(|server| fill(server.port(), 0..load.keys, VALUE_BYTES, AN_HOUR));
    let [rate] = in_turns(|_| load.run(servers[1].port()) / 2.0).rates();
    let requests = (rate * SECONDS) as usize / scale_down as usize + 100;

    let heading = format!("GET at {} a second", grouped(rate as u64));
    let mut table = Table::with_ratio(&[&heading, "ringcache", &Product::Valkey.title()]);
    let mut latencies = Vec::new();
    // Each run serves two turns: its median, and then its 99th percentile.
    let [our_p50, our_p99, their_p50, their_p99] = medians::<4, 9>(|turn| {
        if turn % 2 == 0 {
            latencies = paced(servers[turn / 2].port(), load.keys, rate, requests);
        }
        latencies[requests * [50, 99][turn % 2] / 100].as_secs_f64() * 1e6
    });
    for (name, micros) in [("p50", [our_p50, their_p50]), ("p99", [our_p99, their_p99])] {
        table.compare(name, micros.map(|micros| format!("{micros:.0} µs")), micros[0] / micros[1]);
    }
    table
}
