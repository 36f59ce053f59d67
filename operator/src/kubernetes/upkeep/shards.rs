//! The shards' StatefulSets, and the replacement of their outdated pods.
//!
//! A StatefulSet's claim templates cannot change. To change them it is deleted without its pods, and made again.

use std::collections::HashMap;

use kube::{
    ResourceExt,
    api::{DeleteParams, DynamicObject, Patch, PostParams, Preconditions},
};
use ringcache_topology::{ShardId, units};
use serde_json::{Value, json};

use super::Upkeep;
use crate::{
    crd::CacheClusterSpec,
    drive::Outputs,
    kubernetes::{
        apply,
        blocked::Blocked,
        calls::{CallError, write, write_unless_stale},
        pods,
        resources::{Blueprint, Kind},
    },
    plan::Notice,
    shard_name,
};

const CLAIMS: &str = "/spec/volumeClaimTemplates";

/// The claim templates that each shard's StatefulSet was last made again for, in case a webhook alters them each time.
#[derive(Default)]
pub struct Recreated(HashMap<ShardId, Value>);

/// How a StatefulSet's claim template differs from the one that is wanted.
#[derive(Debug, PartialEq)]
enum ClaimChange {
    None,
    Added,
    Removed,
    /// Its size, class, labels or annotations.
    Edited,
}

fn claim_change(live: &Value, wanted: &Value) -> ClaimChange {
    let bytes = |claim: &Value| claim["spec"]["resources"]["requests"]["storage"].as_str().map(units::quantity_bytes);
    let has_all = |field: &str| {
        let mut entries = wanted["metadata"][field].as_object().into_iter().flatten();
        entries.all(|(key, value)| live["metadata"][field][key] == *value)
    };
    let same_class = live["spec"]["storageClassName"] == wanted["spec"]["storageClassName"];
    match (live.is_null(), wanted.is_null()) {
        (true, false) => ClaimChange::Added,
        (false, true) => ClaimChange::Removed,
        _ if bytes(live) == bytes(wanted) && same_class && has_all("labels") && has_all("annotations") => {
            ClaimChange::None
        }
        _ => ClaimChange::Edited,
    }
}

impl Upkeep {
    /// Unless it `may_make_pods`, only their number is kept. `claims_fit` says that every claim has the wanted size.
    pub(super) async fn keep_stateful_sets(
        &mut self,
        blueprint: &Blueprint<'_>,
        outputs: &Outputs,
        may_make_pods: bool,
        claims_fit: bool,
    ) -> Result<(), Blocked> {
        let (context, owner, kind) = (self.context.clone(), self.owner.clone(), Kind::StatefulSet);
        let (cached, mut outcome) = (context.caches.owned(kind, &owner), Ok(()));
        let names: Vec<_> = outputs.assessment.workloads.keys().map(|&shard| shard_name(&owner.name, shard)).collect();
        for ((&shard, &count), name) in outputs.assessment.workloads.iter().zip(&names) {
            let mut wanted = blueprint.stateful_set(shard, count);
            let wanted_claims = wanted.pointer(CLAIMS).cloned().unwrap_or_default();
            let live = cached.iter().find(|set| set.name_any() == *name);
            let change =
                live.map_or(ClaimChange::None, |live| claim_change(&live.data["claims"][0], &wanted_claims[0]));
            // With a claim that its pods lack, a StatefulSet makes no further pod until the first has been replaced.
            let pods = || outputs.inputs.pods.iter().filter(|pod| pod.shard == shard);
            let may_add = pods().next().is_none() || pods().any(|it| outputs.assessment.restarts.contains(&it.name));
            let held = !may_make_pods || change == ClaimChange::Added && !may_add;
            let is_due = match change {
                ClaimChange::None => false,
                ClaimChange::Added | ClaimChange::Removed => true,
                ClaimChange::Edited => claims_fit && self.memory.recreated.0.get(&shard) != Some(&wanted_claims),
            };
            let awaits_marks = match live {
                Some(live) if !held => self.mark_resizable(live, blueprint, outputs).await,
                _ => false,
            };
            let held = held || awaits_marks;
            let kept = match live {
                None if held => Ok(()),
                Some(live) if live.metadata.deletion_timestamp.is_some() => Ok(()),
                Some(live) if held => self.scale(live, &wanted).await.map_err(Blocked::from),
                Some(live) if is_due => {
                    let released = self.release_pods(live, &wanted).await;
                    self.memory.recreated.0.extend(released.is_ok().then_some((shard, wanted_claims)));
                    // A refusal must not also keep the number of pods from being put right.
                    let scaled = if released.is_err() { self.scale(live, &wanted).await } else { Ok(()) };
                    released.and(scaled).map_err(Blocked::from)
                }
                _ => {
                    if let Some((claims, live)) = wanted.pointer_mut(CLAIMS).zip(live) {
                        *claims = live.data["claims"].clone();
                    }
                    let applied = self.memory.applied.apply(&context.client, &owner, kind, &wanted, &cached).await;
                    if let Some(live) = live.filter(|_| applied.is_err()) {
                        self.scale(live, &wanted).await.ok();
                    }
                    applied
                }
            };
            outcome = outcome.and(kept);
        }
        outcome.and(apply::prune(&context.client, &owner, kind, &names, &cached).await)
    }

