//! Names, labels and ownership. Nothing is copied from the CacheCluster's own labels, which may be a GitOps tool's.

use std::{collections::BTreeMap, fmt};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::{Resource, api::ObjectMeta};
use ringcache_topology::ShardId;

use super::Kind;
use crate::crd::CacheCluster;

pub const CLUSTER_LABEL: &str = "ringcache.dev/cluster";
pub const SHARD_LABEL: &str = "ringcache.dev/shard";
pub const ROLE_LABEL: &str = "ringcache.dev/role";
pub const MANAGED_BY: (&str, &str) = ("app.kubernetes.io/managed-by", "ringcache-operator");
/// Marks pods too, which have no owner reference to the CacheCluster.
pub(super) const UID_ANNOTATION: &str = "ringcache.dev/cluster-uid";

/// One CacheCluster. A later one of the same name is another.
#[derive(Clone, Debug)]
pub struct Owner {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{kind:?} {name} exists and does not belong to this CacheCluster; it is left alone")]
pub struct Conflict {
    kind: Kind,
    name: String,
}

impl Owner {
    pub fn of(metadata: &ObjectMeta) -> Option<Self> {
        Some(Self { namespace: metadata.namespace.clone()?, name: metadata.name.clone()?, uid: metadata.uid.clone()? })
    }

    pub fn ring_name(&self) -> String {
        format!("{}-ring", self.name)
    }

    pub fn peer_secret_name(&self) -> String {
        format!("{}-peer", self.name)
    }

    /// For kinds of which a user may well have their own under the cache's plain name.
    pub fn addition_name(&self) -> String {
        format!("{}-ringcache", self.name)
    }

    pub(super) fn headless_name(&self) -> String {
        format!("{}-nodes", self.name)
    }

    /// These never change, because a StatefulSet's selector cannot.
    pub(super) fn selector(&self, shard: Option<ShardId>) -> BTreeMap<String, String> {
        let shard = shard.map(|shard| (SHARD_LABEL.into(), shard.to_string()));
        [(CLUSTER_LABEL.into(), self.name.clone())].into_iter().chain(shard).collect()
    }

    pub fn labels(&self, shard: Option<ShardId>) -> BTreeMap<String, String> {
        let common = [
            ("app.kubernetes.io/name", "ringcache"),
            ("app.kubernetes.io/instance", &self.name),
            ("app.kubernetes.io/component", "cache"),
            MANAGED_BY,
        ];
        common.into_iter().map(|(name, value)| (name.into(), value.into())).chain(self.selector(shard)).collect()
    }

    pub fn metadata(&self, name: &str, shard: Option<ShardId>) -> ObjectMeta {
        let reference = OwnerReference {
            api_version: CacheCluster::api_version(&()).into(),
            kind: CacheCluster::kind(&()).into(),
            name: self.name.clone(),
            uid: self.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        };
        ObjectMeta {
            name: Some(name.into()),
            namespace: Some(self.namespace.clone()),
            labels: Some(self.labels(shard)),
            annotations: Some([(UID_ANNOTATION.into(), self.uid.clone())].into()),
            owner_references: Some(vec![reference]),
            ..ObjectMeta::default()
        }
    }

    pub fn owns(&self, object: &ObjectMeta) -> bool {
        let marked =
            object.annotations.as_ref().and_then(|annotations| annotations.get(UID_ANNOTATION)) == Some(&self.uid);
        let referred = object.owner_references.iter().flatten().any(|reference| reference.uid == self.uid);
        object.namespace.as_ref() == Some(&self.namespace) && (marked || referred)
    }

    pub fn claim(&self, kind: Kind, object: &ObjectMeta) -> Result<(), Conflict> {
        if self.owns(object) { Ok(()) } else { Err(Conflict { kind, name: object.name.clone().unwrap_or_default() }) }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

pub fn primaries_selector(owner: &Owner) -> String {
    format!("{CLUSTER_LABEL}={},{ROLE_LABEL}=primary", owner.name)
}
