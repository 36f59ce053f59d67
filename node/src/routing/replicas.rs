//! Reads that a replica answers: both ends of such a call.

use ringcache_topology::Member;

use super::{
    Mode, Obstacle, Ran, Router,
    call::Call,
    executor::{Job, execute_job},
    forward::{self, Answer},
    primary, serve,
};
use crate::{
    commands::nearby::{USED, put_used},
    state::{Floor, Unfit},
};

/// How long a replica waits for log that the client has already seen.
pub(super) const CATCH_UP_MS: u64 = 10;
/// How long uses are gathered before the primary is told of them.
const REPORT_AFTER_MS: u64 = 10;

impl Call<'_> {
    /// `None` unless the replica has answered the first request, or needs more room for that.
    pub(super) async fn ask_replica(&self, replica: &Member, floor: Floor) -> Option<Answer> {
        let (Self { router, requests, room_bytes, .. }, term) = (*self, floor.epoch);
        let mode = Mode { protocol: self.who.protocol, floor: Some(floor), ..Mode::internal(self.style, term) };
        let answer = if replica.incarnation == router.node.incarnation {
            serve::run(router, requests, mode, self.who.port, room_bytes).await.answer
        } else {
            router.node.totals.forwarded.add(requests.len());
            router.host.forward(replica, forward::encode_within(mode, room_bytes, requests.iter().copied())).await?
        };
        (!answer.ends.is_empty() || answer.obstacle == Some(Obstacle::NoRoom)).then_some(answer)
    }
}

/// The answer names a position that is at or after all that it has read.
pub(super) async fn serve(router: &Router, job: Job<'_>, floor: Floor) -> Ran {
    let (node, host) = (&*router.node, &router.host);
    let slots = job.requests.iter().flat_map(|request| request.slots());
    let fitness = || node.fitness(&node.view(), floor, slots.clone(), host.clock_ms());
    let is_fit = match fitness() {
        Err(Unfit::Behind) => {
            let caught_up = async {
                let mut growth = node.signals.on_log_growth();
                while fitness() == Err(Unfit::Behind) {
                    growth.changed().await;
                }
            };
            Box::pin(router.before(host.clock_ms() + CATCH_UP_MS, caught_up)).await;
            fitness().is_ok()
        }
        other => other.is_ok(),
    };
    let ran = is_fit.then(|| execute_job(node, job, host.now(), || host.clock_ms()).0);
    match ran.and_then(|ran| Some((ran, fitness().ok()?))) {
        Some((Ran { answer, commit }, seen)) => {
            node.totals.replica_reads.add(answer.ends.len());
            let keys = job.requests[..answer.ends.len()].iter().flat_map(|request| request.keys());
            if node.uses.add(keys, host.clock_ms(), put_used) {
                tell_of_uses(router);
            }
            Ran { answer: Answer { written: Some(seen), ..answer }, commit }
        }
        None => Ran::refusal(Obstacle::NotServed),
    }
}

fn tell_of_uses(router: &Router) {
    let (packed, view) = (router.node.uses.take(), router.node.snapshot());
    let is_listening = |primary: &Member| !router.node.suspects.include(primary.incarnation, router.host.clock_ms());
    if let Some(shard) =
        view.own_shard().filter(|shard| !packed.is_empty() && shard.primary().is_some_and(is_listening))
    {
        primary::tell(router, shard, [USED.as_bytes(), &packed]);
    }
}

/// Tells the primary of the keys that this replica has served, when they are too few to fill a report. It never ends.
pub async fn report_uses(router: &Router) {
    let mut begun = router.node.uses.on_begun();
    loop {
        begun.changed().await;
        router.host.sleep_until(router.host.clock_ms() + REPORT_AFTER_MS).await;
        tell_of_uses(router);
    }
}
