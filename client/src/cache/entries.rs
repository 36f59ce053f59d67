//! One cache's requests to the cluster, apart from the types of its keys and values.

use std::{
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use redis::{Cmd, Value};

use super::{flight::Flights, lifetime::Lifetimes};
use crate::{
    Error,
    client::{Lease, Offer, Request, Shared, Tracking, parse},
    detach::run_to_end,
    format::{Format, Payload},
};

const MAX_KEY_BYTES: usize = 64 << 10;

pub(crate) struct Entries {
    pub client: Arc<Shared>,
    pub prefix: String,
    pub lifetimes: Lifetimes,
    pub format: Format,
    pub flights: Flights,
    /// A moving average.
    load_micros: AtomicU64,
}

/// What the cluster has for a key. With neither field, the key is missing and this caller may not fill it.
#[derive(Default)]
pub(crate) struct Lookup {
    pub payload: Option<Result<Payload, Error>>,
    pub lease: Option<Lease>,
}

#[derive(Clone, Copy, PartialEq)]
enum Read {
    Plain,
    Leasing,
}

/// `PTTL`'s reply. Zero for a missing key.
pub(crate) fn time_left(pttl: i64) -> Duration {
    if pttl == -1 { Duration::MAX } else { Duration::from_millis(pttl.max(0) as u64) }
}

impl Entries {
    pub fn new(client: Arc<Shared>, prefix: String, lifetimes: Lifetimes, format: Format) -> Self {
        Self { client, prefix, lifetimes, format, flights: Flights::default(), load_micros: AtomicU64::new(0) }
    }

    /// The key as it is in the cluster.
    pub fn name(&self, key: &(impl Display + ?Sized)) -> Result<String, Error> {
        let name = format!("{}{key}", self.prefix);
        match name.len() {
            ..=MAX_KEY_BYTES => Ok(name),
            bytes => Err(Error::TooLarge { bytes, limit_bytes: MAX_KEY_BYTES }),
        }
    }

    pub fn note_load(&self, took: Duration) {
        let (sample, before) = (took.as_micros() as u64, self.load_micros.load(Relaxed));
        self.load_micros.store(if before == 0 { sample } else { before - before / 8 + sample / 8 }, Relaxed);
    }

    pub fn draw_refresh_window(&self) -> Duration {
        self.lifetimes.refresh_within(Duration::from_micros(self.load_micros.load(Relaxed)), rand::random())
    }

    pub async fn get(&self, name: &str) -> Result<Option<Payload>, Error> {
        self.read(name, Read::Plain, Duration::ZERO).await?.0.payload.transpose()
    }

    /// Reads a key, and asks for its lease if it is missing or has at most `refresh_within` to live.
    pub async fn look_up(self: &Arc<Self>, name: &str, refresh_within: Duration) -> Result<Lookup, Error> {
        if self.client.link.dialer.replica_reads
            && let Ok((lookup, true)) = self.read(name, Read::Plain, refresh_within).await
        {
            return Ok(lookup);
        }
        let (entries, name) = (self.clone(), name.to_owned());
        // A lease that nobody received would hold up the key's readers until it expired.
        run_to_end(async move { Ok(entries.read(&name, Read::Leasing, refresh_within).await?.0) }).await
    }

    /// Also says whether a value is there and not due for a refresh. Such a one is offered to the near cache.
    async fn read(&self, name: &str, read: Read, refresh_within: Duration) -> Result<(Lookup, bool), Error> {
        let Shared { link, near, .. } = &*self.client;
        let tracked = near.as_ref().and_then(|near| Some((near, near.begin(name)?)));
        let timed = tracked.is_some() || (read == Read::Plain && !refresh_within.is_zero());
        let commands =
            |main| [tracked.as_ref().map(|_| Tracking::command()), Some(main), timed.then(|| Cmd::pttl(name))];
        let request = match read {
            Read::Plain => Request::to_any_copy(name, commands(Cmd::get(name)).into_iter().flatten()),
            Read::Leasing => {
                let main = Offer::command(name, self.lifetimes.lease, refresh_within);
                Request::to_primary(name, commands(main).into_iter().flatten())
            }
        };
        let mut replies = link.run_on(tracked.as_ref().map(|(_, it)| it.connection.clone()), request).await?;
        let mut last = || replies.pop().unwrap_or(Value::Nil);
        let fresh_for = if timed { time_left(parse(last())?) } else { Duration::MAX }.saturating_sub(refresh_within);
        let Offer { stored, lease, fresh } = match read {
            Read::Plain => Offer { stored: parse(last())?, lease: None, fresh: !fresh_for.is_zero() },
            Read::Leasing => Offer::parse(link, name, last())?,
        };
        let payload = stored.map(|stored| self.format.unpack(&stored));
        let usable = payload.as_ref().and_then(|payload| payload.as_ref().ok()).filter(|_| fresh).cloned();
        let fresh = usable.is_some();
        if let Some((near, tracked)) = tracked {
            near.finish(name, tracked, usable.map(|payload| (payload, fresh_for)));
        }
        Ok((Lookup { payload, lease }, fresh))
    }

    /// Deletes a key and takes its lease. Whoever writes or claims the key next voids that.
    pub async fn claim(self: &Arc<Self>, name: &str) -> Option<Lease> {
        let (link, name) = (self.client.link.clone(), name.to_owned());
        let commands = [Cmd::del(&name), Offer::command(&name, self.lifetimes.lease, Duration::ZERO)];
        run_to_end(async move {
            let reply = link.run(Request::to_primary(&name, commands).atomic()).await.ok()?.pop()?;
            Offer::parse(&link, &name, reply).ok()?.lease
        })
        .await
    }

    /// Returns the bytes that were stored, if the lease still held.
    pub async fn fill(&self, name: &str, lease: Lease, payload: &Payload) -> Option<usize> {
        // An invalidation that has not been delivered has not voided the lease, though it should have.
        if self.client.backlog.holds(name) {
            return None;
        }
        let ttl = self.lifetimes.ttl(payload.is_some(), rand::random())?;
        let filling = async {
            let stored = self.format.pack(payload)?;
            Ok(lease.fill(&stored, ttl).await?.then_some(stored.len()))
        };
        filling.await.unwrap_or_else(|error: Error| {
            tracing::debug!(%error, key = name, "a loaded value was not cached");
            None
        })
    }

    /// Caches a loaded value, and returns when it was last known to be current.
    pub async fn fill_as_of(&self, name: &str, lease: Option<Lease>, payload: &Payload, loaded: Instant) -> Instant {
        let now = Instant::now();
        match lease {
            Some(lease) => self.fill(name, lease, payload).await.map_or(loaded, |_| now),
            None => loaded,
        }
    }
}
