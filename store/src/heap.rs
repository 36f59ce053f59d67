//! The memory of one stripe's entries.
//!
//! Small entries are packed into pages, each page of one size class. A general allocator cannot move what it has
//! handed out, so a few survivors would pin whole pages when the sizes of values shift. Here entries are known by
//! handles, and a class that has more than a page of holes moves its highest page's entries into them. A handle is also
//! half the size of a pointer, and an entry has three that lead to it.

use crate::{
    Deadline, Entry,
    entry::{EntryMut, Payload, encoded_bytes},
    handle::{Handle, MAX_PAGES},
    large::LargeBlocks,
    memory::Page,
    prefetch::prefetch,
    size_class::{CLASS_BYTES, class_of, per_page, rounded_bytes},
    value::Externals,
};

/// A class gets its first page when it has more entries than this. A collection passes through many classes as it grows,
/// and would otherwise leave an empty page in each, in every stripe.
const MAX_LOOSE_ENTRIES: u32 = 2;

/// Holes that a class keeps beyond a page of them, so that it does not give a page back only to ask for it again.
#[inline]
fn slack(class: usize) -> usize {
    (per_page(class) / 2).max(3)
}

#[derive(Default)]
struct Class {
    /// In the order of their addresses. The highest go first, so that the system gets whole runs back.
    pages: Vec<u32>,
    holes: Vec<Handle>,
    /// How many of its entries are in no page.
    loose: u32,
}

pub(crate) struct Heap {
    /// The first is never used, so that no handle is zero.
    pages: Vec<Option<Page>>,
    large: LargeBlocks,
    /// A bit for each class that can give a page back.
    sparse: u64,
    unused_pages: Vec<u32>,
    classes: Box<[Class; CLASS_BYTES.len()]>,
    pub externals: Externals,
}

impl Default for Heap {
    fn default() -> Self {
        let (large, unused_pages) = Default::default();
        let classes = Box::new(std::array::from_fn(|_| Class::default()));
        Self { pages: vec![None], large, sparse: 0, unused_pages, classes, externals: Externals::new() }
    }
}

impl Heap {
    #[inline(always)]
    fn bytes(&self, handle: Handle) -> &[u8] {
        match handle.large() {
            Some(index) => self.large.get(index),
            None => &self.pages[handle.page()].as_ref().expect("a page in use")[handle.offset()..],
        }
    }

    #[inline(always)]
    fn bytes_mut(&mut self, handle: Handle) -> &mut [u8] {
        match handle.large() {
            Some(index) => self.large.get_mut(index),
            None => &mut self.pages[handle.page()].as_mut().expect("a page in use")[handle.offset()..],
        }
    }

