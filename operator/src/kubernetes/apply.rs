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
use serde_json::{Value, json};

use super::{
    blocked::Blocked,
    calls::{CallError, call, write, write_unless_stale},
    deletion, pods,
    resources::{Kind, MANAGED_BY, Owner, merged},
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
        let names = wanted.iter().filter_map(|it| it["metadata"]["name"].as_str().map(String::from));
        outcome.and(prune(client, owner, kind, &names.collect::<Vec<_>>(), cached).await)
    }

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
        if deletion::has_begun(client, owner).await? {
            return Ok(());
        }
        let result =
            write(api.patch_metadata(name, &PatchParams::apply(MANAGED_BY.1).force(), &Patch::Apply(wanted))).await?;
        self.0.insert(key, digest(wanted, &result.metadata));
        Ok(())
    }
}

/// Deletes those of `cached` that are not named.
pub async fn prune(
    client: &Client,
    owner: &Owner,
    kind: Kind,
    names: &[String],
    cached: &[Arc<DynamicObject>],
) -> Result<(), Blocked> {
    // A copy that someone has made of an object carries its marks, but has another name.
    let is_named_by_us = |object: &DynamicObject| {
        let name = pods::shard_of(object).map_or(owner.addition_name(), |shard| shard_name(&owner.name, shard));
        let is_of_follower =
            matches!(kind, Kind::Deployment | Kind::NetworkPolicy) && object.name_any() == owner.follower_name();
        is_of_follower || kind != Kind::Service && object.name_any() == name
    };
    let mut outcome = Ok(());
    for object in cached.iter().filter(|it| is_named_by_us(it) && !names.contains(&it.name_any())) {
        outcome = outcome.and(pods::delete(client, owner, kind, object).await);
    }
    Ok(outcome?)
}

/// Gives an object our labels, annotations and owner reference, unless it has another controller. Returns its new
/// metadata if it was changed.
pub async fn keep_metadata(
    client: &Client,
    owner: &Owner,
    kind: Kind,
    live: &ObjectMeta,
    wanted: &ObjectMeta,
) -> Result<Option<ObjectMeta>, CallError> {
    let new = merged(live, wanted, &owner.uid);
    let foreign = live.owner_references.iter().flatten().any(|it| it.controller == Some(true) && it.uid != owner.uid);
    if new == *live || foreign || deletion::has_begun(client, owner).await? {
        return Ok(None);
    }
    let mut patch = json!({ "resourceVersion": live.resource_version, "ownerReferences": new.owner_references });
    for (field, before, after) in
        [("labels", &live.labels, &new.labels), ("annotations", &live.annotations, &new.annotations)]
    {
        before.iter().flatten().for_each(|(key, _)| patch[field][key] = Value::Null);
        after.iter().flatten().for_each(|(key, value)| patch[field][key] = json!(value));
    }
    let (api, name) = (kind.api(client, owner), live.name.as_deref().unwrap_or_default());
    let send = async |patch: &Value| {
        let patch = Patch::Merge(json!({ "metadata": patch }));
        Ok::<_, CallError>(
            write_unless_stale(api.patch_metadata(name, &Default::default(), &patch)).await?.map(|it| it.metadata),
        )
    };
    match send(&patch).await {
        // Some clusters let only those who may delete an object give it an owner. The operator may delete no Secret.
        Err(error)
            if kind == Kind::Secret && error.code() == Some(403) && new.owner_references != live.owner_references =>
        {
            patch["ownerReferences"] = json!(live.owner_references);
            let is_changed = (&new.labels, &new.annotations) != (&live.labels, &live.annotations);
            if is_changed { send(&patch).await } else { Ok(None) }
        }
        sent => sent,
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
