//! The keys that a replica has served, until its primary is told. Otherwise they would seem unused there, and be evicted.

use parking_lot::Mutex;
use ringcache_store::{Key, Place};

use crate::signal::{Listener, Signal};

/// A report of this many keys is sent at once.
const REPORT_KEYS: usize = 64;
const REMEMBERED_KEYS: usize = 1 << 12;
/// In a cache of more keys than that, a use is only a mark, and one report of a key in this time is enough.
const LARGE_CACHE_KEYS: u64 = 1 << 16;
const REPEAT_MS: u64 = 1000;

/// The next report.
#[derive(Default)]
pub struct Uses {
    state: Mutex<State>,
    begun: Signal,
}

#[derive(Default)]
struct State {
    packed: Vec<u8>,
    keys: usize,
    /// In a large cache, some of the keys that were reported lately, and when.
    reported: Vec<(Place, u64)>,
}

impl Uses {
    /// Returns whether the report is full. `pack` adds a key to it.
    pub fn add<'k>(
        &self,
        keys: impl Iterator<Item = Key<'k>>,
        clock_ms: u64,
        pack: impl Fn(&mut Vec<u8>, Key<'k>),
    ) -> bool {
        let State { packed, keys: count, reported } = &mut *self.state.lock();
        let was_empty = *count == 0;
        for key in keys {
            match reported.get_mut(u32::from(key.place.scan_cursor()) as usize % REMEMBERED_KEYS) {
                Some(&mut (place, at_ms)) if place == key.place && clock_ms < at_ms + REPEAT_MS => continue,
                Some(latest) => *latest = (key.place, clock_ms),
                None => {}
            }
            pack(packed, key);
            *count += 1;
        }
        if was_empty && *count > 0 {
            self.begun.raise();
        }
        *count >= REPORT_KEYS
    }

    pub fn note_size(&self, stored_keys: u64) {
        self.state
            .lock()
            .reported
            .resize(if stored_keys > LARGE_CACHE_KEYS { REMEMBERED_KEYS } else { 0 }, Default::default());
    }

    pub fn on_begun(&self) -> Listener {
        self.begun.listen()
    }

    pub fn take(&self) -> Vec<u8> {
        let mut state = self.state.lock();
        state.keys = 0;
        std::mem::take(&mut state.packed)
    }
}
