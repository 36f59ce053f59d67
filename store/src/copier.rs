//! Reading a store's keys as effects, a bounded step at a time, while they go on changing.

use std::{collections::BTreeSet, mem::take};

use crate::{
    Action, Change, Deadline, Effect, Entry, Kind, Members, SLOTS, ScanCursor, Store,
    collection::{Body, Run, Tree, encode_part},
    key::stripe_of,
};

/// A larger value is not copied in passing with its neighbours in the table, but in a turn of its own.
const MAX_SMALL_BYTES: u64 = 16 << 10;
/// A snapshot keeps the nodes of a collection that writes have replaced since it began to read it. Rather than keep
/// more than this, it leaves the collection out.
const MAX_KEPT_BYTES: u64 = 32 << 20;
/// What an effect is taken to cost beyond its key and value.
const EFFECT_BYTES: usize = 24;

/// A database and a key.
type Name = (u8, Box<[u8]>);

/// A large collection that is being copied.
struct Walk {
    name: Name,
    kind: Kind,
    identity: u64,
    /// The key of the next record in its tree.
    from: u64,
    /// The key of the last record when the walk began. The log brings any that follow it, which could go on for ever.
    last: u64,
    /// For a snapshot, the tree as it was when the walk began.
    frozen: Option<Tree>,
}

/// A copy of some slots in progress, for a follower or for a snapshot.
///
/// A follower's copy goes in rounds. The first has every key. A later one has the large values that the log has
/// copied or renamed from a key that the follower might not have had whole.
pub struct Copier {
    /// A snapshot's time. There is none for a follower, which gets expired keys too, and their removal in the log.
    as_of_ms: Option<u64>,
    in_scope: Vec<bool>,
    /// The slots still to copy, last first, and the place in the next one.
    slots: Vec<u16>,
    cursor: ScanCursor,
    /// The slot that was scanned last.
    scanned: u16,
    /// What finishing a slot takes off a step's bytes.
    slot_cost_bytes: usize,
    /// Large values that are waiting for their turn.
    waiting: Vec<Name>,
    walk: Option<Walk>,
    /// The keys of this round, unless it is the first.
    round: Option<BTreeSet<Name>>,
    next_round: BTreeSet<Name>,
}

/// Where a step's effects go, and how many more bytes it may emit.
struct Output<'a> {
    emit: &'a mut dyn FnMut(Effect<'_>),
    left: usize,
}

impl Output<'_> {
    fn put(&mut self, db: u8, key: &[u8], change: Change<'_>) {
        let bytes = match change {
            Change::Put { value, .. } => value.len(),
            Change::Create { members, .. } | Change::Members(members) => members.bytes().len(),
            _ => 0,
        };
        self.left = self.left.saturating_sub(key.len() + bytes + EFFECT_BYTES);
        (self.emit)(Effect::new(db, key, change));
    }

    #[inline]
    fn put_whole(&mut self, entry: Entry<'_>) {
        let (db, key, deadline) = (entry.db(), entry.key(), entry.deadline());
        match entry.string() {
            Ok(value) => self.put(db, key, Change::Put { value: &value, deadline, tag: entry.tag() }),
            Err(_) => entry.to_value(0).changes(deadline, &mut |change| self.put(db, key, change)),
        }
    }
}

impl Copier {
    /// For a follower that also gets the log from before the first step on, interleaved with the steps. No effect of
    /// the log may overtake a step that was taken before it was logged. The slots are copied in the order given.
    pub fn following(slots: impl IntoIterator<Item = u16>) -> Self {
        let mut slots: Vec<_> = slots.into_iter().map(|slot| slot % SLOTS as u16).collect();
        slots.reverse();
        let mut in_scope = vec![false; SLOTS];
        slots.iter().for_each(|&slot| in_scope[usize::from(slot)] = true);
        let (as_of_ms, cursor, waiting, walk, round, next_round) = Default::default();
        Self { as_of_ms, in_scope, slots, cursor, scanned: 0, slot_cost_bytes: 0, waiting, walk, round, next_round }
    }

    /// Counts each slot as this many bytes, so that a step covers a bounded number of slots even if they are empty.
    pub fn with_slot_cost(self, slot_cost_bytes: usize) -> Self {
        Self { slot_cost_bytes, ..self }
    }

    /// The first slot of which the first round has more to emit, if there is one.
    pub fn unfinished_slot(&self) -> Option<u16> {
        let is_in_large_value = self.walk.is_some() || !self.waiting.is_empty();
        if is_in_large_value && self.round.is_none() { Some(self.scanned) } else { self.slots.last().copied() }
    }

    /// For a copy that no log follows. Each key comes out as it was at one moment, or not at all.
    pub fn snapshot(slots: impl IntoIterator<Item = u16>, now_ms: u64) -> Self {
        Self { as_of_ms: Some(now_ms), ..Self::following(slots) }
    }

