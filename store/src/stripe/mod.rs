//! The entries behind one lock.
//!
//! Each entry is in exactly one table and one queue from when it is allocated until it is freed. So is each ghost,
//! which is an entry with no key and no value that holds a [`Place`] where the deadline would be.

mod found;

pub(crate) use found::Found;

use crate::evicted::Evicted;
use crate::{
    Deadline, Entry, GHOST_BYTES, Key, Place, ScanCursor, Stats,
    counts::Counts,
    entry::{DESCRIBED, Payload},
    handle::Handle,
    heap::Heap,
    key::{Placer, TABLES, table_of},
    policy::{PolicyState, Queue, totals::Totals},
    prefetch::prefetch,
    queues::Queues,
    table::{Cell, Table},
    tag::CasIds,
    value::Externals,
    watches::Watches,
};

/// A slot with more entries than this is freed in steps after it has been cleared.
const FREED_AT_ONCE: usize = 4096;

/// The counters that every request writes to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
}

/// What a read or an overwrite changes comes first and shares the lock's cache line, so one line moves between cores.
#[repr(C)]
pub(crate) struct Stripe {
    pub traffic: Traffic,
    pub queues: Queues,
    /// Without the `traffic`.
    pub stats: Stats,
    /// The footprints of the entries with no deadline.
    lasting_bytes: u64,
    /// The bytes and entries that the totals know of.
    reported: (u64, u64),
    reported_garbage_bytes: u64,
    pub watches: Watches,
    pub cas_ids: CasIds,
    tables: Box<[Table; TABLES]>,
    /// One for each of `tables`, or none before the first ghost.
    ghosts: Vec<Table>,
    heap: Heap,
    pub counts: Counts,
    pub evicted: Evicted,
    /// Tables of cleared slots. Their entries can no longer be found, but are still in the queues and the totals.
    cleared: Vec<Table>,
}

fn ghost_place(ghost: Entry<'_>) -> Place {
    Place::from_bits(ghost.deadline().0)
}

impl Stripe {
    pub fn new(watch_seed: u64) -> Self {
        let (traffic, queues, stats, reported, ghosts, heap, counts, cleared) = Default::default();
        let watches = Watches::new(watch_seed);
        let tables = Box::new(std::array::from_fn(|_| Table::default()));
        Self {
            traffic,
            queues,
            stats,
            lasting_bytes: 0,
            reported,
            reported_garbage_bytes: 0,
            watches,
            cas_ids: CasIds::new(watch_seed),
            tables,
            ghosts,
            heap,
            counts,
            evicted: Evicted::default(),
            cleared,
        }
    }

    pub fn all_stats(&self) -> Stats {
        let Traffic { hits, misses, sets } = self.traffic;
        Stats {
            hits,
            misses,
            sets,
            capacity_misses: self.evicted.misses,
            evicted_bytes: self.evicted.bytes(),
            ..self.stats
        }
    }

    #[inline]
    pub fn count_miss(&mut self, place: Place) {
        self.traffic.misses += 1;
        self.evicted.note_miss(place);
    }

    #[inline]
    pub fn table(&self, slot: u16) -> &Table {
        &self.tables[table_of(slot)]
    }

