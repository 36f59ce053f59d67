//! Typed keys and values under one prefix.

mod aside;
mod builder;
mod entries;
mod flight;
mod lifetime;
mod pipeline;

use std::{
    fmt::{self, Display},
    marker::PhantomData,
    sync::{Arc, atomic::Ordering::Relaxed},
};

pub(crate) use aside::Step;
pub use builder::CacheBuilder;
pub(crate) use entries::{Entries, time_left};
use futures::future::try_join_all;
pub use pipeline::Pipeline;
use serde::{Serialize, de::DeserializeOwned};

use crate::{BoxError, Error, format::decode};

/// Values of type `V` under keys of type `K`, which may be `str`. [`Client::cache`](crate::Client::cache) makes one.
///
/// In front of a database, read with [`get_or_load`](Self::get_or_load) and write with [`update`](Self::update).
/// [`get`](Self::get) and [`set`](Self::set) are for data that has no other home.
///
/// Every method refuses a key over 64 KiB with [`Error::TooLarge`].
pub struct Cache<K: ?Sized, V> {
    pub(crate) entries: Arc<Entries>,
    types: PhantomData<fn(&K) -> V>,
}

impl<K: Display + ?Sized, V: Serialize + DeserializeOwned> Cache<K, V> {
    /// Returns the cached value, or else what `load` gives, which is cached too. `None` is "not found".
    ///
    /// Of all the callers in all processes that miss a key together, one runs its `load` and the others wait. If it
    /// is cancelled or dies, another takes over. A value is not cached if the key was invalidated during its load.
    /// While the cache is down, each process runs one load for a key at a time.
    ///
    /// `load` must read from somewhere that has every finished update: a lagging database replica does not.
    ///
    /// # Errors
    ///
    /// [`Error::Source`] if the load failed, for all in this process that waited for it; failures are not cached.
    /// [`Error::Encode`], or [`Error::Decode`] for a type that does not survive its own serialization. Trouble with
    /// the cache is never an error here.
    pub async fn get_or_load<F, E>(&self, key: &K, load: impl FnOnce() -> F) -> Result<Option<V>, Error>
    where
        F: Future<Output = Result<Option<V>, E>>,
        E: Into<BoxError>,
    {
        let name = self.entries.name(key)?;
        self.entries.get_or_load(&name, async { load().await.map_err(Error::from_source) }).await
    }

    /// Runs `write`, which must have committed when it returns, and then [invalidates](Self::invalidate) the key.
    ///
    /// The key is also invalidated if `write` fails, panics or is cancelled, since it may have taken effect. A write
    /// that the database commits only after that can leave the key stale until its TTL.
    ///
    /// # Errors
    ///
    /// [`Error::Source`] if `write` failed, or else [`Error::NotInvalidated`].
    pub async fn update<T, F, E>(&self, key: &K, write: impl FnOnce() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, E>>,
        E: Into<BoxError>,
    {
        let owed = self.entries.client.owe(vec![self.entries.name(key)?]);
        let written = write().await.map_err(Error::from_source);
        let invalidated = owed.pay().await;
        written.and_then(|outcome| invalidated.map(|()| outcome))
    }

    /// Removes the key, and keeps any load that is under way from being cached.
    ///
    /// If the cache does not answer, this still succeeds: the client retries until it does, and meanwhile does not
    /// read the key from the cache.
    ///
    /// # Errors
    ///
    /// [`Error::NotInvalidated`] if [too many](crate::ClientBuilder::max_pending_invalidations) are being retried.
    pub async fn invalidate(&self, key: &K) -> Result<(), Error> {
        self.invalidate_many([key]).await
    }

    /// [`invalidate`](Self::invalidate) for several keys at once.
    pub async fn invalidate_many<'k>(&self, keys: impl IntoIterator<Item = &'k K>) -> Result<(), Error>
    where
        K: 'k,
    {
        self.entries.client.owe(self.names(keys)?).pay().await
    }

    /// Returns the cached value, if there is one.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`], [`Error::Refused`] or [`Error::Decode`].
    pub async fn get(&self, key: &K) -> Result<Option<V>, Error> {
        let name = self.entries.name(key)?;
        self.get_named(name).await
    }

    /// [`get`](Self::get) for several keys at once, in any shards. The values are in the keys' order.
    pub async fn get_many<'k>(&self, keys: impl IntoIterator<Item = &'k K>) -> Result<Vec<Option<V>>, Error>
    where
        K: 'k,
    {
        let names = self.names(keys)?;
        try_join_all(names.into_iter().map(|name| self.get_named(name))).await
    }

    async fn get_named(&self, name: String) -> Result<Option<V>, Error> {
        if let Some(value) = self.entries.near(&name) {
            return Ok(value);
        }
        if self.entries.client.backlog.holds(&name) {
            return Ok(None);
        }
        let Some(payload) = self.entries.get(&name).await? else { return Ok(None) };
        self.entries.client.counters.hits.fetch_add(1, Relaxed);
        decode(&payload)
    }

    /// Stores a value, whatever was there.
    ///
    /// Do not use it to cache what you have just read from a database: an update in between would be undone.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`], [`Error::Refused`], [`Error::Encode`] or [`Error::TooLarge`].
    pub async fn set(&self, key: &K, value: &V) -> Result<(), Error> {
        self.set_many([(key, value)]).await
    }

    /// [`set`](Self::set) for several keys at once, in any shards. After an error, some may have been stored.
    pub async fn set_many<'a>(&self, pairs: impl IntoIterator<Item = (&'a K, &'a V)>) -> Result<(), Error>
    where
        K: 'a,
        V: 'a,
    {
        let pipeline = pairs.into_iter().fold(self.pipeline(), |pipeline, (key, value)| pipeline.set(key, value));
        pipeline.run().await.map(drop)
    }

    /// Begins a run of reads, writes and deletes that are sent together.
    pub fn pipeline(&self) -> Pipeline<'_, K, V> {
        Pipeline::new(self)
    }

    fn names<'k>(&self, keys: impl IntoIterator<Item = &'k K>) -> Result<Vec<String>, Error>
    where
        K: 'k,
    {
        keys.into_iter().map(|key| self.entries.name(key)).collect()
    }
}

impl<K: ?Sized, V> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self { entries: self.entries.clone(), types: PhantomData }
    }
}

impl<K: ?Sized, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("prefix", &self.entries.prefix).finish_non_exhaustive()
    }
}
