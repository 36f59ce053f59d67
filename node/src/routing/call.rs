//! A call to a shard: send the requests, take the answer, and repeat them if none comes.
//!
//! A call with writes has an id, and the primary logs their replies under it together with their effects. A repeat goes
//! to whoever leads the same shard by then, even if the keys have moved. That primary answers what it has a record of,
//! and runs the rest. So each write takes effect once, and its client hears the result.
//!
//! A primary's own clients are spared the records under `Async`: if it is lost, so are their connections.

use ringcache_topology::{FeatureLevel, Position, Shard, ShardId};

use super::{
    Attempt, Commit, Mode, Obstacle, RequestDeadline, Requester, Router, Style, Written,
    forward::{self, Answer, Delivery},
    haste::is_hasty,
    serve::{self, Ran},
};
use crate::{
    clients::Port,
    commands::Request,
    log::notes::{self, Note},
    state::OpenCall,
};

/// Some requests for one shard.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub router: &'a Router,
    pub shard: ShardId,
    pub requests: &'a [Request<'a>],
    pub who: Requester,
    pub style: Style,
    /// The memory that has been claimed for the replies. Zero is no limit.
    pub room_bytes: usize,
}

impl Call<'_> {
    /// Gives `None` only for writes of which nobody can say in time whether they ran. Whatever an answer has no reply
    /// to has not run, and never will.
    pub async fn run(&self, mut deadline: RequestDeadline) -> Delivery {
        let (router, view) = (self.router, self.router.node.snapshot());
        let Some(shard) = view.topology.shard(self.shard) else { return Some(Answer::refusal(Obstacle::NotServed)) };
        let is_local = router.is_primary_of(shard);
        let needs_records = !is_local || view.copies_needed() > 0 || self.style == Style::Lead;
        let open = (needs_records && self.may_repeat()).then(|| router.node.open_call(self.shard));
        let first_term = shard.term;
        let attempt = open.as_ref().map(|it| Attempt { call: it.id, number: 0, first_term, unrecorded_after: None });
        let mode = Mode { attempt, ..self.who.mode(&router.node, shard, self.style) };
        if is_local && attempt.is_none() {
            return Box::pin(self.run_unrecorded(mode, deadline)).await;
        }
        match (self.send(shard, mode, &mut deadline).await, attempt) {
            (None, Some(first)) => Box::pin(self.repeat(first, deadline)).await,
            (delivery, _) => delivery.or_else(|| self.unanswered()),
        }
    }

    /// Like [`Call::run`], for a client's own requests. Its reads may be answered by a replica that has what it has `seen`.
    /// Those of a memcached client give `None` if nobody has answered in time.
    pub async fn run_for_client(&self, seen: Option<Position>, deadline: RequestDeadline) -> Delivery {
        if self.who.reads_nearby
            && let Some(seen) = seen
            && let Some((replica, floor)) = self.nearby_replica(seen)
            && let Some(answer) = Box::pin(self.ask_nearby(&replica, floor)).await
        {
            return Some(answer);
        }
        match self.requests.iter().copied().all(is_hasty) {
            true => Box::pin(self.read_in_haste(seen.unwrap_or_default(), deadline)).await,
            false => self.run(deadline).await,
        }
    }

    async fn run_unrecorded(&self, mode: Mode, mut deadline: RequestDeadline) -> Delivery {
        let router = self.router;
        match serve::run(router, self.requests, mode, self.who.port, self.room_bytes).await {
            Ran { answer, commit: Commit::Lapsed(before) } => self.recover(answer, before, deadline).await,
            ran => {
                let delivery = router.before(deadline.attempt_deadline_ms(router), ran.settle(router)).await;
                delivery.flatten().or_else(|| self.unanswered())
            }
        }
    }

    /// Reads that got no answer may as well not have run.
    fn unanswered(&self) -> Delivery {
        (!self.writes()).then(|| Answer::refusal(Obstacle::Unreachable))
    }

    /// For requests that ran on this node with no records, while its lease ran out. The log ended at `before` then, if they
    /// wrote. Their replies are recorded now, which serves if this node goes on as the primary.
    pub async fn recover(&self, answer: Answer, before: Option<Position>, deadline: RequestDeadline) -> Delivery {
        let Some(before) = before.filter(|_| self.writes()) else { return Some(Answer::refusal(Obstacle::NoLease)) };
        let open = self.may_repeat().then(|| self.router.node.open_call(self.shard))?;
        self.record_late(&open, &answer, before);
        let first =
            Attempt { call: open.id, number: 0, first_term: before.term, unrecorded_after: Some(before.offset) };
        Box::pin(self.repeat(first, deadline)).await
    }

    fn record_late(&self, open: &OpenCall<'_>, answer: &Answer, before: Position) {
        let (node, mut replies) = (&self.router.node, Vec::new());
        answer.replies().enumerate().for_each(|(index, reply)| notes::put_reply(&mut replies, index, &reply));
        let view = node.view();
        if view.led_shard().is_some_and(|shard| shard.term == before.term) {
            node.log.lock().notebook.add(Note::Replies(open.id, &replies));
        }
    }

    async fn repeat(&self, first: Attempt, mut deadline: RequestDeadline) -> Delivery {
        let (router, mut attempt) = (self.router, first);
        // The second look is for a process that was frozen in the wait, and whose records may have been dropped since.
        while deadline.wait(router).await && !deadline.is_exhausted(router) {
            let view = router.node.snapshot();
            let shard = view.topology.shard(self.shard)?;
            attempt.number += 1;
            let mode = Mode { attempt: Some(attempt), ..self.who.mode(&router.node, shard, self.style) };
            match self.send(shard, mode, &mut deadline).await {
                Some(Answer { obstacle: Some(Obstacle::Forgotten), .. }) => break,
                // A leader needs none of the keys, and under a new id the other shards would not know the work again.
                Some(Answer { obstacle: Some(Obstacle::NotServed), .. })
                    if self.style == Style::Lead && !shard.slots.is_empty() => {}
                Some(answer) if ends_doubt(&answer) => return Some(Answer { is_of_repeat: true, ..answer }),
                _ => {}
            }
        }
        None
    }

    async fn send(&self, shard: &Shard, mode: Mode, deadline: &mut RequestDeadline) -> Delivery {
        let router = self.router;
        if !router.is_primary_of(shard) {
            router.node.totals.forwarded.add(self.requests.len());
        }
        let sent = router.send(shard, self.requests, mode, self.who.port, self.room_bytes);
        router.before(deadline.attempt_deadline_ms(router), sent).await.flatten()
    }

    /// Keeps what an answer tells beside its replies.
    pub fn note_written(&self, answer: &Answer, written: &mut Written) {
        if self.style == Style::Lead {
            written.see_unknown();
        }
        answer.written.into_iter().for_each(|position| written.see(self.shard, position));
        if self.router.node.copies.any() {
            self.make_copies_due();
        }
        let wrote = self.requests.iter().take(answer.ends.len()).any(|request| request.command.writes());
        written.note(self.shard, answer.written.filter(|_| wrote));
        written.script_reads.add_all(&answer.script_reads);
        answer.also_written.iter().for_each(|&(shard, position)| written.note(shard, Some(position)));
    }

    pub(super) fn writes(&self) -> bool {
        self.requests.iter().any(|request| request.command.writes())
    }

    fn may_repeat(&self) -> bool {
        let node = &self.router.node;
        self.writes() && node.clustered && node.view().settings().features >= FeatureLevel::TRANSACTIONS
    }
}

