//! The NetworkPolicy.

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use ringcache_topology::Ports;
use serde_json::{Value, json};

use super::Owner;
use crate::crd::CacheClusterSpec;

/// `None` if the spec asks for none.
pub fn network_policy(owner: &Owner, spec: &CacheClusterSpec, operator_namespace: &str) -> Option<Value> {
    let given = Some(spec.network_policy.clone().unwrap_or_default()).filter(|it| it.enabled != Some(false))?;
    let Ports { plain, cluster, http, metrics, peer } = Ports::DEFAULT;
    let open = |ports: &[u16]| json!({ "ports": ports.iter().map(|port| json!({ "port": port, "protocol": "TCP" })).collect::<Value>() });
    let rule = |ports: &[u16], from: Option<Vec<NetworkPolicyPeer>>| match from {
        None => Some(open(ports)),
        // Kubernetes would read an empty list as anyone.
        Some(from) if from.is_empty() => None,
        Some(from) => Some(json!({ "ports": open(ports)["ports"], "from": from })),
    };
    let own_pods = json!({ "matchLabels": owner.selector(None) });
    let operator = json!({
        "namespaceSelector": { "matchLabels": { "kubernetes.io/metadata.name": operator_namespace } },
        "podSelector": { "matchLabels": { "app.kubernetes.io/name": "ringcache", "app.kubernetes.io/component": "operator" } },
    });
    let peers = json!({ "ports": open(&[peer])["ports"], "from": [{ "podSelector": own_pods }, operator] });
    let ingress = [Some(peers), rule(&[plain, cluster, http], given.clients), rule(&[metrics], given.scrapers)];
    Some(json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": owner.metadata(&owner.addition_name(), None),
        "spec": {
            "podSelector": own_pods,
            "policyTypes": ["Ingress"],
            "ingress": ingress.into_iter().flatten().collect::<Value>(),
        },
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(given: Value) -> Option<Value> {
        let owner = Owner { namespace: "shop".into(), name: "demo".into(), uid: "1".into() };
        let spec = serde_json::from_value(json!({ "networkPolicy": given })).unwrap();
        network_policy(&owner, &spec, "system").map(|mut policy| policy["spec"]["ingress"].take())
    }

    #[test]
    fn no_list_lets_anyone_in_and_an_empty_one_nobody() {
        let restricted = |rules: Value| -> Vec<_> {
            let rules = rules.as_array().unwrap().iter();
            rules.map(|it| (it["ports"][0]["port"].as_u64().unwrap(), it["from"].is_array())).collect()
        };
        assert_eq!(restricted(rules(json!(null)).unwrap()), [(7379, true), (6379, false), (9090, false)]);
        let given = json!({ "clients": [{ "podSelector": {} }], "scrapers": [] });
        assert_eq!(restricted(rules(given).unwrap()), [(7379, true), (6379, true)]);
        assert_eq!(rules(json!({ "enabled": false })), None);
    }
}
