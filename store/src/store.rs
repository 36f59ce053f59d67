//! The store as all threads share it: stripes, limits and totals.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        OnceLock,
        atomic::{AtomicU8, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};

use crate::{
    Effect, Key, KeyCounts, Limits, Logging, MAX_KEY_BYTES, MAX_VALUE_BYTES, Place, Policy, PutError, Stats,
    dictionary::Dictionaries,
    footprint_bytes,
    hints::Hints,
    key::{Placer, SLOTS, STRIPES, stripe_of},
    occupancy::Occupancy,
    policy::totals::{Padded, Totals},
    stripe::{Stripe, Traffic},
    timeline::Timeline,
};

/// That is some thousands of allocations.
const RECLAIMED_BYTES: u64 = 2 << 20;
/// Few things but a slow script hold a stripe for this long.
const LONG_WAIT: Duration = Duration::from_millis(10);

/// The keys of one node, shared by all its threads.
pub struct Store {
    pub(crate) placer: Placer,
    pub(crate) stripes: Box<[Padded<Mutex<Stripe>>; STRIPES]>,
    pub(crate) hints: Hints,
    pub(crate) totals: Totals,
    pub(crate) dictionaries: Dictionaries,
    pub(crate) occupancy: Occupancy,
    /// An index into [`Logging::ALL`].
    logging: AtomicU8,
    /// Counts uses. Sessions count on their own, and meet here only when they begin and end.
    clock: Padded<AtomicU64>,
    pub(crate) timeline: Mutex<Timeline>,
    on_long_wait: OnceLock<fn(&mut dyn FnMut())>,
    /// A bit for each stripe that a thread has been waiting long for.
    stalled: AtomicU64,
    /// How many threads are waiting for a stripe.
    waiting: Padded<AtomicU64>,
}

impl Store {
    /// Like [`Store::with_seed`], with a seed that nobody can predict.
    pub fn new(limits: Limits, slot_of: fn(&[u8]) -> u16) -> Self {
        let random = RandomState::new();
        Self::with_seed(limits, slot_of, std::array::from_fn(|word| random.hash_one(word)))
    }

    /// `slot_of` maps a key to one of the [`SLOTS`](crate::SLOTS).
    ///
    /// The seed decides the keys' hashes and the watch tokens, so stores with the same seed behave alike in any
    /// process. A store that serves clients needs a secret one, or they could choose keys that collide.
    pub fn with_seed(limits: Limits, slot_of: fn(&[u8]) -> u16, seed: [u64; 3]) -> Self {
        // Tokens leave the store, so they get a word of their own, which says nothing about the hash.
        let [watch_seed, hash_seeds @ ..] = seed;
        let stripes = Box::new(std::array::from_fn(|_| Padded(Mutex::new(Stripe::new(watch_seed)))));
        Self {
            placer: Placer::new(slot_of, hash_seeds),
            hints: Hints::new(stripes.each_ref().map(|stripe| stripe.0.lock().tables_address())),
            stripes,
            totals: Totals::new(limits),
            dictionaries: Dictionaries::default(),
            occupancy: Occupancy::default(),
            logging: AtomicU8::new(Logging::default() as u8),
            clock: Padded::default(),
            timeline: Mutex::default(),
            on_long_wait: OnceLock::new(),
            stalled: AtomicU64::new(0),
            waiting: Padded::default(),
        }
    }

    /// A thread that has waited long for a stripe passes the rest of its wait to `around`, which must call it. That lets
    /// a runtime give the thread's other work to another. Only the first call has an effect.
    pub fn on_long_wait(&self, around: fn(&mut dyn FnMut())) {
        self.on_long_wait.get_or_init(|| around);
    }

    /// The slots that a thread has been waiting long to lock. Who has other work to do should come back to them later.
    #[inline]
    pub fn stalls(&self) -> Stalls {
        Stalls(self.stalled.load(Relaxed))
    }

    /// An empty store in which a [`Key`] of this one may be used.
    pub fn scratch(&self) -> Self {
        let mut scratch = Self::with_seed(self.limits(), |_| 0, [0; 3]);
        scratch.placer = self.placer.clone();
        scratch
    }

    /// Lower limits take effect as [`Session::evict`](crate::Session::evict) is called.
    pub fn set_limits(&self, limits: Limits) {
        self.totals.set_limits(limits);
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        let max_entries = Some(self.totals.max_entries()).filter(|&max| max != u64::MAX);
        Limits { max_bytes: self.totals.max_bytes(), max_entries }
    }

    /// Holds for the sessions that begin from now on. Every entry stays.
    pub fn set_policy(&self, policy: Policy) {
        self.totals.set_policy(policy);
    }

    #[inline]
    pub fn policy(&self) -> Policy {
        self.totals.policy()
    }

    /// Holds for the sessions that begin from now on, unless they choose for themselves.
    pub fn set_logging(&self, logging: Logging) {
        self.logging.store(logging as u8, Relaxed);
    }

