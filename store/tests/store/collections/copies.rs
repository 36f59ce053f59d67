//! Effects that outlive their transaction, and what it costs to send a change to a large collection.

use ringcache_store::{Authority, Change, Copier, Deadline, Edit, Effect, Growth, Journal, Members, Set, Store};

use super::{SLOTS, contents::read, new_store};

/// An effect with its own copy of the bytes that it borrows.
pub struct Owned {
    db: u8,
    key: Vec<u8>,
    /// With nothing where `bytes` belong.
    change: Change<'static>,
    bytes: Vec<u8>,
}

impl From<Effect<'_>> for Owned {
    fn from(effect: Effect<'_>) -> Self {
        let (db, key, change) = effect.parts().expect("no slot is cleared");
        let (bare, bytes) = with_bytes(change, &[]);
        Self { db, key: key.into(), change: bare, bytes: bytes.into() }
    }
}

/// The same change with other bytes, and the bytes that it had.
fn with_bytes<'old, 'new>(change: Change<'old>, new: &'new [u8]) -> (Change<'new>, &'old [u8]) {
    let refill = |members: Members| Members::parse(members.kind(), members.action(), new).expect("well-formed members");
    match change {
        Change::Create { members, deadline } => {
            (Change::Create { members: refill(members), deadline }, members.bytes())
        }
        Change::Members(members) => (Change::Members(refill(members)), members.bytes()),
        Change::CopyOf { db, key } => (Change::CopyOf { db, key: new }, key),
        Change::SetDeadline(deadline) => (Change::SetDeadline(deadline), &[]),
        Change::Finish(deadline) => (Change::Finish(deadline), &[]),
        Change::Trim { first, last } => (Change::Trim { first, last }, &[]),
        Change::Remove => (Change::Remove, &[]),
        other => panic!("no string was stored: {other:?}"),
    }
}

impl Owned {
    pub fn get(&self) -> Effect<'_> {
        Effect::new(self.db, &self.key, with_bytes(self.change, &self.bytes).0)
    }

    pub fn apply_to(&self, store: &Store, now_ms: u64) {
        store.session(now_ms, Authority::Borrowed, ()).apply([self.get()]);
    }
}

pub struct Log<'a>(pub &'a mut Vec<Owned>);

impl Journal for Log<'_> {
    fn record(&mut self, effect: Effect<'_>) {
        self.0.push(effect.into());
    }

    fn commit(&mut self) {}
}

const MANY: u32 = 100_000;

fn store_with_a_large_set() -> Store {
    let store = new_store();
    let fill = |set: &mut Edit<Set>| (0..MANY).for_each(|number| _ = set.insert(&number.to_be_bytes()));
    store.session(1, Authority::Own, ()).lock(SLOTS).replace(store.key(&[0]), Deadline::NEVER, fill).unwrap();
    store
}

#[test]
fn a_large_set_is_changed_renamed_and_copied_in_small_pieces() {
    let (store, follower, mut copier) = (store_with_a_large_set(), new_store(), Copier::following(SLOTS));
    let mut has_more = true;
    while has_more {
        let mut step = Vec::new();
        has_more = copier.step(&store, 4096, |effect| step.push(Owned::from(effect)));
        assert!(step.iter().map(|effect| effect.bytes.len()).sum::<usize>() < 4200);
        assert!(read(&follower, 1).is_empty(), "a part of the set can be seen");
        step.iter().for_each(|effect| effect.apply_to(&follower, 1));
    }

    let mut log = Vec::new();
    {
        let mut session = store.session(1, Authority::Own, Log(&mut log));
        let mut txn = session.lock(SLOTS);
        txn.edit(store.key(&[0]), Growth::of([&b"new"[..]]), |set: &mut Edit<Set>| set.insert(b"new")).unwrap();
        txn.rename(store.key(&[0]), store.key(&[1])).unwrap();
    }
    assert_eq!(log.iter().map(|effect| &effect.bytes[..]).collect::<Vec<_>>(), [&b"\x0cnew"[..], &[0], &[]]);
    log.iter().for_each(|effect| effect.apply_to(&follower, 1));
    assert!(read(&follower, 1) == read(&store, 1));
}
