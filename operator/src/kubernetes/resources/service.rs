use serde_json::{Value, json};

use super::{Owner, container::ports};
use crate::crd::CacheClusterSpec;

/// The Service for clients, which reaches any ready pod, and the headless one that gives each pod a name.
pub fn services(owner: &Owner, spec: &CacheClusterSpec) -> [Value; 2] {
    let service = |name: &str, port_count: usize, mut spec: Value| {
        let port = |(name, port)| json!({ "name": name, "port": port, "targetPort": name, "protocol": "TCP" });
        spec["ports"] = ports().into_iter().take(port_count).map(port).collect();
        spec["selector"] = json!(owner.selector(None));
        json!({ "apiVersion": "v1", "kind": "Service", "metadata": owner.metadata(name, None), "spec": spec })
    };
    let given = spec.service.clone().unwrap_or_default();
    let mut for_clients = service(&owner.name, 3, given.kind.map_or(json!({}), |kind| json!({ "type": kind })));
    for (name, value) in given.annotations.into_iter().flatten() {
        let annotation = &mut for_clients["metadata"]["annotations"][name];
        if annotation.is_null() {
            *annotation = value.into();
        }
    }
    [for_clients, service(&owner.headless_name(), 5, json!({ "clusterIP": "None", "publishNotReadyAddresses": true }))]
}
