//! A shard's StatefulSet.
//!
//! Any change to the pod template replaces every cache pod when the operator is upgraded, so change it sparingly.

use ringcache_topology::ShardId;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{Owner, PASSWORD_KEY, PEER_SECRET_KEY, container::container, owner::UID_ANNOTATION};
use crate::{crd::CacheClusterSpec, plan::Desired, shard_name};

/// Says which pod template a StatefulSet was last given.
pub const TEMPLATE_ANNOTATION: &str = "ringcache.dev/template";

/// What all shards' pods have in common.
pub struct Blueprint<'a> {
    owner: &'a Owner,
    spec: &'a CacheClusterSpec,
    container: Value,
    pub password_secret: Option<String>,
    pub generates_password: bool,
    pub digest: String,
}

impl<'a> Blueprint<'a> {
    pub fn new(owner: &'a Owner, spec: &'a CacheClusterSpec, desired: &Desired, default_image: &str) -> Self {
        let users_own = spec.auth.as_ref().and_then(|auth| auth.secret_name.clone());
        let enabled = spec.auth.as_ref().is_none_or(|auth| auth.enabled != Some(false));
        let mut blueprint = Self {
            owner,
            spec,
            container: container(owner, spec, desired.settings.max_memory_bytes, default_image, enabled),
            generates_password: users_own.is_none(),
            password_secret: enabled.then(|| users_own.unwrap_or(format!("{}-auth", owner.name))),
            digest: String::new(),
        };
        blueprint.digest = hex::encode(&Sha256::digest(blueprint.pod_template(ShardId(0)).to_string())[..8]);
        blueprint
    }

    pub fn stateful_set(&self, shard: ShardId, pods: u8) -> Value {
        let mut metadata = self.owner.metadata(&shard_name(&self.owner.name, shard), Some(shard));
        metadata.annotations.get_or_insert_default().insert(TEMPLATE_ANNOTATION.into(), self.digest.clone());
        json!({
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": metadata,
            "spec": {
                "replicas": pods,
                "serviceName": self.owner.headless_name(),
                // One pod that cannot start must not hold up the others.
                "podManagementPolicy": "Parallel",
                // The operator replaces pods itself, because it knows which one is the primary.
                "updateStrategy": { "type": "OnDelete" },
                "selector": { "matchLabels": self.owner.selector(Some(shard)) },
                "template": self.pod_template(shard),
            },
        })
    }

    fn pod_template(&self, shard: ShardId) -> Value {
        let given = self.spec.pod_template.clone().unwrap_or_default();
        let (mut labels, mut annotations) = (given.labels.unwrap_or_default(), given.annotations.unwrap_or_default());
        labels.extend(self.owner.labels(Some(shard)));
        annotations.insert(UID_ANNOTATION.into(), self.owner.uid.clone());

        let mut affinity = json!(given.affinity.unwrap_or_default());
        if affinity["podAntiAffinity"].is_null() {
            let apart = |key, weight| {
                let selector = json!({ "matchLabels": self.owner.selector(Some(shard)) });
                json!({ "weight": weight, "podAffinityTerm": { "topologyKey": key, "labelSelector": selector } })
            };
            let terms = [apart("kubernetes.io/hostname", 100), apart("topology.kubernetes.io/zone", 50)];
            affinity["podAntiAffinity"] = json!({ "preferredDuringSchedulingIgnoredDuringExecution": terms });
        }
        let volume = |name, secret: &str, key| json!({ "name": name, "secret": { "secretName": secret, "items": [{ "key": key, "path": key }] } });
        let mut volumes = vec![volume("peer", &self.owner.peer_secret_name(), PEER_SECRET_KEY)];
        volumes.extend(self.password_secret.as_ref().map(|secret| volume("auth", secret, PASSWORD_KEY)));

        let mut spec = json!({
            "containers": [self.container],
            "volumes": volumes,
            "automountServiceAccountToken": false,
            // A Service called ringcache would otherwise set RINGCACHE_PORT.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 30,
            "securityContext": { "runAsNonRoot": true, "seccompProfile": { "type": "RuntimeDefault" } },
            "affinity": affinity,
            "nodeSelector": given.node_selector,
            "tolerations": given.tolerations,
            "topologySpreadConstraints": given.topology_spread_constraints,
            "priorityClassName": given.priority_class_name,
            "imagePullSecrets": given.image_pull_secrets,
        });
        spec.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        json!({ "metadata": { "labels": labels, "annotations": annotations }, "spec": spec })
    }
}
