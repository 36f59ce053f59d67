//! The index of one slot.
//!
//! Nearly always it is one [`Flat`] hash table. Keys that share a hash tag share a slot, and may be millions, so a
//! table that is full at some thousands of entries splits into sixteen by the next four bits of the hash, and so on.
//! No resize then moves more than those thousands. It also matters when entries leave in the order of their hashes, as
//! they do in a sweep or a scan: shrinking one large table would crowd all that remain into its last groups.

mod flat;
#[cfg(test)]
mod tests;

use flat::Flat;
pub(crate) use flat::Whereabouts;

use crate::{Deadline, Entry, Place, handle::Handle, heap::Heap};

/// A full table of more entries than this splits, and does not grow.
const SPLIT_ENTRIES: usize = 1600;
/// Parts that hold no more than this between them become one table again.
const MERGE_ENTRIES: usize = 128;
const PART_BITS: u8 = 4;
const PARTS: usize = 1 << PART_BITS;
/// Splitting this far makes room for more entries than handles can name.
const MAX_SHARED_BITS: u8 = 24;
/// A sweep may read this many groups however few entries it is to collect.
const MIN_GROUPS_READ: usize = 64;

/// Where an entry sits in a table. Any insertion or removal makes it stale.
#[derive(Clone, Copy)]
pub(crate) struct Cell {
    hash: u32,
    group: u16,
    cell: u8,
}

/// Finds the entries of one slot by their hashes.
pub(crate) enum Table {
    Flat(Flat),
    Split(Box<Split>),
}

const _: () = assert!(size_of::<Table>() == 32);

/// The parts of a table whose hashes begin with the same `shared_bits` bits.
pub(crate) struct Split {
    len: usize,
    /// No later than any deadline in the parts.
    earliest: Deadline,
    shared_bits: u8,
    parts: [Table; PARTS],
}

impl Split {
    #[inline]
    fn part_of(&self, hash: u32) -> usize {
        (hash << self.shared_bits >> (32 - PART_BITS)) as usize
    }
}

/// One step of a search for expired entries.
struct Sweep<'a> {
    now_ms: u64,
    limit: usize,
    expired: &'a mut Vec<Handle>,
    /// A group may be read for nothing, when its deadlines have been put off.
    groups_read: usize,
}

impl Sweep<'_> {
    fn is_spent(&self) -> bool {
        self.expired.len() >= self.limit || self.groups_read >= self.limit.max(MIN_GROUPS_READ)
    }
}

impl Default for Table {
    fn default() -> Self {
        Self::empty(0)
    }
}

