//! The collections against the standard library's, and against the copies that other stores make of them.

mod changes;
mod contents;
mod copies;

use changes::{Op, Step, ops};
use contents::{Contents, DATABASES, KEYS, read};
use proptest::prelude::*;
use ringcache_store::{Authority, Copier, Limits, Store};

use self::copies::{Log, Owned};

/// Two of them share a stripe.
const SLOTS: [u16; 3] = [0, 1, 64];

fn new_store() -> Store {
    Store::new(Limits { max_bytes: 1 << 30, max_entries: None }, |key| SLOTS[usize::from(key[0]) % SLOTS.len()])
}

/// A store, what it should hold, and the log of how it got there.
struct Primary {
    store: Store,
    model: Contents,
    log: Vec<Owned>,
    now_ms: u64,
}

impl Primary {
    fn new() -> Self {
        Self { store: new_store(), model: Contents::new(), log: Vec::new(), now_ms: 1 }
    }

    fn run(&mut self, op: &Op) {
        let mut session = self.store.session(self.now_ms, Authority::Own, Log(&mut self.log));
        match *op {
            Op::Wait(ms) => self.now_ms += ms,
            Op::Sweep => SLOTS.into_iter().for_each(|slot| _ = session.sweep(slot, &mut 100)),
            _ => op.apply(&self.store, &mut session.lock(SLOTS), &mut self.model),
        }
        contents::expire(&mut self.model, self.now_ms);
    }

    /// Reads as a replica does, so that the look itself removes nothing.
    #[track_caller]
    fn assert_held_by(&self, store: &Store) {
        assert_eq!(read(store, self.now_ms), self.model);
    }

    fn send(&mut self, to: &Store) {
        self.log.drain(..).for_each(|effect| effect.apply_to(to, self.now_ms));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, max_shrink_iters: 200, ..ProptestConfig::default() })]

    #[test]
    fn a_store_and_its_replica_hold_what_the_model_holds(ops in ops(120)) {
        let (mut primary, replica) = (Primary::new(), new_store());
        for chunk in ops.chunks(8) {
            chunk.iter().for_each(|op| primary.run(op));
            primary.send(&replica);
            primary.assert_held_by(&primary.store);
            primary.assert_held_by(&replica);
        }
        for store in [&primary.store, &replica] {
            let mut session = store.session(primary.now_ms, Authority::Own, ());
            for (db, key) in DATABASES.into_iter().flat_map(|db| (0..KEYS).map(move |key| (db, [key]))) {
                session.lock(SLOTS).remove(store.key(&key).in_db(db));
            }
            while store.reclaim() {}
            prop_assert_eq!((store.stats().entries, store.stats().bytes), (0, 0));
            prop_assert_eq!(store.key_counts(), Default::default());
        }
    }

    #[test]
    fn a_follower_that_is_copied_to_during_writes_ends_whole(before in ops(60), during in ops(60), step_bytes in 1..3000usize) {
        let (mut primary, follower, mut copier) = (Primary::new(), new_store(), Copier::following(SLOTS));
        before.iter().for_each(|op| primary.run(op));
        primary.log.clear();
        let mut during = during.iter();
        loop {
            let has_more = copier.step(&primary.store, step_bytes, |it| Owned::from(it).apply_to(&follower, primary.now_ms));
            during.next().into_iter().for_each(|op| primary.run(op));
            primary.log.iter().for_each(|effect| _ = copier.follow(&primary.store, effect.get()));
            primary.send(&follower);
            if !has_more && !copier.next_round() {
                break;
            }
        }
        primary.assert_held_by(&follower);
    }

    #[test]
    fn a_snapshot_has_each_key_as_it_was_at_one_moment(before in ops(60), during in ops(30), step_bytes in 1..3000usize) {
        // A key that expires while it is read is like one that is removed, and the other tests cover that.
        let timeless = |op: &&Op| !matches!(op, Op::Wait(_));
        let (mut primary, loaded) = (Primary::new(), new_store());
        before.iter().for_each(|op| primary.run(op));
        let (mut copier, now_ms) = (Copier::snapshot(SLOTS, primary.now_ms), primary.now_ms);
        let (mut moments, mut during) = (vec![primary.model.clone()], during.iter().filter(timeless));
        while copier.step(&primary.store, step_bytes, |it| Owned::from(it).apply_to(&loaded, now_ms)) {
            if let Some(op) = during.next() {
                primary.run(op);
                moments.push(primary.model.clone());
            }
        }
        let loaded = read(&loaded, now_ms);
        for name in moments[0].keys().chain(loaded.keys()) {
            prop_assert!(moments.iter().any(|moment| moment.get(name) == loaded.get(name)), "{name:?}");
        }
    }

    #[test]
    fn a_rollback_puts_every_collection_back(before in ops(40), undone in ops(20)) {
        let (mut primary, replica) = (Primary::new(), new_store());
        before.iter().for_each(|op| primary.run(op));
        {
            let mut session = primary.store.session(primary.now_ms, Authority::Own, Log(&mut primary.log));
            let (mut txn, mut scratch) = (session.lock(SLOTS), primary.model.clone());
            txn.begin_undo();
            undone.iter().for_each(|op| op.apply(&primary.store, &mut txn, &mut scratch));
            txn.rollback();
        }
        primary.send(&replica);
        primary.assert_held_by(&primary.store);
        primary.assert_held_by(&replica);
    }
}

#[test]
fn a_field_is_replaced_in_place_whether_it_shrinks_or_grows_again() {
    let (mut primary, replica) = (Primary::new(), new_store());
    primary.run(&Op::Edit((0, 0), 0, Step::Add(18..22, 4)));
    for value in [21, 23, 22] {
        let before = primary.model.clone();
        primary.run(&Op::ReplaceField((0, 0), 19, value));
        assert_ne!(primary.model, before, "the value {value} took the long way");
        primary.send(&replica);
        primary.assert_held_by(&primary.store);
        primary.assert_held_by(&replica);
    }
}
