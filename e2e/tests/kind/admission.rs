//! Wrong specs are refused by the API server, with the field and the reason.

use cache_operator::crd::CacheClusterSpec;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use ringcache_e2e::{
    kind::{self, Cache},
    manifest,
};
use serde_json::{Value, json};

#[test]
fn a_wrong_spec_is_refused_and_the_running_cache_is_untouched() {
    let cache = Cache::start("shards: 1, replicasPerShard: 0");
    cache.command("SET kept yes");
    let before = (cache.ring_with_zones(), cache.kubectl.field("cachecluster/demo", ".metadata.generation"));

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
        ("resources: {limits: {cpu: fast}}", "spec.resources.limits.cpu", "should match"),
        ("resources: {limits: {cpu: true}}", "spec.resources.limits.cpu", "must not validate"),
        ("resources: {limits: {cpu: 0.25}, requests: {cpu: 500m}}", "requests.cpu", "not be more than limits.cpu"),
        ("auth: {enabled: false, secretName: mine}", "spec.auth", "while enabled is false"),
        ("memcached: {readTimeout: 1ms}", "spec.memcached.readTimeout", "from 10ms to 5s"),
        ("auth: {overlap: 1d}", "spec.auth.overlap", "from 0s to 720h"),
        ("tls: {}", "spec.tls.secretName", "Required"),
        ("tls: {secretName: mine, ca: {key: root}}", "spec.tls.ca", "either secretName or configMapName"),
        ("auth: {secretKey: word}", "spec.auth", "needs secretName"),
        ("compression: On", "spec.compression", "supported values"),
        ("compression: Zstd", "spec.compression", "supported values"),
        ("evictOnly: Some", "spec.evictOnly", "supported values"),
        ("keyspaceEvents: Eq", "spec.keyspaceEvents", "made of the letters"),
        ("imagePullPolicy: Sometimes", "spec.imagePullPolicy", "supported values"),
        ("commonLabels: {'a b': c}", "spec.commonLabels", "each key must be"),
        ("commonLabels: {a: 'b c'}", "spec.commonLabels.a", "should match"),
        ("commonAnnotations: {ringcache.dev/digest: x}", "spec.commonAnnotations", "the operator's"),
        ("podTemplate: {extraContainers: [{name: cache, image: a}]}", "extraContainers", "the operator's"),
        ("podTemplate: {initContainers: [{name: a}]}", "initContainers", "needs an image"),
        ("podTemplate: {extraContainers: [{name: a, imagee: a}]}", "imagee", "unknown field"),
        ("podTemplate: {volumes: [{name: data}]}", "spec.podTemplate.volumes", "the operator's"),
        ("podTemplate: {volumeMounts: [{name: a, mountPath: /a}]}", "volumeMounts", "name one of volumes"),
        ("service: {loadBalancerSourceRanges: [10.0.0.0/8]}", "spec.service", "needs type LoadBalancer"),
        ("service: {type: LoadBalancer, loadBalancerSourceRanges: [10.0.0.1]}", "SourceRanges", "a network such as"),
        ("limits: {commandsPerSecond: 0}", "spec.limits.commandsPerSecond", "greater than or equal to 1"),
        ("service: {type: ExternalName}", "spec.service.type", "supported values"),
        ("persistence: {}", "spec.persistence", "size must be set"),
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

/// A spec with one field that is near the edge of what is allowed, in form or in amount.
fn draw_spec(rng: &mut StdRng) -> Value {
    let mut pick = |choices: &str| choices.split('|').collect::<Vec<_>>().choose(rng).unwrap().to_string();
    let size = pick("|+|-")
        + &pick("0|1|64|1.5|.5|2.|1024|1048576|1125899906842625|2000000000000000|1.000000000000000000000001")
        + &pick("|m|u|n|k|Ki|M|Mi|Gi|Pi|E|e6|e-3|E+9|e006|mb| Mi");
    let mut part = || pick("0|1|5|0.5|499|500|299999.5|720|8760|5.0000000000001|.5|1.") + &pick("ms|ms|s|s|m|h|us|d");
    let duration = part() + &[part(), String::new(), String::new()][rng.random_range(0..3)];
    let count = *[-1i64, 0, 1, 2, 5, 6, 128, 129, 267, 1000, 1001, 1 << 31, 1 << 32].choose(rng).unwrap();
    let amount = [json!(size), json!(size), json!(count << 20), json!(0.5)].choose(rng).unwrap().clone();
    let letters: String = (0..3).map(|_| *b"KEAg$lshzxetdnmq".choose(rng).unwrap() as char).collect();
    let specs = [
        json!({ "maxMemory": amount }),
        json!({ "rebalance": { "maxBandwidth": amount } }),
        json!({ "persistence": { "size": amount } }),
        json!({ "resources": { "limits": { "cpu": amount } } }),
        json!({ "resources": { "requests": { "cpu": ([json!([]), json!({}), json!([1]), json!(null)].choose(rng)) } } }),
        json!({ "failoverTimeout": duration }),
        json!({ "defaultTTL": duration }),
        json!({ "auth": { "overlap": duration } }),
        json!({ "persistence": { "size": "1Gi", "interval": duration, "maxAge": duration } }),
        json!({ "shards": count, "virtualNodes": ([150, 312, 313, 1000].choose(rng)) }),
        json!({ "replicasPerShard": count, "writeConcern": "Quorum" }),
        json!({ "maxEntries": count, "limits": { "maxClients": count, "commandsPerSecond": count } }),
        json!({ "keyspaceEvents": letters }),
    ];
    specs.choose(rng).unwrap().clone()
}

#[test]
fn the_operator_takes_every_spec_that_admission_takes() {
    let mut rng = StdRng::seed_from_u64(1);
    let cluster = |number| {
        let metadata = json!({ "name": format!("drawn-{number}") });
        json!({ "apiVersion": "ringcache.dev/v1alpha1", "kind": "CacheCluster", "metadata": metadata, "spec": draw_spec(&mut rng) })
    };
    let list = json!({ "apiVersion": "v1", "kind": "List", "items": (0..1500).map(cluster).collect::<Value>() });
    // kubectl goes on after a refusal, and prints those that were accepted.
    let create = r#"kubectl create -n default --dry-run=server -o 'jsonpath={.spec}{"\n"}' -f - 2>/dev/null || true"#;
    let accepted = kind::run("sh", &["-c", create], &list.to_string()).unwrap();
    for spec in accepted.lines() {
        let outcome = serde_json::from_str::<CacheClusterSpec>(spec).map(|spec| spec.desired());
        assert!(matches!(outcome, Ok(Ok(_))), "{spec}: {outcome:?}");
    }
    assert!((200..1300).contains(&accepted.lines().count()) && accepted.contains(r#""cpu":0.5"#), "{accepted}");
}
