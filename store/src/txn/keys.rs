//! Finding, storing and removing a key of any kind.

use crate::{
    Authority, Change, Deadline, Effect, Entry, Event, Journal, Key, Session, Txn, WatchToken,
    entry::Payload,
    key::stripe_of,
    payload::Prepared,
    policy::Queue,
    queues::Use,
    session::record_removal,
    stripe::{Found, Stripe},
    value::Value,
};

/// A write makes up for at most this much of a large value that it only shares with another key. The memory is not
/// yet used, so evicting the rest can be left to the background.
const MAX_SHARED_ARRIVAL_BYTES: u64 = 256 << 10;

/// What a key held before it was stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Prior {
    Nothing,
    Expired,
    Live,
}

/// How much of a value's memory a write has brought into the store.
#[derive(Clone, Copy)]
pub(super) enum Arrival {
    Whole,
    /// What it takes beyond these bytes.
    Beyond(u64),
    Shared,
}

impl<J: Journal> Session<'_, J> {
    /// Removes an entry whose deadline has passed, or whose fields' all have.
    #[cold]
    pub(super) fn expire<'a>(&mut self, key: Key<'_>, found: Found<'a>) -> &'a mut Stripe {
        let entry = found.entry();
        self.undo.iter_mut().for_each(|undo| undo.save(key, Some(entry)));
        let by_fields = !entry.deadline().has_passed(self.now_ms);
        if by_fields {
            self.journal.notify(Event::FieldsExpired, key.db(), key.bytes);
        }
        record_removal(&mut self.journal, entry, if by_fields { Event::Emptied } else { Event::Expired });
        let stripe = found.remove(&self.store.placer);
        stripe.stats.expirations += u64::from(!by_fields);
        stripe
    }
}

