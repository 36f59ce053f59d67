//! How the cluster is doing, for its status.

use std::collections::BTreeSet;

use ringcache_topology::{Epoch, Member, Reads, Report, Settings, Shard, ShardId, TransitionKind};

use crate::{ClusterState, Liveness, rebalance, rollout, room, settings};

/// How many shards a message names.
const MAX_NAMED: usize = 3;
/// How long a pod may take to start and copy its shard before its absence counts as a fault.
const PATIENCE_MS: u64 = 60_000;

/// The reason and message of a status condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub reason: &'static str,
    pub message: String,
}

/// The state of a cluster, as its status shows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub epoch: Epoch,
    pub shards: Vec<ShardHealth>,
    pub slots_to_move: usize,
    /// What the operator is still working toward.
    pub progressing: Option<Finding>,
    /// What is wrong with shards that hold data.
    pub degraded: Option<Finding>,
    /// Every pod has stopped, as the spec asks.
    pub hibernated: Option<Finding>,
    /// Only with [`Reads::Nearest`]: the reads that have to leave their zone, if there are any.
    pub zone_gaps: Option<Option<Finding>>,
}

/// The state of one shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardHealth {
    pub id: ShardId,
    pub primary: Option<String>,
    pub in_sync_replicas: usize,
    pub slots: usize,
}

