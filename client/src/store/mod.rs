//! A cache joined to its source.

mod batch;
mod behind;
mod builder;
mod dirty;
mod prefetching;
mod source;
mod warming;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use behind::Behind;
pub use behind::WriteBehind;
pub use builder::StoreBuilder;
use prefetching::Prefetcher;
pub use source::{Listing, Source};
use tokio_util::task::AbortOnDropHandle;
pub use warming::{Warmed, Warmer, Warming};

use crate::{
    Cache, Error,
    cache::Entries,
    detach::run_to_end,
    format::encode,
    guard::{self, Sentry},
};

/// Reads and writes a [`Source`] through a [`Cache`].
///
/// ```no_run
/// # use ringcache::{Client, Error, Source, Store};
/// # async fn example(client: Client, users: impl Source<Key = u64, Value = String>) -> Result<(), Error> {
/// let store = Store::builder(client.cache("user:").build()?, users).write_through().build()?;
/// store.put(7, "Ada".into()).await?;
/// assert_eq!(store.get(&7).await?.as_deref(), Some("Ada"));
/// # Ok(()) }
/// ```
pub struct Store<S: Source>(Arc<Handle<S>>);

/// What only the application holds, so that the background tasks end when it lets go.
struct Handle<S: Source> {
    core: Arc<Core<S>>,
    prefetcher: Option<Arc<Prefetcher>>,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

struct Core<S: Source> {
    entries: Arc<Entries>,
    source: S,
    writes: Writes<S>,
    sentry: Option<Arc<Sentry>>,
    closed: AtomicBool,
}

enum Writes<S: Source> {
    Around,
    Through,
    Behind(Behind<S::Key, S::Value>),
}

impl<S: Source> Store<S> {
    /// Begins a store that keeps `source`'s values in `cache`.
    pub fn builder(cache: Cache<S::Key, S::Value>, source: S) -> StoreBuilder<S> {
        StoreBuilder::new(cache, source)
    }

    /// The source that the store was built with.
    pub fn source(&self) -> &S {
        &self.0.core.source
    }

    /// Reads as [`Cache::get_or_load`] does, with the same errors.
    pub async fn get(&self, key: &S::Key) -> Result<Option<S::Value>, Error> {
        self.observe(key);
        self.0.core.get(key).await
    }

    /// [`get`](Self::get) for several keys, with one [`Source::load_many`] for the misses among each 500. The values
    /// are in the keys' order. It refreshes nothing early, and shares no loads while the cache is down.
    pub async fn get_many(&self, keys: &[S::Key]) -> Result<Vec<Option<S::Value>>, Error> {
        keys.iter().for_each(|key| self.observe(key));
        self.0.core.get_many(keys).await
    }

    fn observe(&self, key: &S::Key) {
        if let Some(prefetcher) = &self.0.prefetcher {
            prefetcher.observe(&key.to_string());
        }
    }

    /// Writes a value. With write-behind, this waits while the queue is full.
    ///
    /// If it is cancelled, write-through and write-around still finish, and write-behind does not queue the value.
    ///
    /// # Errors
    ///
    /// - [`Error::Source`]: the source may or may not have the value, and the key is invalidated.
    /// - [`Error::NotInvalidated`]: the source has it.
    /// - Any other: nothing was written. Only a [`Guard`](crate::Guard) makes a write need the cache.
    pub async fn put(&self, key: S::Key, value: S::Value) -> Result<(), Error> {
        self.write(key, Some(value)).await
    }

    /// Deletes a key from the source, in the way that [`put`](Self::put) writes one.
    pub async fn delete(&self, key: S::Key) -> Result<(), Error> {
        self.write(key, None).await
    }

