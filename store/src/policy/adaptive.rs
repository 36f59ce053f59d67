//! A window of new keys in front of a main queue, with the window's share of the cache following the workload.
//!
//! The shape is that of W-TinyLFU (G. Einziger, R. Friedman and B. Manes, 2017). As in S3-FIFO, a use only counts, and
//! entries move when they come up for eviction. A [`History`](super::History) of evicted keys decides the rest:
//!
//! - **The window's size** climbs the hit ratio. A key that returns soon after it left the window would have hit in a
//!   larger one, and likewise for the main queue, so each such return is a step toward the queue that lost it.
//! - **Admission.** A key that keeps returning enters the main queue only if it was asked for more recently than that
//!   queue's oldest entry came in. So a loop that is longer than the cache replaces dead entries, and not itself.
//! - **A second turn in the window** goes to keys that were used once in it, while such keys return more often than
//!   unused ones.

use std::{
    cell::Cell,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::{
    Fate, PolicyState, Queue, Reuse, Rules, Tails,
    history::{Departure, EPOCH_MASK, Origin},
    totals::{Tail, Totals},
};

const WINDOW: Queue = Queue::FIRST;
const MAIN: Queue = Queue(1);

// What an entry's `uses` mean in the window. In the main queue they are the turns that it has earned.
const UNUSED: u8 = 0;
/// Unused since it returned and was refused the main queue.
const REFUSED: u8 = 1;
const USED_ONCE: u8 = 2;
const USED_AGAIN: u8 = PolicyState::MAX_USES;
const MAX_TURNS: u8 = 2;

const FIRST_SHARE: f64 = 0.1;
const MIN_SHARE: f64 = 0.02;
const MAX_SHARE: f64 = 0.95;

/// Each queue's evictions are counted in epochs. This many are as many evictions as the cache has entries.
const TURNOVER_EPOCHS: u32 = 32;
/// A key that returns within these shows the slope of the hit ratio where the window now ends.
const NEAR_EPOCHS: u32 = TURNOVER_EPOCHS / 8;
const REMEMBERED_EPOCHS: u32 = 4 * TURNOVER_EPOCHS;

// The steps of the window's size, in entries.
const NEAR_STEP: f64 = 2.0;
/// For a later return, within one turnover. It finds a gain that lies beyond a stretch with none.
const FAR_STEP: f64 = NEAR_STEP / 16.0;
/// For an entry that the main queue only just keeps. It speaks for a main queue that evicts nothing, and so has no
/// returns.
const KEPT_STEP: f64 = NEAR_STEP / 32.0;
/// One in this many of the keys that were used once gets no second turn, which shows whether they still return.
const PROBED: u64 = 8;
/// A large cache learns from one in this many evictions and returns, so that threads seldom write what they all read.
const SAMPLED: u64 = 64;

thread_local! {
    static DRAWS: Cell<u64> = const { Cell::new(0) };
}

/// True once in so many calls, in no pattern that a workload could fall in step with.
#[inline]
fn one_in(count: u64) -> bool {
    DRAWS.set(DRAWS.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    (DRAWS.get() >> 40).is_multiple_of(count)
}

/// The rules of [`Policy::Adaptive`](super::Policy::Adaptive).
pub struct Adaptive;

/// What the policy has learnt. Threads may overwrite each other's updates, which only loses a sample.
pub(crate) struct Tuning {
    /// The epochs of the window and of the main queue, with 32 bits of fraction.
    clocks: [AtomicU64; 2],
    /// Moving averages of how often unused keys, and keys that were used once, return after they left the window.
    returns: [AtomicU64; 2],
    second_turns: AtomicU64,
    /// For the window's latest epochs, when the first entry to leave in each had come in.
    entered: [AtomicU64; REMEMBERED_EPOCHS as usize],
}

impl Default for Tuning {
    fn default() -> Self {
        let (clocks, returns, second_turns) = Default::default();
        Self { clocks, returns, second_turns, entered: std::array::from_fn(|_| AtomicU64::new(0)) }
    }
}

impl Tuning {
    #[inline]
    fn clock(&self, origin: Origin) -> &AtomicU64 {
        &self.clocks[usize::from(origin == Origin::Main)]
    }

    #[inline]
    fn returns(&self, origin: Origin) -> &AtomicU64 {
        &self.returns[usize::from(origin == Origin::UsedOnce)]
    }

    #[inline]
    fn entered(&self, epoch: u32) -> &AtomicU64 {
        &self.entered[(epoch % REMEMBERED_EPOCHS) as usize]
    }

    /// The epochs that its queue has counted since a departure.
    #[inline]
    fn age(&self, Departure { origin, epoch }: Departure) -> u32 {
        ((self.clock(origin).load(Relaxed) >> 32) as u32).wrapping_sub(epoch) & EPOCH_MASK
    }

    /// Ranks departures for the history to forget. Those from the main queue matter for one turnover only.
    #[inline]
    pub fn staleness(&self) -> impl Fn(Departure) -> u32 {
        let [window, main] = self.clocks.each_ref().map(|clock| (clock.load(Relaxed) >> 32) as u32);
        move |Departure { origin, epoch }| {
            let (now, weight) = if origin == Origin::Main { (main, 4) } else { (window, 1) };
            (now.wrapping_sub(epoch) & EPOCH_MASK) * weight
        }
    }

    /// Counts the eviction of an entry that came into its queue at `tick`.
    #[inline]
    fn depart(&self, origin: Origin, tick: u64, sample: Option<f64>) -> Departure {
        let before = self.clock(origin).load(Relaxed);
        let Some(per_entry) = sample else { return Departure { origin, epoch: (before >> 32) as u32 & EPOCH_MASK } };
        let after = before.wrapping_add((per_entry * (u64::from(TURNOVER_EPOCHS) << 32) as f64) as i64 as u64);
        self.clock(origin).store(after, Relaxed);
        let epoch = (after >> 32) as u32;
        if origin != Origin::Main {
            update(self.returns(origin), |rate| rate * (1.0 - per_entry));
            if epoch != (before >> 32) as u32 {
                self.entered(epoch).store(tick, Relaxed);
            }
        }
        Departure { origin, epoch: epoch & EPOCH_MASK }
    }

    fn grants_second_turn(&self, totals: &Totals) -> bool {
        let is_probed = || match totals.is_large() {
            true => one_in(PROBED),
            false => self.second_turns.fetch_add(1, Relaxed).is_multiple_of(PROBED),
        };
        read(self.returns(Origin::UsedOnce)) > read(self.returns(Origin::Unused)) && !is_probed()
    }
}

#[inline]
fn read(number: &AtomicU64) -> f64 {
    f64::from_bits(number.load(Relaxed))
}

#[inline]
fn update(number: &AtomicU64, change: impl FnOnce(f64) -> f64) {
    number.store(change(read(number)).to_bits(), Relaxed);
}

/// The share of the cache that one entry stands for, if the policy is to learn from it.
#[inline]
fn sample(totals: &Totals) -> Option<f64> {
    let entries = if totals.is_large() { one_in(SAMPLED).then_some(SAMPLED)? } else { 1 };
    Some(entries as f64 / totals.capacity().max(1) as i64 as f64)
}

/// The memo holds the share's distance from where it starts.
#[inline]
fn window_share(totals: &Totals) -> f64 {
    FIRST_SHARE + read(&totals.memo.0)
}

#[inline]
fn resize_window(totals: &Totals, by_share: f64) {
    let share = (window_share(totals) + by_share).clamp(MIN_SHARE, MAX_SHARE);
    update(&totals.memo.0, |_| share - FIRST_SHARE);
}

/// Whether the main queue's oldest entry came in before this tick.
fn is_newer_than_main(totals: &Totals, tick: u64) -> bool {
    let tails = Tails { totals, arrivals: &Default::default(), now_tick: tick };
    tails.oldest(MAIN.0..Queue::RESIDENT.end).is_none_or(|oldest| oldest.tick < tick)
}

impl Rules for Adaptive {
    /// While the cache fills, what the window has no room for goes to the main queue.
    fn admit(&self, totals: &Totals, _: Option<Queue>) -> Queue {
        if totals.is_fuller_than(15, 16) {
            return WINDOW;
        }
        if totals.len(WINDOW) as f64 >= window_share(totals) * totals.expected_entries() as f64 { MAIN } else { WINDOW }
    }

    fn keeps_history(&self) -> bool {
        true
    }

    fn readmit(&self, totals: &Totals, departure: Departure) -> PolicyState {
        let (tuning, origin) = (&totals.tuning.0, departure.origin);
        let age = tuning.age(departure);
        let is_recent = age < TURNOVER_EPOCHS;
        if is_recent && let Some(per_entry) = sample(totals) {
            let step = per_entry * if age < NEAR_EPOCHS { NEAR_STEP } else { FAR_STEP };
            match origin {
                Origin::Main => resize_window(totals, -step),
                Origin::Unused | Origin::UsedOnce => resize_window(totals, step),
                // Or a loop a little longer than the cache would draw the window out, and never fit in it.
                Origin::Refused => {}
            }
            if origin != Origin::Main {
                update(tuning.returns(origin), |rate| rate + per_entry);
            }
        }
        let is_admitted = match origin {
            Origin::Main => false,
            Origin::Unused | Origin::UsedOnce if is_recent => true,
            _ => age < REMEMBERED_EPOCHS && is_newer_than_main(totals, tuning.entered(departure.epoch).load(Relaxed)),
        };
        if is_admitted { MAIN.into() } else { PolicyState { queue: WINDOW, uses: REFUSED } }
    }

    fn reuse(&self, _: &Totals, PolicyState { queue, uses }: PolicyState, _: u64) -> Reuse {
        Reuse::Stay(match queue {
            WINDOW => (uses + 1).clamp(USED_ONCE, USED_AGAIN),
            _ => (uses + 1).min(MAX_TURNS),
        })
    }

    fn moves_on_use(&self) -> bool {
        false
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        let target = window_share(tails.totals) * tails.totals.capacity() as i64 as f64;
        tails.first_or_rest(tails.first_len() as i64 as f64 >= target)
    }

    fn fate(&self, totals: &Totals, PolicyState { queue, uses }: PolicyState, tick: u64) -> Fate {
        let tuning = &totals.tuning.0;
        let origin = match (queue, uses) {
            (WINDOW, UNUSED) => Origin::Unused,
            (WINDOW, REFUSED) => Origin::Refused,
            (WINDOW, USED_ONCE) if tuning.grants_second_turn(totals) => return Fate::Spare(WINDOW.into()),
            (WINDOW, USED_ONCE) => Origin::UsedOnce,
            (WINDOW, _) => return Fate::Spare(MAIN.into()),
            (_, 0) => Origin::Main,
            (_, turns) => {
                if turns == 1
                    && let Some(per_entry) = sample(totals)
                {
                    resize_window(totals, -KEPT_STEP * per_entry);
                }
                return Fate::Spare(PolicyState { queue: MAIN, uses: turns - 1 });
            }
        };
        Fate::Remember(tuning.depart(origin, tick, sample(totals)))
    }
}
