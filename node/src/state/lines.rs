//! The clients, of any node, that wait for something to arrive at this primary's keys.
//!
//! A line hands out turns and never data. The client whose turn it is runs its own command again, as any other request, so
//! one that has gone takes nothing with it. Lines are not replicated: clients join again whenever the topology changes.

use std::{
    collections::BTreeMap,
    hash::BuildHasher,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use foldhash::fast::FixedState;
use parking_lot::Mutex;
use ringcache_store::{Change, Effect, Key};
use ringcache_topology::Slot;

use super::sleepers::{Sleepers, Ticket};

/// What the lines of one primary may take, with their keys.
pub const MAX_LINE_BYTES: usize = 32 << 20;
const PLACE_BYTES: usize = 64;
const LINE_BYTES: usize = 256;
const TABLES: usize = 16;
/// A turn lapses at the review after this many.
const REVIEWS_OF_A_TURN: u8 = 4;

/// What the clients in one line wait for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Awaited {
    Element,
    Member,
    /// Reading an entry leaves it there, so these clients are all called at once.
    Entry,
    EntryForGroup(Box<[u8]>),
}

/// The lines have no room for another client.
pub struct Crowded;

#[derive(Default)]
struct Line {
    /// With the time at which each last joined.
    places: BTreeMap<Ticket, u64>,
    /// Who has been called and has not yet answered, and how many reviews ago.
    turn: Option<(Ticket, u8)>,
}

/// The lines of some keys, by their names, and then by database.
type Table = BTreeMap<Box<[u8]>, BTreeMap<(u8, Awaited), Line>>;

/// All the lines of a node.
#[derive(Default)]
pub struct Lines {
    tables: [Mutex<Table>; TABLES],
    /// Zero while there is no line, which is all that a write has to read then.
    bytes: AtomicUsize,
    lines_of_groups: AtomicUsize,
    has_turns: AtomicBool,
}

impl Lines {
    fn table(&self, key: &[u8]) -> &Mutex<Table> {
        &self.tables[FixedState::default().hash_one(key) as usize % TABLES]
    }