/// Whether the answer to a repeat settles the call. A primary that only cannot serve just now is asked again under the
/// same id, since without a quorum the next one may have the first attempt after all.
fn ends_doubt(answer: &Answer) -> bool {
    use Obstacle::{NoRoom, NoScript, NotServed, OtherShard, WatchBroken};
    let is_lasting = |obstacle| matches!(obstacle, NotServed | WatchBroken | NoRoom | OtherShard | NoScript);
    answer.written.is_some() && (!answer.ends.is_empty() || answer.obstacle.is_some_and(is_lasting))
}

impl Router {
    pub(super) fn is_primary_of(&self, shard: &Shard) -> bool {
        shard.primary().is_some_and(|primary| primary.incarnation == self.node.incarnation)
    }

    /// Has the shard's primary serve the requests once, whether that is this node or another.
    pub(super) async fn send(
        &self,
        shard: &Shard,
        requests: &[Request<'_>],
        mode: Mode,
        port: Port,
        room_bytes: usize,
    ) -> Delivery {
        match shard.primary() {
            None => Some(Answer::refusal(Obstacle::Unreachable)),
            Some(_) if self.is_primary_of(shard) => {
                Box::pin(async { serve::run(self, requests, mode, port, room_bytes).await.settle(self).await }).await
            }
            Some(primary) => {
                let frame = forward::encode_within(mode, room_bytes, requests.iter().copied());
                self.host.forward(primary, frame).await
            }
        }
    }
}
