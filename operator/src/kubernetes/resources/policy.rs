//! The NetworkPolicy.

use std::collections::BTreeMap;

use k8s_openapi::{api::networking::v1::NetworkPolicyPeer, apimachinery::pkg::apis::meta::v1::LabelSelector};
use kube::core::{Selector, SelectorExt};
use ringcache_topology::Ports;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Owner, container::client_ports, follower};
use crate::crd::{CacheClusterSpec, NetworkPolicy};

/// Where Istio's ambient mesh and Linkerd deliver a connection, whatever port it is for.
const MESH_PORTS: [u16; 2] = [15008, 4143];
/// The kubelet's probes come from these addresses in Istio's ambient mesh.
const AMBIENT_PROBES: [&str; 2] = ["169.254.7.127/32", "fd16:9254:7127:1337:ffff:ffff:ffff:ffff/128"];
/// The second is where OpenShift's DNS pods listen.
const DNS_PORTS: [u16; 2] = [53, 5353];

/// Whether a NetworkPolicy with this spec denies a pod with these labels all the egress that no policy allows.
pub fn limits_egress(policy: &Value, labels: &BTreeMap<String, String>) -> bool {
    let selector = LabelSelector::deserialize(&policy["podSelector"]).unwrap_or_default();
    policy["policyTypes"].as_array().is_some_and(|types| types.contains(&"Egress".into()))
        && Selector::try_from(selector).is_ok_and(|selector| selector.matches(labels))
}

pub(super) fn with_mesh(ports: &[u16]) -> Value {
    ports.iter().chain(&MESH_PORTS).map(|port| json!({ "port": port, "protocol": "TCP" })).collect()
}

pub(super) fn operator_pods(namespace: &str) -> Value {
    json!({
        "namespaceSelector": { "matchLabels": { "kubernetes.io/metadata.name": namespace } },
        "podSelector": { "matchLabels": { "app.kubernetes.io/name": "ringcache", "app.kubernetes.io/component": "operator" } },
    })
}

pub(super) fn dns_rule() -> Value {
    let ports = DNS_PORTS.map(|port| ["UDP", "TCP"].map(|protocol| json!({ "port": port, "protocol": protocol })));
    json!({ "ports": ports.concat() })
}

fn ingress_rule(given: &NetworkPolicy, ports: &[u16], from: &Option<Vec<NetworkPolicyPeer>>) -> Option<Value> {
    match from {
        // The mesh's ports lead to every other, so they are open to all only if the clients' ports are.
        None if given.clients.is_some() => Some(json!({ "ports": [{ "port": ports[0], "protocol": "TCP" }] })),
        None => Some(json!({ "ports": with_mesh(ports) })),
        // Kubernetes would read an empty list as anyone.
        Some(from) if from.is_empty() => None,
        Some(from) => Some(json!({ "ports": with_mesh(ports), "from": from })),
    }
}

/// Who may reach the metrics port.
pub(super) fn scraper_rules(given: &NetworkPolicy) -> impl Iterator<Item = Value> {
    let metrics = Ports::DEFAULT.metrics;
    let probes = given.scrapers.as_ref().map(|_| {
        let from = AMBIENT_PROBES.map(|cidr| json!({ "ipBlock": { "cidr": cidr } }));
        json!({ "ports": [{ "port": metrics, "protocol": "TCP" }], "from": from })
    });
    ingress_rule(given, &[metrics], &given.scrapers).into_iter().chain(probes)
}

/// Who can read the cache without its password, if the spec lets anyone.
pub fn anonymous_access(spec: &CacheClusterSpec) -> Option<String> {
    let policy = spec.network_policy.as_ref().filter(|policy| policy.enabled != Some(false));
    let who = match policy.and_then(|policy| policy.clients.as_ref()) {
        Some(_) => "the pods in spec.networkPolicy.clients (or any pod, where NetworkPolicy is not enforced)",
        None => "every pod of the Kubernetes cluster, and anyone else who can reach the Service,",
    };
    let port = Ports::MEMCACHED;
    spec.has_anonymous_memcached()
        .then(|| format!("{who} can read, write and flush database 0 on port {port} with no password"))
}

