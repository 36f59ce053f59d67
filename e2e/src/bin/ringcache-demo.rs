//! Runs a manifest on local processes, kills a primary, adds a shard, and checks every key on the way.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ringcache_e2e::{
    checker::Checker,
    local::{LocalCluster, http},
    process::Signal,
};

const KEYS: usize = 50_000;

fn main() -> Result<()> {
    let path = std::env::args().nth(1).context("usage: ringcache-demo MANIFEST")?;
    let started = Instant::now();
    let cluster = LocalCluster::from_manifest(&std::fs::read_to_string(&path).with_context(|| path.clone())?);
    let shards = cluster.ring().shards.len();
    println!("Started {shards} shards on {} nodes in {:.2?}.", cluster.nodes().len(), started.elapsed());
    ensure!(!cluster.replicas(0).is_empty(), "the demo kills a primary, so the manifest needs replicas");

    let started = Instant::now();
    let checker = Checker::start(&cluster.replicas(0)[0].target(), KEYS, Duration::from_micros(200));
    println!("Stored {KEYS} keys in {:.2?}. Keys in each shard: {:?}", started.elapsed(), cluster.key_counts());
    println!("Four clients now read, overwrite, increment and delete them, and check every reply.\n");

    // Under Async a crash may lose the writes of its last moment. The demo is about all the others.
    let (killed, took) = checker.while_idle(|| {
        cluster.wait_until_replicated(0);
        let started = Instant::now();
        (cluster.fail_over(0, |primary| primary.signal(Signal::KILL)), started.elapsed())
    });
    println!("Killed {} between two writes. {} took over in {took:.2?}.", killed.name, cluster.primary(0).name);
    let started = Instant::now();
    cluster.wait_ready();
    println!("{} was back as a replica, with a new copy, {:.2?} later.\n", killed.name, started.elapsed());

    checker.take_longest_wait();
    let started = Instant::now();
    ensure!(http().post(cluster.url("/admin/node")).send_empty()?.status().is_success(), "cannot add a shard");
    cluster.wait_ready();
    let (took, counts) = (started.elapsed(), cluster.key_counts());
    let moved = counts[shards] as f64 / counts.iter().sum::<usize>() as f64;
    println!("Added a shard in {took:.2?}. {:.1}% of the keys moved. Keys in each shard: {counts:?}", moved * 100.0);
    println!("The longest that a request waited meanwhile: {:.2?}.\n", checker.take_longest_wait());

    let tally = checker.finish();
    let (operations, lost, errors) =
        (tally.operations, tally.lost(), tally.errors + tally.uncertain + tally.disconnects);
    println!("Checked {operations} replies and then all {KEYS} keys: {lost} lost or stale, {errors} errors.");
    ensure!(lost == 0 && errors == 0, "{:#?}", tally.examples);
    Ok(())
}
