//! Keeping reads of absent keys from the source.

mod bloom;
mod journal;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bloom::Bloom;
use futures::{TryStreamExt, stream::BoxStream};
pub(crate) use journal::RESERVED_PREFIX;
use journal::{Journal, Position, hash};
use parking_lot::RwLock;

use crate::{
    client::Shared,
    error::{Error, require},
};

/// Often enough that a process with no reads keeps up with the journal.
const FOLLOW_PAUSE: Duration = Duration::from_millis(250);
const MIN_RESEED_PAUSE: Duration = Duration::from_millis(250);
const MAX_RESEED_PAUSE: Duration = Duration::from_secs(30);
const MAX_FILTER_BITS: f64 = (1u64 << 33) as f64;

/// A Bloom filter of the source's keys, which answers most reads of absent keys without a load.
///
/// Each process seeds its own filter from the source. Writers note their keys in a small journal in the cache, and a
/// process reads that to its end before it calls a key absent. When it cannot, or some of the journal was lost to
/// eviction or a failover, it lets every read through until it has seeded again.
///
/// So a present key is never refused, provided that every new key is written through a [`Store`](crate::Store) with a
/// guard, or followed by [`Store::reseed_guards`](crate::Store::reseed_guards). Deleted keys leave at the next seeding.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Guard {
    keys: u64,
    error_rate: f64,
    write_while_down: bool,
}

impl Guard {
    /// Lets `error_rate` of absent keys through while the source has up to `keys`, and more when it has more.
    /// At 0.01 it takes 1.2 bytes a key.
    pub fn new(keys: u64, error_rate: f64) -> Self {
        Self { keys, error_rate, write_while_down: false }
    }

    /// What a write does when the cache cannot note its key. By default it fails with the source untouched.
    ///
    /// If this is on, it goes ahead, and the journal is [invalidated](crate::Cache::invalidate) instead. Until that
    /// is delivered, another process that does reach the cache may call the new key absent.
    pub fn write_while_down(mut self, enabled: bool) -> Self {
        self.write_while_down = enabled;
        self
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        require(self.keys > 0, "a guard needs a number of keys above 0")?;
        require(self.error_rate > 0.0 && self.error_rate < 1.0, "a guard's error rate must be between 0 and 1")?;
        require(bloom::bits_needed(self.keys, self.error_rate) <= MAX_FILTER_BITS, "the guard would take over 1 GiB")
    }
}

/// Makes every process's guard of the cache with this prefix seed itself again.
pub(crate) async fn reseed_all(client: &Shared, prefix: &str) -> Result<(), Error> {
    client.owe(vec![Journal::new(prefix).current]).pay().await
}

struct Filter {
    bloom: Bloom,
    /// It has all of the source's keys but for those in the journal past the cursor.
    seeded: bool,
}

struct Cursor {
    /// `None` when something was missed.
    position: Option<Position>,
    /// When the latest read of the journal began, and whether it reached the end.
    latest: (Instant, bool),
}

/// A guard at work.
pub(crate) struct Sentry {
    client: Arc<Shared>,
    journal: Journal,
    write_while_down: bool,
    filter: RwLock<Filter>,
    cursor: tokio::sync::Mutex<Cursor>,
}

impl Sentry {
    pub fn new(client: Arc<Shared>, prefix: &str, guard: Guard) -> Self {
        Self {
            client,
            journal: Journal::new(prefix),
            write_while_down: guard.write_while_down,
            filter: RwLock::new(Filter { bloom: Bloom::new(guard.keys, guard.error_rate), seeded: false }),
            cursor: Cursor { position: None, latest: (Instant::now(), false) }.into(),
        }
    }

    pub fn is_seeded(&self) -> bool {
        self.filter.read().seeded
    }

    pub async fn refuses(&self, name: &str) -> bool {
        let hash = hash(name);
        let lacks = || {
            let filter = self.filter.read();
            filter.seeded && !filter.bloom.contains(hash)
        };
        let refused = lacks() && !self.client.backlog.holds(&self.journal.current) && self.catch_up().await && lacks();
        self.client.counters.guard_refusals.fetch_add(refused.into(), Relaxed);
        refused
    }

