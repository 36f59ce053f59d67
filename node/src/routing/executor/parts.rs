//! Runs the steps of work that spans shards on this node's [part](crate::state::parts) of it.

use bytes::Bytes;
use ringcache_store::{Authority, Key, Logging, Txn};
use ringcache_topology::{ShardId, Slot};

use super::{Executor, Obstacle, Recorder, Settings};
use crate::{
    commands::{Request, capacity::check_capacity, holds::Depth},
    limits::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES},
    log::{
        effects::{self, Entries},
        notes::{self, CallId, Note, WorkId},
    },
    messages::Message,
    resp::Reply,
    routing::Task,
    state::{
        Blocked, Journal, Route,
        parts::{Owner, Part, Stage, name_of},
    },
};

/// What the leader of some work logs with its own part.
pub struct Decision<'a> {
    pub work: WorkId,
    /// The other shards that have prepared a part.
    pub shards: &'a [ShardId],
    pub replies: &'a [Bytes],
    pub recorder: Option<Recorder>,
    /// What the work's scripts have published.
    pub messages: Vec<Message>,
}

/// Every key that a request uses, with the one that `MOVE` only implies.
fn keys_of(request: Request<'_>) -> impl Iterator<Item = Key<'_>> {
    Depth::of_keys(request).map(|(key, _)| key)
}

fn slots_of(request: Request<'_>) -> impl Iterator<Item = u16> {
    request.slots().map(Slot::number)
}

impl<'n> Executor<'n> {
    /// Runs one request of a step, whose keys the work has locked. Returns `false` if the part has passed its limits.
    pub(in crate::routing) fn run_in_part(
        &mut self,
        (work, part): (WorkId, &mut Part),
        task: Task,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<bool, Obstacle> {
        let settings = Settings { holder: Some(work), ..self.settings };
        let mut has_borrowed = false;
        for key in keys_of(request) {
            if task == Task::Borrow {
                part.copies.insert(name_of(key), Owner::AnotherShard);
            }
            if part.copies.get(&name_of(key)) == Some(&Owner::AnotherShard) {
                has_borrowed = true;
            } else if self.view.route(Slot::wrapping(key.place.slot())) == Route::Local {
                part.slots.insert(key.place.slot());
            } else {
                return Err(Obstacle::NotServed);
            }
        }
        let (mut txn, mut reply) = (self.session.lock(slots_of(request)), Reply::new(out, settings.protocol));
        settings.check_free(request).map_err(|Blocked(_)| Obstacle::Held)?;
        if task == Task::RunOnReserve {
            txn.open_reserve();
        }
        // The leader has asked for the memory of a command that borrows, since only it knows all the keys.
        let is_checked =
            request.command.concerns_capacity() && !has_borrowed && settings.node.store.evicts_only_expiring();
        if is_checked && let Err(error) = check_capacity(&mut txn, request, part.added_bytes) {
            reply.error(&error.0);
        } else if task == Task::CheckCapacity {
            reply.ok();
        } else if request.command.writes() || keys_of(request).any(|key| part.copies.contains_key(&name_of(key))) {
            run_on_copies(settings, part, &mut txn, request, reply);
        } else {
            settings.run(&mut txn, request, reply);
        }
        Ok(part.effects.len() <= MAX_REQUEST_BYTES && out.len() <= MAX_REPLY_BYTES)
    }

    /// Logs a part's promise to commit, or ends a part that has nothing to commit. Returns whether it is prepared.
    /// Applying the part leaves a record under `call`.
    pub(in crate::routing) fn prepare_part(
        &mut self,
        work: WorkId,
        part: &mut Part,
        call: Option<CallId>,
    ) -> Result<bool, Obstacle> {
        self.check_slots(part)?;
        let (node, mut entry) = (self.settings.node, part.take_entry());
        // A part that has only computed another shard's key still has that key's events to publish.
        if entry.is_empty() && part.messages.is_empty() {
            node.end_part(work, part);
            return Ok(false);
        }
        node.drop_copies(part);
        part.stage = Stage::Prepared;
        if let Some(call) = call {
            let mut reply = Vec::new();
            notes::put_reply(&mut reply, 0, &[]);
            Note::Replies(call, &reply).put_entry(&mut entry);
        }
        self.session.lock([]).journal_mut().note(Note::Prepared(work, &entry));
        Ok(true)
    }

    /// Applies a prepared part, or drops it.
    pub(in crate::routing) fn resolve_part(&mut self, work: WorkId, part: &mut Part, commits: bool) {
        let node = self.settings.node;
        let entry = node.log.lock().notebook.prepared.get(&work).filter(|_| commits).cloned().unwrap_or_default();
        if !commits {
            part.messages.clear();
        }
        self.apply_part(part, &entry, |journal| journal.note(Note::Resolved(work)));
        node.end_part(work, part);
    }

    /// Applies the leader's own part. From here on the work has happened, unless a failover loses this entry. The
    /// part keeps its keys until it is ended.
    pub(in crate::routing) fn decide(&mut self, part: &mut Part, decision: Decision<'_>) -> Result<(), Obstacle> {
        let (node, Decision { work, shards, replies, mut recorder, messages }) = (self.settings.node, decision);
        self.check_slots(part)?;
        // A shard that has no slots left may be removed, and its decisions with it.
        let serves = |slot| self.view.route(slot) == Route::Local;
        if part.slots.is_empty() && !self.view.own_shard().is_some_and(|shard| shard.slots.iter().any(serves)) {
            return Err(Obstacle::NotServed);
        }
        node.drop_copies(part);
        part.messages.extend(messages);
        let entry = part.take_entry();
        self.apply_part(part, &entry, |journal| {
            if !shards.is_empty() {
                journal.note(Note::Decided(work, &notes::encode_shards(shards)));
            }
            if let Some(recorder) = &mut recorder {
                recorder.log(journal, replies.iter().map(|reply| &reply[..]));
            }
        });
        // Until the decision is safe a failover can undo this part alone, so nobody may read it yet.
        part.stage = Stage::Prepared;
        Ok(())
    }

    /// Logs that decisions need be kept no longer.
    pub(in crate::routing) fn forget_decisions(&mut self, decisions: impl Iterator<Item = WorkId>) {
        let mut txn = self.session.lock([]);
        decisions.for_each(|work| txn.journal_mut().note(Note::Forgotten(work)));
    }

    /// A part cannot go on once any slot that it has used is changing hands.
    fn check_slots(&self, part: &Part) -> Result<(), Obstacle> {
        let are_served = part.slots.iter().all(|&slot| self.view.route(Slot::wrapping(slot)) == Route::Local);
        if are_served { Ok(()) } else { Err(Obstacle::NotServed) }
    }

    /// Applies an entry to the store as one transaction, with its own notes and those that `annotate` adds.
    fn apply_part(&mut self, part: &mut Part, entry: &[u8], annotate: impl FnOnce(&mut Journal<'n>)) {
        let Settings { node, clock_ms, .. } = self.settings;
        let Entries { effects, notes, .. } = Entries::decode(entry).expect("a primary wrote the entry");
        self.session.journal().writer = part.writer;
        let mut txn = self.session.lock(effects.iter().flat_map(|&effect| effects::slots_of(effect)).map(Slot::number));
        for &effect in &effects {
            txn.apply(effect);
            node.holds.note_rewrite(effects::slot_of(effect), clock_ms);
        }
        part.messages.drain(..).for_each(|message| txn.journal_mut().post(message));
        notes.into_iter().for_each(|note| txn.journal_mut().note(note));
        annotate(txn.journal_mut());
        drop(txn);
        self.make_room();
    }
}

/// Runs a request in the workspace. `own` has its keys locked in the node's own store.
fn run_on_copies<'n>(
    settings: Settings<'n>,
    part: &mut Part,
    own: &mut Txn<'_, 'n, Journal<'n>>,
    request: Request<'_>,
    reply: Reply<'_>,
) {
    let node = settings.node;
    let mut session = node.workspace().session(own.now_ms(), Authority::Own, Journal::scratch(node));
    session.set_logging(Logging::Compact);
    let mut txn = session.lock(slots_of(request));
    for key in keys_of(request) {
        part.copies.entry(name_of(key)).or_insert_with(|| {
            txn.attach(key, own.detach(key));
            Owner::ThisShard
        });
    }
    let is_own = |part: &Part, key| part.copies.get(&name_of(key)) == Some(&Owner::ThisShard);
    let size = |txn: &mut Txn<'_, 'n, Journal<'n>>, part: &Part| -> u64 {
        let own_keys = keys_of(request).filter(|&key| request.command.writes() && is_own(part, key));
        own_keys.filter_map(|key| txn.stored_bytes(key)).sum()
    };
    let bytes_before = size(&mut txn, part);
    settings.run(&mut txn, request, reply);
    part.added_bytes = (part.added_bytes + size(&mut txn, part)).saturating_sub(bytes_before);

    let (hits, misses) = txn.reads();
    slots_of(request).take(1).for_each(|slot| own.count_reads(slot, hits, misses));
    part.messages.extend(txn.journal_mut().take_messages());
    let entry = txn.journal_mut().take_entry();
    for effect in Entries::decode(&entry).expect("the workspace wrote the entry").effects {
        let owner = effect.key().and_then(|(database, name)| part.copies.get(&(database, name.into())));
        if owner == Some(&Owner::ThisShard) {
            part.add_effect(effect);
        }
    }
}
