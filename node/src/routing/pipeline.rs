//! A run of data commands from one client: executed together where possible, and answered in order.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use futures::future::join_all;
use ringcache_topology::{Position, ShardId, Slot};

use super::{
    Commit, Executor, Obstacle, Output, RequestDeadline, Requester, Router, Style, Written,
    call::Call,
    executor::is_overtaken,
    forward::{self, Answer},
    haste::{hasty_route, is_hasty},
    hot_copies::{self, Copied},
    nearby::SlotFilter,
    redirect,
    retry::{error_reply, gave_up},
    spread,
};
use crate::{
    budget::{Budget, Claim, SHARED_BYTES},
    clients::Port,
    clock::Now,
    commands::{Batch, CommandError, Keys, Request},
    limits::FLUSH_BYTES,
    scripting,
    state::{Node, Route, View},
};

/// The room that a shard's replies are given while memory is plentiful, and while it is short.
const AMPLE_ROOM_BYTES: usize = 64 << 10;
const LEAST_ROOM_BYTES: usize = 1 << 10;
/// A list of this many requests for one shard seldom has to grow.
const USUAL_SHARE: usize = 24;

/// The progress of one connection's current run of requests.
#[derive(Default)]
pub struct Pipeline {
    /// The requests whose replies have not been written out.
    open: Range<usize>,
    /// Replies that came ahead of their turn, by their place in `open`.
    early: VecDeque<Option<Bytes>>,
    /// For the small ones of those, and for the frames and replies that are between nodes.
    claim: Option<Claim>,
    /// About the size of the largest recent reply from another node.
    reply_bytes: usize,
    deadline: RequestDeadline,
    /// The time is up, so each request gets one attempt and no more.
    exhausted: bool,
    /// Scripts that a shard has handed back, since it lacks their text or some of their keys.
    handed_back: Vec<usize>,
    /// The first request has met an obstacle on this node, such as a locked key, and is to wait for it in a call.
    waits_in_line: bool,
    /// The shards that have left memcached's reads unanswered in this run. Its further reads there are misses at once.
    silent: Vec<ShardId>,
    /// This round's requests for this node, and where their replies end. Kept for their memory.
    local: Vec<usize>,
    ends: Vec<usize>,
}

/// The requests of a round that are for one shard, and are sent to it in a [`Call`].
struct Share {
    shard: ShardId,
    /// They are reads that a replica may answer. The shard's other requests are then a share of their own.
    is_nearby: bool,
    indices: Vec<usize>,
    frame_bytes: usize,
    room_bytes: usize,
}

impl Share {
    fn for_primary(shard: ShardId, indices: Vec<usize>) -> Self {
        Self { shard, is_nearby: false, indices, frame_bytes: 0, room_bytes: 0 }
    }
}

/// Requests that ran on this node at once, without a call.
struct Direct {
    shard: ShardId,
    indices: Vec<usize>,
    answer: Answer,
    /// If the lease ran out meanwhile, what [`Commit::Lapsed`] holds.
    lapse: Option<Option<Position>>,
}

/// What is left to do of a round once the view has been released.
#[expect(clippy::large_enum_variant, reason = "it is moved once, into a box")]
enum Round {
    Collect {
        direct: Option<Direct>,
        shares: Vec<Share>,
        was_slow: bool,
    },
    /// The first request has keys in several shards, or may have, and runs alone.
    Spread,
    /// The first request is to be answered from a copy that is due.
    Refresh,
    /// Scripts have kept the thread for long.
    Pause,
    /// Nothing was sent, for want of a claim of this size.
    WaitForMemory(usize),
}

impl Pipeline {
    pub fn begin(&mut self, requests: Range<usize>, deadline: RequestDeadline) {
        (self.open, self.deadline, self.exhausted) = (requests, deadline, false);
        self.handed_back.clear();
        self.silent.clear();
    }

    /// Whether some request of the run has waited for as long as it may.
    #[inline]
    pub fn has_run_out_of_time(&self) -> bool {
        self.deadline.has_run_out()
    }

    pub fn is_finished(&self) -> bool {
        self.open.is_empty()
    }

    /// Gives back the memory that is kept from one run to the next.
    pub fn release(&mut self) {
        *self = Self { reply_bytes: self.reply_bytes, ..Self::default() };
    }