    /// Notes a key before it is written, in case this process dies just after the write.
    pub async fn before_write(&self, name: &str) -> Result<(), Error> {
        self.filter.write().bloom.insert(hash(name));
        let noted = self.journal.append(&self.client.link, &[hash(name)]).await;
        if self.write_while_down { Ok(()) } else { noted }
    }

    /// Notes keys again, for a process whose seeding came too early for the write and too late for the first note.
    pub async fn after_write(&self, names: &[&str]) -> Result<(), Error> {
        let hashes: Vec<_> = names.iter().map(|name| hash(name)).collect();
        let journal = self.client.owe(vec![self.journal.current.clone()]);
        match hashes.is_empty() || self.journal.append(&self.client.link, &hashes).await.is_ok() {
            true => journal.cancel(),
            false => journal.pay().await?,
        }
        Ok(())
    }

    /// Whether the filter now has all that the journal had when this was called. Callers that overlap share a read.
    async fn catch_up(&self) -> bool {
        let called = Instant::now();
        let mut cursor = self.cursor.lock().await;
        let Some(position) = &cursor.position else { return false };
        if cursor.latest.0 <= called {
            let began = Instant::now();
            let read = self.journal.read_after(&self.client.link, position).await;
            cursor.latest = (began, matches!(read, Ok(Some(_))));
            match read {
                Ok(Some((position, hashes))) => {
                    self.insert(hashes);
                    cursor.position = Some(position);
                }
                Ok(None) => (cursor.position, self.filter.write().seeded) = (None, false),
                Err(error) => tracing::debug!(%error, "the guard lets reads through"),
            }
        }
        cursor.latest.1
    }

    fn insert(&self, hashes: impl IntoIterator<Item = u64>) {
        let mut filter = self.filter.write();
        hashes.into_iter().for_each(|hash| filter.bloom.insert(hash));
    }

    /// Seeds the filter from the pages of names that `scan` gives, and again whenever something was missed.
    pub async fn keep(self: Arc<Self>, scan: impl Fn() -> BoxStream<'static, Result<Vec<String>, Error>>) {
        let mut pause = MIN_RESEED_PAUSE;
        loop {
            let began = Instant::now();
            let outcome = self.seed_and_follow(scan()).await;
            self.filter.write().seeded = false;
            match outcome {
                Ok(()) => tracing::info!("the guard may have missed a write, and will seed itself again"),
                Err(Error::Unavailable(_)) => {
                    tokio::time::sleep(self.client.link.limits.pause).await;
                    continue;
                }
                Err(error) => tracing::warn!(%error, "the guard could not be seeded"),
            }
            // A journal that is lost again and again must not keep the source busy with scans.
            pause = if began.elapsed() > MAX_RESEED_PAUSE { MIN_RESEED_PAUSE } else { pause };
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(MAX_RESEED_PAUSE);
        }
    }

    async fn seed_and_follow(&self, mut scan: BoxStream<'static, Result<Vec<String>, Error>>) -> Result<(), Error> {
        // The journal comes first, so that a key that the scan misses is noted after this position.
        let (position, hashes) = self.journal.read_all(&self.client.link).await?;
        {
            let mut cursor = self.cursor.lock().await;
            self.filter.write().bloom.clear();
            self.insert(hashes);
            cursor.position = Some(position);
        }
        let seed = async {
            while let Some(names) = scan.try_next().await? {
                self.insert(names.iter().map(|name| hash(name)));
            }
            self.filter.write().seeded = true;
            std::future::pending().await
        };
        let follow = async {
            while self.catch_up().await || self.cursor.lock().await.position.is_some() {
                tokio::time::sleep(FOLLOW_PAUSE).await;
            }
        };
        tokio::select! {
            failed = seed => failed,
            () = follow => Ok(()),
        }
    }
}
