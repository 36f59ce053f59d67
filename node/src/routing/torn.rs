//! Finds out whether a plain read of several shards may have seen work across shards half done.
//!
//! Such a read holds nothing, and reaches the shards at different moments. It can be torn only if one of them applied
//! some work's effects after the read had begun, so each shard is asked how long ago it last did. A read that finds
//! its keys in more shards than it expected has asked nobody, and counts as torn. So does one that has visited a shard
//! twice, since nobody keeps track of the work within one shard.

use std::{collections::BTreeMap, ops::Range};

use ringcache_topology::FeatureLevel;

use super::{Router, Scatter};
use crate::{
    commands::{Access, Action, Request, holds},
    resp::Value,
};

/// A read of more keys than this is not checked, since it could not be done again with its keys held.
const MAX_KEYS: usize = 100_000;
/// Both clocks count whole milliseconds.
const ROUNDING_MS: u64 = 2;

/// The questions that were added to a read.
pub struct TearCheck {
    /// Empty if the keys were in one shard when the read began.
    questions: Range<usize>,
    started_ms: u64,
}

impl TearCheck {
    /// Adds the questions to `scatter`, if its keys are in several shards. `None` unless the requests only read keys.
    pub fn add(router: &Router, requests: &[Request<'_>], scatter: &mut Scatter) -> Option<Self> {
        let (view, first) = (router.node.snapshot(), scatter.requests());
        let reads = |it: &Request| it.command.access == Access::Read && matches!(it.command.action, Action::Data(_));
        if scatter.single_shard || view.settings().features < FeatureLevel::COLLECTIONS || !requests.iter().all(reads) {
            return None;
        }
        let mut shares = BTreeMap::<_, Vec<u16>>::new();
        for slot in requests.iter().copied().flat_map(Request::slots) {
            shares.entry(view.owner(slot).map(|shard| shard.id)).or_default().push(slot.number());
        }
        if shares.values().map(Vec::len).sum::<usize>() > MAX_KEYS {
            return None;
        }
        if shares.len() > 1 {
            for slots in shares.into_values() {
                scatter.add(router, [holds::AGE.as_bytes(), &holds::encode_slots(slots.into_iter())]);
            }
        }
        Some(Self { questions: first..scatter.requests(), started_ms: router.host.clock_ms() })
    }

    /// Whether the read has to be done again, with its keys held.
    pub fn has_failed(&self, router: &Router, scatter: &Scatter) -> bool {
        if self.questions.is_empty() {
            return scatter.shares_run() > 1;
        }
        if scatter.has_run_twice_in_a_shard() {
            return true;
        }
        // A shard's clock may run faster than this node's, by as much as the lease allows for.
        let elapsed_ms = router.host.clock_ms() - self.started_ms;
        scatter.replies(self.questions.clone()).any(|reply| match Value::of(reply) {
            Some(Value::Integer(age_ms)) => age_ms as u64 <= elapsed_ms + elapsed_ms.div_ceil(9) + ROUNDING_MS,
            // The slots have parted ways since the question was written.
            Some(Value::Error(text)) => text.starts_with(b"CROSSSLOT"),
            _ => false,
        })
    }
}
