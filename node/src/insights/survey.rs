//! A primary's slow walk over its keys.

use ringcache_store::{SLOTS, ScanCursor, Store};
use ringcache_topology::insights::PrefixCounts;

use super::PrefixTable;

/// What one step looks at. An empty slot counts as an entry.
const STEP_ENTRIES: u64 = 2500;
/// How many entries are looked at under one lock.
const LOCKED_ENTRIES: u64 = 128;
const IDLE_AFTER_MS: u64 = 3_600_000;
/// A store in which nothing is written is walked this seldom.
const REST_MS: u64 = 60_000;
/// An unfinished walk that has seen this many keys is worth more than a whole one of other data.
const LEAST_SAMPLE_KEYS: u64 = 10_000;

/// What a walk has seen.
#[derive(Clone, Default)]
pub struct Census {
    pub prefixes: PrefixTable,
    pub keys: u64,
    pub idle_bytes: u64,
}

/// The walk that is under way, and the last one.
#[derive(Default)]
pub struct Survey {
    /// `None` between two walks.
    place: Option<(u16, ScanCursor)>,
    current: Census,
    last: Census,
    /// The store's count of changes when the latest walk began, and that time.
    began: Option<(u64, u64)>,
}

impl Survey {
    pub fn step(&mut self, store: &Store, unix_ms: u64) {
        if self.place.is_none() {
            let stats = store.stats();
            let changes = stats.sets.wrapping_add(stats.bytes).wrapping_add(stats.deletes + stats.evictions);
            if self.began.is_some_and(|(then, at_ms)| then == changes && unix_ms.abs_diff(at_ms) < REST_MS) {
                return;
            }
            (self.began, self.place) = (Some((changes, unix_ms)), Some(Default::default()));
        }
        let (census, mut spent) = (&mut self.current, 0);
        while let Some((slot, cursor)) = self.place.filter(|_| spent < STEP_ENTRIES) {
            let before = census.keys;
            let look = || {
                store.survey(slot, cursor, unix_ms.saturating_sub(IDLE_AFTER_MS), |entry, is_idle| {
                    let bytes = entry.footprint_bytes();
                    census.prefixes.add_key(
                        entry.db(),
                        entry.key(),
                        PrefixCounts { keys: 1, bytes, ..Default::default() },
                    );
                    census.keys += 1;
                    census.idle_bytes += if is_idle { bytes } else { 0 };
                    census.keys < before + LOCKED_ENTRIES
                })
            };
            let rest = store.may_hold_keys(slot).then(look).flatten();
            spent += (census.keys - before).max(1);
            let next_slot = || (usize::from(slot) + 1 < SLOTS).then(|| (slot + 1, ScanCursor::default()));
            self.place = rest.map(|cursor| (slot, cursor)).or_else(next_slot);
        }
        if self.place.is_none() {
            self.last = std::mem::take(&mut self.current);
        }
    }

    /// The best that is known of a store with this many keys. Its counts are to be scaled to that number.
    pub fn census(&self, keys: u64) -> &Census {
        let is_outdated = self.last.keys.abs_diff(keys) > keys / 20;
        if is_outdated && self.current.keys >= LEAST_SAMPLE_KEYS { &self.current } else { &self.last }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Authority, Deadline, Limits};

    use super::*;

    #[test]
    fn data_is_idle_an_hour_after_its_last_use() {
        let store = Store::new(Limits { max_bytes: 1 << 20, max_entries: None }, |key| key[0].into());
        let idle_bytes = |now_ms| {
            let mut survey = Survey::default();
            (0..10).for_each(|_| survey.step(&store, now_ms));
            survey.census(2).idle_bytes
        };
        let [unused, used] = [store.key(b"a"), store.key(b"b")];
        for key in [unused, used] {
            let mut session = store.session(1000, Authority::Own, ());
            session.lock([key.place.slot()]).put(key, &[0; 1000], Deadline::NEVER).unwrap();
        }
        store.note_time(1000);
        assert!(store.session(9000, Authority::Own, ()).lock([used.place.slot()]).get(used).is_some());
        store.note_time(9000);
        let all = store.stats().bytes;
        assert_eq!([0, 1000, 9000].map(|ms| idle_bytes(IDLE_AFTER_MS + ms)), [0, all / 2, all]);
    }
}
