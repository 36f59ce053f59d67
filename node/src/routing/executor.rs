//! Runs requests on this node's own keys. This is the write path, and the one place where a primary is fenced.

mod parts;
mod recorder;
mod scripts;
mod transactions;

use std::time::Duration;

pub(super) use parts::Decision;
pub(super) use recorder::{Recorder, is_overtaken};
use ringcache_store::{Deadline, Place, Session, Stalls, Txn};
use ringcache_topology::{Epoch, Position, Role, Slot};

use super::{
    Commit, Mode, Obstacle, Ran, Style,
    forward::{Answer, ROOM_SLACK_BYTES},
    output::Lent,
};
use crate::{
    budget::Room,
    clients::Port,
    clock::Now,
    commands::{Access, Batch, CommandError, Context, KeyUse, Keys, ReplySize, Request, Subject, items},
    limits::{FLUSH_BYTES, MAX_REPLY_BYTES},
    log::notes::WorkId,
    resp::{Protocol, Reply},
    scripting::SLOW,
    state::{Blocked, Journal, Node, Route, View},
    tracking::ScriptReads,
    users::UserId,
};

/// How many requests' memory is asked for together.
const PREFETCH_REQUESTS: usize = 32;

/// Some requests, and all that a primary is told of how to run them.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub requests: &'a [Request<'a>],
    /// The place of the first request in its call.
    pub first_index: usize,
    pub mode: Mode,
    pub port: Port,
    pub room_bytes: usize,
    /// Keys that this work has locked are not in the way.
    pub holder: Option<WorkId>,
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
    shared: Option<Lent>,
    stalls: Stalls,
    port: Port,
    user: UserId,
    script_time: Duration,
    /// The keys that scripts have read, if the client wants to know.
    script_reads: Option<ScriptReads>,
    recorder: Option<Recorder>,
    /// After [`Obstacle::Held`], the locked key that was met.
    blocker: Option<Place>,
}

/// What becomes of a write while a reader of the log is a whole backlog behind.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Congestion {
    Refuse,
    Ignore,
}

