//! With a guard at 1%, at least 98.5% of reads for absent keys make no query, and no present key is refused.

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use ringcache::{Guard, Store};
use ringcache_e2e::wait;

use crate::{items::Items, patient_client};

const ROWS: i64 = 10_000;
const READS: i64 = 50_000;

pub async fn show(seed: &str, items: Items) -> Result<String> {
    let open = async || {
        let cache = patient_client(seed).connect().await?.cache("absent:").build()?;
        let store = Store::builder(cache, items.clone()).guard(Guard::new(ROWS as u64, 0.01)).build()?;
        wait::until("the guard to be seeded", || store.is_guarded());
        anyhow::Ok(store)
    };
    let (store, other) = (&open().await?, &open().await?);

    // Each key is read once, so cached "not found" plays no part.
    let reads = stream::iter(ROWS..ROWS + READS).map(|id| async move { store.get(&id).await });
    let values: Vec<_> = reads.buffer_unordered(200).try_collect().await?;
    ensure!(values.iter().all(Option::is_none), "an absent key had a value");
    let spared = 100.0 * (1.0 - items.queries().await? as f64 / READS as f64);

    let ids = Vec::from_iter(0..ROWS);
    let values = store.get_many(&ids).await?;
    ensure!(ids.iter().zip(values).all(|(id, value)| value == Some(10 * id)), "a present key was refused");
    for id in ROWS..ROWS + 100 {
        other.put(id, 1).await?;
        ensure!(store.get(&id).await? == Some(1), "a key that another client had just added was refused");
    }

    let shown = format!("{spared:.2}% of {READS} reads for absent keys made no query, and no present key was refused");
    ensure!(spared >= 98.5, shown);
    Ok(shown)
}
