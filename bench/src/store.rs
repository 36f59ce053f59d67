//! The store with no server around it, used as the server uses it for a pipeline.

use std::{hint::black_box, thread, time::Instant};

use ringcache_store::{Authority, Deadline, Limits, Policy, Store};
use ringcache_topology::Slot;

use crate::{
    load::{KEYS, VALUE_BYTES, in_turns, key},
    report::{Table, thousands},
    servers::ROOMY,
};

const OPERATIONS: u64 = 2_000_000;
const ZIPF_EXPONENT: f64 = 0.99;
/// The last of each batch is a write.
const BATCH: usize = 16;

type Name = [u8; 16];

fn name(number: u64) -> Name {
    key(number).into_bytes().try_into().expect("a key of 16 bytes")
}

fn zipf(keys: u64, operations: u64) -> Vec<Name> {
    let mut total = 0.0;
    let add = |rank: u64| {
        total += (rank as f64).powf(-ZIPF_EXPONENT);
        total
    };
    let cumulative: Vec<f64> = (1..=keys).map(add).collect();
    let rank = |point: f64| cumulative.partition_point(|&sum| sum < point) as u64;
    // The factor is a prime, so that popular keys are not neighbours in memory.
    (0..operations).map(|_| name(rank(rand::random::<f64>() * total) * 7919 % keys)).collect()
}

fn filled(policy: Policy, keys: u64) -> Store {
    let store = Store::new(Limits { max_bytes: ROOMY, max_entries: None }, |key| Slot::of(key).number());
    store.set_policy(policy);
    for name in (0..keys).map(name) {
        let (key, mut session) = (store.key(&name), store.session(0, Authority::Own, ()));
        session.lock([key.place.slot()]).put(key, &[0; VALUE_BYTES], Deadline::NEVER).expect("room");
    }
    store
}

fn work(store: &Store, names: &[Name], prefetch: bool) {
    let mut reply = Vec::new();
    for batch in names.as_chunks::<BATCH>().0 {
        let keys = batch.each_ref().map(|name| store.key(name));
        if prefetch {
            store.prefetch(keys.map(|key| key.place));
        }
        let (mut session, [reads @ .., write]) = (store.session(0, Authority::Own, ()), keys);
        for key in reads {
            reply.extend_from_slice(&session.lock([key.place.slot()]).get(key).expect("a stored key").value());
        }
        session.lock([write.place.slot()]).put(write, &[1; VALUE_BYTES], Deadline::NEVER).expect("room");
        session.make_room();
        black_box(&mut reply).clear();
    }
}

/// Operations a second, of a thread for each of the stores together.
fn rate(stores: &[&Store], names: &[Name], prefetch: bool) -> f64 {
    let started = Instant::now();
    thread::scope(|scope| {
        for (store, names) in stores.iter().zip(names.chunks(names.len().div_ceil(stores.len()))) {
            scope.spawn(move || work(store, names, prefetch));
        }
    });
    names.len() as f64 / started.elapsed().as_secs_f64()
}

pub fn run(scale_down: u64) -> Table {
    let (keys, operations) = (KEYS / scale_down, OPERATIONS / scale_down);
    let mut table = Table::with_ratio(&["Operations a second", "With", "Without"]);
    let names = zipf(keys, operations);
    for policy in Policy::ALL {
        let [store, other] = [(); 2].map(|()| filled(policy, keys));
        let rates: [f64; 2] = in_turns(|turn| rate(&[&store, [&store, &other][turn]], &names, true)).rates();
        let name = format!("Two threads that share a store, Zipf keys, {}", format!("{policy:?}").to_uppercase());
        table.compare(&name.replace("ADAPTIVE", "Adaptive"), rates.map(thousands), rates[0] / rates[1]);
    }
    let store = filled(Policy::Lru, keys);
    let names: Vec<_> = (0..operations).map(|_| name(rand::random_range(0..keys))).collect();
    let rates: [f64; 2] = in_turns(|turn| rate(&[&store], &names, turn == 0)).rates();
    table.compare("Prefetching, uniform keys, LRU", rates.map(thousands), rates[0] / rates[1]);
    table
}
