//! Moves slots, a batch at a time, until each shard owns what the ring gives it.

use ringcache_topology::{Epoch, ImportStage, Move, MoveId, MovePhase, Report, Shard, ShardId, Topology};

use crate::{ClusterState, Goal, Liveness, Notice, rollout, room};

/// Bounds what is held during a switch, copied again after a failure, and stored twice.
const BATCH_SLOTS: usize = 512;

/// The slots that are not yet where the ring puts them.
pub(crate) fn slots_to_move(goal: &Goal, topology: &Topology) -> usize {
    topology
        .shards
        .iter()
        .map(|it| goal.slots(it.id).map_or(it.slots.len(), |own| it.slots.difference(own).len()))
        .sum()
}

/// Brings the list of shards and their tokens in line with the spec.
pub(crate) fn follow_ring(state: &ClusterState, topology: &mut Topology, notices: &mut Vec<Notice>) {
    let (goal, first) = (state.goal, topology.shards.is_empty());
    let before = topology.shards.iter().filter(|shard| !shard.tokens.is_empty()).count();
    if first {
        topology.created_unix_ms = state.observed.unix_ms;
    }
    topology.virtual_nodes = goal.desired.virtual_nodes;
    for id in (0..goal.desired.shards).map(ShardId) {
        if let Err(place) = topology.shards.binary_search_by_key(&id, |shard| shard.id) {
            let slots = goal.slots(id).filter(|_| first).cloned().unwrap_or_default();
            topology.shards.insert(place, Shard { id, slots, ..Shard::default() });
        }
    }
    for shard in topology.shards.iter_mut().filter(|shard| shard.tokens != goal.tokens(shard.id)) {
        shard.tokens = goal.tokens(shard.id).into();
    }
    let (after, slots) = (goal.desired.shards, slots_to_move(goal, topology));
    if first || before == usize::from(after) {
        return;
    }
    notices
        .push(Notice::normal("Rebalancing", format!("Going from {before} to {after} shards: {slots} slots will move")));
    notices.extend(room::warning(state));
}

pub(crate) fn advance(state: &ClusterState, topology: &mut Topology, notices: &mut Vec<Notice>) {
    let mut switched = false;
    for mut batch in std::mem::take(&mut topology.moves) {
        match evaluate(state, topology, &batch) {
            MoveStep::Wait => topology.moves.push(batch),
            MoveStep::Seal => {
                (batch.phase, batch.started_unix_ms) = (MovePhase::Sealing, state.observed.unix_ms);
                topology.moves.push(batch);
            }
            MoveStep::Recall => topology.moves.push(Move { recalled: Some(topology.epoch), ..batch }),
            MoveStep::Switch => {
                topology.transfer(batch.from, batch.to, &batch.slots, topology.epoch);
                switched = true;
            }
            MoveStep::Abandon(why) => {
                let message = format!(
                    "A move from shard {} to {} was given up because {why}; nothing was lost",
                    batch.from, batch.to
                );
                notices.push(Notice::normal("MoveAbandoned", message));
            }
        }
    }
    if !state.is_on_hold() {
        start_moves(state, topology);
        let moves = &topology.moves;
        // A shard that gave up its last slots in this epoch stays for one more, so that its nodes hear of it.
        let emptied =
            |id| state.recorded.shard(id).is_some_and(|shard| shard.slots.is_empty()) && !may_be_asked(state, id);
        topology.shards.retain(|it| {
            !it.tokens.is_empty() || !emptied(it.id) || !it.slots.is_empty() || moves.iter().any(|m| m.to == it.id)
        });
    }
    if switched && slots_to_move(state.goal, topology) == 0 {
        notices
            .push(Notice::normal("Rebalanced", format!("All slots are on their {} shards", state.goal.desired.shards)));
    }
}

/// Whether some node may still ask a shard that has no slots what became of a write. Nodes also send writes to the target of a
/// move that is then given up. A node that is silent, or has not heard of this epoch, cannot vouch that it has no such
/// write, so it is given the time that a request may take. A pod whose own shard has just been removed is no member, and
/// still has clients.
fn may_be_asked(state: &ClusterState, shard: ShardId) -> bool {
    let recorded = state.recorded;
    let have_requests_ended = state.observed.epoch_age_ms >= recorded.settings.request_timeout_ms();
    let may_ask = |liveness: Liveness| match liveness.report() {
        Some(report) if report.calling.contains(&shard) => true,
        Some(report) if report.epoch == recorded.epoch => false,
        _ => !liveness.is_dead() && !have_requests_ended,
    };
    recorded.moves.iter().any(|batch| batch.to == shard)
        || recorded.members().any(|member| may_ask(state.liveness(member)))
        || state.observed.pods.iter().filter_map(|pod| state.node_in(pod)).any(|report| report.calling.contains(&shard))
}

