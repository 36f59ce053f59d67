//! What a node tells the operator about itself.

use serde::{Deserialize, Serialize};

use crate::{Epoch, FeatureLevel, Incarnation, MoveId, Offset, Position, ShardId, SnapshotReport};

/// The upper bounds of [`Report::latency`].
pub const LATENCY_BUCKETS_MICROS: [u64; 17] = [
    10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    5_000_000,
];

/// Fields that a node of another release does not send take their defaults.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub name: String,
    pub incarnation: Incarnation,
    /// The node's own monotonic clock. The operator renews a lease by sending it back.
    pub clock_ms: u64,
    /// The topology under which everything else here holds.
    pub epoch: Epoch,
    pub role: Role,
    /// The node has been told to stop.
    pub leaving: bool,
    /// `None` unless the node holds a whole copy of its shard.
    pub position: Option<Position>,
    /// For a replica that is taking a new copy over an old one, how far the old one had got. It has every slot as it
    /// was then or later.
    pub old_position: Option<Position>,
    /// For a replica, the latest epoch that the current primary has shown it. Zero until they have met.
    pub primary_epoch: Epoch,
    /// For a replica, the time since it last answered its primary.
    pub primary_silent_ms: u64,
    /// For a primary, the replicas that are connected.
    pub replicas: Vec<ReplicaReport>,
    /// For a primary, how much of the log has met the write concern.
    pub committed: Offset,
    pub imports: Vec<ImportReport>,
    /// The sealed moves that this node's shard has finished without the operator, as their source or their target.
    pub finished_moves: Vec<MoveId>,
    /// The shards that this node has sent writes to and may have to ask again. Only their logs can answer.
    pub calling: Vec<ShardId>,
    pub entries: u64,
    pub bytes: u64,
    /// How many more it would be without compression.
    pub saved_bytes: u64,
    /// The part of `bytes` that `evictOnly` keeps from being evicted.
    pub lasting_bytes: u64,
    pub counters: Counters,
    /// How many requests fell in each of [`LATENCY_BUCKETS_MICROS`], and then how many were slower.
    pub latency: Vec<u64>,
    /// The most data that the node's container was sized for.
    pub memory_ceiling_bytes: u64,
    pub failover_timeout_ms: u64,
    /// `None` without a data folder.
    pub snapshots: Option<SnapshotReport>,
    /// The newest features that the node understands.
    pub features: FeatureLevel,
    pub memory: MemoryReport,
}

/// How a node's process stands against its container's memory limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MemoryReport {
    pub resident_bytes: u64,
    pub limit_bytes: u64,
    /// How far below `maxMemory` the node keeps its data to stay inside that limit. Usually zero.
    pub withheld_bytes: u64,
}

/// Since the process started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Counters {
    /// From the node's own clients.
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub deletes: u64,
    pub evictions: u64,
    pub expirations: u64,
    /// Writes that were refused because nothing was left to evict.
    pub refusals: u64,
    /// On the connections that the node has opened to others of its own zone, and to those of other zones.
    pub zone_bytes: u64,
    pub cross_zone_bytes: u64,
}

/// What a node is to its shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Not listed in the topology. It forwards requests and holds no data that counts.
    #[default]
    None,
    Primary,
    Replica,
}

/// What a primary knows of one of its replicas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ReplicaReport {
    pub incarnation: Incarnation,
    pub acknowledged: Offset,
    /// It has a whole copy, and lags by less than the failover timeout.
    pub in_sync: bool,
    pub lag_bytes: u64,
    pub lag_ms: u64,
}

/// How far a primary has got with the slots of one move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportReport {
    pub id: MoveId,
    pub stage: ImportStage,
}

/// The steps of taking in slots, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ImportStage {
    Copying,
    /// The target and its replicas have the copy, and follow the source's changes.
    Streaming,
    /// The source has stopped changing the slots, and the target and its replicas have all of them.
    Sealed,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Primary => "primary",
            Self::Replica => "replica",
        })
    }
}
