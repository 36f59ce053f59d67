//! The index of one slot: open addressing over groups that are one cache line each.
//!
//! A lookup reads one line and then the entry, and both can be prefetched. Each group also knows the earliest
//! deadline in it, so expiry needs no memory in the entries and skips most of them unread.

use crate::{
    Deadline, Entry, Place,
    heap::{Handle, Heap},
    prefetch::prefetch,
};

const GROUP_ENTRIES: usize = 11;
const MAX_LOAD_PERCENT: usize = 85;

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

/// Where an entry sits in a table. Any insertion or removal makes it stale.
#[derive(Clone, Copy)]
pub(crate) struct Cell {
    group: usize,
    cell: usize,
}

/// Aligned so that it lies in one cache line.
#[repr(align(32))]
pub(crate) struct Table {
    groups: Box<[Group]>,
    len: usize,
    /// No later than any deadline in the table.
    earliest: Deadline,
}

impl Default for Table {
    fn default() -> Self {
        Self { groups: Box::default(), len: 0, earliest: Deadline::NEVER }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Groups are in the order of their hashes at every size, which is what lets a scan survive a resize.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.groups.len() as u64) >> 32) as usize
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
                if let Some(handle) = current.cells[cell].filter(|&handle| is_wanted(handle)) {
                    return Some((Cell { group, cell }, handle));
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

    pub fn cell_of(&self, place: Place, handle: Handle) -> Cell {
        self.find(place, |other| other == handle).expect("every entry is in its table").0
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        prefetch(self.groups.as_ptr().wrapping_add(self.home(place.hash)).cast());
    }

    pub fn insert(&mut self, heap: &Heap, place: Place, handle: Handle, place_of: impl Fn(Entry<'_>) -> Place) {
        if (self.len + 1) * 100 > self.groups.len() * GROUP_ENTRIES * MAX_LOAD_PERCENT {
            // Small tables double: each size that all the slots pass through leaves the allocator some waste.
            let groups = self.groups.len();
            self.resize(
                heap,
                if groups < 8 { (groups + 1).next_power_of_two() } else { groups + groups / 2 },
                place_of,
            );
        }
        self.settle(place, handle, heap.get(handle).deadline());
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
                return self.note_deadline(Cell { group, cell }, deadline);
            }
            current.passed = current.passed.saturating_add(1);
            group = self.after(group);
        }
    }

    /// Puts another allocation of the same key in the place of the one at `at`.
    #[inline]
    pub fn replace(&mut self, at: Cell, handle: Handle) {
        self.groups[at.group].cells[at.cell] = Some(handle);
    }

    #[inline]
    pub fn note_deadline(&mut self, at: Cell, deadline: Deadline) {
        let group = &mut self.groups[at.group];
        // Most often nothing is written, and other cores keep their copies of both lines.
        if deadline < group.earliest {
            group.earliest = deadline;
            self.earliest = self.earliest.min(deadline);
        }
    }

    pub fn remove(&mut self, heap: &Heap, place: Place, at: Cell, place_of: impl Fn(Entry<'_>) -> Place) {
        self.groups[at.group].tags[at.cell] = 0;
        self.groups[at.group].cells[at.cell] = None;
        self.len -= 1;
        let mut group = self.home(place.hash);
        while group != at.group {
            let passed = &mut self.groups[group].passed;
            *passed -= u8::from(*passed != u8::MAX);
            group = self.after(group);
        }
        if self.len * 4 < self.groups.len() * GROUP_ENTRIES && (self.groups.len() > 1 || self.len == 0) {
            self.resize(heap, self.len.div_ceil(GROUP_ENTRIES / 2 + 1), place_of);
        }
    }

    #[cold]
    fn resize(&mut self, heap: &Heap, groups: usize, place_of: impl Fn(Entry<'_>) -> Place) {
        const AHEAD: usize = 2;
        let old = std::mem::replace(self, Self { groups: vec![Group::EMPTY; groups].into(), ..Self::default() });
        for group in 0..old.groups.len() + AHEAD {
            old.prefetch_entries(heap, group);
            for handle in old.groups.get(group.wrapping_sub(AHEAD)).into_iter().flat_map(Group::handles) {
                let entry = heap.get(handle);
                self.settle(place_of(entry), handle, entry.deadline());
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
        (if from == 0 { 0 } else { home + 2 }..=home + 2).for_each(|group| self.prefetch_entries(heap, group));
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
        ((home as u64 + 1) << 32).div_ceil(self.groups.len().max(1) as u64).try_into().ok()
    }

    /// Collects about `limit` expired entries, which the caller must then remove. Returns whether those were all.
    pub fn collect_expired(&mut self, heap: &Heap, now_ms: u64, limit: usize, expired: &mut Vec<Handle>) -> bool {
        if !self.earliest.has_passed(now_ms) {
            return true;
        }
        let mut earliest = Deadline::NEVER;
        for group in 0..self.groups.len() {
            if self.groups[group].earliest.has_passed(now_ms) {
                if expired.len() >= limit {
                    return false;
                }
                let mut remaining = Deadline::NEVER;
                self.prefetch_entries(heap, group);
                for handle in self.groups[group].handles() {
                    match heap.get(handle).deadline() {
                        deadline if deadline.has_passed(now_ms) => expired.push(handle),
                        deadline => remaining = remaining.min(deadline),
                    }
                }
                self.groups[group].earliest = remaining;
            }
            earliest = earliest.min(self.groups[group].earliest);
        }
        self.earliest = earliest;
        true
    }
}
