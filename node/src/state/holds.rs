//! Keys that a primary keeps still for work that spans shards.
//!
//! A hold is granted, checked and ended under the locks of its keys' stripes. It is not replicated. One that has
//! outlived its lease is ended by the first request that meets it, so a slow holder loses only what others wanted.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use ringcache_store::Place;
use ringcache_topology::{SLOT_COUNT, Slot};

/// A holder that is waiting loses its turn if it does not ask again for this long.
const TURN_MS: u64 = 200;

/// Names one attempt at some work, in all the shards where it holds keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct HoldId(pub u64);

/// Why keys cannot be held now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// Some are held, or this many others have asked for some of them earlier.
    Busy { ahead: usize },
    /// The node is about to give up slots.
    Closed,
}

/// The holds of one node. While there is none, a request pays one load for them.
pub struct Holds {
    table: Mutex<Table>,
    holders: AtomicUsize,
    /// Spares requests for other slots the table's lock.
    held_in_slot: Box<[AtomicU32]>,
    /// When work across shards last wrote to each slot, and to any. Zero is never.
    rewritten_ms: Box<[AtomicU64]>,
    last_rewrite_ms: AtomicU64,
    /// When the node last came to serve slots that another had served. Zero is never.
    takeover_ms: AtomicU64,
}

#[derive(Default)]
struct Table {
    owners: HashMap<Place, HoldId>,
    granted: HashMap<HoldId, Hold>,
    /// In the order in which they first asked.
    waiting: Vec<(HoldId, Hold)>,
    closed_until_ms: u64,
}

struct Hold {
    places: HashSet<Place>,
    lease_ms: u64,
    until_ms: u64,
}

impl Default for Holds {
    fn default() -> Self {
        Self {
            table: Mutex::default(),
            holders: AtomicUsize::new(0),
            held_in_slot: (0..SLOT_COUNT).map(|_| AtomicU32::new(0)).collect(),
            rewritten_ms: (0..SLOT_COUNT).map(|_| AtomicU64::new(0)).collect(),
            last_rewrite_ms: AtomicU64::new(0),
            takeover_ms: AtomicU64::new(0),
        }
    }
}

impl Holds {
    #[inline]
    pub fn any(&self) -> bool {
        self.holders.load(Relaxed) > 0
    }

    /// Grants all the keys or none. Those who want the same key get it in the order in which they first asked.
    /// A name is held in every database, since some commands reach from one database into another.
    pub fn acquire(
        &self,
        id: HoldId,
        places: impl Iterator<Item = Place>,
        clock_ms: u64,
        lease_ms: u64,
    ) -> Result<(), Denial> {
        let places: HashSet<Place> = places.map(|place| place.in_db(0)).collect();
        let mut table = self.table.lock();
        if clock_ms < table.closed_until_ms {
            return Err(Denial::Closed);
        }
        self.end(&mut table, id);
        table.waiting.retain(|(other, hold)| *other == id || hold.until_ms > clock_ms);
        let turn = table.waiting.iter().position(|(other, _)| *other == id).unwrap_or(table.waiting.len());
        let ahead = table.waiting[..turn].iter().filter(|(_, hold)| !hold.places.is_disjoint(&places)).count();
        // A look at a place ends a lapsed hold on it. Stopping at the first that is taken would leave it to the set's
        // order, which differs between processes, which holds end.
        if ahead > 0 || places.iter().filter(|place| self.is_taken(&mut table, place, clock_ms)).count() > 0 {
            let waiter = (id, Hold { places, lease_ms, until_ms: clock_ms + TURN_MS });
            match table.waiting.get_mut(turn) {
                Some(known) => *known = waiter,
                None => table.waiting.push(waiter),
            }
            return Err(Denial::Busy { ahead });
        }
        table.waiting.retain(|(other, _)| *other != id);
        for &place in &places {
            table.owners.insert(place, id);
            self.held_in_slot[usize::from(place.slot())].fetch_add(1, Relaxed);
        }
        table.granted.insert(id, Hold { places, lease_ms, until_ms: clock_ms + lease_ms });
        self.holders.store(table.granted.len(), Relaxed);
        Ok(())
    }

    /// Starts the lease again. Returns `false` if the hold has ended.
    pub fn renew(&self, id: HoldId, clock_ms: u64) -> bool {
        self.table.lock().granted.get_mut(&id).map(|hold| hold.until_ms = clock_ms + hold.lease_ms).is_some()
    }

    /// Ends a hold, or the wait for one.
    pub fn release(&self, id: HoldId) {
        let mut table = self.table.lock();
        table.waiting.retain(|(other, _)| *other != id);
        self.end(&mut table, id);
    }

    /// Whether a request for this key has to wait.
    #[inline]
    pub fn blocks(&self, place: Place, clock_ms: u64) -> bool {
        self.held_in_slot[usize::from(place.slot())].load(Relaxed) > 0
            && self.is_taken(&mut self.table.lock(), &place.in_db(0), clock_ms)
    }

    /// Whether any key of these slots is held.
    pub fn blocks_slots(&self, mut slots: impl Iterator<Item = Slot> + Clone, clock_ms: u64) -> bool {
        let is_held = |slot: Slot| self.held_in_slot[slot.index()].load(Relaxed) > 0;
        if !self.any() || !slots.clone().any(is_held) {
            return false;
        }
        self.end_lapsed(clock_ms);
        slots.any(is_held)
    }

