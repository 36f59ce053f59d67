//! S3-FIFO, from J. Yang and others, "FIFO queues are all you need for cache eviction", SOSP 2023.
//!
//! New keys pass through a small queue, a tenth of the entries. Those that were used twice in it go on to the main
//! queue, and the others leave a ghost, which admits them straight to the main queue if they come back. A use moves
//! nothing: it earns the entry one more round of the main queue, up to three.

use super::{Fate, Queue, Reuse, Rules, Standing, Tails};
use crate::census::{Census, Tail};

const SMALL: Queue = Queue::FIRST;
const MAIN: Queue = Queue(1);
const GHOSTS: Queue = Queue::GHOSTS[0];
const SMALL_SHARE: u64 = 10;
const USES_TO_PROMOTE: u8 = 2;

pub struct S3Fifo;

fn main_capacity(census: &Census) -> u64 {
    census.capacity() - census.capacity() / SMALL_SHARE
}

/// While an empty cache fills, what the small queue has no room for goes to the main one. Otherwise the first
/// evictions would have the whole cache to sort through.
fn is_filling_main(census: &Census) -> bool {
    let (bytes, entries) = (census.bytes(), census.entries());
    let mean_bytes = (bytes / entries.max(1)).max(1);
    let expected = (census.max_bytes() / mean_bytes).min(census.max_entries());
    entries < expected && census.len(SMALL) >= expected / SMALL_SHARE
}

impl Rules for S3Fifo {
    fn admit(&self, census: &Census, ghost: Option<Queue>) -> Queue {
        if ghost.is_some() || census.len(GHOSTS) == 0 && is_filling_main(census) { MAIN } else { SMALL }
    }

    fn reuse(&self, _: &Census, standing: Standing, _: u64) -> Reuse {
        Reuse::Stay((standing.uses + 1).min(Standing::MAX_USES))
    }

    fn moves_on_use(&self) -> bool {
        false
    }

    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail> {
        tails.first_or_rest(tails.first_len() >= tails.census.capacity() / SMALL_SHARE)
    }

    fn fate(&self, Standing { queue, uses }: Standing) -> Fate {
        match queue {
            SMALL if uses >= USES_TO_PROMOTE => Fate::Spare(MAIN.into()),
            SMALL => Fate::Evict { ghost: Some(GHOSTS) },
            _ if uses > 0 => Fate::Spare(Standing { queue: MAIN, uses: uses - 1 }),
            _ => Fate::Evict { ghost: None },
        }
    }

    fn surplus(&self, census: &Census) -> Option<Queue> {
        let wanted = |queue| if queue == GHOSTS { main_capacity(census) } else { 0 };
        Queue::GHOSTS.into_iter().find(|&queue| census.len(queue) > wanted(queue))
    }
}