impl Table {
    fn empty(shared_bits: u8) -> Self {
        Self::Flat(Flat::with_room(shared_bits, 0))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Flat(flat) => flat.len(),
            Self::Split(split) => split.len,
        }
    }

    fn earliest(&self) -> Deadline {
        match self {
            Self::Flat(flat) => flat.earliest,
            Self::Split(split) => split.earliest,
        }
    }

    #[inline(always)]
    fn flat(&self, hash: u32) -> &Flat {
        let mut table = self;
        loop {
            match table {
                Self::Flat(flat) => return flat,
                Self::Split(split) => table = &split.parts[split.part_of(hash)],
            }
        }
    }

    /// The table for a hash that has or gets this deadline, which the splits on the way take note of.
    #[inline(always)]
    fn flat_mut(&mut self, hash: u32, deadline: Deadline) -> &mut Flat {
        let mut table = self;
        loop {
            match table {
                Self::Flat(flat) => return flat,
                Self::Split(split) => {
                    split.earliest = split.earliest.min(deadline);
                    table = &mut split.parts[split.part_of(hash)];
                }
            }
        }
    }

    /// The first entry with the place's tag that `is_wanted` accepts.
    #[inline(always)]
    pub fn find(&self, place: Place, is_wanted: impl Fn(Handle) -> bool) -> Option<(Cell, Handle)> {
        self.flat(place.hash).find(place, is_wanted)
    }

    pub fn cell_of(&self, place: Place, handle: Handle) -> Cell {
        self.find(place, |other| other == handle).expect("every entry is in its table").0
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        self.flat(place.hash).prefetch(place);
    }

    #[inline]
    pub fn whereabouts(&self) -> Whereabouts {
        match self {
            Self::Flat(flat) => flat.whereabouts(),
            Self::Split(_) => Whereabouts::SPLIT,
        }
    }

    #[inline]
    pub fn insert(&mut self, heap: &Heap, place: Place, handle: Handle, place_of: impl Fn(Entry<'_>) -> Place) {
        match self {
            Self::Flat(flat) if flat.len() <= SPLIT_ENTRIES => flat.insert(heap, place, handle, &place_of),
            _ => self.insert_in_large(heap, place, handle, &place_of),
        }
    }

    fn insert_in_large(&mut self, heap: &Heap, place: Place, handle: Handle, place_of: &impl Fn(Entry<'_>) -> Place) {
        match self {
            Self::Flat(flat) if flat.len() > SPLIT_ENTRIES && flat.is_full() && flat.shared_bits < MAX_SHARED_BITS => {
                let shared_bits = flat.shared_bits;
                let part = |_| Self::Flat(Flat::with_room(shared_bits + PART_BITS, flat.len() / PARTS));
                let split = Split { len: 0, earliest: Deadline::NEVER, shared_bits, parts: std::array::from_fn(part) };
                self.move_to(Self::Split(Box::new(split)), heap, place_of);
                self.insert_in_large(heap, place, handle, place_of);
            }
            Self::Flat(flat) => flat.insert(heap, place, handle, place_of),
            Self::Split(split) => {
                split.len += 1;
                split.earliest = split.earliest.min(heap.get(handle).due());
                split.parts[split.part_of(place.hash)].insert_in_large(heap, place, handle, place_of);
            }
        }
    }

    /// Puts another allocation of the same key in the place of the one at `at`.
    #[inline]
    pub fn replace(&mut self, at: Cell, handle: Handle) {
        self.flat_mut(at.hash, Deadline::NEVER).replace(at, handle);
    }

    #[inline]
    pub fn note_deadline(&mut self, at: Cell, deadline: Deadline) {
        self.flat_mut(at.hash, deadline).note_deadline(at.group.into(), deadline);
    }

    #[inline]
    pub fn remove(&mut self, heap: &Heap, place: Place, at: Cell, place_of: impl Fn(Entry<'_>) -> Place) {
        debug_assert_eq!(place.hash, at.hash);
        match self {
            Self::Flat(flat) => flat.remove(heap, at, &place_of),
            Self::Split(_) => self.remove_from_large(heap, at, &place_of),
        }
    }

    fn remove_from_large(&mut self, heap: &Heap, at: Cell, place_of: &impl Fn(Entry<'_>) -> Place) {
        match self {
            Self::Flat(flat) => flat.remove(heap, at, place_of),
            Self::Split(split) => {
                split.parts[split.part_of(at.hash)].remove_from_large(heap, at, place_of);
                split.len -= 1;
                if split.len <= MERGE_ENTRIES {
                    let merged = Flat::with_room(split.shared_bits, split.len);
                    self.move_to(Self::Flat(merged), heap, place_of);
                }
            }
        }
    }

    #[cold]
    fn move_to(&mut self, other: Self, heap: &Heap, place_of: &impl Fn(Entry<'_>) -> Place) {
        let old = std::mem::replace(self, other);
        for flat in old.flats() {
            flat.for_each(heap, |handle, entry| self.insert_in_large(heap, place_of(entry), handle, place_of));
        }
    }

    /// Takes some thousands of entries at most out of the table, and at least one unless it is empty. A small table
    /// goes whole. The part is good only for its [`handles`](Self::handles).
    pub fn take_part(&mut self) -> Self {
        match self {
            Self::Flat(flat) => Self::Flat(std::mem::replace(flat, Flat::with_room(flat.shared_bits, 0))),
            Self::Split(split) if split.len <= SPLIT_ENTRIES => {
                let empty = Self::empty(split.shared_bits);
                std::mem::replace(self, empty)
            }
            Self::Split(split) => {
                let part = split.parts.iter_mut().find(|part| part.len() > 0).expect("the parts hold the entries");
                let taken = part.take_part();
                split.len -= taken.len();
                if split.len == 0 {
                    *self = Self::empty(split.shared_bits);
                }
                taken
            }
        }
    }

    /// The flat tables, in the order of their hashes.
    fn flats(&self) -> impl Iterator<Item = &Flat> {
        // A part ignores the bits that its hashes share, so the walk ends where those would change.
        let own_bits = match self {
            Self::Flat(flat) => u32::MAX >> flat.shared_bits,
            Self::Split(split) => u32::MAX >> split.shared_bits,
        };
        let mut next = Some(0);
        std::iter::from_fn(move || {
            let flat = self.flat(next?);
            next = flat.end(next?).filter(|&hash| hash <= own_bits);
            Some(flat)
        })
    }

    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.flats().flat_map(Flat::handles)
    }

    /// Visits the entries with hashes from `from` to the end of that hash's group, and returns the next hash to visit.
    pub fn scan(
        &self,
        heap: &Heap,
        from: u32,
        place_of: impl Fn(Entry<'_>) -> Place,
        visit: impl FnMut(Entry<'_>),
    ) -> Option<u32> {
        self.flat(from).scan(heap, from, place_of, visit)
    }

    /// Collects about `limit` expired entries, which the caller must then remove. Returns whether those were all. It
    /// may stop with fewer, after reading about as many groups.
    #[inline]
    pub fn collect_expired(&mut self, heap: &Heap, now_ms: u64, limit: usize, expired: &mut Vec<Handle>) -> bool {
        !self.earliest().has_passed(now_ms) || self.sweep(heap, &mut Sweep { now_ms, limit, expired, groups_read: 0 })
    }

    fn sweep(&mut self, heap: &Heap, sweep: &mut Sweep<'_>) -> bool {
        if !self.earliest().has_passed(sweep.now_ms) {
            return true;
        }
        match self {
            Self::Flat(flat) => flat.collect_expired(heap, sweep),
            Self::Split(split) => {
                let finished = split.parts.iter_mut().all(|part| part.sweep(heap, sweep));
                split.earliest = split.parts.iter().map(Self::earliest).fold(Deadline::NEVER, Deadline::min);
                finished
            }
        }
    }
}
