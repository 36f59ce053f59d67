//! How many pods a shard has, and the order in which outdated ones are replaced: one at a time, and never a primary.

use ringcache_topology::Report;
use ringcache_topology::{Shard, ShardId};

use crate::{ClusterState, Pod};

/// After this many failover timeouts, an outdated pod that has not found its place in the shard is given up.
const PATIENCE_TIMEOUTS: u64 = 5;

/// The shard that is being updated, or will be once all are complete.
fn first_outdated(state: &ClusterState) -> Option<ShardId> {
    let outdated = |shard: &&Shard| state.pods(shard.id).any(|pod| pod.outdated);
    state.recorded.shards.iter().find(outdated).map(|shard| shard.id)
}

/// A shard without replicas is lent one while its only pod is replaced, so that its keys survive.
pub(crate) fn replicas_wanted(state: &ClusterState, shard: &Shard) -> u8 {
    let first_is_outdated = state.pods(shard.id).any(|pod| pod.ordinal == 0 && pod.outdated);
    let lent = first_is_outdated && shard.primary.is_some() && first_outdated(state) == Some(shard.id);
    state.goal.desired.settings.replicas_per_shard.max(lent.into())
}

/// A StatefulSet shrinks from its highest ordinal, so it may not shrink past the primary until that has handed over,
/// nor past the successors of one that is stopping.
pub(crate) fn pods_wanted(state: &ClusterState, shard: &Shard) -> u8 {
    if state.is_hibernating() && state.recorded.moves.is_empty() {
        return 0;
    }
    let changing = shard.transition.is_some() || shard.primary().is_some_and(|primary| state.is_leaving(primary));
    let may_lead = |name: &String| changing || shard.primary.as_ref() == Some(name);
    let highest =
        state.pods(shard.id).filter(|pod| may_lead(&pod.name) && !pod.terminating).map(|pod| pod.ordinal).max();
    let primary = shard.primary.as_ref().and_then(|name| name.rsplit('-').next()?.parse().ok());
    replicas_wanted(state, shard).max(highest.max(primary).unwrap_or(0)) + 1
}

/// Whether the shard has exactly the pods that it should, with a serving primary and all the others in sync.
pub(crate) fn is_complete(state: &ClusterState, shard: &Shard) -> bool {
    let wanted = usize::from(replicas_wanted(state, shard));
    state.primary_report(shard).is_some()
        && state.in_sync(shard).count() == wanted
        && state.pods(shard.id).count() == wanted + 1
        && !shard.members.iter().any(|member| state.is_leaving(member))
}

/// Whether the spec has been put back: a pod of the current template is older than an outdated one, and works.
fn is_rollback(state: &ClusterState) -> bool {
    let pods = || state.observed.pods.iter();
    let newest_outdated = pods().filter(|pod| pod.outdated).map(|pod| pod.created_unix_ms).max().unwrap_or(0);
    pods().any(|pod| !pod.outdated && pod.created_unix_ms < newest_outdated && state.node_in(pod).is_some())
}

/// The shard whose next outdated pod may go now.
///
/// A shard that lacks a pod stops an update, because the new template may be why. A rollback goes on past one such
/// shard, whose pod may be waiting for the room that the outdated ones take.
pub(crate) fn shard_in_turn(state: &ClusterState) -> Option<ShardId> {
    if !state.observed.settled || state.is_on_hold() || !state.recorded.moves.is_empty() {
        return None;
    }
    let shards = || state.recorded.shards.iter();
    let due = shards().find(|it| state.pods(it.id).any(|pod| pod.outdated) && is_complete(state, it))?;
    let incomplete = shards().filter(|shard| !is_complete(state, shard)).count();
    (incomplete <= usize::from(is_rollback(state))).then_some(due.id)
}

/// The shard's next pod to be replaced. If that is the primary, it hands over first.
pub(crate) fn next_to_go<'a>(state: &ClusterState<'a>, shard: &Shard) -> Option<&'a Pod> {
    let outdated = || state.pods(shard.id).filter(|pod| pod.outdated && !pod.terminating);
    // A StatefulSet makes no pod while one of a lower ordinal lacks its volume, so those go in order.
    let in_order = outdated().find(|pod| pod.lacks_volume);
    in_order.or_else(|| outdated().min_by_key(|pod| shard.primary.as_ref() == Some(&pod.name)))
}

/// Whether replacing the pod costs the shard nothing. This is how a bad rollout recovers when it is reverted.
fn is_useless(state: &ClusterState, shard: &Shard, pod: &Pod) -> bool {
    let patience_ms = PATIENCE_TIMEOUTS * state.timeout_ms();
    let is_member = shard.members.iter().any(|it| it.name == pod.name && !state.liveness(it).is_dead());
    match state.node_in(pod) {
        None if is_member => false,
        None => {
            let contact = pod.endpoint.and_then(|endpoint| state.observed.contacts.get(&endpoint.peer()));
            !pod.running || contact.is_some_and(|contact| contact.silent_ms >= patience_ms)
        }
        Some(report) if !is_member => state.is_too_old(report),
        Some(report) => {
            let is_replica = state.primary_report(shard).is_some() && shard.primary.as_ref() != Some(&pod.name);
            let in_sync = state.in_sync(shard).any(|member| member.name == pod.name);
            is_replica && !in_sync && report.primary_silent_ms.min(state.observed.epoch_age_ms) >= patience_ms
        }
    }
}

pub(crate) fn restarts(state: &ClusterState) -> Vec<String> {
    if !state.observed.settled || state.is_on_hold() {
        return Vec::new();
    }
    let in_turn = shard_in_turn(state);
    let mut names = Vec::new();
    for shard in &state.recorded.shards {
        // Of the pods that lack a volume only the first would be made again, so the others wait their turn.
        let outdated = state.pods(shard.id).filter(|pod| pod.outdated && !pod.terminating);
        let useless = outdated.filter(|pod| (!pod.lacks_volume || pod.ordinal == 0) && is_useless(state, shard, pod));
        let next = next_to_go(state, shard).filter(|_| in_turn == Some(shard.id));
        let replica = next.filter(|pod| shard.primary.as_ref() != Some(&pod.name));
        names.extend(useless.chain(replica).map(|pod| pod.name.clone()));
    }
    names
}

/// A container shrinks only after its node has evicted down to the new size.
pub(crate) fn resizes(state: &ClusterState) -> Vec<String> {
    let wanted_bytes = state.goal.desired.settings.max_memory_bytes;
    let has_shrunk = |pod: &&Pod| {
        let fits =
            |report: &Report| report.epoch >= state.recorded.epoch && report.bytes <= wanted_bytes + wanted_bytes / 16;
        state.recorded.settings.max_memory_bytes <= wanted_bytes && state.node_in(pod).is_some_and(fits)
    };
    state.observed.pods.iter().filter(|pod| pod.resizing).filter(has_shrunk).map(|pod| pod.name.clone()).collect()
}