    async fn write(&self, key: S::Key, value: Option<S::Value>) -> Result<(), Error> {
        let core = self.0.core.clone();
        let name = core.entries.name(&key)?;
        match &core.writes {
            _ if core.closed.load(Relaxed) => Err(Error::Closed),
            Writes::Behind(behind) => core.write_later(behind, name, (key, value)).await,
            _ => run_to_end(async move { core.write_now(name, (key, value)).await }).await,
        }
    }

    /// Waits until write-behind has written, or given up on, all that it had accepted when this was called.
    ///
    /// # Errors
    ///
    /// [`Error::Unwritten`] if it has given up on any since the last `flush`.
    pub async fn flush(&self) -> Result<(), Error> {
        match &self.0.core.writes {
            Writes::Behind(behind) => behind.flush().await,
            _ => Ok(()),
        }
    }

    /// Refuses further writes with [`Error::Closed`], and [flushes](Self::flush). Reads go on working.
    ///
    /// A store that is only dropped flushes too, but nothing keeps the process alive for that.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.0.core.close();
        self.flush().await
    }

    /// Whether the store has a [`Guard`](crate::Guard) that is seeded.
    pub fn is_guarded(&self) -> bool {
        self.0.core.sentry.as_ref().is_some_and(|sentry| sentry.is_seeded())
    }

    /// Makes every process's guard of this store seed itself again. Call it after adding keys to the source in some
    /// other way, or to shed deleted ones. It is delivered, and fails, as [`Cache::invalidate`] is.
    pub async fn reseed_guards(&self) -> Result<(), Error> {
        let entries = &self.0.core.entries;
        guard::reseed_all(&entries.client, &entries.prefix).await
    }
}

impl<S: Source> Core<S> {
    fn behind(&self) -> Option<&Behind<S::Key, S::Value>> {
        if let Writes::Behind(behind) = &self.writes { Some(behind) } else { None }
    }

    fn close(&self) {
        self.closed.store(true, Relaxed);
        self.behind().into_iter().for_each(Behind::close);
    }

    /// The answer, if the write-behind queue or the guard has it.
    async fn known(&self, name: &str) -> Option<Option<S::Value>> {
        if let Some(value) = self.behind().and_then(|behind| behind.get(name)) {
            return Some(value);
        }
        self.sentry.as_ref()?.refuses(name).await.then_some(None)
    }

    async fn get(&self, key: &S::Key) -> Result<Option<S::Value>, Error> {
        let name = self.entries.name(key)?;
        if let Some(value) = self.known(&name).await {
            return Ok(value);
        }
        self.entries.get_or_load(&name, async { self.source.load(key).await.map_err(Error::from_source) }).await
    }

    /// Write-through takes the key's lease before it writes the source. Any other writer that could come between
    /// voids that lease, so the cache never ends with the value of the one that committed first.
    async fn write_now(&self, name: String, change: (S::Key, Option<S::Value>)) -> Result<(), Error> {
        let payload = matches!(self.writes, Writes::Through).then(|| encode(change.1.as_ref())).transpose()?;
        let sentry = self.sentry.as_ref().filter(|_| change.1.is_some());
        if let Some(sentry) = sentry {
            sentry.before_write(&name).await?;
        }
        let owed = self.entries.client.owe(vec![name.clone()]);
        let lease = if payload.is_some() { self.entries.claim(&name).await } else { None };
        let written = self.source.write(&[change]).await.map_err(Error::from_source);
        let noted = if let Some(sentry) = sentry { sentry.after_write(&[&name]).await } else { Ok(()) };
        if let (Ok(()), Some(lease), Some(payload)) = (&written, lease, payload)
            && self.entries.fill(&name, lease, &payload).await.is_some()
        {
            owed.cancel();
            return noted;
        }
        written.and(owed.pay().await).and(noted)
    }
}

impl<S: Source> Drop for Handle<S> {
    fn drop(&mut self) {
        self.core.close();
    }
}

impl<S: Source> Clone for Store<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Source> fmt::Debug for Store<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("prefix", &self.0.core.entries.prefix).finish_non_exhaustive()
    }
}
