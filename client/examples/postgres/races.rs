//! Racing readers and updaters leave no key stale. Without leases, they do.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Result, ensure};
use futures::future::{try_join, try_join_all};
use ringcache::{Cache, Client, Source};

use crate::{PATIENCE, items::Items, patient_client};

const KEYS: i64 = 100;
const ROUNDS: usize = 5;
const UPDATES_PER_KEY: usize = 4;

#[derive(Clone, Copy)]
enum Fill {
    UnderLease,
    /// What most applications do: GET, and on a miss query and SET.
    Blindly,
}

pub async fn show(seed: &str, items: Items) -> Result<String> {
    let clients = try_join_all((0..3).map(|_| patient_client(seed).connect())).await?;
    let (mut with, mut without) = (0, 0);
    for round in 0..ROUNDS {
        with += stale_keys(&clients, &items, &format!("leases-{round}:"), Fill::UnderLease).await?;
        without += stale_keys(&clients, &items, &format!("blind-{round}:"), Fill::Blindly).await?;
    }
    let shown = format!("of {} keys, {with} were left stale with leases and {without} without", ROUNDS as i64 * KEYS);
    ensure!(with == 0 && without > 0, shown);
    Ok(shown)
}

/// The first client updates each key while the others read it.
async fn stale_keys(clients: &[Client], items: &Items, prefix: &str, fill: Fill) -> Result<usize> {
    let cache = |client: &Client| client.cache::<i64, i64>(prefix).lease(PATIENCE).build();
    let caches = clients.iter().map(cache).collect::<Result<Vec<_>, _>>()?;
    let (updater, readers) = (&caches[0], &caches[1..]);
    let race = |id| async move {
        let done = AtomicBool::new(false);
        let reading = try_join_all(readers.iter().map(|cache| read_until(&done, cache, items, id, fill)));
        let updating = async {
            for _ in 0..UPDATES_PER_KEY {
                dawdle(items).await?;
                let change = [(id, Some(rand::random()))];
                updater.update(&id, || items.write(&change)).await?;
            }
            done.store(true, Relaxed);
            Ok(())
        };
        try_join(reading, updating).await
    };
    try_join_all((0..KEYS).map(race)).await?;

    let (ids, truth) = (Vec::from_iter(0..KEYS), items.all().await?);
    let cached = updater.get_many(&ids).await?;
    ensure!(cached.iter().all(Option::is_some), "a key was not cached, so it proves nothing");
    Ok(ids.iter().zip(cached).filter(|(id, value)| *value != Some(truth[id])).count())
}

/// The last read begins after the last update.
async fn read_until(done: &AtomicBool, cache: &Cache<i64, i64>, items: &Items, id: i64, fill: Fill) -> Result<()> {
    let load = || async {
        let value = items.load(&id).await?;
        dawdle(items).await.map(|()| value)
    };
    loop {
        let last = done.load(Relaxed);
        match fill {
            Fill::UnderLease => _ = cache.get_or_load(&id, load).await?,
            Fill::Blindly if cache.get(&id).await?.is_some() => {}
            Fill::Blindly => cache.set(&id, &load().await?.unwrap_or_default()).await?,
        }
        if last {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Other work of random length. It is counted in round trips, so that the race is alike on any machine.
async fn dawdle(items: &Items) -> Result<()> {
    for _ in 0..rand::random_range(0..5) {
        items.0.batch_execute("").await?;
    }
    Ok(())
}
