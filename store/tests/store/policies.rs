//! Each policy against a plain rendering of its description, with no stripes.

use std::collections::VecDeque;

use proptest::prelude::*;
use ringcache_store::{Authority, Deadline, GHOST_BYTES, Limits, Policy, Store, footprint_bytes};

fn store(policy: Policy, max_bytes: u64, max_entries: Option<u64>) -> Store {
    let store = Store::new(Limits { max_bytes, max_entries }, |key| u16::from_le_bytes([key[0], key[1]]));
    store.set_policy(policy);
    store
}

fn put(store: &Store, key: u32, value: &[u8]) {
    let bytes = key.to_le_bytes();
    let (key, mut session) = (store.key(&bytes), store.session(0, Authority::Own, ()));
    session.lock([key.place.slot()]).put(key, value, Deadline::NEVER).unwrap();
    session.make_room();
}

fn get(store: &Store, key: u32) -> Option<Vec<u8>> {
    let bytes = key.to_le_bytes();
    let key = store.key(&bytes);
    store.session(0, Authority::Own, ()).lock([key.place.slot()]).get(key).map(|entry| entry.value().into())
}

/// A read, and a write if it missed. Returns whether it hit.
fn request(store: &Store, key: u32) -> bool {
    get(store, key).ok_or_else(|| put(store, key, &[0; 60])).is_ok()
}

fn take(list: &mut VecDeque<u32>, key: u32) -> bool {
    list.iter().position(|&other| other == key).and_then(|index| list.remove(index)).is_some()
}

/// The cases of the paper's figure 4. The oldest key of a list is at its front.
#[derive(Default)]
struct Arc {
    t1: VecDeque<u32>,
    t2: VecDeque<u32>,
    b1: VecDeque<u32>,
    b2: VecDeque<u32>,
    p: f64,
}

impl Arc {
    fn replace(&mut self, in_b2: bool) {
        let t1 = self.t1.len() as f64;
        if t1 >= 1.0 && (t1 > self.p || in_b2 && t1 == self.p) || self.t2.is_empty() {
            self.b1.extend(self.t1.pop_front());
        } else {
            self.b2.extend(self.t2.pop_front());
        }
    }

    fn request(&mut self, key: u32, c: usize) -> bool {
        let (b1, b2) = (self.b1.len() as f64, self.b2.len() as f64);
        let hit = take(&mut self.t1, key) || take(&mut self.t2, key);
        if take(&mut self.b1, key) {
            self.p = (self.p + (b2 / b1).max(1.0)).min(c as f64);
            self.replace(false);
        } else if take(&mut self.b2, key) {
            self.p = (self.p - (b1 / b2).max(1.0)).max(0.0);
            self.replace(true);
        } else if !hit {
            let (l1, l2) = (self.t1.len() + self.b1.len(), self.t2.len() + self.b2.len());
            if self.t1.len() == c {
                self.t1.pop_front();
            } else if l1 + l2 >= c {
                if l1 == c {
                    self.b1.pop_front();
                } else if l1 + l2 == 2 * c {
                    self.b2.pop_front();
                }
                self.replace(false);
            }
            self.t1.push_back(key);
            return false;
        }
        self.t2.push_back(key);
        hit
    }
}

/// Keys with their uses, the oldest at the front.
#[derive(Default)]
struct S3Fifo {
    small: VecDeque<(u32, u8)>,
    main: VecDeque<(u32, u8)>,
    ghosts: VecDeque<u32>,
}

impl S3Fifo {
    fn request(&mut self, key: u32, c: usize) -> bool {
        if let Some((_, uses)) = self.small.iter_mut().chain(&mut self.main).find(|(other, _)| *other == key) {
            *uses = (*uses + 1).min(3);
            return true;
        }
        let overflows = self.small.len() + self.main.len() < c && self.small.len() >= c / 10;
        let to_main = take(&mut self.ghosts, key) || overflows;
        if to_main { &mut self.main } else { &mut self.small }.push_back((key, 0));
        let mut is_new = true;
        while self.small.len() + self.main.len() > c {
            // The new key is not counted in the small queue, and is never the one to go.
            let small = self.small.len() - usize::from(!to_main);
            let main_is_blocked = is_new && self.main[0].0 == key;
            if main_is_blocked && small == 0 {
                self.main[0].1 = 3;
                is_new = false;
            } else if small >= c / 10 || main_is_blocked {
                match self.small.pop_front().unwrap() {
                    (key, 2..) => self.main.push_back((key, 0)),
                    (key, _) => self.ghosts.push_back(key),
                }
            } else if let (key, uses @ 1..) = self.main.pop_front().unwrap() {
                self.main.push_back((key, uses - 1));
            }
        }
        self.ghosts.drain(..self.ghosts.len().saturating_sub(c - c / 10));
        false
    }
}

/// Keys with their count and the request that last used them.
#[derive(Default)]
struct Lfu {
    entries: Vec<(u32, u64, u64)>,
    now: u64,
}