    /// Runs one round, and appends the replies that are next in line to `out`.
    pub async fn step(
        &mut self,
        router: &Router,
        batch: &Batch,
        who: Requester,
        written: &mut Written,
        out: &mut Output,
    ) {
        if let Some(round) = self.start_round(router, batch, who, written, out) {
            // Boxed, so that an idle connection does not carry the state of everything that can go wrong.
            Box::pin(self.finish_round(round, router, batch, who, written, out)).await;
        }
    }

    /// Sorts the requests, and runs this node's own, under one view. `None` if that has answered all that the round took on.
    #[inline]
    fn start_round(
        &mut self,
        router: &Router,
        batch: &Batch,
        who: Requester,
        written: &mut Written,
        out: &mut Output,
    ) -> Option<Round> {
        let (node, start) = (&*router.node, out.buffer.len());
        let (view, now) = (node.view(), router.host.now());
        let mut shares = match self.sort(node, &view, batch, who, written, now) {
            Ok(shares) => shares,
            Err(instead) => return Some(*instead),
        };
        // What has to wait, for a key or for a majority, goes the way of another shard's requests.
        let needs_majority = || view.copies_needed() > 0 && self.local.iter().any(|&it| batch.get(it).command.writes());
        if (self.waits_in_line || needs_majority())
            && let Some(shard) = view.led_shard().filter(|_| !self.local.is_empty())
        {
            shares.push(Share::for_primary(shard.id, std::mem::take(&mut self.local)));
        }
        self.waits_in_line = false;
        if !shares.is_empty()
            && let Err(bytes) = self.claim_rooms(&node.budget, &mut shares, out)
        {
            return Some(Round::WaitForMemory(bytes));
        }

        let executor = Executor::new(node, &view, who.protocol, who.writer, now);
        let room = out.room.borrowing(shares.is_empty() && self.early.is_empty());
        let mut executor = executor.for_client(who.port, who.user).noting_reads(who.wants_reads).within(room);
        self.ends.clear();
        let (local, ends) = (&self.local, &mut self.ends);
        let obstacle = executor.run_each(local.len(), |at| batch.get(local[at]), &mut out.buffer, ends).err();
        let (needed_bytes, shared, was_slow) = (executor.needed_bytes(), executor.take_shared(), executor.is_slow());
        let is_hasty_read = |&index: &usize| is_hasty(batch.get(index)) && obstacle != Some(Obstacle::NoRoom);
        self.waits_in_line =
            executor.has_met_lock() || obstacle.is_some() && local.get(ends.len()).is_some_and(is_hasty_read);
        written.script_reads.add_all(&executor.take_script_reads());
        let has_published = executor.has_published();
        self.note_obstacle(obstacle, self.local.get(self.ends.len()).copied());
        let commit = executor.finish(|| router.host.clock_ms());
        out.room.borrowing(false);
        if let Commit::Done(position) = commit
            && shares.is_empty()
            && !has_published
            && self.early.is_empty()
            && (shared.is_some() || !self.ends.is_empty())
        {
            view.own_shard().inspect(|shard| written.note(shard.id, position));
            let starts = [start].into_iter().chain(self.ends.iter().copied()).take(self.ends.len());
            for (at, index) in starts.zip(self.open.clone()).filter(|&(at, _)| out.buffer.get(at) == Some(&b'-')) {
                node.usage.note_error(batch.get(index).command.row(), &out.buffer[at..], true);
            }
            self.open.start += self.ends.len() + usize::from(shared.is_some());
            self.deadline.note_progress();
            out.settle(&node.budget, self.ends.iter().nth_back(1).map_or(start, |&end| end));
            shared.into_iter().for_each(|value| out.push_lent(&node.budget, value));
            return was_slow.then_some(Round::Pause);
        }
        let direct = view.own_shard().filter(|_| !self.local.is_empty()).map(|shard| {
            let ((replies, claim), indices) = (out.split_off(start), self.local.clone());
            self.claim(out).absorb(claim);
            let ends: Vec<_> = self.ends.iter().map(|end| end - start).collect();
            let (written, lapse) = match commit {
                Commit::Done(written) => (written, None),
                Commit::Lapsed(before) => (None, Some(before)),
                Commit::Pending(_) | Commit::Copying(_) => unreachable!("writes that wait for replicas go in a call"),
            };
            let answer = Answer { replies, ends, obstacle, needed_bytes, written, has_published, ..Answer::default() };
            Direct { shard: shard.id, indices, answer, lapse }
        });
        Some(Round::Collect { direct, shares, was_slow })
    }

