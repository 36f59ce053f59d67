//! Whether the keys will fit once the slots have moved.
//!
//! A shard that gets too many evicts some. Those that `evictOnly` protects it would keep until its pods were killed, so they
//! are not sent there.

use ringcache_topology::{Report, Shard, ShardId, sizing};

use crate::{ClusterState, Notice};

pub(crate) const REASON: &str = "DataWillNotFit";

fn total(state: &ClusterState, bytes: impl Fn(&Report) -> u64) -> u64 {
    state.recorded.shards.iter().filter_map(|shard| state.primary_report(shard)).map(bytes).sum()
}

fn overfull_bytes(state: &ClusterState) -> u64 {
    sizing::overfull_bytes(state.goal.desired.settings.max_memory_bytes)
}

/// For a change of the number of shards, before any slot moves.
pub(crate) fn warning(state: &ClusterState) -> Option<Notice> {
    let shards = state.goal.desired.shards;
    let (held, room) = (total(state, |it| it.bytes), u64::from(shards) * state.goal.desired.settings.max_memory_bytes);
    let outcome = match total(state, |it| it.lasting_bytes) {
        _ if lacks_room_for_removal(state) => "too much of it may not be evicted, so no slot will move",
        lasting if lasting > room => "too much of it may not be evicted, so writes will be refused",
        _ => "the rest will be evicted",
    };
    let (held_mib, room_mib) = (held.div_ceil(1 << 20), room >> 20);
    let message = format!("The cache holds {held_mib} MiB and {shards} shards have room for {room_mib} MiB; {outcome}");
    (held > room).then(|| Notice::warning(REASON, message))
}

/// Whether the shards that stay could not hold what those that are being removed would give them.
fn lacks_room_for_removal(state: &ClusterState) -> bool {
    let is_being_emptied = |shard: &Shard| state.goal.slots(shard.id).is_none() && !shard.slots.is_empty();
    state.recorded.shards.iter().any(is_being_emptied)
        && total(state, |it| it.lasting_bytes) > u64::from(state.goal.desired.shards) * overfull_bytes(state)
}

/// Whether a shard may be sent further slots. One can be overfull while the others are not, as with a common hash tag.
pub(crate) fn has_room(state: &ClusterState, shard: &Shard) -> bool {
    let is_overfull = state.primary_report(shard).is_some_and(|report| report.lasting_bytes > overfull_bytes(state));
    !is_overfull && !lacks_room_for_removal(state)
}

/// The shards that are due further slots, and have no room for them.
pub(crate) fn crowded_shards<'s>(state: &'s ClusterState) -> impl Iterator<Item = ShardId> + 's {
    let is_due = |shard: &Shard| state.goal.slots(shard.id).is_some_and(|own| !own.difference(&shard.slots).is_empty());
    state.recorded.shards.iter().filter(move |shard| is_due(shard) && !has_room(state, shard)).map(|shard| shard.id)
}
