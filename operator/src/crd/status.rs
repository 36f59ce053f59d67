//! The status.

use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{FollowStatus, Following};
use crate::plan::{Finding, Health};

const FOLLOWING: &str = "Following";
const ZONES_COVERED: &str = "ZonesCovered";
pub const READY_TO_SWITCH: &str = "ReadyToSwitch";

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheClusterStatus {
    /// The generation of the spec that the rest of the status is about.
    pub observed_generation: Option<i64>,
    /// Ready: the cache is all that the spec says. Progressing: it is on its way there. Degraded: a shard that holds
    /// data lacks its primary or a replica. Following, with spec.follow: the cache keeps up with its source.
    /// ReadyToSwitch, with spec.follow: nothing stands in the way of using it in the place of its source.
    /// ZonesCovered, with reads: Nearest: every shard has a member in each zone.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The epoch of the ring.
    #[serde(default)]
    pub epoch: i64,
    /// The number of shards that exist, with any that are still being filled or emptied.
    #[serde(default)]
    pub shard_count: i32,
    /// Selects one pod of each shard, so that an autoscaler counts in shards.
    #[serde(default)]
    pub selector: String,
    /// Of the 16384 slots, how many are not yet on the shard that the ring gives them to.
    #[serde(default)]
    pub slots_to_move: i32,
    /// Each shard's state.
    #[serde(default)]
    pub shards: Vec<ShardStatus>,
    /// The installation of the operator that manages this cache, as its namespace and name.
    pub managed_by: Option<String>,
    /// Another installation that has asked whether that one is still there. It takes over if this is not cleared.
    pub contender: Option<String>,
    /// What the follower of spec.follow last said.
    pub follow: Option<FollowStatus>,
}

/// The state of one shard.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The number in the name of the shard's StatefulSet.
    pub id: i32,
    /// The pod that takes the shard's writes.
    pub primary: Option<String>,
    /// Replicas that have a whole copy and lag by less than failoverTimeout.
    pub in_sync_replicas: i32,
    /// How many slots the shard owns.
    pub slots: i32,
}

impl CacheClusterStatus {
    pub fn set_health(&mut self, health: &Health, generation: Option<i64>, now: Timestamp) {
        self.epoch = health.epoch.0 as i64;
        self.shard_count = health.shards.len() as i32;
        self.slots_to_move = health.slots_to_move as i32;
        let shards = health.shards.iter().map(|shard| ShardStatus {
            id: shard.id.0.into(),
            primary: shard.primary.clone(),
            in_sync_replicas: shard.in_sync_replicas as i32,
            slots: shard.slots as i32,
        });
        self.shards = shards.collect();
        self.observed_generation = generation;
        let or = |finding: Option<&Finding>, reason, message| finding.cloned().unwrap_or(Finding::new(reason, message));
        let (unready, progressing, degraded) =
            (health.unready(), health.progressing.as_ref(), health.degraded.as_ref());
        self.set_condition(
            "Ready",
            unready.is_none(),
            or(unready, "Serving", "every shard has its primary and replicas"),
            now,
        );
        self.set_condition(
            "Progressing",
            progressing.is_some(),
            or(progressing, "UpToDate", "nothing is left to do"),
            now,
        );
        self.set_condition("Degraded", degraded.is_some(), or(degraded, "Healthy", "no shard lacks a member"), now);
        match &health.zone_gaps {
            Some(gaps) => {
                let finding =
                    or(gaps.as_ref(), "Covered", "every shard has a member in each zone that the cache has pods in");
                self.set_condition(ZONES_COVERED, gaps.is_none(), finding, now);
            }
            None => self.conditions.retain(|it| it.type_ != ZONES_COVERED),
        }
    }

    /// Says that something outside the cache keeps the operator from doing what the spec asks.
    pub fn set_blocked(&mut self, finding: Finding, generation: Option<i64>, now: Timestamp) {
        self.observed_generation = generation;
        self.set_condition("Ready", false, finding.clone(), now);
        self.set_condition("Progressing", false, finding, now);
    }

    /// Says that the spec has been seen, and is not yet carried out.
    pub fn set_applying(&mut self, generation: Option<i64>, now: Timestamp) {
        let finding = Finding::new("Applying", "the cache's objects are being brought up to date");
        self.observed_generation = generation;
        self.set_condition("Ready", false, finding.clone(), now);
        self.set_condition("Progressing", true, finding, now);
    }

    /// `None` for a cache that follows no other.
    pub fn set_following(&mut self, following: Option<Following>, now: Timestamp) {
        self.follow = following.as_ref().and_then(|it| it.figures.clone());
        match following {
            Some(Following { holds, reason, message, switch, .. }) => {
                // A follower of release 0.2 gives no verdict.
                let why = if switch.reason.is_empty() { "NotFollowing".into() } else { switch.reason };
                self.put_condition(FOLLOWING, holds, reason, message, now);
                self.put_condition(READY_TO_SWITCH, switch.safe, why, switch.message, now);
            }
            None => self.conditions.retain(|it| ![FOLLOWING, READY_TO_SWITCH].contains(&&*it.type_)),
        }
    }

    /// Carries over the time of each condition that has the same truth as `before`.
    pub fn keep_transition_times(&mut self, before: &Self) {
        for condition in &mut self.conditions {
            let same = before.conditions.iter().find(|it| it.type_ == condition.type_ && it.status == condition.status);
            condition.last_transition_time = same.unwrap_or(condition).last_transition_time.clone();
        }
    }

    fn set_condition(&mut self, kind: &str, holds: bool, finding: Finding, now: Timestamp) {
        self.put_condition(kind, holds, finding.reason.into(), finding.message, now);
    }

    fn put_condition(&mut self, kind: &str, holds: bool, reason: String, message: String, now: Timestamp) {
        let condition = Condition {
            type_: kind.into(),
            status: if holds { "True" } else { "False" }.into(),
            reason,
            message,
            observed_generation: self.observed_generation,
            last_transition_time: Time(now),
        };
        match self.conditions.iter_mut().find(|it| it.type_ == kind) {
            Some(existing) => *existing = condition,
            None => self.conditions.push(condition),
        }
    }
}