    async fn finish_round(
        &mut self,
        round: Round,
        router: &Router,
        batch: &Batch,
        who: Requester,
        written: &mut Written,
        out: &mut Output,
    ) {
        let (budget, first) = (&router.node.budget, self.open.start);
        // The room that the first request lacked, and whether that is in this node's own output.
        let (mut lacked, silent_before) = (None, self.silent.len());
        match round {
            Round::WaitForMemory(bytes) => return self.wait_for_memory(router, bytes, out).await,
            Round::Pause => return router.host.yield_now().await,
            Round::Refresh => return hot_copies::refresh(router, batch.get(first), who).await,
            Round::Spread => {
                let start = out.buffer.len();
                Box::pin(spread(router, batch.get(first), who, written, &mut self.deadline, out)).await;
                router.node.usage.note_error(
                    batch.get(first).command.row(),
                    out.buffer.get(start..).unwrap_or(&[]),
                    true,
                );
                self.early.pop_front();
                self.open.start += 1;
            }
            Round::Collect { direct, shares, was_slow } => {
                if was_slow {
                    router.host.yield_now().await;
                }
                let (has_direct, deadline) = (direct.is_some(), self.deadline.begun(router));
                let mut direct_answer = None;
                let direct = direct.map(|Direct { shard, indices, answer, lapse }| {
                    direct_answer = Some((answer, lapse));
                    Share::for_primary(shard, indices)
                });
                let shares: Vec<_> = direct.into_iter().chain(shares).collect();
                let requests_of = |share: &Share| share.indices.iter().map(|&index| batch.get(index)).collect();
                let requests: Vec<Vec<_>> = shares.iter().map(requests_of).collect();
                let calls =
                    shares.iter().zip(&requests).map(|(&Share { shard, is_nearby, room_bytes, .. }, requests)| {
                        let who = Requester { reads_nearby: is_nearby, ..who };
                        let (call, direct) = (
                            Call { router, shard, requests, who, style: Style::Each, room_bytes },
                            direct_answer.take(),
                        );
                        let seen = written.seen_in(shard);
                        async move {
                            let delivery = match direct {
                                None => call.run_for_client(seen, deadline).await,
                                Some((answer, None)) => Commit::Done(None).settle(router, answer).await,
                                Some((answer, Some(before))) => Box::pin(call.recover(answer, before, deadline)).await,
                            };
                            (call, delivery)
                        }
                    });
                for (at, (call, delivery)) in join_all(calls).await.into_iter().enumerate() {
                    let indices = &shares[at].indices;
                    let Some(answer) = delivery else {
                        self.silent.extend((!call.writes()).then_some(call.shard));
                        self.give_up_in_doubt(router, indices, call.requests);
                        continue;
                    };
                    call.note_written(&answer, written);
                    if answer.obstacle == Some(Obstacle::NoRoom) && indices.first() == Some(&first) {
                        lacked = Some((answer.needed_bytes, has_direct && at == 0));
                    }
                    self.accept(router, indices, call.requests, answer, out);
                }
            }
        }
        while let Some(Some(reply)) = self.early.pop_front_if(|reply| reply.is_some()) {
            let request = batch.get(self.open.start);
            router.node.usage.note_error(request.command.row(), &reply, true);
            match reply.strip_prefix(b"-").filter(|_| request.is_memcached()) {
                Some(error) => {
                    out.buffer
                        .extend(request.unserved_reply(&router.node, &String::from_utf8_lossy(error.trim_ascii_end())));
                }
                None => out.push(budget, reply),
            }
            self.open.start += 1;
        }
        let early_bytes = self.early_bytes();
        self.claim(out).set(early_bytes);
        out.settle(budget, usize::MAX);
        match lacked {
            _ if self.open.start > first => self.deadline.note_progress(),
            _ if self.handed_back.contains(&first) || self.waits_in_line || self.silent.len() > silent_before => {}
            Some((needed_bytes, true)) => out.reserve(needed_bytes).await,
            Some((_, false)) => {}
            None => self.exhausted = !self.deadline.wait(router).await,
        }
    }

