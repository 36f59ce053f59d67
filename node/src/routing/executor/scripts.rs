//! Runs a script, or a transaction that contains one, on this node's own keys.

use ringcache_store::Key;
use ringcache_topology::{Role, SLOT_COUNT, Slot};

use super::{Executor, Obstacle, ROOM_SLACK_BYTES, Settings, split};
use crate::{
    clients::Port,
    commands::{CommandError, Context, KeyUse, Outcome, Request, Subject, databases, holds::Depth},
    limits::MAX_REPLY_BYTES,
    resp::Reply,
    scripting::{self, Interruption, Listing, Reach, Work},
    state::{Blocked, LargeTurn, Route, View},
};

/// The keys of the shard that this node serves. To a client of the cluster port they are all the keys there are.
struct OwnShard<'v> {
    settings: Settings<'v>,
    view: &'v View,
    port: Port,
}

impl OwnShard<'_> {
    fn lock(&self, cx: &mut Context, slot: u16) -> Result<(), Interruption> {
        match self.view.route(Slot::wrapping(slot)) {
            Route::Local => {}
            Route::Held => return Err(Interruption::Held(Blocked(None))),
            Route::Remote(shard) if self.view.role() == Role::Replica && self.view.is_own(shard) => {}
            _ => return Err(Interruption::OtherShard),
        }
        if cx.txn.try_lock(slot) { Ok(()) } else { Err(Interruption::Unlocked) }
    }
}

impl Reach for OwnShard<'_> {
    fn key(&mut self, cx: &mut Context, key: Key<'_>, _: Depth) -> Result<(), Interruption> {
        self.lock(cx, key.place.slot())?;
        self.settings.node.check_key_free(key.place, self.settings.holder, cx.clock_ms).map_err(Interruption::Held)
    }

    fn listing(&mut self, cx: &mut Context, _: &Listing) -> Result<usize, Interruption> {
        let shard = self.view.own_shard().filter(|shard| self.port == Port::Cluster || shard.slots.len() == SLOT_COUNT);
        let slots: Vec<Slot> = shard.ok_or(Interruption::OtherShard)?.slots.iter().collect();
        slots.iter().try_for_each(|slot| self.lock(cx, slot.number()))?;
        let Settings { node, holder, .. } = self.settings;
        node.check_slots_free(slots.into_iter(), holder, cx.clock_ms).map_err(Interruption::Held)?;
        Ok(SLOT_COUNT)
    }

    fn lists(&self, slot: u16) -> bool {
        self.view.own_shard().is_some_and(|shard| shard.slots.contains(Slot::wrapping(slot)))
    }

    fn admit(&self, request: Request<'_>) -> Outcome {
        match self.port {
            Port::Cluster if request.command.crosses_databases() => Err(databases::refusal_in_cluster(request)),
            port if request.command.subject == Subject::Database => {
                databases::selected(request, port, self.view.settings().features).map(drop)
            }
            _ => Ok(()),
        }
    }
}

