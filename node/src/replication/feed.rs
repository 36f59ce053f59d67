//! The primary's end of a stream, to a replica or to the target of a move.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use ringcache_store::{Copier, Dictionary, Effect};
use ringcache_topology::{Epoch, MoveId, MovePhase, Offset, SLOT_COUNT, Slot, SlotSet};

use super::{
    Ack, FollowRequest, Frame, Log, StreamError, Subject,
    effects::{self, Entries},
};
use crate::{
    clock::Now,
    log::{
        Progress, Reader,
        frame::{PART_BYTES, Start},
    },
    state::{Node, View},
};

/// Copied in one go, with one slot locked at a time.
const COPY_CHUNK_BYTES: usize = 64 << 10;
/// A reader that has kept its old keys drops those of a chunk's slots in one go, so a chunk has at most this many.
const MAX_REPLACED_SLOTS: usize = 256;
/// A client can rename a large value faster than it can be copied again. So writes wait once a copy has had to begin this
/// many further rounds in a row, which makes it end.
const MAX_FREE_ROUNDS: u32 = 3;

type FrameKind = fn(Bytes) -> Frame;

enum Phase {
    /// A round of the copy has more steps.
    Copying,
    /// The round is sent. It is complete once the log has been sent this far.
    CatchingUp(Offset),
    Streaming,
    Sealed,
}

/// Turns the store and the log into the frames for one reader, and takes in its acknowledgements.
pub struct Feed {
    reader: Reader,
    serial: u64,
    term: Epoch,
    start: Option<Start>,
    phase: Phase,
    /// A replica needs it until its copy is whole. A move needs it to the end, to pick out its slots' changes.
    copier: Option<Copier>,
    /// The rest of a `Copy` or `Log` that is going out in parts.
    unsent: Option<(FrameKind, Bytes)>,
    copy_is_next: bool,
    /// The rounds that have been begun since the first, or since the reader was last whole.
    further_rounds: u32,
    tells_progress: bool,
    /// When the bandwidth limit allows the next chunk of a move.
    next_copy_micros: u64,
    /// For a move, the end of the log when its slots had stopped changing.
    final_offset: Option<Offset>,
    next_heartbeat_ms: u64,
    announced: Epoch,
    /// The heartbeat whose acknowledgement is to be answered with a [`Frame::CaughtUp`].
    unanswered_heartbeat_ms: Option<u64>,
    /// That frame, and how far the log has to be sent before it.
    caught_up: Option<(Offset, Frame)>,
    sent_dictionary: Weak<Dictionary>,
    sent_finished: BTreeSet<MoveId>,
}

impl Feed {
    pub fn open(node: &Node, request: FollowRequest, now: Now) -> Result<Self, StreamError> {
        let view = node.view();
        node.restoring(&view).map_or(Ok(()), |_| Err(StreamError::Restoring))?;
        let reader = match request.subject {
            Subject::Shard => Reader::Replica(request.incarnation),
            Subject::Move(id) => Reader::Move(id),
        };
        let slots = Self::scope(&view, reader, request.term)?.cloned().unwrap_or_else(SlotSet::all);
        let mut log = node.log.lock();
        let resumable = request
            .position
            .filter(|&at| request.subject == Subject::Shard && log.includes(at) && at.offset >= log.backlog.start());
        let end = log.end();
        let offset = resumable.map_or(end, |at| at.offset);
        if request.subject == Subject::Shard {
            *(if resumable.is_some() { &mut log.partial_syncs } else { &mut log.full_syncs }) += 1;
        }
        let tells_progress = request.has_old_keys && request.subject == Subject::Shard;
        let slot_cost = if tells_progress { COPY_CHUNK_BYTES / MAX_REPLACED_SLOTS } else { 0 };
        let copier =
            resumable.is_none().then(|| Copier::following(slots.iter().map(Slot::number)).with_slot_cost(slot_cost));
        let finished_moves =
            if request.subject == Subject::Shard { log.finished_moves.clone() } else { BTreeSet::new() };
        let needs_notes = request.subject == Subject::Shard && resumable.is_none();
        let notes = needs_notes.then(|| log.notebook.entries()).filter(|notes| !notes.is_empty());
        Ok(Self {
            reader,
            sent_finished: finished_moves.clone(),
            serial: log.readers.attach(reader, offset, end, now.clock_ms),
            term: request.term,
            start: Some(Start {
                resume: resumable.is_some(),
                offset,
                history: log.history.clone(),
                tells_progress,
                finished_moves,
            }),
            phase: if copier.is_some() { Phase::Copying } else { Phase::Streaming },
            copier,
            unsent: notes.map(|notes| (Frame::Copy as FrameKind, notes.into())),
            copy_is_next: true,
            further_rounds: 0,
            tells_progress,
            next_copy_micros: 0,
            final_offset: None,
            next_heartbeat_ms: 0,
            announced: Epoch(0),
            unanswered_heartbeat_ms: None,
            caught_up: None,
            sent_dictionary: Weak::new(),
        })
    }

