//! A shard's StatefulSet.
//!
//! Any change to the pod template replaces every cache pod when the operator is upgraded, so change it sparingly.

use k8s_openapi::api::core::v1::PodSecurityContext;
use ringcache_topology::ShardId;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    Owner, PASSWORD_KEY, PEER_SECRET_KEY,
    container::{DATA_VOLUME, TLS_VOLUME, container},
    owner::UID_ANNOTATION,
};
use crate::{
    crd::{CacheClusterSpec, Persistence, SpecError},
    shard_name,
};

/// Says which pod template a StatefulSet was last given.
pub const TEMPLATE_ANNOTATION: &str = "ringcache.dev/template";
/// The same for all of the template but its size. A pod has it while it may be resized in place.
pub const SHAPE_ANNOTATION: &str = "ringcache.dev/shape";
const GRACE_SECONDS: u64 = 30;
/// What a slow volume takes. A pod that stops is given time to write a full snapshot at this rate.
const SNAPSHOT_BYTES_PER_SECOND: u64 = 16 << 20;
/// The group that the image runs as.
const IMAGE_GROUP: i64 = 65532;

/// What cache pods run, and pull it with, where their spec does not say.
#[derive(Clone, Copy)]
pub struct Image<'a> {
    pub name: &'a str,
    pub pull_secrets: &'a [String],
}

/// What all shards' pods have in common.
pub struct Blueprint<'a> {
    owner: &'a Owner,
    pub spec: &'a CacheClusterSpec,
    container: Value,
    pull_secrets: Value,
    grace_seconds: u64,
    /// The name of the Secret with the password, and the key in it.
    pub password_secret: Option<(String, String)>,
    pub generates_password: bool,
    pub digest: String,
    pub shape: String,
}

impl<'a> Blueprint<'a> {
    pub fn new(owner: &'a Owner, spec: &'a CacheClusterSpec, image: Image<'_>) -> Result<Self, SpecError> {
        let (max_memory_bytes, startup) = (spec.desired()?.settings.max_memory_bytes, spec.startup()?);
        let pull_secrets = match spec.pod_template.as_ref().and_then(|it| it.image_pull_secrets.as_ref()) {
            Some(given) => json!(given),
            None if image.pull_secrets.is_empty() => Value::Null,
            None => image.pull_secrets.iter().map(|name| json!({ "name": name })).collect(),
        };
        let users_own = spec.auth.as_ref().and_then(|auth| auth.secret_name.clone());
        let key = spec.auth.as_ref().and_then(|auth| auth.secret_key.clone()).unwrap_or(PASSWORD_KEY.into());
        let enabled = spec.auth.as_ref().is_none_or(|auth| auth.enabled != Some(false));
        let mut blueprint = Self {
            owner,
            spec,
            container: container(owner, spec, &startup, max_memory_bytes, image.name, enabled),
            pull_secrets,
            grace_seconds: GRACE_SECONDS
                + startup.snapshots.map_or(0, |_| max_memory_bytes / SNAPSHOT_BYTES_PER_SECOND),
            generates_password: users_own.is_none(),
            password_secret: enabled.then(|| (users_own.unwrap_or(owner.password_secret_name()), key)),
            digest: String::new(),
            shape: String::new(),
        };
        let (mut template, digest) =
            (blueprint.pod_template(ShardId(0)), |it: &Value| hex::encode(&Sha256::digest(it.to_string())[..8]));
        blueprint.digest = digest(&template);
        template["spec"]["terminationGracePeriodSeconds"].take();
        template["spec"]["containers"][0] = container(owner, spec, &startup, 0, image.name, enabled);
        template["spec"]["containers"][0]["resources"].take();
        blueprint.shape = digest(&template);
        Ok(blueprint)
    }

    /// The cache container's requests and limits.
    pub fn resources(&self) -> &Value {
        &self.container["resources"]
    }

    pub fn stateful_set(&self, shard: ShardId, pods: u8) -> Value {
        let mut metadata = self.owner.metadata(&shard_name(&self.owner.name, shard), Some(shard));
        let digests = [(TEMPLATE_ANNOTATION, &self.digest), (SHAPE_ANNOTATION, &self.shape)];
        metadata
            .annotations
            .get_or_insert_default()
            .extend(digests.map(|(name, digest)| (name.into(), digest.clone())));
        let mut set = json!({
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
        });
        if let Some(persistence) = &self.spec.persistence {
            // Anyone may scale or delete a StatefulSet. Claims go only with the operator's scale-in, or with the cache.
            let retain = json!({ "whenScaled": "Retain", "whenDeleted": "Retain" });
            set["spec"]["persistentVolumeClaimRetentionPolicy"] = retain;
            set["spec"]["volumeClaimTemplates"] = json!([claim(self.owner, persistence)]);
        }
        set
    }

