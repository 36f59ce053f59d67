//! Work that spans shards: two-phase commit over the shards' replicated logs.
//!
//! One of the primaries leads the work, and sends each command to the primary of its keys.
//!
//! ```text
//!  leader                                     another shard
//!  Work: a command ────────────────────────►  locks its keys, and runs it on copies of them
//!  Prepare ────────────────────────────────►  logs the effects as prepared, and waits for its replicas
//!  logs the decision with its own effects
//!  waits for its replicas
//!  Commit ─────────────────────────────────►  applies the effects, and unlocks
//! ```
//!
//! Until the decision, any mishap ends the attempt, which has then changed nothing and starts again. After it, the logs
//! hold all that is needed to finish, whichever nodes are lost: see [`recovery`].

mod attempt;
mod commands;
mod listing;
mod participant;
mod recovery;
mod scripts;
mod transfer;

use attempt::{Attempt, Setback};
use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt};
pub use participant::{Verdict, take_part};
pub use recovery::settle_work;

use super::{
    Commit, Obstacle, Ran, Router,
    executor::Job,
    forward::{Answer, ROOM_SLACK_BYTES},
    retry::error_reply,
};
use crate::{
    commands::{Action, CommandError, KeyUse, Request},
    limits::MAX_REPLY_BYTES,
    log::notes::WorkId,
    scripting::{self, Work},
    state::{LargeTurn, Node, Route, script_threads::ScriptThread},
};

/// Whether a primary has to lead some work from the start. Other work it first tries on its own keys.
pub fn must_lead(node: &Node, requests: &[Request<'_>]) -> bool {
    let view = node.view();
    let has_script = requests.iter().any(|request| request.command.is_script());
    let is_watched = requests.first().is_some_and(|request| request.command.key_use == KeyUse::CheckWatch);
    // Undoing a script does not mend a watch that it broke, so a watched one must not find out halfway that it needs
    // another shard.
    let has_one_try =
        |&request: &Request| is_watched && view.topology.shards.len() > 1 && scripting::may_stray(node, request);
    let is_listing = |request: &Request| !has_script && matches!(request.command.action, Action::Whole(_));
    let is_elsewhere = |request: &Request| request.slots().any(|slot| matches!(view.route(slot), Route::Remote(_)));
    requests.iter().any(|request| is_elsewhere(request) || is_listing(request) || has_one_try(request))
}

/// Runs the requests as one, wherever their keys are.
pub fn lead<'a>(router: &'a Router, job: Job<'a>) -> BoxFuture<'a, Ran> {
    let led = async move {
        let (node, deadline_ms) = (&*router.node, router.turn_deadline_ms());
        let Some(shard) = node.view().led_shard().filter(|shard| shard.term == job.mode.term).map(|it| it.id) else {
            return Ran::refusal(Obstacle::NotServed);
        };
        let (first, mut thread, mut turn) = (router.new_work(shard, job.mode.term), None, None);
        if job.requests.iter().any(|request| matches!(request.command.action, Action::Script(_))) {
            match router.before(deadline_ms, node.scripts.threads.take()).await {
                Some(Ok(taken)) => thread = Some(taken),
                Some(Err(error)) => {
                    return fail(job, &CommandError::new(format!("ERR cannot start a thread: {error}")));
                }
                None => return Ran::refusal(Obstacle::Held),
            }
        }
        loop {
            let id = WorkId { nonce: node.chance.draw(), ..first };
            match run_once(router, job, id, turn.as_ref(), &mut thread).await {
                Ok(ran) => return ran,
                Err(Setback::Blocked(Obstacle::Wounded)) if router.host.clock_ms() < deadline_ms => {
                    router.host.yield_now().await;
                }
                Err(Setback::Outgrown) => match node.take_large_turn() {
                    None => return Ran::refusal(Obstacle::Held),
                    taken => turn = taken,
                },
                Err(Setback::Blocked(obstacle)) => return Ran::refusal(obstacle),
                Err(Setback::NoRoom(needed_bytes)) => {
                    let answer = Answer { needed_bytes, ..Answer::refusal(Obstacle::NoRoom) };
                    return Ran { answer, commit: Commit::Done(None) };
                }
                Err(Setback::Stopped(error)) => return fail(job, &error),
            }
        }
    };
    led.boxed()
}

/// Answers every request with the error.
fn fail(job: Job<'_>, error: &CommandError) -> Ran {
    Ran { answer: Answer::of(job.requests.iter().map(|_| error_reply(error))), commit: Commit::Done(None) }
}

async fn run_once<'a>(
    router: &'a Router,
    job: Job<'a>,
    id: WorkId,
    turn: Option<&LargeTurn<'_>>,
    thread: &mut Option<ScriptThread<'a>>,
) -> Result<Ran, Setback> {
    let (node, protocol) = (&*router.node, job.mode.protocol);
    let mut attempt = Attempt::begin(router, id, job.mode);
    let mut work = Work::new(node, &attempt.view, node.chance.draw(), turn);
    (work.user, work.must_run_whole) = (attempt.user.clone(), job.requests.len() > 1);
    attempt.reads = job.mode.reports_reads.then(Default::default);
    let (mut replies, mut reply_bytes) = (Vec::<Bytes>::new(), 0);
    while let rest @ [next, ..] = &job.requests[replies.len()..] {
        let start = replies.len();
        // Nothing depends on the replies to a transaction's commands, so those that are each in one shard go together.
        match (rest.iter().take_while(|&&request| attempt.is_in_one_shard(request)).count(), thread.as_mut()) {
            (0, Some(thread)) if matches!(next.command.action, Action::Script(_)) => {
                replies.push(attempt.run_script(&mut work, thread, *next, protocol).await?);
            }
            (0, _) => replies.push(attempt.run_command(*next, protocol).await?),
            (count, _) => {
                attempt.uses_reserve |= rest[..count].iter().any(|request| request.command.may_remove());
                replies.extend(attempt.run_each(&rest[..count], protocol).await?);
            }
        }
        for (request, reply) in rest.iter().zip(&replies[start..]) {
            if request.command.key_use == KeyUse::CheckWatch && reply != &b":1\r\n"[..] {
                return Err(Setback::Blocked(Obstacle::WatchBroken));
            }
            if !request.command.is_script() {
                work.check_reply(*request, reply)?;
            }
            reply_bytes += reply.len();
        }
        if reply_bytes > MAX_REPLY_BYTES.min(node.budget.client_limit_bytes()) {
            return Err(CommandError::REPLY_TOO_BIG.into());
        }
    }
    if reply_bytes > job.room_bytes {
        return Err(Setback::NoRoom(reply_bytes + ROOM_SLACK_BYTES));
    }
    attempt.commit(job, &replies).await
}