enum MoveStep {
    Wait,
    Seal,
    Switch,
    Recall,
    Abandon(&'static str),
}

const PRIMARY_CHANGING: &str = "a primary is changing";
const HIBERNATING: &str = "the cache is going to hibernate";

fn evaluate(state: &ClusterState, topology: &Topology, batch: &Move) -> MoveStep {
    let (Some(source), Some(target)) = (topology.shard(batch.from), topology.shard(batch.to)) else {
        return MoveStep::Abandon(PRIMARY_CHANGING);
    };
    if let Some(recalled) = batch.recalled {
        return settle_recall(state, batch, recalled, source, target);
    }
    let is_changing = source.transition.is_some() || target.transition.is_some();
    let report = state.primary_report(target);
    let import = report.and_then(|it| it.imports.iter().find(|import| import.id == batch.id));
    let stage = import.filter(|_| is_replicated(state, target)).map(|import| import.stage);
    let still_wanted = state.goal.slots(batch.to).is_some_and(|own| batch.slots.difference(own).is_empty());
    match batch.phase {
        MovePhase::Copying if is_changing => MoveStep::Abandon(PRIMARY_CHANGING),
        MovePhase::Copying if state.is_hibernating() => MoveStep::Abandon(HIBERNATING),
        MovePhase::Copying if !still_wanted => MoveStep::Abandon("the number of shards changed again"),
        MovePhase::Copying if stage >= Some(ImportStage::Streaming) && can_seal(state, source) => MoveStep::Seal,
        MovePhase::Sealing if is_changing || state.is_hibernating() => MoveStep::Recall,
        MovePhase::Sealing if stage == Some(ImportStage::Sealed) => MoveStep::Switch,
        MovePhase::Sealing if report.is_some_and(|it| it.finished_moves.contains(&batch.id)) => MoveStep::Switch,
        MovePhase::Sealing if state.known_for_ms(batch.started_unix_ms) > state.timeout_ms() => MoveStep::Recall,
        _ => MoveStep::Wait,
    }
}

/// A node that has seen the recall no longer finishes the batch, so what it reports then is final. The target's word
/// decides. The target needs the source's consent, so the source's "no" does too, unless its primary has changed since.
fn settle_recall(state: &ClusterState, batch: &Move, recalled: Epoch, source: &Shard, target: &Shard) -> MoveStep {
    let has_finished = |report: Option<&Report>| {
        report.filter(|report| report.epoch >= recalled).map(|report| report.finished_moves.contains(&batch.id))
    };
    let first_source = source.primary().filter(|_| source.term < recalled);
    let at_source = has_finished(first_source.and_then(|primary| state.liveness(primary).report()));
    let has_changed = |shard: &Shard| shard.transition.is_some() || shard.term > recalled;
    match (has_finished(state.primary_report(target)), at_source) {
        (Some(true), _) => MoveStep::Switch,
        (None, None | Some(true)) => MoveStep::Wait,
        _ if has_changed(source) || has_changed(target) => MoveStep::Abandon(PRIMARY_CHANGING),
        _ if state.is_hibernating() => MoveStep::Abandon(HIBERNATING),
        _ => MoveStep::Abandon("the last changes did not arrive in time"),
    }
}

/// A source hands over only writes that have met the write concern. Without a majority, sealing would hold the slots'
/// reads and achieve nothing.
fn can_seal(state: &ClusterState, source: &Shard) -> bool {
    state.primary_report(source).is_some()
        && state.in_sync(source).count() >= source.copies_needed(&state.recorded.settings)
}

/// Whether what the shard's primary says its replicas have is on every replica that runs, and on enough of them.
fn is_replicated(state: &ClusterState, shard: &Shard) -> bool {
    let needed = shard.copies_needed(&state.recorded.settings);
    let running = shard.replicas().filter(|member| state.liveness(member).report().is_some()).count();
    state.primary_report(shard).is_some() && state.in_sync(shard).count() >= running.max(needed)
}

/// Each shard sends one batch at a time, and may receive several.
fn start_moves(state: &ClusterState, topology: &mut Topology) {
    if slots_to_move(state.goal, topology) == 0 {
        return;
    }
    // An update goes first: it may bring the memory that the moved keys need.
    let updated = state.observed.settled && !state.observed.pods.iter().any(|pod| pod.outdated);
    // A new shard waits for all its replicas, since it would otherwise take keys that are replicated now.
    let can_receive =
        |shard: &&Shard| is_replicated(state, shard) && (!shard.slots.is_empty() || rollout::is_complete(state, shard));
    let targets: Vec<ShardId> = topology
        .shards
        .iter()
        .filter(can_receive)
        .filter(|shard| room::has_room(state, shard))
        .map(|shard| shard.id)
        .collect();

    for index in 0..topology.shards.len() {
        let source = &topology.shards[index];
        let (from, slots) = (source.id, source.slots.clone());
        let bound_for = |to: ShardId| {
            Some((to, state.goal.slots(to)?.intersection(&slots))).filter(|it| to != from && !it.1.is_empty())
        };
        if source.primary.is_none() {
            // It has never served, so there is nothing to copy.
            let parts: Vec<_> = topology.shards.iter().filter_map(|to| bound_for(to.id)).collect();
            parts.into_iter().for_each(|(to, slots)| topology.transfer(from, to, &slots, topology.epoch));
        } else if updated && state.primary_report(source).is_some() && !topology.moves.iter().any(|it| it.from == from)
        {
            let load = |to: ShardId| topology.moves.iter().filter(|batch| batch.to == to).count();
            if let Some((to, slots)) = targets.iter().filter_map(|&to| bound_for(to)).min_by_key(|(to, _)| load(*to)) {
                topology.last_move = MoveId(topology.last_move.0 + 1);
                let (id, slots) = (topology.last_move, slots.iter().take(BATCH_SLOTS).collect());
                topology.moves.push(Move {
                    id,
                    from,
                    to,
                    phase: MovePhase::Copying,
                    started_unix_ms: state.observed.unix_ms,
                    slots,
                    recalled: None,
                });
            }
        }
    }
}
