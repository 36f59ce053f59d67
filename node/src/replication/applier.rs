//! The receiving end of a stream: a replica following its primary, or a primary importing slots.

use std::sync::Arc;

use ringcache_store::{Change, Dictionary, Journal, Session};
use ringcache_topology::{Epoch, Member, Shard, Slot, SlotSet};

use super::{
    Ack, FollowRequest, Frame, Import, StreamError, Subject,
    effects::{self, Entries},
    old_keys::OldKeys,
};
use crate::{
    clock::Now,
    limits::{MAX_REQUEST_BYTES, MAX_VALUE_BYTES},
    log::{Backlog, frame::Start},
    state::{Node, View},
};

/// Above the largest transaction that a primary will log.
const MAX_ENTRY_BYTES: usize = 4 * (MAX_REQUEST_BYTES + MAX_VALUE_BYTES);
/// Old entries are dropped this many at a time, so that other work gets its turn.
const CLEAR_ENTRIES: usize = 4096;
const PREFETCH_EFFECTS: usize = 16;
const VALUES_PER_SAMPLE: usize = 64;

/// Whether an [`Applier`] can take its next frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    /// It did a share of its own work. Ask again.
    Busy,
    /// This node's own replicas are behind. Ask again soon.
    Congested,
}

/// Applies the frames of one stream to the node's store and log.
pub struct Applier {
    subject: Subject,
    term: Epoch,
    started: bool,
    /// Slots to empty before the copy is applied.
    stale: Vec<Slot>,
    /// In place of that, for a replica whose primary tells how far the copy has got.
    old_keys: Option<OldKeys>,
    /// What the last [`Frame::Reached`] said.
    reached: usize,
    /// For a replica's copy, which may be of compressed values although compression has been switched off since.
    copy_dictionary: Option<Arc<Dictionary>>,
    /// For a move, the source's dictionary, until it turns out to be needed.
    foreign_dictionary: Option<Dictionary>,
    parts: Vec<u8>,
    heartbeat_ms: Option<u64>,
}

impl Applier {
    /// The shard whose primary this node should follow for `subject`.
    fn source(view: &View, subject: Subject) -> Option<&Shard> {
        match subject {
            Subject::Shard => view.own_shard().filter(|_| view.led_shard().is_none()),
            Subject::Move(id) => {
                let target = view.led_shard().filter(|shard| shard.transition.is_none())?;
                view.topology
                    .shard(view.batch(id).filter(|batch| batch.to == target.id && batch.recalled.is_none())?.from)
            }
        }
        .filter(|shard| !shard.is_electing())
    }

    /// The streams that this node should have open, each with its primary's term.
    pub fn wanted(view: &View) -> impl Iterator<Item = (Subject, Epoch, &Member)> {
        let subjects = view.topology.moves.iter().map(|batch| Subject::Move(batch.id)).chain([Subject::Shard]);
        subjects.filter_map(|subject| {
            let source = Self::source(view, subject)?;
            Some((subject, source.term, source.primary()?))
        })
    }

    /// Only one applier of a subject may be in use at a time.
    pub fn open(node: &Node, subject: Subject, term: Epoch) -> Result<(Self, FollowRequest), StreamError> {
        let (started, stale, old_keys, reached, copy_dictionary, foreign_dictionary, parts, heartbeat_ms) =
            Default::default();
        let applier = Self {
            subject,
            term,
            started,
            stale,
            old_keys,
            reached,
            copy_dictionary,
            foreign_dictionary,
            parts,
            heartbeat_ms,
        };
        let view = node.view();
        applier.check(&view)?;
        node.restoring(&view).map_or(Ok(()), |_| Err(StreamError::Restoring))?;
        let log = node.log.lock();
        let position = match subject {
            Subject::Shard => log.position(),
            // The operator may already have given us the slots, so starting over could drop the only copy.
            Subject::Move(id) if log.imports.get(&id).is_some_and(|it| it.sealed.is_some()) => {
                return Err(StreamError::Obsolete);
            }
            Subject::Move(_) => None,
        };
        let has_old_keys = subject == Subject::Shard && position.or(log.old_position).is_some();
        Ok((applier, FollowRequest { incarnation: node.incarnation, term, subject, position, has_old_keys }))
    }

    fn check(&self, view: &View) -> Result<(), StreamError> {
        Self::source(view, self.subject).filter(|shard| shard.term == self.term).map(drop).ok_or(StreamError::Obsolete)
    }

