//! Who may fill a missing key: the table behind the `LEASE` commands.
//!
//! It lives on the primary alone, and forgetting an entry is always safe: its holder's fill is refused. Callers hold
//! the key's lock in the store.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use ringcache_store::Place;
use ringcache_topology::Slot;

use crate::chance::Chance;

const PARTS: usize = 64;
const MAX_PER_PART: usize = 1024;

#[derive(Clone, Copy)]
struct Lease {
    token: u64,
    until_ms: u64,
}

#[derive(Default)]
struct Part {
    /// Keyed by hash. Two keys with one hash wait for each other and void each other's token, which is safe.
    leases: Mutex<HashMap<Place, Lease>>,
    /// Lets a write skip the lock.
    len: AtomicUsize,
}

impl Part {
    fn change<T>(&self, change: impl FnOnce(&mut HashMap<Place, Lease>) -> T) -> T {
        let mut leases = self.leases.lock();
        let outcome = change(&mut leases);
        self.len.store(leases.len(), Relaxed);
        outcome
    }
}

/// The tokens of `LEASE.GET` that may still store a value.
pub struct FillLeases([Part; PARTS]);

impl Default for FillLeases {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Part::default()))
    }
}

impl FillLeases {
    #[inline]
    fn part(&self, slot: u16) -> &Part {
        &self.0[usize::from(slot) % PARTS]
    }

    /// A token, unless somebody holds one already.
    pub fn claim(&self, place: Place, clock_ms: u64, for_ms: u64, chance: &Chance) -> Option<u64> {
        self.part(place.slot()).change(|leases| {
            if leases.get(&place).is_some_and(|lease| clock_ms < lease.until_ms) {
                return None;
            }
            if leases.len() >= MAX_PER_PART {
                let mut ends: Vec<u64> = leases.values().map(|lease| lease.until_ms).collect();
                let cutoff = clock_ms.max(*ends.select_nth_unstable(MAX_PER_PART / 4).1);
                leases.retain(|_, lease| lease.until_ms > cutoff);
            }
            let token = chance.draw();
            leases.insert(place, Lease { token, until_ms: clock_ms.saturating_add(for_ms) });
            Some(token)
        })
    }

    pub fn is_held(&self, place: Place, clock_ms: u64) -> bool {
        let part = self.part(place.slot());
        part.len.load(Relaxed) > 0 && part.leases.lock().get(&place).is_some_and(|lease| clock_ms < lease.until_ms)
    }

    /// Uses up a token. Returns whether it still held.
    pub fn redeem(&self, place: Place, token: u64, clock_ms: u64) -> bool {
        self.part(place.slot()).change(|leases| {
            let held = leases.get(&place).is_some_and(|lease| lease.token == token);
            held && leases.remove(&place).is_some_and(|lease| clock_ms < lease.until_ms)
        })
    }

    #[inline]
    pub fn void(&self, place: Place) {
        let part = self.part(place.slot());
        if part.len.load(Relaxed) > 0 {
            part.change(|leases| leases.remove(&place));
        }
    }

    pub fn void_slots(&self, void: impl Fn(Slot) -> bool) {
        for part in self.0.iter().filter(|part| part.len.load(Relaxed) > 0) {
            part.change(|leases| leases.retain(|place, _| !void(Slot::wrapping(place.slot()))));
        }
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Limits, Store};

    use super::*;

    #[test]
    fn the_table_is_bounded_and_keeps_the_newest_tokens() {
        let (store, leases) = (Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 0), FillLeases::default());
        let place = |index: u64| store.place(&index.to_be_bytes());
        let chance = Chance::seeded(0);
        let tokens: Vec<_> =
            (0..5000).map(|index| leases.claim(place(index), index, 60_000, &chance).unwrap()).collect();
        assert!(leases.part(0).len.load(Relaxed) <= MAX_PER_PART);
        assert!(!leases.redeem(place(0), tokens[0], 5000));
        assert!(leases.redeem(place(4999), tokens[4999], 5000));
        assert!(!leases.redeem(place(4998), tokens[4998], 64_998), "it has expired");
    }
}
