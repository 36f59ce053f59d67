//! The cache layers of `e2e/apps`: on a real Redis and memcached, and then on three shards through a scale-out and two failovers.

use std::{
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use ringcache_e2e::{
    local::LocalCluster,
    process::{PortBlock, Server, Signal},
    wait,
};

const LANGUAGES: [&str; 6] = ["python", "node", "php", "ruby", "go", "java"];
/// This only keeps a layer that waits for ever from hanging the test.
const DEADLINE: Duration = Duration::from_secs(240);

/// One language's program, which is killed when this is dropped.
struct Program {
    child: Child,
    answers: Receiver<String>,
}

impl Program {
    fn start(language: &str, ports: [u16; 2], memcached_port: u16) -> Self {
        let folder = std::env::var("RINGCACHE_APPS").expect("run this with `make apps`");
        let mut command = Command::new(format!("{folder}/bin/{language}"));
        command.args(ports.map(|port| port.to_string())).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.env("MEMCACHED_PORT", memcached_port.to_string()).spawn().unwrap();
        let (lines, (sender, answers)) = (BufReader::new(child.stdout.take().unwrap()).lines(), mpsc::channel());
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { child, answers }
    }

    fn answer(&self, to: &str) -> String {
        self.answers.recv_timeout(DEADLINE).unwrap_or_else(|error| panic!("no answer to {to}: {error}"))
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// The programs, connected to one cache.
struct Layers {
    programs: Vec<Program>,
    /// Each layer's name, and the index of its program.
    layers: Vec<(String, usize)>,
    checks: usize,
    failures: Vec<String>,
}

impl Layers {
    fn start(ports: [u16; 2], memcached_port: u16) -> Self {
        let programs: Vec<_> =
            LANGUAGES.iter().map(|language| Program::start(language, ports, memcached_port)).collect();
        let mut layers = Vec::new();
        for (index, program) in programs.iter().enumerate() {
            layers.extend(program.answer(LANGUAGES[index]).split(' ').map(|layer| (layer.to_string(), index)));
        }
        if let Some(chosen) = std::env::var("LAYERS").ok().filter(|chosen| !chosen.is_empty()) {
            let is_named = |(layer, program): &(String, usize), name| layer == name || LANGUAGES[*program] == name;
            for name in chosen.split(',') {
                assert!(layers.iter().any(|layer| is_named(layer, name)), "there is no layer or language {name:?}");
            }
            layers.retain(|layer| chosen.split(',').any(|name| is_named(layer, name)));
        }
        Self { programs, layers, checks: 0, failures: Vec::new() }
    }

    fn check(&mut self, index: usize, stage: &str) {
        let ((layer, program), started) = (&self.layers[index], Instant::now());
        let program = &mut self.programs[*program];
        self.checks += 1;
        writeln!(program.child.stdin.as_ref().unwrap(), "{layer} check{}x", self.checks).unwrap();
        let answer = program.answer(layer);
        println!("{stage}: {layer}: {answer} ({:.1?})", started.elapsed());
        if answer != "ok" {
            self.failures.push(format!("{layer}, {stage}: {answer}"));
        }
    }

    /// Checks every layer, beginning at a random one so that different ones meet a fault, and goes on until `over`.
    fn check_all(&mut self, stage: &str, over: impl Fn() -> bool) {
        let (count, first) = (self.layers.len(), rand::random_range(0..self.layers.len()));
        let started = Instant::now();
        for turn in (0..).take_while(|&turn| turn < count || !over() && started.elapsed() < DEADLINE) {
            self.check((first + turn) % count, stage);
        }
        assert!(self.failures.is_empty(), "{:#?}", self.failures);
        assert!(over(), "the cache did not settle {stage}");
    }
}

#[test]
fn the_checks_pass_on_redis_and_memcached() {
    let (ports, folder) = (PortBlock::reserve(), tempfile::tempdir().unwrap());
    let mut command = Command::new("redis-server");
    let redis = Server::start(command.current_dir(&folder).args(["--bind", "127.0.0.1", "--save", ""]), ports.base);
    let memcached = Server::start(Command::new("memcached").args(["-l", "127.0.0.1", "-u", "nobody"]), ports.base + 1);
    Layers::start([redis.port; 2], memcached.port).check_all("on Redis", || true);
}

#[test]
fn the_layers_work_on_three_shards_through_a_scale_out_and_failovers() {
    // Symfony's tags, Sidekiq and BullMQ complain of a cache that may evict their keys.
    let queues = "replicasPerShard: 2, writeConcern: Quorum, evictOnly: Nothing";
    // The layers that keep sessions in memcached need their hits, and wait a second or more.
    let spec = |shards| format!("shards: {shards}, {queues}, memcached: {{enabled: true, readTimeout: 800ms}}");
    let cluster = LocalCluster::start(&spec(3));
    let ready = || cluster.is_ready().is_ok();
    let entry = cluster.replicas(0)[0].ports;
    let mut layers = Layers::start([entry.plain, cluster.primary(0).ports.plain], entry.memcached);
    layers.check_all("at rest", ready);

    cluster.edit(&spec(4));
    layers.check_all("in a scale-out", || ready() && cluster.ring().shards.len() == 4);

    for (shard, signal, stage) in [(1, Signal::TERM, "in a hand-over"), (2, Signal::KILL, "after a crash")] {
        let term = cluster.ring().shards[shard].term;
        cluster.primary(shard).signal(signal);
        layers.check_all(stage, || cluster.ring().shards[shard].term > term && ready());
    }
}
