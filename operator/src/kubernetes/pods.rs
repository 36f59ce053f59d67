//! Reads pods for the planner, labels them with their roles, and replaces outdated ones.

use std::sync::Arc;

use kube::{
    Client, ResourceExt,
    api::{DeleteParams, DynamicObject, Patch, Preconditions},
};
use ringcache_topology::{Endpoint, Ports, ShardId, Topology};
use serde_json::{Value, json};

use super::{
    calls::{CallError, write, write_unless_stale},
    resources::{Blueprint, Kind, Owner, ROLE_LABEL, SHAPE_ANNOTATION, SHARD_LABEL, TEMPLATE_ANNOTATION},
    watches::Caches,
};
use crate::plan::Pod;

/// A change to a pod has its kubelet refresh the mounted Secrets now, and not in a minute.
const REFRESH_ANNOTATION: &str = "ringcache.dev/secrets";
/// The template whose size a pod has been asked to take, until it has.
pub const RESIZE_ANNOTATION: &str = "ringcache.dev/resize";
/// The `maxMemory` that a pod has been resized for. Its flags cannot be changed.
pub const SIZE_ANNOTATION: &str = "ringcache.dev/max-memory-bytes";
pub const REVISION_LABEL: &str = "controller-revision-hash";

pub fn shard_of(object: &DynamicObject) -> Option<ShardId> {
    object.labels().get(SHARD_LABEL)?.parse().ok().map(ShardId)
}

pub fn has_claims(set: &DynamicObject) -> bool {
    set.data["claims"][0].is_object()
}

pub fn created_unix_ms(pod: &DynamicObject) -> u64 {
    pod.creation_timestamp().map_or(0, |time| time.0.as_millisecond().unsigned_abs())
}

pub fn endpoint(pod: &DynamicObject) -> Option<Endpoint> {
    // A pod that has ended has given up its address, whatever its status still says.
    let host = pod.data["ip"].as_str().filter(|_| pod.data["ended"] != true)?.parse().ok()?;
    Some(Endpoint { host, ports: Ports::DEFAULT })
}

/// The cache's pods, and whether its StatefulSets have taken in the blueprint.
pub fn observe(caches: &Caches, owner: &Owner, blueprint: Option<&Blueprint>) -> (Vec<Pod>, bool) {
    let (sets, slices) = (caches.owned(Kind::StatefulSet, owner), caches.labelled(Kind::EndpointSlice, owner));
    let set_of = |shard| sets.iter().find(|set| shard_of(set) == Some(shard));
    let wants_volume = blueprint.is_some_and(|it| it.spec.persistence.is_some());
    let observe = |pod: &Arc<DynamicObject>| {
        let (name, shard) = (pod.name_any(), shard_of(pod)?);
        let revision = set_of(shard).and_then(|set| set.data["revision"].as_str());
        let own_revision = pod.labels().get(REVISION_LABEL).map(String::as_str);
        let lacks_volume = wants_volume && pod.data["volume"] != true;
        let differs =
            revision.is_some() && revision != own_revision || pod.annotations().contains_key(RESIZE_ANNOTATION);
        let resizing =
            differs && blueprint.is_some_and(|it| pod.annotations().get(SHAPE_ANNOTATION) == Some(&it.shape));
        Some(Pod {
            shard,
            ordinal: name.rsplit('-').next()?.parse().ok()?,
            endpoint: endpoint(pod),
            running: pod.data["running"] == true,
            terminating: pod.metadata.deletion_timestamp.is_some(),
            outdated: lacks_volume || differs && !resizing,
            resizing,
            max_memory_bytes: pod.annotations().get(SIZE_ANNOTATION).and_then(|bytes| bytes.parse().ok()),
            lacks_volume,
            created_unix_ms: created_unix_ms(pod),
            machine: pod.data["node"].as_str().map(String::from),
            zone: slices.iter().find_map(|slice| slice.data[&name].as_str()).map(String::from),
            name,
        })
    };
    let pods: Vec<_> = caches.owned(Kind::Pod, owner).iter().filter_map(observe).collect();
    let is_current = |set: &Arc<DynamicObject>| {
        // One that is to get claims keeps its template until its first pod's turn has come.
        let has_template = wants_volume && !has_claims(set)
            || blueprint.is_some_and(|it| set.annotations().get(TEMPLATE_ANNOTATION) == Some(&it.digest));
        let seen =
            set.data["revision"].is_string() && set.data["observedGeneration"].as_i64() == set.metadata.generation;
        has_template && seen && set.metadata.deletion_timestamp.is_none()
    };
    let settled = sets.iter().all(is_current) && pods.iter().all(|pod| pod.terminating || set_of(pod.shard).is_some());
    (pods, settled)
}

