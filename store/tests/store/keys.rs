use std::{collections::HashMap, thread};

use ringcache_store::{
    Authority, Deadline, Limits, MAX_KEY_BYTES, MAX_VALUE_BYTES, Policy, PutError, ScanCursor, Store, footprint_bytes,
};

const ROOMY: Limits = Limits { max_bytes: 1 << 30, max_entries: None };

fn put(store: &Store, key: &[u8], value: &[u8], deadline: Deadline) -> Result<(), PutError> {
    let key = store.key(key);
    let mut session = store.session(0, Authority::Own, ());
    session.lock([key.place.slot()]).put(key, value, deadline)?;
    session.make_room();
    Ok(())
}

#[test]
fn a_small_entry_has_34_bytes_of_overhead() {
    assert_eq!(footprint_bytes(16, 64), 114);
}

#[test]
fn takes_keys_and_values_up_to_the_limits() {
    let store = Store::new(ROOMY, |_| 0);
    let (key, value) = (vec![1; MAX_KEY_BYTES + 1], vec![2; MAX_VALUE_BYTES + 1]);
    assert_eq!(put(&store, &key, b"", Deadline::NEVER), Err(PutError::KeyTooLong));
    assert_eq!(put(&store, b"", &value, Deadline::NEVER), Err(PutError::ValueTooLong));
    put(&store, &key[1..], &value[1..], Deadline::NEVER).unwrap();
    let mut session = store.session(0, Authority::Own, ());
    assert!(session.lock([0]).get(store.key(&key[1..])).unwrap().value() == &value[1..]);
}

#[test]
fn a_scan_sees_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let store = Store::new(ROOMY, |_| 7);
    (0..500u32).for_each(|n| put(&store, &n.to_be_bytes(), b"", Deadline::NEVER).unwrap());
    let mut seen: HashMap<Vec<u8>, u32> = HashMap::new();
    let mut cursor = Some(ScanCursor::default());
    for round in 0.. {
        let Some(from) = cursor else { break };
        let mut session = store.session(10, Authority::Own, ());
        let mut visits = 0;
        cursor = session.scan(7, from, |entry| {
            *seen.entry(entry.key().into()).or_default() += 1;
            visits += 1;
            visits < 40
        });
        if round % 2 == 0 {
            (0..3000u64).for_each(|n| put(&store, &n.to_be_bytes(), b"", Deadline(1)).unwrap());
        } else {
            assert!(session.sweep(7, &mut 10_000));
        }
    }
    assert!((0..500u32).all(|n| seen.get(&n.to_be_bytes()[..]) == Some(&1)));
}

#[test]
fn a_replica_hides_an_expired_key_and_keeps_it() {
    let store = Store::new(ROOMY, |_| 0);
    put(&store, b"key", b"value", Deadline(5)).unwrap();
    assert!(store.session(6, Authority::Borrowed, ()).lock([0]).get(store.key(b"key")).is_none());
    assert_eq!(store.stats().entries, 1);
}

#[test]
fn threads_keep_the_limit_and_never_see_half_a_transaction() {
    Policy::ALL.into_iter().for_each(share_between_threads);
}

fn share_between_threads(policy: Policy) {
    let store = Store::new(Limits { max_bytes: 1 << 20, max_entries: Some(300) }, |key| key[0].into());
    store.set_policy(policy);
    let pair = [store.key(b"\x01pair"), store.key(b"\x02pair")];
    thread::scope(|scope| {
        for thread in 0..4u32 {
            let store = &store;
            scope.spawn(move || {
                for n in (thread..40_000).step_by(4) {
                    put(store, &n.to_le_bytes(), &[0; 40], Deadline::NEVER).unwrap();
                    let mut session = store.session(0, Authority::Own, ());
                    let mut txn = session.lock([2, 1]);
                    let [a, b] = pair.map(|key| txn.get(key).map(|entry| entry.value().to_vec()));
                    // Either key alone may have been evicted.
                    assert!(a == b || a.is_none() || b.is_none());
                    pair.into_iter().for_each(|key| txn.put(key, &n.to_le_bytes(), Deadline::NEVER).unwrap());
                }
            });
        }
    });
    assert!(store.session(0, Authority::Own, ()).evict(u64::MAX));
    let entries: usize = (0..256).map(|slot| store.slot_len(slot)).sum();
    assert_eq!(store.stats().entries, entries as u64);
    assert!((290..=300).contains(&entries), "{entries}");
}

#[test]
fn a_watch_holds_until_its_key_changes_or_expires() {
    let store = Store::new(ROOMY, |_| 0);
    let key = store.key(b"key");
    let watch = || store.session(0, Authority::Own, ()).lock([0]).watch(key);
    let holds = |token, now_ms| store.session(now_ms, Authority::Own, ()).lock([0]).is_unchanged(key, token);

    let absent = watch();
    put(&store, b"other", b"", Deadline::NEVER).unwrap();
    assert!(holds(absent, 0));
    put(&store, b"key", b"", Deadline(5)).unwrap();
    let present = watch();
    assert!(!holds(absent, 0));
    assert!(holds(present, 5));
    assert!(!holds(present, 6));
}
