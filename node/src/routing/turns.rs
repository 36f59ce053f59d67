//! Waiting for keys that other work has locked.

use futures::future::join_all;
use ringcache_store::Place;
use ringcache_topology::{Epoch, ShardId};

use super::{Obstacle, Router, executor::meets_stall};
use crate::{commands::Request, log::notes::WorkId, state::Turn};

/// Nothing tells when a stripe becomes free, so whoever waits for that looks this often.
const STALL_POLL_MS: u64 = 2;

impl Router {
    /// An id for work that begins now.
    pub(super) fn new_work(&self, leader: ShardId, term: Epoch) -> WorkId {
        let since_micros = self.node.scripts.unique_micros(self.host.now().unix_ms);
        WorkId { since_micros, nonce: self.node.chance.draw(), leader, term }
    }

    /// Until when a primary lets requests wait for their keys. That leaves their sender time to ask again.
    pub(super) fn turn_deadline_ms(&self) -> u64 {
        self.host.clock_ms() + self.node.view().settings().request_timeout_ms() / 4
    }

    /// Returns whether the work has got the key. A younger holder is made to give it up.
    pub(super) async fn await_turn(&self, work: WorkId, turn: Turn, deadline_ms: u64) -> bool {
        if work < turn.holder {
            self.node.wound(turn.holder);
        }
        self.before(deadline_ms, turn.granted).await.is_some_and(|granted| granted.is_ok())
    }

    /// Waits while a slow script, or a thread that is not getting to run, has locked the requests' stripes. Work across
    /// shards would otherwise have to start again, however much it had done.
    pub(super) async fn await_stripes(&self, requests: &[Request<'_>]) -> Result<(), Obstacle> {
        let mut deadline_ms = None;
        while self.node.store.stalls().any() && meets_stall(self.node.store.stalls(), requests) {
            let now_ms = self.host.clock_ms();
            if now_ms >= *deadline_ms.get_or_insert_with(|| self.turn_deadline_ms()) {
                return Err(Obstacle::Held);
            }
            self.host.sleep_until(now_ms + STALL_POLL_MS).await;
        }
        Ok(())
    }

    /// Waits for the parts that are prepared now, whose clients may have been answered already. Later ones do not
    /// count, so a stream of work cannot keep a listing waiting.
    pub(super) async fn await_prepared_parts(&self) -> Result<(), Obstacle> {
        let ends = join_all(self.node.parts.ends_of_prepared());
        self.before(self.turn_deadline_ms(), ends).await.map(drop).ok_or(Obstacle::Held)
    }
}

/// The locks of an ordinary request that has met a locked key. It stands in the same line as work across shards, or a
/// stream of that could keep it out for ever.
pub struct Ticket<'r> {
    router: &'r Router,
    pub work: WorkId,
    deadline_ms: u64,
}

impl<'r> Ticket<'r> {
    pub fn new(router: &'r Router) -> Self {
        Self {
            router,
            work: router.new_work(ShardId::default(), Epoch::default()),
            deadline_ms: router.turn_deadline_ms(),
        }
    }

    /// Returns whether it is worth running the request again.
    pub async fn wait_for(&self, place: Place) -> bool {
        if let Err(turn) = self.router.node.locks.acquire(self.work, place) {
            self.router.await_turn(self.work, turn, self.deadline_ms).await;
        }
        self.router.host.clock_ms() < self.deadline_ms
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.router.node.locks.release(self.work);
    }
}
