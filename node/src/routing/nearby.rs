//! With `reads: Nearest`, which reads may leave their primary alone, and which replica gets them.

use ringcache_topology::{Member, Position, Slot};

use super::{call::Call, forward::Answer, haste::BYTES_PER_MS, replicas::CATCH_UP_MS};
use crate::{clients::Port, commands::Request, state::Floor};

/// How long a node that is near gets to answer, before the primary is asked. memcached's clients have less time.
pub(super) fn patience_ms(port: Port) -> u64 {
    if port == Port::Memcached { 15 } else { 45 }
}

/// Some slots, and by chance a few others.
#[derive(Clone, Copy, Default)]
pub(super) struct SlotFilter([u64; 16]);

impl SlotFilter {
    const ALL: Self = Self([u64::MAX; 16]);

    fn place(slot: Slot) -> (usize, u64) {
        (slot.index() / 64 % 16, 1 << (slot.index() % 64))
    }

    /// A script may use any slot.
    pub fn add(&mut self, request: Request<'_>) {
        if request.command.is_script() {
            *self = Self::ALL;
        }
        request.slots().map(Self::place).for_each(|(word, bit)| self.0[word] |= bit);
    }

    pub fn meets(&self, request: Request<'_>) -> bool {
        request.slots().map(Self::place).any(|(word, bit)| self.0[word] & bit != 0)
    }

    /// The slots of which all these requests have to go to the primary, so that those for one key stay in their order.
    pub fn of_primary<'r>(requests: impl Iterator<Item = Request<'r>> + Clone) -> Self {
        let mut filter = Self::default();
        requests.clone().filter(|request| !request.command.may_run_nearby()).for_each(|request| filter.add(request));
        let draws_others = |request: Request<'_>| {
            request.command.may_run_nearby() && request.slots().nth(1).is_some() && filter.meets(request)
        };
        if requests.into_iter().any(draws_others) { Self::ALL } else { filter }
    }
}

impl Call<'_> {
    /// This node if it is a replica of the shard, or else a replica in its zone, unless the primary is there too.
    pub(super) fn nearby_replica(&self, seen: Position) -> Option<(Member, Floor)> {
        let (node, view) = (&self.router.node, self.router.node.view());
        (view.reads_nearby() && view.presumed.is_empty()).then_some(())?;
        self.requests.iter().all(|request| request.command.may_run_nearby()).then_some(())?;
        let (shard, clock_ms) = (view.topology.shard(self.shard)?, self.router.host.clock_ms());
        let is_in_zone = |member: &Member| view.zone().is_some() && member.zone.as_deref() == view.zone();
        let has_far_primary = shard.primary().is_some_and(|primary| !is_in_zone(primary));
        let near =
            shard.replicas().filter(|it| it.incarnation == node.incarnation || has_far_primary && is_in_zone(it));
        // This node itself comes first, and different nodes prefer different others.
        let replica = near
            .filter(|it| !node.suspects.include(it.incarnation, clock_ms))
            .min_by_key(|it| it.incarnation.0 ^ node.incarnation.0)?;
        let floor =
            Floor { epoch: view.topology.epoch, position: seen, max_lag_ms: view.settings().staleness_ms() as u32 };
        Some((replica.clone(), floor))
    }

    /// A replica that is slow to answer, or to refuse, is left alone for a moment.
    pub(super) async fn ask_nearby(&self, replica: &Member, floor: Floor) -> Option<Answer> {
        let (router, asked_ms) = (self.router, self.router.host.clock_ms());
        let deadline_ms = asked_ms + patience_ms(self.who.port) + (self.room_bytes / BYTES_PER_MS) as u64;
        let answer = router.before(deadline_ms, self.ask_replica(replica, floor)).await.flatten();
        if answer.is_none() && router.host.clock_ms() >= asked_ms + CATCH_UP_MS {
            router.node.suspects.add(replica.incarnation, router.host.clock_ms());
        }
        answer
    }
}
