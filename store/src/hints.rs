//! What lets a key's memory be asked for without a lock.

use std::sync::atomic::AtomicU64;

use crate::key::{Place, SLOTS, STRIPES};

/// Where the tables are, readable without a lock. These addresses are only ever prefetched, so a stale one does no harm.
pub(crate) struct Hints {
    /// Of each stripe's tables.
    pub tables: [usize; STRIPES],
    /// The [whereabouts](crate::table::Whereabouts) of each slot's table, when it was last looked at.
    groups: Box<[AtomicU64]>,
}

impl Hints {
    pub fn new(tables: [usize; STRIPES]) -> Self {
        Self { tables, groups: (0..SLOTS).map(|_| AtomicU64::new(0)).collect() }
    }

    #[inline]
    pub fn of(&self, place: Place) -> &AtomicU64 {
        &self.groups[usize::from(place.slot)]
    }
}
