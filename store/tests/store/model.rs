//! The store against a list that anyone can see is an LRU cache, and against a replica fed from its journal.
//!
//! Under the other policies the list evicts what the store chose, and checks that the store had to. Their choices are
//! checked in `policies.rs`.

use std::collections::BTreeMap;

use proptest::prelude::*;
use ringcache_store::{
    Authority, Deadline, Effect, GHOST_BYTES, Journal, Limits, Policy, PutError, ScanCursor, Stats, Store,
    footprint_bytes,
};

/// Few slots, so that tables grow, overflow and shrink. Two of them share a stripe.
const USED_SLOTS: [u16; 4] = [0, 1, 64, 16383];

fn slot_of(key: &[u8]) -> u16 {
    USED_SLOTS[usize::from(key[0]) % USED_SLOTS.len()]
}

#[derive(Clone, Debug)]
enum Op {
    Get(Vec<u8>),
    Peek(Vec<u8>),
    Put(Vec<u8>, Vec<u8>, Option<u64>),
    Expire(Vec<u8>, Option<u64>),
    Remove(Vec<u8>),
    Clear(u16),
    Sweep,
    Wait(u64),
    Limit(Limits),
    Switch(Policy),
}

fn limits() -> impl Strategy<Value = Limits> {
    (500..40_000u64, prop::option::of(1..200u64)).prop_map(|(max_bytes, max_entries)| Limits { max_bytes, max_entries })
}

fn op() -> impl Strategy<Value = Op> {
    // Lengths lie on both sides of where the header stops holding them.
    let key = || (0..200u8).prop_map(|id| vec![id; [1, 16, 127, 128, 3][usize::from(id) % 5]]);
    let length = prop_oneof![8 => 0..70usize, 1 => 505..520usize, 1 => 0..3000usize];
    let value = (any::<u8>(), length).prop_map(|(byte, length)| vec![byte; length]);
    let ttl = || prop::option::of(0..300u64);
    prop_oneof![
        40 => key().prop_map(Op::Get),
        10 => key().prop_map(Op::Peek),
        100 => (key(), value, ttl()).prop_map(|(key, value, ttl)| Op::Put(key, value, ttl)),
        15 => (key(), ttl()).prop_map(|(key, ttl)| Op::Expire(key, ttl)),
        20 => key().prop_map(Op::Remove),
        1 => prop::sample::select(&USED_SLOTS[..]).prop_map(Op::Clear),
        4 => Just(Op::Sweep),
        10 => (0..40u64).prop_map(Op::Wait),
        1 => limits().prop_map(Op::Limit),
    ]
}

type Stored = (Vec<u8>, Deadline);
type Contents = BTreeMap<Vec<u8>, Stored>;

struct Model {
    /// The least recently used first.
    entries: Vec<(Vec<u8>, Stored)>,
    limits: Limits,
    stats: Stats,
    now_ms: u64,
    only_lru: bool,
}

impl Model {
    fn find(&mut self, key: &[u8]) -> Option<usize> {
        let index = self.entries.iter().position(|(other, _)| other == key)?;
        if self.entries[index].1.1.0 >= self.now_ms {
            return Some(index);
        }
        self.entries.remove(index);
        self.stats.expirations += 1;
        None
    }

    fn touch(&mut self, key: &[u8]) -> Option<&mut Stored> {
        let index = self.find(key)?;
        self.entries[index..].rotate_left(1);
        self.entries.last_mut().map(|(_, stored)| stored)
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        self.find(key).map(|index| self.entries.remove(index)).is_some()
    }

    fn bytes(&self) -> u64 {
        self.entries.iter().map(|(key, (value, _))| footprint_bytes(key.len(), value.len())).sum()
    }

    fn is_over_limit(&self, ghosts: u64) -> bool {
        self.bytes() + ghosts * GHOST_BYTES > self.limits.max_bytes
            || self.entries.len() as u64 > self.limits.max_entries.unwrap_or(u64::MAX)
    }

    /// Follows the store's evictions. It had `ghosts` before them, and each may have added one.
    fn evict(&mut self, keys: &[Vec<u8>], ghosts: u64) {
        for (key, earlier) in keys.iter().zip(0..) {
            assert!(self.is_over_limit(if self.only_lru { 0 } else { ghosts + earlier }), "evicted with room left");
            let index = self.entries.iter().position(|(other, _)| other == key).expect("the victim was there");
            assert!(index == 0 || !self.only_lru, "the victim was not the least recently used");
            let (_, (_, deadline)) = self.entries.remove(index);
            *(if deadline.0 < self.now_ms { &mut self.stats.expirations } else { &mut self.stats.evictions }) += 1;
        }
    }

    fn stats(&self, ghosts: u64) -> Stats {
        let expiring = self.entries.iter().filter(|(_, (_, deadline))| *deadline != Deadline::NEVER).count() as u64;
        Stats {
            entries: self.entries.len() as u64,
            bytes: self.bytes() + ghosts * GHOST_BYTES,
            ghosts,
            expiring,
            ..self.stats
        }
    }
}

/// Also keeps the keys that were removed.
struct Replica<'a>(&'a Store, Vec<Vec<u8>>);

