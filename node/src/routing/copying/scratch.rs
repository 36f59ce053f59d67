//! Runs work on a copy of its held keys, and works out what it has changed.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringcache_store::{Authority, Deadline, Effect, Hash, Key, Kind, List, Logging, Set, SortedSet, Store, Txn};
use ringcache_topology::{SLOT_COUNT, Slot};

use super::{
    Plan, Setback,
    commit::{Change, Wave},
};
use crate::{
    commands::{Access, CommandError, Context, Group, Outcome, Request, holds::Depth},
    limits::MAX_REPLY_BYTES,
    log::effects::{self, Entries},
    messages::Message,
    resp::{Protocol, Reply},
    routing::{Obstacle, Router},
    scripting::{Interruption, Listing, NO_SCRIPT, Reach, SLOW, Work},
    state::Journal,
};

/// A run that has met a missing key is thrown away. It goes on, as if that key were not there, only to find the others
/// that it needs: up to twice as many as are held, or this many.
const LEAST_GUESSES: usize = 4096;
/// A scratch store that has held more than this is not kept for other work.
const MAX_KEPT_BYTES: usize = 256 << 10;

/// What a complete run has produced.
pub struct Product {
    pub replies: Vec<Bytes>,
    pub changes: Vec<Change>,
    pub messages: Vec<Message>,
    pub hits: u64,
    pub misses: u64,
    pub was_slow: bool,
}

/// The keys of a plan, and a note of those that were missed.
struct HeldKeys<'p> {
    plan: &'p Plan,
    missing: Vec<(u8, Vec<u8>, Depth)>,
    unlisted: Vec<Listing>,
}

impl HeldKeys<'_> {
    fn guess(&self) -> Result<(), Interruption> {
        let guesses = self.missing.len() + self.unlisted.len() * LEAST_GUESSES / 32;
        if guesses < LEAST_GUESSES.max(2 * self.plan.keys.len()) { Ok(()) } else { Err(Interruption::OtherShard) }
    }
}

impl Reach for HeldKeys<'_> {
    fn key(&mut self, _: &mut Context, key: Key<'_>, depth: Depth) -> Result<(), Interruption> {
        let name = (key.db(), key.bytes.to_vec());
        if self.plan.keys.get(&name).is_some_and(|want| want.depth >= depth) {
            return Ok(());
        }
        self.missing.push((name.0, name.1, depth));
        self.guess()
    }

    fn listing(&mut self, _: &mut Context, listing: &Listing) -> Result<usize, Interruption> {
        if let Some(end) = self.plan.covers(listing) {
            return Ok(end);
        }
        self.unlisted.push(listing.clone());
        self.guess().map(|()| SLOT_COUNT)
    }

    fn admit(&self, request: Request<'_>) -> Outcome {
        // Their tokens live at the key's primary.
        if request.command.group == Group::Lease || request.command.access == Access::Claim {
            return Err(CommandError::fixed("ERR leases cannot be used in work that spans shards"));
        }
        Ok(())
    }
}

