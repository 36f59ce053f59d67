//! A hash table of bounded size: open addressing over groups that are one cache line each.
//!
//! A lookup reads one line and then the entry, and both can be prefetched. Each group also knows the earliest
//! deadline in it, so expiry needs no memory in the entries and skips most of them unread.

use super::{Cell, Sweep};
use crate::{Deadline, Entry, Place, handle::Handle, heap::Heap, prefetch::prefetch};

const GROUP_ENTRIES: usize = 11;
const MAX_LOAD_PERCENT: usize = 85;
/// Checking the deadlines of this many groups takes about as long as reading the entries of one.
const SKIPPED_PER_READ: usize = 32;

#[derive(Clone)]
#[repr(C, align(64))]
struct Group {
    /// Zero marks a free cell.
    tags: [u8; GROUP_ENTRIES],
    /// How many entries passed this group because it was full. A search ends at a group that none passed. It sticks
    /// at its maximum.
    passed: u8,
    cells: [Option<Handle>; GROUP_ENTRIES],
    /// No later than any deadline in the group.
    earliest: Deadline,
}

impl Group {
    const EMPTY: Self =
        Self { tags: [0; GROUP_ENTRIES], passed: 0, earliest: Deadline::NEVER, cells: [None; GROUP_ENTRIES] };

    /// A bit for each cell with this tag.
    #[inline(always)]
    fn matching(&self, tag: u8) -> u32 {
        let equal = |tags: &[u8; 8]| {
            const LOW: u64 = 0x7F7F_7F7F_7F7F_7F7F;
            let differences = u64::from_le_bytes(*tags) ^ u64::from_le_bytes([tag; 8]);
            let high_bits = !((differences & LOW).wrapping_add(LOW) | differences | LOW);
            // This gathers the top bit of each byte in the top byte.
            (high_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
        };
        self.tags.first_chunk().map_or(0, equal) | self.tags.last_chunk().map_or(0, equal) << (GROUP_ENTRIES - 8)
    }

    fn handles(&self) -> impl Iterator<Item = Handle> {
        self.cells.iter().flatten().copied()
    }
}

/// The address of a whole slot's groups and, in the top 16 bits, their number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Whereabouts(pub u64);

impl Whereabouts {
    /// Of a table whose groups are in several places.
    pub const SPLIT: Self = Self(1);
    const ADDRESS_BITS: u32 = 48;

    #[inline]
    pub fn prefetch(self, place: Place) {
        let home = (u64::from(place.hash) * (self.0 >> Self::ADDRESS_BITS)) >> 32;
        let address = self.0 % (1 << Self::ADDRESS_BITS) + home * size_of::<Group>() as u64;
        prefetch(std::ptr::without_provenance(address as usize));
    }
}

/// The entries whose hashes begin with the same `shared_bits` bits. Aligned so that it lies in one cache line.
#[repr(align(32))]
pub(crate) struct Flat {
    groups: Box<[Group]>,
    /// No later than any deadline in the table.
    pub earliest: Deadline,
    len: u32,
    pub shared_bits: u8,
}

impl Flat {
    /// An empty table that `entries` would fill a little over half.
    pub fn with_room(shared_bits: u8, entries: usize) -> Self {
        Self::with_groups(shared_bits, entries.div_ceil(GROUP_ENTRIES / 2 + 1))
    }

    fn with_groups(shared_bits: u8, groups: usize) -> Self {
        Self { groups: vec![Group::EMPTY; groups].into(), earliest: Deadline::NEVER, len: 0, shared_bits }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// Whether the next insertion would make it grow.
    #[inline]
    pub fn is_full(&self) -> bool {
        (self.len() + 1) * 100 > self.groups.len() * GROUP_ENTRIES * MAX_LOAD_PERCENT
    }

    /// Groups are in the order of their hashes at every size, which is what lets a scan survive a resize.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash << self.shared_bits) * self.groups.len() as u64) >> 32) as usize
    }

    /// The first hash above this table's, given any of its own.
    pub fn end(&self, hash: u32) -> Option<u32> {
        (hash | u32::MAX >> self.shared_bits).checked_add(1)
    }

    #[inline]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.groups.len() { 0 } else { group + 1 }
    }

    /// The first entry with the place's tag that `is_wanted` accepts.
    #[inline(always)]
    pub fn find(&self, place: Place, is_wanted: impl Fn(Handle) -> bool) -> Option<(Cell, Handle)> {
        let mut group = self.home(place.hash);
        for _ in 0..self.groups.len() {
            let current = &self.groups[group];
            let mut matching = current.matching(place.tag);
            while matching != 0 {
                let cell = matching.trailing_zeros() as usize;
                if let Some(handle) = current.cells[cell]
                    && is_wanted(handle)
                {
                    return Some((Cell { hash: place.hash, group: group as u16, cell: cell as u8 }, handle));
                }
                matching &= matching - 1;
            }
            if current.passed == 0 {
                break;
            }
            group = self.after(group);
        }
        None
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        prefetch(self.groups.as_ptr().wrapping_add(self.home(place.hash)).cast());
    }

    #[inline]
    pub fn whereabouts(&self) -> Whereabouts {
        Whereabouts(self.groups.as_ptr().addr() as u64 | (self.groups.len() as u64) << Whereabouts::ADDRESS_BITS)
    }