    /// While this is on, no key without a deadline is evicted, and [`Txn::check_capacity`](crate::Txn::check_capacity) refuses
    /// writes that those keys leave no room for. Every entry stays when it changes.
    pub fn set_evict_only_expiring(&self, only_expiring: bool) {
        if only_expiring != self.evicts_only_expiring() {
            self.totals.set_only_expiring(only_expiring);
            (0..STRIPES).for_each(|index| self.lock(index).stripe.report_size(&self.totals));
        }
    }

    /// Extends [`Store::set_evict_only_expiring`], while that is on, to the keys that have a deadline.
    pub fn set_evict_nothing(&self, evicts_nothing: bool) {
        if self.totals.set_evicts_nothing(evicts_nothing) != evicts_nothing {
            (0..STRIPES).for_each(|index| self.lock(index).stripe.report_size(&self.totals));
        }
    }

    pub fn evicts_nothing(&self) -> bool {
        self.totals.evicts_nothing()
    }

    /// The memory of the keys that may not be evicted.
    pub fn lasting_bytes(&self) -> u64 {
        self.totals.lasting().0
    }

    /// Whether some keys may not be evicted, so that writes can be refused.
    #[inline]
    pub fn evicts_only_expiring(&self) -> bool {
        self.totals.evicts_only_expiring()
    }

    /// Whether an entry of these lengths may be stored.
    #[inline]
    pub fn admits(&self, key_bytes: usize, value_bytes: usize) -> Result<(), PutError> {
        if key_bytes > MAX_KEY_BYTES {
            return Err(PutError::KeyTooLong);
        }
        if value_bytes > MAX_VALUE_BYTES {
            return Err(PutError::ValueTooLong);
        }
        let (needed, limit) = (footprint_bytes(key_bytes, value_bytes), self.totals.max_bytes());
        if needed > limit { Err(PutError::DoesNotFit { needed, limit }) } else { Ok(()) }
    }

