//! Measures ringcache beside its peers in one run, and prints Markdown tables.

mod chaos;
mod chart;
mod compression;
mod failover;
mod fleet;
mod follow;
mod hit_ratio;
mod latency;
mod load;
mod memcached;
mod memory;
mod pauses;
mod queues;
mod rebalance;
mod report;
mod servers;
mod snapshot;
mod throughput;
mod traces;
mod valkey;
mod workers;
mod zones;

use std::{
    num::NonZero,
    path::PathBuf,
    process::{Command, ExitCode},
    time::Duration,
};

use clap::{CommandFactory, Parser, ValueEnum, error::ErrorKind};

/// The server's, since a node is also measured in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Cli {
    /// [default: all that need no Kubernetes, the hit ratios only with --traces, and compression only with --values]
    benchmarks: Vec<Benchmark>,

    /// How often each fault is repeated
    #[arg(long, default_value_t = 10)]
    runs: usize,

    /// Only the rows of the chaos table with this in their name
    #[arg(long, default_value = "")]
    event: String,

    /// A folder of access traces, for the hit ratios
    #[arg(long)]
    traces: Option<PathBuf>,

    /// A folder of JSON records, for compression
    #[arg(long)]
    values: Option<PathBuf>,

    /// The manual's folder, whose tables and chart are replaced with those that are measured
    #[arg(long, conflicts_with_all = ["scale_down", "threads"])]
    docs: Option<PathBuf>,

    /// Divides the numbers of keys and requests, to see that a benchmark runs; not for rebalance
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=100))]
    scale_down: u64,

    /// The workers of each ringcache node that is pinned. They share one core, as a peer's threads do
    #[arg(long, default_value = "2")]
    threads: NonZero<usize>,

    /// The one benchmark that this process was started for, on the load's core
    #[arg(long, hide = true)]
    pinned: Option<Benchmark>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Requests per CPU-second, beside Redis and Valkey
    Throughput,
    /// Hashes, a sorted set and a script, beside Redis and Valkey
    Collections,
    /// Blocking pops and streams, beside Valkey
    Queues,
    /// Laravel's queue and BullMQ on three shards, beside Valkey
    Jobs,
    /// The memcached port's rates and memory, beside memcached
    Memcached,
    /// Its hit ratio while the servers change, beside memcached
    Warmth,
    /// SET with a replica, and with a full cache
    Writes,
    /// The plain port of three shards
    Forwarding,
    /// Bytes between zones and the cost of a hot key, with reads: Nearest
    Zones,
    /// Hit ratios with reads: Nearest
    HitRatioNearest,
    /// Work in two shards, beside the same work in one
    AcrossShards,
    /// The cost of checking a user's rights
    Users,
    /// The estimated gain from twice the memory, beside the true one
    CapacityMisses,
    /// Ten times the keys
    Size,
    /// Latency at half of Valkey's peak rate
    Latency,
    /// The longest wait during growth, expiry, FLUSHALL and a replica's copy
    Pauses,
    /// Resident memory for each type and size of value
    Memory,
    /// Entries in the same memory with compression, and its cost
    Compression,
    /// Resident memory while the sizes of values shift
    Shifting,
    /// A full node with no sockets: workers that share it, beside as many nodes
    Workers,
    /// Saving and loading, beside Valkey's RDB file
    Snapshot,
    /// Following a Valkey: the first copy, the lag and the memory
    Follow,
    /// Hit ratios with a limit in entries
    HitRatio,
    /// Hit ratios at equal memory, beside Valkey and memcached
    HitRatioPeers,
    /// Scaling under load, beside Valkey Cluster
    Rebalance,
    /// A killed and a frozen primary on loopback, beside Valkey Cluster
    Failover,
    /// Faults on kind
    Chaos,
    /// One operator with 100 caches, on kind
    Fleet,
}

impl Benchmark {
    fn name(self) -> String {
        self.to_possible_value().expect("none is skipped").get_name().into()
    }

    fn replays(self) -> bool {
        matches!(self, Self::HitRatio | Self::HitRatioPeers | Self::HitRatioNearest | Self::CapacityMisses)
    }

    fn needs_kubernetes(self) -> bool {
        matches!(self, Self::Chaos | Self::Fleet)
    }

    fn is_pinned(self) -> bool {
        !self.needs_kubernetes()
            && !matches!(
                self,
                Self::Workers | Self::Warmth | Self::Zones | Self::HitRatioNearest | Self::Rebalance | Self::Failover
            )
    }
}

fn refuse(message: &str) -> ! {
    Cli::command().error(ErrorKind::InvalidValue, message).exit()
}