    #[inline]
    pub fn insert(&mut self, heap: &Heap, place: Place, handle: Handle, place_of: &impl Fn(Entry<'_>) -> Place) {
        if self.is_full() {
            // Small tables double: each size that all the slots pass through leaves the allocator some waste.
            let groups = self.groups.len();
            let groups = if groups < 8 { (groups + 1).next_power_of_two() } else { groups + groups / 2 };
            self.move_to(Self::with_groups(self.shared_bits, groups), heap, place_of);
        }
        self.settle(place, handle, heap.get(handle).due());
    }

    #[inline]
    fn settle(&mut self, place: Place, handle: Handle, deadline: Deadline) {
        let mut group = self.home(place.hash);
        loop {
            let current = &mut self.groups[group];
            let cell = current.matching(0).trailing_zeros() as usize;
            if cell < GROUP_ENTRIES {
                current.tags[cell] = place.tag;
                current.cells[cell] = Some(handle);
                self.len += 1;
                return self.note_deadline(group, deadline);
            }
            current.passed = current.passed.saturating_add(1);
            group = self.after(group);
        }
    }

    /// Puts another allocation of the same key in the place of the one at `at`.
    #[inline]
    pub fn replace(&mut self, at: Cell, handle: Handle) {
        self.groups[usize::from(at.group)].cells[usize::from(at.cell)] = Some(handle);
    }

    #[inline]
    pub fn note_deadline(&mut self, group: usize, deadline: Deadline) {
        let group = &mut self.groups[group];
        // Most often nothing is written, and other cores keep their copies of both lines.
        if deadline < group.earliest {
            group.earliest = deadline;
            self.earliest = self.earliest.min(deadline);
        }
    }

    #[inline]
    pub fn remove(&mut self, heap: &Heap, at: Cell, place_of: &impl Fn(Entry<'_>) -> Place) {
        let (last, cell) = (usize::from(at.group), usize::from(at.cell));
        self.groups[last].tags[cell] = 0;
        self.groups[last].cells[cell] = None;
        self.len -= 1;
        let mut group = self.home(at.hash);
        while group != last {
            let passed = &mut self.groups[group].passed;
            *passed -= u8::from(*passed != u8::MAX);
            group = self.after(group);
        }
        if self.len() * 4 < self.groups.len() * GROUP_ENTRIES && (self.groups.len() > 1 || self.len == 0) {
            self.move_to(Self::with_room(self.shared_bits, self.len()), heap, place_of);
        }
    }

    #[cold]
    fn move_to(&mut self, resized: Self, heap: &Heap, place_of: &impl Fn(Entry<'_>) -> Place) {
        std::mem::replace(self, resized)
            .for_each(heap, |handle, entry| self.settle(place_of(entry), handle, entry.due()));
    }

    /// Reads every entry, with those that follow already on their way from memory.
    #[inline]
    pub fn for_each(&self, heap: &Heap, mut visit: impl FnMut(Handle, Entry<'_>)) {
        const AHEAD: usize = 2;
        for group in 0..self.groups.len() + AHEAD {
            self.prefetch_entries(heap, group);
            for handle in self.groups.get(group.wrapping_sub(AHEAD)).into_iter().flat_map(Group::handles) {
                visit(handle, heap.get(handle));
            }
        }
    }

    /// Asks for the headers and the keys of a group's entries, if there is such a group.
    #[inline]
    fn prefetch_entries(&self, heap: &Heap, group: usize) {
        self.groups.get(group).inspect(|group| group.handles().for_each(|handle| heap.prefetch(handle, [8, 39])));
    }

    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.groups.iter().flat_map(Group::handles)
    }

    /// Visits the entries with hashes from `from` to the end of that hash's group, and returns the next hash to visit.
    pub fn scan(
        &self,
        heap: &Heap,
        from: u32,
        place_of: impl Fn(Entry<'_>) -> Place,
        mut visit: impl FnMut(Entry<'_>),
    ) -> Option<u32> {
        let home = self.home(from);
        (if from << self.shared_bits == 0 { 0 } else { home + 2 }..=home + 2)
            .for_each(|group| self.prefetch_entries(heap, group));
        let mut group = home;
        for _ in 0..self.groups.len() {
            for entry in self.groups[group].handles().map(|handle| heap.get(handle)) {
                let hash = place_of(entry).hash;
                if hash >= from && self.home(hash) == home {
                    visit(entry);
                }
            }
            if self.groups[group].passed == 0 {
                break;
            }
            group = self.after(group);
        }
        if home + 1 >= self.groups.len() {
            return self.end(from);
        }
        let own_bits = u32::MAX >> self.shared_bits;
        let next_home = ((home as u64 + 1) * (u64::from(own_bits) + 1)).div_ceil(self.groups.len() as u64);
        (from & !own_bits).checked_add(next_home as u32)
    }

    /// Returns whether it has collected every expired entry.
    pub(super) fn collect_expired(&mut self, heap: &Heap, sweep: &mut Sweep<'_>) -> bool {
        let mut earliest = Deadline::NEVER;
        for group in 0..self.groups.len() {
            if self.groups[group].earliest.has_passed(sweep.now_ms) {
                if sweep.is_spent() {
                    return false;
                }
                sweep.groups_read += 1;
                let mut remaining = Deadline::NEVER;
                self.prefetch_entries(heap, group);
                for handle in self.groups[group].handles() {
                    match heap.get(handle).due() {
                        deadline if deadline.has_passed(sweep.now_ms) => sweep.expired.push(handle),
                        deadline => remaining = remaining.min(deadline),
                    }
                }
                self.groups[group].earliest = remaining;
            }
            earliest = earliest.min(self.groups[group].earliest);
        }
        sweep.groups_read += self.groups.len() / SKIPPED_PER_READ;
        self.earliest = earliest;
        true
    }

    /// How many groups a search for an entry at `at` reads.
    #[cfg(test)]
    pub fn probes(&self, at: Cell) -> usize {
        (usize::from(at.group) + self.groups.len() - self.home(at.hash)) % self.groups.len() + 1
    }
}