    /// Emits about `max_bytes` of effects, of which at most one holds a larger value. `emit` runs under a stripe's lock.
    /// Returns whether this round has more.
    pub fn step(&mut self, store: &Store, max_bytes: usize, mut emit: impl FnMut(Effect<'_>)) -> bool {
        let mut out = Output { emit: &mut emit, left: max_bytes.max(1) };
        while out.left > 0 && self.has_more() {
            if let Some(walk) = self.walk.take() {
                self.walk = walk.step(store, &mut out);
            } else if let Some(name) = self.waiting.pop() {
                self.walk = self.begin(store, name, &mut out);
            } else if let Some(&slot) = self.slots.last() {
                self.scan(store, slot, &mut out);
            }
        }
        self.has_more()
    }

    fn has_more(&self) -> bool {
        self.walk.is_some() || !self.waiting.is_empty() || !self.slots.is_empty()
    }

    fn scan(&mut self, store: &Store, slot: u16, out: &mut Output<'_>) {
        let visit = |entry: Entry<'_>| {
            if self.as_of_ms.is_some_and(|now_ms| entry.has_expired(now_ms)) {
                out.left = out.left.saturating_sub(EFFECT_BYTES);
            } else if entry.footprint_bytes() <= MAX_SMALL_BYTES {
                out.put_whole(entry);
            } else {
                self.waiting.push((entry.db(), entry.key().into()));
            }
            out.left > 0 && self.waiting.is_empty()
        };
        let locked = store.may_hold_keys(slot).then(|| store.lock(stripe_of(slot)));
        let rest = locked.and_then(|locked| locked.stripe.scan(&store.placer, slot, self.cursor, visit));
        (self.cursor, self.scanned) = (rest.unwrap_or_default(), slot);
        if self.slots.pop_if(|_| rest.is_none()).is_some() {
            out.left = out.left.saturating_sub(self.slot_cost_bytes);
        }
    }

    fn begin(&self, store: &Store, name: Name, out: &mut Output<'_>) -> Option<Walk> {
        let (kind, identity, last, frozen) = with_entry(store, &name, |entry| {
            let contents = entry.contents(0);
            let Some((kind, Body::Indexed(index))) = contents.as_ref().map(|it| (it.kind, &it.body)) else {
                out.put_whole(entry);
                return None;
            };
            let deadline = if self.as_of_ms.is_some() { entry.deadline() } else { Deadline::UNFINISHED };
            out.put(name.0, &name.1, Change::Create { members: Members::new(kind, Action::Put, &[]), deadline });
            Some((kind, index.identity, index.whole(kind).last_key(), self.as_of_ms.map(|_| index.whole(kind).clone())))
        })?;
        Some(Walk { name, kind, identity, from: 0, last, frozen })
    }

    /// Takes note of an effect of the log, and returns what a follower of only these slots is to get in its place. It
    /// must see every effect that is sent until the copy is whole, and after that too unless it has all the slots.
    pub fn follow<'e>(&mut self, store: &Store, effect: Effect<'e>) -> Option<Effect<'e>> {
        let is_in_scope = |slot: u16| self.in_scope[usize::from(slot)];
        is_in_scope(store.place_of(effect).slot).then_some(())?;
        let (Some((db, key)), Some((source_db, source))) = (effect.key(), effect.source()) else { return Some(effect) };
        let (is_foreign, source) = (!is_in_scope(store.place(source).slot), (source_db, source.into()));
        if is_foreign || self.round.as_ref().is_none_or(|it| it.contains(&source)) || self.next_round.contains(&source)
        {
            self.next_round.insert((db, key.into()));
        }
        Some(if is_foreign { Effect::new(db, key, Change::Remove) } else { effect })
    }

    /// To be called once a round has no more steps, and the log has been sent as far as it went at the last one. Begins
    /// another round if one is needed, and returns whether it did. If not, the follower is whole.
    pub fn next_round(&mut self) -> bool {
        self.waiting.extend(self.next_round.iter().cloned());
        self.round = Some(take(&mut self.next_round));
        self.has_more()
    }
}

impl Walk {
    /// Returns the walk unless it has ended.
    fn step(mut self, store: &Store, out: &mut Output<'_>) -> Option<Self> {
        let (db, key, mut part) = (self.name.0, &self.name.1, Vec::new());
        let mut copy_part = |tree: &Tree, out: &mut Output<'_>| {
            // With a long key, a short part would be mostly key.
            let next = encode_part(Run::Tree(tree), self.from, out.left.max(key.len()), &mut part);
            out.put(db, key, Change::Members(Members::new(self.kind, Action::Put, &part)));
            next.filter(|&next| next <= self.last)
        };
        let with_tree = |visit: &mut dyn FnMut(&Tree, Deadline) -> Option<u64>| {
            with_entry(store, &self.name, |entry| match entry.contents(0)?.body {
                Body::Indexed(index) if index.identity == self.identity => {
                    visit(index.whole(self.kind), entry.deadline())
                }
                _ => None,
            })
        };
        self.from = match &self.frozen {
            // If the key has been removed or replaced meanwhile, the log says so after our last step.
            None => with_tree(&mut |tree, deadline| {
                let next = copy_part(tree, out);
                if next.is_none() {
                    out.put(db, key, Change::Finish(deadline));
                }
                next
            })?,
            Some(frozen) => {
                let replaced =
                    with_tree(&mut |tree, _| Some(tree.unshared_bytes.saturating_sub(frozen.unshared_bytes)));
                if replaced.unwrap_or(u64::MAX).min(frozen.bytes) > MAX_KEPT_BYTES {
                    out.put(db, key, Change::Remove);
                    return None;
                }
                copy_part(frozen, out)?
            }
        };
        Some(self)
    }
}

/// Shows a key's entry, expired or not, under its stripe's lock.
fn with_entry<T>(store: &Store, (db, key): &Name, visit: impl FnOnce(Entry<'_>) -> Option<T>) -> Option<T> {
    let key = store.key(key).in_db(*db);
    visit(store.lock(stripe_of(key.place.slot)).stripe.find(key).ok()?.into_entry())
}
