//! With the cache killed mid-run, every read is still right, and write-behind loses nothing on a clean shutdown.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use ringcache::{Client, Store, WriteBehind};
use ringcache_e2e::{
    local::LocalCluster,
    process::{self, Signal},
    wait,
};

use crate::{items::Items, seed};

const TASKS: i64 = 8;
const KEYS_EACH: i64 = 50;
const STEPS_EACH: usize = 1000;

pub async fn show(items: Items) -> Result<String> {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1");
    // The cache never returns, so its pending invalidations are counted below and can do no harm.
    let client = Client::builder([seed(&cluster)]).near_cache(1 << 20).on_lost_invalidations(|_| {});
    let client = client.start_while_down(true).connect().await?;
    wait::until("a connection", || !client.stats().breaker_open);
    // Only a full batch or the shutdown writes anything.
    let behind = WriteBehind::new(|id, _, error| eprintln!("item {id} was not written: {error}"));
    let behind = behind.batch_size(150).delay(Duration::from_secs(3600));
    let store = Store::builder(client.cache("outage:").build()?, items.clone()).write_behind(behind).build()?;

    let (mut expected, steps, reads) = (items.all().await?, AtomicUsize::new(0), AtomicUsize::new(0));
    let mut cached_reads = 0;
    let at_each_step = std::sync::Mutex::new(|| {
        if steps.fetch_add(1, Relaxed) == TASKS as usize * STEPS_EACH / 2 {
            cached_reads = client.stats().hits + client.stats().near_hits;
            kill(&cluster);
        }
    });
    // Each task has keys of its own, so it knows what every read must give.
    let work = async |task: i64| {
        let ids = task * KEYS_EACH..(task + 1) * KEYS_EACH;
        let mut own: BTreeMap<_, _> = ids.clone().map(|id| (id, Some(10 * id))).collect();
        for _ in 0..STEPS_EACH {
            at_each_step.lock().expect("no task panicked")();
            let (id, value) = (rand::random_range(ids.clone()), rand::random());
            match rand::random_range(0..10) {
                0 => store.delete(id).await.map(|()| _ = own.insert(id, None))?,
                1 | 2 => store.put(id, value).await.map(|()| _ = own.insert(id, Some(value)))?,
                _ => {
                    ensure!(store.get(&id).await? == own[&id], "item {id} was read wrong");
                    reads.fetch_add(1, Relaxed);
                }
            }
        }
        Ok(own)
    };
    for (id, value) in try_join_all((0..TASKS).map(work)).await?.into_iter().flatten() {
        _ = if let Some(value) = value { expected.insert(id, value) } else { expected.remove(&id) };
    }
    store.put(-1, 1).await?;
    expected.insert(-1, 1);
    store.shutdown().await?;

    ensure!(items.all().await? == expected, "PostgreSQL lacks a write");
    let stats = client.stats();
    ensure!(cached_reads > 0 && stats.breaker_open && stats.fallbacks > 0, "the run did not span the kill: {stats:?}");
    ensure!(client.flush_invalidations(Duration::ZERO).await.is_err(), "undelivered invalidations went unreported");
    Ok(format!(
        "all {} reads were right, {} of them straight from PostgreSQL, which had every write after the shutdown",
        reads.into_inner(),
        stats.fallbacks,
    ))
}

/// The operator is stopped first, or it would start the nodes again.
fn kill(cluster: &LocalCluster) {
    let nodes = cluster.nodes();
    process::signal(cluster.operator.id(), Signal::STOP);
    nodes.iter().for_each(|node| node.signal(Signal::KILL));
    process::signal(cluster.operator.id(), Signal::KILL);
}
