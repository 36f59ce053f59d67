//! What prefetch would gain on an access trace, and what it would cost in loads.
//!
//! ```sh
//! cargo run --release -p ringcache --example prefetch -- trace.txt.xz --capacity 1000
//! ```
//!
//! The library's predictor learns from the trace's first half. The second half is then replayed against a model of
//! an LRU cache that the first half has filled. Traces have no times, so each read counts as a millisecond.

use std::{
    collections::VecDeque,
    num::NonZero,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use lru::LruCache;
use ringcache::{Pattern, Predictor};

/// Replays a trace with and without prefetch
#[derive(Parser)]
struct Options {
    /// One key a line; a name that ends in .xz is unpacked with xz
    trace: PathBuf,

    /// The cache's size in entries; may be given several times
    #[arg(long, default_value = "1000")]
    capacity: Vec<NonZero<usize>>,

    /// How many further reads go by before a prefetched key is in the cache
    #[arg(long, default_value_t = 0)]
    lag: usize,
}

#[derive(Debug, PartialEq)]
struct Outcome {
    hits: usize,
    loads: usize,
}

fn time(place: usize) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(place as u64)
}

fn learn(keys: &[&str], patterns: &[Pattern]) -> Predictor {
    Predictor::learn((0..).map(time).zip(&keys[..keys.len() / 2]), patterns)
}

fn replay(keys: &[&str], mut predictor: Predictor, capacity: NonZero<usize>, lag: usize) -> Outcome {
    let (mut cache, mut outcome) = (LruCache::new(capacity), Outcome { hits: 0, loads: 0 });
    let mut loading: VecDeque<(usize, String)> = VecDeque::new();
    keys[..keys.len() / 2].iter().for_each(|key| _ = cache.put(key.to_string(), ()));
    for (place, key) in keys.iter().enumerate().skip(keys.len() / 2) {
        // A read of a key that is being prefetched waits for that load: a miss, but no second load.
        let awaited = loading.iter().position(|(_, it)| it == key).and_then(|index| loading.remove(index));
        match cache.put(key.to_string(), ()) {
            Some(()) => outcome.hits += 1,
            None => outcome.loads += usize::from(awaited.is_none()),
        }
        for expected in [predictor.observe(key, time(place)), predictor.due(time(place))].concat() {
            if !cache.contains(&expected) && !loading.iter().any(|(_, it)| *it == expected) {
                outcome.loads += 1;
                loading.push_back((place.saturating_add(lag), expected));
            }
        }
        while let Some((_, key)) = loading.pop_front_if(|(ready, _)| *ready <= place) {
            cache.put(key, ());
        }
    }
    outcome
}

fn read(path: &Path) -> Result<String> {
    if path.extension().is_none_or(|extension| extension != "xz") {
        return Ok(std::fs::read_to_string(path)?);
    }
    let output =
        Command::new("xz").args(["--decompress", "--stdout", "--"]).arg(path).output().context("running xz")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8(output.stdout)?)
}

fn main() -> Result<()> {
    let options = Options::parse();
    let text = read(&options.trace).with_context(|| format!("cannot read {}", options.trace.display()))?;
    let keys: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
    ensure!(keys.len() >= 2, "the trace needs at least two keys");
    let reads = (keys.len() - keys.len() / 2) as f64;

    println!("{:<12}{:>10}{:>12}{:>22}", "patterns", "capacity", "hits, %", "loads per 100 reads");
    let each = Pattern::ALL.iter().map(|pattern| (format!("{pattern:?}"), std::slice::from_ref(pattern)));
    for (name, patterns) in [("None".into(), &[][..])].into_iter().chain(each).chain([("All".into(), Pattern::ALL)]) {
        let predictor = learn(&keys, patterns);
        for &capacity in &options.capacity {
            let Outcome { hits, loads } = replay(&keys, predictor.clone(), capacity, options.lag);
            let [hits, loads] = [hits, loads].map(|count| 100.0 * count as f64 / reads);
            println!("{name:<12}{capacity:>10}{hits:>12.1}{loads:>22.1}");
        }
    }
    Ok(())
}

#[test]
fn a_scan_hits_only_if_prefetch_is_in_time_and_costs_the_keys_past_its_end() {
    let keys: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let run = |patterns, lag| replay(&keys, learn(&keys, patterns), NonZero::new(10).unwrap(), lag);
    assert_eq!(run(&[], 0), Outcome { hits: 0, loads: 100 });
    assert_eq!(run(Pattern::ALL, 0), Outcome { hits: 98, loads: 102 });
    assert_eq!(run(Pattern::ALL, 5), Outcome { hits: 0, loads: 102 });
}