/// It only saves time, so a refusal is not reported.
pub async fn refresh_secrets(client: &Client, owner: &Owner, pods: &[Arc<DynamicObject>], version: &str) {
    let patch = Patch::Merge(json!({ "metadata": { "annotations": { REFRESH_ANNOTATION: version } } }));
    for pod in pods {
        write(Kind::Pod.api(client, owner).patch_metadata(&pod.name_any(), &Default::default(), &patch)).await.ok();
    }
}

pub async fn label_roles(
    client: &Client,
    owner: &Owner,
    pods: &[Arc<DynamicObject>],
    topology: &Topology,
) -> Result<(), CallError> {
    for pod in pods {
        let name = pod.name_any();
        let shard = shard_of(pod).and_then(|shard| topology.shard(shard));
        let listed = shard.filter(|shard| shard.members.iter().any(|member| member.name == name));
        let role = listed.map(|shard| if shard.primary.as_ref() == Some(&name) { "primary" } else { "replica" });
        if pod.labels().get(ROLE_LABEL).map(String::as_str) != role {
            let patch = Patch::Merge(json!({ "metadata": { "labels": { ROLE_LABEL: role } } }));
            write_unless_stale(Kind::Pod.api(client, owner).patch_metadata(&name, &Default::default(), &patch)).await?;
        }
    }
    Ok(())
}

/// Takes a pod down within its shard's disruption budget, so that an update and a drain cannot take one copy each at the
/// same moment. Returns whether the budget had room.
pub async fn evict(client: &Client, owner: &Owner, pod: &DynamicObject) -> Result<bool, CallError> {
    let (api, name, options) = (Kind::Pod.api(client, owner), pod.name_any(), Default::default());
    let eviction = json!({
        "apiVersion": "policy/v1",
        "kind": "Eviction",
        "metadata": { "name": name },
        "deleteOptions": { "preconditions": { "uid": pod.uid() } },
    });
    let Err(error) = write(api.create_subresource::<_, Value>("eviction", &name, &options, &eviction)).await else {
        return Ok(true);
    };
    match refusal(&error) {
        Some(Refusal::Gone) => Ok(true),
        Some(Refusal::NotNow) => Ok(false),
        Some(Refusal::SeveralBudgets) => delete(client, owner, Kind::Pod, pod).await.map(|()| true),
        None => Err(error),
    }
}

#[derive(Debug, PartialEq)]
enum Refusal {
    Gone,
    NotNow,
    /// Nobody can evict such a pod.
    SeveralBudgets,
}

/// Why an eviction did not happen, unless that is a fault to report.
fn refusal(error: &CallError) -> Option<Refusal> {
    match error.code()? {
        404 => Some(Refusal::Gone),
        409 | 429 => Some(Refusal::NotNow),
        // Only the message tells this from a failure of the API server.
        500 if error.to_string().contains("more than one PodDisruptionBudget") => Some(Refusal::SeveralBudgets),
        _ => None,
    }
}

/// Deletes this very object, and not a later one of the same name.
pub async fn delete(client: &Client, owner: &Owner, kind: Kind, object: &DynamicObject) -> Result<(), CallError> {
    let options = DeleteParams::background().preconditions(Preconditions { uid: object.uid(), resource_version: None });
    write_unless_stale(kind.api(client, owner).delete(&object.name_any(), &options)).await.map(drop)
}

#[cfg(test)]
mod tests {
    use kube::core::Status;

    use super::*;

    #[test]
    fn only_a_second_budget_lets_an_update_go_round_the_first() {
        for (code, message, expected) in [
            (500, "This pod has more than one PodDisruptionBudget", Some(Refusal::SeveralBudgets)),
            (500, "etcdserver: request timed out", None),
            (403, "admission webhook denied the request", None),
            (429, "Cannot evict pod as it would violate the pod's disruption budget.", Some(Refusal::NotNow)),
            (404, "pods not found", Some(Refusal::Gone)),
        ] {
            let error = CallError::Refused(Status::failure(message, "").with_code(code).boxed());
            assert_eq!(refusal(&error), expected, "{message}");
        }
        assert_eq!(refusal(&CallError::Late), None);
    }
}
