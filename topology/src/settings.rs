//! The part of a cluster's spec that running nodes take from the topology, with no restart.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The limits and policies that are in force on a cache's nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub replicas_per_shard: u8,
    pub max_memory_bytes: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_entries: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_ttl_ms: Option<u64>,
    pub eviction: Eviction,
    pub write_concern: WriteConcern,
    pub failover_timeout_ms: u64,
    /// How fast one shard may copy keys to another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub move_bytes_per_second: Option<u64>,
    /// The features that every node understands. A node uses none that is newer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub features: FeatureLevel,
    #[serde(default, skip_serializing_if = "is_default")]
    pub evict_only: EvictOnly,
    /// Which keyspace notifications are published, in the letters of Redis's `notify-keyspace-events`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyspace_events: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub compression: Compression,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reads: Reads,
    /// See [`Settings::memcached_read_timeout_ms`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memcached_read_timeout_ms: Option<u64>,
    /// The default user is here only if it has fewer rights than all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub users: Vec<crate::users::UserSetting>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What a release's nodes understand of each other's logs and requests. Each level includes the ones below it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct FeatureLevel(pub u32);

impl FeatureLevel {
    /// Strings in one database. Nodes of that release report no level.
    pub const STRINGS: Self = Self(0);
    /// Collections, databases, partial writes to strings, scripts, messages, and work that spans shards.
    pub const COLLECTIONS: Self = Self(1);
    /// Writes that are recorded so that they take effect once, and two-phase commit for work that spans shards.
    pub const TRANSACTIONS: Self = Self(2);
    /// This release's level.
    pub const NEWEST: Self = Self::TRANSACTIONS;
}

/// Which keys a full cache may evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EvictOnly {
    #[default]
    Any,
    /// Keys with no deadline stay, and a write that cannot fit is refused.
    Expiring,
    /// Every key stays. Nodes under [`FeatureLevel::TRANSACTIONS`] do not know it.
    Nothing,
}

/// Whether nodes hold strings compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compression {
    #[default]
    Off,
    /// Each primary trains dictionaries on its values, and those that gain from one are held compressed.
    Auto,
}

/// Which node answers a read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reads {
    #[default]
    Primary,
    /// The node that the client is connected to if it has the key, or else one in its zone. Nodes under
    /// [`FeatureLevel::TRANSACTIONS`] do not know it.
    Nearest,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas_per_shard: 1,
            max_memory_bytes: 256 << 20,
            max_entries: None,
            default_ttl_ms: None,
            eviction: Eviction::Lru,
            write_concern: WriteConcern::Async,
            failover_timeout_ms: 2000,
            move_bytes_per_second: None,
            features: FeatureLevel::STRINGS,
            evict_only: EvictOnly::Any,
            keyspace_events: String::new(),
            compression: Compression::Off,
            reads: Reads::Primary,
            memcached_read_timeout_ms: None,
            users: Vec::new(),
        }
    }
}

impl Settings {
    /// What any client may be shown.
    pub fn without_users(&self) -> Self {
        Self { users: Vec::new(), ..self.clone() }
    }

    /// How long a renewal lets a primary serve. The tenth that is left of the timeout covers clocks that run at
    /// different rates.
    pub fn lease_ms(&self) -> u64 {
        self.failover_timeout_ms / 10 * 9
    }

    /// How long a request waits for its shard before it fails.
    pub fn request_timeout_ms(&self) -> u64 {
        self.failover_timeout_ms * 2 + 8000
    }

    /// How long a shard keeps the replies to a silent node's writes. It is far longer than that node repeats them.
    pub fn record_lifetime_ms(&self) -> u64 {
        self.request_timeout_ms() * 6
    }

    /// How long nodes wait for the operator to switch a sealed batch of slots, before they do so themselves.
    pub fn seal_ms(&self) -> u64 {
        self.failover_timeout_ms / 2
    }

    /// With [`Reads::Nearest`], a read has every write that was acknowledged this long before it began.
    pub fn staleness_ms(&self) -> u64 {
        self.failover_timeout_ms / 2
    }

    /// How long a memcached client's read waits for its shard before it is a miss. Some give up after 100 ms.
    pub fn memcached_read_timeout_ms(&self) -> u64 {
        self.memcached_read_timeout_ms.unwrap_or(80)
    }

    /// How often the operator probes a node, and a primary its replicas.
    pub fn heartbeat_ms(&self) -> u64 {
        (self.failover_timeout_ms / 8).clamp(10, 1000)
    }
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WriteConcern {
    /// A write is acknowledged once the primary has it.
    #[default]
    Async,
    /// A write is acknowledged once a majority of the shard has it.
    Quorum,
}

/// The policy that chooses what a full cache evicts. Nodes under [`FeatureLevel::COLLECTIONS`] do not know `Adaptive`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Eviction {
    #[default]
    #[serde(rename = "LRU")]
    Lru,
    #[serde(rename = "LFU")]
    Lfu,
    #[serde(rename = "ARC")]
    Arc,
    #[serde(rename = "S3FIFO")]
    S3Fifo,
    Adaptive,
}

impl Eviction {
    pub const ALL: [Self; 5] = [Self::Lru, Self::Lfu, Self::Arc, Self::S3Fifo, Self::Adaptive];
}

/// A name that is no [`Eviction`].
#[derive(Debug, thiserror::Error)]
#[error("eviction policy {0:?} is not supported; use LRU, LFU, ARC, S3FIFO or Adaptive")]
pub struct UnknownEviction(String);

impl FromStr for Eviction {
    type Err = UnknownEviction;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .into_iter()
            .find(|it| name.eq_ignore_ascii_case(&it.to_string()))
            .ok_or_else(|| UnknownEviction(name.into()))
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lru => "LRU",
            Self::Lfu => "LFU",
            Self::Arc => "ARC",
            Self::S3Fifo => "S3FIFO",
            Self::Adaptive => "Adaptive",
        })
    }
}
