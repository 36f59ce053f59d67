//! A cache's settings.

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use super::{Cache, entries::Entries, lifetime::Lifetimes};
use crate::{
    Client,
    error::{Error, require, require_duration},
    format::Format,
};

/// The settings of a [`Cache`]. [`Client::cache`] makes one.
#[must_use]
pub struct CacheBuilder<K: ?Sized, V> {
    client: Client,
    prefix: String,
    lifetimes: Lifetimes,
    format: Format,
    types: PhantomData<fn(&K) -> V>,
}

impl Client {
    /// Begins a cache of values of type `V`, each stored under `prefix` followed by its key's `Display` text.
    ///
    /// Give each type a prefix that begins no other, and a new one when the type changes incompatibly.
    pub fn cache<K: ?Sized, V>(&self, prefix: impl Into<String>) -> CacheBuilder<K, V> {
        CacheBuilder::new(self.clone(), prefix.into())
    }
}

impl<K: ?Sized, V> CacheBuilder<K, V> {
    fn new(client: Client, prefix: String) -> Self {
        let format = Format { compress: true, max_value_bytes: 16 << 20 };
        Self { client, prefix, lifetimes: Lifetimes::default(), format, types: PhantomData }
    }

    /// The longest that a value is cached, and so the longest that anything can leave it stale. The default is 5 min.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.lifetimes.ttl = ttl;
        self
    }

    /// The longest that "not found" is cached, within [`ttl`](Self::ttl); `None` for not at all. The default is 30 s.
    pub fn not_found_ttl(mut self, ttl: Option<Duration>) -> Self {
        self.lifetimes.not_found_ttl = ttl;
        self
    }

    /// Shortens each TTL at random by up to this fraction, so that keys that were loaded together do not expire
    /// together. The default is 0.1.
    pub fn jitter(mut self, fraction: f64) -> Self {
        self.lifetimes.jitter = fraction;
        self
    }

    /// How eagerly a value is reloaded before it expires; 0 for never. The default is 1.
    ///
    /// A read with `t` left to live reloads with probability `exp(-t / (eagerness × the usual load time))`, and never
    /// in the first half of a TTL. That one caller waits for the load, while the others get the cached value.
    pub fn early_refresh(mut self, eagerness: f64) -> Self {
        self.lifetimes.eagerness = eagerness;
        self
    }

    /// How long a load may take and still be cached, and how long others wait for it before they load for
    /// themselves. The default is 10 s, and the most is an hour.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lifetimes.lease = lease;
        self
    }

    /// Whether values over 1 KiB are compressed, where that saves an eighth. On by default. Reading always works.
    pub fn compression(mut self, enabled: bool) -> Self {
        self.format.compress = enabled;
        self
    }

    /// The largest serialized value, before compression, that is stored or read. A larger one that is loaded is
    /// returned without being cached. The default is 16 MiB, and the most is 63 MiB.
    pub fn max_value_bytes(mut self, bytes: usize) -> Self {
        self.format.max_value_bytes = bytes;
        self
    }

    /// Makes the cache. Keep it and clone it: only clones share their loads.
    ///
    /// # Errors
    ///
    /// [`Error::Config`].
    pub fn build(self) -> Result<Cache<K, V>, Error> {
        let Lifetimes { ttl, not_found_ttl, jitter, eagerness, lease } = self.lifetimes;
        require_duration(ttl, "ttl")?;
        not_found_ttl.map_or(Ok(()), |ttl| require_duration(ttl, "not_found_ttl"))?;
        require_duration(lease, "lease")?;
        require(lease <= Duration::from_secs(3600), "lease must be at most an hour")?;
        require((0.0..1.0).contains(&jitter), "jitter must be at least 0 and below 1")?;
        require(eagerness.is_finite() && eagerness >= 0.0, "early_refresh must be 0 or more")?;
        require((1..=63 << 20).contains(&self.format.max_value_bytes), "max_value_bytes must be from 1 to 63 MiB")?;
        let entries = Entries::new(self.client.0, self.prefix, self.lifetimes, self.format);
        Ok(Cache { entries: Arc::new(entries), types: PhantomData })
    }
}

impl<K: ?Sized, V> fmt::Debug for CacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("prefix", &self.prefix).finish_non_exhaustive()
    }
}