    /// Sorts the open requests into `self.local` and the result, up to the first that has to wait. The error is what has
    /// to be done instead, for the very first.
    #[inline]
    fn sort(
        &mut self,
        node: &Node,
        view: &View,
        batch: &Batch,
        who: Requester,
        written: &mut Written,
        now: Now,
    ) -> Result<Vec<Share>, Box<Round>> {
        let (mut shares, mut forwarded_bytes) = (Vec::<Share>::new(), 0);
        self.local.clear();
        // Replies that wait for an earlier one cannot be sent, so they must not pile up.
        let crowded = self.early.iter().flatten().map(Bytes::len).sum::<usize>() > FLUSH_BYTES;
        let replica_reads = who.replica_reads && node.may_read_as_replica(view, now);
        let mut rest = self.open.clone();
        if self.early.is_empty() && self.silent.is_empty() {
            // The usual case needs none of the questions below.
            rest.start += batch.single_slots(rest.clone()).take_while(|&slot| view.route(slot) == Route::Local).count();
            self.local.extend(self.open.start..rest.start);
        }
        let unanswered = self.open.clone().filter(|&index| !self.is_answered(index)).map(|index| batch.get(index));
        let is_nearest = who.reads_nearby && view.reads_nearby() && !rest.is_empty();
        // The slots that stay with their primaries, and those that earlier requests are still waiting for.
        let mut filters = is_nearest.then(|| Box::new([SlotFilter::of_primary(unanswered), SlotFilter::default()]));
        for index in rest.take(if crowded { 1 } else { usize::MAX }) {
            if self.is_answered(index) {
                continue;
            }
            let request = batch.get(index);
            if who.port == Port::Cluster
                && let Some(error) = redirect(node, view, request, replica_reads)
            {
                self.answer(index, error_reply(&error));
                continue;
            }
            let is_nearby =
                filters.as_ref().is_some_and(|it| request.command.may_run_nearby() && !it[0].meets(request));
            if let Some([_, waiting]) = filters.as_deref_mut().filter(|_| is_nearby) {
                let may_be_copied = forwarded_bytes <= FLUSH_BYTES && !waiting.meets(request);
                match may_be_copied.then(|| hot_copies::read(node, view, request, who, written, now)) {
                    Some(Copied::Reply(reply)) => {
                        forwarded_bytes += reply.len();
                        self.answer(index, reply);
                        continue;
                    }
                    Some(Copied::Due) if index == self.open.start => return Err(Round::Refresh.into()),
                    Some(Copied::Due) => break,
                    Some(Copied::Elsewhere) => waiting.add(request),
                    None => {
                        hot_copies::pass(node, view, request, now);
                        waiting.add(request);
                    }
                }
            }
            // What a script may reach is not known, so nothing else of its client's is on the way while it runs.
            let is_sharded = || who.port == Port::Plain && view.topology.shards.len() > 1;
            let runs_alone =
                || self.handed_back.contains(&index) || is_sharded() && scripting::may_stray(node, request);
            let route = match request.command.keys {
                _ if is_hasty(request) => match hasty_route(view, Slot::wrapping(request.key(1).place.slot())) {
                    Route::Remote(shard) if self.silent.contains(&view.shard_at(shard).id) => None,
                    Route::Local if view.own_shard().is_some_and(|shard| self.silent.contains(&shard.id)) => None,
                    route => Some(route),
                },
                Keys::One => Some(view.route(Slot::wrapping(request.key(1).place.slot()))),
                _ if request.command.is_script() && runs_alone() => None,
                _ if request.slots().next().is_none() => view.led_shard().map(|_| Route::Local),
                _ => view.route_all(request.slots()),
            };
            match route {
                Some(Route::Local) => self.local.push(index),
                Some(Route::Remote(_)) if who.port == Port::Cluster => self.local.push(index),
                Some(Route::Remote(_)) if forwarded_bytes > FLUSH_BYTES => break,
                Some(Route::Remote(shard)) => {
                    let (shard, frame_bytes) = (view.shard_at(shard).id, forward::encoded_bytes(request));
                    forwarded_bytes += frame_bytes + self.reply_bytes;
                    match shares.iter_mut().find(|share| share.shard == shard && share.is_nearby == is_nearby) {
                        Some(share) => {
                            share.indices.push(index);
                            share.frame_bytes += frame_bytes;
                        }
                        None => {
                            let mut indices = Vec::with_capacity((self.open.end - index).min(USUAL_SHARE));
                            indices.push(index);
                            shares.push(Share { shard, is_nearby, indices, frame_bytes, room_bytes: 0 });
                        }
                    }
                }
                Some(Route::Held) if self.exhausted => self.answer(index, gave_up(None)),
                None if is_hasty(request) => self.answer(index, gave_up(None)),
                None if index == self.open.start => return Err(Round::Spread.into()),
                Some(Route::Held) | None => break,
            }
        }
        Ok(shares)
    }

