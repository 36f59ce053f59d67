//! Fitting in with the rest of a Kubernetes cluster: its names and its Services.

use cache_operator::{
    crd::MAX_NAME_CHARS,
    kubernetes::resources::{Blueprint, Image, Owner},
};
use ringcache_e2e::{
    checker::Target,
    kind::{self, Cache, Kubectl},
    wait,
};
use ringcache_topology::{MAX_SHARDS, ShardId};
use serde_json::json;

/// The last shard of the largest cache, without the 127 before it. Its pods are made, but no node will take them.
fn the_longest_names_are_accepted(cache: &Cache) {
    let owner = Owner {
        namespace: cache.kubectl.0.clone(),
        name: "n".repeat(MAX_NAME_CHARS),
        uid: "none".into(),
        ..Owner::default()
    };
    let spec = serde_json::from_value(json!({ "podTemplate": { "nodeSelector": { "absent": "true" } } })).unwrap();
    let blueprint = Blueprint::new(&owner, &spec, Image { name: "unused", pull_secrets: &[] }).unwrap();
    let mut set = blueprint.stateful_set(ShardId(MAX_SHARDS - 1), 6);
    set["metadata"]["ownerReferences"].take();
    cache.kubectl.try_apply(&set.to_string()).unwrap();
    wait::until_ok("the last pod", || cache.kubectl.try_run(&format!("get pod/{}-shard-127-5", owner.name)));
}

#[test]
fn edited_labels_and_the_service_are_applied_in_a_cluster_with_its_own_domain() {
    let cache = Cache::start("shards: 1, podTemplate: {labels: {team: a}}");
    let kubectl = &cache.kubectl;
    cache.command("SET kept yes");
    let pods = "podTemplate: {labels: {team: b}}, logging: {level: debug, format: json}";
    let service = "labels: {tier: c}, trafficDistribution: PreferClose, ipFamilyPolicy: PreferDualStack";
    let spec = format!("shards: 1, {pods}, service: {{type: NodePort, annotations: {{owner: b}}, {service}}}");
    cache.apply(&spec);
    // This must not be satisfied by the condition of the spec before.
    cache.wait_ready();
    assert_eq!(kubectl.run("get pods -l team=b -o name").lines().count(), 2);
    assert!(kubectl.run("logs demo-shard-0-0").starts_with(r#"{"timestamp""#));
    assert_eq!(cache.condition("Ready", "observedGeneration"), "2");
    assert_eq!(kubectl.field("service/demo", ".spec.type}/{.metadata.annotations.owner"), "NodePort/b");
    let options = ".metadata.labels.tier}/{.spec.trafficDistribution}/{.spec.ipFamilyPolicy";
    assert_eq!(kubectl.field("service/demo", options), "c/PreferClose/PreferDualStack");

    let by_full_name = Target { host: format!("demo.{}.svc.ringcache.test.", kubectl.0), ..cache.service() };
    assert_eq!(wait::until_ok("the Service", || cache.try_command(&by_full_name, "GET kept")).unwrap(), "yes");

    cache.apply(&spec.replace("type: NodePort, ", ""));
    cache.wait_ready();
    assert_eq!(kubectl.field("service/demo", ".spec.type"), "ClusterIP");
    the_longest_names_are_accepted(&cache);
}

#[test]
fn a_cache_gets_a_service_whatever_is_refused_and_is_let_go_with_its_namespace() {
    let cache = Cache::namespace("demo");
    let kubectl = &cache.kubectl;
    // The tests' cluster has only IPv4.
    cache.apply("shards: 1, service: {ipFamilyPolicy: RequireDualStack, type: NodePort}");
    cache.wait_for_message("Ready", "RequireDualStack");
    wait::until_equal("a Service", Ok("ClusterIP".to_string()), || {
        kubectl.try_run("get service demo -o jsonpath={.spec.type}")
    });
    cache.apply("shards: 1, service: {trafficDistribution: PreferSameNode}");
    cache.wait_ready();
    assert!(kubectl.field("service/demo", ".spec.trafficDistribution").starts_with("Prefer"));
    assert_eq!(cache.condition("Degraded", "status"), "False");
    cache.apply("shards: 1, follow: {url: 'redis://nowhere', resources: {requests: {cpu: 0.05}}}");
    wait::until_equal("the follower", Ok("50m".to_string()), || {
        kubectl.try_run("get deployment demo-follow -o jsonpath={..resources.requests.cpu}")
    });

    kubectl.run(&format!("delete namespace {} --wait=false", kubectl.0));
    wait::until("the cache to go", || kubectl.run("get cacheclusters -o name").is_empty());
    let log = Kubectl::operator().run(&format!("logs {}", kind::leader()));
    let complaints: Vec<_> =
        log.lines().filter(|line| line.contains(&kubectl.0) && line.contains("being terminated")).collect();
    assert_eq!(complaints, [""; 0]);
}