impl<'s, J: Journal> Txn<'_, 's, J> {
    /// The key's entry unless it has expired, and the use that this would be.
    #[inline(always)]
    pub(super) fn live(&mut self, key: Key<'_>) -> Result<(Found<'_>, Use<'s>), &mut Stripe> {
        let (stripe, session) = self.parts(key.place.slot);
        let found = stripe.find(key)?;
        if !found.entry().has_expired(session.now_ms) {
            return Ok((found, session.next_use()));
        }
        Err(if session.authority == Authority::Borrowed { found.into_stripe() } else { session.expire(key, found) })
    }

    /// The key's entry, expired or not.
    #[inline]
    pub(super) fn stored(&mut self, key: Key<'_>) -> Option<Found<'_>> {
        self.parts(key.place.slot).0.find(key).ok()
    }

    /// A read on a client's behalf: it counts as a hit or a miss, and as a use.
    #[inline]
    pub fn get(&mut self, key: Key<'_>) -> Option<Entry<'_>> {
        let (mut found, used) = self.live(key).map_err(|stripe| stripe.count_miss(key.place)).ok()?;
        found.count_hit();
        found.touch(used);
        Some(found.into_entry())
    }

    /// Counts a use that another store has served, for the order of eviction alone.
    pub fn note_use(&mut self, key: Key<'_>) {
        let used = self.session.next_use();
        self.stored(key).iter_mut().for_each(|found| found.touch(used));
    }

    /// Whether a read would find the key. Unlike [`Txn::peek`], it does not even remove one that has expired.
    pub fn contains(&mut self, key: Key<'_>) -> bool {
        let now_ms = self.now_ms();
        self.stored(key).is_some_and(|found| !found.entry().has_expired(now_ms))
    }

    /// A look that leaves the counters and the eviction order alone.
    #[inline]
    pub fn peek(&mut self, key: Key<'_>) -> Option<Entry<'_>> {
        self.live(key).ok().map(|(found, _)| found.into_entry())
    }

    /// About how long ago the key was last used, as far as the eviction policy takes note of uses.
    pub fn idle_ms(&mut self, key: Key<'_>) -> Option<u64> {
        let tick = self.live(key).ok()?.0.last_tick();
        Some(self.session.store.timeline.lock().age_ms(tick, self.now_ms()))
    }

    #[inline(always)]
    pub(super) fn record(&mut self, key: Key<'_>, change: Change<'_>) {
        self.session.journal.record(Effect::new(key.db(), key.bytes, change));
    }

    /// Tells the journal what a client's write has replaced.
    #[inline]
    pub(super) fn announce(&mut self, key: Key<'_>, prior: Prior) {
        if prior == Prior::Expired {
            self.session.journal.notify(Event::Expired, key.db(), key.bytes);
        }
        if prior != Prior::Live {
            self.session.journal.notify(Event::Created, key.db(), key.bytes);
        }
    }

    /// Makes the key hold a payload. Every write that can take more memory ends here. It records nothing.
    #[inline(always)]
    pub(super) fn install(&mut self, key: Key<'_>, value: Payload<'_>, deadline: Deadline, new_bytes: u64) -> Prior {
        let (stripe, session) = self.parts(key.place.slot);
        let (used, arrivals) = (session.next_use(), &mut session.arrivals);
        arrivals.ticks = if arrivals.entries == 0 { used.tick } else { arrivals.ticks.start }..used.tick + 1;
        arrivals.bytes += new_bytes;
        arrivals.entries += 1;
        arrivals.stripe = (used.fresh_ticks > 0).then(|| stripe_of(key.place.slot));
        stripe.traffic.sets += 1;
        match stripe.find(key) {
            Ok(mut found) => {
                let old = found.entry().deadline();
                let expired = old.has_passed(session.now_ms) && old != Deadline::UNFINISHED;
                if expired {
                    found.count_expiration();
                }
                found.set(key.bytes, value, deadline, used);
                if expired { Prior::Expired } else { Prior::Live }
            }
            Err(stripe) => {
                session.store.occupancy.insert(key.place.slot);
                arrivals.ghost = stripe.take_ghost(key.place);
                let policy_state = stripe.queues.admit(used.rules, used.totals, key.place, deadline, arrivals.ghost);
                arrivals.in_first += u64::from(policy_state.queue == Queue::FIRST);
                stripe.insert(&session.store.placer, key, value, deadline, policy_state, used.tick);
                Prior::Nothing
            }
        }
    }

    #[inline(never)]
    pub(super) fn install_value(
        &mut self,
        key: Key<'_>,
        value: Value<'_>,
        deadline: Deadline,
        arrival: Arrival,
    ) -> Prior {
        let (stripe, session) = self.parts(key.place.slot);
        // A string that has been changed in part is likely to be changed again, so it stays plain.
        let is_whole_string = matches!((&value, arrival), (Value::String(..), Arrival::Whole | Arrival::Shared));
        let dictionary = if is_whole_string { session.dictionary() } else { None };
        let prepared = Prepared::new(key, value, dictionary, stripe.externals());
        let new_bytes = match arrival {
            Arrival::Whole => prepared.footprint_bytes,
            Arrival::Beyond(earlier) => prepared.footprint_bytes.saturating_sub(earlier),
            Arrival::Shared => prepared.footprint_bytes.min(MAX_SHARED_ARRIVAL_BYTES),
        };
        self.install(key, prepared.payload(), deadline, new_bytes)
    }

    /// Returns whether the key was there.
    pub fn set_deadline(&mut self, key: Key<'_>, deadline: Deadline) -> bool {
        self.save(key);
        let Ok((mut found, used)) = self.live(key) else { return false };
        found.set_deadline(deadline);
        found.touch(used);
        self.record(key, Change::SetDeadline(deadline));
        true
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: Key<'_>) -> bool {
        self.save(key);
        let store = self.session.store;
        let Ok((found, _)) = self.live(key).map_err(|stripe| stripe.evicted.forget(key.place)) else { return false };
        found.remove(&store.placer).stats.deletes += 1;
        self.record(key, Change::Remove);
        true
    }

    /// Removes the key, expired or not, and records that if it was there.
    pub(super) fn remove_stored(&mut self, key: Key<'_>) {
        let store = self.session.store;
        if let Some(found) = self.stored(key) {
            found.remove(&store.placer).stats.deletes += 1;
            self.record(key, Change::Remove);
        }
    }

    /// A token that holds until the key is written, deleted, evicted or expires.
    pub fn watch(&mut self, key: Key<'_>) -> WatchToken {
        self.peek(key);
        self.parts(key.place.slot).0.watches.issue(key.place)
    }

    pub fn is_unchanged(&mut self, key: Key<'_>, token: WatchToken) -> bool {
        // Looking removes the key if it has expired, which voids the token.
        self.peek(key);
        self.parts(key.place.slot).0.watches.holds(key.place, token)
    }
}
