//! The holds of one attempt: taking them, keeping them and letting them go.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use ringcache_topology::{Shard, ShardId, Slot, Topology};

use super::{Failure, Plan, Setback};
use crate::{
    commands::{
        CommandError,
        holds::{self, Grant},
    },
    routing::{
        Obstacle, RequestDeadline, Router,
        primary::{self, Response},
    },
    state::{Denial, HoldId, Route, View},
};

const MAX_PAUSE_MS: u64 = 32;

/// One shard's part of the holds.
pub struct Part {
    pub shard: ShardId,
    /// The argument that names the held keys' slots.
    pub slots: Vec<u8>,
}

/// Keys that are held, or waited for, at the primaries of one view. Dropping it lets them go.
pub struct Holding<'r> {
    pub router: &'r Router,
    pub view: Arc<View>,
    pub id: [u8; 8],
    pub parts: Vec<Part>,
    /// No part's lease began before this.
    since_ms: u64,
}

impl<'r> Holding<'r> {
    pub fn new(router: &'r Router) -> Self {
        let (view, since_ms) = (router.node.snapshot(), router.host.clock_ms());
        Self { router, view, id: HoldId(router.node.chance.draw()).0.to_be_bytes(), parts: Vec::new(), since_ms }
    }

    pub fn lease_ms(&self) -> u64 {
        self.view.settings().lease_ms()
    }

    pub fn shard(&self, id: ShardId) -> &Shard {
        self.view.topology.shard(id).expect("holds are only taken in the shards of the view")
    }

