//! What the stripes hold together, readable without a lock.
//!
//! Each stripe reports here as its lock is released. A queue's oldest entry is the oldest of the stripes' oldest, so on
//! one thread a policy sees exactly the queues that it would have with no stripes.
//!
//! A large cache gives up a little of that, so that threads seldom write here. A stripe then reports only when it has
//! changed by enough, and a writer evicts from the stripe that it has just used if that has an entry nearly as old as any.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use super::{Policy, Queue, adaptive::Tuning};
use crate::{Deadline, Limits, key::STRIPES};

/// Keeps what different threads write on different cache lines.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Padded<T>(pub T);

const EMPTY: u64 = u64::MAX;
/// A cache of up to this many entries keeps its queues in exact order.
const EXACT_ENTRIES: u64 = 1 << 16;
/// In a larger one, an entry whose age is within this share of the oldest's is as good to evict.
const NEARLY_OLDEST_DIVISOR: u64 = 32;
/// What a stripe may leave unreported is this share of the limit, which is a 2048th of it for them all.
const UNREPORTED_DIVISOR: u64 = 1 << 17;
const MAX_UNREPORTED_BYTES: u64 = 8 << 10;

/// The oldest entry of a queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tail {
    pub queue: Queue,
    pub stripe: usize,
    pub tick: u64,
}

impl Tail {
    #[inline]
    fn of_word(queue: Queue, word: u64) -> Option<Self> {
        (word != EMPTY).then_some(Self { queue, stripe: word as usize % STRIPES, tick: word / STRIPES as u64 })
    }
}

#[derive(Default)]
#[repr(C)]
struct Counts {
    bytes: AtomicU64,
    entries: AtomicU64,
    /// Of the entries with no deadline. They are counted only while they may not be evicted.
    lasting_bytes: AtomicU64,
    lasting_entries: AtomicU64,
}

/// The limits, and the sums that they are held against.
pub(crate) struct Totals {
    max_bytes: AtomicU64,
    max_entries: AtomicU64,
    only_expiring: AtomicBool,
    /// It counts only together with `only_expiring`.
    evicts_nothing: AtomicBool,
    /// An index into [`Policy::ALL`].
    policy: AtomicU8,
    /// The part of the bytes that the stripes' histories take.
    history_bytes: AtomicU64,
    /// Large collections that have been removed and wait to be freed. They are no part of the counts.
    garbage_bytes: AtomicU64,
    /// Writes for which the keys that may not be evicted left no room.
    pub refusals: AtomicU64,
    counts: Padded<Counts>,
    /// Apart from the counts, which a read looks at: under LFU, a read also moves its entry to another queue.
    lengths: Padded<[AtomicU64; Queue::COUNT]>,
    /// For each queue and stripe, the oldest entry's tick and the stripe's number in one word.
    oldest: Box<[Padded<[AtomicU64; STRIPES]>; Queue::COUNT]>,
    /// For each queue, its oldest tick when it was last looked for. It has only grown since.
    floors: Padded<[AtomicU64; Queue::COUNT]>,
    /// A number that the policy keeps between its calls.
    pub memo: Padded<AtomicU64>,
    pub tuning: Box<Padded<Tuning>>,
}

impl Totals {
    pub fn new(limits: Limits) -> Self {
        let (max_bytes, max_entries, only_expiring, history_bytes, counts, lengths, floors, memo, tuning) =
            Default::default();
        let oldest = Box::new(std::array::from_fn(|_| Padded(std::array::from_fn(|_| AtomicU64::new(EMPTY)))));
        let totals = Self {
            max_bytes,
            max_entries,
            only_expiring,
            evicts_nothing: AtomicBool::new(false),
            policy: AtomicU8::new(Policy::default() as u8),
            history_bytes,
            garbage_bytes: AtomicU64::new(0),
            refusals: AtomicU64::new(0),
            counts,
            lengths,
            oldest,
            floors,
            memo,
            tuning,
        };
        totals.set_limits(limits);
        totals
    }

    pub fn set_limits(&self, limits: Limits) {
        self.max_bytes.store(limits.max_bytes, Relaxed);
        self.max_entries.store(limits.max_entries.unwrap_or(u64::MAX), Relaxed);
    }

    #[inline]
    pub fn max_bytes(&self) -> u64 {
        self.max_bytes.load(Relaxed)
    }

    #[inline]
    pub fn max_entries(&self) -> u64 {
        self.max_entries.load(Relaxed)
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.counts.0.bytes.load(Relaxed)
    }

    #[inline]
    pub fn entries(&self) -> u64 {
        self.counts.0.entries.load(Relaxed)
    }

    pub fn set_policy(&self, policy: Policy) {
        if self.policy.swap(policy as u8, Relaxed) != policy as u8 {
            self.memo.0.store(0, Relaxed);
        }
    }

    #[inline]
    pub fn policy(&self) -> Policy {
        Policy::ALL[usize::from(self.policy.load(Relaxed))]
    }

    pub fn set_only_expiring(&self, only_expiring: bool) {
        self.only_expiring.store(only_expiring, Relaxed);
    }

    #[inline]
    pub fn evicts_only_expiring(&self) -> bool {
        self.only_expiring.load(Relaxed)
    }

    /// Gives what it was before.
    pub fn set_evicts_nothing(&self, evicts_nothing: bool) -> bool {
        self.evicts_nothing.swap(evicts_nothing, Relaxed)
    }

    #[inline]
    pub fn evicts_nothing(&self) -> bool {
        self.evicts_nothing.load(Relaxed) && self.evicts_only_expiring()
    }

    /// Whether a key with this deadline is set aside, since no setting but that for any key would evict it. A collection that is still arriving may turn out to have none.
    #[inline]
    pub fn pins(&self, deadline: Deadline) -> bool {
        self.evicts_only_expiring() && (deadline == Deadline::NEVER || deadline == Deadline::UNFINISHED)
    }

