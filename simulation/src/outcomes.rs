//! The rare things that runs reach. A run in which nothing happened would pass every check.

use std::collections::BTreeMap;

/// Something that only a fault or a race brings about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// The operator gave a notice with this reason.
    Notice(&'static str),
    /// A primary's lease ran out between running a write and answering it.
    LapsedCommit,
    /// A write ran, and no majority confirmed it in time.
    UnconfirmedCommit,
    /// A forwarded request was on its way when its connection ended.
    BrokenForward,
    /// A client was told that its write may or may not have run.
    Uncertain,
    /// A request found no majority in sync, and was not run.
    NoMajority,
    /// A write whose keys are in several shards was acknowledged.
    SpreadWrite,
    /// A rename from one shard to another was acknowledged.
    RenameAcrossShards,
    /// Some of the bank's business was done, or its totals were read.
    Business,
    /// A memcached client replaced an item that it had read.
    Swap,
    /// A replica answered a read.
    ReplicaRead,
    /// A copy of a hot key answered a read.
    CopyRead,
    /// A call whose answer was lost reached a primary again.
    Repeated,
    /// A primary took over with work across shards that was prepared or decided, and not finished.
    WorkTakenOver,
    /// Keys have expired, or been evicted.
    Expiry,
    Eviction,
    /// A shard that may evict nothing has refused a write.
    Full,
    /// A shard had ended its part of some work when the leader came back to it.
    Wounded,
    /// A write that had run was undone by a change of primary.
    UndoneWrite,
    /// A target served a batch of slots before the operator had switched it.
    FinishedMove,
    /// A replica resumed from its primary's backlog.
    PartialResync,
    /// A replica that had a whole copy had to take another.
    FullResync,
}

/// How often each outcome was reached.
#[derive(Clone, Debug, Default)]
pub struct Outcomes(BTreeMap<Outcome, u64>);

impl Outcomes {
    pub(crate) fn reach(&mut self, outcome: Outcome) {
        *self.0.entry(outcome).or_default() += 1;
    }

    pub fn count(&self, outcome: Outcome) -> u64 {
        self.0.get(&outcome).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|(&outcome, count)| *self.0.entry(outcome).or_default() += count);
    }
}
