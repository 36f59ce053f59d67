//! Finishes work across shards whose leader could not, because a node or a message was lost.
//!
//! A shard with a part that it has not heard of for a while asks the leader's shard, and no decision there means that the
//! work has not happened. A shard with a decision tells the others until each has confirmed it, and then forgets it.

use futures::future::{join, join_all};
use parking_lot::Mutex;
use ringcache_topology::ShardId;

use super::Verdict;
use crate::{
    clients::Port,
    log::notes::WorkId,
    resp::Protocol,
    routing::{Executor, Mode, Router, Step, Style, forward::Answer},
    state::{Upkeep, parts::Part},
};

/// Runs for as long as the node does.
pub async fn settle_work(router: &Router) {
    let (node, mut changes) = (&router.node, router.node.signals.on_change());
    loop {
        changes.mark_unchanged();
        let is_busy = node.view().led_shard().is_some() && (node.locks.any() || node.log.unresolved_work() > 0);
        if is_busy {
            let parts = node.parts.list();
            let decisions = node.log.lock().notebook.decided.clone();
            let is_abandoned =
                |work: &WorkId| !node.parts.led.lock().contains(work) && !node.parts.confirmed.lock().contains(work);
            let abandoned: Vec<_> = decisions.iter().filter(|(work, _)| is_abandoned(work)).collect();
            join(
                join_all(parts.iter().map(|(work, part)| settle_part(router, *work, part))),
                join_all(abandoned.into_iter().map(|(&work, shards)| spread_decision(router, work, shards))),
            )
            .await;
            forget_confirmed(router);
        }
        // After a failover it goes on as soon as the other shards can answer, since keys are locked until then.
        let pause_ms = if is_busy { Upkeep::INTERVAL_MS / 5 } else { Upkeep::INTERVAL_MS };
        router.before(router.host.now().clock_ms + pause_ms, changes.changed()).await;
    }
}

/// `None` unless the shard's primary has done the step, and in good time.
async fn send(router: &Router, shard: ShardId, work: WorkId, step: Step) -> Option<Answer> {
    let view = router.node.snapshot();
    let shard = view.topology.shard(shard)?;
    let sent = router.send(shard, &[], Mode::internal(Style::Step(work, step), shard.term), Port::Plain, 0);
    let deadline_ms = router.host.now().clock_ms + view.settings().failover_timeout_ms;
    router.before(deadline_ms, sent).await.flatten().filter(|answer| answer.obstacle.is_none())
}

async fn settle_part(router: &Router, work: WorkId, part: &Mutex<Part>) {
    let (node, view) = (&router.node, router.node.snapshot());
    let silent_ms = || router.host.now().clock_ms.saturating_sub(part.lock().heard_ms);
    let leader = view.topology.shard(work.leader);
    let has_lost_leader = leader.is_none_or(|shard| shard.term > work.term);
    if !has_lost_leader && silent_ms() < view.settings().heartbeat_ms() {
        return;
    }
    let verdict = match leader {
        // A shard is removed only when all its decisions are confirmed. A view from before it was added does not tell.
        None if view.topology.epoch > work.term => Some(Verdict::Aborted),
        _ => send(router, work.leader, work, Step::Ask).await.and_then(|answer| Verdict::of(&answer)),
    };
    let own = view.own_shard().map(|shard| shard.id).unwrap_or_default();
    match verdict {
        Some(Verdict::Committed) => drop(send(router, own, work, Step::Commit).await),
        Some(Verdict::Aborted) => drop(send(router, own, work, Step::Abort).await),
        Some(Verdict::Undecided) => part.lock().heard_ms = router.host.now().clock_ms,
        None if has_lost_leader || silent_ms() > view.settings().failover_timeout_ms => _ = node.wound(work),
        None => {}
    }
}

async fn spread_decision(router: &Router, work: WorkId, shards: &[ShardId]) {
    // This waits until the decision is safe in the present term.
    if send(router, work.leader, work, Step::Ask).await.and_then(|it| Verdict::of(&it)) != Some(Verdict::Committed) {
        return;
    }
    // A shard gives up no slots while it has a prepared part on them, so one that has been removed has applied its own.
    let is_there = |&&shard: &&ShardId| router.node.view().topology.shard(shard).is_some();
    let told: Vec<_> = shards.iter().filter(is_there).map(|&shard| send(router, shard, work, Step::Commit)).collect();
    if join_all(told).await.iter().all(Option::is_some) {
        router.node.parts.confirmed.lock().insert(work);
    }
}

fn forget_confirmed(router: &Router) {
    let (node, view) = (&*router.node, router.node.view());
    let mut executor = Executor::new(node, &view, Protocol::Resp2, 0, router.host.now());
    if view.led_shard().is_some_and(|shard| executor.admit_in_term(shard.term, true).is_ok()) {
        let confirmed = std::mem::take(&mut *node.parts.confirmed.lock());
        executor.forget_decisions(confirmed.into_iter());
        executor.finish(|| router.host.now().clock_ms);
    }
}
