//! ARC, from N. Megiddo and D. S. Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache", FAST 2003.
//!
//! T1 holds keys that were used once and T2 the others; B1 and B2 are the ghosts of each. A key that comes back from
//! B1 raises the target length of T1, and one from B2 lowers it. All lengths are in entries.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    Fate, PolicyState, Queue, Reuse, Rules, Tails,
    totals::{Tail, Totals},
};

const T1: Queue = Queue::FIRST;
const T2: Queue = Queue(1);
const B1: Queue = Queue::GHOSTS[0];
const B2: Queue = Queue::GHOSTS[1];

/// The rules of [`Policy::Arc`](super::Policy::Arc).
pub struct Arc;

fn target(totals: &Totals) -> f64 {
    f64::from_bits(totals.memo.0.load(Relaxed)).min(totals.capacity() as f64)
}

impl Rules for Arc {
    fn admit(&self, totals: &Totals, ghost: Option<Queue>) -> Queue {
        let Some(ghost) = ghost else { return T1 };
        let (b1, b2) = (totals.len(B1).max(1) as f64, totals.len(B2).max(1) as f64);
        let step = if ghost == B1 { (b2 / b1).max(1.0) } else { -(b1 / b2).max(1.0) };
        // Two threads may lose one's step. The next ghost makes up for it.
        totals.memo.0.store((target(totals) + step).max(0.0).to_bits(), Relaxed);
        T2
    }

    fn reuse(&self, _: &Totals, _: PolicyState, _: u64) -> Reuse {
        Reuse::Move(T2)
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        let (t1, target) = (tails.first_len() as f64, target(tails.totals));
        tails.first_or_rest(t1 > target || t1 == target && tails.arrivals.ghost == Some(B2))
    }

    fn fate(&self, _: &Totals, candidate: PolicyState, _: u64) -> Fate {
        Fate::Evict { ghost: Some(if candidate.queue == T1 { B1 } else { B2 }) }
    }

    fn surplus(&self, totals: &Totals) -> Option<Queue> {
        let (b1, b2, capacity) = (totals.len(B1), totals.len(B2), totals.capacity());
        if b1 > 0 && totals.len(T1) + b1 > capacity {
            return Some(B1);
        }
        (b2 > 0 && b1 + b2 > capacity).then_some(B2)
    }
}
