use serde_json::{Value, json};

use super::{Owner, container::ports};

/// The Service for clients, which reaches any ready pod, and the headless one that gives each pod a name.
pub fn services(owner: &Owner) -> [Value; 2] {
    let service = |name: &str, port_count: usize, mut spec: Value| {
        let port = |(name, port)| json!({ "name": name, "port": port, "targetPort": name, "protocol": "TCP" });
        spec["ports"] = ports().into_iter().take(port_count).map(port).collect();
        spec["selector"] = json!(owner.selector(None));
        json!({ "apiVersion": "v1", "kind": "Service", "metadata": owner.metadata(name, None), "spec": spec })
    };
    [
        service(&owner.name, 3, json!({})),
        service(&owner.headless_name(), 5, json!({ "clusterIP": "None", "publishNotReadyAddresses": true })),
    ]
}
