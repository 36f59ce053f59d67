//! Past 65,536 entries a store moves entries lazily, and its stripes report late. That must not show.

use std::collections::{BTreeMap, HashMap};

use ringcache_store::{Authority, Deadline, Limits, Policy, Store, footprint_bytes};

const ENTRIES: u64 = 80_000;
const VALUE: [u8; 60] = [0; 60];

fn store(policy: Policy) -> Store {
    let limits = Limits { max_bytes: ENTRIES * footprint_bytes(4, VALUE.len()), max_entries: None };
    let store = Store::with_seed(limits, |key| u16::from_le_bytes([key[0], key[1]]), [1, 2, 3]);
    store.set_policy(policy);
    store
}

/// A read, and a write if it missed. Returns whether it hit.
fn request(store: &Store, key: u32) -> bool {
    let bytes = key.to_le_bytes();
    let (key, mut session) = (store.key(&bytes), store.session(0, Authority::Own, ()));
    let is_hit = session.lock([key.place.slot()]).get(key).is_some();
    if !is_hit {
        session.lock([key.place.slot()]).put(key, &VALUE, Deadline::NEVER).unwrap();
        session.make_room();
    }
    is_hit
}

/// About Zipf's law, over fifty times the keys that fit.
fn skewed(seed: u64, requests: u64) -> impl Iterator<Item = u32> + Clone {
    (0..requests).map(move |n| {
        let mixed = (n + (seed << 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let share = ((mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 11) as f64 / (1u64 << 53) as f64;
        ((50 * ENTRIES) as f64).powf(share) as u32
    })
}

fn hits_of_exact_lru(keys: impl Iterator<Item = u32>) -> usize {
    let (mut used_at, mut by_age) = (HashMap::new(), BTreeMap::new());
    let is_hit = |&(now, key): &(usize, u32)| {
        let is_hit = used_at.insert(key, now).and_then(|before| by_age.remove(&before)).is_some();
        by_age.insert(now, key);
        if by_age.len() as u64 > ENTRIES {
            used_at.remove(&by_age.pop_first().unwrap().1);
        }
        is_hit
    };
    keys.enumerate().filter(is_hit).count()
}

#[test]
fn lazy_lru_hits_within_half_a_point_of_exact_lru() {
    const REQUESTS: u64 = 800_000;
    let (store, keys) = (store(Policy::Lru), skewed(0, REQUESTS));
    let (lazy, exact) = (keys.clone().filter(|&key| request(&store, key)).count(), hits_of_exact_lru(keys));
    assert!(store.stats().evictions > 2 * ENTRIES);
    assert!(lazy.abs_diff(exact) as u64 <= REQUESTS / 200, "{lazy} hits against {exact}");
}

#[test]
fn threads_keep_it_full_and_inside_its_limit_under_every_policy() {
    for policy in Policy::ALL {
        let (store, mut fresh) = (&store(policy), 1 << 30..);
        std::thread::scope(|scope| {
            for seed in 0..3 {
                scope.spawn(move || skewed(seed, 150_000).for_each(|key| _ = request(store, key)));
            }
        });
        let max_bytes = store.limits().max_bytes;
        for key in fresh.by_ref().take(200) {
            request(store, key);
            assert!(request(store, key), "{policy:?} evicted what it had just stored");
        }
        let bytes = store.stats().bytes;
        assert!((max_bytes / 100 * 99..=max_bytes).contains(&bytes), "{policy:?} holds {bytes} of {max_bytes}");
        store.reclaim();
        assert_eq!(store.used_bytes(), bytes);
    }
}

#[test]
fn a_key_that_is_only_marked_as_used_is_not_idle() {
    let store = store(Policy::Lru);
    (0..ENTRIES as u32 - 1000).for_each(|key| _ = request(&store, key));
    store.note_time(1000);
    assert!(request(&store, 0));
    store.note_time(600_000);
    let idle_ms = |key: u32| {
        let bytes = key.to_le_bytes();
        let key = store.key(&bytes);
        store.session(600_000, Authority::Own, ()).lock([key.place.slot()]).idle_ms(key).unwrap()
    };
    assert!(idle_ms(0) < idle_ms(1), "{} against {}", idle_ms(0), idle_ms(1));
}