    /// The slots that the feed is limited to, if the topology calls for the feed at all.
    fn scope(view: &View, reader: Reader, term: Epoch) -> Result<Option<&SlotSet>, StreamError> {
        let shard = view.led_shard().filter(|shard| shard.term == term && !shard.is_electing());
        let scope = shard.and_then(|shard| match reader {
            Reader::Replica(incarnation) => shard.member(incarnation).map(|_| None),
            Reader::Move(id) => view.batch(id).filter(|batch| batch.from == shard.id).map(|batch| Some(&batch.slots)),
        });
        scope.ok_or(StreamError::Obsolete)
    }

    fn progress<'l>(&self, log: &'l mut Log) -> Result<&'l mut Progress, StreamError> {
        log.readers.progress(self.reader, self.serial).ok_or(StreamError::Detached)
    }

    /// Fails once the feed should be closed, even if its socket takes nothing.
    pub fn check(&self, node: &Node) -> Result<(), StreamError> {
        Self::scope(&node.view(), self.reader, self.term)?;
        self.progress(&mut node.log.lock()).map(|_| ())
    }

    /// When to poll again if neither the log nor the topology changes first.
    pub fn wake_at_ms(&self) -> u64 {
        match self.phase {
            Phase::Copying => self.next_heartbeat_ms.min(self.next_copy_micros.div_ceil(1000)),
            _ => self.next_heartbeat_ms,
        }
    }

    /// The next frame to send. Call it only when there is room to send one.
    pub fn poll(&mut self, node: &Node, now: Now) -> Result<Option<Frame>, StreamError> {
        let view = node.view();
        Self::scope(&view, self.reader, self.term)?;
        let (sent, end) = {
            let mut log = node.log.lock();
            let progress = self.progress(&mut log)?;
            progress.polled_ms = now.clock_ms;
            (progress.sent, log.end())
        };
        if let Some(start) = self.start.take() {
            return Ok(Some(Frame::Start(start)));
        }
        // A new epoch goes out ahead of what was written under it, so a replica knows when its own view is behind.
        if now.clock_ms >= self.next_heartbeat_ms || self.announced != view.topology.epoch {
            self.next_heartbeat_ms = now.clock_ms + view.settings().heartbeat_ms();
            self.announced = view.topology.epoch;
            self.unanswered_heartbeat_ms.get_or_insert(now.clock_ms);
            return Ok(Some(Frame::Heartbeat { clock_ms: now.clock_ms, epoch: self.announced }));
        }
        if let Some(id) = self.next_finished(node, &view)? {
            self.sent_finished.retain(|&id| !view.recorded.has_ended(id));
            self.sent_finished.insert(id);
            return Ok(Some(Frame::Finished(id)));
        }
        if let Some(new) = node.store.dictionary().filter(|it| !Arc::downgrade(it).ptr_eq(&self.sent_dictionary)) {
            self.sent_dictionary = Arc::downgrade(&new);
            return Ok(Some(Frame::Dictionary(Bytes::copy_from_slice(new.bytes()))));
        }
        if self.unsent.is_none() {
            if let Some((_, frame)) = self.caught_up.take_if(|(end, _)| sent >= *end) {
                return Ok(Some(frame));
            }
            let sealing = matches!(self.reader, Reader::Move(id) if view.batch(id).is_some_and(|batch| batch.phase == MovePhase::Sealing));
            let was_catching_up = matches!(self.phase, Phase::CatchingUp(_));
            if self.end_round(node, sent)? && was_catching_up {
                return Ok(Some(Frame::CopyDone));
            }
            let may_copy = now.clock_ms * 1000 >= self.next_copy_micros && (self.copy_is_next || sent == end);
            self.unsent = Some(match self.phase {
                Phase::Sealed => {
                    self.progress(&mut node.log.lock())?.sent = end;
                    return Ok(None);
                }
                Phase::Copying if may_copy && self.tells_progress => {
                    self.unsent = Some((Frame::Copy, self.copy(node, &view, now)));
                    let unfinished = self.copier.as_ref().and_then(Copier::unfinished_slot);
                    return Ok(Some(Frame::Reached(unfinished.unwrap_or(SLOT_COUNT as u16))));
                }
                Phase::Copying if may_copy => (Frame::Copy, self.copy(node, &view, now)),
                _ if sent < end => self.read_log(node)?,
                // This view holds the slots, and every write under an earlier view is in the log that was sent.
                Phase::Streaming if sealing => return Ok(self.seal(node, &view, sent, now)),
                _ => return Ok(None),
            });
        }
        Ok(self.unsent.take().map(|(frame, mut bytes)| {
            if bytes.len() <= PART_BYTES {
                return frame(bytes);
            }
            let part = bytes.split_to(PART_BYTES);
            self.unsent = Some((frame, bytes));
            Frame::Part(part)
        }))
    }

    fn seal(&mut self, node: &Node, view: &View, sent: Offset, now: Now) -> Option<Frame> {
        self.may_seal(node, view, sent, now).then(|| {
            self.phase = Phase::Sealed;
            Frame::Sealed
        })
    }

    /// Work across shards that is prepared on a move's slots has to be resolved first, since it can still write to them.
    /// A shard that is giving up its last slots also has to tell the others of all that it has decided.
    ///
    /// Then the slots' last writes must be safe: with every replica in sync, and with a majority under Quorum. A failover
    /// would otherwise undo them here and not at the target, so that a repeated call ran twice or work across shards was
    /// half done.
    fn may_seal(&mut self, node: &Node, view: &View, sent: Offset, now: Now) -> bool {
        let Reader::Move(id) = self.reader else { return false };
        let (Some(batch), Some(shard), log) = (view.batch(id), view.own_shard(), node.log.lock()) else { return false };
        let is_moving = |effect: &Effect| batch.slots.contains(effects::slot_of(*effect));
        let writes_to_batch = |entry: &Bytes| Entries::decode(entry).is_ok_and(|it| it.effects.iter().any(is_moving));
        let keeps_slots = !shard.slots.difference(&batch.slots).is_empty();
        let is_final = log.end() == sent
            && !log.notebook.prepared.values().any(writes_to_batch)
            && (keeps_slots || log.notebook.decided.is_empty());
        if !is_final {
            return false;
        }
        let final_offset = *self.final_offset.get_or_insert(sent);
        let mut replicas = log.replica_reports(view.settings(), now.clock_ms).filter(|replica| replica.in_sync);
        replicas.all(|replica| replica.acknowledged >= final_offset)
            && node.signals.committed_in(view).is_none_or(|committed| committed >= final_offset)
            && node.holds_lease(view, now.clock_ms)
    }

    /// A finished move that the reader has to be told of. This is also where a source decides to finish one.
    fn next_finished(&self, node: &Node, view: &View) -> Result<Option<MoveId>, StreamError> {
        if view.recorded.moves.is_empty() {
            return Ok(None);
        }
        let mut log = node.log.lock();
        let Reader::Move(id) = self.reader else {
            return Ok(log.finished_moves.difference(&self.sent_finished).next().copied());
        };
        let is_due = matches!(self.phase, Phase::Sealed)
            && self.sent_finished.is_empty()
            && view.presumed.contains(&id)
            && view.batch(id).is_some_and(|batch| batch.recalled.is_none())
            && self.progress(&mut log)?.ack.offset.is_some();
        Ok(is_due.then_some(id).inspect(|&id| _ = log.finished_moves.insert(id)))
    }

    /// Ends a round of the copy once the log has caught up with it, and begins the next if the log has called for one.
    /// Returns whether the reader is whole.
    fn end_round(&mut self, node: &Node, sent: Offset) -> Result<bool, StreamError> {
        match self.phase {
            Phase::CatchingUp(copied_at) if sent >= copied_at => {}
            Phase::Streaming => {}
            _ => return Ok(false),
        }
        let has_more = self.copier.as_mut().is_some_and(Copier::next_round);
        if has_more || self.further_rounds > 0 {
            self.further_rounds = if has_more { self.further_rounds + 1 } else { 0 };
            self.progress(&mut node.log.lock())?.holds_writes = self.further_rounds > MAX_FREE_ROUNDS;
        }
        self.phase = if has_more { Phase::Copying } else { Phase::Streaming };
        self.copier.take_if(|_| !has_more && matches!(self.reader, Reader::Replica(_)));
        Ok(!has_more)
    }

    /// The next stretch of the log: as it is for a replica, and only its own slots' effects for a move.
    fn read_log(&mut self, node: &Node) -> Result<(FrameKind, Bytes), StreamError> {
        self.copy_is_next = true;
        let mut log = node.log.lock();
        let sent = self.progress(&mut log)?.sent;
        let entries = log.backlog.read(sent).ok_or(StreamError::Detached)?;
        self.progress(&mut log)?.sent = sent.plus(entries.len());
        drop(log);
        let Some(copier) = &mut self.copier else { return Ok((Frame::Log, entries)) };
        let decoded = Entries::decode(&entries)?;
        let relevant = decoded.effects.into_iter().filter_map(|effect| copier.follow(&node.store, effect));
        if let Reader::Replica(_) = self.reader {
            relevant.for_each(drop);
            return Ok((Frame::Log, entries));
        }
        let mut picked = Vec::new();
        relevant.for_each(|effect| effects::put_entry(effect, &mut picked));
        Ok((Frame::Copy, picked.into()))
    }

    fn copy(&mut self, node: &Node, view: &View, now: Now) -> Bytes {
        self.copy_is_next = false;
        let mut chunk = Vec::with_capacity(COPY_CHUNK_BYTES + 4096);
        let step =
            |copier: &mut Copier| copier.step(&node.store, COPY_CHUNK_BYTES, |it| effects::put_entry(it, &mut chunk));
        if !self.copier.as_mut().is_some_and(step) {
            self.phase = Phase::CatchingUp(node.log.end());
        }
        // Further rounds stand for writes, and like the log they are not held to the bandwidth.
        let rate = view.settings().move_bytes_per_second.filter(|_| self.further_rounds == 0);
        if let (Reader::Move(_), Some(rate)) = (self.reader, rate) {
            // Up to 10 ms of unused time carries over, which makes up for timers that fire late.
            let since = self.next_copy_micros.max(now.clock_ms.saturating_sub(10) * 1000);
            self.next_copy_micros = since + chunk.len() as u64 * 1_000_000 / rate.max(1);
        }
        chunk.into()
    }

    pub fn handle(&mut self, node: &Node, ack: Ack, now: Now) -> Result<(), StreamError> {
        let view = node.view();
        Self::scope(&view, self.reader, self.term)?;
        let mut log = node.log.lock();
        self.progress(&mut log)?;
        let news = |log: &Log| {
            let in_sync = log.replica_reports(view.settings(), now.clock_ms).filter(|it| it.in_sync).count();
            (in_sync, log.import_reports().map(|import| import.stage as usize).sum::<usize>())
        };
        let before = news(&log);
        let end = log.end();
        log.readers.acknowledge(self.reader, ack, end, now.clock_ms);
        let renewed = log
            .readers
            .reached_by(view.votes_needed(), |ack| ack.clock_ms)
            .is_some_and(|at| node.renew(&view, at, now));
        if let Some(offset) = log.readers.reached_by(view.copies_needed(), |ack| ack.offset) {
            node.signals.commit(self.term, offset);
        }
        if let Some(reader_clock_ms) = ack.reader_clock_ms.filter(|_| ack.offset.is_some() && self.caught_up.is_none())
            && node.holds_lease(&view, now.clock_ms)
            && self.unanswered_heartbeat_ms.take_if(|sent_ms| ack.clock_ms >= Some(*sent_ms)).is_some()
        {
            self.caught_up = Some((end, Frame::CaughtUp { reader_clock_ms, epoch: view.topology.epoch }));
            node.signals.log_grew();
        }
        let handing_over = view.led_shard().is_some_and(|shard| shard.transition.is_some());
        let sealing = view.topology.moves.iter().any(|batch| batch.phase == MovePhase::Sealing)
            && matches!(self.reader, Reader::Replica(_));
        if renewed || sealing || news(&log) != before || handing_over && ack.offset == Some(log.end()) {
            node.signals.changed();
        }
        Ok(())
    }

    pub fn close(&self, node: &Node) {
        let mut log = node.log.lock();
        if self.progress(&mut log).is_ok() {
            log.readers.detach(self.reader);
            node.signals.changed();
        }
    }
}
