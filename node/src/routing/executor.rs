//! Runs requests on this node's own keys. This is the write path, and the one place where a primary is fenced.

mod scripts;

use std::time::Duration;

use bytes::Bytes;
use ringcache_store::{Deadline, Entry, Session, Stalls, Txn};
use ringcache_topology::{Epoch, Position, Role, Slot};

use super::{
    Obstacle,
    forward::{Answer, ROOM_SLACK_BYTES},
};
use crate::{
    budget::{Room, SHARED_BYTES},
    clients::Port,
    clock::Now,
    commands::{Access, Batch, CommandError, Context, KeyUse, Keys, ReplySize, Request, holds, replies},
    limits::{FLUSH_BYTES, MAX_REPLY_BYTES, MAX_REQUEST_BYTES},
    resp::{Protocol, Reply},
    scripting::SLOW,
    state::{Journal, Node, Route, View},
};

/// How many requests' memory is asked for together.
const PREFETCH_REQUESTS: usize = 32;

/// Whether replies may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    /// Yes. If anything was written, the log ends here.
    Done(Option<Position>),
    /// Once a majority of the shard has the log up to here.
    Pending(Position),
    /// No: the lease ran out meanwhile, as it does when the process is frozen. Another primary may be serving.
    Lapsed,
}

/// How a batch of requests is to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub protocol: Protocol,
    /// All the requests run as one transaction, or none runs.
    pub atomic: bool,
    /// The term of the primary that the sender meant. Requests that were delayed past a failover are refused.
    pub term: Epoch,
    /// See [`Requester::writer`](super::Requester::writer).
    pub writer: u64,
}

/// Runs requests under one view and at one moment, and then says whether their replies may be sent.
pub struct Executor<'n> {
    settings: Settings<'n>,
    view: &'n View,
    now: Now,
    session: Session<'n, Journal<'n>>,
    admitted_reads: bool,
    admitted_writes: bool,
    log_before: Position,
    room: Option<&'n mut Room>,
    needed_bytes: usize,
    shared: Option<Bytes>,
    stalls: Stalls,
    port: Port,
    script_time: Duration,
}

#[derive(Clone, Copy)]
struct Settings<'n> {
    node: &'n Node,
    protocol: Protocol,
    default_deadline: Deadline,
    clock_ms: u64,
}

impl<'n> Executor<'n> {
    /// `view` must stay locked until [`Executor::finish`].
    #[inline]
    pub fn new(node: &'n Node, view: &'n View, protocol: Protocol, writer: u64, now: Now) -> Self {
        let mut session = match view.role() {
            Role::Primary => node.session(now),
            _ => node.replica_session(now),
        };
        session.journal().writer = writer;
        let default_deadline = view.default_deadline(now);
        let settings = Settings { node, protocol, default_deadline, clock_ms: now.clock_ms };
        let (admitted_reads, admitted_writes, log_before, room, needed_bytes, shared) = Default::default();
        let (port, script_time) = (Port::Plain, Duration::ZERO);
        Self {
            settings,
            view,
            now,
            session,
            admitted_reads,
            admitted_writes,
            log_before,
            room,
            needed_bytes,
            shared,
            stalls: node.store.stalls(),
            port,
            script_time,
        }
    }

    /// Keeps the replies inside a room. A read whose reply does not fit is stopped with [`Obstacle::NoRoom`].
    #[inline]
    pub fn within(mut self, room: &'n mut Room) -> Self {
        self.room = Some(room);
        self
    }

    /// Says where the client is connected, which decides what its scripts may reach.
    #[inline]
    pub fn for_port(mut self, port: Port) -> Self {
        self.port = port;
        self
    }

    /// Whether scripts have taken so long that no more requests should run before other tasks have had a turn.
    #[inline]
    pub(super) fn is_slow(&self) -> bool {
        self.script_time > SLOW
    }

    /// After [`Obstacle::NoRoom`], what the reply needs.
    pub fn needed_bytes(&self) -> usize {
        self.needed_bytes
    }

    /// After [`Obstacle::NoRoom`], the reply itself, if the node is holding it for another client anyway.
    #[inline]
    pub(super) fn take_shared(&mut self) -> Option<Bytes> {
        self.shared.take()
    }