/// Adds to `plan` the keys that the requests turn out to need.
pub fn run(
    router: &Router,
    contents: Vec<Bytes>,
    requests: &[Request<'_>],
    plan: &mut Plan,
    protocol: Protocol,
) -> Result<Product, Setback> {
    let node = &*router.node;
    let store = node.scratch_stores.lock().pop().unwrap_or_else(|| node.store.scratch());
    store.set_limits(node.store.limits());
    let small = contents.iter().map(Bytes::len).sum::<usize>() < MAX_KEPT_BYTES;
    for part in contents {
        let entries =
            Entries::decode(&part).map_err(|_| CommandError::fixed("ERR a shard sent keys that cannot be read"))?;
        let mut session = store.session(0, Authority::Borrowed, ());
        let mut txn = session.lock_all();
        entries.effects.into_iter().for_each(|effect| txn.apply(effect));
    }
    let product = run_on(&store, router, requests, plan, protocol);
    if small && plan.keys.len() < LEAST_GUESSES {
        let mut session = store.session(0, Authority::Borrowed, ());
        let mut txn = session.lock_all();
        plan.keys.keys().for_each(|(_, name)| txn.clear_slot(Slot::of(name).number()));
        drop(txn);
        drop(session);
        while store.reclaim() {}
        node.scratch_stores.lock().push(store);
    }
    product
}

fn run_on(
    store: &Store,
    router: &Router,
    requests: &[Request<'_>],
    plan: &mut Plan,
    protocol: Protocol,
) -> Result<Product, Setback> {
    let (node, now, view) = (&*router.node, router.host.now(), router.node.snapshot());
    let mut session = store.session(now.unix_ms, Authority::Own, Journal::scratch(node));
    session.set_logging(Logging::SelfContained);
    let mut txn = session.lock_all();
    let held = plan
        .keys
        .keys()
        .map(|(database, name)| ((*database, &name[..]), State::of(&mut txn, store.key(name).in_db(*database))));
    let before: BTreeMap<_, _> = held.collect();

    let turn = node.take_large_turn();
    let mut work = Work::new(node, &view, plan.seed, turn.as_ref());
    work.unix_micros = plan.unix_micros;
    let mut reach = HeldKeys { plan, missing: Vec::new(), unlisted: Vec::new() };
    let (default_deadline, clock_ms) = (view.default_deadline(now), now.clock_ms);
    let (mut replies, mut reply_bytes) = (Vec::new(), 0);
    let ran = requests.iter().try_for_each(|&request| {
        let mut out = Vec::new();
        let reply = Reply::new(&mut out, protocol);
        work.run(
            &mut Context { node: node.into(), txn: &mut txn, reply, default_deadline, clock_ms },
            &mut reach,
            request,
        )?;
        reply_bytes += out.len();
        replies.push(out.into());
        if reply_bytes > MAX_REPLY_BYTES { Err(Interruption::Stopped(CommandError::REPLY_TOO_BIG)) } else { Ok(()) }
    });

    let HeldKeys { missing, unlisted, .. } = reach;
    if !missing.is_empty() || !unlisted.is_empty() {
        missing.into_iter().for_each(|(database, name, depth)| plan.add(database, name, depth));
        (plan.unlisted, plan.unix_micros) = (unlisted, work.unix_micros);
        return Err(Setback::Incomplete);
    }
    ran.map_err(|interruption| match interruption {
        Interruption::Stopped(error) => error.into(),
        Interruption::Outgrown | Interruption::Held(_) => Setback::Blocked(Obstacle::Held),
        _ => NO_SCRIPT.into(),
    })?;
    let (entry, messages) = (txn.journal_mut().take_entry(), txn.journal_mut().take_messages());
    let may_expire = Deadline(now.unix_ms + view.settings().request_timeout_ms());
    let changes = changes(store, &mut txn, &entry, &before, may_expire)?;
    let (hits, misses) = txn.reads();
    Ok(Product { replies, changes, messages, hits, misses, was_slow: work.time_used() > SLOW })
}

/// What decides how a key's change is sent.
#[derive(Clone, Copy)]
struct State {
    members: usize,
    deadline: Deadline,
}

impl State {
    fn of(txn: &mut Txn<'_, '_, Journal<'_>>, key: Key<'_>) -> Option<Self> {
        let (kind, deadline) = txn.peek(key).map(|entry| (entry.kind(), entry.deadline()))?;
        let members = match kind {
            Kind::String => None,
            Kind::Hash => txn.inspect::<Hash>(key).ok()?.map(|it| it.len()),
            Kind::Set => txn.inspect::<Set>(key).ok()?.map(|it| it.len()),
            Kind::SortedSet => txn.inspect::<SortedSet>(key).ok()?.map(|it| it.len()),
            Kind::Stream => None,
            Kind::List => txn.inspect::<List>(key).ok()?.map(|it| it.len()),
        };
        Some(Self { members: members.unwrap_or(0), deadline })
    }
}

/// Sorts the effects by key. A key that could expire at its primary before they arrive is sent whole.
fn changes(
    store: &Store,
    txn: &mut Txn<'_, '_, Journal<'_>>,
    entry: &[u8],
    before: &BTreeMap<(u8, &[u8]), Option<State>>,
    may_expire: Deadline,
) -> Result<Vec<Change>, CommandError> {
    const UNREADABLE: CommandError = CommandError::fixed("ERR the work's effects cannot be sent to the shards");
    let mut by_key = BTreeMap::<_, Vec<Effect>>::new();
    for effect in Entries::decode(entry).map_err(|_| UNREADABLE)?.effects {
        by_key.entry(effect.key().ok_or(UNREADABLE)?).or_default().push(effect);
    }
    let change = |((database, name), effects): ((u8, &[u8]), Vec<Effect>)| {
        let (key, mut entries) = (store.key(name).in_db(database), Vec::new());
        let (old, new) = (*before.get(&(database, name)).ok_or(UNREADABLE)?, State::of(txn, key));
        if new.is_none() || old.is_some_and(|old| old.deadline.0 < may_expire.0) {
            txn.dump(key, |effect| effects::put_entry(effect, &mut entries));
        } else {
            effects.into_iter().for_each(|effect| effects::put_entry(effect, &mut entries));
        }
        let wave = match (old, new) {
            (Some(_), None) => Wave::Removals,
            (Some(old), Some(new)) if new.members < old.members => Wave::Shrinking,
            _ => Wave::Gains,
        };
        Ok(Change { slot: Slot::wrapping(key.place.slot()), wave, entries })
    };
    by_key.into_iter().map(change).collect()
}
