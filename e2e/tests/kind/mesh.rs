//! A sidecar that behaves as a service mesh's does, in a namespace that denies traffic by default.

use ringcache_e2e::{
    kind::{Cache, FIRST_IMAGE, Partition, signal_container},
    wait,
};
use serde_json::json;

use crate::KEYS;

const PROXY_IMAGE: &str = "localhost/ringcache-proxy:e2e";

/// It passes nothing on until the client has spoken, and then connects from 127.0.0.1.
const PROXY_SETTINGS: &str = "
global
    maxconn 200
    nbthread 1
defaults
    mode tcp
    timeout connect 2s
    timeout client 1h
    timeout server 1h
listen peer
    bind :15008
    tcp-request inspect-delay 1h
    tcp-request content accept if { req.len ge 24 }
    server cache 127.0.0.1:7379
listen clients
    bind :4143
    tcp-request inspect-delay 1h
    tcp-request content accept if { req.len gt 0 }
    server cache 127.0.0.1:6379
";
const REDIRECTS: &str = "table ip mesh { chain inbound { type nat hook prerouting priority -100; \
    tcp dport 7379 dnat to :15008; tcp dport 6379 dnat to :4143; }; }";

fn pod_template() -> String {
    let as_root = json!({ "runAsNonRoot": false, "runAsUser": 0, "capabilities": { "add": ["NET_ADMIN"] } });
    let template = json!({
        "serviceAccountName": "meshed",
        "volumes": [{ "name": "proxy", "configMap": { "name": "proxy" } }],
        "env": [{ "name": "RINGCACHE_THREADS", "value": "1" }],
        "initContainers": [
            { "name": "redirect", "image": PROXY_IMAGE, "command": ["/nft", REDIRECTS], "securityContext": as_root },
            {
                "name": "proxy",
                "image": PROXY_IMAGE,
                "restartPolicy": "Always",
                "command": ["/haproxy", "-W", "-db", "-f", "/settings/proxy.cfg"],
                "resources": { "requests": { "cpu": 0.05 } },
                "volumeMounts": [{ "name": "proxy", "mountPath": "/settings" }],
            },
        ],
    });
    format!("podTemplate: {template}")
}

#[test]
fn a_cache_works_behind_a_proxy_that_waits_for_the_client_where_traffic_is_denied_by_default() {
    let cache = Cache::namespace("demo");
    let kubectl = &cache.kubectl;
    kubectl.run(&format!("label namespace {} --overwrite pod-security.kubernetes.io/enforce=privileged", kubectl.0));
    kubectl.run("create serviceaccount meshed");
    kubectl
        .try_with(&["create", "configmap", "proxy", &format!("--from-literal=proxy.cfg={PROXY_SETTINGS}")], "")
        .unwrap();
    let deny = json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": { "name": "deny" },
        "spec": { "podSelector": { "matchLabels": { "app.kubernetes.io/name": "ringcache" } }, "policyTypes": ["Ingress", "Egress"] },
    });
    kubectl.try_apply(&deny.to_string()).unwrap();

    // A node of the first release cannot dial through this proxy, but can be dialed: by the operator, and then by
    // the node that replaces it.
    cache.apply(&format!("shards: 1, replicasPerShard: 0, image: '{FIRST_IMAGE}', {}", pod_template()));
    cache.wait_ready();
    cache.store_keys(KEYS);
    cache.apply(&format!("shards: 1, {}", pod_template()));
    cache.wait_ready();
    assert_eq!(cache.keys_found(KEYS), KEYS);
    let replica = cache.replica(0);
    let whoami = cache.try_command(&cache.pod(&replica), "CLIENT INFO").unwrap().unwrap();
    assert!(whoami.contains("127.0.0.1"), "the proxy was bypassed: {whoami}");

    // A replica that has lost its primary leaves the Service, and the primary stays in it.
    let is_ready = |pod: &str| kubectl.field(&format!("pod/{pod}"), ".status.conditions[?(@.type==\"Ready\")].status");
    let partition = Partition::new(kubectl, &replica, &[cache.pod(&cache.primary(0)).host]);
    wait::until_equal("the replica to be unready", "False", || is_ready(&replica));
    assert_eq!(is_ready(&cache.primary(0)), "True");
    drop(partition);
    cache.wait_ready();

    cache.fail_over(0, |primary| signal_container(kubectl, primary, "KILL"));
    cache.wait_ready();
    assert_eq!(cache.keys_found(KEYS), KEYS);

    // With nothing else limiting egress, neither does the cache's policy.
    let types = || kubectl.field("netpol/demo-ringcache", ".spec.policyTypes[*]");
    assert_eq!(types(), "Ingress Egress");
    kubectl.run("delete netpol/deny");
    wait::until_equal("egress to be free", "Ingress", types);
}
