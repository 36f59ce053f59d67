//! The entries behind one lock.
//!
//! The stripe owns its entries. Each is in exactly one table and in the recency list from when it is allocated until
//! it is freed, and every `unsafe` block here rests on that.

use crate::{
    Deadline, Entry, Key, Place, Prefetch, Stats,
    entry::Pointer,
    key::{Placer, SLOTS, STRIPES},
    recency::Recency,
    table::{Cell, Table},
    watches::Watches,
};

pub(crate) struct Stripe {
    tables: Box<[Table; SLOTS / STRIPES]>,
    recency: Recency,
    /// The oldest entry when the store was last told about it. It is compared, never followed.
    published_oldest: Option<Pointer>,
    pub stats: Stats,
    pub watches: Watches,
}

// SAFETY: the pointers lead only to entries that the stripe owns, so they move between threads with it.
unsafe impl Send for Stripe {}

impl Default for Stripe {
    fn default() -> Self {
        Self {
            tables: Box::new(std::array::from_fn(|_| Table::default())),
            recency: Recency::default(),
            published_oldest: None,
            stats: Stats::default(),
            watches: Watches::default(),
        }
    }
}

/// An entry that was found, with the stripe borrowed so that it cannot move or go.
pub(crate) struct Found<'a> {
    stripe: &'a mut Stripe,
    place: Place,
    at: Cell,
    pointer: Pointer,
}

impl Stripe {
    #[inline]
    pub fn table(&self, slot: u16) -> &Table {
        &self.tables[usize::from(slot) / STRIPES]
    }

    #[inline]
    fn table_mut(&mut self, slot: u16) -> &mut Table {
        &mut self.tables[usize::from(slot) / STRIPES]
    }

    /// The key's entry, expired or not. Without one, the stripe is handed back.
    #[inline]
    pub fn find(&mut self, key: Key<'_>) -> Result<Found<'_>, &mut Self> {
        match self.table(key.place.slot).find(key).map(|(at, entry)| (at, entry.pointer)) {
            Some((at, pointer)) => Ok(Found { stripe: self, place: key.place, at, pointer }),
            None => Err(self),
        }
    }

    fn find_pointer(&mut self, place: Place, pointer: Pointer) -> Option<Found<'_>> {
        let (at, _) = self.table(place.slot).candidates(place).find(|(_, entry)| entry.pointer == pointer)?;
        Some(Found { stripe: self, place, at, pointer })
    }

    pub fn oldest(&mut self, placer: &Placer) -> Option<Found<'_>> {
        let oldest = self.recency.oldest()?;
        let (place, pointer) = (placer.place(oldest.key()), oldest.pointer);
        self.find_pointer(place, pointer)
    }

    /// Adds a key that is not there.
    #[inline]
    pub fn insert(&mut self, placer: &Placer, key: Key<'_>, value: &[u8], deadline: Deadline, tick: u64) {
        // The list finds an entry's cell from its bytes alone, so a wrong place would strand it.
        debug_assert_eq!(placer.place(key.bytes), key.place);
        let pointer = Pointer::allocate(key.bytes, value, deadline);
        let slot = key.place.slot;
        self.watches.void(key.place);
        // SAFETY: the entry is new, and enters the table and the list together.
        unsafe {
            let entry = pointer.entry();
            self.table_mut(slot).insert(key.place, entry, |key| placer.place_in(slot, key));
            self.recency.push(entry, tick);
            self.stats.add(entry);
        }
    }

    /// Removes about `limit` of a slot's expired entries, showing each to `removed`. Returns whether none is left.
    pub fn remove_expired(
        &mut self,
        placer: &Placer,
        slot: u16,
        now_ms: u64,
        limit: usize,
        mut removed: impl FnMut(Entry<'_>),
    ) -> bool {
        let mut expired = Vec::new();
        let finished = self.table_mut(slot).collect_expired(now_ms, limit, &mut expired);
        for pointer in expired {
            // SAFETY: the table gave each pointer once, and removing one entry frees no other.
            let place = placer.place_in(slot, unsafe { pointer.entry() }.key());
            if let Some(found) = self.find_pointer(place, pointer) {
                removed(found.entry());
                found.remove(placer).stats.expirations += 1;
            }
        }
        finished
    }

    pub fn clear_slot(&mut self, placer: &Placer, slot: u16) {
        if !self.watches.is_empty() {
            let table = &self.tables[usize::from(slot) / STRIPES];
            table.entries().for_each(|entry| self.watches.void(placer.place_in(slot, entry.key())));
        }
        self.free_slot(slot);
    }

    fn free_slot(&mut self, slot: u16) {
        let table = std::mem::take(self.table_mut(slot));
        for entry in table.entries() {
            // SAFETY: the entry is in the list, and the table that still points to it is never read again.
            unsafe { self.release(entry.pointer) };
        }
    }

    /// # Safety
    /// The entry is in the list, and no table will follow its pointer again.
    #[inline]
    unsafe fn release(&mut self, pointer: Pointer) {
        // SAFETY: once it is out of the list, nothing leads to the entry.
        unsafe {
            self.stats.subtract(pointer.entry());
            self.unlink(pointer.entry());
            pointer.free();
        }
    }

    /// # Safety
    /// The entry is in the list.
    #[inline]
    unsafe fn unlink(&mut self, entry: Entry<'_>) {
        if self.published_oldest == Some(entry.pointer) {
            // The same address can be the oldest again, with a newer tick. The dangling marker matches no entry.
            self.published_oldest = Some(Pointer::DANGLING);
        }
        // SAFETY: passed on from the caller.
        unsafe { self.recency.unlink(entry) };
    }

    /// The tick of the oldest entry, if it has changed since the last call.
    #[inline]
    pub fn oldest_tick_change(&mut self) -> Option<u64> {
        let oldest = self.recency.oldest_pointer();
        (std::mem::replace(&mut self.published_oldest, oldest) != oldest).then(|| {
            // Removing the oldest entry will write to its neighbour, and then read the neighbour's tick.
            let next = self.recency.oldest().and_then(|oldest| oldest.header().newer.get());
            next.inspect(|next| next.prefetch(0));
            self.recency.oldest_tick()
        })
    }

    #[inline]
    pub fn prefetch(&self, place: Place, what: Prefetch) {
        let table = self.table(place.slot);
        if what == Prefetch::Index {
            return table.prefetch(place);
        }
        let Some((_, entry)) = table.candidates(place).next() else { return };
        if what == Prefetch::Entry {
            [0, 64, 111].into_iter().for_each(|offset| entry.pointer.prefetch(offset));
        } else {
            let header = entry.header();
            [header.newer.get(), header.older.get()].into_iter().flatten().for_each(|next| next.prefetch(0));
        }
    }
}