    #[inline]
    pub fn place(&self, key: &[u8]) -> Place {
        self.placer.place(key)
    }

    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Key<'k> {
        Key { bytes, place: self.place(bytes) }
    }

    /// The place of the key that an effect changes, or one in the slot that it clears.
    #[inline]
    pub(crate) fn place_of(&self, effect: Effect<'_>) -> Place {
        match effect.parts() {
            Ok((db, key, _)) => self.place(key).in_db(db),
            Err(slot) => self.placer.place_in(slot % SLOTS as u16, &[]),
        }
    }

    /// `false` only if the slot is empty. It takes no lock, so a key may be arriving just now.
    #[inline]
    pub fn may_hold_keys(&self, slot: u16) -> bool {
        self.occupancy.contains(slot)
    }

    /// The number of entries in a slot, with those that have expired and are not yet removed.
    pub fn slot_len(&self, slot: u16) -> usize {
        self.lock(stripe_of(slot)).stripe.table(slot).len()
    }

    /// How many keys there are in each database and of each kind, with those that have expired and are not yet removed.
    pub fn key_counts(&self) -> KeyCounts {
        let mut sum = KeyCounts::default();
        for stripe in (0..STRIPES).map(|index| self.guard(index)) {
            stripe.counts.add_to(&mut sum, &stripe.stats);
        }
        sum
    }

    /// Frees a part of the large collections and slots that were removed. Returns whether more is left. A store needs
    /// this now and then, whoever writes to it.
    pub fn reclaim(&self) -> bool {
        let mut bytes = RECLAIMED_BYTES;
        let mut stripes = (0..STRIPES).map(|index| self.lock(index));
        stripes.any(|mut locked| {
            locked.stripe.report_all(&self.totals);
            locked.stripe.free_cleared().is_some() || locked.stripe.free_garbage(&mut bytes)
        })
    }

    /// For a writer that has added this many bytes, and holds no lock. It frees twice as much of the removed collections,
    /// so that those cannot pile up however fast they are replaced.
    #[inline]
    pub fn help_reclaim(&self, added_bytes: u64) {
        let mut bytes = 2 * added_bytes;
        let mut stripes = (0..STRIPES).filter_map(|index| self.try_lock(index));
        while bytes > 0
            && self.totals.garbage_bytes() > 0
            && let Some(mut locked) = stripes.next()
        {
            locked.stripe.free_garbage(&mut bytes);
        }
    }

    /// The memory of removed collections that is not yet freed. It is no part of [`Stats::bytes`].
    pub fn garbage_bytes(&self) -> u64 {
        self.totals.garbage_bytes()
    }

    /// How many writes have been refused because nothing was left to evict.
    pub fn refusals(&self) -> u64 {
        self.totals.refusals.load(Relaxed)
    }

    /// [`Stats::bytes`] as of the last transaction that has ended. It takes no lock.
    pub fn used_bytes(&self) -> u64 {
        self.totals.bytes()
    }

    /// Lets [`Txn::idle_ms`](crate::Txn::idle_ms) tell the time of the uses so far. Call it now and then.
    pub fn note_time(&self, now_ms: u64) {
        self.timeline.lock().note(self.tick(), now_ms);
    }

    /// Like [`Session::scan`](crate::Session::scan), and tells of each entry whether it is known not to have been used since
    /// `since_ms`. Some policies note no time for a use, so an entry that has had such a use is not known to be idle.
    pub fn survey(
        &self,
        slot: u16,
        from: crate::ScanCursor,
        since_ms: u64,
        mut visit: impl FnMut(crate::Entry<'_>, bool) -> bool,
    ) -> Option<crate::ScanCursor> {
        let (last_idle_tick, rules) = (self.timeline.lock().tick_at(since_ms), self.policy().rules());
        let stripe = self.guard(stripe_of(slot));
        stripe.scan(&self.placer, slot, from, |entry| {
            let has_time = entry.policy_state().uses == 0 || entry.policy_state().is_marked(rules);
            visit(entry, has_time && Some(stripe.queues.tick_of(entry)) <= last_idle_tick)
        })
    }

    /// The part of [`Stats::bytes`] in which [`Policy::Adaptive`] remembers evicted keys.
    pub fn history_bytes(&self) -> u64 {
        self.totals.history_bytes()
    }

    pub fn stats(&self) -> Stats {
        let shared = Stats { bytes: self.history_bytes() + self.dictionaries.bytes(), ..Stats::default() };
        (0..STRIPES).map(|index| self.guard(index).all_stats()).fold(shared, |sum, part| Stats {
            hits: sum.hits + part.hits,
            misses: sum.misses + part.misses,
            capacity_misses: sum.capacity_misses + part.capacity_misses,
            evicted_bytes: sum.evicted_bytes + part.evicted_bytes,
            sets: sum.sets + part.sets,
            deletes: sum.deletes + part.deletes,
            evictions: sum.evictions + part.evictions,
            expirations: sum.expirations + part.expirations,
            entries: sum.entries + part.entries,
            expiring: sum.expiring + part.expiring,
            ghosts: sum.ghosts + part.ghosts,
            bytes: sum.bytes + part.bytes,
        })
    }

    #[inline]
    pub(crate) fn logging(&self) -> Logging {
        Logging::ALL[usize::from(self.logging.load(Relaxed))]
    }

    #[inline]
    pub(crate) fn tick(&self) -> u64 {
        self.clock.0.load(Relaxed)
    }

    #[inline]
    pub(crate) fn advance_clock(&self, tick: u64) {
        self.clock.0.fetch_max(tick, Relaxed);
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Locked<'_> {
        Locked::new(self, index, self.guard(index))
    }

    #[inline]
    fn guard(&self, index: usize) -> MutexGuard<'_, Stripe> {
        self.stripes[index].0.try_lock().unwrap_or_else(|| self.wait(index))
    }

    #[cold]
    fn wait(&self, index: usize) -> MutexGuard<'_, Stripe> {
        self.waiting.0.fetch_add(1, Relaxed);
        let guard = self.stripes[index].0.try_lock_for(LONG_WAIT).unwrap_or_else(|| self.wait_long(index));
        self.waiting.0.fetch_sub(1, Relaxed);
        guard
    }

    /// For a thread that is about to lock many stripes once more. One that waits for them on the same core would otherwise
    /// find them locked again each time that it gets to run.
    pub fn give_way(&self) {
        if self.waiting.0.load(Relaxed) > 0 {
            std::thread::yield_now();
        }
    }

    #[cold]
    fn wait_long(&self, index: usize) -> MutexGuard<'_, Stripe> {
        let (stripe, mut guard) = (&self.stripes[index].0, None);
        self.stalled.fetch_or(1 << index, Relaxed);
        self.on_long_wait.get().inspect(|around| around(&mut || guard = Some(stripe.lock())));
        let guard = guard.unwrap_or_else(|| stripe.lock());
        self.stalled.fetch_and(!(1 << index), Relaxed);
        guard
    }

    pub(crate) fn try_lock(&self, index: usize) -> Option<Locked<'_>> {
        Some(Locked::new(self, index, self.stripes[index].0.try_lock()?))
    }
}

/// What [`Store::stalls`] has found.
#[derive(Clone, Copy)]
pub struct Stalls(u64);

impl Stalls {
    #[inline]
    pub fn any(self) -> bool {
        self.0 != 0
    }

    pub fn includes(self, slot: u16) -> bool {
        self.0 & 1 << stripe_of(slot) != 0
    }
}

/// A locked stripe. Releasing it brings the totals up to date.
pub(crate) struct Locked<'a> {
    pub stripe: MutexGuard<'a, Stripe>,
    pub traffic_before: Traffic,
    store: &'a Store,
    index: usize,
}

impl<'a> Locked<'a> {
    #[inline]
    fn new(store: &'a Store, index: usize, stripe: MutexGuard<'a, Stripe>) -> Self {
        Self { traffic_before: stripe.traffic, stripe, store, index }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.stripe.has_news() {
            self.stripe.settle(&self.store.placer, &self.store.totals, self.index);
        }
    }
}
