//! The CustomResourceDefinition: the schema of the Rust types, with admission rules, columns and subresources.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{CacheCluster, CacheClusterSpec, MAX_NAME_CHARS, validate::MAX_TOKENS};

pub fn definition() -> Value {
    let mut crd = json!(CacheCluster::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["subresources"]["scale"] = json!({
        "specReplicasPath": ".spec.shards",
        "statusReplicasPath": ".status.shardCount",
        "labelSelectorPath": ".status.selector",
    });
    let condition = |kind: &str, field: &str| format!(".status.conditions[?(@.type==\"{kind}\")].{field}");
    version["additionalPrinterColumns"] = json!([
        { "name": "Shards", "type": "integer", "jsonPath": ".spec.shards" },
        { "name": "Replicas", "type": "integer", "jsonPath": ".spec.replicasPerShard" },
        { "name": "Ready", "type": "string", "jsonPath": condition("Ready", "status") },
        { "name": "Status", "type": "string", "jsonPath": condition("Ready", "reason") },
        { "name": "Slots-To-Move", "type": "integer", "jsonPath": ".status.slotsToMove" },
        { "name": "Epoch", "type": "integer", "jsonPath": ".status.epoch", "priority": 1 },
        { "name": "Message", "type": "string", "jsonPath": condition("Ready", "message"), "priority": 1 },
        { "name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp" },
    ]);
    let root = &mut version["schema"]["openAPIV3Schema"];
    root["properties"]["spec"]["default"] = json!(CacheClusterSpec::default());
    for (path, rule, message) in rules() {
        let field = path.split_terminator('.').fold(&mut *root, |schema, name| &mut schema["properties"][name]);
        let mut rules = field["x-kubernetes-validations"].as_array().cloned().unwrap_or_default();
        rules.push(json!({ "rule": rule, "message": message }));
        field["x-kubernetes-validations"] = rules.into();
    }
    crd
}

/// Each rule with the path of its field. They must accept nothing that `validate` refuses.
fn rules() -> Vec<(String, String, String)> {
    let amount = |field: &str| format!("quantity(string({field}))");
    let between = |least: &str| {
        let size = amount("self");
        format!(
            "isQuantity(string(self)) && {size}.compareTo(quantity('{least}')) >= 0 && {size}.compareTo(quantity('1Pi')) <= 0"
        )
    };
    let duration = r"self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')";
    let has = |path: &str| {
        let prefixes = path.match_indices('.').map(|(at, _)| &path[..at]).chain([path]);
        prefixes.map(|prefix| format!("has(self.{prefix})")).collect::<Vec<_>>().join(" && ")
    };
    // Both are there and well formed, and the first is not below the second. Other rules see to the form.
    let at_least = |big: &str, small: &str, strictly: bool| {
        let valid = |path: &str| format!("{} && isQuantity(string(self.{path}))", has(path));
        let (a, b) = (amount(&format!("self.{big}")), amount(&format!("self.{small}")));
        format!("!({} && {}) || {a}.compareTo({b}) >= {}", valid(big), valid(small), u8::from(strictly))
    };
    let mut rules = Vec::new();
    let mut rule = |path: &str, rule: &str, message: &str| rules.push((path.into(), rule.into(), message.into()));

    rule(
        "",
        &format!("self.metadata.name.size() <= {MAX_NAME_CHARS} && self.metadata.name.matches('^[a-z][-a-z0-9]*$')"),
        &format!(
            "metadata.name must be at most {MAX_NAME_CHARS} lower-case letters, digits and dashes, and start with a letter, because Services and pods are named after it"
        ),
    );
    rule(
        "spec",
        "self.writeConcern != 'Quorum' || self.replicasPerShard >= 2",
        "writeConcern Quorum needs replicasPerShard of at least 2",
    );
    rule(
        "spec",
        &format!("self.shards * self.virtualNodes <= {MAX_TOKENS}"),
        &format!("shards times virtualNodes must be at most {MAX_TOKENS}, or the ring would not fit in a ConfigMap"),
    );
    rule(
        "spec",
        &at_least("resources.limits.memory", "maxMemory", true),
        "resources.limits.memory must be more than maxMemory; leave it out to have it worked out",
    );
    rule(
        "spec.virtualNodes",
        "self == oldSelf",
        "virtualNodes cannot be changed, because that would move nearly every key",
    );
    rule(
        "spec.maxMemory",
        &between("1Mi"),
        "must be a size from 1Mi to 1Pi, such as 256Mi or 2Gi; a lower-case m means thousandths of a byte, and mb is not a Kubernetes unit",
    );
    rule("spec.rebalance.maxBandwidth", &between("64Ki"), "must be bytes a second from 64Ki to 1Pi, such as 50Mi");
    for (path, least, most, example) in [
        ("spec.failoverTimeout", "500ms", "5m", "2s"),
        ("spec.auth.overlap", "0s", "720h", "10m"),
        ("spec.persistence.interval", "1s", "8760h", "5m"),
        ("spec.persistence.maxAge", "1s", "8760h", "1h"),
    ] {
        rule(
            path,
            &format!("{duration} && duration(self) >= duration('{least}') && duration(self) <= duration('{most}')"),
            &format!("must be a duration from {least} to {most}, such as {example}"),
        );
    }
    rule(
        "spec.defaultTTL",
        &format!("{duration} && duration(self) >= duration('1ms')"),
        "must be a duration of at least 1ms in ms, s, m or h, such as 90s or 24h",
    );
    rule(
        "spec.auth",
        "!has(self.secretName) || !has(self.enabled) || self.enabled",
        "secretName cannot be set while enabled is false",
    );
    for path in ["spec.auth.secretName", "spec.tls.secretName"] {
        rule(path, "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", "must be the name of a Secret");
    }
    rule(
        "spec",
        "has(self.tls) == has(oldSelf.tls)",
        "tls cannot be switched on or off, because a node with TLS cannot talk to one without; make a new CacheCluster",
    );
    rule(
        "spec",
        "has(self.persistence) == has(oldSelf.persistence)",
        "persistence cannot be switched on or off, because a StatefulSet's volumes cannot change; make a new CacheCluster",
    );
    rule("spec.persistence", "has(self.size)", "size must be set; allow twice maxMemory");
    rule("spec.persistence.size", &between("1Mi"), "must be a size from 1Mi to 1Pi, such as 1Gi");
    rule(
        "spec.persistence.size",
        &format!("!isQuantity(string(self)) || {}.compareTo({}) == 0", amount("self"), amount("oldSelf")),
        "size cannot be changed, because a StatefulSet's volumes cannot; expand the PersistentVolumeClaims themselves",
    );
    rule(
        "spec.persistence",
        "has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
        "storageClassName cannot be changed, because a StatefulSet's volumes cannot",
    );
    for resource in ["cpu", "memory"] {
        let rule_text = at_least(&format!("limits.{resource}"), &format!("requests.{resource}"), false);
        rule("spec.resources", &rule_text, &format!("requests.{resource} must not be more than limits.{resource}"));
    }
    for side in ["requests", "limits"] {
        rule(&format!("spec.resources.{side}.cpu"), &between("1m"), "must be a number of cores, such as 2 or 500m");
        rule(&format!("spec.resources.{side}.memory"), &between("1Mi"), "must be a size of at least 1Mi, such as 1Gi");
    }
    rules
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undescribed(path: &str, schema: &Value) -> Vec<String> {
        let fields = schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten();
        let of_field = |(name, field): (&String, &Value)| {
            let path = format!("{path}.{name}");
            undescribed(&path, field).into_iter().chain(field["description"].is_null().then_some(path))
        };
        fields.flat_map(of_field).collect()
    }

    #[test]
    fn kubectl_explain_describes_every_field() {
        let root = &definition()["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
        assert!(root["spec"]["properties"]["persistence"]["properties"]["size"].is_object());
        assert_eq!([undescribed("spec", &root["spec"]), undescribed("status", &root["status"])].concat(), [""; 0]);
    }

    #[test]
    fn fits_in_the_annotation_that_a_client_side_apply_makes() {
        assert!(definition().to_string().len() < 200 << 10);
    }
}
