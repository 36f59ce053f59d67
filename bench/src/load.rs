//! Load for a server on loopback: `redis-benchmark` for rates, and a plain socket for what that cannot do.

use std::{
    io::{BufRead, BufReader, Write},
    net::{Ipv4Addr, TcpStream},
    ops::Range,
    process::Command,
    time::{Duration, Instant},
};

use ringcache_e2e::process::cpu_time;

pub const KEYS: u64 = 1_000_000;
pub const VALUE_BYTES: usize = 64;
pub const CONNECTIONS: usize = 50;
pub const AN_HOUR: &[&[u8]] = &[b"EX", b"3600"];
const TIMEOUT: Duration = Duration::from_secs(60);
const FILL_PIPELINE: usize = 128;

/// The names that `redis-benchmark` makes up, of 16 bytes.
pub fn key(number: u64) -> String {
    format!("key:{number:012}")
}

pub fn socket(port: u16) -> TcpStream {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("the server accepts connections");
    socket.set_nodelay(true).and_then(|()| socket.set_read_timeout(Some(TIMEOUT))).expect("socket options");
    socket
}

pub fn encode<'w>(out: &mut Vec<u8>, words: impl Iterator<Item = &'w [u8]> + Clone) {
    write!(out, "*{}\r\n", words.clone().count()).ok();
    for word in words {
        write!(out, "${}\r\n", word.len()).ok();
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

/// Pipelines requests in RESP or in memcached's text protocol. Values hold no line breaks.
pub struct Wire {
    socket: BufReader<TcpStream>,
    requests: Vec<u8>,
    pending: usize,
}

impl Wire {
    pub fn to(port: u16) -> Self {
        Self { socket: BufReader::with_capacity(64 << 10, socket(port)), requests: Vec::new(), pending: 0 }
    }

    pub fn resp(&mut self, words: &[&[u8]], more: &[&[u8]]) {
        encode(&mut self.requests, words.iter().chain(more).copied());
        self.pending += 1;
    }

    /// `set` or `add`, for an hour.
    pub fn memcached(&mut self, command: &str, key: &str, value: &[u8]) {
        write!(self.requests, "{command} {key} 0 3600 {}\r\n", value.len()).ok();
        self.requests.extend_from_slice(value);
        self.requests.extend_from_slice(b"\r\n");
        self.pending += 1;
    }

    /// Sends the requests, and shows the first line of each reply. An error reply ends the benchmark.
    pub fn exchange(&mut self, mut reply: impl FnMut(&[u8])) {
        self.socket.get_mut().write_all(&self.requests).expect("the server takes requests");
        self.requests.clear();
        let mut line = Vec::new();
        for _ in 0..std::mem::take(&mut self.pending) {
            line.clear();
            assert!(self.socket.read_until(b'\n', &mut line).expect("a reply") > 0, "the server hung up");
            assert!(line[0] != b'-' && !line.windows(5).any(|it| it == b"ERROR"), "{}", line.escape_ascii());
            if line[0] == b'$' && line[1] != b'-' {
                self.socket.skip_until(b'\n').expect("a value");
            }
            reply(line.trim_ascii_end());
        }
    }

    /// Sends once there is a pipeline's worth.
    pub fn send_if_full(&mut self) {
        if self.pending >= FILL_PIPELINE || self.requests.len() >= 256 << 10 {
            self.exchange(|_| ());
        }
    }
}

/// Letters that do not compress.
pub fn value(bytes: usize) -> Vec<u8> {
    (0..bytes).map(|_| rand::random_range(b'0'..=b'z')).collect()
}

/// `options` are those of SET.
pub fn fill(port: u16, keys: Range<u64>, value_bytes: usize, options: &[&[u8]]) {
    let (mut wire, value) = (Wire::to(port), value(value_bytes));
    for number in keys {
        wire.resp(&[b"SET", key(number).as_bytes(), &value], options);
        wire.send_if_full();
    }
    wire.exchange(|_| ());
}

/// One run of `redis-benchmark`, on random keys.
#[derive(Clone, Copy)]
pub struct Load {
    /// GET, SET, MGET of ten keys, or a whole command as `redis-benchmark` takes it.
    pub command: &'static str,
    pub pipeline: u64,
    pub requests: u64,
    pub keys: u64,
    pub value_bytes: usize,
}

impl Load {
    pub fn new(command: &'static str, pipeline: u64, scale_down: u64) -> Self {
        let requests = if pipeline == 1 || command == "MGET" { 75_000 } else { 1_000_000 } / scale_down;
        Self { command, pipeline, requests, keys: KEYS / scale_down, value_bytes: VALUE_BYTES }
    }

    /// Requests for each second that passed.
    pub fn run(self, port: u16) -> f64 {
        let Self { command, pipeline, requests, keys, value_bytes } = self;
        let test = match command {
            "GET" | "SET" => format!("-t {command}"),
            "MGET" => format!("MGET{}", " key:__rand_int__".repeat(10)),
            whole => whole.into(),
        };
        let flags = format!(
            "-h 127.0.0.1 -p {port} -q -c {CONNECTIONS} -P {pipeline} -n {requests} -r {keys} -d {value_bytes} {test}"
        );
        let started = Instant::now();
        let output = Command::new("redis-benchmark").args(flags.split(' ')).output().expect("redis-benchmark runs");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        requests as f64 / started.elapsed().as_secs_f64()
    }

    /// Requests for each second of these processes' CPU time.
    pub fn per_cpu_second(self, port: u16, pids: &[u32]) -> f64 {
        let cpu = || pids.iter().map(|&pid| cpu_time(pid).as_secs_f64()).sum::<f64>();
        let before = cpu();
        self.run(port);
        self.requests as f64 / (cpu() - before)
    }
}

/// The rates of `N` contenders, measured in turn. A shared machine's speed changes from one second to the next, so only
/// the rates of one round can be compared.
pub struct Rounds<const N: usize>([[f64; N]; 9]);

pub fn in_turns<const N: usize>(mut measure: impl FnMut(usize) -> f64) -> Rounds<N> {
    Rounds(std::array::from_fn(|_| std::array::from_fn(&mut measure)))
}

impl<const N: usize> Rounds<N> {
    /// The first contender gets its median, and each other one the median of its ratios to the first.
    pub fn rates(&self) -> [f64; N] {
        let first = median(self.0.map(|round| round[0]));
        std::array::from_fn(|contender| first * median(self.0.map(|round| round[contender] / round[0])))
    }

    pub fn pair(&self, contenders: [usize; 2]) -> Rounds<2> {
        Rounds(self.0.map(|round| contenders.map(|contender| round[contender])))
    }

    /// The first contender's ratio to the best of the others: its lower quartile, median and upper quartile.
    pub fn ratios(&self) -> [f64; 3] {
        let rates = self.rates();
        let best = (1..N).max_by(|&a, &b| rates[a].total_cmp(&rates[b])).expect("there is another contender");
        let mut ratios = self.0.map(|round| round[0] / round[best]);
        ratios.sort_by(f64::total_cmp);
        [ratios[2], ratios[4], ratios[6]]
    }
}

/// For what needs a freshly filled server each time.
pub fn in_few_turns<const N: usize>(measure: impl FnMut(usize) -> f64) -> [f64; N] {
    medians::<N, 3>(measure)
}

/// Takes `N` measurements in turn, and gives the median of each.
pub fn medians<const N: usize, const ROUNDS: usize>(mut measure: impl FnMut(usize) -> f64) -> [f64; N] {
    let rounds: [[f64; N]; ROUNDS] = std::array::from_fn(|_| std::array::from_fn(&mut measure));
    std::array::from_fn(|contender| median(rounds.map(|round| round[contender])))
}

fn median<const N: usize>(mut samples: [f64; N]) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[N / 2]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_to_the_better_peer_of_the_same_round() {
        let rounds = Rounds(std::array::from_fn(|round| {
            let speed = (1 << round) as f64;
            [speed * (round + 1) as f64, speed / 2.0, speed]
        }));
        assert_eq!(rounds.ratios(), [3.0, 5.0, 7.0]);
        assert_eq!(rounds.pair([0, 1]).ratios(), [6.0, 10.0, 14.0]);
    }
}
