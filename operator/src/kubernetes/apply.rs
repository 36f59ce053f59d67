//! Server-side apply that writes only when something differs, and never to an object that is not ours.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use kube::{
    Client, ResourceExt,
    api::{DynamicObject, ObjectMeta, Patch, PatchParams},
};
use serde_json::Value;

use super::{
    calls::call,
    deletion, pods,
    reconcile::Blocked,
    resources::{Kind, MANAGED_BY, Owner},
};
use crate::shard_name;

/// For each object, a digest of what we last applied together with what came of it.
#[derive(Default)]
pub struct Applied(HashMap<(Kind, String), u64>);

impl Applied {
    /// Applies each wanted object, and deletes the others of `cached`, which has the cluster's objects of this kind.
    /// Each is tried even if another has failed.
    pub async fn keep_only(
        &mut self,
        client: &Client,
        owner: &Owner,
        kind: Kind,
        wanted: &[Value],
        cached: &[Arc<DynamicObject>],
    ) -> Result<(), Blocked> {
        let mut outcome = Ok(());
        for object in wanted {
            outcome = outcome.and(self.apply(client, owner, kind, object, cached).await);
        }
        // A copy that someone has made of an object carries its marks, but has another name.
        let is_named_by_us = |object: &DynamicObject| {
            let name = pods::shard_of(object).map_or(owner.addition_name(), |shard| shard_name(&owner.name, shard));
            kind != Kind::Service && object.name_any() == name
        };
        for object in cached.iter().filter(|it| is_named_by_us(it)) {
            if !wanted.iter().any(|it| it["metadata"]["name"].as_str() == object.metadata.name.as_deref()) {
                outcome = outcome.and(pods::delete(client, owner, kind, object).await.map_err(Blocked::from));
            }
        }
        outcome
    }

    async fn apply(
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
        if deletion::has_begun(client, owner).await? {
            return Ok(());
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