#[derive(Clone, Copy)]
struct Settings<'n> {
    node: &'n Node,
    protocol: Protocol,
    default_deadline: Deadline,
    clock_ms: u64,
    holder: Option<WorkId>,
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
        let settings = Settings { node, protocol, default_deadline, clock_ms: now.clock_ms, holder: None };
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
            user: UserId::UNLIMITED,
            script_time,
            script_reads: None,
            recorder: None,
            blocker: None,
        }
    }

    /// Keeps the replies inside a room. A read whose reply does not fit is stopped with [`Obstacle::NoRoom`].
    #[inline]
    pub fn within(mut self, room: &'n mut Room) -> Self {
        self.room = Some(room);
        self
    }

    /// Says where the client is connected and who it is, which decide what its scripts may reach.
    #[inline]
    pub fn for_client(mut self, port: Port, user: UserId) -> Self {
        (self.port, self.user) = (port, user);
        self
    }

    /// Has it note the keys that scripts read, for a client that keeps copies.
    #[inline]
    pub fn noting_reads(mut self, is_wanted: bool) -> Self {
        self.script_reads = is_wanted.then(ScriptReads::default);
        self
    }

    #[inline]
    pub(super) fn take_script_reads(&mut self) -> ScriptReads {
        self.script_reads.take().unwrap_or_default()
    }

    /// Whether a script has published a message.
    #[inline]
    pub(super) fn has_published(&mut self) -> bool {
        self.session.journal().has_published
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

    /// After [`Obstacle::NoRoom`], the reply, if its string can be sent from where it is.
    #[inline]
    pub(super) fn take_shared(&mut self) -> Option<Lent> {
        self.shared.take()
    }

    /// Whether the last request was stopped by a lock that it can wait for.
    pub(super) fn has_met_lock(&self) -> bool {
        self.blocker.is_some()
    }

    /// For a sender that means the primary of this term.
    pub(super) fn admit_in_term(&mut self, term: Epoch, writes: bool) -> Result<(), Obstacle> {
        self.view.led_shard().filter(|shard| shard.term == term).ok_or(Obstacle::NotServed)?;
        self.admit(writes)
    }

    /// Lets the end of a prepared part be written even to a congested log. Its client is answered either way, and no
    /// further part is prepared meanwhile.
    pub(super) fn admit_resolution(&mut self) -> Result<(), Obstacle> {
        self.admit_writes(Congestion::Ignore)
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
        if writes { self.admit_writes(Congestion::Refuse) } else { Ok(()) }
    }

    #[inline]
    fn admit_writes(&mut self, congestion: Congestion) -> Result<(), Obstacle> {
        let (node, view) = (self.settings.node, self.view);
        if node.clustered {
            let log = node.log.headroom(view.copies_needed(), view.settings(), self.now.clock_ms);
            self.log_before = Position { term: view.own_shard().map_or(Epoch(0), |it| it.term), offset: log.end };
            if log.is_congested && congestion == Congestion::Refuse {
                return Err(Obstacle::Congested);
            }
            if !log.has_copies {
                return Err(Obstacle::NoMajority);
            }
        }
        self.admitted_writes = true;
        Ok(())
    }

    /// Keys that a slow script has locked are waited for like held ones, which leaves the thread free for other clients.
    #[inline(always)]
    fn avoid_stalls(&self, requests: &[Request<'_>]) -> Result<(), Obstacle> {
        if self.stalls.any() && meets_stall(self.stalls, requests) { Err(Obstacle::Held) } else { Ok(()) }
    }

    /// Runs `count` requests one by one, until one is refused or the replies are large. Pushes where each reply ends in
    /// `out`.
    #[inline]
    pub fn run_each<'r>(
        &mut self,
        count: usize,
        request_at: impl Fn(usize) -> Request<'r>,
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), Obstacle> {
        let start = out.len();
        for at in 0..count {
            let (request, reply_start) = (request_at(at), out.len());
            if at % PREFETCH_REQUESTS == 0 {
                Request::prefetch((at..count.min(at + PREFETCH_REQUESTS)).map(&request_at), &self.settings.node.store);
            }
            self.run_one(request, out)?;
            ends.push(out.len());
            if let Some(recorder) = &mut self.recorder {
                recorder.pass(&out[reply_start..]);
            }
            if out.len() - start > FLUSH_BYTES || request.command.is_script() && self.is_slow() {
                break;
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
        if let Err(Blocked(blocker)) = self.settings.check_free(request) {
            self.blocker = blocker;
            return Err(Obstacle::Held);
        }
        if request.is_memcached() && self.view.role() != Role::Primary && items::needs_primary(&mut txn, request) {
            return Err(Obstacle::NotServed);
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
            let borrowed = self.room.as_deref_mut().and_then(|room| Some((room.take_borrowed()?, room)));
            self.shared = borrowed.and_then(|((value, at), room)| {
                Some(Lent {
                    value: budget.share_value(value, room, start)?,
                    framing: out[start..].into(),
                    value_at: at - start,
                })
            });
            out.truncate(start);
            if self.shared.is_none() {
                txn.forget_traffic();
            }
            drop(txn);
            return if self.shared.is_some() {
                Err(Obstacle::NoRoom)
            } else {
                self.lacks_room(request, needed_bytes, out)
            };
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.log(txn.journal_mut(), [&out[start..]]);
        }
        drop(txn);
        if writes {
            self.make_room();
        }
        Ok(())
    }

    /// A reply that can never have room is an error.
    #[cold]
    fn lacks_room(&mut self, request: Request<'_>, needed_bytes: usize, out: &mut Vec<u8>) -> Result<(), Obstacle> {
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
        request.write_error(out, &error.0);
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
            return Commit::Lapsed(end.map(|_| self.log_before));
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
        Context { node: node.into(), txn, reply, default_deadline, clock_ms }.run(request);
    }

    /// Fails if the request has to wait for work across shards. Its keys' stripes must be locked.
    #[inline(always)]
    fn check_free(self, request: Request<'_>) -> Result<(), Blocked> {
        if self.node.has_held_keys() { self.find_blocker(request) } else { Ok(()) }
    }

    fn find_blocker(self, request: Request<'_>) -> Result<(), Blocked> {
        let Self { node, holder, clock_ms, .. } = self;
        match (request.command.keys, request.command.key_use) {
            (Keys::Slots, KeyUse::Presence) => node.check_slots_free(request.slots(), holder, clock_ms),
            _ => request.keys().try_for_each(|key| node.check_key_free(key.place, holder, clock_ms)),
        }
    }
}

/// The replies in `out` from `start` on, which end at `ends`.
fn split<'o>(out: &'o [u8], start: usize, ends: &'o [usize]) -> impl Iterator<Item = &'o [u8]> {
    ends.iter().scan(start, |start, &end| Some(&out[std::mem::replace(start, end)..end]))
}

#[cold]
pub(super) fn meets_stall(stalls: Stalls, requests: &[Request<'_>]) -> bool {
    requests.iter().flat_map(|request| request.slots()).any(|slot| stalls.includes(slot.number()))
}

/// The size of the values that a command such as `GETDEL` is about to give back, as far as it can be known beforehand.
#[inline(always)]
fn returned_bytes<'n>(txn: &mut Txn<'_, 'n, Journal<'n>>, request: Request<'_>) -> usize {
    let returns_strings = match request.command.reply {
        ReplySize::Small | ReplySize::Measured => false,
        ReplySize::Strings => true,
        ReplySize::StringIfAsked => request.args_from(3).any(|word| word.eq_ignore_ascii_case(b"GET")),
    };
    if returns_strings { string_bytes(txn, request) } else { 0 }
}

#[inline(never)]
fn string_bytes<'n>(txn: &mut Txn<'_, 'n, Journal<'n>>, request: Request<'_>) -> usize {
    request.keys().filter_map(|key| txn.peek(key).map(|entry| entry.value_len() + ROOM_SLACK_BYTES)).sum()
}

/// Runs as much of a batch as this node serves at once, for a sender that believes it to be the primary.
pub fn execute(node: &Node, batch: &Batch, mode: Mode, now: Now, clock_ms: impl FnOnce() -> u64) -> (Answer, Commit) {
    let requests = &batch.iter().collect::<Vec<_>>();
    let job = Job { requests, first_index: 0, mode, port: Port::Plain, room_bytes: usize::MAX, holder: None };
    let (Ran { answer, commit }, _) = execute_job(node, job, now, clock_ms);
    (answer, commit)
}

/// The same for a job. Also gives the locked key that stopped it, if one did.
pub(super) fn execute_job(node: &Node, job: Job<'_>, now: Now, clock_ms: impl FnOnce() -> u64) -> (Ran, Option<Place>) {
    let (Job { requests, mode, .. }, view) = (job, node.view());
    let leads = view.led_shard().is_some_and(|shard| shard.term == mode.term);
    let is_own = |request: &Request| match mode.floor {
        _ if leads => view.route_all(request.slots()) == Some(Route::Local),
        Some(_) => request.command.access == Access::Read && request.slots().all(|slot| view.is_replicated_here(slot)),
        None => false,
    };
    // What is about a node's clients needs no primary.
    let served = requests.iter().take_while(|it| is_own(it) || it.command.subject == Subject::Client).count();
    let refused = if served < requests.len() { Err(Obstacle::NotServed) } else { Ok(()) };

    let (mut out, mut ends) = (Vec::with_capacity(served.min(128) * 80), Vec::with_capacity(served));
    let mut room = Room::fixed(job.room_bytes);
    let executor = Executor::new(node, &view, mode.protocol, mode.writer, now);
    let mut executor = executor.for_client(job.port, mode.user).noting_reads(mode.reports_reads).within(&mut room);
    executor.settings.holder = job.holder;
    executor.recorder = Recorder::of(node, job);
    let outcome = match mode.style {
        Style::Each => executor.run_each(served, |at| requests[at], &mut out, &mut ends),
        _ => refused.and_then(|()| executor.run_atomically(requests, &mut out, &mut ends)),
    };
    let obstacle = if ends.len() == served { outcome.and(refused).err() } else { outcome.err() };
    let (needed_bytes, blocker) = (executor.needed_bytes, executor.blocker);
    let (script_reads, has_published) = (executor.take_script_reads(), executor.has_published());
    let written = (leads && view.reads_nearby()).then(|| Position { term: mode.term, offset: node.log.end() });
    let answer = Answer {
        replies: out.into(),
        ends,
        obstacle,
        needed_bytes,
        written,
        script_reads,
        has_published,
        ..Answer::default()
    };
    (Ran { answer, commit: executor.finish(clock_ms) }, blocker)
}
