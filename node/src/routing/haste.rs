//! Reads for memcached's clients, which soon give up on a whole request.
//!
//! The primary gets half of the read timeout. Then its replicas are asked too, and after the other half the reads are misses.

use std::{future::pending, pin::pin};

use futures::{
    StreamExt,
    future::{FutureExt, select},
    stream::FuturesUnordered,
};
use ringcache_topology::{Position, Shard, Slot};

use super::{Obstacle, RequestDeadline, call::Call, forward::Answer};
use crate::{
    commands::Request,
    state::{Floor, Route, View},
};

/// Large replies get more time.
pub(super) const BYTES_PER_MS: usize = 100_000;
/// How long the replicas of a suspected primary are asked alone. Requests would pile up on the way to a frozen one.
const HEAD_START_MS: u64 = 5;

/// Whether the request is answered in time, if need be as a miss.
#[inline]
pub(super) fn is_hasty(request: Request<'_>) -> bool {
    request.is_memcached() && !request.command.writes()
}

/// Such a read does not wait for a shard that is changing its primary, since a replica may answer it.
#[inline]
pub(super) fn hasty_route(view: &View, slot: Slot) -> Route {
    match view.route(slot) {
        Route::Held if view.owner(slot).is_some() && !view.is_sealed(slot) => Route::Remote(view.owner_index(slot)),
        route => route,
    }
}

impl Call<'_> {
    /// For a client that has written the shard's log up to `seen`. It is `None` if nobody has answered in time.
    pub(super) async fn read_in_haste(&self, seen: Position, deadline: RequestDeadline) -> Option<Answer> {
        let (router, view) = (self.router, self.router.node.snapshot());
        let (shard, suspects) = (view.topology.shard(self.shard), &router.node.suspects);
        let Some((shard, primary)) = shard.and_then(|shard| Some((shard, shard.primary()?.incarnation))) else {
            return Some(Answer::refusal(Obstacle::NotServed)).filter(|_| shard.is_none());
        };
        let after = |ms| router.host.clock_ms() + ms;
        let patience_ms = view.settings().memcached_read_timeout_ms() / 2 + (self.room_bytes / BYTES_PER_MS) as u64;
        let mut from_primary = pin!(self.insist(deadline));
        let is_suspected = suspects.include(primary, after(0));
        if !is_suspected {
            if let Some(answer) = router.before(after(patience_ms), &mut from_primary).await {
                return Some(answer);
            }
            suspects.add(primary, after(0));
        }
        let from_primary = pin!(async {
            if is_suspected {
                router.host.sleep_until(after(HEAD_START_MS)).await;
            }
            from_primary.await
        });
        let max_lag_ms = view.settings().failover_timeout_ms as u32;
        let floor = Floor { epoch: shard.latest_change(), position: seen, max_lag_ms };
        let first = select(from_primary, Box::pin(self.ask_replicas(shard, floor)));
        router.before(after(patience_ms), first.map(|either| either.factor_first().0)).await
    }

    /// Asks whoever is the primary, until that answers or the keys have gone elsewhere.
    async fn insist(&self, mut deadline: RequestDeadline) -> Answer {
        loop {
            let (answer, router) = (self.run(deadline).await.unwrap_or_default(), self.router);
            let has_moved = || {
                let view = router.node.view();
                let mut slots = self.requests[0].slots();
                slots.any(|slot| view.is_sealed(slot) || view.owner(slot).is_none_or(|shard| shard.id != self.shard))
            };
            if !answer.ends.is_empty()
                || answer.obstacle == Some(Obstacle::NoRoom)
                || has_moved()
                || !deadline.wait(router).await
            {
                return answer;
            }
        }
    }

    /// Gives the first answer, and never ends without one.
    async fn ask_replicas(&self, shard: &Shard, floor: Floor) -> Answer {
        let mut asked: FuturesUnordered<_> = shard.replicas().map(|replica| self.ask_replica(replica, floor)).collect();
        while let Some(outcome) = asked.next().await {
            if let Some(answer) = outcome {
                return answer;
            }
        }
        pending().await
    }
}
