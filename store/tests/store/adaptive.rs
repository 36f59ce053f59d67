//! Adaptive's hit ratio on generated workloads, and the memory of its history.

use ringcache_store::{Authority, Deadline, Limits, Policy, Store, footprint_bytes};

const VALUE: [u8; 60] = [0; 60];

fn spread(key: &[u8]) -> u16 {
    (u32::from_le_bytes(key.try_into().unwrap()).wrapping_mul(0x9E37_79B9) >> 18) as u16
}

fn store(policy: Policy, limits: Limits, slot_of: fn(&[u8]) -> u16) -> Store {
    let store = Store::new(limits, slot_of);
    store.set_policy(policy);
    store
}

fn entries(capacity: u64) -> Limits {
    Limits { max_bytes: 1 << 30, max_entries: Some(capacity) }
}

/// Reads each key, and writes it if it missed. Returns the percentage that hit.
fn replay(store: &Store, keys: impl IntoIterator<Item = u32>) -> f64 {
    let (mut session, mut hits, mut requests) = (store.session(0, Authority::Own, ()), 0, 0);
    for bytes in keys.into_iter().map(u32::to_le_bytes) {
        let key = store.key(&bytes);
        let mut txn = session.lock([key.place.slot()]);
        match txn.get(key) {
            Some(_) => hits += 1,
            None => txn.put(key, &VALUE, Deadline::NEVER).unwrap(),
        }
        drop(txn);
        session.make_room();
        requests += 1;
    }
    100.0 * f64::from(hits) / f64::from(requests)
}

#[track_caller]
fn reaches(percent: f64, keys: impl IntoIterator<Item = u32>) {
    let reached = replay(&store(Policy::Adaptive, entries(500), spread), keys);
    assert!(reached >= percent, "{reached}");
}

fn looping(first: u32, length: u32, rounds: u32) -> impl Iterator<Item = u32> + Clone {
    (0..length * rounds).map(move |n| first + n % length)
}

/// New keys in order, each followed by the one that came `distance` before it.
fn twice(first: u32, distance: u32) -> impl Iterator<Item = u32> + Clone {
    (0..100_000).flat_map(move |n: u32| [Some(n), n.checked_sub(distance)]).flatten().map(move |n| first + n)
}

/// Keys below 50,000 whose popularity falls about as the inverse of their rank.
fn skewed(requests: usize) -> impl Iterator<Item = u32> + Clone {
    let states =
        std::iter::successors(Some(1u64), |it| Some(it.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1)));
    states.take(requests).map(|state| 50_000f64.powf((state >> 11) as f64 / (1u64 << 53) as f64) as u32)
}

#[test]
fn keeps_a_part_of_a_loop_that_is_longer_than_the_cache() {
    reaches(47.0, looping(0, 1011, 500));
    reaches(80.0, looping(0, 550, 200));
}

#[test]
fn widens_its_window_for_keys_that_are_asked_for_twice() {
    reaches(45.0, twice(0, 200));
    reaches(45.0, twice(0, 350));
}

#[test]
fn follows_a_workload_that_changes_on_the_way() {
    reaches(40.0, twice(0, 200).chain(looping(1 << 20, 1011, 500)).chain(twice(2 << 20, 200)));
}

#[test]
fn learns_as_well_when_all_keys_share_a_slot() {
    let keys = twice(0, 200).take(40_000).chain(looping(1 << 20, 1011, 150));
    let reached = replay(&store(Policy::Adaptive, entries(500), |_| 0), keys);
    assert!(reached >= 40.0, "{reached}");
}

#[test]
fn stays_within_a_point_of_the_best_fixed_policy() {
    let steady: Vec<_> = skewed(100_000).collect();
    let shifting = steady.iter().zip(0..).map(|(key, n)| key + n / 20_000 * 100_000).collect();
    let favouring_the_newest = steady.iter().zip(0..).map(|(key, n)| 100_000 + n / 5 - key).collect();
    for keys in [steady, shifting, favouring_the_newest] {
        let ratios = Policy::ALL.map(|policy| replay(&store(policy, entries(1000), spread), keys.iter().copied()));
        assert!(ratios.iter().all(|other| ratios[Policy::Adaptive as usize] >= other - 1.0), "{ratios:?}");
    }
}

#[test]
fn the_history_counts_toward_the_limit_and_goes_when_it_is_of_no_use() {
    const LIMIT: u64 = 1 << 20;
    let store = store(Policy::Adaptive, Limits { max_bytes: LIMIT, max_entries: None }, spread);
    let evict = || assert!(store.session(0, Authority::Own, ()).evict(u64::MAX));
    replay(&store, 0..1000);
    assert_eq!(store.history_bytes(), 0, "a cache with room to spare needs none");

    replay(&store, 1000..50_000);
    let (stats, full_history) = (store.stats(), store.history_bytes());
    assert_eq!(stats.bytes, stats.entries * footprint_bytes(4, VALUE.len()) + full_history);
    assert!(stats.bytes <= LIMIT && (8 * stats.entries..16 * stats.entries).contains(&full_history), "{stats:?}");

    store.set_limits(Limits { max_bytes: LIMIT / 8, max_entries: None });
    (0..2).for_each(|_| evict());
    assert!(store.history_bytes() < full_history / 3 && store.stats().entries > stats.entries / 10);

    store.set_policy(Policy::Lru);
    evict();
    assert_eq!(store.history_bytes(), 0);
}