    /// For a request that is answered at once, if its primary is well.
    pub fn ask(&self, shard: ShardId, words: &[&[u8]]) -> BoxFuture<'r, Response> {
        let deadline_ms = self.router.host.clock_ms() + self.lease_ms();
        primary::ask(self.router, self.shard(shard), 0, words.iter().copied(), deadline_ms)
    }

    /// Holds the plan's keys. Gives log entries that recreate them.
    pub async fn acquire(
        &mut self,
        plan: &Plan,
        writes: bool,
        room_bytes: usize,
        deadline: &mut RequestDeadline,
    ) -> Result<Vec<Bytes>, Setback> {
        let mut shares = BTreeMap::<ShardId, Vec<_>>::new();
        for ((database, key), want) in &plan.keys {
            let slot = Slot::of(key);
            let owner = self.view.owner(slot).filter(|_| self.view.route(slot) != Route::Held);
            let owner = owner.ok_or(Setback::Blocked(Obstacle::NotServed))?;
            shares.entry(owner.id).or_default().push((slot, want.encode(*database), key));
        }
        let (name, mut used_bytes, mut all) = (if writes { holds::HOLD } else { holds::HOLD_TO_READ }, 0, Vec::new());
        for (shard, keys) in shares {
            let slots = holds::encode_slots(keys.iter().map(|(slot, ..)| slot.number()));
            let (id, lease, room) = (self.id, self.lease_ms().to_string(), (room_bytes - used_bytes).to_string());
            let mut words = vec![name.as_bytes(), &slots, &id, lease.as_bytes(), room.as_bytes()];
            words.extend(keys.iter().flat_map(|(_, want, key)| [&want[..], &key[..]]));
            self.parts.push(Part { shard, slots: slots.clone() });
            let (bytes, contents) = self.acquire_part(shard, &words, deadline).await?;
            used_bytes += bytes;
            all.push(contents.filter(|_| used_bytes <= room_bytes).ok_or(Setback::NoRoom(used_bytes))?);
        }
        Ok(all)
    }

    /// Gives the memory that the keys take and, unless that is too much, their contents.
    async fn acquire_part(
        &mut self,
        shard: ShardId,
        words: &[&[u8]],
        deadline: &mut RequestDeadline,
    ) -> Result<(usize, Option<Bytes>), Setback> {
        let router = self.router;
        let give_up_ms = deadline.attempt_deadline_ms(router);
        loop {
            // Nothing is renewed during this wait, so a silent shard cannot keep the others' keys held.
            let deadline_ms = deadline.attempt_deadline_ms(router);
            let reply = match primary::ask(router, self.shard(shard), 0, words.iter().copied(), deadline_ms).await {
                Response::Replied(reply, _) => reply,
                Response::Refused(obstacle) => return Err(Setback::Blocked(obstacle)),
                Response::Lost => return Err(Setback::Blocked(Obstacle::Unreachable)),
            };
            let ahead = match Grant::decode(&reply).ok_or(CommandError::fixed("ERR a shard could not hold its keys"))? {
                Grant::Held { bytes, contents } => return Ok((bytes, Some(reply.slice_ref(contents)))),
                Grant::TooLarge { bytes } => return Ok((bytes, None)),
                Grant::WatchBroken => return Err(Setback::Failed(Failure::WatchBroken)),
                Grant::Denied(Denial::Closed) => return Err(Setback::Blocked(Obstacle::NotServed)),
                Grant::Denied(Denial::Busy { ahead }) => ahead as u64,
            };
            if router.host.clock_ms() >= give_up_ms || !self.keep(self.parts.len() - 1).await {
                return Err(Setback::Blocked(Obstacle::Held));
            }
            router.host.sleep_until(router.host.clock_ms() + ahead.clamp(1, MAX_PAUSE_MS)).await;
        }
    }

    /// Makes sure that the first `count` parts have most of their lease left. Returns `false` if one has been lost.
    pub async fn keep(&mut self, count: usize) -> bool {
        let now_ms = self.router.host.clock_ms();
        if now_ms - self.since_ms < self.lease_ms() / 4 {
            return true;
        }
        self.since_ms = now_ms;
        let words = [holds::RENEW.as_bytes(), &self.id];
        let asked: Vec<_> = self.parts[..count].iter().map(|part| self.ask(part.shard, &words)).collect();
        join_all(asked).await.iter().all(Response::is_yes)
    }

    /// Adds the work's reads to the statistics of its first shard.
    pub fn count_reads(&self, hits: u64, misses: u64) {
        if let Some(part) = self.parts.first().filter(|_| hits + misses > 0) {
            let (hits, misses) = (hits.to_string(), misses.to_string());
            let words = [holds::READS.as_bytes(), &part.slots[..4], hits.as_bytes(), misses.as_bytes()];
            primary::tell(self.router, self.shard(part.shard), words);
        }
    }

    /// Lets go of some parts, without waiting to hear that it is done.
    pub fn release(&mut self, is_done: impl Fn(ShardId) -> bool) {
        for part in self.parts.extract_if(.., |part| is_done(part.shard)).collect::<Vec<_>>() {
            primary::tell(self.router, self.shard(part.shard), [holds::RELEASE.as_bytes(), &self.id]);
        }
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.release(|_| true);
    }
}

/// Call it before a topology is installed. If that would take slots from this node, it grants no more holds, and waits
/// a short while for the work that has some to finish. Otherwise a planned move could cut such work in half.
pub async fn let_holds_finish(router: &Router, next: &Arc<Topology>) {
    let (node, view) = (&router.node, router.node.snapshot());
    let Some(shard) = view.led_shard().filter(|_| next.epoch > view.topology.epoch) else { return };
    let after = node.view_of(Arc::clone(next), router.host.now());
    let is_lost = |slot| view.route(slot) == Route::Local && after.route(slot) != Route::Local;
    if next.cluster_uid != view.topology.cluster_uid || !shard.slots.iter().any(is_lost) {
        return;
    }
    let deadline_ms = router.host.clock_ms() + view.settings().failover_timeout_ms / 4;
    node.holds.close_until(deadline_ms + view.settings().heartbeat_ms());
    let lost = || shard.slots.iter().filter(|&slot| is_lost(slot)).collect::<Vec<_>>();
    let lost = if node.holds.any() { lost() } else { Vec::new() };
    while node.holds.blocks_slots(lost.iter().copied(), router.host.clock_ms()) && router.host.clock_ms() < deadline_ms
    {
        router.host.sleep_until(router.host.clock_ms() + 1).await;
    }
}