impl Journal for Replica<'_> {
    fn record(&mut self, effect: Effect<'_>) {
        // A clock far ahead must change nothing: only the primary decides what has expired.
        self.0.session(u64::MAX, Authority::Borrowed, ()).apply([effect]);
        if let Effect::Remove { key } = effect {
            self.1.push(key.into());
        }
    }

    fn commit(&mut self) {}
}

fn contents(store: &Store) -> Contents {
    let mut contents = Contents::new();
    for slot in USED_SLOTS {
        store.session(0, Authority::Borrowed, ()).scan(slot, ScanCursor::default(), |entry| {
            assert!(contents.insert(entry.key().into(), (entry.value().into(), entry.deadline())).is_none());
            true
        });
    }
    contents
}

fn step(op: Op, model: &mut Model, store: &Store, replica: &Store) {
    let now_ms = model.now_ms;
    let deadline = |ttl: Option<u64>| ttl.map_or(Deadline::NEVER, |ttl| Deadline(now_ms + ttl));
    let owned = |entry: ringcache_store::Entry<'_>| (entry.value().to_vec(), entry.deadline());
    let mut session = store.session(now_ms, Authority::Own, Replica(replica, Vec::new()));
    match op {
        Op::Get(key) => {
            let expected = model.touch(&key).cloned();
            *(if expected.is_some() { &mut model.stats.hits } else { &mut model.stats.misses }) += 1;
            assert_eq!(session.lock([slot_of(&key)]).get(store.key(&key)).map(owned), expected);
        }
        Op::Peek(key) => {
            let expected = model.find(&key).map(|index| model.entries[index].1.clone());
            assert_eq!(session.lock(USED_SLOTS).peek(store.key(&key)).map(owned), expected);
        }
        Op::Put(key, value, ttl) => {
            let outcome = session.lock([slot_of(&key)]).put(store.key(&key), &value, deadline(ttl));
            let (needed, limit) = (footprint_bytes(key.len(), value.len()), model.limits.max_bytes);
            assert_eq!(outcome.err(), (needed > limit).then_some(PutError::DoesNotFit { needed, limit }));
            if outcome.is_ok() {
                model.remove(&key);
                model.entries.push((key, (value, deadline(ttl))));
                model.stats.sets += 1;
            }
        }
        Op::Expire(key, ttl) => {
            let expected = model.touch(&key).map(|stored| stored.1 = deadline(ttl)).is_some();
            assert_eq!(session.lock([slot_of(&key)]).set_deadline(store.key(&key), deadline(ttl)), expected);
        }
        Op::Remove(key) => {
            let expected = model.remove(&key);
            model.stats.deletes += u64::from(expected);
            assert_eq!(session.lock([slot_of(&key)]).remove(store.key(&key)), expected);
        }
        Op::Clear(slot) => {
            model.entries.retain(|(key, _)| slot_of(key) != slot);
            session.lock([slot]).clear_slot(slot);
        }
        Op::Sweep => {
            model.stats.expirations += model.entries.extract_if(.., |(_, (_, at))| at.0 < now_ms).count() as u64;
            for slot in USED_SLOTS {
                while !session.sweep(slot, &mut 2) {}
            }
        }
        Op::Wait(ms) => model.now_ms += ms,
        Op::Limit(limits) => {
            model.limits = limits;
            store.set_limits(limits);
        }
        Op::Switch(policy) => {
            model.only_lru &= policy == Policy::Lru;
            store.set_policy(policy);
        }
    }
    if model.now_ms == now_ms {
        let ghosts = store.stats().ghosts;
        session.journal().1.clear();
        session.make_room();
        assert!(session.evict(u64::MAX));
        model.evict(&session.journal().1, ghosts);
        let ghosts = store.stats().ghosts;
        assert!(!model.is_over_limit(ghosts));
        assert!(ghosts <= if model.only_lru { 0 } else { model.entries.len() as u64 });
    }
}

fn check(limits: Limits, ops: impl IntoIterator<Item = Op>) {
    let (store, replica) = (Store::new(limits, slot_of), Store::new(limits, slot_of));
    let mut model = Model { entries: Vec::new(), limits, stats: Stats::default(), now_ms: 1000, only_lru: true };
    for op in ops {
        step(op, &mut model, &store, &replica);
        // The filter of evicted keys is approximate, and has tests of its own.
        let Stats { ghosts, capacity_misses, evicted_bytes, misses, .. } = store.stats();
        assert!(capacity_misses <= misses);
        assert_eq!(store.stats(), Stats { capacity_misses, evicted_bytes, ..model.stats(ghosts) });
    }
    let expected: Contents = model.entries.into_iter().collect();
    assert_eq!(contents(&store), expected);
    assert_eq!(contents(&replica), expected);
}

proptest! {
    #[test]
    fn behaves_as_the_model(limits in limits(), ops in prop::collection::vec(op(), 1..800)) {
        check(limits, ops);
    }

    #[test]
    fn behaves_as_the_model_while_the_policy_changes(
        limits in limits(),
        spells in prop::collection::vec((prop::sample::select(&Policy::ALL[..]), prop::collection::vec(op(), 1..300)), 1..5),
    ) {
        check(limits, spells.into_iter().flat_map(|(policy, ops)| [Op::Switch(policy)].into_iter().chain(ops)));
    }
}
