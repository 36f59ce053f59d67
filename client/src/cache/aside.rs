//! Cache-aside reads: the near cache, single flight, the cluster, and then a load under a lease.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    entries::{Entries, Lookup},
    flight::{Answer, Seat},
};
use crate::{
    Error,
    client::Lease,
    format::{decode, encode},
};

/// While another process loads. The connections are shared, so waiting in the server would hold up other keys.
const POLL_PAUSES: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(50));

/// What one look at the cluster leaves to do.
pub(crate) enum Step<V> {
    /// With a lease, the value is still good but due for a refresh.
    Use {
        value: Option<V>,
        answer: Answer,
        refresh: Option<Lease>,
    },
    /// Without a lease, the cache cannot be used for this key just now.
    Load(Option<Lease>),
    Wait,
}

impl Entries {
    pub fn near<V: DeserializeOwned>(&self, name: &str) -> Option<Option<V>> {
        let value = decode(&self.client.read_near(name)?).ok()?;
        self.client.counters.near_hits.fetch_add(1, Relaxed);
        Some(value)
    }

    pub async fn step<V: DeserializeOwned>(self: &Arc<Self>, name: &str, refresh_within: Duration) -> Step<V> {
        let as_of = Instant::now();
        if self.client.backlog.holds(name) {
            return Step::Load(None);
        }
        let error = match self.look_up(name, refresh_within).await {
            Ok(Lookup { payload: None, lease: None }) => return Step::Wait,
            Ok(Lookup { payload: None, lease }) => return Step::Load(lease),
            Ok(Lookup { payload: Some(payload), lease }) => match payload.and_then(|it| Ok((decode(&it)?, it))) {
                Ok((value, payload)) => {
                    self.client.counters.hits.fetch_add(1, Relaxed);
                    return Step::Use { value, answer: Answer { payload, as_of }, refresh: lease };
                }
                Err(error) => error,
            },
            Err(error @ Error::Unavailable(_)) => {
                tracing::debug!(%error, key = name, "reading from the source");
                return Step::Load(None);
            }
            Err(error) => {
                tracing::warn!(%error, key = name, "reading from the source");
                return Step::Load(None);
            }
        };
        tracing::warn!(%error, key = name, "replacing a cached value");
        Step::Load(self.claim(name).await)
    }

    pub fn count_load(&self, lease: Option<&Lease>) {
        self.client.counters.loads.fetch_add(1, Relaxed);
        self.client.counters.fallbacks.fetch_add(lease.is_none().into(), Relaxed);
    }

    pub async fn get_or_load<V: Serialize + DeserializeOwned>(
        self: &Arc<Self>,
        name: &str,
        load: impl Future<Output = Result<Option<V>, Error>>,
    ) -> Result<Option<V>, Error> {
        if let Some(value) = self.near(name) {
            return Ok(value);
        }
        let leader = match self.flights.join(name).await {
            Seat::Leader(leader) => leader,
            Seat::Follower(payload) => return decode(&payload?),
        };
        let (began, mut pause) = (Instant::now(), POLL_PAUSES.0);
        let lease = loop {
            // The last look comes after any lease that was out at the first has expired.
            let overdue = began.elapsed() > self.lifetimes.lease + POLL_PAUSES.1;
            match self.step(name, self.draw_refresh_window()).await {
                Step::Use { value, answer, refresh } => {
                    leader.announce(Ok(answer));
                    let Some(lease) = refresh else { return Ok(value) };
                    let refreshed = self.load(name, Some(lease), load).await;
                    let refreshed = refreshed.inspect_err(|error| tracing::warn!(%error, key = name, "no refresh"));
                    return Ok(refreshed.map_or(value, |(value, _)| value));
                }
                Step::Load(lease) => break lease,
                Step::Wait if overdue => break None,
                Step::Wait => tokio::time::sleep(pause).await,
            }
            pause = (pause * 2).min(POLL_PAUSES.1);
        };
        let outcome = self.load(name, lease, load).await;
        leader.announce(outcome.as_ref().map(|(_, answer)| answer.clone()).map_err(Error::clone));
        outcome.map(|(value, _)| value)
    }

    async fn load<V: Serialize>(
        &self,
        name: &str,
        lease: Option<Lease>,
        load: impl Future<Output = Result<Option<V>, Error>>,
    ) -> Result<(Option<V>, Answer), Error> {
        self.count_load(lease.as_ref());
        let began = Instant::now();
        let value = load.await?;
        self.note_load(began.elapsed());
        let payload = encode(value.as_ref())?;
        let as_of = self.fill_as_of(name, lease, &payload, began).await;
        Ok((value, Answer { payload, as_of }))
    }
}