    #[inline]
    pub fn entry(&self, handle: Handle) -> Entry<'_> {
        self.heap.get(handle)
    }

    pub fn entries(&self, slot: u16) -> impl Iterator<Item = Entry<'_>> {
        self.table(slot).handles().map(|handle| self.heap.get(handle))
    }

    pub fn scan(
        &self,
        placer: &Placer,
        slot: u16,
        from: ScanCursor,
        mut visit: impl FnMut(Entry<'_>) -> bool,
    ) -> Option<ScanCursor> {
        let (mut hash, mut wanted) = (from.0, true);
        while wanted {
            let place_of = |entry: Entry<'_>| placer.place_in(slot, entry.key());
            hash = self.table(slot).scan(&self.heap, hash, place_of, |entry| wanted &= visit(entry))?;
        }
        Some(ScanCursor(hash))
    }

    /// The key's entry, expired or not. Without one, the stripe is handed back.
    #[inline(always)]
    pub fn find(&mut self, key: Key<'_>) -> Result<Found<'_>, &mut Self> {
        let found = self.table(key.place.slot).find(
            key.place,
            #[inline(always)]
            |handle| {
                let entry = self.heap.get(handle);
                entry.db() == key.db() && entry.key() == key.bytes
            },
        );
        match found {
            Some((at, handle)) => Ok(Found { stripe: self, place: key.place, at, handle }),
            None => Err(self),
        }
    }

    pub fn find_handle(&mut self, place: Place, handle: Handle) -> Found<'_> {
        Found { at: self.table(place.slot).cell_of(place, handle), stripe: self, place, handle }
    }

    pub fn oldest(&self, queue: Queue) -> Option<Handle> {
        self.queues.oldest(queue)
    }

    pub fn requeue(&mut self, handle: Handle, policy_state: PolicyState, tick: u64) {
        self.queues.requeue(&mut self.heap, handle, policy_state, tick);
    }

    /// Adds a key that is not there.
    #[inline]
    pub fn insert(
        &mut self,
        placer: &Placer,
        key: Key<'_>,
        value: Payload<'_>,
        deadline: Deadline,
        policy_state: PolicyState,
        tick: u64,
    ) {
        // A queue finds an entry's cell from its bytes alone, so a wrong place would strand it.
        debug_assert_eq!(placer.place(key.bytes).in_db(key.db()), key.place);
        let (slot, handle) = (key.place.slot, self.heap.allocate(key.bytes, value, deadline));
        self.watches.void(key.place);
        self.evicted.forget(key.place);
        self.tables[table_of(slot)].insert(&self.heap, key.place, handle, |entry| placer.place_in(slot, entry.key()));
        self.queues.push(&mut self.heap, handle, policy_state, tick);
        self.count(handle);
        self.counts.add_to_slot(key.place, 1);
    }

    pub fn add_ghost(&mut self, place: Place, queue: Queue, tick: u64) {
        self.ghosts.resize_with(TABLES, Table::default);
        let handle = self.heap.allocate(&[], &[], Deadline(place.bits()));
        self.ghosts[table_of(place.slot)].insert(&self.heap, place, handle, ghost_place);
        self.queues.push(&mut self.heap, handle, queue.into(), tick);
        self.stats.ghosts += 1;
        self.stats.bytes += GHOST_BYTES;
    }

    /// Removes a key's ghost, and returns the queue that it was in.
    #[inline]
    pub fn take_ghost(&mut self, place: Place) -> Option<Queue> {
        let table = self.ghosts.get(table_of(place.slot))?;
        let (at, handle) = table.find(place, |handle| ghost_place(self.heap.get(handle)) == place)?;
        let queue = self.heap.get(handle).policy_state().queue;
        self.drop_ghost(place, at, handle);
        Some(queue)
    }

    pub fn drop_oldest_ghost(&mut self, queue: Queue) -> bool {
        let Some(handle) = self.oldest(queue) else { return false };
        let ghost = self.heap.get(handle);
        let (place, next) = (ghost_place(ghost), ghost.newer().map(|next| ghost_place(self.heap.get(next))));
        next.inspect(|&next| self.prefetch_ghost_table(next));
        self.drop_ghost(place, self.ghosts[table_of(place.slot)].cell_of(place, handle), handle);
        next.inspect(|&next| self.prefetch_ghost_index(next));
        true
    }

    fn drop_ghost(&mut self, place: Place, at: Cell, handle: Handle) {
        self.ghosts[table_of(place.slot)].remove(&self.heap, place, at, ghost_place);
        self.release(handle);
    }

    /// About `limit` of a slot's entries that have expired or have fields that have, and whether those are all. The
    /// caller must remove each, or else note its next deadline.
    pub fn collect_due(&mut self, slot: u16, now_ms: u64, limit: usize) -> (Vec<Handle>, bool) {
        let mut due = Vec::new();
        let finished = self.tables[table_of(slot)].collect_expired(&self.heap, now_ms, limit, &mut due);
        due.iter().for_each(|&handle| self.prefetch_neighbours(handle));
        (due, finished)
    }

    /// Drops the slot's entries and its ghosts. If they are many, most are only put aside for [`Stripe::free_cleared`].
    pub fn clear_slot(&mut self, placer: &Placer, slot: u16) {
        let table = std::mem::take(&mut self.tables[table_of(slot)]);
        self.counts.clear_slot(slot);
        if table.len() > FREED_AT_ONCE {
            self.watches.void_slot(slot);
        } else if !self.watches.is_empty() {
            for entry in table.handles().map(|handle| self.heap.get(handle)) {
                self.watches.void(placer.place_in(slot, entry.key()).in_db(entry.db()));
            }
        }
        let ghosts = self.ghosts.get_mut(table_of(slot)).map(std::mem::take).unwrap_or_default();
        for table in [table, ghosts] {
            if table.len() > FREED_AT_ONCE { self.cleared.push(table) } else { self.release_all(&table) }
        }
        if self.stats.entries == 0 {
            self.evicted.clear();
        }
    }

    /// Frees some thousands of the entries of slots that were cleared, if there are any, and returns their bytes.
    #[inline]
    pub fn free_cleared(&mut self) -> Option<u64> {
        let (part, before) = (self.cleared.last_mut()?.take_part(), self.stats.bytes);
        self.cleared.pop_if(|rest| rest.len() == 0);
        self.release_all(&part);
        Some(before - self.stats.bytes)
    }

    fn release_all(&mut self, table: &Table) {
        table.handles().for_each(|handle| self.heap.prefetch(handle, [0, 23]));
        table.handles().for_each(|handle| self.prefetch_neighbours(handle));
        table.handles().for_each(|handle| self.release(handle));
    }

    /// Frees about `*budget_bytes` of removed collections, and takes that off it. Returns whether more is left.
    pub fn free_garbage(&mut self, budget_bytes: &mut u64) -> bool {
        if self.reported_garbage_bytes > 0 {
            self.queues.add_news();
        }
        self.heap.externals.garbage.free(budget_bytes)
    }

    pub fn externals(&mut self) -> &mut Externals {
        &mut self.heap.externals
    }

    /// Counts an entry that has been given its value.
    #[inline]
    fn count(&mut self, handle: Handle) {
        let entry = self.heap.get(handle);
        let bytes = self.stats.add(entry);
        self.lasting_bytes += if entry.deadline() == Deadline::NEVER { bytes } else { 0 };
        if entry.has(DESCRIBED) {
            self.counts.add(entry, 1);
        }
    }

    /// Undoes [`Stripe::count`], and lets go of the entry's external value, dictionary or shape.
    #[inline]
    fn forget(&mut self, handle: Handle) {
        let entry = self.heap.get(handle);
        let bytes = self.stats.subtract(entry);
        self.lasting_bytes -= if entry.deadline() == Deadline::NEVER { bytes } else { 0 };
        if entry.has(DESCRIBED) {
            self.counts.add(entry, -1);
            match (entry.external_number(), entry.compressed().map(|(number, it)| (number, it.saved_bytes()))) {
                (Some(number), _) => self.heap.externals.remove(number),
                (_, Some((number, saved_bytes))) => self.heap.externals.dictionaries.remove(number, saved_bytes),
                _ if let Some(&[shape, ..]) = entry.shaped() => self.heap.externals.shapes.remove(shape),
                _ => {}
            }
        }
    }

    /// Frees an entry or a ghost that has left its table.
    #[inline]
    fn release(&mut self, handle: Handle) {
        let entry = self.heap.get(handle);
        if entry.policy_state().queue.holds_ghosts() {
            self.stats.ghosts -= 1;
            self.stats.bytes -= GHOST_BYTES;
        } else {
            self.forget(handle);
        }
        self.queues.remove(&mut self.heap, handle);
        self.heap.free(handle);
    }

    #[inline]
    pub fn has_news(&self) -> bool {
        self.queues.have_news()
    }

    /// Ends a transaction that has added, removed or reordered something. Handles from before it are void.
    pub fn settle(&mut self, placer: &Placer, totals: &Totals, index: usize) {
        if self.heap.is_sparse() {
            self.compact(placer);
        }
        if self.queues.report_oldest(&self.heap, totals, index)
            || self.stats.bytes.abs_diff(self.reported.0) >= totals.unreported_bytes()
            || self.heap.externals.garbage.bytes != self.reported_garbage_bytes
        {
            self.report_all(totals);
        }
    }

    pub fn report_all(&mut self, totals: &Totals) {
        self.report_size(totals);
        self.queues.report_lengths(totals);
    }

    #[inline]
    pub fn report_size(&mut self, totals: &Totals) {
        let (bytes, entries) = std::mem::replace(&mut self.reported, (self.stats.bytes, self.stats.entries));
        totals.add(self.stats.bytes.wrapping_sub(bytes) as i64, self.stats.entries.wrapping_sub(entries) as i64);
        let (lasting_bytes, lasting_entries) = match totals.evicts_nothing() {
            true => (self.stats.bytes - self.stats.ghosts * GHOST_BYTES, self.stats.entries),
            false => (self.lasting_bytes, self.stats.entries - self.stats.expiring),
        };
        self.queues.report_lasting(totals, lasting_bytes, lasting_entries);
        let garbage_bytes = self.heap.externals.garbage.bytes;
        totals.report_garbage(std::mem::replace(&mut self.reported_garbage_bytes, garbage_bytes), garbage_bytes);
    }

    #[cold]
    fn compact(&mut self, placer: &Placer) {
        self.heap.compact(|heap, from, to| {
            let entry = heap.get(to);
            let (place, tables) = match entry.policy_state().queue.holds_ghosts() {
                true => (ghost_place(entry), &mut self.ghosts[..]),
                false => (placer.place(entry.key()), &mut self.tables[..]),
            };
            let mut tables = std::iter::once(&mut tables[table_of(place.slot)]).chain(&mut self.cleared);
            let found = tables.find_map(|table| Some((table.find(place, |handle| handle == from)?.0, table)));
            let (at, table) = found.expect("every entry is in a table");
            table.replace(at, to);
            self.queues.follow(heap, to);
        });
    }

    /// Reads the table, so that is best asked for some time before.
    #[inline]
    pub fn prefetch_index(&self, place: Place) {
        self.table(place.slot).prefetch(place);
    }

    #[inline]
    pub fn prefetch_ghost_table(&self, place: Place) {
        self.ghosts.get(table_of(place.slot)).inspect(|&ghosts| prefetch(std::ptr::from_ref(ghosts).cast()));
    }

    #[inline]
    pub fn prefetch_ghost_index(&self, place: Place) {
        self.queues.history.prefetch(place);
        self.evicted.prefetch(place);
        self.ghosts.get(table_of(place.slot)).inspect(|ghosts| ghosts.prefetch(place));
    }

    /// Asks for the tables of the entry that follows this one in its queue, and returns its place.
    #[inline]
    pub fn prefetch_next_tables(&self, placer: &Placer, entry: Entry<'_>) -> Option<Place> {
        let place = placer.place(self.heap.get(entry.newer()?).key());
        prefetch(std::ptr::from_ref(self.table(place.slot)).cast());
        self.prefetch_ghost_table(place);
        Some(place)
    }

    /// Where the tables are for as long as the stripe lives.
    pub fn tables_address(&self) -> usize {
        self.tables.as_ptr().addr()
    }

    /// Returns the entry that is most likely the key's. Without one, a write will look for the key's ghost.
    #[inline]
    pub fn prefetch_entry(&self, place: Place) -> Option<Handle> {
        let Some((_, handle)) = self.table(place.slot).find(place, |_| true) else {
            self.prefetch_ghost_index(place);
            return None;
        };
        self.heap.prefetch(handle, [0, 64, 103]);
        Some(handle)
    }

    /// The handle may be stale.
    #[inline(always)]
    pub fn prefetch_neighbours(&self, handle: Handle) {
        if let Some(entry) = self.heap.glimpse(handle).map(Entry::at) {
            entry.newer().inspect(|&newer| self.heap.prefetch(newer, [0]));
            entry.older().inspect(|&older| self.heap.prefetch(older, [0]));
        }
    }
}
