//! Which slots may hold anything, readable without a lock.
//!
//! A shard owns a part of the slots, and a small cache leaves most of those empty. Work that goes over all of them skips
//! the rest by this.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::key::SLOTS;

const WORD_SLOTS: usize = u64::BITS as usize;

/// A bit for each slot that has had a key since it was last cleared. Each changes only under its slot's lock.
pub(crate) struct Occupancy(Box<[AtomicU64; SLOTS / WORD_SLOTS]>);

impl Default for Occupancy {
    fn default() -> Self {
        Self(Box::new(std::array::from_fn(|_| AtomicU64::new(0))))
    }
}

impl Occupancy {
    #[inline]
    fn locate(&self, slot: u16) -> (&AtomicU64, u64) {
        (&self.0[usize::from(slot) % SLOTS / WORD_SLOTS], 1 << (usize::from(slot) % WORD_SLOTS))
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        let (word, bit) = self.locate(slot);
        word.load(Relaxed) & bit != 0
    }

    #[inline]
    pub fn insert(&self, slot: u16) {
        // Most often nothing is written, and other cores keep their copies of the line.
        if !self.contains(slot) {
            let (word, bit) = self.locate(slot);
            word.fetch_or(bit, Relaxed);
        }
    }

    pub fn remove(&self, slot: u16) {
        let (word, bit) = self.locate(slot);
        word.fetch_and(!bit, Relaxed);
    }
}
