//! The spec. The doc comments are what `kubectl explain` shows.

use std::collections::BTreeMap;

use kube::CustomResource;
use ringcache_topology::{Compression, EvictOnly, Eviction, Reads, WriteConcern};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::Value;

use super::{
    CacheClusterStatus, Follow, Quantity, User,
    access::{Auth, Limits, Memcached, Monitoring, NetworkPolicy, Service, Tls},
    pods::{DisruptionBudget, ImagePullPolicy, Logging, PodTemplate, Resources},
};

/// The cache's size and behaviour. Every field is optional.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "ringcache.dev",
    version = "v1alpha1",
    kind = "CacheCluster",
    doc = "A sharded, replicated cache that speaks the protocols of Redis and memcached.",
    namespaced,
    status = "CacheClusterStatus"
)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheClusterSpec {
    /// The number of shards. Changing it moves keys without a miss. This is what `kubectl scale` sets.
    #[schemars(range(min = 1, max = 128))]
    pub shards: i32,

    /// The copies of each shard beside its primary.
    #[schemars(range(min = 0, max = 5))]
    pub replicas_per_shard: i32,

    /// Cached data and its overhead, per pod, such as 256Mi. At least 1Mi.
    pub max_memory: Quantity,

    /// The most keys that a pod holds. No limit by default.
    #[schemars(range(min = 1))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_entries: Option<i64>,

    /// The policy that picks what goes when a pod is full. It can be changed with no key lost.
    #[schemars(schema_with = "evictions")]
    pub eviction: Eviction,

    /// Any, the default, lets a full pod evict any key. With Expiring, keys that have no time to live stay, and with
    /// Nothing all do. A write that cannot fit is then refused.
    #[schemars(schema_with = "evictable_keys")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evict_only: Option<EvictOnly>,

    /// With Auto, strings that look alike are held compressed against a dictionary, so that more of them fit. Off by
    /// default.
    #[schemars(schema_with = "compressions")]
    #[serde(deserialize_with = "compression", skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,

    /// The keyspace notifications to publish, in the letters of Redis's notify-keyspace-events, such as Ex. None by
    /// default.
    #[schemars(length(max = 32))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keyspace_events: Option<String>,

    /// The time to live of values that are stored without one, such as 90s or 1h. By default they do not expire.
    #[serde(rename = "defaultTTL", skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub default_ttl: Option<String>,

    /// Async acknowledges a write at the primary. Quorum waits for a majority of the shard, and needs
    /// replicasPerShard of at least 2.
    #[schemars(schema_with = "write_concerns")]
    pub write_concern: WriteConcern,

    /// With Primary, the default, a read sees every write. With Nearest it is answered in the client's zone where that
    /// can be, and may lack other connections' writes of up to half of failoverTimeout ago.
    #[schemars(schema_with = "reads")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reads: Option<Reads>,

    /// How long a primary may be silent before it is replaced, from 500ms to 5m.
    #[schemars(length(max = 32))]
    pub failover_timeout: String,

    /// Each shard's points on the hash ring. It cannot be changed.
    #[schemars(range(min = 1, max = 1000))]
    pub virtual_nodes: i32,

    /// Limits on moving keys between shards.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<Rebalance>,

    /// Stops scaling, updates and changes to the cache's objects. Failover goes on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused: Option<bool>,

    /// Stops every pod and keeps the rest. With persistence the cache comes back warm from its snapshots, and without it
    /// empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hibernate: Option<bool>,

    /// Set to false to leave primaries where failovers have put them. By default they are handed over, one at a time,
    /// until they are even across zones and nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread_primaries: Option<bool>,

    /// Added to every object of the cache, its pods and volume claims included. The operator's own labels win.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub common_labels: Option<BTreeMap<String, String>>,

    /// Added to every object of the cache, its pods and volume claims included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub common_annotations: Option<BTreeMap<String, String>>,

    /// The image of the cache pods. By default the one that the operator was installed with.
    #[schemars(length(min = 1, max = 512))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,

    /// When the image is pulled. By default Kubernetes decides by its tag.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_pull_policy: Option<ImagePullPolicy>,

    /// The cache container's requests and limits. Memory follows from maxMemory unless it is set here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// Metadata, scheduling, security context and further containers of the cache pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_template: Option<PodTemplate>,

    /// A PodDisruptionBudget for each shard, which is made by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disruption_budget: Option<DisruptionBudget>,

    /// The clients' password. By default one is generated in the Secret <name>-auth.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,

    /// Users with their own passwords and rights, as in Redis's ACLs. A change restarts nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub users: Option<Vec<User>>,
    /// TLS for clients, and mutual TLS between nodes. Switching it on or off is a rolling update.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// A port that speaks memcached's protocols. It is closed by default, and opening it is a rolling update.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memcached: Option<Memcached>,

    /// Limits on clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Limits>,

    /// Who may connect. By default a NetworkPolicy keeps the peer port to the cache's own pods and the operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,

    /// The Service that clients connect to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Service>,

    /// A PodMonitor and a PrometheusRule, which are made by default where those kinds exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub monitoring: Option<Monitoring>,

    /// The cache pods' logs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logging: Option<Logging>,

    /// Gives each pod a volume for snapshots, so that a shard that loses all its pods comes back warm. Switching it on
    /// or off is a rolling update.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<Persistence>,

    /// Copies another cache into this one, and keeps up with its changes. Removing it stops that and keeps the data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follow: Option<Follow>,
}