impl Finding {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

impl Health {
    /// Why the cluster is not serving as the spec describes, if so.
    pub fn unready(&self) -> Option<&Finding> {
        self.degraded.as_ref().or(self.progressing.as_ref()).or(self.hibernated.as_ref())
    }
}

pub(crate) fn evaluate(state: &ClusterState) -> Health {
    let shards = state.recorded.shards.iter().map(|shard| ShardHealth {
        id: shard.id,
        primary: shard.primary.clone(),
        in_sync_replicas: state.in_sync(shard).count(),
        slots: shard.slots.len(),
    });
    let slots_to_move = rebalance::slots_to_move(state.goal, state.recorded);
    let mut health =
        Health { epoch: state.recorded.epoch, shards: shards.collect(), slots_to_move, ..Health::default() };
    match state.observed.pods.len() {
        _ if !state.is_hibernating() => {
            (health.progressing, health.degraded) = (progress(state, slots_to_move), degradation(state));
            health.zone_gaps = (state.goal.desired.settings.reads == Reads::Nearest).then(|| zone_gaps(state));
        }
        0 => {
            health.shards.iter_mut().for_each(|shard| shard.primary = None);
            health.hibernated = Some(Finding::new("Hibernated", "spec.hibernate is set, so no pod runs"));
        }
        pods => health.progressing = Some(Finding::new("Hibernating", format!("{pods} pods are still to stop"))),
    }
    if let Some(finding) = health.progressing.as_mut().filter(|_| state.goal.desired.paused) {
        *finding = Finding::new("Paused", format!("spec.paused is set: {}", finding.message));
    }
    health
}

fn summary(reason: &'static str, parts: impl Iterator<Item = String>) -> Option<Finding> {
    let parts: Vec<String> = parts.collect();
    let more = parts.len().checked_sub(MAX_NAMED).filter(|&more| more > 0).map(|more| format!("; and {more} more"));
    let message = parts[..parts.len().min(MAX_NAMED)].join("; ") + &more.unwrap_or_default();
    (!parts.is_empty()).then_some(Finding { reason, message })
}

/// The zones are those that the cache has pods in.
fn zone_gaps(state: &ClusterState) -> Option<Finding> {
    let zones: BTreeSet<_> = state.observed.pods.iter().filter_map(|pod| pod.zone.as_deref()).collect();
    if zones.is_empty() {
        return Some(Finding::new("NoZones", "no pod is on a node with the label topology.kubernetes.io/zone"));
    }
    let gaps = state.recorded.shards.iter().filter(|shard| !shard.slots.is_empty()).filter_map(|shard| {
        let live = shard
            .members
            .iter()
            .filter(|member| matches!(state.liveness(member), Liveness::Live(..) | Liveness::Unknown));
        let covered: BTreeSet<_> = live.filter_map(|member| member.zone.as_deref()).collect();
        let missing: Vec<_> = zones.difference(&covered).copied().collect();
        (!missing.is_empty()).then(|| format!("shard {} has no member in {}", shard.id, missing.join(" or ")))
    });
    summary("ZoneWithoutMember", gaps)
}

fn degradation(state: &ClusterState) -> Option<Finding> {
    let holders = || state.recorded.shards.iter().filter(|shard| !shard.slots.is_empty());
    let without_primary = holders().filter_map(|shard| {
        let (id, primary) = (shard.id, shard.primary()?);
        match (shard.transition.as_ref().map(|transition| transition.kind), state.liveness(primary)) {
            (Some(TransitionKind::Election), _) => Some(format!(
                "shard {id} has lost {} and is waiting for a member that can safely take over",
                primary.name
            )),
            (_, Liveness::Live(..) | Liveness::Unknown) => None,
            _ => Some(format!("the operator cannot reach {}, the primary of shard {id}", primary.name)),
        }
    });
    let wanted = usize::from(state.recorded.settings.replicas_per_shard);
    let short = |shard: &&Shard| {
        state.primary_report(shard).is_some()
            && state.in_sync(shard).count() < wanted
            && !awaits_replicas_as_planned(state, shard)
    };
    let short = holders()
        .filter(short)
        .map(|it| format!("shard {} has {} of {wanted} replicas in sync", it.id, state.in_sync(it).count()));
    summary("PrimaryUnavailable", without_primary).or_else(|| summary("ReplicasMissing", short))
}

/// Whether a shard is short of replicas only because pods are being started or replaced, and that has not taken long.
fn awaits_replicas_as_planned(state: &ClusterState, shard: &Shard) -> bool {
    let is_recent = |unix_ms| state.observed.unix_ms.saturating_sub(unix_ms) < PATIENCE_MS;
    let has_had_trouble = state.recorded.events.iter().any(|event| event.warning && is_recent(event.unix_ms));
    let is_on_its_way = |member: &Member| {
        let is_arriving = |report: &Report| report.position.is_none() || report.clock_ms < state.timeout_ms();
        state.in_sync(shard).any(|it| it == member)
            || state.is_leaving(member)
            || state.liveness(member).report().is_some_and(is_arriving)
    };
    state.observed.epoch_age_ms < PATIENCE_MS && !has_had_trouble && shard.replicas().all(is_on_its_way)
}

fn progress(state: &ClusterState, slots_to_move: usize) -> Option<Finding> {
    let (desired, topology) = (&state.goal.desired, state.recorded);
    let outdated = state.observed.pods.iter().filter(|pod| pod.outdated).count();
    let incomplete = topology.shards.iter().filter(|shard| !rollout::is_complete(state, shard));
    let waiting =
        summary("WaitingForPods", incomplete.map(|shard| format!("waiting for the pods of shard {}", shard.id)));
    let leftovers = state.observed.pods.iter().any(|pod| topology.shard(pod.shard).is_none());
    let behind = |member| state.liveness(member).report().is_some_and(|report| report.epoch < topology.epoch);

    let reports = state.observed.pods.iter().filter_map(|pod| state.node_in(pod));
    let too_old = reports.filter(|report| state.is_too_old(report)).map(|report| {
        format!("{} runs a release that cannot read this cache's data, so it is given no role", report.name)
    });
    let level = settings::feature_level(state);
    let held = settings::unsupported(&desired.settings, level);

    let crowded =
        room::crowded_shards(state).map(|id| format!("shard {id} has no room for keys that may not be evicted"));

    let finding = if let Some(too_old) = summary("ImageTooOld", too_old) {
        too_old
    } else if outdated > 0 {
        Finding::new("Updating", format!("{outdated} pods are still to be replaced"))
    } else if let resizing @ 1.. = state.observed.pods.iter().filter(|pod| pod.resizing).count() {
        Finding::new("Resizing", format!("{resizing} pods are still to be resized in place"))
    } else if let Some(crowded) = summary(room::REASON, crowded).filter(|_| topology.moves.is_empty()) {
        Finding { message: crowded.message + "; delete keys, or raise spec.maxMemory or spec.shards", ..crowded }
    } else if slots_to_move > 0 && (!topology.moves.is_empty() || waiting.is_none()) {
        Finding::new("Rebalancing", format!("{slots_to_move} slots are still to move"))
    } else if let Some(waiting) = waiting {
        waiting
    } else if leftovers || topology.shards.len() != usize::from(desired.shards) {
        Finding::new("RemovingShards", "waiting for emptied shards to stop")
    } else if !held.is_empty() && state.observed.settled {
        let fields = held.join(", spec.");
        Finding::new(
            "SettingsHeld",
            format!("some pods run a release that does not support spec.{fields} as it is set"),
        )
    } else if topology.settings != (Settings { features: level, ..desired.settings.clone() })
        || !state.observed.settled
        || topology.members().any(behind)
    {
        Finding::new("Applying", "the latest change has not reached every pod")
    } else {
        return None;
    };
    Some(finding)
}
