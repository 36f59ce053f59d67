//! Least recently used: one queue.

use super::{
    PolicyState, Queue, Reuse, Rules, Tails,
    totals::{Tail, Totals},
};

/// The rules of [`Policy::Lru`](super::Policy::Lru).
pub struct Lru;

impl Rules for Lru {
    fn reuse(&self, _: &Totals, _: PolicyState, _: u64) -> Reuse {
        Reuse::Move(Queue::FIRST)
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        tails.oldest(Queue::RESIDENT)
    }
}
