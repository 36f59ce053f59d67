//! Every decision of the operator, as pure functions of the spec, the recorded topology and what was observed.
//!
//! [`next`] proposes the topology's next epoch. [`assess`] says what the platform should run, and how the cluster is
//! doing. All progress is in the topology, so the operator may die between any two passes.

mod alarms;
mod failover;
mod goal;
mod health;
mod link;
mod membership;
mod notice;
mod observed;
mod rebalance;
mod restore;
mod rollout;
mod room;
mod settings;
mod spread;

use std::collections::BTreeMap;

pub use alarms::Alarms;
use failover::Turn;
pub use goal::{Desired, Goal};
pub use health::{Finding, Health, ShardHealth};
pub use link::Link;
pub use notice::Notice;
use observed::{ClusterState, Liveness};
pub use observed::{Contact, Observed, Pod, RosterAges};
use ringcache_topology::{ShardId, Topology};

/// A topology to record, and what to tell people once it is.
#[derive(Debug)]
pub struct Change {
    pub topology: Topology,
    pub notices: Vec<Notice>,
}

/// What the platform should run, and how the cluster is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Assessment {
    /// How many pods each shard should have. Any other shard's should go.
    pub workloads: BTreeMap<ShardId, u8>,
    /// Pods to replace now, so that they start from the current template.
    pub restarts: Vec<String>,
    /// Pods whose containers may be given their new size now.
    pub resizes: Vec<String>,
    pub health: Health,
}

/// `None` when nothing has to change. A new cluster starts from [`Topology::empty`].
pub fn next(goal: &Goal, recorded: &Topology, observed: &Observed) -> Option<Change> {
    let state = ClusterState::new(goal, recorded, observed);
    let mut change = Change { topology: recorded.clone(), notices: Vec::new() };
    change.topology.epoch = recorded.epoch.next();
    let Change { topology, notices } = &mut change;

    if !state.is_on_hold() || recorded.shards.is_empty() {
        topology.settings = settings::effective(&state);
        rebalance::follow_ring(&state, topology, notices);
    }
    let spread = spread::next_primary(&state);
    let may_spread = spread.is_some_and(|member| spread::may_begin(&state, member));
    let turn = Turn { update: rollout::shard_in_turn(&state), spread, may_spread };
    for shard in &mut topology.shards {
        // Promoting a pod that is stopping too would only put its snapshot ahead of a better one.
        if state.is_hibernating() && state.pods(shard.id).all(|pod| pod.terminating) {
            continue;
        }
        settings::update_fence(&state, &topology.settings, shard);
        // An election relies on the members having stayed the same, so a pass that changes them does not also end one.
        let members_changed = membership::refresh(&state, topology.epoch, shard, notices);
        failover::advance(&state, topology.epoch, shard, members_changed, turn, notices);
    }
    rebalance::advance(&state, topology, notices);

    topology.epoch = recorded.epoch;
    let changed = topology != recorded;
    topology.epoch = recorded.epoch.next();
    notices.iter().for_each(|notice| topology.remember(notice.at(observed.unix_ms)));
    changed.then_some(change)
}

pub fn assess(goal: &Goal, recorded: &Topology, observed: &Observed) -> Assessment {
    let state = ClusterState::new(goal, recorded, observed);
    Assessment {
        workloads: recorded.shards.iter().map(|shard| (shard.id, rollout::pods_wanted(&state, shard))).collect(),
        restarts: rollout::restarts(&state),
        resizes: rollout::resizes(&state),
        health: health::evaluate(&state),
    }
}
