//! Upgrading the chart, and installing it for one namespace.

use ringcache_e2e::{
    kind::{self, Cache, Kubectl, OPERATOR_NAMESPACE},
    wait,
};

use crate::KEYS;

/// The line is split at spaces, and CHART stands for the chart's folder.
fn helm(namespace: &str, line: &str) {
    let chart = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/ringcache");
    let words: Vec<_> = line.split(' ').map(|word| if word == "CHART" { chart } else { word }).collect();
    kind::run("helm", &[&words[..], &["--namespace", namespace, "--wait"]].concat(), "").unwrap();
}

#[test]
fn an_operator_with_a_new_image_rolls_its_caches_with_nothing_lost() {
    let cache = Cache::start("shards: 1");
    cache.start_checker(cache.service(), KEYS);
    helm(OPERATOR_NAMESPACE, "upgrade ringcache CHART --reuse-values --set image.tag=other");
    wait::until_equal("the new image", "localhost/ringcache:other localhost/ringcache:other", || {
        cache.kubectl.run("get pods -l ringcache.dev/cluster -o jsonpath={.items[*].spec.containers[0].image}")
    });
    cache.wait_ready();
    let tally = cache.finish_checker();
    helm(OPERATOR_NAMESPACE, "rollback ringcache");
    kind::wait_for_operator();
    tally.assert_nothing_lost();
}

#[test]
fn an_operator_with_roles_only_serves_its_namespace_and_leaves_its_caches_running() {
    let stopped = kind::StoppedOperator::begin();
    let cache = Cache::namespace("demo");
    let values =
        "singleNamespace=true,crd.install=false,replicas=1,image.repository=localhost/ringcache,image.tag=other";
    helm(&cache.kubectl.0, &format!("install own CHART --set {values}"));
    assert!(Kubectl::operator().try_run("get clusterrole own-operator").is_err());
    cache.apply("shards: 1");
    cache.wait_ready();
    cache.command("SET kept yes");

    helm(&cache.kubectl.0, "uninstall own");
    assert_eq!(cache.command("GET kept").unwrap(), "yes");
    drop(stopped);
}
