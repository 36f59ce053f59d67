//! Which work holds which keys of a primary, and who waits for them.
//!
//! A key goes to the oldest work that waits for it. Work that finds a younger holder in its way has that one ended
//! (*wound-wait*), so nobody waits in a circle and the oldest work always gets on.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
};

use foldhash::HashMap;
use futures::channel::oneshot;
use parking_lot::Mutex;
use ringcache_store::Place;
use ringcache_topology::{SLOT_COUNT, Slot};

use super::Node;
use crate::log::notes::WorkId;

/// The locks of one node. While there is none, a request pays one load for them.
pub struct Locks {
    table: Mutex<Table>,
    count: AtomicUsize,
    /// Spares requests for other slots the table's lock.
    count_in_slot: Box<[AtomicU32]>,
}

#[derive(Default)]
struct Table {
    /// A name is locked in every database, since some commands reach from one database into another.
    locks: HashMap<Place, Lock>,
    /// The keys that each work holds or waits for.
    wanted: BTreeMap<WorkId, Vec<Place>>,
}

struct Lock {
    holder: WorkId,
    waiting: BTreeMap<WorkId, oneshot::Sender<()>>,
}

/// A place in the line for a key.
pub struct Turn {
    pub holder: WorkId,
    /// Ends when the key is held, or with an error if the waiting work has been released.
    pub granted: oneshot::Receiver<()>,
}

impl Default for Locks {
    fn default() -> Self {
        let count_in_slot = (0..SLOT_COUNT).map(|_| AtomicU32::new(0)).collect();
        Self { table: Mutex::default(), count: AtomicUsize::new(0), count_in_slot }
    }
}

impl Locks {
    #[inline]
    pub fn any(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    #[inline]
    pub fn any_in(&self, slot: Slot) -> bool {
        self.count_in_slot[slot.index()].load(Relaxed) > 0
    }

    /// Gives the work the key, or else a place in the line for it.
    pub fn acquire(&self, work: WorkId, place: Place) -> Result<(), Turn> {
        let (place, table) = (place.in_db(0), &mut *self.table.lock());
        let outcome = match table.locks.get_mut(&place) {
            Some(lock) if lock.holder == work => return Ok(()),
            Some(lock) => {
                let (grant, granted) = oneshot::channel();
                lock.waiting.insert(work, grant);
                Err(Turn { holder: lock.holder, granted })
            }
            None => {
                table.locks.insert(place, Lock { holder: work, waiting: BTreeMap::new() });
                self.count_in_slot[usize::from(place.slot())].fetch_add(1, Relaxed);
                self.count.store(table.locks.len(), Relaxed);
                Ok(())
            }
        };
        table.wanted.entry(work).or_default().push(place);
        outcome
    }

    /// Hands on the work's keys, and takes it out of every line.
    pub fn release(&self, work: WorkId) {
        let table = &mut *self.table.lock();
        for place in table.wanted.remove(&work).unwrap_or_default() {
            let Some(lock) = table.locks.get_mut(&place) else { continue };
            if lock.holder != work {
                lock.waiting.remove(&work);
            } else if let Some((next, grant)) = lock.waiting.pop_first() {
                lock.holder = next;
                grant.send(()).ok();
            } else {
                table.locks.remove(&place);
                self.count_in_slot[usize::from(place.slot())].fetch_sub(1, Relaxed);
            }
        }
        self.count.store(table.locks.len(), Relaxed);
        if table.locks.is_empty() {
            table.locks.shrink_to(1024);
        }
    }

    /// Whether any work but `own` holds the key.
    #[inline]
    pub fn blocks(&self, place: Place, own: Option<WorkId>) -> bool {
        self.any_in(Slot::wrapping(place.slot()))
            && self.table.lock().locks.get(&place.in_db(0)).is_some_and(|lock| Some(lock.holder) != own)
    }

    /// A key of one of these slots that work other than `own` holds.
    pub fn blocker_in(&self, slots: impl Iterator<Item = Slot>, own: Option<WorkId>) -> Option<Place> {
        slots.filter(|&slot| self.any_in(slot)).find_map(|slot| {
            let table = self.table.lock();
            let others = table.wanted.iter().filter(|(work, _)| Some(**work) != own);
            let mut wanted = others.flat_map(|(work, places)| places.iter().map(move |place| (work, place)));
            let is_held = |work, place| table.locks.get(place).is_some_and(|lock| lock.holder == work);
            wanted.find(|&(&work, place)| place.slot() == slot.number() && is_held(work, place)).map(|(_, it)| *it)
        })
    }
}

/// Why a request has to wait: the key that other work has locked. There is none to wait in line for if the key's slot is
/// changing hands, or a node of release 0.2 [holds](super::Holds) it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocked(pub Option<Place>);

impl Node {
    #[inline]
    pub fn has_held_keys(&self) -> bool {
        self.locks.any() || self.holds.any()
    }

    /// Whether a request of `own`, or of no work at all, may use a key. Its stripe must be locked.
    #[inline]
    pub fn check_key_free(&self, place: Place, own: Option<WorkId>, clock_ms: u64) -> Result<(), Blocked> {
        if self.locks.blocks(place, own) {
            return Err(Blocked(Some(place)));
        }
        if self.holds.blocks(place, clock_ms) { Err(Blocked(None)) } else { Ok(()) }
    }

    /// The same for all the keys of some slots.
    pub fn check_slots_free(
        &self,
        slots: impl Iterator<Item = Slot> + Clone,
        own: Option<WorkId>,
        clock_ms: u64,
    ) -> Result<(), Blocked> {
        match self.locks.blocker_in(slots.clone(), own) {
            None if !self.holds.blocks_slots(slots, clock_ms) => Ok(()),
            blocker => Err(Blocked(blocker)),
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Limits, Store};
    use ringcache_topology::{Epoch, ShardId};

    use super::*;

    fn work(since_micros: u64) -> WorkId {
        WorkId { since_micros, nonce: 0, leader: ShardId(0), term: Epoch(1) }
    }

    #[test]
    fn a_key_goes_to_the_oldest_that_still_waits_and_other_keys_are_free() {
        let (locks, store) = (Locks::default(), Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 7));
        let (key, other) = (store.place(b"a"), store.place(b"b"));
        assert!(locks.acquire(work(5), key).is_ok());
        let [mut late, mut early, mut gone] = [9, 3, 1].map(|age| locks.acquire(work(age), key).err().unwrap());
        assert!(locks.blocks(key.in_db(3), None) && !locks.blocks(key, Some(work(5))) && !locks.blocks(other, None));
        assert_eq!(locks.blocker_in([Slot::wrapping(7)].into_iter(), None), Some(key));
        locks.release(work(1));
        locks.release(work(5));
        assert!(gone.granted.try_recv().is_err());
        assert_eq!((early.granted.try_recv(), late.granted.try_recv()), (Ok(Some(())), Ok(None)));
        [3, 9].into_iter().for_each(|age| locks.release(work(age)));
        assert!(!locks.any());
    }
}
