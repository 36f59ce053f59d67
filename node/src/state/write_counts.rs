//! How often keys are written on a primary, for the nodes that consider keeping a copy of one.

use std::sync::{
    OnceLock,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use ringcache_store::Place;

const COUNTERS: usize = 1 << 14;

/// Keys share the counters, so a count may be too high. Nothing is counted until somebody has asked.
#[derive(Default)]
pub struct WriteCounts(OnceLock<Box<[AtomicU32]>>);

fn counter(counters: &[AtomicU32], place: Place) -> &AtomicU32 {
    &counters[u32::from(place.scan_cursor()) as usize % COUNTERS]
}

impl WriteCounts {
    #[inline]
    pub fn add(&self, place: Place) {
        self.0.get().map(|counters| counter(counters, place).fetch_add(1, Relaxed));
    }

    /// It wraps round.
    pub fn of(&self, place: Place) -> u32 {
        counter(self.0.get_or_init(|| (0..COUNTERS).map(|_| AtomicU32::new(0)).collect()), place).load(Relaxed)
    }
}