    /// Claims memory for the frames and for the replies to them, so that a link never has to wait before it reads an
    /// answer. Fails with the size of the claim to wait for.
    fn claim_rooms(&mut self, budget: &Budget, shares: &mut [Share], out: &Output) -> Result<(), usize> {
        let least_bytes = if budget.is_roomy() { AMPLE_ROOM_BYTES } else { LEAST_ROOM_BYTES };
        let mut bytes = self.early_bytes();
        for share in shares {
            share.room_bytes = (share.indices.len() * self.reply_bytes).max(least_bytes).next_power_of_two();
            bytes += share.frame_bytes + share.room_bytes;
        }
        if self.claim(out).try_grow(bytes) { Ok(()) } else { Err(bytes) }
    }

    async fn wait_for_memory(&mut self, router: &Router, bytes: usize, out: &Output) {
        let claim = self.claim.get_or_insert_with(|| out.account().claim());
        self.deadline.grow(router, claim, bytes).await;
    }

    fn claim(&mut self, out: &Output) -> &mut Claim {
        self.claim.get_or_insert_with(|| out.account().claim())
    }

    /// Large replies hold claims of their own.
    fn early_bytes(&self) -> usize {
        self.early.iter().flatten().map(Bytes::len).filter(|&len| len < SHARED_BYTES).sum()
    }

    #[inline]
    fn is_answered(&self, index: usize) -> bool {
        self.early.get(index - self.open.start).is_some_and(Option::is_some)
    }

    fn answer(&mut self, index: usize, reply: Bytes) {
        let place = index - self.open.start;
        if self.early.len() <= place {
            self.early.resize(place + 1, None);
        }
        self.early[place] = Some(reply);
    }

    /// Takes what a shard said to the requests at `indices`.
    fn accept(&mut self, router: &Router, indices: &[usize], requests: &[Request<'_>], answer: Answer, out: &Output) {
        let (mut largest_bytes, is_recorded) = (0, answer.is_of_repeat.then(|| is_overtaken(requests)));
        for (at, (&index, mut reply)) in indices.iter().zip(answer.replies()).enumerate() {
            if reply.is_empty() && is_recorded.as_ref().is_some_and(|is_recorded| !is_recorded[at]) {
                continue;
            }
            largest_bytes = largest_bytes.max(reply.len());
            if reply.len() >= SHARED_BYTES {
                reply = router.node.budget.share(reply, self.claim(out));
            }
            self.answer(index, reply);
        }
        // It falls quickly, or a client that once read a large value would claim that much for every request.
        let remembered_bytes =
            if answer.ends.is_empty() { self.reply_bytes } else { self.reply_bytes.min(FLUSH_BYTES) / 2 };
        self.reply_bytes = remembered_bytes.max(largest_bytes + forward::ROOM_SLACK_BYTES).max(answer.needed_bytes);
        self.note_obstacle(answer.obstacle, indices.get(answer.ends.len()).copied());
        let is_fault = |obstacle| !matches!(obstacle, Obstacle::NoRoom | Obstacle::OtherShard | Obstacle::NoScript);
        if self.exhausted && !self.waits_in_line && answer.obstacle.is_some_and(is_fault) {
            let unanswered = indices.get(answer.ends.len()..).unwrap_or_default();
            // Only the first is known to have met the obstacle, since a primary may refuse writes and serve reads.
            unanswered.first().inspect(|&&index| self.answer(index, gave_up(answer.obstacle)));
        }
    }

    /// `index` is the request that met the obstacle.
    #[inline]
    fn note_obstacle(&mut self, obstacle: Option<Obstacle>, index: Option<usize>) {
        if matches!(obstacle, Some(Obstacle::OtherShard | Obstacle::NoScript)) {
            self.handed_back.extend(index);
        }
    }

    /// For a call of which nobody can say what ran. Reads that none of its writes can have overtaken run again.
    fn give_up_in_doubt(&mut self, router: &Router, indices: &[usize], requests: &[Request<'_>]) {
        self.exhausted = self.deadline.is_exhausted(router);
        for (&index, is_in_doubt) in indices.iter().zip(is_overtaken(requests)) {
            if is_in_doubt {
                self.answer(index, error_reply(&CommandError::UNKNOWN_OUTCOME));
            } else if self.exhausted {
                self.answer(index, gave_up(None));
            }
        }
    }
}
