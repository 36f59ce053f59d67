//! Wrong specs are refused by the API server, with the field and the reason.

use ringcache_e2e::{kind::Cache, manifest};
use serde_json::json;

#[test]
fn a_wrong_spec_is_refused_and_the_running_cache_is_untouched() {
    let cache = Cache::start("shards: 1, replicasPerShard: 0");
    cache.command("SET kept yes");
    let before = (cache.ring(), cache.kubectl.field("cachecluster/demo", ".metadata.generation"));

    for (spec, field, reason) in [
        ("shards: 0", "spec.shards", "greater than or equal to 1"),
        ("shards: 129", "spec.shards", "less than or equal to 128"),
        ("replicasPerShard: 6", "spec.replicasPerShard", "less than or equal to 5"),
        ("maxMemory: 256m", "spec.maxMemory", "thousandths of a byte"),
        ("maxMemory: 256mb", "spec.maxMemory", "not a Kubernetes unit"),
        ("maxMemory: 256", "spec.maxMemory", "from 1Mi"),
        ("maxEntries: 0", "spec.maxEntries", "greater than or equal to 1"),
        ("eviction: FIFO", "spec.eviction", "supported values"),
        ("writeConcern: Quorum", "writeConcern", "needs replicasPerShard of at least 2"),
        ("failoverTimeout: 10ms", "spec.failoverTimeout", "from 500ms to 5m"),
        ("defaultTTL: 1d", "spec.defaultTTL", "ms, s, m or h"),
        ("virtualNodes: 100", "spec.virtualNodes", "cannot be changed"),
        ("rebalance: {maxBandwidth: 5}", "spec.rebalance.maxBandwidth", "from 64Ki"),
        ("resources: {limits: {memory: 100Mi}}", "resources.limits.memory", "more than maxMemory"),
        ("resources: {limits: {cpu: 1}, requests: {cpu: 2}}", "requests.cpu", "not be more than limits.cpu"),
        ("resources: {limits: {cpu: fast}}", "spec.resources.limits.cpu", "number of cores"),
        ("auth: {enabled: false, secretName: mine}", "spec.auth", "while enabled is false"),
        ("auth: {overlap: 1d}", "spec.auth.overlap", "from 0s to 720h"),
        ("tls: {}", "spec.tls.secretName", "Required"),
        ("tls: {secretName: mine}", "tls", "cannot be switched on or off"),
        ("limits: {commandsPerSecond: 0}", "spec.limits.commandsPerSecond", "greater than or equal to 1"),
        ("service: {type: ExternalName}", "spec.service.type", "supported values"),
        ("persistence: {}", "spec.persistence", "size must be set"),
        ("persistence: {size: 1Gi}", "persistence", "cannot be switched on or off"),
        ("persistence: {size: 1Gi, interval: 1ms}", "spec.persistence.interval", "from 1s"),
        ("shard: 3", "spec.shard", "unknown field"),
    ] {
        let error = cache.try_apply(spec).expect_err(spec);
        assert!(error.contains(field) && error.contains(reason), "{spec}: {error}");
    }
    let error = cache.kubectl.try_run("scale cachecluster/demo --replicas=0").unwrap_err();
    assert!(error.contains("spec.shards"), "{error}");

    assert_eq!((cache.ring(), cache.kubectl.field("cachecluster/demo", ".metadata.generation")), before);
    assert_eq!(cache.command("GET kept").unwrap(), "yes");

    let create = |manifest: &str| {
        cache.kubectl.try_with(&["create", "--dry-run=server", "-o", "jsonpath={.spec}", "-f", "-"], manifest)
    };
    for name in ["a.b", "1a", &"a".repeat(43)] {
        assert!(create(&manifest(name, "")).unwrap_err().contains("metadata.name must be"), "{name}");
    }
    for size in ["268435456", "0.25Gi", "500M", "'129e6'", "1288490188800m"] {
        create(&manifest("other", &format!("maxMemory: {size}"))).unwrap();
    }
    let defaults: serde_json::Value = serde_json::from_str(&create(&manifest("other", "")).unwrap()).unwrap();
    let expected = json!({
        "shards": 3, "replicasPerShard": 1, "maxMemory": "256Mi", "eviction": "LRU",
        "writeConcern": "Async", "failoverTimeout": "2s", "virtualNodes": 150,
    });
    assert_eq!(defaults, expected);
}
