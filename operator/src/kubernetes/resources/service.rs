//! The cache's two Services.

use serde_json::{Value, json};

use super::{
    Owner,
    container::{all_ports, client_ports},
};
use crate::crd::{CacheClusterSpec, TrafficDistribution};

/// The Service for clients, which reaches any ready pod, and the headless one that gives each pod a name.
pub fn services(owner: &Owner, spec: &CacheClusterSpec) -> [Value; 2] {
    let service = |name: &str, ports: Vec<(&str, u16)>, mut spec: Value| {
        // Istio would otherwise go by a port's name, and parse as HTTP or Redis what may be TLS.
        let port = |(name, port)| {
            let speaks = if name == "metrics" { "http" } else { "tcp" };
            json!({ "name": name, "port": port, "targetPort": name, "protocol": "TCP", "appProtocol": speaks })
        };
        spec.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
        spec["ports"] = ports.into_iter().map(port).collect();
        spec["selector"] = json!(owner.selector(None));
        json!({ "apiVersion": "v1", "kind": "Service", "metadata": owner.metadata(name, None), "spec": spec })
    };
    let given = spec.service.clone().unwrap_or_default();
    let options = json!({
        "type": given.kind,
        "trafficDistribution": given.traffic_distribution.filter(|&it| it != TrafficDistribution::Anywhere),
        "loadBalancerSourceRanges": given.load_balancer_source_ranges,
        "ipFamilyPolicy": given.ip_family_policy,
    });
    let mut with_additions = owner.clone();
    with_additions.common_labels.extend(given.labels.into_iter().flatten());
    with_additions.common_annotations.extend(given.annotations.into_iter().flatten());
    let mut for_clients = service(&owner.name, client_ports(spec), options);
    for_clients["metadata"] = json!(with_additions.metadata(&owner.name, None));
    [
        for_clients,
        service(
            &owner.headless_name(),
            all_ports(spec),
            json!({ "clusterIP": "None", "publishNotReadyAddresses": true }),
        ),
    ]
}
