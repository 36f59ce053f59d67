//! The Prometheus operator's kinds, which come and go for the whole cluster.

use ringcache_e2e::{kind::Cache, wait};
use serde_json::json;

use super::chart::helm;

/// Stands in for one of the Prometheus operator's CRDs, and takes any spec.
fn prometheus_kind(kind: &str) -> String {
    let (group, plural) = ("monitoring.coreos.com", format!("{}s", kind.to_lowercase()));
    let schema = json!({ "openAPIV3Schema": { "type": "object", "x-kubernetes-preserve-unknown-fields": true } });
    let crd = json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": { "name": format!("{plural}.{group}") },
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": { "kind": kind, "plural": plural },
            "versions": [{ "name": "v1", "served": true, "storage": true, "schema": schema }],
        },
    });
    crd.to_string()
}

#[test]
fn monitoring_objects_are_made_once_their_kinds_exist() {
    let spec = "shards: 1, replicasPerShard: 0";
    let cache = Cache::start(spec);
    let kubectl = &cache.kubectl;
    let chart_has_monitor =
        || helm(&kubectl.0, "template own CHART --dry-run=server --set crd.install=false").contains("kind: PodMonitor");
    assert!(!chart_has_monitor());
    ["PodMonitor", "PrometheusRule"].iter().for_each(|kind| drop(kubectl.try_apply(&prometheus_kind(kind)).unwrap()));
    let expect = |monitoring: &str, kinds: &str| {
        cache.apply(&format!("{spec}, monitoring: {{labels: {{release: prometheus}}, {monitoring}}}"));
        wait::until_equal("the monitoring objects", Ok(kinds.to_owned()), || {
            // This has the operator look now, and not in half a minute.
            kubectl.run(&format!("annotate cachecluster/demo --overwrite nudge={}", rand::random::<u32>()));
            kubectl.try_run("get podmonitors,prometheusrules -l release=prometheus -o jsonpath={.items[*].kind}")
        });
    };
    expect("", "PodMonitor PrometheusRule");
    let cache_label = kubectl.field("podmonitor/demo-ringcache", "..relabelings[0].replacement");
    let query = kubectl.field("prometheusrule/demo-ringcache", ".spec.groups[0].rules[0].expr");
    assert!(query.contains(&format!(r#"{{namespace="{}",cache="{cache_label}"}}"#, kubectl.0)), "{query}");
    assert!(chart_has_monitor());
    let confined =
        helm(&kubectl.0, "template own CHART --dry-run=server --set crd.install=false,monitoring.confinedRules=true");
    assert!(confined.contains("alert: CacheRingUnwritable") && confined.contains("--node-alerts-only"));
    expect("alerts: false", "PodMonitor");
    expect("enabled: false", "");
    kubectl.run("delete crd podmonitors.monitoring.coreos.com prometheusrules.monitoring.coreos.com");
}