    /// Must give [`Readiness::Ready`] before each frame is handled.
    pub fn prepare(&mut self, node: &Node, now: Now) -> Result<Readiness, StreamError> {
        let view = node.view();
        self.check(&view)?;
        if self.subject != Subject::Shard && node.log.lock().is_congested() {
            return Ok(Readiness::Congested);
        }
        if let Some(old_keys) = &mut self.old_keys {
            // Some slots have grown and others shrunk, so a full cache is often a little over its limit on the way.
            let max_bytes = node.store.limits().max_bytes;
            if node.store.stats().bytes > max_bytes + max_bytes / 32
                && (node.store.reclaim() || old_keys.give_way(&node.store, &mut node.replica_session(now)))
            {
                return Ok(Readiness::Busy);
            }
        }
        if self.stale.is_empty() {
            return Ok(Readiness::Ready);
        }
        let mut session = if self.subject == Subject::Shard { node.replica_session(now) } else { node.session(now) };
        let mut cleared = 0;
        while let Some(slot) = self.stale.pop_if(|_| cleared < CLEAR_ENTRIES) {
            cleared += session.clear_slot(slot.number());
        }
        node.signals.log_grew();
        Ok(Readiness::Busy)
    }

    pub fn handle(&mut self, node: &Node, frame: Frame, now: Now) -> Result<(), StreamError> {
        let view = node.view();
        self.check(&view)?;
        if std::mem::replace(&mut self.started, true) == matches!(frame, Frame::Start(_)) {
            return Err(StreamError::Malformed);
        }
        if self.subject == Subject::Shard {
            self.note_upstream(node, &frame, now);
        }
        match frame {
            Frame::Start(start) => self.start(node, &view, start),
            Frame::Heartbeat { clock_ms, .. } => self.heartbeat_ms = Some(clock_ms),
            Frame::CaughtUp { .. } => {}
            Frame::Part(_) if self.parts.len() > MAX_ENTRY_BYTES => return Err(StreamError::Malformed),
            Frame::Part(part) => self.parts.extend_from_slice(&part),
            Frame::Dictionary(bytes) if self.subject != Subject::Shard && node.store.dictionary().is_some() => {
                self.foreign_dictionary = Some(Dictionary::from_bytes(&bytes).ok_or(StreamError::Malformed)?);
            }
            Frame::Dictionary(bytes) => {
                let adopted = node.store.adopt(Dictionary::from_bytes(&bytes).ok_or(StreamError::Malformed)?);
                self.copy_dictionary = adopted.filter(|_| node.log.position().is_none());
            }
            Frame::Reached(slot) => self.reached = slot.into(),
            Frame::Copy(last) => self.apply(node, &last, false, now)?,
            Frame::Log(last) => self.apply(node, &last, true, now)?,
            Frame::Finished(id) => {
                node.log.lock().finished_moves.insert(id);
                drop(view);
                node.presume_moves(now);
            }
            Frame::CopyDone | Frame::Sealed => {
                self.copy_dictionary = None;
                let mut log = node.log.lock();
                let end = Some(log.end());
                match (self.subject, frame) {
                    (Subject::Shard, _) => (log.whole, log.old_position, self.old_keys) = (true, None, None),
                    (Subject::Move(id), Frame::CopyDone) => log.imports.entry(id).or_default().copied = end,
                    (Subject::Move(id), _) => log.imports.entry(id).or_default().sealed = end,
                }
                node.signals.changed();
            }
        }
        Ok(())
    }

    fn note_upstream(&self, node: &Node, frame: &Frame, now: Now) {
        let mut log = node.log.lock();
        let (end, upstream) = (log.end(), &mut log.upstream);
        upstream.heard_ms = now.clock_ms;
        match *frame {
            Frame::Heartbeat { epoch, .. } => upstream.epoch = epoch,
            Frame::CaughtUp { reader_clock_ms, epoch } => upstream.caught_up = Some((reader_clock_ms, epoch)),
            Frame::Log(ref last) => upstream.applying_to = end.plus(self.parts.len() + last.len()),
            Frame::Start(Start { resume: false, .. }) => {
                (upstream.caught_up, upstream.applying_to) = Default::default()
            }
            _ => {}
        }
    }

