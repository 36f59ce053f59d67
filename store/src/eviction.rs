//! Making room: carries out what the policy decides.

use crate::{
    Event, GHOST_BYTES, Journal, Session,
    key::STRIPES,
    policy::{Arrivals, Fate, History, PolicyState, Queue, Tails, totals::Tail},
    session::record_removal,
};

/// How many entries in a row a policy may spare, which bounds the pause when every entry has earned another round. As many
/// more may follow if they have only just been used.
const MAX_SPARED: usize = 1024;
/// How many surplus ghosts are dropped in one call once the store is within its limits.
const MAX_TRIMMED: usize = 512;
/// Setting an entry aside is charged to an eviction's budget like freeing this many bytes.
const PINNING_BYTES: u64 = 32;

impl<J: Journal> Session<'_, J> {
    /// Evicts to make up for what this session has stored. After a limit was lowered, it stops at twice that amount
    /// and leaves the rest to [`Session::evict`], so that no single write pays for it all.
    #[inline]
    pub fn make_room(&mut self) {
        let arrivals = std::mem::take(&mut self.arrivals);
        if self.store.totals.is_over_limit() {
            self.evict_up_to(2 * arrivals.bytes, 2 * arrivals.entries, &arrivals);
        }
        self.store.help_reclaim(arrivals.bytes);
    }

    /// Evicts until the store is within its limits or `budget_bytes` have been freed. Returns whether it is done: the
    /// store is within them, or nothing that is left may be evicted.
    pub fn evict(&mut self, budget_bytes: u64) -> bool {
        self.trim_history();
        self.evict_up_to(budget_bytes, 0, &Arrivals::default())
    }

    fn evict_up_to(&mut self, mut bytes: u64, mut entries: u64, arrivals: &Arrivals) -> bool {
        let totals = &self.store.totals;
        if !self.rules.keeps_history() {
            self.drop_history();
        }
        while totals.is_over_limit() {
            if bytes == 0 && entries == 0 {
                return false;
            }
            if arrivals.entries == 0 {
                self.trim_history();
            }
            // Dropping a ghost does nothing for the limit on entries, so it is not charged to that budget.
            if totals.entries() <= totals.max_entries() && self.forget_surplus(arrivals) {
                bytes = bytes.saturating_sub(GHOST_BYTES);
                continue;
            }
            let Some(spent) = self.evict_one(arrivals) else { return true };
            // Another thread may have emptied the queue meanwhile. That costs a byte, so the loop still ends.
            bytes = bytes.saturating_sub(spent.max(1));
            entries = entries.saturating_sub(1);
        }
        (0..MAX_TRIMMED).all(|_| self.forget_surplus(arrivals));
        true
    }

    /// Returns the bytes that were freed, or their worth in other work, or `None` if nothing may be evicted.
    fn evict_one(&mut self, arrivals: &Arrivals) -> Option<u64> {
        let store = self.store;
        if store.totals.evicts_nothing() {
            return (self.forget_any() || self.drop_history()).then_some(GHOST_BYTES);
        }
        for spared in 0.. {
            let candidate =
                |arrivals| self.rules.candidate(&Tails { totals: &store.totals, arrivals, now_tick: self.tick });
            let (Tail { queue, stripe, tick }, last_resort) = match candidate(arrivals) {
                Some(tail) => (tail, false),
                // What was just written goes last of all.
                None if self.forget_any() || self.drop_history() => return Some(GHOST_BYTES),
                None => (candidate(&Arrivals::default())?, true),
            };
            let mut locked = store.lock(stripe);
            if let Some(bytes) = locked.stripe.free_cleared() {
                return Some(bytes);
            }
            let Some(oldest) = locked.stripe.oldest(queue) else { return Some(0) };
            let entry = locked.stripe.entry(oldest);
            // It dates from when any key could be evicted.
            if store.totals.pins(entry.deadline()) {
                self.tick += 1;
                locked.stripe.requeue(oldest, Queue::PINNED.into(), self.tick);
                return Some(PINNING_BYTES);
            }
            let expired = entry.deadline().has_passed(self.now_ms);
            // An arrival comes up early if the policy has spared all that was ahead of it. It must outlast those.
            let uses = if last_resort { PolicyState::MAX_USES } else { entry.policy_state().uses };
            let fate = || match entry.policy_state().is_marked(self.rules) {
                true => Fate::Spare(queue.into()),
                false => self.rules.fate(&store.totals, PolicyState { uses, ..entry.policy_state() }, tick),
            };
            let is_hot = || self.tick.saturating_sub(locked.stripe.queues.tick_of(entry)) < self.fresh_ticks;
            let (ghost, departure) = match (!expired).then(fate) {
                None => (None, None),
                Some(Fate::Evict { ghost }) => (ghost, None),
                Some(Fate::Remember(departure)) => (None, Some(departure)),
                Some(Fate::Spare(_)) if spared >= MAX_SPARED && (!is_hot() || spared >= 2 * MAX_SPARED) => (None, None),
                Some(Fate::Spare(policy_state)) => {
                    self.tick += 1;
                    locked.stripe.requeue(oldest, policy_state, self.tick);
                    continue;
                }
            };
            // The next eviction from this queue comes after about one from each other stripe. Its tables arrive while
            // this one is done, and then tell which lines of the index it will need.
            let next = locked.stripe.prefetch_next_tables(&store.placer, entry);
            record_removal(&mut self.journal, entry, if expired { Event::Expired } else { Event::Evicted });
            self.journal.commit();
            let (place, bytes) = (store.place(entry.key()).in_db(entry.db()), entry.footprint_bytes());
            let stripe = locked.stripe.find_handle(place, oldest).remove(&store.placer);
            *(if expired { &mut stripe.stats.expirations } else { &mut stripe.stats.evictions }) += 1;
            if !expired {
                let (entries, totals) = (stripe.stats.entries, &store.totals);
                let share = |bytes: u64| {
                    (u128::from(bytes) * u128::from(entries) / u128::from(totals.entries().max(entries).max(1))) as u64
                };
                stripe.evicted.add(place, entries, || share(totals.max_bytes() / 50));
            }
            if let Some(queue) = ghost {
                self.tick += 1;
                stripe.add_ghost(place, queue, self.tick);
            }
            if let Some(departure) = departure {
                stripe.queues.history.record(place, departure, store.totals.tuning.0.staleness());
            }
            if let Some(next) = next {
                stripe.prefetch_index(next);
                stripe.prefetch_ghost_index(next);
            }
            return Some(bytes - ghost.map_or(0, |_| GHOST_BYTES));
        }
        None
    }

    /// Writes keep the history in proportion to the entries. This is for when entries go and none come.
    fn trim_history(&self) {
        let totals = &self.store.totals;
        if totals.history_bytes() > History::allowed_bytes(totals) {
            (0..STRIPES).for_each(|index| self.store.lock(index).stripe.queues.fit_history(totals));
        }
    }

    /// Returns whether there was any.
    #[inline]
    fn drop_history(&self) -> bool {
        let totals = &self.store.totals;
        let has_history = totals.history_bytes() > 0;
        if has_history {
            (0..STRIPES).for_each(|index| self.store.lock(index).stripe.queues.history.resize(totals, 0));
        }
        has_history
    }

    /// Drops a ghost that the policy no longer wants. Returns whether there was one.
    #[inline]
    fn forget_surplus(&self, arrivals: &Arrivals) -> bool {
        let tails = Tails { totals: &self.store.totals, arrivals, now_tick: self.tick };
        self.rules.surplus(tails.totals).and_then(|queue| tails.of(queue)).is_some_and(|tail| self.forget(tail))
    }

    fn forget(&self, ghost: Tail) -> bool {
        self.store.lock(ghost.stripe).stripe.drop_oldest_ghost(ghost.queue)
    }

    pub(crate) fn forget_any(&self) -> bool {
        let totals = &self.store.totals;
        let used = Queue::GHOSTS.into_iter().filter(|&queue| totals.len(queue) > 0);
        used.filter_map(|queue| totals.tail(queue)).any(|tail| self.forget(tail))
    }
}
