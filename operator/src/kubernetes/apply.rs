//! Server-side apply that writes only when something differs, and never to an object that is not ours.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use kube::{
    Client,
    api::{DynamicObject, ObjectMeta, Patch, PatchParams},
};
use serde_json::Value;

use super::{
    calls::call,
    reconcile::Blocked,
    resources::{Kind, MANAGED_BY, Owner},
};

/// For each object, a digest of what we last applied together with what came of it.
#[derive(Default)]
pub struct Applied(HashMap<(Kind, String), u64>);

impl Applied {
    /// `cached` has the cluster's objects of this kind.
    pub async fn apply(
        &mut self,
        client: &Client,
        owner: &Owner,
        kind: Kind,
        wanted: &Value,
        cached: &[Arc<DynamicObject>],
    ) -> Result<(), Blocked> {
        let name = wanted["metadata"]["name"].as_str().unwrap_or_default();
        let (api, key) = (kind.api(client, owner), (kind, name.to_owned()));
        match cached.iter().find(|object| object.metadata.name.as_deref() == Some(name)) {
            Some(live) if self.0.get(&key) == Some(&digest(wanted, &live.metadata)) => return Ok(()),
            Some(_) => {}
            None => {
                if let Some(existing) = call(api.get_metadata_opt(name)).await? {
                    owner.claim(kind, &existing.metadata)?;
                }
            }
        }
        let result =
            call(api.patch_metadata(name, &PatchParams::apply(MANAGED_BY.1).force(), &Patch::Apply(wanted))).await?;
        self.0.insert(key, digest(wanted, &result.metadata));
        Ok(())
    }
}

/// Leaves out the object's status where it can, since that changes without anyone editing it.
fn digest(wanted: &Value, live: &ObjectMeta) -> u64 {
    let mut hasher = DefaultHasher::new();
    let version = live.resource_version.as_ref().filter(|_| live.generation.is_none());
    let owners = live.owner_references.as_ref().map(Vec::len);
    (wanted, &live.uid, live.generation, version, &live.labels, &live.annotations, owners).hash(&mut hasher);
    hasher.finish()
}
