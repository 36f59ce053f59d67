//! One shard's part in `DBSIZE`, `FLUSHDB`, `FLUSHALL`, `RANDOMKEY`, `KEYS` and `SCAN`: the handlers of the
//! [internal](super::internal) commands that name slots.

use ringcache_store::{Entry, ScanCursor};
use ringcache_topology::{SLOT_COUNT, Slot, SlotSet};

use super::{CommandError, Context, Outcome, Request, glob, internal};
use crate::limits::MAX_REPLY_BYTES;

/// A slot with more keys than this is read in parts, so that other clients run in between.
const LARGE_SLOT_KEYS: usize = 1024;
/// How many keys of a large slot one step of a flush removes.
pub const FLUSH_STEP_KEYS: usize = 4096;

const SLOT_BITS: u32 = SLOT_COUNT.ilog2();
const PART_BITS: u32 = 20;
/// What is left of the 53 bits that a JavaScript number holds exactly.
const STAMP_BITS: u32 = 53 - SLOT_BITS - PART_BITS;
/// How many of the store's positions in a slot make one part.
const PART_POSITIONS: u32 = 1 << (u32::BITS - PART_BITS);

/// Where a `SCAN` goes on. The low bits are a slot, which means the same on every node.
///
/// Inside a large slot the higher bits hold a part of it and a stamp. Each process orders a slot's keys in its own way,
/// so one that finds another's stamp starts the slot again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyCursor(pub u64);

impl KeyCursor {
    fn inside(slot: Slot, part: u32, stamp: u64) -> Self {
        Self((stamp << PART_BITS | u64::from(part)) << SLOT_BITS | u64::from(slot.number()))
    }

    pub fn slot(self) -> usize {
        self.0 as usize % SLOT_COUNT
    }

    /// Whether some of its slot has been read.
    pub fn is_inside_slot(self) -> bool {
        self.0 >> SLOT_BITS != 0
    }

    /// The first part of `slot` that the process with this stamp has not read.
    fn part(self, slot: Slot, stamp: u64) -> u32 {
        let own = self.slot() == slot.index() && self.0 >> (SLOT_BITS + PART_BITS) == stamp;
        if own { (self.0 >> SLOT_BITS) as u32 % (1 << PART_BITS) } else { 0 }
    }
}

/// The keys that one page of a scan has found.
struct Page<'r> {
    pattern: &'r [u8],
    kind: &'r [u8],
    /// How many more keys may be read.
    budget: i64,
    keys: Vec<Box<[u8]>>,
    bytes: usize,
}

impl Page<'_> {
    /// Returns whether the page has room for more.
    fn visit(&mut self, entry: Entry) -> bool {
        // Long keys and patterns count for more, so that one page is a bounded amount of matching.
        self.budget -= 1 + (entry.key().len() * self.pattern.len() / 4096) as i64;
        let wanted = self.kind == internal::ANY_KIND || self.kind == entry.kind().name().as_bytes();
        if wanted && self.bytes <= MAX_REPLY_BYTES && glob::matches(self.pattern, entry.key()) {
            self.bytes += entry.key().len() + 8;
            self.keys.push(entry.key().into());
        }
        self.budget > 0
    }

    /// Reads whole parts of a slot from `part` on. Returns the first that is left.
    fn read_parts(&mut self, cx: &mut Context, slot: u16, database: u8, part: u32) -> Option<u32> {
        let mut next = cx.txn.scan_in(slot, database, (part * PART_POSITIONS).into(), |entry| self.visit(entry));
        // The store stops between two of its buckets, which is seldom between two parts.
        let unread = u32::from(next?).div_ceil(PART_POSITIONS);
        let is_read = |position: ScanCursor| u32::from(position) / PART_POSITIONS < unread;
        while let Some(from) = next.filter(|&from| is_read(from)) {
            next = cx.txn.scan_in(slot, database, from, |entry| {
                if is_read(cx.node.store().place(entry.key()).in_db(database).scan_cursor()) {
                    self.visit(entry);
                }
                false
            });
        }
        (unread < 1 << PART_BITS).then_some(unread)
    }
}

