//! The store's counters.

use crate::{Deadline, Entry};

/// What the store has done and holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    /// The misses of keys that twice the memory would have kept.
    pub capacity_misses: u64,
    /// The memory in which those keys are remembered. It is no part of `bytes`, and at most a fiftieth of their limit.
    pub evicted_bytes: u64,
    pub sets: u64,
    pub deletes: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub entries: u64,
    /// Entries that have a deadline.
    pub expiring: u64,
    /// Evicted keys that the policy remembers.
    pub ghosts: u64,
    /// The sum of the entries' [footprints](crate::footprint_bytes), [`GHOST_BYTES`](crate::GHOST_BYTES) a ghost, the
    /// [history](Store::history_bytes) and the dictionaries.
    pub bytes: u64,
}

impl Stats {
    /// Returns the entry's footprint, as does [`Stats::subtract`].
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) -> u64 {
        self.entries += 1;
        self.expiring += u64::from(entry.deadline() != Deadline::NEVER);
        let bytes = entry.footprint_bytes();
        self.bytes += bytes;
        bytes
    }

    #[inline]
    pub(crate) fn subtract(&mut self, entry: Entry<'_>) -> u64 {
        self.entries -= 1;
        self.expiring -= u64::from(entry.deadline() != Deadline::NEVER);
        let bytes = entry.footprint_bytes();
        self.bytes -= bytes;
        bytes
    }
}