    fn start(&mut self, node: &Node, view: &View, start: Start) {
        let mut log = node.log.lock();
        match self.subject {
            Subject::Shard => {
                let old_position = log.position().or(log.old_position);
                (log.history, log.finished_moves) = (start.history, start.finished_moves);
                if !start.resume {
                    (log.whole, log.backlog) = (false, Backlog::starting_at(start.offset));
                    log.copies_begun += 1;
                    log.notebook.clear();
                    log.old_position = old_position.filter(|_| start.tells_progress);
                    match log.old_position {
                        Some(_) => self.old_keys = Some(OldKeys::default()),
                        None => self.stale = SlotSet::all().iter().collect(),
                    }
                }
            }
            Subject::Move(id) => {
                log.imports.insert(id, Import::default());
                self.stale = view.batch(id).map(|batch| batch.slots.iter().collect()).unwrap_or_default();
            }
        }
        node.signals.changed();
    }

    fn apply(&mut self, node: &Node, last: &[u8], logged: bool, now: Now) -> Result<(), StreamError> {
        let mut joined = std::mem::take(&mut self.parts);
        if !joined.is_empty() {
            joined.reserve_exact(last.len());
            joined.extend_from_slice(last);
        }
        let entries = Entries::decode(if joined.is_empty() { last } else { &joined })?;
        if self.subject != Subject::Shard {
            self.adopt_if_needed(node, &entries);
            // To this node's own replicas, imported keys are ordinary writes.
            let mut session = node.session(now);
            apply_entries(node, &mut session, &entries);
            session.make_room();
            node.signals.log_grew();
            return Ok(());
        }
        let mut session = node.replica_session(now);
        self.copy_dictionary.iter().for_each(|dictionary| session.compress_with(dictionary.clone()));
        match &mut self.old_keys {
            None => apply_entries(node, &mut session, &entries),
            Some(old_keys) => {
                if !logged {
                    old_keys.advance(&node.store, &mut session, self.reached);
                }
                for transaction in entries.transactions() {
                    session.apply(transaction.iter().filter_map(|&effect| old_keys.admit(&node.store, effect)));
                }
            }
        }
        drop(session);
        let mut log = node.log.lock();
        entries.notes.iter().for_each(|&note| log.notebook.add(note));
        if logged && if joined.is_empty() { log.backlog.append_slice(last) } else { log.backlog.append(&mut joined) } {
            log.trim();
        }
        drop(log);
        node.signals.log_grew();
        Ok(())
    }

    /// A shard that gains slots keeps its own dictionary, unless the values that arrive are of a kind that only the
    /// source's knows. They would then take several times their memory.
    fn adopt_if_needed(&mut self, node: &Node, entries: &Entries<'_>) {
        let values = entries.effects.iter().filter_map(|effect| match effect.parts() {
            Ok((_, _, Change::Put { value, .. })) => Some(value),
            _ => None,
        });
        let is_needed = |foreign: &mut Dictionary| {
            values.step_by(VALUES_PER_SAMPLE).any(|value| node.store.would_gain_from(foreign, value))
        };
        self.foreign_dictionary.take_if(is_needed).and_then(|foreign| node.store.adopt(foreign));
    }

    /// What to tell the primary after a run of frames.
    pub fn ack(&self, node: &Node, now: Now) -> Result<Ack, StreamError> {
        let view = node.view();
        self.check(&view)?;
        let log = node.log.lock();
        let offset = match self.subject {
            Subject::Shard => log.position().map(|position| position.offset),
            Subject::Move(id) => log.replicated_seal(id, view.votes_needed().max(view.copies_needed())),
        };
        let reader_clock_ms = (self.subject == Subject::Shard).then_some(now.clock_ms);
        Ok(Ack { offset: offset.filter(|_| self.started), clock_ms: self.heartbeat_ms, reader_clock_ms })
    }
}

fn apply_entries(node: &Node, session: &mut Session<'_, impl Journal>, entries: &Entries<'_>) {
    let (mut applied, mut prefetched) = (0, 0);
    for transaction in entries.transactions().filter(|effects| !effects.is_empty()) {
        if applied >= prefetched {
            let ahead = entries.effects[applied..].iter().take(PREFETCH_EFFECTS);
            node.store.prefetch(ahead.filter_map(|effect| effects::key_of(*effect)).map(|key| node.store.place(key)));
            prefetched = applied + PREFETCH_EFFECTS;
        }
        session.apply(transaction.iter().copied());
        applied += transaction.len();
    }
}
