//! Pure builders from a CacheCluster to the objects that run it.

mod budget;
mod container;
mod follower;
mod metadata;
mod monitoring;
mod owner;
mod policy;
mod service;
mod stateful_set;

pub use budget::disruption_budget;
pub use container::{DATA_VOLUME, TLS_VOLUME};
pub use follower::{FOLLOWER_LABEL, follower_deployment, follower_labels, follower_policy};
use k8s_openapi::api::{
    apps::v1 as apps, core::v1 as core, discovery::v1::EndpointSlice, networking::v1 as networking,
    policy::v1::PodDisruptionBudget,
};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject, GroupVersionKind},
};
pub use metadata::merged;
pub use monitoring::{pod_monitor, prometheus_rule};
pub use owner::{
    CLUSTER_LABEL, Conflict, MANAGED_BY, Owner, ROLE_LABEL, SHARD_LABEL, UID_ANNOTATION, cluster_uid_of,
    primaries_selector,
};
pub use policy::{anonymous_access, limits_egress, network_policy};
pub use service::services;
pub use stateful_set::{Blueprint, Image, SHAPE_ANNOTATION, TEMPLATE_ANNOTATION};

pub const PASSWORD_KEY: &str = "password";
pub const PEER_SECRET_KEY: &str = "secret";
pub const TLS_KEYS: [&str; 3] = ["tls.crt", "tls.key", "ca.crt"];

/// The kinds of object that a cache has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    ConfigMap,
    Deployment,
    EndpointSlice,
    NetworkPolicy,
    PersistentVolumeClaim,
    Pod,
    PodDisruptionBudget,
    PodMonitor,
    PrometheusRule,
    Secret,
    Service,
    StatefulSet,
}

impl Kind {
    pub const WATCHED: [Self; 9] = [
        Self::ConfigMap,
        Self::Deployment,
        Self::EndpointSlice,
        Self::NetworkPolicy,
        Self::PersistentVolumeClaim,
        Self::Pod,
        Self::PodDisruptionBudget,
        Self::Service,
        Self::StatefulSet,
    ];

    pub fn resource(self) -> ApiResource {
        let monitoring = |kind| ApiResource::from_gvk(&GroupVersionKind::gvk("monitoring.coreos.com", "v1", kind));
        match self {
            Self::ConfigMap => ApiResource::erase::<core::ConfigMap>(&()),
            Self::Deployment => ApiResource::erase::<apps::Deployment>(&()),
            Self::NetworkPolicy => ApiResource::erase::<networking::NetworkPolicy>(&()),
            Self::EndpointSlice => ApiResource::erase::<EndpointSlice>(&()),
            Self::PersistentVolumeClaim => ApiResource::erase::<core::PersistentVolumeClaim>(&()),
            Self::Pod => ApiResource::erase::<core::Pod>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
            Self::PodMonitor => monitoring("PodMonitor"),
            Self::PrometheusRule => monitoring("PrometheusRule"),
            Self::Secret => ApiResource::erase::<core::Secret>(&()),
            Self::Service => ApiResource::erase::<core::Service>(&()),
            Self::StatefulSet => ApiResource::erase::<apps::StatefulSet>(&()),
        }
    }

    pub fn api(self, client: &Client, owner: &Owner) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), &owner.namespace, &self.resource())
    }
}
