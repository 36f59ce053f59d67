//! Changes the size of running pods in place, where nothing else of their template has changed.
//!
//! ```text
//! mark the pods ─► change the StatefulSet ─► the node evicts, if it shrinks ─► resize ─► the node may grow
//! ```
//!
//! A pod that cannot be resized loses its mark, and is then replaced like any other outdated pod.

use std::time::{Duration, Instant};

use kube::{
    ResourceExt,
    api::{DynamicObject, Patch},
};
use ringcache_topology::FeatureLevel;
use serde_json::{Value, json};

use super::Upkeep;
use crate::{
    drive::Outputs,
    kubernetes::{
        calls::{CallError, write, write_unless_stale},
        pods::{self, RESIZE_ANNOTATION, REVISION_LABEL, SIZE_ANNOTATION},
        resources::{Blueprint, Kind, SHAPE_ANNOTATION, TEMPLATE_ANNOTATION},
    },
    plan::Notice,
};

/// How long a pod may take, as when its node has no room just now.
const PATIENCE: Duration = Duration::from_secs(120);

impl Upkeep {
    async fn patch_pod(&self, pod: &DynamicObject, mut metadata: Value) -> Result<(), CallError> {
        metadata["uid"] = pod.uid().into();
        let (api, patch) =
            (Kind::Pod.api(&self.context.client, &self.owner), Patch::Merge(json!({ "metadata": metadata })));
        write_unless_stale(api.patch_metadata(&pod.name_any(), &Default::default(), &patch)).await.map(drop)
    }

    /// Before a StatefulSet's template changes only in its size, marks the pods that have the present one. Returns whether
    /// the change has to wait until the marks have been seen, since those pods would look outdated without them.
    pub(super) async fn mark_resizable(
        &mut self,
        set: &DynamicObject,
        blueprint: &Blueprint<'_>,
        outputs: &Outputs,
    ) -> bool {
        let has = |object: &DynamicObject, name, digest: &String| object.annotations().get(name) == Some(digest);
        if !has(set, SHAPE_ANNOTATION, &blueprint.shape)
            || has(set, TEMPLATE_ANNOTATION, &blueprint.digest)
            || outputs.topology.settings.features < FeatureLevel::TRANSACTIONS
        {
            return false;
        }
        let mut has_marked = false;
        for pod in self.context.caches.owned(Kind::Pod, &self.owner) {
            let is_current =
                pod.labels().get(REVISION_LABEL).is_some_and(|revision| set.data["revision"] == **revision);
            if is_current && pod.data["running"] == true && !has(&pod, SHAPE_ANNOTATION, &blueprint.shape) {
                has_marked |=
                    self.patch_pod(&pod, json!({ "annotations": { SHAPE_ANNOTATION: blueprint.shape } })).await.is_ok();
            }
        }
        self.unfinished |= has_marked;
        has_marked
    }

    pub(super) async fn resize_pods(&mut self, blueprint: &Blueprint<'_>, outputs: &Outputs) -> Result<(), CallError> {
        let [mut pods, sets] = [Kind::Pod, Kind::StatefulSet].map(|kind| self.context.caches.owned(kind, &self.owner));
        pods.retain(|pod| {
            let is_marked = pod.annotations().get(SHAPE_ANNOTATION) == Some(&blueprint.shape);
            is_marked && outputs.inputs.pods.iter().any(|seen| seen.resizing && seen.name == pod.name_any())
        });
        self.memory.resizes.retain(|uid, _| pods.iter().any(|pod| pod.uid().as_ref() == Some(uid)));
        self.unfinished |= !pods.is_empty();
        for pod in pods.iter().filter(|_| outputs.inputs.settled) {
            let Some(set) = sets.iter().find(|set| pods::shard_of(set) == pods::shard_of(pod)) else { continue };
            let since = *self.memory.resizes.entry(pod.uid().unwrap_or_default()).or_insert_with(Instant::now);
            let is_asked = pod.annotations().get(RESIZE_ANNOTATION) == Some(&blueprint.digest);
            let is_done =
                || pod.labels().get(REVISION_LABEL).is_some_and(|revision| set.data["revision"] == **revision);
            if is_asked && pod.data["resized"] == true {
                let bytes = outputs.inputs.desired.settings.max_memory_bytes.to_string();
                let annotations = json!({ RESIZE_ANNOTATION: null, SIZE_ANNOTATION: bytes });
                self.patch_pod(
                    pod,
                    json!({ "annotations": annotations, "labels": { REVISION_LABEL: set.data["revision"] } }),
                )
                .await?;
            } else if is_asked && pod.data["infeasible"] == true {
                self.give_up(pod, "its node has no room for that size").await?;
            } else if since.elapsed() > PATIENCE {
                self.give_up(pod, "that has not been done in two minutes").await?;
            } else if !is_asked
                && outputs.assessment.resizes.contains(&pod.name_any())
                && (pod.annotations().contains_key(RESIZE_ANNOTATION) || !is_done())
            {
                self.ask_for_size(pod, blueprint).await?;
            }
        }
        Ok(())
    }

    async fn ask_for_size(&mut self, pod: &DynamicObject, blueprint: &Blueprint<'_>) -> Result<(), CallError> {
        let mut resources = blueprint.resources().clone();
        // A null takes away a limit that is no longer wanted.
        resources["limits"]["cpu"] = resources["limits"]["cpu"].take();
        let patch =
            Patch::Strategic(json!({ "spec": { "containers": [{ "name": "cache", "resources": resources }] } }));
        let api = Kind::Pod.api(&self.context.client, &self.owner);
        match write(api.patch_subresource("resize", &pod.name_any(), &Default::default(), &patch)).await {
            Ok(_) => self.patch_pod(pod, json!({ "annotations": { RESIZE_ANNOTATION: blueprint.digest } })).await,
            Err(error) if matches!(error.code(), Some(400 | 403..=405 | 422)) => {
                self.give_up(pod, &error.to_string()).await
            }
            Err(error) => Err(error),
        }
    }

    async fn give_up(&mut self, pod: &DynamicObject, why: &str) -> Result<(), CallError> {
        let message = format!("Pod {} is replaced, and not resized in place: {why}", pod.name_any());
        self.notices.try_send(Notice::normal("ResizeRefused", message)).ok();
        self.patch_pod(pod, json!({ "annotations": { SHAPE_ANNOTATION: null } })).await
    }
}
