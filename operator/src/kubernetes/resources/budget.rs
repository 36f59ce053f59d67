use ringcache_topology::ShardId;
use serde_json::{Value, json};

use super::Owner;
use crate::shard_name;

/// A replica is ready only once it has a whole copy, so this keeps a drain from taking a shard's last one.
pub fn disruption_budget(owner: &Owner, shard: ShardId) -> Value {
    json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": owner.metadata(&shard_name(&owner.name, shard), Some(shard)),
        "spec": {
            "maxUnavailable": 1,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
            "selector": { "matchLabels": owner.selector(Some(shard)) },
        },
    })
}
