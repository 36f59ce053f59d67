//! Reads a CacheCluster from a file, with the checks that the API server would make.

use std::io;

use ringcache_topology::text;
use serde_json::Value;

use super::LocalFollower;
use crate::{
    crd::{self, CacheClusterSpec, SpecError, Startup},
    plan::Desired,
};

const API_VERSION: &str = "ringcache.dev/v1alpha1";
const KUBERNETES_ONLY: [&str; 13] = [
    "image",
    "imagePullPolicy",
    "resources",
    "podTemplate",
    "commonLabels",
    "commonAnnotations",
    "disruptionBudget",
    "auth",
    "tls",
    "networkPolicy",
    "service",
    "monitoring",
    "logging",
];

/// A CacheCluster that was read from a file.
#[derive(Clone, Debug, PartialEq)]
pub struct Manifest {
    pub name: String,
    pub spec: CacheClusterSpec,
    pub desired: Desired,
    pub startup: Startup,
}

/// Why a file is no usable manifest.
#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error(transparent)]
    Encoding(#[from] text::NotText),
    #[error("not valid YAML: {0}")]
    Syntax(String),
    #[error("the file must have one document of kind CacheCluster, and has {0}")]
    Count(usize),
    #[error(transparent)]
    Spec(#[from] SpecError),
}

fn refuse<T>(field: impl Into<String>, problem: impl ToString) -> Result<T, ManifestError> {
    Err(SpecError { field: field.into(), problem: problem.to_string() }.into())
}

impl Manifest {
    pub fn parse(bytes: &[u8], base_port: u16) -> Result<Self, ManifestError> {
        let documents: Vec<Value> = serde_saphyr::from_str_multiple(&text::decode(bytes)?)
            .map_err(|error| ManifestError::Syntax(error.to_string()))?;
        let clusters: Vec<&Value> = documents.iter().filter(|document| document["kind"] == "CacheCluster").collect();
        let [document] = clusters[..] else { return Err(ManifestError::Count(clusters.len())) };
        let known = ["apiVersion", "kind", "metadata", "spec", "status"];
        if let Some((field, _)) =
            document.as_object().into_iter().flatten().find(|(field, _)| !known.contains(&field.as_str()))
        {
            return refuse(field, "unknown field");
        }
        if document["apiVersion"] != API_VERSION {
            return refuse("apiVersion", format!("must be {API_VERSION}"));
        }
        let name = document["metadata"]["name"].as_str().unwrap_or_default();
        crd::check_name(name)?;

        // As on Kubernetes, a field without a value takes its default.
        let mut fields =
            document.get("spec").filter(|spec| !spec.is_null()).cloned().unwrap_or(Value::Object(Default::default()));
        fields.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        let mut unknown = None;
        let mut note_unknown = |path: serde_ignored::Path<'_>| unknown = Some(path.to_string().replace("?.", ""));
        let spec = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(fields, &mut note_unknown));
        match (spec, unknown) {
            (Err(error), _) => refuse(format!("spec.{}", error.path()).trim_end_matches('.'), error.inner()),
            (_, Some(field)) => refuse(format!("spec.{field}"), "unknown field"),
            (Ok(spec), None) => Self::new(name.into(), spec, base_port),
        }
    }

    pub(super) fn new(name: String, spec: CacheClusterSpec, base_port: u16) -> Result<Self, ManifestError> {
        let mut desired = spec.desired()?;
        // There are no passwords here.
        desired.settings.users.iter_mut().for_each(|user| user.rules.push_str(" nopass"));
        // One more for the replica that an update may lend to a shard.
        let nodes = u32::from(desired.shards) * (u32::from(desired.settings.replicas_per_shard) + 1) + 1;
        if u32::from(base_port) + 10 * nodes + 5 > u16::MAX.into() {
            return refuse("spec.shards", format!("the nodes' ports would pass 65535 from --base-port {base_port}"));
        }
        if let Some(Err(failure)) = spec.follow.as_ref().map(|follow| LocalFollower::prepare(follow, base_port)) {
            return refuse("spec.follow", failure);
        }
        Ok(Self { name, startup: spec.startup()?, spec, desired })
    }

    /// Takes an edited manifest, unless it changes what cannot change.
    pub(super) fn replace(&mut self, edited: Self) -> Result<(), ManifestError> {
        if edited.name != self.name {
            return refuse("metadata.name", "cannot be changed");
        }
        if edited.desired.virtual_nodes != self.desired.virtual_nodes {
            return refuse("spec.virtualNodes", "cannot be changed, because that would move nearly every key");
        }
        *self = edited;
        self.mention_unused_fields();
        Ok(())
    }

    pub(super) fn mention_unused_fields(&self) {
        let spec = serde_json::json!(self.spec);
        for field in KUBERNETES_ONLY.into_iter().filter(|field| !spec[field].is_null()) {
            tracing::warn!("spec.{field} applies only on Kubernetes");
        }
        if !spec["follow"]["secretName"].is_null() {
            tracing::warn!(
                "there are no Secrets here; set RINGCACHE_SOURCE_PASSWORD, RINGCACHE_SOURCE_USER or RINGCACHE_SOURCE_CA"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest(spec: &str) -> String {
        format!("apiVersion: {API_VERSION}\nkind: CacheCluster\nmetadata:\n  name: demo\nspec:\n  {spec}\n")
    }

    fn parse(bytes: impl AsRef<[u8]>) -> Result<Manifest, String> {
        Manifest::parse(bytes.as_ref(), 7000).map_err(|error| error.to_string())
    }

    #[test]
    fn an_empty_spec_has_the_defaults() {
        let expected = Desired::default();
        for spec in ["{}", "", "shards:"] {
            assert_eq!(parse(manifest(spec)).unwrap().desired, expected);
        }
    }

    #[test]
    fn reads_the_same_however_the_file_was_saved() {
        let clean = manifest("shards: 5 # fünf");
        let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let several = format!("---\napiVersion: v1\nkind: Namespace\n---\n# nothing\n---\n{clean}---\n");
        let texts = [format!("\u{feff}{clean}"), clean.replace('\n', "\r\n"), several, clean.trim().into()];
        for saved in texts.map(String::into_bytes).into_iter().chain([utf16]) {
            assert_eq!(parse(saved).unwrap().desired.shards, 5);
        }
    }

    #[test]
    fn names_the_field_and_the_cause() {
        for (spec, message) in [
            ("shard: 3", "spec.shard: unknown field"),
            ("auth: {secret: x}", "spec.auth.secret: unknown field"),
            ("shards: 0", "spec.shards: must be from 1 to 128, not 0"),
            ("shards: many", "spec.shards: invalid type: string \"many\", expected i32"),
            ("maxMemory: 256m", "spec.maxMemory: \"256m\" is in thousandths of a byte; for megabytes write Mi or M"),
            ("maxMemory: 256", "spec.maxMemory: must be from 1Mi to 1Pi, not 256"),
            ("writeConcern: Quorum", "spec.writeConcern: Quorum needs replicasPerShard of at least 2"),
            ("keyspaceEvents: Eq", "spec.keyspaceEvents: 'q' is not one of the letters KEAg$lshzxetdn"),
            ("memcached: {readTimeout: 6s}", "spec.memcached.readTimeout: must be from 10ms to 5s, not 6s"),
            ("failoverTimeout: 1ms", "spec.failoverTimeout: must be from 500ms to 5m, not 1ms"),
        ] {
            assert_eq!(parse(manifest(spec)).unwrap_err(), message);
        }
        let twice = [manifest("{}"), manifest("{}")].join("---\n");
        assert_eq!(parse(twice).unwrap_err(), "the file must have one document of kind CacheCluster, and has 2");
    }
}
