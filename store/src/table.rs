//! The index of one slot: open addressing over groups that are one cache line each.
//!
//! A lookup reads one line and then the entry, and both can be prefetched. Each group also knows the earliest
//! deadline in it, so expiry needs no memory in the entries and skips most of them unread.

use crate::{
    Deadline, Entry, Key, Place,
    entry::{Pointer, prefetch},
};

const GROUP_ENTRIES: usize = 6;

#[derive(Clone)]
#[repr(C, align(64))]
struct Group {
    /// Zero marks a free cell.
    tags: [u8; GROUP_ENTRIES],
    /// How many entries passed this group because it was full. A search ends at a group that none passed. It sticks
    /// at its maximum.
    passed: u16,
    /// No later than any deadline in the group.
    earliest: Deadline,
    cells: [Option<Pointer>; GROUP_ENTRIES],
}

impl Group {
    const EMPTY: Self =
        Self { tags: [0; GROUP_ENTRIES], passed: 0, earliest: Deadline::NEVER, cells: [None; GROUP_ENTRIES] };

    /// The cells with this tag.
    #[inline]
    fn matching(&self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        const LOW: u64 = 0x7F7F_7F7F_7F7F_7F7F;
        let [a, b, c, d, e, f] = self.tags;
        let differences = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) ^ u64::from_le_bytes([tag; 8]);
        let mut equal = !((differences & LOW).wrapping_add(LOW) | differences | LOW) & 0xFFFF_FFFF_FFFF;
        std::iter::from_fn(move || {
            let cell = (equal != 0).then(|| equal.trailing_zeros() as usize / 8)?;
            equal &= equal - 1;
            Some(cell)
        })
    }
}

/// Where an entry sits in a table. Any insertion or removal makes it stale.
#[derive(Clone, Copy)]
pub(crate) struct Cell {
    group: usize,
    cell: usize,
}

/// Every pointer in a table leads to a live entry; see [`Table::insert`].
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

    /// The groups in which an entry whose home is `home` can be.
    #[inline]
    fn chain(&self, home: usize) -> impl Iterator<Item = usize> {
        let mut previous = None;
        (0..self.groups.len()).map_while(move |_| {
            previous = match previous {
                None => Some(home),
                Some(group) => (self.groups[group].passed > 0).then(|| self.after(group)),
            };
            previous
        })
    }

    #[inline]
    fn at(&self, at: Cell) -> Option<Entry<'_>> {
        // SAFETY: the entries of a table are live, and change only through `&mut` of the stripe that holds it.
        self.groups[at.group].cells[at.cell].map(|pointer| unsafe { pointer.entry() })
    }

    /// The entries that may be the key's, going by its tag alone.
    #[inline]
    pub fn candidates(&self, place: Place) -> impl Iterator<Item = (Cell, Entry<'_>)> {
        self.chain(self.home(place.hash))
            .flat_map(move |group| self.groups[group].matching(place.tag).map(move |cell| Cell { group, cell }))
            .filter_map(|at| Some((at, self.at(at)?)))
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<(Cell, Entry<'_>)> {
        self.candidates(key.place).find(|(_, entry)| entry.key() == key.bytes)
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        let home = self.groups.as_ptr().wrapping_add(self.home(place.hash));
        prefetch(home.cast());
        prefetch(home.wrapping_add(1).cast());
    }

    /// # Safety
    /// The entry stays live until it has left the table.
    pub unsafe fn insert(&mut self, place: Place, entry: Entry<'_>, place_of: impl Fn(&[u8]) -> Place) {
        if (self.len + 1) * 5 > self.groups.len() * GROUP_ENTRIES * 4 {
            self.resize(self.groups.len() + self.groups.len() / 2 + 1, place_of);
        }
        self.settle(place, entry);
    }

    fn settle(&mut self, place: Place, entry: Entry<'_>) {
        let mut group = self.home(place.hash);
        loop {
            let current = &mut self.groups[group];
            if let Some(cell) = current.matching(0).next() {
                current.tags[cell] = place.tag;
                current.cells[cell] = Some(entry.pointer);
                self.len += 1;
                return self.note_deadline(Cell { group, cell }, entry.deadline());
            }
            current.passed = current.passed.saturating_add(1);
            group = self.after(group);
        }
    }

    /// Puts another allocation of the same key in the place of the one at `at`.
    ///
    /// # Safety
    /// As for [`Table::insert`].
    #[inline]
    pub unsafe fn replace(&mut self, at: Cell, pointer: Pointer) {
        self.groups[at.group].cells[at.cell] = Some(pointer);
    }

    #[inline]
    pub fn note_deadline(&mut self, at: Cell, deadline: Deadline) {
        let group = &mut self.groups[at.group];
        group.earliest = group.earliest.min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    pub fn remove(&mut self, place: Place, at: Cell, place_of: impl Fn(&[u8]) -> Place) {
        self.groups[at.group].tags[at.cell] = 0;
        self.groups[at.group].cells[at.cell] = None;
        self.len -= 1;
        let mut group = self.home(place.hash);
        while group != at.group {
            let passed = &mut self.groups[group].passed;
            *passed -= u16::from(*passed != u16::MAX);
            group = self.after(group);
        }
        if self.len * 4 < self.groups.len() * GROUP_ENTRIES && (self.groups.len() > 1 || self.len == 0) {
            self.resize(self.len.div_ceil(GROUP_ENTRIES / 2), place_of);
        }
    }

    fn resize(&mut self, groups: usize, place_of: impl Fn(&[u8]) -> Place) {
        const AHEAD: usize = 3;
        let old = std::mem::replace(self, Self { groups: vec![Group::EMPTY; groups].into(), ..Self::default() });
        for group in 0..old.groups.len() + AHEAD {
            old.entries_in(group).for_each(|entry| entry.pointer.prefetch(0));
            for entry in old.entries_in(group.wrapping_sub(AHEAD)) {
                self.settle(place_of(entry.key()), entry);
            }
        }
    }

    fn entries_in(&self, group: usize) -> impl Iterator<Item = Entry<'_>> {
        let cells = if group < self.groups.len() { GROUP_ENTRIES } else { 0 };
        (0..cells).filter_map(move |cell| self.at(Cell { group, cell }))
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        (0..self.groups.len()).flat_map(|group| self.entries_in(group))
    }

    /// Visits the entries with hashes from `from` to the end of that hash's group, and returns the next hash to visit.
    pub fn scan(&self, from: u32, place_of: impl Fn(&[u8]) -> Place, mut visit: impl FnMut(Entry<'_>)) -> Option<u32> {
        let home = self.home(from);
        self.entries_in(home + 2).for_each(|entry| entry.pointer.prefetch(0));
        for entry in self.chain(home).flat_map(|group| self.entries_in(group)) {
            let hash = place_of(entry.key()).hash;
            if hash >= from && self.home(hash) == home {
                visit(entry);
            }
        }
        ((home as u64 + 1) << 32).div_ceil(self.groups.len().max(1) as u64).try_into().ok()
    }

    /// Collects about `limit` expired entries, which the caller must then remove. Returns whether those were all.
    pub fn collect_expired(&mut self, now_ms: u64, limit: usize, expired: &mut Vec<Pointer>) -> bool {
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
                for entry in self.entries_in(group) {
                    if entry.deadline().has_passed(now_ms) {
                        expired.push(entry.pointer);
                    } else {
                        remaining = remaining.min(entry.deadline());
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
