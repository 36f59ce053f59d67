//! Settings take effect when the pods can bear them, which is not always when the spec changes.

use ringcache_topology::{
    Compression, EvictOnly, Eviction, FeatureLevel, Reads, Report, Settings, Shard, WriteConcern,
};

use crate::{ClusterState, Pod};

/// The level that the cluster may use. It never falls, because the data may need it.
///
/// It rises only when every pod and every member that may still run has said that it understands more. While pods are
/// still to be replaced it waits too, since what replaces them may be older.
pub(crate) fn feature_level(state: &ClusterState) -> FeatureLevel {
    let level = |report: Option<&Report>| report.map_or(FeatureLevel::STRINGS, |report| report.features);
    let trusted = |pod: &Pod| state.node_in(pod).filter(|_| state.observed.settled && !pod.outdated);
    let pods = state.observed.pods.iter().map(|pod| level(trusted(pod)));
    let members = state.recorded.members().map(|member| state.liveness(member)).filter(|it| !it.is_dead());
    let understood = pods.chain(members.map(|it| level(it.report()))).min().unwrap_or_default();
    understood.min(FeatureLevel::NEWEST).max(state.recorded.settings.features)
}

fn is_known_to_all(eviction: Eviction) -> bool {
    [Eviction::Lru, Eviction::Lfu, Eviction::Arc, Eviction::S3Fifo].contains(&eviction)
}

/// The fields of the spec that nodes at this level could not parse, or would ignore.
pub(crate) fn unsupported(settings: &Settings, level: FeatureLevel) -> Vec<&'static str> {
    let (is_first, is_second) = (level < FeatureLevel::COLLECTIONS, level < FeatureLevel::TRANSACTIONS);
    let fields = [
        ("eviction", is_first && !is_known_to_all(settings.eviction)),
        (
            "evictOnly",
            is_first && settings.evict_only != EvictOnly::Any || is_second && settings.evict_only == EvictOnly::Nothing,
        ),
        ("users", is_second && !settings.users.is_empty()),
        ("reads", is_second && settings.reads != Reads::Primary),
        ("compression", is_first && settings.compression != Compression::Off),
        ("keyspaceEvents", is_first && !settings.keyspace_events.is_empty()),
    ];
    fields.into_iter().filter(|&(_, is_unsupported)| is_unsupported).map(|(name, _)| name).collect()
}

pub(crate) fn effective(state: &ClusterState) -> Settings {
    let (current, mut settings) = (&state.recorded.settings, state.goal.desired.settings.clone());
    let holders = || state.recorded.shards.iter().filter(|shard| !shard.slots.is_empty());
    settings.features = feature_level(state);
    if settings.features < FeatureLevel::COLLECTIONS {
        let known = [settings.eviction, current.eviction].into_iter().find(|it| is_known_to_all(*it));
        settings.eviction = known.unwrap_or_default();
        (settings.evict_only, settings.keyspace_events, settings.compression) = Default::default();
    }
    if settings.features < FeatureLevel::TRANSACTIONS && settings.evict_only == EvictOnly::Nothing {
        // That is the nearest that they know.
        settings.evict_only = EvictOnly::Expiring;
    }
    if settings.features < FeatureLevel::TRANSACTIONS {
        settings.reads = Reads::Primary;
    }
    // A user keeps its password while its Secret cannot be read.
    for user in settings.users.iter_mut().filter(|user| user.password_digest.is_none()) {
        user.password_digest =
            current.users.iter().find(|it| it.name == user.name).and_then(|it| it.password_digest.clone());
    }
    if holders().all(|shard| shard.primary.is_none()) {
        return settings;
    }
    // A replica holds what its primary holds, so every container must have been made for the larger size.
    let ceiling = |member| state.liveness(member).report().map_or(0, |report| report.memory_ceiling_bytes);
    let least_ceiling = state.recorded.members().map(ceiling).min().unwrap_or(0);
    settings.max_memory_bytes = settings.max_memory_bytes.min(least_ceiling.max(current.max_memory_bytes));

    // A majority that counts pods that have not started would refuse writes until they have.
    let least_in_sync = holders().map(|shard| state.in_sync(shard).count() as u8).min().unwrap_or(0);
    settings.replicas_per_shard = settings.replicas_per_shard.min(least_in_sync.max(current.replicas_per_shard));
    if settings.replicas_per_shard < 2 {
        settings.write_concern = WriteConcern::Async;
    }
    settings
}

/// A shorter timeout may be relied on only once the primary has shortened its lease.
pub(crate) fn update_fence(state: &ClusterState, settings: &Settings, shard: &mut Shard) {
    let timeout_ms = settings.failover_timeout_ms;
    let adopted = state
        .primary_report(shard)
        .is_some_and(|it| it.epoch == state.recorded.epoch && it.failover_timeout_ms == timeout_ms);
    shard.fence_ms = if adopted { timeout_ms } else { shard.fence_ms.max(timeout_ms) };
}
