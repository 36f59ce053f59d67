//! The CustomResourceDefinition: the schema of the Rust types, with admission rules, columns and subresources.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{CacheCluster, CacheClusterSpec, quantity::fractional_schema, rules};

/// Lists of Kubernetes' own types, each with the field that tells its items apart. With their descriptions the CRD
/// would be too large for a client-side apply.
const EMBEDDED: [(&str, Option<&str>); 6] = [
    ("spec.podTemplate.extraContainers", Some("name")),
    ("spec.podTemplate.initContainers", Some("name")),
    ("spec.podTemplate.volumes", Some("name")),
    ("spec.podTemplate.volumeMounts", Some("mountPath")),
    ("spec.podTemplate.env", Some("name")),
    ("spec.networkPolicy.egress", None),
];
/// Also for labels and annotations. The API server takes no rule whose cost is unbounded.
const MAX_LIST_ITEMS: usize = 128;

/// The CRD, as `cache-operator crd` prints it.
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
    refine(&mut version["schema"]["openAPIV3Schema"]);
    crd
}

/// Gives a schema without the descriptions inside it, and with quantities that may be numbers.
fn embed(schema: &mut Value) {
    for pointer in ["/limits/additionalProperties", "/requests/additionalProperties", "/sizeLimit", "/divisor"] {
        if let Some(quantity) = schema.get_mut("properties").and_then(|fields| fields.pointer_mut(pointer)) {
            *quantity = fractional_schema();
        }
    }
    for (name, inner) in schema.as_object_mut().into_iter().flatten() {
        let inner = match (name.as_str(), inner) {
            ("properties", Value::Object(fields)) => fields.values_mut().collect(),
            ("items" | "additionalProperties", inner) => vec![inner],
            _ => Vec::new(),
        };
        for inner in inner {
            inner.as_object_mut().map(|fields| fields.remove("description"));
            embed(inner);
        }
    }
}

/// A `*` in the path stands for the items of a list.
fn field<'a>(root: &'a mut Value, path: &str) -> &'a mut Value {
    path.split_terminator('.').fold(root, |schema, name| match name {
        "*" => &mut schema["items"],
        _ => &mut schema["properties"][name],
    })
}

/// What the Rust types cannot say.
fn refine(root: &mut Value) {
    field(root, "spec")["default"] = json!(CacheClusterSpec::default());
    // kstatus, which Helm and Flux wait with, takes a resource without this field to be ready.
    field(root, "status")["default"] = json!({ "observedGeneration": -1 });
    for (path, key) in EMBEDDED {
        let list = field(root, path);
        embed(list);
        list["maxItems"] = MAX_LIST_ITEMS.into();
        if let Some(key) = key {
            (list["x-kubernetes-list-type"], list["x-kubernetes-list-map-keys"]) = ("map".into(), json!([key]));
            list["items"]["properties"]["name"]["maxLength"] = 253.into();
        }
    }
    for resources in ["resources.requests", "resources.limits", "follow.resources.requests", "follow.resources.limits"]
    {
        let cpu = field(root, &format!("spec.{resources}.cpu"));
        let description = std::mem::replace(cpu, fractional_schema())["description"].take();
        (cpu["description"], cpu["nullable"]) = (description, true.into());
    }
    for path in rules::LABELS.iter().chain(&rules::ANNOTATIONS) {
        field(root, path)["maxProperties"] = MAX_LIST_ITEMS.into();
    }
    for path in rules::LABELS {
        let pattern = "^([A-Za-z0-9]([-_.A-Za-z0-9]*[A-Za-z0-9])?)?$";
        field(root, path)["additionalProperties"] = json!({ "type": "string", "maxLength": 63, "pattern": pattern });
    }
    for path in ["spec.limits.maxClients", "spec.limits.commandsPerSecond"] {
        field(root, path)["maximum"] = i32::MAX.into();
    }
    let users = field(root, "spec.users");
    (users["x-kubernetes-list-type"], users["x-kubernetes-list-map-keys"]) = ("map".into(), json!(["name"]));
    users["maxItems"] = super::users::MAX_USERS.into();
    for path in ["keys.readWrite", "keys.readOnly", "keys.writeOnly", "channels.patterns"] {
        let list = field(root, &format!("spec.users.*.{path}"));
        (list["maxItems"], list["items"]["maxLength"]) = (MAX_LIST_ITEMS.into(), 256.into());
        list["items"]["pattern"] = r"^[^\s\p{Z}]+$".into();
    }
    for path in rules::COMMAND_LISTS {
        let list = field(root, path);
        (list["maxItems"], list["items"]["maxLength"]) = (100.into(), 40.into());
        list["items"]["pattern"] = "^(@[A-Za-z]+|[-._A-Za-z]+([|][-_A-Za-z0-9]+)?)$".into();
    }
    for (path, rule, message) in rules::all() {
        let field = field(root, &path);
        let mut rules = field["x-kubernetes-validations"].as_array().cloned().unwrap_or_default();
        rules.push(json!({ "rule": rule, "message": message }));
        field["x-kubernetes-validations"] = rules.into();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undescribed(path: &str, schema: &Value) -> Vec<String> {
        if EMBEDDED.iter().any(|(embedded, _)| *embedded == path) {
            return Vec::new();
        }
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