    /// Takes or keeps a place. `is_there` says whether the key, which is locked, has what is awaited. Returns whether it
    /// is this client's turn.
    pub fn join(
        &self,
        sleepers: &Sleepers,
        (key, awaited): (Key<'_>, Awaited),
        ticket: Ticket,
        is_there: bool,
        clock_ms: u64,
    ) -> Result<bool, Crowded> {
        if is_there && awaited == Awaited::Entry {
            return Ok(true);
        }
        let has_room = self.bytes.load(Relaxed) < MAX_LINE_BYTES;
        self.edit(key, awaited, |line| {
            if !has_room && !line.places.contains_key(&ticket) {
                return Err(Crowded);
            }
            line.places.insert(ticket, clock_ms);
            line.turn.take_if(|(holder, _)| !is_there || *holder == ticket);
            is_there
                .then(|| self.give_turn(line))
                .flatten()
                .filter(|&it| it != ticket)
                .inspect(|&it| sleepers.call(it));
            Ok(line.turn.is_some_and(|(holder, _)| holder == ticket))
        })
    }

    /// Gives up a place, and passes the turn on if more is there.
    pub fn leave(&self, sleepers: &Sleepers, (key, awaited): (Key<'_>, Awaited), ticket: Ticket, is_there: bool) {
        let takes_turns = awaited != Awaited::Entry;
        self.edit(key, awaited, |line| {
            line.places.remove(&ticket);
            line.turn.take_if(|(holder, _)| !is_there || *holder == ticket);
            (is_there && takes_turns).then(|| self.give_turn(line)).flatten().inspect(|&next| sleepers.call(next));
        });
    }

    /// Gives the first in line, unless it has the turn already.
    fn give_turn(&self, line: &mut Line) -> Option<Ticket> {
        let first = *line.places.keys().next().filter(|&&first| line.turn.is_none_or(|(holder, _)| holder != first))?;
        line.turn = Some((first, 0));
        self.has_turns.store(true, Relaxed);
        Some(first)
    }

    fn edit<T>(&self, key: Key<'_>, awaited: Awaited, change: impl FnOnce(&mut Line) -> T) -> T {
        let (mut table, name) = (self.table(key.bytes).lock(), (key.db(), awaited));
        let lines = table.entry(key.bytes.into()).or_default();
        let line = lines.entry(name.clone()).or_default();
        let outcome = self.counting(key.bytes, &name.1, line, change);
        if line.places.is_empty() && lines.remove(&name).is_some() && lines.is_empty() {
            table.remove(key.bytes);
        }
        outcome
    }

    /// Changes a line, and the totals with it.
    fn counting<T>(&self, key: &[u8], awaited: &Awaited, line: &mut Line, change: impl FnOnce(&mut Line) -> T) -> T {
        let (before, outcome, after) = (line.places.len(), change(line), line.places.len());
        let opened = usize::from(after > 0).wrapping_sub(usize::from(before > 0));
        let mut line_bytes = LINE_BYTES + key.len();
        if let Awaited::EntryForGroup(name) = awaited {
            line_bytes += name.len();
            self.lines_of_groups.fetch_add(opened, Relaxed);
        }
        let place_bytes = after.wrapping_sub(before).wrapping_mul(PLACE_BYTES);
        self.bytes.fetch_add(place_bytes.wrapping_add(opened.wrapping_mul(line_bytes)), Relaxed);
        outcome
    }

    /// Visits some lines of one key, or of all, and forgets those that are empty afterwards.
    fn visit(&self, only: Option<&[u8]>, mut change: impl FnMut(&[u8], &(u8, Awaited), &mut Line)) {
        let mut keeps = |key: &[u8], lines: &mut BTreeMap<(u8, Awaited), Line>| {
            lines.retain(|name, line| {
                self.counting(key, &name.1, line, |line| change(key, name, line));
                !line.places.is_empty()
            });
            !lines.is_empty()
        };
        let Some(key) = only else {
            return self.tables.iter().for_each(|table| table.lock().retain(|key, lines| keeps(key, lines)));
        };
        let mut table = self.table(key).lock();
        if table.get_mut(key).is_some_and(|lines| !keeps(key, lines)) {
            table.remove(key);
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.bytes.load(Relaxed) > 0
    }

    /// Calls those for whom a change may be news. A group's readers also have to learn that the group has gone.
    #[inline(never)]
    pub fn note(&self, sleepers: &Sleepers, effect: Effect<'_>) {
        let (place, adds, removes) = match effect.parts() {
            Ok((database, key, change)) => {
                let (adds, removes) = match change {
                    Change::Create { .. } | Change::Finish(_) | Change::CopyOf { .. } => (true, true),
                    Change::Members(members) => (members.adds(), members.removes_group()),
                    Change::Put { .. } | Change::Remove => (false, true),
                    Change::SetDeadline(_) | Change::Retag(_) | Change::Write { .. } | Change::Trim { .. } => {
                        (false, false)
                    }
                };
                (Ok((database, key)), adds, removes)
            }
            Err(slot) => (Err(slot), false, true),
        };
        if !(adds || removes && self.lines_of_groups.load(Relaxed) > 0) {
            return;
        }
        self.visit(place.ok().map(|(_, key)| key), |key, (database, awaited), line| match awaited {
            _ if place.map_or_else(|slot| Slot::of(key).number() != slot, |(changed, _)| changed != *database) => {}
            Awaited::Entry if adds => std::mem::take(&mut line.places).into_keys().for_each(|it| sleepers.call(it)),
            Awaited::Entry | Awaited::Element | Awaited::Member if !adds => {}
            _ => self.give_turn(line).into_iter().for_each(|first| sleepers.call(first)),
        });
    }

    /// Whether a turn has been given, or was still open, since this was last asked.
    pub fn take_has_turns(&self) -> bool {
        self.has_turns.swap(false, Relaxed)
    }

    /// Forgets the lines of slots that are not `owned` and the clients that last joined before `stale_ms`, and passes on
    /// the turns that nobody has answered.
    pub fn review(&self, sleepers: &Sleepers, owned: impl Fn(Slot) -> bool, stale_ms: u64) {
        self.visit(None, |key, _, line| {
            let is_owned = owned(Slot::of(key));
            line.places.retain(|_, joined_ms| is_owned && *joined_ms >= stale_ms);
            let Some((holder, reviews)) = line.turn else { return };
            line.turn = Some((holder, reviews + 1));
            self.has_turns.store(true, Relaxed);
            if reviews >= REVIEWS_OF_A_TURN {
                // Their node may have died. If it has not, they come back to the places that their tickets give them.
                let suspects = line.places.extract_if(.., |ticket, _| ticket.node == holder.node);
                suspects.for_each(|(ticket, _)| sleepers.call(ticket));
                line.turn = None;
                self.give_turn(line).inspect(|&next| sleepers.call(next));
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Limits, Store};
    use ringcache_topology::Incarnation;

    use super::*;

    fn ticket(since_micros: u64, node: u64) -> Ticket {
        Ticket { since_micros, node: Incarnation(node), client: since_micros }
    }

    fn called(sleepers: &Sleepers) -> Vec<u64> {
        sleepers.take_calls(false).into_values().flatten().collect()
    }

    #[test]
    fn turns_go_in_order_of_arrival_and_pass_over_a_node_that_does_not_answer() {
        let store = Store::with_seed(Limits { max_bytes: 1 << 20, max_entries: None }, |_| 0, [0; 3]);
        let (lines, sleepers) = (Lines::default(), Sleepers::new(Incarnation(0)));
        let line = || (store.key(b"jobs"), Awaited::Element);
        let join = |ticket, is_there| lines.join(&sleepers, line(), ticket, is_there, 5).ok();
        for ticket in [ticket(4, 2), ticket(2, 1), ticket(1, 2), ticket(3, 1)] {
            assert_eq!(join(ticket, false), Some(false));
        }
        assert_eq!((join(ticket(4, 2), true), called(&sleepers)), (Some(false), vec![1]));
        assert_eq!(join(ticket(1, 2), true), Some(true));
        lines.leave(&sleepers, line(), ticket(1, 2), true);
        assert_eq!(called(&sleepers), [2]);

        (0..=REVIEWS_OF_A_TURN).for_each(|_| lines.review(&sleepers, |_| true, 0));
        assert_eq!((called(&sleepers), join(ticket(4, 2), true)), (vec![2, 3, 4], Some(true)));
        lines.review(&sleepers, |_| true, 6);
        assert!(!lines.any());
    }
}
