//! Measures ringcache beside its peers in one run, and prints Markdown tables.

mod chaos;
mod failover;
mod fleet;
mod rebalance;
mod throughput;
mod valkey;

use std::time::Duration;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Cli {
    #[arg(required = true)]
    benchmarks: Vec<Benchmark>,

    /// How often each fault is repeated
    #[arg(long, default_value_t = 10)]
    runs: usize,

    /// Only the rows of the chaos table with this in their name
    #[arg(long, default_value = "")]
    event: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// Requests per CPU-second, beside Redis and Valkey
    Throughput,
    /// Scaling under load, beside Valkey Cluster
    Rebalance,
    /// A killed and a frozen primary on loopback, beside Valkey Cluster
    Failover,
    /// Faults on kind
    Chaos,
    /// One operator with 100 caches, on kind
    Fleet,
}

fn main() {
    let cli = Cli::parse();
    for benchmark in cli.benchmarks {
        match benchmark {
            Benchmark::Throughput => throughput::run(),
            Benchmark::Rebalance => rebalance::run(),
            Benchmark::Failover => failover::run(cli.runs),
            Benchmark::Chaos => chaos::run(cli.runs, &cli.event),
            Benchmark::Fleet => fleet::run(),
        }
        println!();
    }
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