impl Lfu {
    fn request(&mut self, key: u32, c: usize) -> bool {
        self.now += 1;
        let period = (4 * self.entries.len() as u64).max(256);
        let faded = |&(_, count, used): &(u32, u64, u64)| count.saturating_sub((self.now - used) / period);
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.0 == key) {
            *entry = (key, (faded(entry) + 1).min(15), self.now);
            return true;
        }
        if self.entries.len() == c {
            let victim = self.entries.iter().min_by_key(|entry| (faded(entry), entry.2)).unwrap().0;
            self.entries.retain(|entry| entry.0 != victim);
        }
        self.entries.push((key, 0, self.now));
        false
    }
}

fn agrees(policy: Policy, capacity: usize, keys: &[u32], mut model: impl FnMut(u32, usize) -> bool) {
    let store = store(policy, 1 << 30, Some(capacity as u64));
    for (index, &key) in keys.iter().enumerate() {
        assert_eq!(request(&store, key), model(key, capacity), "{policy:?}, request {index}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn every_request_hits_or_misses_as_described(
        capacity in 20..100usize,
        keys in prop::collection::vec(prop_oneof![0..20u32, 0..150u32, 0..600u32], 500..3000),
    ) {
        let (mut arc, mut s3fifo, mut lfu) = (Arc::default(), S3Fifo::default(), Lfu::default());
        agrees(Policy::Arc, capacity, &keys, |key, c| arc.request(key, c));
        agrees(Policy::S3Fifo, capacity, &keys, |key, c| s3fifo.request(key, c));
        agrees(Policy::Lfu, capacity, &keys, |key, c| lfu.request(key, c));
    }
}

#[test]
fn only_lru_loses_its_favourites_to_a_scan_and_every_policy_lets_old_ones_go() {
    for policy in Policy::ALL {
        let store = store(policy, 1 << 30, Some(100));
        let hits = |keys: std::ops::Range<u32>| keys.filter(|&key| request(&store, key)).count();
        (0..20).for_each(|_| _ = hits(0..80));
        hits(1000..1300);
        let kept = hits(0..80);
        assert!(if policy == Policy::Lru { kept == 0 } else { kept >= 70 }, "{policy:?} kept {kept}");
        (0..200).for_each(|_| _ = hits(2000..2080));
        assert_eq!(hits(2000..2080), 80, "{policy:?}");
    }
}

#[test]
fn ghosts_take_the_place_of_entries_and_go_with_the_policy() {
    let entry_bytes = footprint_bytes(4, 60);
    for policy in [Policy::Arc, Policy::S3Fifo] {
        let store = store(policy, 1000 * entry_bytes, None);
        for key in 0..5000 {
            (0..1 + key % 2 * 2).for_each(|_| _ = request(&store, key));
            assert!(store.stats().bytes <= 1000 * entry_bytes);
        }
        let stats = store.stats();
        assert!(stats.ghosts > 100 && stats.entries < 1000, "{stats:?}");
        assert_eq!(stats.bytes, stats.entries * entry_bytes + stats.ghosts * GHOST_BYTES);

        store.set_policy(Policy::Lru);
        (0..2).for_each(|_| assert!(store.session(0, Authority::Own, ()).evict(u64::MAX)));
        assert_eq!((store.stats().entries, store.stats().ghosts), (stats.entries, 0));
    }
}

#[test]
fn a_write_never_evicts_itself() {
    for policy in Policy::ALL {
        let store = store(policy, footprint_bytes(4, 10_000), None);
        for (key, value_bytes) in (0..3000).zip([60; 299].into_iter().chain([10_000]).cycle()) {
            put(&store, key, &vec![1; value_bytes]);
            assert!((0..3).all(|_| get(&store, key).is_some()), "{policy:?} lost key {key}");
        }
    }
}

#[test]
fn entries_that_the_heap_moves_keep_their_values() {
    for policy in Policy::ALL {
        let store = store(policy, 4 << 20, None);
        let value = |key: u32| key.to_be_bytes().repeat([5, 100, 400][key as usize / 60_000]);
        // Few slots, so that each stripe in use has many pages.
        let keys = (0..180_000u32).step_by(2).map(|n| ((n << 14) | ((n >> 1) & 3), n));
        for (key, n) in keys.clone() {
            put(&store, key, &value(n));
            get(&store, ((n / 64 * 2) << 14) | ((n / 64) & 3));
        }
        let kept = keys.filter(|&(key, n)| get(&store, key).inspect(|found| assert_eq!(*found, value(n))).is_some());
        assert_eq!(kept.count() as u64, store.stats().entries);
    }
}

#[test]
fn a_large_cache_keeps_a_hot_key_that_it_does_not_move_at_each_use() {
    const ENTRIES: u32 = 70_000;
    for policy in [Policy::Lru, Policy::Lfu, Policy::Arc] {
        let store = store(policy, u64::MAX, Some(ENTRIES.into()));
        (0..ENTRIES).for_each(|key| put(&store, key, b"old"));
        for key in ENTRIES..3 * ENTRIES {
            assert!(get(&store, ENTRIES - 1).is_some(), "{policy:?} lost the hot key at {key}");
            put(&store, key, b"new");
        }
        assert_eq!((get(&store, 0), get(&store, 3 * ENTRIES - 1)), (None, Some(b"new".into())), "{policy:?}");
    }
}
