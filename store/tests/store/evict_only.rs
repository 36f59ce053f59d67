//! Evicting only keys that have a deadline, under every policy.

use ringcache_store::{Authority, Deadline, Demand, Effect, Limits, OverCapacity, Policy, Store, footprint_bytes};

const VALUE: [u8; 60] = [7; 60];
const LATER: Deadline = Deadline(1 << 40);
const CAPACITY: u32 = 1000;

fn limit_in_bytes(entries: u32) -> Limits {
    Limits { max_bytes: u64::from(entries) * footprint_bytes(4, VALUE.len()), max_entries: None }
}

/// A store for each policy and each kind of limit.
fn stores() -> impl Iterator<Item = Store> {
    let limits = [limit_in_bytes(CAPACITY), Limits { max_bytes: 1 << 30, max_entries: Some(CAPACITY.into()) }];
    Policy::ALL.into_iter().flat_map(move |policy| {
        limits.map(|limits| {
            let store = Store::new(limits, |key| u16::from_le_bytes([key[0], key[1]]));
            store.set_policy(policy);
            store.set_evict_only_expiring(true);
            store
        })
    })
}

fn put_value(store: &Store, key: u32, value: &[u8], deadline: Deadline) -> Result<(), OverCapacity> {
    let bytes = key.to_le_bytes();
    let (key, mut session) = (store.key(&bytes), store.session(0, Authority::Own, ()));
    let mut txn = session.lock([key.place.slot()]);
    txn.check_capacity([(key, Demand::String(value.len()))])?;
    txn.put(key, value, deadline).unwrap();
    drop(txn);
    session.make_room();
    Ok(())
}

fn fill(store: &Store, keys: std::ops::Range<u32>, deadline: Deadline) {
    keys.for_each(|key| put_value(store, key, &VALUE, deadline).unwrap());
}

fn set_deadline(store: &Store, key: u32, deadline: Deadline) -> bool {
    let bytes = key.to_le_bytes();
    let key = store.key(&bytes);
    store.session(0, Authority::Own, ()).lock([key.place.slot()]).set_deadline(key, deadline)
}

fn held(store: &Store, keys: std::ops::Range<u32>) -> usize {
    let is_held = |bytes: &[u8; 4]| {
        let key = store.key(bytes);
        store.session(0, Authority::Own, ()).lock([key.place.slot()]).peek(key).is_some()
    };
    keys.map(u32::to_le_bytes).filter(is_held).count()
}

/// Writes each of many expiring keys three times, so that every policy prefers them to keys that were written once.
fn flood(store: &Store, first: u32) {
    (0..30 * CAPACITY).for_each(|n| put_value(store, first + n / 3, &VALUE, LATER).unwrap());
}

#[test]
fn keys_with_no_deadline_stay_and_fill_the_cache_to_its_limit() {
    for store in stores() {
        fill(&store, 0..500, Deadline::NEVER);
        flood(&store, 10_000);
        fill(&store, 500..CAPACITY, Deadline::NEVER);
        assert!(store.session(0, Authority::Own, ()).evict(u64::MAX));
        assert_eq!((held(&store, 0..CAPACITY), store.stats().entries), (1000, 1000), "{:?}", store.policy());
        assert!(store.stats().bytes <= store.limits().max_bytes);

        assert_eq!(put_value(&store, 5000, &VALUE, Deadline::NEVER), Err(OverCapacity));
        assert_eq!(put_value(&store, 5000, &VALUE, LATER), Err(OverCapacity));
        assert_eq!(put_value(&store, 0, &VALUE, Deadline::NEVER), Ok(()));
        assert!(set_deadline(&store, 1, LATER));
        assert_eq!(put_value(&store, 5000, &VALUE, Deadline::NEVER), Ok(()));
        assert_eq!((held(&store, 1..2), held(&store, 0..CAPACITY)), (0, 999));
    }
}

#[test]
fn a_key_changes_sides_with_its_deadline() {
    for store in stores() {
        fill(&store, 0..300, Deadline::NEVER);
        fill(&store, 300..500, LATER);
        (0..100).for_each(|key| assert!(set_deadline(&store, key, LATER)));
        fill(&store, 100..200, LATER);
        // As a replica learns of it.
        let keys: Vec<_> = (200..300u32).map(u32::to_le_bytes).collect();
        let effects = keys.iter().map(|key| Effect::SetDeadline { key, deadline: LATER });
        store.session(0, Authority::Borrowed, ()).apply(effects);
        (300..400).for_each(|key| assert!(set_deadline(&store, key, Deadline::NEVER)));
        fill(&store, 400..500, Deadline::NEVER);

        fill(&store, 1000..1800, Deadline::NEVER);
        assert!(store.session(0, Authority::Own, ()).evict(u64::MAX));
        assert_eq!((held(&store, 0..300), held(&store, 300..500)), (0, 200), "{:?}", store.policy());
    }
}

#[test]
fn switching_it_keeps_the_data_and_changes_what_may_go() {
    for store in stores() {
        store.set_evict_only_expiring(false);
        fill(&store, 0..700, Deadline::NEVER);
        store.set_evict_only_expiring(true);
        flood(&store, 10_000);
        assert_eq!(held(&store, 0..700), 700, "{:?}", store.policy());

        let entries = store.stats().entries;
        store.set_evict_only_expiring(false);
        assert_eq!(store.stats().entries, entries);
        flood(&store, 100_000);
        assert!(held(&store, 0..700) < 100, "{:?}", store.policy());
    }
}

#[test]
fn eviction_takes_bounded_steps_and_ends_when_nothing_may_go() {
    for store in stores() {
        store.set_evict_only_expiring(false);
        fill(&store, 0..800, Deadline::NEVER);
        store.set_evict_only_expiring(true);
        store.set_limits(limit_in_bytes(10));
        let steps = (1..100).find(|_| store.session(0, Authority::Own, ()).evict(1000));
        assert!(steps.is_some_and(|steps| steps > 10), "{steps:?}");
        assert!(store.session(0, Authority::Own, ()).evict(u64::MAX));
        assert_eq!(store.stats().entries, 800);

        assert_eq!(put_value(&store, 0, &[0; 100], Deadline::NEVER), Err(OverCapacity));
        assert_eq!(put_value(&store, 0, b"shorter", Deadline::NEVER), Ok(()));
    }
}

#[test]
fn the_earlier_writes_of_a_transaction_take_room() {
    for store in stores() {
        let mut session = store.session(0, Authority::Own, ());
        let mut txn = session.lock(0..64);
        let stored = (0..2 * CAPACITY).map(u32::to_le_bytes).take_while(|bytes| {
            let key = store.key(bytes);
            txn.check_capacity([(key, Demand::String(VALUE.len()))]).is_ok()
                && txn.put(key, &VALUE, Deadline::NEVER).is_ok()
        });
        assert_eq!(stored.count(), CAPACITY as usize);
    }
}
