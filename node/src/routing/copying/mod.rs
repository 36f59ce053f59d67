//! Atomic work on keys of several shards, as release 0.2 does it. It is used only while a cache still has nodes of that
//! release, which cannot take part in [two-phase commit](super::across). The node that the client reached leads it.
//!
//! 1. [`holding`] holds the keys at their primaries, one shard after another in the order of their ids, and gets their
//!    values. Since everyone takes that order, nobody waits in a circle.
//! 2. [`scratch`] runs the ordinary commands on a copy. If they reach for keys that are not held, all is let go and
//!    the work starts again with those too.
//! 3. [`commit`] sends each shard its effects, gains before losses, and lets go.

mod commit;
mod holding;
mod plan;
mod scratch;

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use holding::Holding;
pub use holding::let_holds_finish;
pub use plan::Plan;

use super::{Failure, Obstacle, RequestDeadline, Requester, Router, Written, retry::refusal};
use crate::{
    budget::{Account, Claim},
    commands::{CommandError, Request},
    limits::MAX_REQUEST_BYTES,
};

/// Work whose keys take less than this does not wait for the node's budget.
const LEAST_ROOM_BYTES: usize = 32 << 10;
/// Keys are held this many times over at most: in the scratch store, as its effects, and in a frame.
const COPIES: usize = 3;
/// Each start can follow one more step of a chain of keys that name each other.
const MAX_STARTS: usize = 1000;
/// After this many starts a script's `TIME` stands still, so that keys which are named after it do too.
const STARTS_WITH_FRESH_TIME: usize = 2;

/// Why one attempt has no replies.
enum Setback {
    /// Nothing was written, and another attempt may do better after a while.
    Blocked(Obstacle),
    /// Nothing was written. The keys take this much memory at least.
    NoRoom(usize),
    /// Nothing was written. The plan has gained keys.
    Incomplete,
    Failed(Failure),
}

impl From<CommandError> for Setback {
    fn from(error: CommandError) -> Self {
        Self::Failed(Failure::Error(error))
    }
}

/// The replies to the requests of some work, and the memory that they take.
pub struct Replies {
    pub replies: Vec<Bytes>,
    _claim: Claim,
}

/// Runs scripts, data commands and commands about all keys as one step. `plan` has the watched keys, if there are any.
pub async fn run(
    router: &Router,
    requests: &[Request<'_>],
    mut plan: Plan,
    who: Requester,
    written: &mut Written,
    deadline: &mut RequestDeadline,
    account: &Account,
) -> Result<Replies, Failure> {
    let node = &router.node;
    requests.iter().for_each(|&request| plan.add_declared(request));
    let max_bytes = MAX_REQUEST_BYTES.min(node.budget.client_limit_bytes() / 2);
    let (mut claim, mut room_bytes, mut starts, mut counted) = (account.claim(), LEAST_ROOM_BYTES, 0, false);
    let give_up_ms = deadline.attempt_deadline_ms(router);
    loop {
        plan.complete_listings(router, who).await.map_err(Failure::Error)?;
        if !plan.keys.is_empty() && !std::mem::replace(&mut counted, true) {
            node.totals.cross_shard.fetch_add(1, Relaxed);
        }
        if starts < STARTS_WITH_FRESH_TIME {
            plan.unix_micros = None;
        }
        match attempt(router, requests, &mut plan, room_bytes, who, written, deadline).await {
            Ok(replies) => {
                claim.set(replies.iter().map(Bytes::len).sum());
                return Ok(Replies { replies, _claim: claim });
            }
            Err(Setback::Failed(failure)) => return Err(failure),
            Err(Setback::Blocked(obstacle)) if !deadline.wait(router).await => {
                return Err(Failure::Error(refusal(Some(obstacle))));
            }
            Err(Setback::Blocked(_)) => {}
            Err(Setback::NoRoom(bytes)) if bytes > max_bytes => {
                return Err(beyond_limit(&format!("its keys take more than {} MiB", max_bytes >> 20)));
            }
            Err(Setback::NoRoom(bytes)) => {
                room_bytes = (bytes + bytes / 2).min(max_bytes);
                deadline.grow(router, &mut claim, (COPIES * room_bytes).min(node.budget.client_limit_bytes())).await;
            }
            Err(Setback::Incomplete) if starts == MAX_STARTS || router.host.clock_ms() >= give_up_ms => {
                return Err(beyond_limit("the script kept finding more keys that it had not declared"));
            }
            Err(Setback::Incomplete) => {
                starts += 1;
                router.host.yield_now().await;
            }
        }
    }
}

async fn attempt(
    router: &Router,
    requests: &[Request<'_>],
    plan: &mut Plan,
    room_bytes: usize,
    who: Requester,
    written: &mut Written,
    deadline: &mut RequestDeadline,
) -> Result<Vec<Bytes>, Setback> {
    let _under_way = router.node.led_work.begin().ok_or(Setback::Blocked(Obstacle::NotServed))?;
    let mut holding = Holding::new(router);
    let writes = requests.iter().any(|request| request.command.writes());
    let contents = holding.acquire(plan, writes, room_bytes, deadline).await?;
    let result = scratch::run(router, contents, requests, plan, who.protocol)?;
    if !std::mem::replace(&mut plan.reads_are_counted, true) {
        holding.count_reads(result.hits, result.misses);
    }
    commit::apply(&mut holding, result.changes, who, written, deadline).await?;
    router.node.messages.publish_all(result.messages);
    if result.was_slow {
        router.host.yield_now().await;
    }
    Ok(result.replies)
}

/// Call it last before the node stops. It lets no more work across shards begin here, and ends when all that has begun is
/// done. Work that has not begun has written nothing when its client's connection closes.
pub async fn finish_led_work(router: &Router) {
    router.node.led_work.close();
    while !router.node.led_work.is_idle() {
        router.host.sleep_until(router.host.clock_ms() + 1).await;
    }
}

fn beyond_limit(why: &str) -> Failure {
    Failure::Error(too_much(why))
}

fn too_much(why: &str) -> CommandError {
    CommandError::new(format!("ERR too much for work across shards, and nothing was written: {why}"))
}
