//! Eviction policies. Each is a set of [`Rules`] over the same numbered queues, and touches no entry itself.
//!
//! Every policy can evict from every queue, so a switch moves nothing: entries stay where the old policy put them
//! until they are next used.

mod adaptive;
mod arc;
mod history;
mod lfu;
mod lru;
mod s3fifo;
pub(crate) mod totals;

use std::ops::Range;

pub(crate) use history::{Departure, History};
use totals::{Tail, Totals};

pub(crate) use crate::policy_state::{PolicyState, Queue};

/// What goes when the store is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// The least recently used entry.
    #[default]
    Lru,
    /// The least often used entry. Counts fade while an entry is not used.
    Lfu,
    /// Adapts between recency and frequency, going by the keys that come back after their eviction.
    Arc,
    /// New keys that are not soon used again, and then the others in turn.
    S3Fifo,
    /// Follows the workload between recency and frequency, and withstands loops that are longer than the cache.
    Adaptive,
}

impl Policy {
    pub const ALL: [Self; 5] = [Self::Lru, Self::Lfu, Self::Arc, Self::S3Fifo, Self::Adaptive];

    #[inline]
    pub(crate) fn rules(self) -> &'static dyn Rules {
        match self {
            Self::Lru => &lru::Lru,
            Self::Lfu => &lfu::Lfu,
            Self::Arc => &arc::Arc,
            Self::S3Fifo => &s3fifo::S3Fifo,
            Self::Adaptive => &adaptive::Adaptive,
        }
    }
}

pub(crate) trait Rules {
    /// Where a key that is not in the store goes. `ghost` is the queue in which it was remembered.
    fn admit(&self, _totals: &Totals, _ghost: Option<Queue>) -> Queue {
        Queue::FIRST
    }

    /// Whether each stripe keeps a [`History`] of what [`Fate::Remember`] tells it.
    fn keeps_history(&self) -> bool {
        false
    }

    /// Where a key goes that the history remembers.
    fn readmit(&self, totals: &Totals, _departure: Departure) -> PolicyState {
        self.admit(totals, None).into()
    }

    /// What a use does to an entry that went to the head of its queue `idle_ticks` ago.
    fn reuse(&self, totals: &Totals, policy_state: PolicyState, idle_ticks: u64) -> Reuse;

    /// Whether a use moves an entry. In a large cache, a move within one queue waits until the entry comes up for eviction.
    fn moves_on_use(&self) -> bool {
        true
    }

    /// The entry to look at next when room is needed.
    fn candidate(&self, tails: &Tails<'_>) -> Option<Tail>;

    /// What becomes of a candidate that went to the head of its queue at `tick`.
    fn fate(&self, _totals: &Totals, _candidate: PolicyState, _tick: u64) -> Fate {
        Fate::Evict { ghost: None }
    }

    /// A queue of ghosts that is longer than the policy wants.
    fn surplus(&self, totals: &Totals) -> Option<Queue> {
        Queue::GHOSTS.into_iter().find(|&queue| totals.len(queue) > 0)
    }
}

pub(crate) enum Reuse {
    /// To the head of this queue.
    Move(Queue),
    /// It keeps its place, with this many uses.
    Stay(u8),
}

pub(crate) enum Fate {
    Evict {
        ghost: Option<Queue>,
    },
    /// It is evicted, and the history keeps this of it.
    Remember(Departure),
    /// Another round, from the head of a queue.
    Spare(PolicyState),
}

/// What was stored since room was last made. The policies as published evict first and insert afterwards. The store
/// does it the other way round, so they choose as if these entries were not there yet.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arrivals {
    pub bytes: u64,
    pub entries: u64,
    pub ticks: Range<u64>,
    /// How many went to the first queue.
    pub in_first: u64,
    /// In a large cache, the stripe of the latest. Its lines are in this core's cache, so it is the cheapest to evict from.
    pub stripe: Option<usize>,
    /// The queue that remembered the latest new key.
    pub ghost: Option<Queue>,
}

/// The queues' oldest entries, other than the arrivals and those that may not be evicted.
pub(crate) struct Tails<'a> {
    pub totals: &'a Totals,
    pub arrivals: &'a Arrivals,
    pub now_tick: u64,
}

impl Tails<'_> {
    /// The oldest entry of a queue, or one that is as good and is close at hand.
    #[inline]
    pub fn of(&self, queue: Queue) -> Option<Tail> {
        let near = self.arrivals.stripe.and_then(|stripe| self.totals.tail_near(stripe, queue, self.now_tick));
        near.or_else(|| self.totals.tail(queue))
    }

    pub fn first_len(&self) -> u64 {
        self.totals.len(Queue::FIRST).saturating_sub(self.arrivals.in_first)
    }

    /// The oldest entry of the first queue or else of the others, whichever is preferred and has one.
    pub fn first_or_rest(&self, prefer_first: bool) -> Option<Tail> {
        let (first, rest) = (0..1, 1..Queue::RESIDENT.end);
        let (preferred, other) = if prefer_first { (first, rest) } else { (rest, first) };
        self.oldest(preferred).or_else(|| self.oldest(other))
    }

    pub fn oldest(&self, queues: Range<u8>) -> Option<Tail> {
        self.lowest(queues, |_, tick| tick)
    }

    /// The tail of the lowest rank. Within a queue, the rank must not fall as the tick grows.
    #[inline]
    pub fn lowest<R: Ord + Copy>(&self, queues: Range<u8>, rank: impl Fn(Queue, u64) -> R) -> Option<Tail> {
        let mut lowest: Option<(R, Tail)> = None;
        let mut unseen = self.totals.entries();
        let end = if self.totals.evicts_only_expiring() { queues.end.min(Queue::PINNED.0) } else { queues.end };
        // The first queue is counted as seen, so that a search of the others ends with the last that has entries.
        if queues.start > 0 {
            unseen = unseen.saturating_sub(self.totals.len(Queue::FIRST));
        }
        for queue in (queues.start..end).map(Queue) {
            let len = self.totals.len(queue);
            let beats = |tick| lowest.is_none_or(|(lowest, _)| rank(queue, tick) < lowest);
            if len > 0
                && beats(self.totals.floor(queue))
                && let Some(tail) = self.of(queue)
                && !self.arrivals.ticks.contains(&tail.tick)
                && beats(tail.tick)
            {
                lowest = Some((rank(queue, tail.tick), tail));
            }
            unseen = unseen.saturating_sub(len);
            if unseen == 0 {
                break;
            }
        }
        lowest.map(|(_, tail)| tail)
    }
}
