//! Moves slots, a batch at a time, until each shard owns what the ring gives it.

use ringcache_topology::{ImportStage, Move, MoveId, MovePhase, Shard, ShardId, SlotSet, Topology};

use super::{Goal, Notice, Survey, rollout};

/// Bounds what is held during a switch, copied again after a failure, and stored twice.
const BATCH_SLOTS: usize = 512;

/// The slots that are not yet where the ring puts them.
pub(super) fn slots_to_move(goal: &Goal, topology: &Topology) -> usize {
    topology
        .shards
        .iter()
        .map(|it| goal.slots(it.id).map_or(it.slots.len(), |own| it.slots.difference(own).len()))
        .sum()
}

/// Brings the list of shards and their tokens in line with the spec.
pub(super) fn follow_ring(survey: &Survey, topology: &mut Topology, notices: &mut Vec<Notice>) {
    let (goal, first) = (survey.goal, topology.shards.is_empty());
    let before = topology.shards.iter().filter(|shard| !shard.tokens.is_empty()).count();
    if first {
        topology.created_unix_ms = survey.observed.unix_ms;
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
    let held: u64 = topology.shards.iter().filter_map(|shard| survey.primary_report(shard)).map(|it| it.bytes).sum();
    let room = u64::from(after) * goal.desired.settings.max_memory_bytes;
    if held > room {
        let (held, room) = (held.div_ceil(1 << 20), room >> 20);
        let message =
            format!("The cache holds {held} MiB and {after} shards have room for {room} MiB; the rest will be evicted");
        notices.push(Notice::warning("DataWillNotFit", message));
    }
}

pub(super) fn advance(survey: &Survey, topology: &mut Topology, notices: &mut Vec<Notice>) {
    let mut switched = false;
    for mut batch in std::mem::take(&mut topology.moves) {
        match judge(survey, topology, &batch) {
            Verdict::Wait => topology.moves.push(batch),
            Verdict::Seal => {
                (batch.phase, batch.started_unix_ms) = (MovePhase::Sealing, survey.observed.unix_ms);
                topology.moves.push(batch);
            }
            Verdict::Switch => {
                transfer(topology, batch.from, batch.to, &batch.slots);
                switched = true;
            }
            Verdict::Abandon(why) => {
                let message = format!(
                    "A move from shard {} to {} was given up because {why}; nothing was lost",
                    batch.from, batch.to
                );
                notices.push(Notice::normal("MoveAbandoned", message));
            }
        }
    }
    if !survey.goal.desired.paused {
        start_moves(survey, topology);
        let moves = &topology.moves;
        // A shard that gave up its last slots in this epoch stays for one more, so that its nodes hear of it.
        let emptied = |id| survey.recorded.shard(id).is_some_and(|shard| shard.slots.is_empty());
        topology.shards.retain(|it| {
            !it.tokens.is_empty() || !emptied(it.id) || !it.slots.is_empty() || moves.iter().any(|m| m.to == it.id)
        });
    }
    if switched && slots_to_move(survey.goal, topology) == 0 {
        notices.push(Notice::normal(
            "Rebalanced",
            format!("All slots are on their {} shards", survey.goal.desired.shards),
        ));
    }
}

enum Verdict {
    Wait,
    Seal,
    Switch,
    Abandon(&'static str),
}

fn judge(survey: &Survey, topology: &Topology, batch: &Move) -> Verdict {
    let steady = |id| topology.shard(id).filter(|shard| shard.transition.is_none());
    let (Some(source), Some(target)) = (steady(batch.from), steady(batch.to)) else {
        return Verdict::Abandon("a primary is changing");
    };
    let import = survey.primary_report(target).and_then(|it| it.imports.iter().find(|import| import.id == batch.id));
    let stage = import.filter(|_| is_replicated(survey, target)).map(|import| import.stage);
    let still_wanted = survey.goal.slots(batch.to).is_some_and(|own| batch.slots.difference(own).is_empty());
    match batch.phase {
        MovePhase::Copying if !still_wanted => Verdict::Abandon("the number of shards changed again"),
        MovePhase::Copying if stage >= Some(ImportStage::Streaming) && survey.primary_report(source).is_some() => {
            Verdict::Seal
        }
        MovePhase::Sealing if stage == Some(ImportStage::Sealed) => Verdict::Switch,
        MovePhase::Sealing if survey.observed.unix_ms.abs_diff(batch.started_unix_ms) > survey.timeout_ms() => {
            Verdict::Abandon("the last changes did not arrive in time")
        }
        _ => Verdict::Wait,
    }
}

/// Whether what the shard's primary says its replicas have is on every replica that runs, and on enough of them.
fn is_replicated(survey: &Survey, shard: &Shard) -> bool {
    let needed = shard.copies_needed(&survey.recorded.settings);
    let running = shard.replicas().filter(|member| survey.fate(member).report().is_some()).count();
    survey.primary_report(shard).is_some() && survey.in_sync(shard).count() >= running.max(needed)
}

fn transfer(topology: &mut Topology, from: ShardId, to: ShardId, slots: &SlotSet) {
    for shard in &mut topology.shards {
        if shard.id == from {
            shard.lose(slots);
        } else if shard.id == to {
            shard.gain(slots, topology.epoch);
        }
    }
}

/// Each shard sends one batch at a time, and may receive several.
fn start_moves(survey: &Survey, topology: &mut Topology) {
    if slots_to_move(survey.goal, topology) == 0 {
        return;
    }
    // An update goes first: it may bring the memory that the moved keys need.
    let updated = survey.observed.settled && !survey.observed.pods.iter().any(|pod| pod.outdated);
    // A new shard waits for all its replicas, since it would otherwise take keys that are replicated now.
    let can_receive =
        |shard: &&Shard| is_replicated(survey, shard) && (!shard.slots.is_empty() || rollout::is_whole(survey, shard));
    let targets: Vec<ShardId> = topology.shards.iter().filter(can_receive).map(|shard| shard.id).collect();

    for index in 0..topology.shards.len() {
        let source = &topology.shards[index];
        let (from, slots) = (source.id, source.slots.clone());
        let bound_for = |to: ShardId| {
            Some((to, survey.goal.slots(to)?.intersection(&slots))).filter(|it| to != from && !it.1.is_empty())
        };
        if source.primary.is_none() {
            // It has never served, so there is nothing to copy.
            let parts: Vec<_> = topology.shards.iter().filter_map(|to| bound_for(to.id)).collect();
            parts.into_iter().for_each(|(to, slots)| transfer(topology, from, to, &slots));
        } else if updated && survey.primary_report(source).is_some() && !topology.moves.iter().any(|it| it.from == from)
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
                    started_unix_ms: survey.observed.unix_ms,
                    slots,
                });
            }
        }
    }
}