    fn pod_template(&self, shard: ShardId) -> Value {
        let given = self.spec.pod_template.clone().unwrap_or_default();
        let (mut labels, mut annotations) = (self.owner.common_labels.clone(), self.owner.annotations());
        labels.extend(given.labels.into_iter().flatten().chain(self.owner.labels(Some(shard))));
        annotations.extend(given.annotations.into_iter().flatten());
        annotations.insert(UID_ANNOTATION.into(), self.owner.cluster_uid.clone());

        let mut affinity = json!(given.affinity.unwrap_or_default());
        if affinity["podAntiAffinity"].is_null() {
            let apart = |key, weight| {
                let selector = json!({ "matchLabels": self.owner.selector(Some(shard)) });
                json!({ "weight": weight, "podAffinityTerm": { "topologyKey": key, "labelSelector": selector } })
            };
            let terms = [apart("kubernetes.io/hostname", 100), apart("topology.kubernetes.io/zone", 50)];
            affinity["podAntiAffinity"] = json!({ "preferredDuringSchedulingIgnoredDuringExecution": terms });
        }
        let volume = |name, secret: &str, key: &str, path: &str| json!({ "name": name, "secret": { "secretName": secret, "items": [{ "key": key, "path": path }] } });
        let mut volumes = vec![volume("peer", &self.owner.peer_secret_name(), PEER_SECRET_KEY, PEER_SECRET_KEY)];
        volumes.extend(self.password_secret.as_ref().map(|(secret, key)| volume("auth", secret, key, PASSWORD_KEY)));
        // The operator's copy of the certificate, which it changes in steps that every node can follow.
        let tls = json!({ "name": TLS_VOLUME, "secret": { "secretName": self.owner.addition_name() } });
        volumes.extend(self.spec.tls.as_ref().map(|_| tls).into_iter().chain(given.volumes.into_iter().flatten()));
        let containers = [self.container.clone()].into_iter().chain(given.extra_containers.into_iter().flatten());

        let mut spec = json!({
            "containers": containers.collect::<Value>(),
            "initContainers": given.init_containers,
            "volumes": volumes,
            "serviceAccountName": given.service_account_name,
            "automountServiceAccountToken": given.automount_service_account_token.unwrap_or(false),
            // A Service called ringcache would otherwise set RINGCACHE_PORT.
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": self.grace_seconds,
            "securityContext": security_context(given.security_context, self.spec.persistence.is_some()),
            "affinity": affinity,
            "nodeSelector": given.node_selector,
            "tolerations": given.tolerations,
            "topologySpreadConstraints": given.topology_spread_constraints,
            "priorityClassName": given.priority_class_name,
            "imagePullSecrets": self.pull_secrets,
        });
        spec.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        json!({ "metadata": { "labels": labels, "annotations": annotations }, "spec": spec })
    }
}

/// A StatefulSet cannot change this. Its labels and annotations are for admission, and are kept up on the claims.
fn claim(owner: &Owner, persistence: &Persistence) -> Value {
    let size = persistence.size.as_ref().map(ToString::to_string);
    let mut spec = json!({ "accessModes": ["ReadWriteOnce"], "resources": { "requests": { "storage": size } } });
    if let Some(class) = &persistence.storage_class_name {
        spec["storageClassName"] = json!(class);
    }
    let mut metadata = json!({ "name": DATA_VOLUME });
    for (field, given) in [("labels", &owner.common_labels), ("annotations", &owner.common_annotations)] {
        if !given.is_empty() {
            metadata[field] = json!(given);
        }
    }
    json!({ "metadata": metadata, "spec": spec })
}

pub(super) fn security_context(given: Option<PodSecurityContext>, has_volume: bool) -> Value {
    // Most volumes can be written only by root unless the pod has an fsGroup.
    let group = given.as_ref().map_or(Some(IMAGE_GROUP), |it| it.fs_group.or(it.run_as_group).or(it.run_as_user));
    let mut context = json!(given.unwrap_or_default());
    let defaults = [("runAsNonRoot", json!(true)), ("seccompProfile", json!({ "type": "RuntimeDefault" }))];
    for (name, value) in defaults.into_iter().chain(group.filter(|_| has_volume).map(|it| ("fsGroup", it.into()))) {
        if context[name].is_null() {
            context[name] = value;
        }
    }
    context
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pod_spec(spec: &str, pull_secrets: &[String]) -> Value {
        let owner = Owner::example();
        let spec = serde_saphyr::from_str(&format!("{{{spec}}}")).unwrap();
        let blueprint = Blueprint::new(&owner, &spec, Image { name: "ringcache", pull_secrets }).unwrap();
        blueprint.pod_template(ShardId(0))["spec"].take()
    }

    #[test]
    fn a_volume_is_made_writable_unless_the_platform_is_left_to_do_it() {
        let group = |template: &str| {
            let spec = pod_spec(&format!("persistence: {{size: 1Gi}}, podTemplate: {{{template}}}"), &[]);
            assert_eq!(spec["securityContext"]["runAsNonRoot"], true);
            spec["securityContext"]["fsGroup"].as_i64()
        };
        assert_eq!(group(""), Some(IMAGE_GROUP));
        assert_eq!(group("securityContext: {runAsUser: 1000}"), Some(1000));
        assert_eq!(group("securityContext: {runAsUser: 1000, fsGroup: 7}"), Some(7));
        assert_eq!(group("securityContext: {}"), None);
        assert_eq!(pod_spec("", &[])["securityContext"]["fsGroup"], Value::Null);
    }

    #[test]
    fn a_pod_that_writes_a_snapshot_is_given_longer_to_stop() {
        let grace = |spec| pod_spec(spec, &[])["terminationGracePeriodSeconds"].as_u64().unwrap();
        assert_eq!((grace("maxMemory: 4Gi"), grace("maxMemory: 4Gi, persistence: {size: 8Gi}")), (30, 286));
    }

    #[test]
    fn the_specs_pull_secrets_replace_the_operators() {
        let secrets = |spec| pod_spec(spec, &["shared".into()])["imagePullSecrets"].take();
        assert_eq!(secrets(""), json!([{ "name": "shared" }]));
        assert_eq!(secrets("podTemplate: {imagePullSecrets: [{name: own}]}"), json!([{ "name": "own" }]));
    }
}
