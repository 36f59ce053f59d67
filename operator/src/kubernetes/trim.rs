//! Reduces a watched object to the few facts that are read from it.

use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::resources::{DATA_VOLUME, Kind, TLS_VOLUME};

/// A CacheCluster, which has no `kind`, is kept whole.
pub fn trim(kind: Option<Kind>, object: &mut DynamicObject) {
    object.metadata.managed_fields = None;
    let (spec, status) = (&object.data["spec"], &object.data["status"]);
    object.data = match kind {
        None => return,
        Some(Kind::Pod) => json!({
            "ip": status["podIP"],
            "node": spec["nodeName"],
            "running": item(&status["containerStatuses"], "name", "cache")["state"]["running"].is_object(),
            "ready": item(&status["conditions"], "type", "Ready")["status"] == "True",
            "ended": status["phase"] == "Failed" || status["phase"] == "Succeeded",
            "problem": problem(status),
            "volume": item(&spec["volumes"], "name", DATA_VOLUME).is_object(),
            "tls": tls_secret(spec),
            "resized": item(&status["containerStatuses"], "name", "cache")["resources"] == item(&spec["containers"], "name", "cache")["resources"],
            "infeasible": item(&status["conditions"], "type", "PodResizePending")["reason"] == "Infeasible" || status["resize"] == "Infeasible",
        }),
        Some(Kind::StatefulSet) => json!({
            "observedGeneration": status["observedGeneration"],
            "revision": status["updateRevision"],
            "replicas": spec["replicas"],
            "claims": spec["volumeClaimTemplates"],
            "tls": tls_secret(&spec["template"]["spec"]),
        }),
        Some(Kind::PersistentVolumeClaim) => {
            json!({ "size": spec["resources"]["requests"]["storage"], "bound": status["phase"] == "Bound" })
        }
        Some(Kind::NetworkPolicy) => json!({ "podSelector": spec["podSelector"], "policyTypes": spec["policyTypes"] }),
        // Each pod's zone, by its name.
        Some(Kind::EndpointSlice) => items(&object.data["endpoints"])
            .filter_map(|it| Some((it["targetRef"]["name"].as_str()?, it["zone"].clone())))
            .collect(),
        Some(_) => json!({}),
    };
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn item<'a>(list: &'a Value, key: &str, value: &str) -> &'a Value {
    items(list).find(|item| item[key] == value).unwrap_or(&Value::Null)
}

fn tls_secret(pod_spec: &Value) -> &Value {
    &item(&pod_spec["volumes"], "name", TLS_VOLUME)["secret"]["secretName"]
}

/// What the scheduler or the kubelet has against a pod.
fn problem(status: &Value) -> Option<String> {
    let words = |state: &Value| Some(format!("{}: {}", state["reason"].as_str()?, state["message"].as_str()?));
    let scheduled = item(&status["conditions"], "type", "PodScheduled");
    let mut containers = items(&status["initContainerStatuses"]).chain(items(&status["containerStatuses"]));
    let of_container = containers.find_map(|container| {
        let last_words =
            container["lastState"]["terminated"]["message"].as_str().and_then(|it| it.trim().lines().last());
        let last_words = last_words.or(container["lastState"]["terminated"]["reason"].as_str());
        Some(words(&container["state"]["waiting"])? + &last_words.map(|it| format!(" ({it})")).unwrap_or_default())
    });
    of_container.or_else(|| words(scheduled).filter(|_| scheduled["status"] == "False"))
}
