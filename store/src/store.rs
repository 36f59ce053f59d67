//! The store as all threads share it: stripes, limits and totals.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use crate::{
    Authority, Deadline, Entry, Journal, Key, MAX_KEY_BYTES, MAX_VALUE_BYTES, Place, PutError, Session,
    footprint_bytes,
    key::{Placer, STRIPES, stripe_of},
    stripe::Stripe,
};

/// Bounds for the whole store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_bytes: u64,
    pub max_entries: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub deletes: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub entries: u64,
    /// Entries that have a deadline.
    pub expiring: u64,
    /// The sum of the entries' [footprints](crate::footprint_bytes).
    pub bytes: u64,
}

impl Stats {
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) {
        self.entries += 1;
        self.expiring += u64::from(entry.deadline() != Deadline::NEVER);
        self.bytes += entry.footprint_bytes();
    }

    #[inline]
    pub(crate) fn subtract(&mut self, entry: Entry<'_>) {
        self.entries -= 1;
        self.expiring -= u64::from(entry.deadline() != Deadline::NEVER);
        self.bytes -= entry.footprint_bytes();
    }
}

/// The memory that a lookup touches, in the order in which each part leads to the next. Asking for one part of many
/// keys before the next part of any lets the processor wait for them all at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefetch {
    Index,
    Entry,
    Neighbours,
}

/// Keeps what different threads write on different cache lines.
#[derive(Default)]
#[repr(align(64))]
struct Padded<T>(T);

#[derive(Default)]
struct Totals {
    bytes: AtomicU64,
    entries: AtomicU64,
}

pub struct Store {
    pub(crate) placer: Placer,
    stripes: Box<[Padded<Mutex<Stripe>>; STRIPES]>,
    max_bytes: AtomicU64,
    max_entries: AtomicU64,
    totals: Padded<Totals>,
    /// For each stripe, when its oldest entry was last used.
    oldest_ticks: Padded<[AtomicU64; STRIPES]>,
    /// Counts uses. Sessions count on their own, and meet here only when they begin and end.
    clock: Padded<AtomicU64>,
}

impl Store {
    /// `slot_of` maps a key to one of the [`SLOTS`](crate::SLOTS).
    pub fn new(limits: Limits, slot_of: fn(&[u8]) -> u16) -> Self {
        let store = Self {
            placer: Placer::new(slot_of),
            stripes: Box::new(std::array::from_fn(|_| Padded::default())),
            max_bytes: AtomicU64::default(),
            max_entries: AtomicU64::default(),
            totals: Padded::default(),
            oldest_ticks: Padded(std::array::from_fn(|_| AtomicU64::new(u64::MAX))),
            clock: Padded::default(),
        };
        store.set_limits(limits);
        store
    }

    /// Lower limits take effect as [`Session::evict`] is called.
    pub fn set_limits(&self, limits: Limits) {
        self.max_bytes.store(limits.max_bytes, Relaxed);
        self.max_entries.store(limits.max_entries.unwrap_or(u64::MAX), Relaxed);
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        let max_entries = Some(self.max_entries.load(Relaxed)).filter(|&max| max != u64::MAX);
        Limits { max_bytes: self.max_bytes.load(Relaxed), max_entries }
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
        let (needed, limit) = (footprint_bytes(key_bytes, value_bytes), self.max_bytes.load(Relaxed));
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

    #[inline]
    pub fn session<J: Journal>(&self, now_ms: u64, authority: Authority, journal: J) -> Session<'_, J> {
        Session { store: self, now_ms, authority, journal, written: (0, 0), tick: self.clock.0.load(Relaxed) }
    }

    /// Only a hint: a stripe that is busy is skipped.
    #[inline]
    pub fn prefetch(&self, place: Place, what: Prefetch) {
        if let Some(stripe) = self.stripes[stripe_of(place.slot)].0.try_lock() {
            stripe.prefetch(place, what);
        }
    }

    /// The number of entries in a slot, with those that have expired and are not yet removed.
    pub fn slot_len(&self, slot: u16) -> usize {
        self.lock(stripe_of(slot)).stripe.table(slot).len()
    }

    pub fn stats(&self) -> Stats {
        self.stripes.iter().map(|stripe| stripe.0.lock().stats).fold(Stats::default(), |sum, part| Stats {
            hits: sum.hits + part.hits,
            misses: sum.misses + part.misses,
            sets: sum.sets + part.sets,
            deletes: sum.deletes + part.deletes,
            evictions: sum.evictions + part.evictions,
            expirations: sum.expirations + part.expirations,
            entries: sum.entries + part.entries,
            expiring: sum.expiring + part.expiring,
            bytes: sum.bytes + part.bytes,
        })
    }

    #[inline]
    pub(crate) fn is_over_limit(&self) -> bool {
        self.totals.0.entries.load(Relaxed) > self.max_entries.load(Relaxed)
            || self.totals.0.bytes.load(Relaxed) > self.max_bytes.load(Relaxed)
    }

    /// The stripe that holds the least recently used entry.
    pub(crate) fn coldest_stripe(&self) -> usize {
        let ticks = self.oldest_ticks.0.iter().map(|tick| tick.load(Relaxed));
        ticks.enumerate().min_by_key(|&(_, tick)| tick).map_or(0, |(index, _)| index)
    }

    #[inline]
    pub(crate) fn advance_clock(&self, tick: u64) {
        self.clock.0.fetch_max(tick, Relaxed);
    }

    #[inline]
    pub(crate) fn lock(&self, index: usize) -> Locked<'_> {
        let stripe = self.stripes[index].0.lock();
        Locked { store: self, index, bytes: stripe.stats.bytes, entries: stripe.stats.entries, stripe }
    }
}

/// A locked stripe. Releasing it brings the store's totals up to date.
pub(crate) struct Locked<'a> {
    pub stripe: MutexGuard<'a, Stripe>,
    store: &'a Store,
    index: usize,
    bytes: u64,
    entries: u64,
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        let (totals, stats) = (&self.store.totals.0, &self.stripe.stats);
        if stats.bytes != self.bytes {
            totals.bytes.fetch_add(stats.bytes.wrapping_sub(self.bytes), Relaxed);
        }
        if stats.entries != self.entries {
            totals.entries.fetch_add(stats.entries.wrapping_sub(self.entries), Relaxed);
        }
        if let Some(tick) = self.stripe.oldest_tick_change() {
            self.store.oldest_ticks.0[self.index].store(tick, Relaxed);
        }
    }
}