    #[inline(always)]
    pub fn get(&self, handle: Handle) -> Entry<'_> {
        let mut entry = Entry::at(self.bytes(handle));
        entry.externals = &self.externals;
        entry
    }

    #[inline(always)]
    pub fn get_mut(&mut self, handle: Handle) -> EntryMut<'_> {
        EntryMut::at(self.bytes_mut(handle))
    }

    /// For hints only: the handle may be stale, and then what it leads to is nonsense or nothing.
    #[inline(always)]
    pub fn glimpse(&self, handle: Handle) -> Option<&[u8]> {
        match handle.large() {
            Some(index) => self.large.glimpse(index),
            None => Some(&self.pages.get(handle.page())?.as_ref()?[handle.offset()..]),
        }
    }

    /// Asks for the cache lines that hold the bytes at these offsets into an entry.
    #[inline]
    pub fn prefetch<const N: usize>(&self, handle: Handle, offsets: [usize; N]) {
        if let Some(bytes) = self.glimpse(handle) {
            offsets.into_iter().for_each(|offset| prefetch(bytes.as_ptr().wrapping_add(offset)));
        }
    }

    /// A new entry, which is in no queue yet.
    #[inline]
    pub fn allocate<'v>(&mut self, key: &[u8], value: impl Into<Payload<'v>>, deadline: Deadline) -> Handle {
        let value = value.into();
        let bytes = encoded_bytes(key.len(), value.len());
        let hole = class_of(bytes).and_then(|class| self.classes[class].holes.pop().or_else(|| self.grow(class)));
        let handle = hole.unwrap_or_else(|| Handle::of_large(self.large.allocate(rounded_bytes(bytes))));
        let mut entry = self.get_mut(handle);
        entry.fill(key, value);
        entry.set_deadline(deadline);
        handle
    }

    /// A place for an entry of a class that has no hole.
    #[cold]
    fn grow(&mut self, class: usize) -> Option<Handle> {
        let Class { pages, loose, .. } = &self.classes[class];
        if !pages.is_empty() || *loose >= MAX_LOOSE_ENTRIES {
            return self.add_page(class);
        }
        self.classes[class].loose += 1;
        Some(Handle::of_large(self.large.allocate_alone(CLASS_BYTES[class].into())))
    }

    /// Returns a hole in the new page, or `None` if handles can name no more pages.
    fn add_page(&mut self, class: usize) -> Option<Handle> {
        let page = self.unused_pages.pop().or_else(|| {
            (self.pages.len() < MAX_PAGES).then(|| self.pages.push(None))?;
            Some(self.pages.len() as u32 - 1)
        })?;
        // All ones is how a vacant place reads.
        self.pages[page as usize] = Some(Page::filled(u8::MAX));
        let Class { pages, holes, .. } = &mut self.classes[class];
        let address = |page: u32| self.pages[page as usize].as_ref().map(|page| page.as_ptr());
        pages.insert(pages.partition_point(|&other| address(other) < address(page)), page);
        holes.extend(Handle::all_in(page, class).rev());
        holes.pop()
    }

    #[inline]
    pub fn free(&mut self, handle: Handle) {
        if let Some(index) = handle.large() {
            if let Some(class) = class_of(self.get(handle).encoded_bytes()) {
                self.classes[class].loose = self.classes[class].loose.saturating_sub(1);
            }
            return self.large.free(index as u32);
        }
        let mut entry = self.get_mut(handle);
        let class = class_of(entry.read().encoded_bytes()).expect("a packed entry");
        entry.vacate();
        let holes = &mut self.classes[class].holes;
        holes.push(handle);
        self.sparse |= u64::from(holes.len() >= per_page(class) + slack(class)) << class;
    }

    #[inline]
    pub fn is_sparse(&self) -> bool {
        self.sparse != 0
    }

    /// Gives back the pages that are not needed. `moved` is told of each entry that has gone from one place to another.
    pub fn compact(&mut self, mut moved: impl FnMut(&mut Self, Handle, Handle)) {
        while self.sparse != 0 {
            let class = self.sparse.trailing_zeros() as usize;
            self.sparse &= self.sparse - 1;
            let Class { pages, holes, .. } = &mut self.classes[class];
            let mut leaving = pages.split_off(pages.len() - holes.len().saturating_sub(slack(class)) / per_page(class));
            leaving.sort_unstable();
            holes.retain(|hole| leaving.binary_search(&(hole.page() as u32)).is_err());
            for page in leaving {
                for from in Handle::all_in(page, class) {
                    if !self.get(from).is_vacant() {
                        let to = self.classes[class].holes.pop().expect("a hole for each entry of the leaving pages");
                        self.copy(from, to, CLASS_BYTES[class].into());
                        moved(self, from, to);
                    }
                }
                self.pages[page as usize] = None;
                self.unused_pages.push(page);
            }
            self.classes[class].holes.shrink_to(4 * per_page(class));
        }
    }

    fn copy(&mut self, from: Handle, to: Handle, bytes: usize) {
        let Ok([Some(source), Some(target)]) = self.pages.get_disjoint_mut([from.page(), to.page()]) else {
            unreachable!("entries move between two pages that are in use")
        };
        target[to.offset()..][..bytes].copy_from_slice(&source[from.offset()..][..bytes]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_grows_leaves_no_pages_behind() {
        let mut heap = Heap::default();
        for len in (0..900).cycle().take(5000) {
            let handle = heap.allocate(b"key", &vec![7; len], Deadline::NEVER);
            assert_eq!(heap.get(handle).value().len(), len);
            heap.free(handle);
        }
        assert_eq!(heap.pages.iter().flatten().count(), 0);
    }

    #[test]
    fn scattered_survivors_pin_no_pages() {
        let mut heap = Heap::default();
        let mut handles: Vec<_> =
            (0..50_000u32).map(|n| heap.allocate(&n.to_be_bytes(), &[7; 76], Deadline(n.into()))).collect();
        let pages = |heap: &Heap| heap.pages.iter().flatten().count();
        assert_eq!(pages(&heap), (50_000 - MAX_LOOSE_ENTRIES as usize).div_ceil(78));

        (0..50_000).filter(|n| n % 50 != 0).for_each(|n| heap.free(handles[n]));
        heap.compact(|heap, from, to| {
            let n = heap.get(to).deadline().0 as usize;
            assert_eq!(std::mem::replace(&mut handles[n], to), from);
        });
        assert!(pages(&heap) <= 1000 / 78 + 2);
        for n in (0..50_000u32).step_by(50) {
            let entry = heap.get(handles[n as usize]);
            assert_eq!((entry.key(), &*entry.value()), (&n.to_be_bytes()[..], &[7; 76][..]));
        }
    }
}