impl Cli {
    fn traces(&self) -> Vec<traces::Trace> {
        let folder = self.traces.as_ref().unwrap_or_else(|| refuse("the hit ratios need --traces FOLDER"));
        traces::read_all(folder).unwrap_or_else(|error| refuse(&error))
    }

    fn values(&self) -> Vec<compression::Values> {
        let folder = self.values.as_ref().unwrap_or_else(|| refuse("compression needs --values FOLDER"));
        compression::read_all(folder).unwrap_or_else(|error| refuse(&error))
    }

    fn run(&self, benchmark: Benchmark) {
        let (scale_down, in_docs) = (self.scale_down, |name| self.docs.as_ref().map(|docs| docs.join(name)));
        let table = match benchmark {
            Benchmark::Throughput => throughput::one_node(scale_down, in_docs("performance.svg").as_deref()),
            Benchmark::Queues => queues::one_shard(scale_down),
            Benchmark::Jobs => queues::libraries(scale_down),
            Benchmark::Memcached => memcached::rates(scale_down),
            Benchmark::Warmth => memcached::warmth(),
            Benchmark::Collections => throughput::collections(scale_down),
            Benchmark::Compression => compression::run(&self.values(), scale_down),
            Benchmark::Writes => throughput::writes(scale_down),
            Benchmark::Forwarding => throughput::forwarding(scale_down),
            Benchmark::AcrossShards => throughput::across_shards(scale_down),
            Benchmark::Zones => zones::traffic(scale_down),
            Benchmark::HitRatioNearest => zones::hit_ratios(&self.traces(), scale_down),
            Benchmark::Users => throughput::users(scale_down),
            Benchmark::CapacityMisses => hit_ratio::capacity_misses(&self.traces()),
            Benchmark::Size => throughput::size(scale_down),
            Benchmark::Latency => latency::run(scale_down),
            Benchmark::Pauses => pauses::run(scale_down),
            Benchmark::Memory => memory::per_key(scale_down),
            Benchmark::Shifting => memory::shifting(scale_down),
            Benchmark::Workers => workers::run(self.threads.get(), scale_down),
            Benchmark::Snapshot => snapshot::run(scale_down),
            Benchmark::Follow => follow::run(scale_down),
            Benchmark::HitRatio => hit_ratio::by_entries(&self.traces()),
            Benchmark::HitRatioPeers => hit_ratio::by_memory(&self.traces()),
            Benchmark::Rebalance => return rebalance::run(),
            Benchmark::Failover => return failover::run(self.runs),
            Benchmark::Chaos => return chaos::run(self.runs, &self.event),
            Benchmark::Fleet => return fleet::run(),
        };
        if let Some(page) = in_docs(if benchmark.replays() { "eviction.md" } else { "performance.md" }) {
            table.publish(&page, &benchmark.name());
        }
    }
}

/// Runs a benchmark in a process of its own, whose children inherit its core and its number of threads.
fn run_pinned(benchmark: Benchmark, threads: NonZero<usize>) -> bool {
    let mut command = Command::new("taskset");
    command.args(["-c", servers::LOAD_CORE]).arg(std::env::current_exe().expect("the running program has a path"));
    command.args(["--pinned", &benchmark.name()]).args(std::env::args_os().skip(1));
    command.env("RINGCACHE_THREADS", threads.to_string());
    command.status().expect("taskset runs").success()
}

fn main() -> ExitCode {
    let mut cli = Cli::parse();
    if let Some(benchmark) = cli.pinned {
        cli.run(benchmark);
        return ExitCode::SUCCESS;
    }
    if cli.benchmarks.is_empty() {
        let possible = |it: &&Benchmark| match it {
            Benchmark::Compression => cli.values.is_some(),
            _ => !it.needs_kubernetes() && (!it.replays() || cli.traces.is_some()),
        };
        cli.benchmarks = Benchmark::value_variants().iter().filter(possible).copied().collect();
    }
    if cli.benchmarks.iter().any(|benchmark| benchmark.replays()) {
        // Bad traces are refused now, and not after the other benchmarks.
        cli.traces();
    }
    let mut outcome = ExitCode::SUCCESS;
    for &benchmark in &cli.benchmarks {
        if !benchmark.is_pinned() {
            cli.run(benchmark);
        } else if !run_pinned(benchmark, cli.threads) {
            eprintln!("the benchmark {} failed", benchmark.name());
            outcome = ExitCode::FAILURE;
        }
        println!();
    }
    outcome
}

fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn median<T: Ord + Copy>(samples: impl IntoIterator<Item = T>) -> T {
    let mut samples: Vec<T> = samples.into_iter().collect();
    samples.sort_unstable();
    samples[samples.len() / 2]
}

fn millis(duration: Duration) -> String {
    format!("{} ms", duration.as_millis())
}
