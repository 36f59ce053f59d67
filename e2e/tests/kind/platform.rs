//! Fitting in with the rest of a Kubernetes cluster: its names and its Services.

use cache_operator::{
    crd::MAX_NAME_CHARS,
    kubernetes::resources::{Blueprint, Image, Owner},
};
use ringcache_e2e::{checker::Target, kind::Cache, wait};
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
