//! A shard's side of work that spans shards: it takes one step at a time, as the leader asks.

use futures::future::{BoxFuture, FutureExt};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    clock::Now,
    commands::Request,
    log::notes::{CallId, WorkId},
    routing::{Commit, Executor, Mode, Obstacle, Ran, Router, Step, Task, forward::Answer},
    state::parts::{Part, Stage},
};

/// What the leader's shard says of some work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Undecided,
    Committed,
    /// It has not been decided, and never will be.
    Aborted,
}

impl Verdict {
    fn reply(self) -> &'static [u8] {
        match self {
            Self::Undecided => b"+UNDECIDED\r\n",
            Self::Committed => b"+COMMITTED\r\n",
            Self::Aborted => b"+ABORTED\r\n",
        }
    }

    pub fn of(answer: &Answer) -> Option<Self> {
        [Self::Undecided, Self::Committed, Self::Aborted].into_iter().find(|verdict| answer.replies == verdict.reply())
    }
}

pub fn take_part<'a>(
    router: &'a Router,
    requests: &'a [Request<'a>],
    mode: Mode,
    work: WorkId,
    step: Step,
) -> BoxFuture<'a, Ran> {
    let taken = async move {
        let participant = Participant { router, mode, work };
        let outcome = match step {
            Step::Work { task, is_first } => participant.work(requests, task, is_first).await,
            Step::Prepare { writes } => participant.prepare(writes),
            Step::Commit => participant.resolve(true),
            Step::Abort => participant.resolve(false),
            Step::Ask => participant.give_verdict(),
        };
        outcome.unwrap_or_else(Ran::refusal)
    };
    taken.boxed()
}

struct Participant<'a> {
    router: &'a Router,
    mode: Mode,
    work: WorkId,
}

impl Participant<'_> {
    /// Does something as the primary of the term that the sender meant, if this node may serve as that.
    fn as_primary(
        &self,
        writes: bool,
        now: Now,
        act: impl FnOnce(&mut Executor<'_>) -> Result<Answer, Obstacle>,
    ) -> Result<Ran, Obstacle> {
        let (node, view) = (&*self.router.node, self.router.node.view());
        let mut executor = Executor::new(node, &view, self.mode.protocol, 0, now);
        executor.admit_in_term(self.mode.term, writes)?;
        let outcome = act(&mut executor);
        let commit = executor.finish(|| self.router.host.clock_ms());
        outcome.map(|answer| Ran { answer, commit })
    }

    async fn work(&self, requests: &[Request<'_>], task: Task, is_first: bool) -> Result<Ran, Obstacle> {
        let (node, host) = (&self.router.node, &self.router.host);
        let part = {
            let view = node.view();
            view.led_shard().filter(|shard| shard.term == self.mode.term).ok_or(Obstacle::NotServed)?;
            if is_first { Some(node.parts.open(self.work, host.now().clock_ms)) } else { node.parts.get(self.work) }
        };
        let part = part.ok_or(Obstacle::Wounded)?;
        self.lock_keys(&part, requests).await?;
        self.router.await_stripes(requests).await?;
        let now = host.now();
        let unix_ms = *part.lock().unix_ms.get_or_insert(now.unix_ms);
        self.as_primary(false, Now { unix_ms, ..now }, |executor| {
            let part = &mut *running(&part)?;
            if self.has_applied_an_earlier_attempt() {
                return Err(Obstacle::Forgotten);
            }
            (part.heard_ms, part.writer) = (now.clock_ms, self.mode.writer);
            let (mut out, mut ends) = (Vec::new(), Vec::new());
            for &request in requests {
                if !executor.run_in_part((self.work, part), task, request, &mut out)? {
                    return Err(Obstacle::NoRoom);
                }
                ends.push(out.len());
            }
            Ok(Answer { replies: out.into(), ends, ..Answer::default() })
        })
    }

    fn call(&self) -> Option<CallId> {
        self.mode.attempt.map(|attempt| attempt.call.led_by(self.work.leader))
    }

    /// The leader's shard can lose a decision in a failover after this one has acted on it, and then runs the call again.
    fn has_applied_an_earlier_attempt(&self) -> bool {
        self.mode.attempt.is_some_and(|attempt| attempt.number > 0)
            && self.call().is_some_and(|call| self.router.node.log.lock().notebook.records.may_have_run(call))
    }

    async fn lock_keys(&self, part: &Mutex<Part>, requests: &[Request<'_>]) -> Result<(), Obstacle> {
        let places: Vec<_> = requests.iter().flat_map(|request| request.keys()).map(|key| key.place).collect();
        let mut deadline_ms = None;
        for place in places {
            // With the part locked, so that one which is being ended gets no further key.
            let acquired = running(part).map(|_running| self.router.node.locks.acquire(self.work, place))?;
            let Err(turn) = acquired else { continue };
            let deadline_ms = *deadline_ms.get_or_insert_with(|| self.router.turn_deadline_ms());
            if !self.router.await_turn(self.work, turn, deadline_ms).await {
                return running(part).and(Err(Obstacle::Held));
            }
        }
        Ok(())
    }

    fn prepare(&self, writes: bool) -> Result<Ran, Obstacle> {
        let (now, mut is_prepared) = (self.router.host.now(), false);
        let ran = self.as_primary(writes, now, |executor| {
            let part = self.router.node.parts.get(self.work).ok_or(Obstacle::Wounded)?;
            let part = &mut *running(&part)?;
            part.heard_ms = now.clock_ms;
            is_prepared = executor.prepare_part(self.work, part, self.call())?;
            Ok(Answer::of([if is_prepared { b":1\r\n" } else { b":0\r\n" }]))
        })?;
        Ok(if is_prepared { with_a_copy(ran) } else { ran })
    }

    /// It may be asked again and again. A part that is not there has been resolved already.
    fn resolve(&self, commits: bool) -> Result<Ran, Obstacle> {
        let (node, done) = (&self.router.node, || Answer::of([b"+OK\r\n"]));
        if !commits && node.wound(self.work) {
            return Ok(Ran { answer: done(), commit: Commit::Done(None) });
        }
        let ran = self.as_primary(false, self.router.host.now(), |executor| {
            executor.admit_resolution()?;
            if let Some(part) = node.parts.get(self.work) {
                let part = &mut *part.lock();
                if part.stage == Stage::Prepared {
                    executor.resolve_part(self.work, part, commits);
                }
            }
            Ok(done())
        });
        ran.map(with_a_copy)
    }

    fn give_verdict(&self) -> Result<Ran, Obstacle> {
        let node = &self.router.node;
        // An attempt is decided before it ends, so these two are looked at in this order.
        let is_led = node.parts.led.lock().contains(&self.work);
        let is_decided = || node.log.lock().notebook.decided.contains_key(&self.work);
        if is_led && !is_decided() {
            return Ok(Ran { answer: Answer::of([Verdict::Undecided.reply()]), commit: Commit::Done(None) });
        }
        // Either of the other two must outlive this primary, as a write does.
        let verdict = || if is_decided() { Verdict::Committed } else { Verdict::Aborted };
        self.as_primary(true, self.router.host.now(), |_| Ok(Answer::of([verdict().reply()]))).map(with_a_copy)
    }
}

fn running(part: &Mutex<Part>) -> Result<MutexGuard<'_, Part>, Obstacle> {
    Some(part.lock()).filter(|part| part.stage == Stage::Running).ok_or(Obstacle::Wounded)
}

fn with_a_copy(ran: Ran) -> Ran {
    Ran { commit: ran.commit.with_a_copy(), ..ran }
}