pub fn scan(cx: &mut Context, request: Request) -> Outcome {
    // A node of the first release sends neither a kind nor a cursor, and needs whole slots.
    let splits = request.words() > 5;
    let (kind, from) = if splits {
        (request.arg(4), KeyCursor(request.integer(5)? as u64))
    } else {
        (internal::ANY_KIND, KeyCursor(0))
    };
    let mut page = Page { pattern: request.arg(3), kind, budget: request.integer(2)?, keys: Vec::new(), bytes: 0 };
    let (database, stamp, mut next) = (request.database, cx.node.incarnation().0 % (1 << STAMP_BITS), None);
    for slot in request.slots() {
        let (part, len) = (from.part(slot, stamp), cx.txn.slot_len_in(slot.number(), database));
        if len == 0 {
            continue;
        }
        if page.budget <= 0 {
            next = Some(KeyCursor(slot.number().into()));
        } else if part > 0 || splits && len > LARGE_SLOT_KEYS {
            next = page.read_parts(cx, slot.number(), database, part).map(|part| KeyCursor::inside(slot, part, stamp));
        } else {
            cx.txn.entries_in(slot.number(), database).for_each(|entry| _ = page.visit(entry));
        }
        if next.is_some() {
            break;
        }
    }
    if page.bytes > MAX_REPLY_BYTES {
        return Err(CommandError::REPLY_TOO_BIG);
    }
    let inside = next.filter(|next| next.is_inside_slot());
    cx.reply.array(2 + usize::from(inside.is_some())).integer(next.map_or(SLOT_COUNT, KeyCursor::slot));
    cx.reply.array(page.keys.len()).members(page.keys.iter().map(|key| &key[..]))?;
    if let Some(cursor) = inside {
        cx.reply.integer(cursor.0);
    }
    Ok(())
}

pub fn count(cx: &mut Context, request: Request) -> Outcome {
    cx.reply.integer(request.slots().map(|slot| cx.txn.slot_len_in(slot.number(), request.database)).sum::<usize>());
    Ok(())
}

/// Up to about `count` keys that follow one another from a random place in a slot. None only if it has no live key.
fn some_keys(cx: &mut Context, slot: u16, database: u8, count: usize) -> Vec<Box<[u8]>> {
    let mut keys = Vec::new();
    for from in [cx.node.chance().draw::<u32>(), 0] {
        if keys.len() < count {
            cx.txn.scan_in(slot, database, from.into(), |entry| {
                keys.push(entry.key().into());
                keys.len() < count
            });
        }
    }
    keys
}

pub fn random(cx: &mut Context, request: Request) -> Outcome {
    let database = request.database;
    let mut slots: Vec<Slot> = request.slots().filter(|slot| cx.txn.slot_len_in(slot.number(), database) > 0).collect();
    while !slots.is_empty() {
        let slot = slots.swap_remove(cx.node.chance().below(slots.len()));
        let keys = some_keys(cx, slot.number(), database, 16);
        if !keys.is_empty() {
            cx.reply.bulks(&[&keys[cx.node.chance().below(keys.len())]]);
            return Ok(());
        }
    }
    cx.reply.array(0);
    Ok(())
}

fn void_leases(cx: &Context, request: Request) {
    let cleared: SlotSet = request.slots().collect();
    cx.node.fill_leases().void_slots(|slot| cleared.contains(slot));
}

pub fn clear(cx: &mut Context, request: Request) -> Outcome {
    request.slots().for_each(|slot| cx.txn.clear_slot_in(slot.number(), request.database));
    void_leases(cx, request);
    cx.reply.ok();
    Ok(())
}

pub fn flush(cx: &mut Context, request: Request) -> Outcome {
    let (everything, in_steps, database) = (request.integer(2)? == 1, request.integer(3)? == 1, request.database);
    let (mut removed, mut left) = (0, 0);
    for slot in request.slots().map(Slot::number) {
        match cx.txn.slot_len_in(slot, database) {
            // The store drops a whole slot at once, and frees it later. Part of one has to go key by key.
            len if everything || len == cx.txn.slot_len(slot) => cx.txn.clear_slot(slot),
            len if !in_steps || len <= FLUSH_STEP_KEYS => cx.txn.clear_slot_in(slot, database),
            len if removed >= FLUSH_STEP_KEYS => left += len,
            len => {
                for key in some_keys(cx, slot, database, FLUSH_STEP_KEYS) {
                    removed += usize::from(cx.txn.remove(cx.node.store().key(&key).in_db(database)));
                }
                left += len;
            }
        }
    }
    void_leases(cx, request);
    cx.reply.integer(left);
    Ok(())
}
