//! The parts of the spec that say who reaches the cache, and how. The doc comments are what `kubectl explain` shows.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::{NetworkPolicyEgressRule, NetworkPolicyPeer};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The clients' password.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Auth {
    /// Set to false to let anyone who can reach the cache use it.
    pub enabled: Option<bool>,
    /// A Secret of yours in this namespace, with the password.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// The key of the password in that Secret. `password` by default.
    #[schemars(length(min = 1, max = 253))]
    pub secret_key: Option<String>,
    /// How long the previous password goes on working after the Secret changes, from 0s to 720h. 10m by default.
    #[schemars(length(max = 32))]
    pub overlap: Option<String>,
}

/// The port for memcached's clients.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Memcached {
    /// Set to true to open port 11211 on every pod and on the Services.
    pub enabled: Option<bool>,
    /// Set to true to let that port be used without the password. Whoever can reach it can then read, write and flush
    /// database 0, so set networkPolicy.clients too.
    pub anonymous: Option<bool>,
    /// How long a read waits for its shard before it is answered as a miss, from 10ms to 5s. 80ms by default. Set it a
    /// little under the clients' own timeout.
    #[schemars(length(max = 32))]
    pub read_timeout: Option<String>,
}

/// The certificate that encrypts the cache's traffic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret in this namespace with tls.crt, tls.key and ca.crt. The certificate must be good for both server and
    /// client authentication, and name the Service and *.<name>-nodes.<namespace>.svc.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: String,
    /// Where the CA's certificate is, if it is not ca.crt in that Secret.
    pub ca: Option<CaSource>,
    /// Set to true to take connections without TLS too, while clients are moved over.
    pub allow_plaintext: Option<bool>,
}

/// A key of a Secret or of a ConfigMap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CaSource {
    /// A Secret in this namespace. Set this or configMapName.
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// A ConfigMap in this namespace.
    #[schemars(length(min = 1, max = 253))]
    pub config_map_name: Option<String>,
    /// ca.crt by default.
    #[schemars(length(min = 1, max = 253))]
    pub key: Option<String>,
}

/// Bounds on the clients of each pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Limits {
    /// Connections to one pod. 10000 by default.
    #[schemars(range(min = 1))]
    pub max_clients: Option<i32>,
    /// Commands a second that one pod takes from one client address. No limit by default.
    #[schemars(range(min = 1))]
    pub commands_per_second: Option<i32>,
}

/// Who may reach the pods.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NetworkPolicy {
    /// Set to false to have no NetworkPolicy.
    pub enabled: Option<bool>,
    /// Who may reach the RESP, HTTP and memcached ports. Anyone by default; an empty list lets nobody in.
    pub clients: Option<Vec<NetworkPolicyPeer>>,
    /// Who may reach the metrics port. Anyone by default; an empty list lets nobody in.
    pub scrapers: Option<Vec<NetworkPolicyPeer>>,
    /// If this is set, the pods may reach only each other, DNS and what these rules allow. By default the policy limits
    /// no egress, and allows the first two where another NetworkPolicy would deny them.
    pub egress: Option<Vec<NetworkPolicyEgressRule>>,
}

/// The Service that clients connect to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Service {
    /// ClusterIP by default. From outside Kubernetes use port 6379, because port 6380 redirects clients to pods.
    #[serde(rename = "type")]
    pub kind: Option<ServiceType>,
    /// Added to the Service.
    pub annotations: Option<BTreeMap<String, String>>,
    /// Added to the Service.
    pub labels: Option<BTreeMap<String, String>>,
    /// Has clients prefer pods that are near them, as in a Service's spec. The default is PreferClose with reads:
    /// Nearest, and otherwise Anywhere.
    pub traffic_distribution: Option<TrafficDistribution>,
    /// The networks that a LoadBalancer lets in, such as 10.0.0.0/8.
    #[schemars(length(max = 256), inner(length(max = 64)))]
    pub load_balancer_source_ranges: Option<Vec<String>>,
    /// As in a Service's spec.
    pub ip_family_policy: Option<IpFamilyPolicy>,
}

/// Which pods a Service prefers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum TrafficDistribution {
    Anywhere,
    PreferClose,
    PreferSameZone,
    PreferSameNode,
}

/// Whether a Service has addresses of both IP families.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[allow(clippy::enum_variant_names, reason = "the names are Kubernetes'")]
pub enum IpFamilyPolicy {
    SingleStack,
    PreferDualStack,
    RequireDualStack,
}

/// How the clients' Service is exposed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    NodePort,
    LoadBalancer,
}

/// The objects for the Prometheus operator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Monitoring {
    /// Set to false to have neither a PodMonitor nor a PrometheusRule.
    pub enabled: Option<bool>,
    /// Set to false to have no PrometheusRule.
    pub alerts: Option<bool>,
    /// Added to both, for a Prometheus that selects them by label.
    pub labels: Option<BTreeMap<String, String>>,
}
