//! Pure builders from a CacheCluster to the objects that run it.

mod budget;
mod container;
mod owner;
mod service;
mod stateful_set;

pub use budget::disruption_budget;
use k8s_openapi::api::{apps::v1 as apps, core::v1 as core, policy::v1 as policy};
use kube::{
    Api, Client,
    api::{ApiResource, DynamicObject},
};
pub use owner::{CLUSTER_LABEL, Conflict, MANAGED_BY, Owner, ROLE_LABEL, SHARD_LABEL, primaries_selector};
pub use service::services;
pub use stateful_set::{Blueprint, TEMPLATE_ANNOTATION};

pub const PASSWORD_KEY: &str = "password";
pub const PEER_SECRET_KEY: &str = "secret";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    ConfigMap,
    Pod,
    PodDisruptionBudget,
    Secret,
    Service,
    StatefulSet,
}

impl Kind {
    pub const WATCHED: [Self; 5] =
        [Self::ConfigMap, Self::Pod, Self::PodDisruptionBudget, Self::Service, Self::StatefulSet];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<core::ConfigMap>(&()),
            Self::Pod => ApiResource::erase::<core::Pod>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<policy::PodDisruptionBudget>(&()),
            Self::Secret => ApiResource::erase::<core::Secret>(&()),
            Self::Service => ApiResource::erase::<core::Service>(&()),
            Self::StatefulSet => ApiResource::erase::<apps::StatefulSet>(&()),
        }
    }

    pub fn api(self, client: &Client, owner: &Owner) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), &owner.namespace, &self.resource())
    }
}
