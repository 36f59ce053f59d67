//! A stripe's entries from the most to the least recently used, linked through their headers.

use crate::{
    Entry,
    entry::{Pointer, STAMP_MASK},
};

/// Every pointer in the list leads to a live entry; see [`Recency::push`].
#[derive(Default)]
pub(crate) struct Recency {
    newest: Option<Pointer>,
    oldest: Option<Pointer>,
    /// The tick of the latest use. Entries keep only the low bits of theirs.
    latest_tick: u64,
}

impl Recency {
    #[inline]
    fn entry(&self, pointer: Option<Pointer>) -> Option<Entry<'_>> {
        // SAFETY: only the list's own links are passed here, and those lead to live entries.
        pointer.map(|pointer| unsafe { pointer.entry() })
    }

    /// # Safety
    /// The entry is in no list, and stays live until it has been unlinked.
    #[inline]
    pub unsafe fn push(&mut self, entry: Entry<'_>, tick: u64) {
        self.latest_tick = self.latest_tick.max(tick);
        entry.set_stamp(self.latest_tick);
        entry.header().newer.set(None);
        entry.header().older.set(self.newest);
        match self.entry(self.newest) {
            Some(newest) => newest.header().newer.set(Some(entry.pointer)),
            None => self.oldest = Some(entry.pointer),
        }
        self.newest = Some(entry.pointer);
    }

    /// # Safety
    /// The entry is in this list.
    #[inline]
    pub unsafe fn unlink(&mut self, entry: Entry<'_>) {
        let (newer, older) = (entry.header().newer.get(), entry.header().older.get());
        match self.entry(newer) {
            Some(newer) => newer.header().older.set(older),
            None => self.newest = older,
        }
        match self.entry(older) {
            Some(older) => older.header().newer.set(newer),
            None => self.oldest = newer,
        }
    }

    #[inline]
    pub fn oldest(&self) -> Option<Entry<'_>> {
        self.entry(self.oldest)
    }

    #[inline]
    pub fn oldest_pointer(&self) -> Option<Pointer> {
        self.oldest
    }

    /// The tick at which the oldest entry was last used, or `u64::MAX` for an empty list.
    #[inline]
    pub fn oldest_tick(&self) -> u64 {
        let age = |entry: Entry<'_>| self.latest_tick.wrapping_sub(entry.stamp()) & STAMP_MASK;
        self.oldest().map_or(u64::MAX, |oldest| self.latest_tick - age(oldest))
    }
}