impl Default for CacheClusterSpec {
    fn default() -> Self {
        Self {
            shards: 3,
            replicas_per_shard: 1,
            max_memory: Quantity::Text("256Mi".into()),
            max_entries: None,
            eviction: Eviction::Lru,
            evict_only: None,
            compression: None,
            keyspace_events: None,
            default_ttl: None,
            write_concern: WriteConcern::Async,
            reads: None,
            failover_timeout: "2s".into(),
            virtual_nodes: 150,
            rebalance: None,
            paused: None,
            hibernate: None,
            spread_primaries: None,
            common_labels: None,
            common_annotations: None,
            image: None,
            image_pull_policy: None,
            disruption_budget: None,
            resources: None,
            pod_template: None,
            auth: None,
            users: None,
            tls: None,
            memcached: None,
            limits: None,
            network_policy: None,
            service: None,
            monitoring: None,
            logging: None,
            persistence: None,
            follow: None,
        }
    }
}

fn one_of(choices: impl Serialize) -> Schema {
    json_schema!({ "type": "string", "enum": choices })
}

fn evictions(_: &mut SchemaGenerator) -> Schema {
    one_of(Eviction::ALL)
}

/// YAML reads a bare `Off` as `false`, so that is taken too, and the field can have no single type.
fn compressions(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "x-kubernetes-preserve-unknown-fields": true, "enum": [Compression::Off, Compression::Auto, false] })
}

fn compression<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Compression>, D::Error> {
    match Value::deserialize(deserializer)? {
        Value::Bool(false) => Ok(Some(Compression::Off)),
        other => serde_json::from_value(other).map_err(|_| de::Error::custom("use Off or Auto")),
    }
}

fn evictable_keys(_: &mut SchemaGenerator) -> Schema {
    one_of([EvictOnly::Any, EvictOnly::Expiring, EvictOnly::Nothing])
}

fn reads(_: &mut SchemaGenerator) -> Schema {
    one_of([Reads::Primary, Reads::Nearest])
}

fn write_concerns(_: &mut SchemaGenerator) -> Schema {
    one_of([WriteConcern::Async, WriteConcern::Quorum])
}

/// How keys move between shards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rebalance {
    /// Bytes a second that one shard may copy to others, such as 50Mi. At least 64Ki. No limit by default.
    pub max_bandwidth: Option<Quantity>,
}

/// A volume for each pod's snapshots.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Persistence {
    /// Of each pod's volume, such as 1Gi. It holds two snapshots for a moment, so allow twice maxMemory. It must be set.
    /// Volumes are expanded to a larger size where their class allows it, and never shrunk.
    pub size: Option<Quantity>,
    /// The volumes' StorageClass. By default the cluster's own default. It cannot be changed.
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// How often each pod writes a snapshot, from 1s to 8760h. 5m by default. A pod that stops cleanly writes one too.
    #[schemars(length(max = 32))]
    pub interval: Option<String>,
    /// An older snapshot is not used, which bounds how long ago an undone write or delete was made. From 1s to 8760h.
    /// No limit by default.
    #[schemars(length(max = 32))]
    pub max_age: Option<String>,
    /// Set to true to keep the volumes after a scale-in and after the CacheCluster is deleted. By default they go.
    pub retain_volumes: Option<bool>,
}