/// `None` if the spec asks for none.
///
/// A policy that allows some egress denies the rest, which would cut off a sidecar. So this one has egress rules only
/// if the spec asks for them, or if `egress_is_limited` by another policy anyway.
pub fn network_policy(
    owner: &Owner,
    spec: &CacheClusterSpec,
    operator_namespace: &str,
    egress_is_limited: bool,
) -> Option<Value> {
    let given = Some(spec.network_policy.clone().unwrap_or_default()).filter(|it| it.enabled != Some(false))?;
    let Ports { plain, peer, .. } = Ports::DEFAULT;
    let client_ports: Vec<_> = client_ports(spec).into_iter().map(|(_, port)| port).collect();
    let own_pods = json!({ "matchLabels": owner.selector(None) });
    let from = [json!({ "podSelector": own_pods }), operator_pods(operator_namespace)];
    let peers = json!({ "ports": with_mesh(&[peer]), "from": from });
    let follower = (spec.follow.is_some() && given.clients.is_some())
        .then(|| json!({ "ports": with_mesh(&[plain]), "from": [{ "podSelector": follower::selector(owner) }] }));
    let ingress = [Some(peers), ingress_rule(&given, &client_ports, &given.clients), follower];
    let mut policy = json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": owner.metadata(&owner.addition_name(), None),
        "spec": {
            "podSelector": own_pods,
            "policyTypes": ["Ingress"],
            "ingress": ingress.into_iter().flatten().chain(scraper_rules(&given)).collect::<Value>(),
        },
    });
    if egress_is_limited || given.egress.is_some() {
        let needed = [json!({ "ports": with_mesh(&[peer]), "to": [{ "podSelector": own_pods }] }), dns_rule()];
        policy["spec"]["egress"] =
            needed.into_iter().chain(given.egress.iter().flatten().map(|it| json!(it))).collect();
        policy["spec"]["policyTypes"] = json!(["Ingress", "Egress"]);
    }
    Some(policy)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(given: Value) -> Option<Value> {
        let owner = Owner::example();
        let spec = serde_json::from_value(json!({ "networkPolicy": given })).unwrap();
        network_policy(&owner, &spec, "system", false).map(|mut policy| policy["spec"]["ingress"].take())
    }

    #[test]
    fn a_mesh_lets_in_nobody_whom_the_clients_list_leaves_out() {
        let rules = rules(json!({ "clients": [{ "podSelector": {} }] })).unwrap();
        for rule in rules.as_array().unwrap() {
            assert_eq!(rule["ports"].to_string().contains("15008"), rule["from"].is_array(), "{rule}");
        }
    }

    #[test]
    fn egress_is_limited_only_by_a_policy_of_that_type_which_selects_the_pod() {
        let limits = |selector: Value, kind: &str| {
            limits_egress(&json!({ "podSelector": selector, "policyTypes": [kind] }), &Owner::example().labels(None))
        };
        assert!(limits(json!({}), "Egress") && !limits(json!({}), "Ingress"));
        assert!(!limits(json!({ "matchLabels": { "app": "shop" } }), "Egress"));
    }

    #[test]
    fn no_list_lets_anyone_in_and_an_empty_one_nobody() {
        let restricted = |rules: Value| -> Vec<_> {
            let rules = rules.as_array().unwrap().iter();
            rules.map(|it| (it["ports"][0]["port"].as_u64().unwrap(), it["from"].is_array())).collect()
        };
        assert_eq!(restricted(rules(json!(null)).unwrap()), [(7379, true), (6379, false), (9090, false)]);
        let given = json!({ "clients": [{ "podSelector": {} }], "scrapers": [] });
        assert_eq!(restricted(rules(given).unwrap()), [(7379, true), (6379, true), (9090, true)]);
        assert_eq!(rules(json!({ "enabled": false })), None);
    }
}
