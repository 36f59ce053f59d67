//! The members that have lately failed to answer a read in time. Reads that have a choice leave them alone for a moment.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use ringcache_topology::Incarnation;

const SUSPICION_MS: u64 = 250;

/// Until when each is suspected.
#[derive(Default)]
pub struct Suspects {
    until_ms: Mutex<BTreeMap<Incarnation, u64>>,
    /// Lets a read skip the lock.
    latest_ms: AtomicU64,
}

impl Suspects {
    pub fn add(&self, member: Incarnation, clock_ms: u64) {
        let mut all = self.until_ms.lock();
        all.retain(|_, until_ms| clock_ms < *until_ms);
        all.insert(member, clock_ms + SUSPICION_MS);
        self.latest_ms.store(clock_ms + SUSPICION_MS, Relaxed);
    }

    #[inline]
    pub fn include(&self, member: Incarnation, clock_ms: u64) -> bool {
        clock_ms < self.latest_ms.load(Relaxed) && self.until_ms.lock().get(&member).is_some_and(|&ms| clock_ms < ms)
    }
}