impl Drop for Stripe {
    fn drop(&mut self) {
        (0..SLOTS as u16).step_by(STRIPES).for_each(|slot| self.free_slot(slot));
    }
}

impl<'a> Found<'a> {
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        // SAFETY: the entry is in the stripe, which cannot change while `self` is borrowed.
        unsafe { self.pointer.entry() }
    }

    #[inline]
    pub fn into_entry(self) -> Entry<'a> {
        // SAFETY: the entry is in the stripe, which stays borrowed for `'a`.
        unsafe { self.pointer.entry() }
    }

    pub fn into_stripe(self) -> &'a mut Stripe {
        self.stripe
    }

    #[inline]
    pub fn stats(&mut self) -> &mut Stats {
        &mut self.stripe.stats
    }

    /// Makes the entry the most recently used.
    #[inline]
    pub fn touch(&mut self, tick: u64) {
        // SAFETY: the entry is in the list, and goes straight back in.
        unsafe {
            self.stripe.unlink(self.pointer.entry());
            self.stripe.recency.push(self.pointer.entry(), tick);
        }
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.stripe.watches.void(self.place);
        let before = self.entry().header().deadline.replace(deadline);
        self.stripe.stats.expiring += u64::from(deadline != Deadline::NEVER);
        self.stripe.stats.expiring -= u64::from(before != Deadline::NEVER);
        self.stripe.table_mut(self.place.slot).note_deadline(self.at, deadline);
    }

    /// Gives the entry new contents, and makes it the most recently used. `key` is its key.
    #[inline]
    pub fn set(&mut self, key: &[u8], value: &[u8], deadline: Deadline, tick: u64) {
        self.set_deadline(deadline);
        // SAFETY: the stripe is borrowed mutably, so neither `key` nor `value` can point into it.
        if unsafe { self.pointer.overwrite(key, value) } {
            return self.touch(tick);
        }
        let new = Pointer::allocate(key, value, deadline);
        // SAFETY: the new entry takes the old one's cell before that is freed, and then enters the list.
        unsafe {
            self.stripe.table_mut(self.place.slot).replace(self.at, new);
            self.stripe.release(std::mem::replace(&mut self.pointer, new));
            self.stripe.recency.push(new.entry(), tick);
            self.stripe.stats.add(new.entry());
        }
    }

    #[inline]
    pub fn remove(self, placer: &Placer) -> &'a mut Stripe {
        let slot = self.place.slot;
        self.stripe.watches.void(self.place);
        self.stripe.table_mut(slot).remove(self.place, self.at, |key| placer.place_in(slot, key));
        // SAFETY: the entry is in the list, and has just left its table.
        unsafe { self.stripe.release(self.pointer) };
        self.stripe
    }
}
