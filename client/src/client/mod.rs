//! What all of a process's caches share.

mod backlog;
mod builder;
mod dialer;
mod lease;
mod link;
mod near;
mod tracking;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use backlog::Backlog;
pub use builder::ClientBuilder;
use futures::future::join_all;
pub(crate) use lease::{Lease, Offer, millis};
pub(crate) use link::{Link, Request, parse};
use tokio_util::task::AbortOnDropHandle;
pub(crate) use tracking::Tracking;

use crate::{Error, format::Payload};

/// Connections to one ringcache cluster. Clones share them.
///
/// Before the process ends, call [`flush_invalidations`](Self::flush_invalidations).
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub link: Arc<Link>,
    pub near: Option<Arc<Tracking>>,
    pub backlog: Arc<Backlog>,
    pub counters: Counters,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub near_hits: AtomicU64,
    pub hits: AtomicU64,
    pub loads: AtomicU64,
    pub fallbacks: AtomicU64,
    pub guard_refusals: AtomicU64,
}

/// What a [`Client`] and its caches have done so far, and its state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that the near cache answered.
    pub near_hits: u64,
    /// Reads that the cluster answered. Callers that share one request count once.
    pub hits: u64,
    /// Keys that were loaded from a source, for any reason.
    pub loads: u64,
    /// Those of the loads that were made without a lease, because the cache or the lease's holder did not answer.
    pub fallbacks: u64,
    /// Reads that a [`Guard`](crate::Guard) answered.
    pub guard_refusals: u64,
    /// Invalidations that failed and are being retried.
    pub pending_invalidations: usize,
    /// What the near cache holds, with its overhead.
    pub near_bytes: usize,
    /// Whether the circuit breaker is keeping requests from the cache.
    pub breaker_open: bool,
}

impl Client {
    /// `seeds` are URLs of the cluster port, such as `redis://demo:6380`, or `rediss://` for TLS.
    ///
    /// The other nodes are learnt from them. The client starts from them again after an outage, so name the cache's
    /// Service, or several nodes.
    pub fn builder(seeds: impl IntoIterator<Item = impl Into<String>>) -> ClientBuilder {
        ClientBuilder::new(seeds.into_iter().map(Into::into).collect())
    }

    /// Waits until no failed invalidation is left to retry.
    ///
    /// # Errors
    ///
    /// [`Error::NotInvalidated`] names the keys that are left after `timeout`. They are still retried.
    pub async fn flush_invalidations(&self, timeout: Duration) -> Result<(), Error> {
        tokio::time::timeout(timeout, self.0.backlog.emptied()).await.ok();
        let keys = self.0.backlog.keys();
        if keys.is_empty() { Ok(()) } else { Err(Error::NotInvalidated { keys }) }
    }

    /// Counters since the client was made, and its present state.
    pub fn stats(&self) -> Stats {
        let Shared { link, near, backlog, counters, .. } = &*self.0;
        Stats {
            near_hits: counters.near_hits.load(Relaxed),
            hits: counters.hits.load(Relaxed),
            loads: counters.loads.load(Relaxed),
            fallbacks: counters.fallbacks.load(Relaxed),
            guard_refusals: counters.guard_refusals.load(Relaxed),
            pending_invalidations: backlog.len(),
            near_bytes: near.as_ref().map_or(0, |near| near.bytes()),
            breaker_open: link.is_open(),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.stats()).finish()
    }
}

impl Shared {
    pub fn read_near(&self, name: &str) -> Option<Payload> {
        self.near.as_ref().filter(|_| !self.backlog.holds(name))?.get(name)
    }

    /// Follows each of this process's writes, whose own invalidation message may come too late for its next read.
    pub fn forget_near(&self, name: &str) {
        if let Some(near) = &self.near {
            near.forget(name);
        }
    }

    /// Promises that these keys will be invalidated, whatever becomes of the caller.
    pub fn owe(&self, names: Vec<String>) -> Owed<'_> {
        Owed { shared: self, names }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.backlog.report_lost(&self.backlog.keys());
    }
}

#[must_use]
pub(crate) struct Owed<'a> {
    shared: &'a Shared,
    names: Vec<String>,
}

impl Owed<'_> {
    /// Deletes the keys, and leaves those that fail to the backlog.
    pub async fn pay(mut self) -> Result<(), Error> {
        let deletes = join_all(self.names.iter().map(|name| self.shared.link.delete(name))).await;
        let names = std::mem::take(&mut self.names);
        names.iter().for_each(|name| self.shared.forget_near(name));
        let failed = names.into_iter().zip(deletes).filter_map(|(name, delete)| delete.is_err().then_some(name));
        let keys = self.shared.backlog.defer(failed.collect());
        if keys.is_empty() { Ok(()) } else { Err(Error::NotInvalidated { keys }) }
    }

    /// The cache is known to hold the right values.
    pub fn cancel(mut self) {
        self.names.drain(..).for_each(|name| self.shared.forget_near(&name));
    }
}

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        self.shared.backlog.defer(std::mem::take(&mut self.names));
    }
}
