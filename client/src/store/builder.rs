//! A store's settings.

use std::{fmt, str::FromStr, sync::Arc};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Core, Handle, Listing, Source, Store, WriteBehind, Writes,
    behind::{self, Behind},
    prefetching::Prefetcher,
};
use crate::{Cache, Error, Guard, Predictor, guard::Sentry};

/// Lists all of the source's keys, a page at a time, as the cache names them.
type Scan<S> = fn(Arc<Core<S>>) -> BoxStream<'static, Result<Vec<String>, Error>>;
pub(super) type ParseKey<S> = fn(&str) -> Option<<S as Source>::Key>;

enum Policy<S: Source> {
    Around,
    Through,
    Behind(WriteBehind<S::Key, S::Value>),
}

/// The settings of a [`Store`]. [`Store::builder`] makes one.
#[must_use]
pub struct StoreBuilder<S: Source> {
    cache: Cache<S::Key, S::Value>,
    source: S,
    policy: Policy<S>,
    guard: Option<(Guard, Scan<S>)>,
    prefetch: Option<(Predictor, ParseKey<S>)>,
}

impl<S: Source> StoreBuilder<S> {
    pub(super) fn new(cache: Cache<S::Key, S::Value>, source: S) -> Self {
        Self { cache, source, policy: Policy::Around, guard: None, prefetch: None }
    }

    /// A write goes to the source and invalidates the key, so only what is read is cached. This is the default.
    pub fn write_around(mut self) -> Self {
        self.policy = Policy::Around;
        self
    }

    /// A write goes to the source and then to the cache, while the key's readers wait. Where writers of one key
    /// overlap, it is invalidated instead. The source must store the value just as it is given.
    pub fn write_through(mut self) -> Self {
        self.policy = Policy::Through;
        self
    }

    /// A write goes to the cache and to a queue in this process, and reaches the source later.
    pub fn write_behind(mut self, settings: WriteBehind<S::Key, S::Value>) -> Self {
        self.policy = Policy::Behind(settings);
        self
    }

    /// Keeps reads of absent keys from the source. It is seeded in the background.
    pub fn guard(mut self, guard: Guard) -> Self
    where
        S: Listing,
    {
        self.guard = Some((guard, scan));
        self
    }

    /// Loads in the background the keys that `predictor` expects from this store's reads.
    pub fn prefetch(mut self, predictor: Predictor) -> Self
    where
        S::Key: FromStr,
    {
        self.prefetch = Some((predictor, |text| text.parse().ok()));
        self
    }

    /// Makes the store, and starts its background tasks.
    ///
    /// # Errors
    ///
    /// [`Error::Config`].
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn build(self) -> Result<Store<S>, Error> {
        self.guard.as_ref().map_or(Ok(()), |(guard, _)| guard.check())?;
        let writes = match self.policy {
            Policy::Around => Writes::Around,
            Policy::Through => Writes::Through,
            Policy::Behind(settings) => Writes::Behind(Behind::new(settings)?),
        };
        let entries = self.cache.entries;
        let sentry = self.guard.map(|(guard, _)| Arc::new(Sentry::new(entries.client.clone(), &entries.prefix, guard)));
        let core = Arc::new(Core { entries, source: self.source, writes, sentry, closed: false.into() });

        let mut tasks = Vec::new();
        if let (Some(sentry), Some((_, scan))) = (core.sentry.clone(), self.guard) {
            let core = core.clone();
            tasks.push(tokio::spawn(sentry.keep(move || scan(core.clone()))));
        }
        let prefetcher = self.prefetch.map(|(predictor, parse)| {
            let (prefetcher, task) = Prefetcher::start(core.clone(), predictor, parse);
            tasks.push(task);
            prefetcher
        });
        behind::start(&core);
        let _tasks = tasks.into_iter().map(AbortOnDropHandle::new).collect();
        Ok(Store(Arc::new(Handle { core, prefetcher, _tasks })))
    }
}

fn scan<S: Listing>(core: Arc<Core<S>>) -> BoxStream<'static, Result<Vec<String>, Error>> {
    let next = |(core, after): (Arc<Core<S>>, Option<S::Key>)| async move {
        let mut keys = core.source.keys(after.as_ref()).await.map_err(Error::from_source)?;
        // A key that is too long for the cache is refused before the guard is asked.
        let names = keys.iter().filter_map(|key| core.entries.name(key).ok()).collect();
        Ok(keys.pop().map(|last| (names, (core, Some(last)))))
    };
    stream::try_unfold((core, None), next).boxed()
}

impl<S: Source> fmt::Debug for StoreBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreBuilder").field("cache", &self.cache).finish_non_exhaustive()
    }
}
