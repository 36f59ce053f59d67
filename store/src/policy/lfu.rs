//! Least frequently used: a queue for each count of uses, from 0 to 15, each in the order of recency.
//!
//! An entry loses one from its count for each period in which it is not used. Nothing has to be visited for that: the
//! oldest entry of a queue has lost the most, so the victim is always one of the sixteen tails.

use super::{
    PolicyState, Queue, Reuse, Rules, Tails,
    totals::{Tail, Totals},
};

/// A period is this many uses of the store for each entry in it.
const PERIOD_TICKS_PER_ENTRY: u64 = 4;
/// Or a tiny cache would forget faster than it can count.
const MIN_PERIOD_TICKS: u64 = 256;
const MAX_COUNT: u8 = Queue::PINNED.0 - 1;

/// The rules of [`Policy::Lfu`](super::Policy::Lfu).
pub struct Lfu;

fn count(totals: &Totals, queue: Queue, idle_ticks: u64) -> u8 {
    let period = (totals.capacity() * PERIOD_TICKS_PER_ENTRY).max(MIN_PERIOD_TICKS);
    let count = if queue == Queue::PINNED { 0 } else { queue.0 };
    u64::from(count).saturating_sub(idle_ticks / period) as u8
}

impl Rules for Lfu {
    fn reuse(&self, totals: &Totals, policy_state: PolicyState, idle_ticks: u64) -> Reuse {
        Reuse::Move(Queue((count(totals, policy_state.queue, idle_ticks) + 1).min(MAX_COUNT)))
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        let rank = |queue, tick| (count(tails.totals, queue, tails.now_tick.saturating_sub(tick)), tick);
        tails.lowest(Queue::RESIDENT, rank)
    }
}
