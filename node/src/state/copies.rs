//! Copies of other shards' keys that are hot at this node.
//!
//! A copy is good for 50 ms from when the primary was asked for it. The first read after that asks whether it has changed,
//! and other reads wait for the answer. So a copy needs no word from a primary that may be cut off, and the reads of a key
//! at this node follow each other in order. Any other request for the key that passes through this node makes it due at once.
//!
//! A copy lives on credit. Each read earns some, and each question and each write at the primary costs more.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::{Mutex, MutexGuard};
use ringcache_store::{Authority, Change, Effect, Key, Place, Store};
use ringcache_topology::{Epoch, Position};

use super::Node;
use crate::{budget::Claim, per_worker::PerWorker, signal::Signal};

/// Of one value.
pub const MAX_COPY_BYTES: usize = 128 << 10;
const MAX_COPIES: usize = 32;
const MAX_TOTAL_BYTES: usize = 2 << 20;
const MAX_KEY_BYTES: usize = 1 << 10;
const GOOD_FOR_MS: u64 = 50;
/// A key is hot when one worker gets this many more reads of it than of others in its cell, in this time.
const HOT_READS: u32 = 32;
const HOT_WITHIN_MS: u64 = 100;
const CELLS: usize = 128;
const FIRST_CREDIT: i64 = 16;
const MAX_CREDIT: i64 = 1 << 12;
const QUESTION_COST: i64 = 4;
const WRITE_COST: i64 = 2;
/// How long a copy is kept unread, and how long a key that was not worth its copy is left alone.
const REST_MS: u64 = 5000;

/// All of a node's copies.
#[derive(Default)]
pub struct Copies {
    table: Mutex<Table>,
    /// A bit for each key of the table, by its slot, which lets other keys skip the lock.
    filter: AtomicU64,
    tallies: PerWorker<Mutex<Vec<Tally>>>,
    store: OnceLock<Store>,
    /// Raised when a question has ended.
    pub answered: Signal,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    place: Place,
    reads: u32,
    since_ms: u64,
}

#[derive(Default)]
struct Table {
    copies: Vec<Entry>,
    claim: Option<Claim>,
}

#[derive(Default)]
struct Entry {
    place: Place,
    name: Vec<u8>,
    /// Zero once the key is left alone.
    credit: i64,
    used_ms: u64,
    bytes: usize,
    /// What the primary last said.
    token: i64,
    writes: Option<u32>,
    position: Position,
    /// The latest question, unless the key has been used in another way since.
    asked: Option<Question>,
    /// Whether that one has been answered.
    is_answered: bool,
}

/// When a node asked about a key, and under which topology.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Question {
    pub token: i64,
    at_ms: u64,
    epoch: Epoch,
    /// Tells it from others in the same millisecond.
    credit: i64,
}

/// What a primary has said of a key.
pub struct CopyAnswer<'a> {
    pub token: i64,
    pub writes: u32,
    pub position: Position,
    /// `None` if the value is as it was.
    pub changes: Option<(Vec<Change<'a>>, usize)>,
}

/// What is to be done with a read.
pub enum Lookup<'c> {
    Elsewhere,
    /// Read this store, before the guard is dropped. It has the key as of this position in its shard's log.
    Here(&'c Store, Position, CopyGuard<'c>),
    Due,
}

/// Keeps the copies from changing.
pub struct CopyGuard<'c>(#[expect(dead_code, reason = "it is only held")] MutexGuard<'c, Table>);

fn bit(place: Place) -> u64 {
    1 << (place.slot() % 64)
}

impl Table {
    fn find(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        self.copies.iter_mut().find(|copy| copy.place == key.place && copy.name == key.bytes)
    }
}

impl Entry {
    fn current_question(&self, epoch: Epoch, clock_ms: u64) -> Option<Question> {
        self.asked.filter(|asked| asked.epoch == epoch && clock_ms < asked.at_ms + GOOD_FOR_MS)
    }
}