impl Executor<'_> {
    /// Runs all the requests or, whatever stops them, none. Gives the end of each reply.
    #[inline(never)]
    pub(super) fn run_undoably(&mut self, requests: &[Request<'_>], out: &mut Vec<u8>) -> Result<Vec<usize>, Obstacle> {
        let (node, start) = (self.settings.node, out.len());
        let writes = requests.iter().any(|request| request.command.writes());
        self.admit(writes)?;
        // Undoing a write does not restore a watch, so a watched transaction must not need a second try.
        let mut lock_all = is_watched(requests) && requests.iter().any(|&it| scripting::may_stray(node, it));
        let mut turn = is_watched(requests).then(|| node.take_large_turn().ok_or(Obstacle::Held)).transpose()?;
        loop {
            let mut ends = Vec::new();
            let failure = match self.attempt(requests, lock_all, turn.as_ref(), out, &mut ends) {
                Ok(()) if writes => {
                    self.make_room();
                    return Ok(ends);
                }
                Ok(()) => return Ok(ends),
                Err(failure) => failure,
            };
            out.truncate(start);
            match failure {
                Failure::Interrupted(Interruption::Unlocked) => lock_all = true,
                Failure::Interrupted(Interruption::Outgrown) => {
                    turn = Some(node.take_large_turn().ok_or(Obstacle::Held)?)
                }
                Failure::Interrupted(Interruption::Held(Blocked(blocker))) => {
                    self.blocker = blocker;
                    return Err(Obstacle::Held);
                }
                Failure::Interrupted(Interruption::OtherShard) => return Err(Obstacle::OtherShard),
                Failure::Interrupted(Interruption::NoScript) => return Err(Obstacle::NoScript),
                Failure::Interrupted(Interruption::Stopped(error)) => {
                    let mut reply = Reply::new(out, self.settings.protocol);
                    return Ok(requests.iter().map(|_| reply.error(&error.0).out.len()).collect());
                }
                Failure::WatchBroken => return Err(Obstacle::WatchBroken),
                Failure::NoRoom(bytes) => {
                    return requests
                        .iter()
                        .map(|_| self.lacks_room(requests[0], bytes, out).map(|()| out.len()))
                        .collect();
                }
            }
        }
    }

    fn attempt(
        &mut self,
        requests: &[Request<'_>],
        lock_all: bool,
        turn: Option<&LargeTurn<'_>>,
        out: &mut Vec<u8>,
        ends: &mut Vec<usize>,
    ) -> Result<(), Failure> {
        let settings @ Settings { node, protocol, default_deadline, clock_ms, .. } = self.settings;
        let _running = node.scripts.note_running();
        let mut txn = match lock_all {
            true => self.session.lock_all(),
            false => self.session.lock(requests.iter().flat_map(|request| request.slots()).map(Slot::number)),
        };
        let free = requests.iter().try_for_each(|&request| settings.check_free(request));
        free.map_err(|blocked| Failure::Interrupted(Interruption::Held(blocked)))?;
        txn.begin_undo();
        let (mut work, start) = (Work::new(node, self.view, node.chance.draw(), turn), out.len());
        (work.reads, work.user) = (self.script_reads.take(), node.users.by_id(self.user));
        work.must_run_whole = requests.len() > 1;
        let (reply, reach) = (Reply::new(out, protocol), &mut OwnShard { settings, view: self.view, port: self.port });
        let cx = &mut Context { node: node.into(), txn: &mut txn, reply, default_deadline, clock_ms };
        let mut outcome = requests.iter().try_for_each(|&request| {
            work.run(cx, reach, request).map_err(Failure::Interrupted)?;
            ends.push(cx.reply.out.len());
            match request.command.key_use {
                KeyUse::CheckWatch if !cx.reply.out.ends_with(b":1\r\n") => Err(Failure::WatchBroken),
                _ if cx.reply.out.len() - start > MAX_REPLY_BYTES => {
                    Err(Failure::Interrupted(Interruption::Stopped(CommandError::REPLY_TOO_BIG)))
                }
                _ => Ok(()),
            }
        });
        // Nobody can tell the size of a script's reply beforehand, so one that finds no room runs again.
        if let (Ok(()), false, Some(room)) = (&outcome, is_watched(requests), &mut self.room)
            && !room.admits(start, out.len() - start)
        {
            outcome = Err(Failure::NoRoom(room.take_missing() + ROOM_SLACK_BYTES));
        }
        self.script_time += work.time_used();
        self.script_reads = work.reads;
        if let (Ok(()), Some(recorder)) = (&outcome, &mut self.recorder) {
            recorder.log(txn.journal_mut(), split(out, start, ends));
        }
        outcome.inspect_err(|_| {
            txn.rollback();
            txn.forget_traffic();
        })
    }
}

fn is_watched(requests: &[Request<'_>]) -> bool {
    requests[0].command.key_use == KeyUse::CheckWatch
}

enum Failure {
    Interrupted(Interruption),
    WatchBroken,
    NoRoom(usize),
}
