//! Every decision of the operator, as pure functions of the spec, the recorded topology and what was observed.
//!
//! [`next`] proposes the topology's next epoch. [`assess`] says what the platform should run, and how the cluster is
//! doing. All progress is in the topology, so the operator may die between any two passes.

mod failover;
mod goal;
mod health;
mod notice;
mod observed;
mod rebalance;
mod restore;
mod rollout;
mod roster;
mod settings;

use std::collections::BTreeMap;

pub use goal::{Desired, Goal};
pub use health::{Finding, Health, ShardHealth};
pub use notice::Notice;
pub use observed::{Contact, Observed, Pod, RosterAges};
use observed::{Fate, Survey};
pub use restore::SnapshotAlarms;
use ringcache_topology::{ShardId, Topology};

/// A topology to record, and what to tell people once it is.
#[derive(Debug)]
pub struct Change {
    pub topology: Topology,
    pub notices: Vec<Notice>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Assessment {
    /// How many pods each shard should have. Any other shard's should go.
    pub workloads: BTreeMap<ShardId, u8>,
    /// Pods to replace now, so that they start from the current template.
    pub restarts: Vec<String>,
    pub health: Health,
}

/// `None` when nothing has to change. A new cluster starts from [`Topology::empty`].
pub fn next(goal: &Goal, recorded: &Topology, observed: &Observed) -> Option<Change> {
    let survey = Survey::new(goal, recorded, observed);
    let mut change = Change { topology: recorded.clone(), notices: Vec::new() };
    change.topology.epoch = recorded.epoch.next();
    let Change { topology, notices } = &mut change;

    if !goal.desired.paused || recorded.shards.is_empty() {
        topology.settings = settings::attainable(&survey);
        rebalance::follow_ring(&survey, topology, notices);
    }
    let up_next = rollout::shard_in_turn(&survey);
    for shard in &mut topology.shards {
        settings::update_fence(&survey, &topology.settings, shard);
        // An election relies on the roster having been still, so a pass that changes it does not also end one.
        let roster_changed = roster::refresh(&survey, topology.epoch, shard, notices);
        failover::advance(&survey, topology.epoch, shard, roster_changed, up_next == Some(shard.id), notices);
    }
    rebalance::advance(&survey, topology, notices);

    topology.epoch = recorded.epoch;
    let changed = topology != recorded;
    topology.epoch = recorded.epoch.next();
    changed.then_some(change)
}

pub fn assess(goal: &Goal, recorded: &Topology, observed: &Observed) -> Assessment {
    let survey = Survey::new(goal, recorded, observed);
    Assessment {
        workloads: recorded.shards.iter().map(|shard| (shard.id, rollout::pods_wanted(&survey, shard))).collect(),
        restarts: rollout::restarts(&survey),
        health: health::judge(&survey),
    }
}