impl Copies {
    /// For a read of a key of which this node's own shard has nothing.
    #[inline]
    pub fn look_up(&self, key: Key<'_>, epoch: Epoch, clock_ms: u64) -> Lookup<'_> {
        if self.filter.load(Relaxed) & bit(key.place) != 0 {
            let mut table = self.table.lock();
            match table.find(key) {
                Some(Entry { credit: 0, .. }) => return Lookup::Elsewhere,
                Some(copy) if copy.is_answered && copy.current_question(epoch, clock_ms).is_some() => {
                    (copy.credit, copy.used_ms) = (MAX_CREDIT.min(copy.credit + 1), clock_ms);
                    return Lookup::Here(
                        self.store.get().expect("an answer makes the store"),
                        copy.position,
                        CopyGuard(table),
                    );
                }
                Some(_) => return Lookup::Due,
                None => {}
            }
        }
        if self.add_if_hot(key, clock_ms) { Lookup::Due } else { Lookup::Elsewhere }
    }

    /// Counts a read that goes elsewhere. Returns whether the key has just become one to keep a copy of.
    pub fn add_if_hot(&self, key: Key<'_>, clock_ms: u64) -> bool {
        self.is_hot(key.place, clock_ms) && self.add(key, clock_ms)
    }

    fn is_hot(&self, place: Place, clock_ms: u64) -> bool {
        let mut tallies = self.tallies.own().lock();
        tallies.resize(CELLS, Tally::default());
        let tally = &mut tallies[u32::from(place.scan_cursor()) as usize % CELLS];
        if tally.reads == 0 || tally.reads == HOT_READS || clock_ms >= tally.since_ms + HOT_WITHIN_MS {
            *tally = Tally { place, reads: 0, since_ms: clock_ms };
        }
        tally.reads = if tally.place == place { tally.reads + 1 } else { tally.reads - 1 };
        tally.reads == HOT_READS
    }

    fn add(&self, key: Key<'_>, clock_ms: u64) -> bool {
        let mut table = self.table.lock();
        let has_room = table.copies.len() < MAX_COPIES && key.bytes.len() <= MAX_KEY_BYTES && table.find(key).is_none();
        if has_room {
            let (place, name) = (key.place, key.bytes.into());
            table.copies.push(Entry { place, name, credit: FIRST_CREDIT, used_ms: clock_ms, ..Entry::default() });
            self.filter.fetch_or(bit(place), Relaxed);
        }
        has_room
    }

    /// Gives the question to ask, unless the copy is gone or good, or somebody is asking. The error says that somebody is.
    pub fn begin_question(&self, key: Key<'_>, epoch: Epoch, clock_ms: u64) -> Result<Option<Question>, Asking> {
        let mut table = self.table.lock();
        let Some(copy) = table.find(key).filter(|copy| copy.credit > 0) else { return Ok(None) };
        if copy.current_question(epoch, clock_ms).is_some() {
            return if copy.is_answered { Ok(None) } else { Err(Asking) };
        }
        (copy.credit, copy.used_ms, copy.is_answered) = ((copy.credit - QUESTION_COST).max(0), clock_ms, false);
        copy.asked =
            (copy.credit > 0).then_some(Question { token: copy.token, at_ms: clock_ms, epoch, credit: copy.credit });
        Ok(copy.asked)
    }

    /// Without an answer the key is left alone.
    pub fn end_question(
        &self,
        node: &Node,
        key: Key<'_>,
        question: Question,
        answer: Option<CopyAnswer<'_>>,
        now_ms: u64,
    ) {
        let mut table = self.table.lock();
        let others_bytes: usize =
            table.copies.iter().filter(|copy| copy.place != key.place).map(|copy| copy.bytes).sum();
        let claim = table.claim.get_or_insert_with(|| node.budget.client_account().claim());
        let answer = answer.filter(|answer| {
            let bytes = others_bytes + answer.changes.as_ref().map_or(0, |(_, bytes)| *bytes);
            bytes <= MAX_TOTAL_BYTES && claim.try_grow(bytes)
        });
        match (table.find(key).filter(|copy| copy.asked == Some(question)), answer) {
            (Some(copy), Some(CopyAnswer { token, writes, position, changes })) => {
                let store = self.store.get_or_init(|| node.store.scratch());
                if let Some((changes, bytes)) = changes {
                    let effects = changes.into_iter().map(|change| Effect::new(key.db(), key.bytes, change));
                    store.session(now_ms, Authority::Borrowed, ()).apply(effects);
                    copy.bytes = bytes;
                }
                // Another primary's count has nothing to do with the last one's.
                let earlier = copy.writes.replace(writes).filter(|_| copy.position.term == position.term);
                let new_writes = i64::from(writes.wrapping_sub(earlier.unwrap_or(writes)));
                copy.credit = (copy.credit - WRITE_COST * new_writes).max(0);
                (copy.token, copy.position, copy.is_answered) = (token, position, true);
            }
            (Some(copy), None) => copy.credit = 0,
            (None, _) => {}
        }
        drop(table);
        self.answered.raise();
    }

    /// Call it before a client hears the reply to a request for the key that a copy has not answered.
    #[inline]
    pub fn make_due(&self, key: Key<'_>) {
        if self.filter.load(Relaxed) & bit(key.place) != 0 {
            self.table.lock().find(key).into_iter().for_each(|copy| copy.asked = None);
        }
    }

    /// The same, for a request that may have used any key.
    pub fn make_all_due(&self) {
        self.table.lock().copies.iter_mut().for_each(|copy| copy.asked = None);
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.filter.load(Relaxed) != 0
    }

    /// How many keys are served from a copy.
    pub fn count(&self) -> usize {
        self.table.lock().copies.iter().filter(|copy| copy.credit > 0).count()
    }

    /// Drops the copies that nobody reads, and lets the keys that were left alone become hot again.
    pub(super) fn drop_rested(&self, clock_ms: u64) {
        let Table { copies, claim } = &mut *self.table.lock();
        for copy in copies.extract_if(.., |copy| clock_ms >= copy.used_ms + REST_MS) {
            let removal = Effect::new(copy.place.db(), &copy.name, Change::Remove);
            self.store.get().inspect(|store| store.session(0, Authority::Borrowed, ()).apply([removal]));
        }
        self.store.get().map(Store::reclaim);
        claim.iter_mut().for_each(|claim| claim.set(copies.iter().map(|copy| copy.bytes).sum()));
        self.filter.store(copies.iter().fold(0, |filter, copy| filter | bit(copy.place)), Relaxed);
    }
}

/// Another request is asking the primary about the key.
pub struct Asking;