    /// Ends the holds whose lease ran out by this time.
    pub fn end_lapsed(&self, clock_ms: u64) {
        self.end_where(|hold| hold.until_ms <= clock_ms);
    }

    /// For a new topology: ends the holds that have a key in one of these slots, and grants new ones again.
    pub fn adopt(&self, lost: impl Fn(Slot) -> bool) {
        self.close_until(0);
        self.end_where(|hold| hold.places.iter().any(|place| lost(Slot::wrapping(place.slot()))));
    }

    /// Grants no new hold before this time.
    pub fn close_until(&self, clock_ms: u64) {
        self.table.lock().closed_until_ms = clock_ms;
    }

    pub fn note_rewrite(&self, slot: Slot, clock_ms: u64) {
        self.rewritten_ms[slot.index()].store(clock_ms.max(1), Relaxed);
        self.last_rewrite_ms.store(clock_ms.max(1), Relaxed);
    }

    /// The node does not know what work across shards did to slots before they came to it, and keys that were in two
    /// shards may now be renamed within one. So a takeover counts as a write to every slot.
    pub fn note_takeover(&self, clock_ms: u64) {
        self.takeover_ms.store(clock_ms.max(1), Relaxed);
    }

    /// How long ago work across shards may last have written to any of these slots, if it ever has.
    #[inline]
    pub fn rewritten_ago_ms(&self, slots: impl Iterator<Item = Slot>, clock_ms: u64) -> Option<u64> {
        let rewritten = slots.take_while(|_| self.last_rewrite_ms.load(Relaxed) > 0);
        let times = rewritten.map(|slot| self.rewritten_ms[slot.index()].load(Relaxed));
        let latest_ms = times.fold(self.takeover_ms.load(Relaxed), u64::max);
        (latest_ms > 0).then(|| clock_ms.saturating_sub(latest_ms))
    }

    fn is_taken(&self, table: &mut Table, place: &Place, clock_ms: u64) -> bool {
        let Some(&owner) = table.owners.get(place) else { return false };
        let live = table.granted.get(&owner).is_some_and(|hold| hold.until_ms > clock_ms);
        if !live {
            self.end(table, owner);
        }
        live
    }

    fn end_where(&self, ends: impl Fn(&Hold) -> bool) {
        let mut table = self.table.lock();
        let ended: Vec<_> = table.granted.iter().filter(|(_, hold)| ends(hold)).map(|(&id, _)| id).collect();
        ended.into_iter().for_each(|id| self.end(&mut table, id));
    }

    fn end(&self, table: &mut Table, id: HoldId) {
        for place in table.granted.remove(&id).into_iter().flat_map(|hold| hold.places) {
            table.owners.remove(&place);
            self.held_in_slot[usize::from(place.slot())].fetch_sub(1, Relaxed);
        }
        self.holders.store(table.granted.len(), Relaxed);
        if table.granted.is_empty() {
            table.owners.shrink_to(1024);
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Limits, Store};

    use super::*;

    fn keys() -> [Place; 3] {
        let store = Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 7);
        [b"a", b"b", b"c"].map(|key| store.place(key))
    }

    #[test]
    fn waiters_are_served_in_order_and_other_keys_at_once() {
        let (holds, [a, b, c]) = (Holds::default(), keys());
        let ask = |id, places: &[Place]| holds.acquire(HoldId(id), places.iter().copied(), 10, 1000);
        assert_eq!(ask(1, &[a]), Ok(()));
        assert_eq!(ask(2, &[a, b]), Err(Denial::Busy { ahead: 0 }));
        assert!(holds.blocks(a, 10) && !holds.blocks(b, 10));
        assert_eq!(ask(3, &[b]), Err(Denial::Busy { ahead: 1 }));
        assert_eq!(ask(4, &[c]), Ok(()));
        holds.release(HoldId(1));
        assert_eq!(ask(3, &[b]), Err(Denial::Busy { ahead: 1 }));
        assert_eq!(ask(2, &[a, b]), Ok(()));
    }

    #[test]
    fn a_takeover_counts_as_work_across_shards_on_every_slot() {
        let (holds, slots) = (Holds::default(), || [Slot::wrapping(5)].into_iter());
        assert_eq!(holds.rewritten_ago_ms(slots(), 100), None);
        holds.note_takeover(100);
        assert_eq!(holds.rewritten_ago_ms(slots(), 130), Some(30));
        holds.note_rewrite(Slot::wrapping(5), 140);
        assert_eq!(holds.rewritten_ago_ms(slots(), 150), Some(10));
    }

    #[test]
    fn a_lapsed_hold_lasts_until_its_key_is_wanted() {
        let (holds, [a, b, _]) = (Holds::default(), keys());
        holds.acquire(HoldId(1), [a, b].into_iter(), 0, 1000).unwrap();
        assert!(holds.renew(HoldId(1), 5000));
        assert!(holds.blocks(a, 5999));
        assert!(!holds.blocks(a, 6000));
        assert!(!holds.renew(HoldId(1), 6000) && !holds.any());
    }
}