    /// Where the log was before the first write.
    pub(super) fn log_before(&self) -> Position {
        self.log_before
    }

    /// The first read and the first write stand for all that follow.
    #[inline(always)]
    fn admit(&mut self, writes: bool) -> Result<(), Obstacle> {
        if self.admitted_writes || self.admitted_reads && !writes { Ok(()) } else { self.admit_first(writes) }
    }

    fn admit_first(&mut self, writes: bool) -> Result<(), Obstacle> {
        let (node, view) = (self.settings.node, self.view);
        if !self.admitted_reads && view.role() == Role::Primary && !node.holds_lease(view, self.now.clock_ms) {
            return Err(Obstacle::NoLease);
        }
        self.admitted_reads = true;
        if writes && !self.admitted_writes && node.clustered {
            let log = node.log.headroom(view.copies_needed(), view.settings(), self.now.clock_ms);
            self.log_before = Position { term: view.own_shard().map_or(Epoch(0), |it| it.term), offset: log.end };
            if log.is_congested {
                return Err(Obstacle::Congested);
            }
            if !log.has_copies {
                return Err(Obstacle::NoMajority);
            }
        }
        self.admitted_writes |= writes;
        Ok(())
    }

    /// Keys that a slow script has locked are waited for like held ones, which leaves the thread free for other clients.
    #[inline(always)]
    fn avoid_stalls(&self, requests: &[Request<'_>]) -> Result<(), Obstacle> {
        if self.stalls.any() && meets_stall(self.stalls, requests) { Err(Obstacle::Held) } else { Ok(()) }
    }

    /// Runs the batch's requests at `indices` one by one, until one is refused or the replies are large. Pushes where
    /// each reply ends in `out`.
    #[inline]
    pub fn run_each(
        &mut self,
        batch: &Batch,
        indices: &[usize],
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), Obstacle> {
        let start = out.len();
        for chunk in indices.chunks(PREFETCH_REQUESTS) {
            if chunk.len() > 1 || batch.get(chunk[0]).command.keys != Keys::One {
                batch.prefetch(chunk, &self.settings.node.store);
            }
            for &index in chunk {
                let request = batch.get(index);
                self.run_one(request, out)?;
                ends.push(out.len());
                if out.len() - start > FLUSH_BYTES || request.command.is_script() && self.is_slow() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn run_one(&mut self, request: Request<'_>, out: &mut Vec<u8>) -> Result<(), Obstacle> {
        self.avoid_stalls(&[request])?;
        if request.command.is_script() {
            return self.run_undoably(&[request], out).map(drop);
        }
        let (writes, start) = (request.command.writes(), out.len());
        self.admit(writes)?;
        let mut txn = match request.command.keys {
            Keys::One => self.session.lock([request.key(1).place.slot()]),
            _ => self.session.lock(request.slots().map(Slot::number)),
        };
        if holds::must_wait(&self.settings.node.holds, request, self.settings.clock_ms) {
            return Err(Obstacle::Held);
        }
        let (mut room, runs_once) = (self.room.as_deref_mut(), !request.command.may_run_again_for_room());
        // What cannot run twice must know beforehand that its reply will fit.
        let fits = match &mut room {
            Some(room) if runs_once => room.admits(start, returned_bytes(&mut txn, request)),
            _ => true,
        };
        if fits {
            self.settings.run(
                &mut txn,
                request,
                Reply::new(out, self.settings.protocol).within(room.filter(|_| !runs_once)),
            );
        }
        let missing_bytes = self.room.as_mut().map_or(0, |room| room.take_missing());
        if missing_bytes > 0 {
            let (budget, needed_bytes) =
                (&self.settings.node.budget, out.len() - start + missing_bytes + ROOM_SLACK_BYTES);
            out.truncate(start);
            let value = (request.command.reply == ReplySize::WholeValue)
                .then(|| txn.peek(request.key(1)))
                .flatten()
                .map(Entry::value);
            self.shared = value.filter(|value| value.len() >= SHARED_BYTES).and_then(|it| budget.shared_bulk(&it));
            if self.shared.is_none() {
                txn.forget_traffic();
            }
            drop(txn);
            return self.lacks_room(needed_bytes, out);
        }
        drop(txn);
        if writes {
            self.make_room();
        }
        Ok(())
    }

    /// A reply that can never have room is an error.
    #[cold]
    fn lacks_room(&mut self, needed_bytes: usize, out: &mut Vec<u8>) -> Result<(), Obstacle> {
        let limit_bytes = self.settings.node.budget.client_limit_bytes();
        let error = match needed_bytes {
            _ if needed_bytes > MAX_REPLY_BYTES => CommandError::REPLY_TOO_BIG,
            _ if needed_bytes > limit_bytes => CommandError::new(format!(
                "OOM the reply needs more than the {limit_bytes} bytes that one client may hold on this node"
            )),
            _ => {
                self.needed_bytes = needed_bytes;
                return Err(Obstacle::NoRoom);
            }
        };
        Reply::new(out, self.settings.protocol).error(&error.0);
        Ok(())
    }

    fn run_atomically(
        &mut self,
        requests: &[Request<'_>],
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), Obstacle> {
        self.avoid_stalls(requests)?;
        if requests.iter().any(|request| request.command.is_script()) {
            return self.run_undoably(requests, out).map(|all| *ends = all);
        }
        let runs_once = requests.iter().any(|request| request.command.access != Access::Read);
        self.admit(requests.iter().any(|request| request.command.writes()))?;
        let mut txn = self.session.lock(requests.iter().copied().flat_map(Request::slots).map(Slot::number));
        if requests.iter().any(|&request| holds::must_wait(&self.settings.node.holds, request, self.settings.clock_ms))
        {
            return Err(Obstacle::Held);
        }
        let max_reply_bytes = MAX_REPLY_BYTES.min(self.settings.node.budget.client_limit_bytes());
        // A room of the largest size is no limit, so that a transaction which reads too much still gets its errors.
        let mut room = self.room.as_deref_mut().filter(|room| room.limit_bytes() < max_reply_bytes);
        let can_undo = runs_once && room.is_some() && replies::begin_undo_if_large(&mut txn, requests);
        if let Some(room) = room.take_if(|_| runs_once && !can_undo)
            && !room.admits(0, requests.iter().map(|&request| returned_bytes(&mut txn, request)).sum())
        {
            self.needed_bytes = room.take_missing().min(max_reply_bytes);
            return Err(Obstacle::NoRoom);
        }
        for &request in requests {
            let full = out.len() > max_reply_bytes || txn.journal().pending_bytes() > MAX_REQUEST_BYTES;
            let mut reply = Reply::new(out, self.settings.protocol).within(room.as_deref_mut());
            if full {
                reply.error("ERR not run: the transaction has read or written 96 MiB");
            } else {
                self.settings.run(&mut txn, request, reply);
            }
            // Checks come first, so nothing has been written yet.
            if request.command.key_use == KeyUse::CheckWatch && !out.ends_with(b":1\r\n") {
                ends.clear();
                return Err(Obstacle::WatchBroken);
            }
            ends.push(out.len());
        }
        if let Some(missing_bytes @ 1..) = room.map(Room::take_missing) {
            txn.rollback();
            txn.forget_traffic();
            self.needed_bytes = (out.len() + missing_bytes + ROOM_SLACK_BYTES).min(max_reply_bytes);
            *out = Vec::new();
            ends.clear();
            return Err(Obstacle::NoRoom);
        }
        drop(txn);
        self.make_room();
        Ok(())
    }

    /// Evictions are nobody's own writes.
    #[inline(always)]
    fn make_room(&mut self) {
        let writer = std::mem::take(&mut self.session.journal().writer);
        self.session.make_room();
        self.session.journal().writer = writer;
    }

    /// `clock_ms` must be read after the requests ran.
    #[inline]
    pub fn finish(mut self, clock_ms: impl FnOnce() -> u64) -> Commit {
        let node = self.settings.node;
        let Some(shard) = self.view.led_shard().filter(|_| self.admitted_reads && node.clustered) else {
            return Commit::Done(None);
        };
        let end = self.session.journal().end();
        if end.is_some() {
            node.signals.log_grew();
        }
        if !node.holds_lease(self.view, clock_ms()) {
            return Commit::Lapsed;
        }
        if !self.admitted_writes {
            return Commit::Done(None);
        }
        // A write that changed nothing may rest on one that is not yet safe, so it waits for that.
        let position = Position { term: shard.term, offset: end.unwrap_or_else(|| node.log.end()) };
        if self.view.copies_needed() == 0 { Commit::Done(Some(position)) } else { Commit::Pending(position) }
    }
}

impl<'n> Settings<'n> {
    #[inline(always)]
    fn run(self, txn: &mut Txn<'_, 'n, Journal<'n>>, request: Request<'_>, reply: Reply<'_>) {
        let Self { node, default_deadline, clock_ms, .. } = self;
        Context { node, txn, reply, default_deadline, clock_ms }.run(request);
    }
}

#[cold]
fn meets_stall(stalls: Stalls, requests: &[Request<'_>]) -> bool {
    requests.iter().flat_map(|request| request.slots()).any(|slot| stalls.includes(slot.number()))
}

/// The size of the values that a command such as `GETDEL` is about to give back, as far as it can be known beforehand.
#[inline(always)]
fn returned_bytes<'n>(txn: &mut Txn<'_, 'n, Journal<'n>>, request: Request<'_>) -> usize {
    let returns_strings = match request.command.reply {
        ReplySize::Small | ReplySize::Measured => false,
        ReplySize::WholeValue | ReplySize::Strings => true,
        ReplySize::StringIfAsked => request.args_from(3).any(|word| word.eq_ignore_ascii_case(b"GET")),
    };
    if returns_strings { string_bytes(txn, request) } else { 0 }
}

#[inline(never)]
fn string_bytes<'n>(txn: &mut Txn<'_, 'n, Journal<'n>>, request: Request<'_>) -> usize {
    request.keys().filter_map(|key| txn.peek(key).map(|entry| entry.value_len() + ROOM_SLACK_BYTES)).sum()
}

/// Runs as much of a batch as this node serves, for a sender that believes it to be the primary.
pub fn execute(node: &Node, batch: &Batch, mode: Mode, now: Now, clock_ms: impl FnOnce() -> u64) -> (Answer, Commit) {
    execute_within(
        node,
        &batch.iter().collect::<Vec<_>>(),
        mode,
        Port::Plain,
        &mut Room::fixed(usize::MAX),
        now,
        clock_ms,
    )
}

/// The same, with a limit on the replies.
pub(super) fn execute_within(
    node: &Node,
    requests: &[Request<'_>],
    mode: Mode,
    port: Port,
    room: &mut Room,
    now: Now,
    clock_ms: impl FnOnce() -> u64,
) -> (Answer, Commit) {
    let view = node.view();
    let leads = view.led_shard().is_some_and(|shard| shard.term == mode.term);
    let served = requests.iter().take_while(|it| leads && view.route_all(it.slots()) == Some(Route::Local)).count();
    let refused = if served < requests.len() { Err(Obstacle::NotServed) } else { Ok(()) };

    let (mut out, mut ends) = (Vec::with_capacity(served.min(128) * 80), Vec::with_capacity(served));
    let mut executor = Executor::new(node, &view, mode.protocol, mode.writer, now).for_port(port).within(room);
    let mut run_each = || {
        for chunk in requests[..served].chunks(PREFETCH_REQUESTS) {
            node.store.prefetch(chunk.iter().flat_map(|request| request.keys().map(|key| key.place)));
            for &request in chunk {
                executor.run_one(request, &mut out)?;
                ends.push(out.len());
                if out.len() > FLUSH_BYTES || executor.is_slow() {
                    return Ok(());
                }
            }
        }
        refused
    };
    let outcome = match mode.atomic {
        true => refused.and_then(|()| executor.run_atomically(requests, &mut out, &mut ends)),
        false => run_each(),
    };
    let (obstacle, needed_bytes) = (outcome.err(), executor.needed_bytes);
    (Answer { replies: Bytes::from(out), ends, obstacle, needed_bytes, written: None }, executor.finish(clock_ms))
}
