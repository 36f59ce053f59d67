//! S3-FIFO, from J. Yang and others, "FIFO queues are all you need for cache eviction", SOSP 2023.
//!
//! New keys pass through a small queue, a tenth of the entries. Those that were used twice in it go on to the main
//! queue, and the others leave a ghost, which admits them straight to the main queue if they come back. A use moves
//! nothing: it earns the entry one more round of the main queue, up to three.

use super::{
    Fate, PolicyState, Queue, Reuse, Rules, Tails,
    totals::{Tail, Totals},
};

const SMALL: Queue = Queue::FIRST;
const MAIN: Queue = Queue(1);
const GHOSTS: Queue = Queue::GHOSTS[0];
const SMALL_SHARE: u64 = 10;
const USES_TO_PROMOTE: u8 = 2;

/// The rules of [`Policy::S3Fifo`](super::Policy::S3Fifo).
pub struct S3Fifo;

fn main_capacity(totals: &Totals) -> u64 {
    totals.capacity() - totals.capacity() / SMALL_SHARE
}

/// While an empty cache fills, what the small queue has no room for goes to the main one. Otherwise the first
/// evictions would have the whole cache to sort through.
fn is_filling_main(totals: &Totals) -> bool {
    let expected = totals.expected_entries();
    totals.entries() < expected && totals.len(SMALL) >= expected / SMALL_SHARE
}

impl Rules for S3Fifo {
    fn admit(&self, totals: &Totals, ghost: Option<Queue>) -> Queue {
        if ghost.is_some() || totals.len(GHOSTS) == 0 && is_filling_main(totals) { MAIN } else { SMALL }
    }

    fn reuse(&self, _: &Totals, policy_state: PolicyState, _: u64) -> Reuse {
        Reuse::Stay((policy_state.uses + 1).min(PolicyState::MAX_USES))
    }

    fn moves_on_use(&self) -> bool {
        false
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        tails.first_or_rest(tails.first_len() >= tails.totals.capacity() / SMALL_SHARE)
    }

    fn fate(&self, _: &Totals, PolicyState { queue, uses }: PolicyState, _: u64) -> Fate {
        match queue {
            SMALL if uses >= USES_TO_PROMOTE => Fate::Spare(MAIN.into()),
            SMALL => Fate::Evict { ghost: Some(GHOSTS) },
            _ if uses > 0 => Fate::Spare(PolicyState { queue: MAIN, uses: uses - 1 }),
            _ => Fate::Evict { ghost: None },
        }
    }

    fn surplus(&self, totals: &Totals) -> Option<Queue> {
        let wanted = |queue| if queue == GHOSTS { main_capacity(totals) } else { 0 };
        Queue::GHOSTS.into_iter().find(|&queue| totals.len(queue) > wanted(queue))
    }
}
