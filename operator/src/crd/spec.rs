//! The spec. The doc comments are what `kubectl explain` shows.

use std::{borrow::Cow, collections::BTreeMap, fmt};

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, PodSecurityContext, Toleration, TopologySpreadConstraint,
};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{
    CacheClusterStatus,
    access::{Auth, Limits, Monitoring, NetworkPolicy, Service, Tls},
};

/// The cache's size and behaviour. Every field is optional.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "ringcache.dev",
    version = "v1alpha1",
    kind = "CacheCluster",
    doc = "A sharded, replicated cache that speaks the Redis protocol.",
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

    /// What goes when a pod is full: LRU, LFU, ARC or S3FIFO. It can be changed with no key lost.
    pub eviction: Eviction,

    /// The time to live of values that are stored without one, such as 90s or 1h. By default they do not expire.
    #[serde(rename = "defaultTTL", skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32))]
    pub default_ttl: Option<String>,

    /// Async acknowledges a write at the primary. Quorum waits for a majority of the shard, and needs
    /// replicasPerShard of at least 2.
    pub write_concern: WriteConcern,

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

    /// The image of the cache pods. By default the one that the operator was installed with.
    #[schemars(length(min = 1, max = 512))]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,

    /// The cache container's requests and limits. Memory follows from maxMemory unless it is set here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// Metadata, scheduling and security context of the cache pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_template: Option<PodTemplate>,

    /// The clients' password. By default one is generated in the Secret <name>-auth.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,

    /// TLS for clients, and mutual TLS between nodes. It cannot be switched on or off once the cache exists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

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

    /// Gives each pod a volume for snapshots, so that a shard that loses all its pods comes back warm. It cannot be
    /// switched on or off once the cache exists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<Persistence>,
}

impl Default for CacheClusterSpec {
    fn default() -> Self {
        Self {
            shards: 3,
            replicas_per_shard: 1,
            max_memory: Quantity::Text("256Mi".into()),
            max_entries: None,
            eviction: Eviction::Lru,
            default_ttl: None,
            write_concern: WriteConcern::Async,
            failover_timeout: "2s".into(),
            virtual_nodes: 150,
            rebalance: None,
            paused: None,
            image: None,
            resources: None,
            pod_template: None,
            auth: None,
            tls: None,
            limits: None,
            network_policy: None,
            service: None,
            monitoring: None,
            logging: None,
            persistence: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Eviction {
    #[serde(rename = "LRU")]
    Lru,
    #[serde(rename = "LFU")]
    Lfu,
    #[serde(rename = "ARC")]
    Arc,
    #[serde(rename = "S3FIFO")]
    S3Fifo,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum WriteConcern {
    Async,
    Quorum,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rebalance {
    /// Bytes a second that one shard may copy to others, such as 50Mi. At least 64Ki. No limit by default.
    pub max_bandwidth: Option<Quantity>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What the scheduler reserves. CPU is 100m by default.
    pub requests: Option<ResourceAmounts>,
    /// What the container may use. The server runs one thread for each CPU of the limit.
    pub limits: Option<ResourceAmounts>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ResourceAmounts {
    /// Cores, such as 2 or 500m.
    pub cpu: Option<Quantity>,
    /// Bytes, such as 1Gi.
    pub memory: Option<Quantity>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodTemplate {
    /// Added to the pods. The operator's own labels win.
    pub labels: Option<BTreeMap<String, String>>,
    /// Added to the pods.
    pub annotations: Option<BTreeMap<String, String>>,
    /// Labels that a pod's node must have.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// Its podAntiAffinity replaces the default, which keeps a shard's pods on different nodes and zones where it can.
    pub affinity: Option<Affinity>,
    /// Taints that the pods tolerate.
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a pod's spec.
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// As in a pod's spec.
    pub priority_class_name: Option<String>,
    /// Secrets in this namespace for pulling the image.
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
    /// As in a pod's spec. runAsNonRoot and seccompProfile are what the restricted Pod Security level asks, unless they
    /// are set here. With persistence, set this to {} on a platform that picks the fsGroup itself.
    pub security_context: Option<PodSecurityContext>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Persistence {
    /// Of each pod's volume, such as 1Gi. It holds two snapshots for a moment, so allow twice maxMemory. It must be set,
    /// and cannot be changed.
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Logging {
    /// The least that is logged. info by default.
    pub level: Option<LogLevel>,
    /// text by default.
    pub format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

/// A Kubernetes quantity, which YAML may hold as a number or as a string.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a quantity such as 256Mi")]
pub enum Quantity {
    Number(serde_json::Number),
    Text(String),
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-int-or-string": true, "maxLength": 32 })
    }
}
