//! Compressed strings behave as plain ones do, in less memory.

use std::{collections::BTreeMap, sync::Arc};

use proptest::prelude::*;
use ringcache_store::{Authority, Deadline, Dictionary, Limits, Recompression, Store};

fn store() -> Store {
    let store =
        Store::new(Limits { max_bytes: 64 << 20, max_entries: None }, |key| key.iter().map(|&it| u16::from(it)).sum());
    store.set_compression(true);
    store
}

fn scrambled(number: u64) -> u64 {
    let mixed = (number + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (mixed ^ mixed >> 31).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 8
}

fn order(number: u64) -> Vec<u8> {
    let (total, state) = (scrambled(number) % 9999, ["packed", "shipped", "returned"][number as usize % 3]);
    format!(
        r#"{{"orderId":{number},"state":"{state}","currency":"EUR","totalCents":{total},"shipping":{{"carrier":"parcel service","insured":false,"signatureRequired":true}},"payment":{{"method":"card","captured":true}},"notes":null}}"#
    )
    .into()
}

fn page(number: u64) -> Vec<u8> {
    format!(
        "<article class='teaser wide'><header><h2><a href='/news/{number}'>Read the whole story</a></h2></header><footer>\
         Seen by {} visitors. Share it, print it, or subscribe to our weekly letter.</footer></article>",
        scrambled(number) % 999
    )
    .into()
}

fn noise(number: u64) -> Vec<u8> {
    (0..300).map(|at| scrambled(number * 300 + at) as u8).collect()
}

fn fill(store: &Store, count: u64, value: fn(u64) -> Vec<u8>) {
    let mut session = store.session(0, Authority::Own, ());
    for number in 0..count {
        let name = number.to_string();
        let key = store.key(name.as_bytes());
        session.lock([key.place.slot()]).put(key, &value(number), Deadline::NEVER).unwrap();
    }
}

fn read(store: &Store, number: u64) -> Option<Vec<u8>> {
    let name = number.to_string();
    let key = store.key(name.as_bytes());
    store.session(0, Authority::Own, ()).lock([key.place.slot()]).peek(key).map(|entry| entry.value().into())
}

fn recompress(store: &Store, dictionary: &Arc<Dictionary>) {
    let mut rest = Some(Recompression::default());
    while let Some(from) = rest {
        rest = store.recompress(dictionary, from);
    }
    store.free_dictionaries();
}

/// Returns whether the store has got a new dictionary.
fn train(store: &Store) -> bool {
    let new = store.sample(0).improve_on(store.dictionary().as_deref());
    new.map(|new| recompress(store, &store.adopt(new).unwrap())).is_some()
}

#[test]
fn values_shrink_and_follow_a_change_of_their_shape_and_dictionaries_go_with_them() {
    let store = store();
    let mut earlier = Vec::new();
    for value in [order, page] {
        fill(&store, 20_000, value);
        let before = store.stats().bytes;
        assert!(train(&store) && !train(&store));
        assert!(store.stats().bytes < before * 6 / 10, "{} of {before}", store.stats().bytes);
        assert!((0..20_000).all(|number| read(&store, number) == Some(value(number))));
        assert!(earlier.iter().all(|dictionary: &std::sync::Weak<_>| dictionary.strong_count() == 0));
        earlier.extend(store.dictionary().as_ref().map(Arc::downgrade));
    }

    store.set_compression(false);
    store.free_dictionaries();
    assert_eq!(read(&store, 7), Some(page(7)));
    fill(&store, 20_000, |_| b"short".into());
    store.free_dictionaries();
    assert!(store.dictionary().is_none());
    assert_eq!(store.saved_bytes(), 0);
}

#[test]
fn values_that_do_not_compress_get_no_dictionary_and_stay_plain_under_one() {
    let store = store();
    fill(&store, 5000, noise);
    assert!(!train(&store));
    fill(&store, 20_000, order);
    assert!(train(&store));
    fill(&store, 20_000, noise);
    assert_eq!(store.saved_bytes(), 0);
}

#[test]
fn among_random_values_the_others_get_a_dictionary_if_that_saves_a_tenth_of_the_whole() {
    let (half, few) = (store(), store());
    fill(&half, 20_000, |number| if number % 2 == 0 { order(number) } else { noise(number) });
    fill(&few, 20_000, |number| if number % 20 == 0 { order(number) } else { noise(number) });
    assert_eq!((train(&half), train(&few)), (true, false));
    assert_eq!((read(&half, 6), read(&half, 7)), (Some(order(6)), Some(noise(7))));
}

#[test]
fn compressing_again_keeps_the_order_of_eviction_and_the_watches() {
    let store = store();
    fill(&store, 20_000, order);
    let (mut session, key) = (store.session(0, Authority::Own, ()), store.key(b"19999"));
    let token = session.lock([key.place.slot()]).watch(key);
    assert!(train(&store));
    assert!(session.lock([key.place.slot()]).is_unchanged(key, token));
    store.set_limits(Limits { max_bytes: 64 << 20, max_entries: Some(10_000) });
    while !session.evict(1 << 20) {}
    assert!((0..9900).all(|number| read(&store, number).is_none()));
    assert!((10_100..20_000).all(|number| read(&store, number).is_some()));
}

#[test]
fn what_is_no_dictionary_is_refused() {
    let store = store();
    fill(&store, 20_000, order);
    assert!(train(&store));
    let bytes = store.dictionary().unwrap().bytes().to_vec();
    for wrong in
        [&[][..], &bytes[..6], &bytes[..40], &bytes[1..], &bytes.repeat(Dictionary::MAX_BYTES / bytes.len() + 1)]
    {
        assert!(Dictionary::from_bytes(wrong).is_none());
    }
}

#[test]
fn every_change_to_a_string_gives_what_it_gives_without_compression() {
    let dictionaries = [order, page].map(|value| {
        let store = store();
        fill(&store, 20_000, value);
        store.sample(0).improve_on(None).unwrap().bytes().to_vec()
    });
    let step = (0..7u8, 0..3u8, 0..2u8, 0..400usize);
    proptest!(ProptestConfig::with_cases(32), |(steps in prop::collection::vec(step, 1..100))| {
        let (store, mut model) = (store(), BTreeMap::<(u8, u8), Vec<u8>>::new());
        for (action, name, db, number) in steps {
            let mut session = store.session(0, Authority::Own, ());
            let (names, mut txn) = ([name, (name + 1) % 3], session.lock_all());
            let (key, other) = (store.key(&names[..1]).in_db(db), store.key(&names[1..]));
            match action {
                0 | 1 => {
                    let value = [order, page, noise][number % 3](number as u64);
                    txn.put(key, &value, Deadline::NEVER).unwrap();
                    model.insert((db, name), value);
                }
                2 => {
                    txn.write_at(key, number, b"x", Deadline::NEVER).unwrap();
                    let value = model.entry((db, name)).or_default();
                    value.resize(value.len().max(number + 1), 0);
                    value[number] = b'x';
                }
                3 => {
                    txn.rename(key, other).unwrap();
                    model.remove(&(db, name)).map(|value| model.insert((0, names[1]), value));
                }
                4 => {
                    txn.begin_undo();
                    txn.write_at(key, 0, b"undone", Deadline::NEVER).unwrap();
                    txn.remove(other);
                    txn.rollback();
                }
                _ => {
                    drop(txn);
                    recompress(&store, &store.adopt(Dictionary::from_bytes(&dictionaries[number % 2]).unwrap()).unwrap());
                    txn = session.lock_all();
                }
            }
            for (&(db, name), value) in &model {
                let entry = txn.peek(store.key(&[name]).in_db(db)).unwrap();
                prop_assert_eq!((&*entry.value(), entry.value_len()), (&value[..], value.len()));
            }
        }
        let mut session = store.session(0, Authority::Own, ());
        (0..3).for_each(|slot| session.lock([slot]).clear_slot(slot));
        drop(session);
        store.set_compression(false);
        store.free_dictionaries();
        prop_assert_eq!((store.stats().bytes, store.saved_bytes()), (0, 0));
    });
}
