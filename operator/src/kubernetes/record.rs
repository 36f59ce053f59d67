//! The ring's ConfigMap.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client, ResourceExt, api::ObjectMeta};
use ringcache_topology::{DocumentError, Topology};
use sha2::{Digest, Sha256};

use super::{
    calls::call,
    deletion,
    resources::{Kind, Owner},
};
use crate::drive::{Record, RecordError};

const KEY: &str = "ring.json";
/// Tells what an operator wrote from what a person has edited.
const DIGEST_ANNOTATION: &str = "ringcache.dev/digest";

pub struct RingConfigMap {
    client: Client,
    api: Api<ConfigMap>,
    owner: Owner,
    /// Of the ConfigMap as last read or written. Its resourceVersion is the precondition of the next write.
    metadata: Option<ObjectMeta>,
}

impl RingConfigMap {
    pub fn new(client: Client, owner: Owner) -> Self {
        Self { api: Api::namespaced(client.clone(), &owner.namespace), client, owner, metadata: None }
    }
}

fn failed(error: impl ToString) -> RecordError {
    RecordError(error.to_string())
}

impl Record for RingConfigMap {
    async fn load(&mut self) -> Result<Option<Topology>, RecordError> {
        self.metadata = None;
        let Some(map) = call(self.api.get_opt(&self.owner.ring_name())).await.map_err(failed)? else { return Ok(None) };
        self.owner.claim(Kind::ConfigMap, &map.metadata).map_err(failed)?;
        let json = map.data.as_ref().and_then(|data| data.get(KEY));
        let labelled = self.owner.labels(None).iter().all(|(name, value)| map.labels().get(name) == Some(value));
        let intact = json.filter(|json| {
            labelled && map.annotations().get(DIGEST_ANNOTATION) == Some(&hex::encode(Sha256::digest(json)))
        });
        let topology = match intact.map(|json| Topology::from_json(json.as_bytes())) {
            // A later release wrote it. Writing over it would lose what this release cannot read.
            Some(Err(error @ DocumentError::Version(_))) => return Err(failed(error)),
            parsed => parsed.and_then(Result::ok).filter(|topology| topology.cluster_uid == self.owner.uid),
        };
        self.metadata = Some(map.metadata);
        Ok(topology)
    }

    async fn store(&mut self, topology: &Topology) -> Result<(), RecordError> {
        let (name, json, options) = (self.owner.ring_name(), topology.to_json(), Default::default());
        let ours = self.owner.metadata(&name, None);
        let mut map = ConfigMap { metadata: self.metadata.clone().unwrap_or(ours.clone()), ..ConfigMap::default() };
        // Only a write that changes the owner asks, so a failover waits for no second call.
        if map.metadata.owner_references != ours.owner_references
            && deletion::has_begun(&self.client, &self.owner).await.map_err(failed)?
        {
            return Err(failed("the CacheCluster is being deleted"));
        }
        map.metadata.managed_fields = None;
        map.metadata.owner_references = ours.owner_references;
        map.labels_mut().extend(ours.labels.into_iter().flatten());
        map.annotations_mut().extend(ours.annotations.into_iter().flatten());
        map.annotations_mut().insert(DIGEST_ANNOTATION.into(), hex::encode(Sha256::digest(&json)));
        map.data = Some([(KEY.into(), json)].into());
        let stored = match self.metadata {
            Some(_) => call(self.api.replace(&name, &options, &map)).await,
            None => call(self.api.create(&options, &map)).await,
        };
        self.metadata = Some(stored.map_err(failed)?.metadata);
        Ok(())
    }

    fn version(&self) -> Option<&str> {
        self.metadata.as_ref()?.resource_version.as_deref()
    }
}