    /// Sets the number of pods and leaves their template as it is.
    async fn scale(&self, live: &DynamicObject, wanted: &Value) -> Result<(), CallError> {
        if live.data["replicas"] == wanted["spec"]["replicas"] {
            return Ok(());
        }
        let retain = json!({ "whenScaled": "Retain", "whenDeleted": "Retain" });
        let spec = json!({ "replicas": wanted["spec"]["replicas"], "persistentVolumeClaimRetentionPolicy": retain });
        let (api, patch) =
            (Kind::StatefulSet.api(&self.context.client, &self.owner), Patch::Merge(json!({ "spec": spec })));
        write_unless_stale(api.patch_metadata(&live.name_any(), &Default::default(), &patch)).await.map(drop)
    }

    /// Deletes the StatefulSet and leaves its pods and claims, if admission would accept its successor.
    async fn release_pods(&self, live: &DynamicObject, successor: &Value) -> Result<(), CallError> {
        let api = Kind::StatefulSet.api(&self.context.client, &self.owner);
        let successor = serde_json::from_value(successor.clone()).expect("a StatefulSet is an object");
        match write(api.create(&PostParams { dry_run: true, field_manager: None }, &successor)).await {
            // The name is checked last, and the quota will have room for one that replaces another.
            Err(error) if !error.is_stale() && !error.to_string().contains("exceeded quota") => return Err(error),
            _ => {}
        }
        let options = DeleteParams::orphan().preconditions(Preconditions { uid: live.uid(), resource_version: None });
        write_unless_stale(api.delete(&live.name_any(), &options)).await.map(drop)
    }

    pub(super) async fn replace_pods(&mut self, spec: &CacheClusterSpec, outputs: &Outputs) -> Result<(), CallError> {
        let context = self.context.clone();
        let [pods, sets] = [Kind::Pod, Kind::StatefulSet].map(|kind| context.caches.owned(kind, &self.owner));
        let can_be_made_again = |pod: &DynamicObject| {
            let mut own = sets.iter().filter(|set| pods::shard_of(set) == pods::shard_of(pod));
            own.any(|set| {
                set.metadata.deletion_timestamp.is_none() && pods::has_claims(set) == spec.persistence.is_some()
            })
        };
        // A pod of the same name may have been made since the driver looked.
        let is_due = |pod: &DynamicObject| {
            let seen = outputs.inputs.pods.iter().find(|it| it.name == pod.name_any());
            seen.is_some_and(|it| {
                outputs.assessment.restarts.contains(&it.name) && it.created_unix_ms == pods::created_unix_ms(pod)
            })
        };
        let mut outcome = Ok(());
        for pod in pods.iter().filter(|pod| is_due(pod) && can_be_made_again(pod)) {
            match pods::evict(&context.client, &self.owner, pod).await {
                Ok(true) if std::mem::replace(&mut self.memory.replaced, pod.uid()) != pod.uid() => {
                    self.notices.try_send(Notice::normal("Updating", format!("Replacing pod {}", pod.name_any()))).ok();
                }
                // No watch tells when a disruption budget of the user's has room.
                Ok(evicted) => self.unfinished |= !evicted,
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_difference_has_a_stateful_set_made_again() {
        let claim = |size: &str, labels: Value| json!({ "metadata": { "labels": labels }, "spec": { "resources": { "requests": { "storage": size } } } });
        let live = claim("1Gi", json!({ "added": "by a webhook" }));
        for (live, wanted, expected) in [
            (&Value::Null, Value::Null, ClaimChange::None),
            (&live, claim("1024Mi", Value::Null), ClaimChange::None),
            (&live, claim("2Gi", Value::Null), ClaimChange::Edited),
            (&live, claim("1Gi", json!({ "team": "a" })), ClaimChange::Edited),
            (&live, Value::Null, ClaimChange::Removed),
            (&Value::Null, live.clone(), ClaimChange::Added),
        ] {
            assert_eq!(claim_change(live, &wanted), expected, "{wanted}");
        }
    }
}
