//! 10,000 concurrent reads of one cold key, from 4 processes, make one query.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use futures::{future::try_join_all, poll};
use ringcache::Source;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::{PATIENCE, items::Items, patient_client};

pub const READER: &str = "--stampede-reader";
const PROCESSES: usize = 4;
const READS_EACH: usize = 2500;

pub async fn show(seed: &str, database: &str, items: Items) -> Result<String> {
    // No query can end until every read has begun, so they really are concurrent.
    items.0.batch_execute("BEGIN; LOCK TABLE items").await?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args([READER, seed, database]).stdout(Stdio::piped()).kill_on_drop(true);
    let mut readers = (0..PROCESSES).map(|_| command.spawn()).collect::<Result<Vec<_>, _>>()?;
    for reader in &mut readers {
        let line = BufReader::new(reader.stdout.take().context("no pipe")?).lines().next_line().await?;
        ensure!(line.is_some(), "a reader ended early");
    }
    items.0.batch_execute("COMMIT").await?;
    for reader in &mut readers {
        ensure!(reader.wait().await?.success(), "a reader failed");
    }
    let queries = items.queries().await?;
    let shown = format!("{} reads from {PROCESSES} processes made {queries} query", PROCESSES * READS_EACH);
    ensure!(queries == 1, shown);
    Ok(shown)
}

/// One of the processes.
pub async fn read(seed: &str, database: &str) -> Result<()> {
    let (client, items) = (patient_client(seed).connect().await?, Items::connect(database).await?);
    let cache = client.cache::<i64, i64>("stampede:").lease(PATIENCE).early_refresh(0.0).build()?;
    let mut reads: Vec<_> = (0..READS_EACH).map(|_| Box::pin(cache.get_or_load(&7, || items.load(&7)))).collect();
    for read in &mut reads {
        ensure!(poll!(read).is_pending(), "a read ended while the table was locked");
    }
    println!("begun");
    ensure!(try_join_all(reads).await? == [Some(70); READS_EACH], "a read got the wrong value");
    Ok(())
}