    /// The bytes and the number of the entries that may not be evicted.
    #[inline]
    pub fn lasting(&self) -> (u64, u64) {
        (self.counts.0.lasting_bytes.load(Relaxed), self.counts.0.lasting_entries.load(Relaxed))
    }

    #[inline]
    pub fn history_bytes(&self) -> u64 {
        self.history_bytes.load(Relaxed)
    }

    #[inline]
    pub fn garbage_bytes(&self) -> u64 {
        self.garbage_bytes.load(Relaxed)
    }

    /// A stripe's garbage has gone from `before` to `now`.
    #[inline]
    pub fn report_garbage(&self, before: u64, now: u64) {
        if before != now {
            self.garbage_bytes.fetch_add(now.wrapping_sub(before), Relaxed);
        }
    }

    /// The entries of a full cache that the policy chooses among. Under a limit in bytes, that is however many it holds.
    #[inline]
    pub fn capacity(&self) -> u64 {
        let pinned = if self.evicts_only_expiring() { self.len(Queue::PINNED) } else { 0 };
        self.entries().min(self.max_entries()).saturating_sub(pinned)
    }

    /// For how long an entry is sure to stay in the newest 32nd of a large cache. Moving it to the head meanwhile would
    /// hardly change when it is evicted.
    #[inline]
    pub fn fresh_ticks(&self) -> u64 {
        if self.is_large() { self.capacity() / 32 } else { 0 }
    }

    #[inline]
    pub fn is_large(&self) -> bool {
        self.capacity() > EXACT_ENTRIES
    }

    /// By how much a stripe may differ from what it has reported. Where writes are refused or entries are counted against
    /// a limit, that is nothing.
    #[inline]
    pub fn unreported_bytes(&self) -> u64 {
        let is_allowed = self.is_large() && !self.evicts_only_expiring() && self.max_entries() == u64::MAX;
        if is_allowed { (self.max_bytes() / UNREPORTED_DIVISOR).min(MAX_UNREPORTED_BYTES) } else { 0 }
    }

    /// How many entries like those that it holds would fill the cache.
    pub fn expected_entries(&self) -> u64 {
        let mean_bytes = (self.bytes() / self.entries().max(1)).max(1);
        (self.max_bytes() / mean_bytes).min(self.max_entries())
    }

    /// Whether the cache has passed this fraction of either limit.
    #[inline]
    pub fn is_fuller_than(&self, parts: u64, of: u64) -> bool {
        let passes = |held: u64, limit: u64| held * of > limit.saturating_mul(parts);
        passes(self.bytes(), self.max_bytes()) || passes(self.entries(), self.max_entries())
    }

    #[inline]
    pub fn len(&self, queue: Queue) -> u64 {
        self.lengths.0[queue.index()].load(Relaxed)
    }

    /// Whether it may be, with what the stripes have not reported.
    #[inline]
    pub fn is_over_limit(&self) -> bool {
        self.entries() > self.max_entries()
            || self.bytes() + STRIPES as u64 * self.unreported_bytes() > self.max_bytes()
    }

    /// The oldest entry of one stripe, if that is nearly as old as any.
    #[inline]
    pub fn tail_near(&self, stripe: usize, queue: Queue, now_tick: u64) -> Option<Tail> {
        let floor = self.floor(queue);
        let latest = floor + now_tick.saturating_sub(floor) / NEARLY_OLDEST_DIVISOR;
        self.tail_of(stripe, queue).filter(|tail| tail.tick <= latest && floor > 0)
    }

    #[inline]
    pub fn tail_of(&self, stripe: usize, queue: Queue) -> Option<Tail> {
        Tail::of_word(queue, self.oldest[queue.index()].0[stripe].load(Relaxed))
    }

    pub fn tail(&self, queue: Queue) -> Option<Tail> {
        // In rows, so that each comparison does not wait for all those before it.
        let rows = self.oldest[queue.index()].0.as_chunks::<8>().0.iter();
        let oldest = rows.map(|row| row.iter().map(|it| it.load(Relaxed)).fold(EMPTY, u64::min)).fold(EMPTY, u64::min);
        let tail = Tail::of_word(queue, oldest)?;
        if self.floor(queue) != tail.tick {
            self.floors.0[queue.index()].store(tail.tick, Relaxed);
        }
        Some(tail)
    }

    /// No later than the tick of the queue's tail, and far cheaper to find.
    #[inline]
    pub fn floor(&self, queue: Queue) -> u64 {
        self.floors.0[queue.index()].load(Relaxed)
    }

    #[inline]
    pub fn add(&self, bytes: i64, entries: i64) {
        add(&self.counts.0.bytes, bytes);
        add(&self.counts.0.entries, entries);
    }

    #[inline]
    pub fn add_lasting(&self, bytes: i64, entries: i64) {
        add(&self.counts.0.lasting_bytes, bytes);
        add(&self.counts.0.lasting_entries, entries);
    }

    pub fn add_history(&self, bytes: i64) {
        add(&self.history_bytes, bytes);
        self.add(bytes, 0);
    }

    #[inline]
    pub fn grow(&self, queue: Queue, by: i64) {
        add(&self.lengths.0[queue.index()], by);
    }

    #[inline]
    pub fn set_oldest(&self, queue: Queue, stripe: usize, tick: Option<u64>) {
        let word = tick.map_or(EMPTY, |tick| tick * STRIPES as u64 + stripe as u64);
        self.oldest[queue.index()].0[stripe].store(word, Relaxed);
    }
}

#[inline]
fn add(total: &AtomicU64, change: i64) {
    if change != 0 {
        total.fetch_add(change as u64, Relaxed);
    }
}
