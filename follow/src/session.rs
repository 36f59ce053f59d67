//! Both caches, for as long as no connection breaks.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures::future::try_join;
use parking_lot::Mutex;

use crate::{
    cache::{Cache, Summary},
    databases::Databases,
    endpoint::Address,
    failure::{Failure, Reason},
    inbox::Inbox,
    options::Settings,
    status::Board,
    tracking::Tracking,
    wire::{Dialer, Listener, Reply},
};

/// A sweep lists keys only this far ahead of their copying, so that memory does not grow with their number.
const SWEEP_BATCHES: usize = 24;

/// What the tasks that follow a source share.
pub struct Session {
    pub settings: Arc<Settings>,
    pub board: Board,
    pub source: Cache,
    pub target: Cache,
    /// `None` for a source that refuses it.
    pub tracking: Option<Tracking>,
    pub inbox: Arc<Inbox>,
    /// Makes this session's reserved names unlike any other's.
    pub id: String,
    /// The databases in which either cache has had keys. Only these are read when a key changes.
    used: Mutex<Databases>,
}

impl Session {
    /// `members` is what each side had, if it is a cluster.
    pub async fn open(settings: Arc<Settings>, board: Board, members: &mut [Vec<Address>; 2]) -> Result<Self, Failure> {
        let [source_members, target_members] = members;
        let source = Dialer::new(&settings.source, settings.timeout).await?;
        let target = Dialer::new(&settings.target, settings.timeout).await?;
        let source = Cache::open(source, source_members, Some(settings.max_reads));
        let (source, target) = try_join(source, Cache::open(target, target_members, None)).await?;

        let inbox = Arc::new(Inbox::default());
        let listener: Listener = {
            let (inbox, settings) = (inbox.clone(), settings.clone());
            Arc::new(move |keys: &Reply| inbox.update(|work| work.invalidated(keys, &settings.scope, Instant::now())))
        };
        let tracking = match Tracking::start(&source, &settings.scope.tracking_prefixes(), listener).await {
            Err(failure) if failure.reason == Reason::Unsupported => {
                tracing::warn!("{failure}; only sweeps can find its changes");
                None
            }
            started => Some(started?),
        };
        let id = format!("{:016x}", rand::random::<u64>());
        Ok(Self { settings, board, source, target, tracking, inbox, id, used: Mutex::default() })
    }

    /// The databases that are asked for, and that both caches have.
    pub fn followed(&self) -> Databases {
        self.settings.databases & (0..self.source.abilities.databases.min(self.target.abilities.databases)).collect()
    }

    /// The followed databases in which a summary found keys.
    pub fn filled(&self, summary: &Summary) -> Databases {
        self.followed().iter().filter(|&database| summary.keys.contains_key(&database.into())).collect()
    }

    pub fn used(&self) -> Databases {
        *self.used.lock()
    }

    /// Gives those that are new. Their earlier changes were not read, so the caller must have them scanned.
    pub fn start_using(&self, databases: Databases) -> Databases {
        let mut used = self.used.lock();
        let new = databases - *used;
        *used = *used | new;
        new
    }

    /// Hands a sweep's keys to the queue, once that has room.
    pub async fn enqueue(&self, database: u8, keys: &[Bytes]) {
        let window = SWEEP_BATCHES * self.settings.batch_keys();
        self.inbox.until(|work| work.queue.swept() < window).await;
        self.inbox.update(|work| keys.iter().for_each(|key| work.queue.sweep(key, database)));
    }

    /// Ends once the changes made before it have been announced.
    pub async fn catch_up(&self) -> Result<(), Failure> {
        match &self.tracking {
            Some(tracking) => tracking.catch_up().await,
            None => Ok(()),
        }
    }
}
