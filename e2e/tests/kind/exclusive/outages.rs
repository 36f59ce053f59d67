//! The API server or the operator is away for a time.

use ringcache_e2e::{
    checker::Target,
    kind::{self, ApiOutage, Cache, DeadApiConnections, Kubectl, StoppedOperator, signal_container},
    wait,
};

use crate::{KEYS, objects::store_unreadable, security::issue};

#[test]
fn the_cache_serves_while_the_api_server_is_down() {
    let cache = Cache::start("shards: 2");
    let before = cache.ring_with_zones();
    cache.start_checker(cache.service(), KEYS);
    // Longer than the operator's mandate and the last lease that it gave.
    ApiOutage::begin().last(std::time::Duration::from_secs(10));
    wait::until_ok("the kubelet to be reachable", || cache.kubectl.try_run("logs checker"));
    cache.finish_checker().assert_flawless();
    kind::wait_for_operator();
    assert_eq!(cache.ring(), before);

    // The operator and the controllers work again.
    cache.apply("shards: 1");
    cache.wait_ready();
}

#[test]
fn an_operator_that_is_restarted_or_whose_watches_go_silent_hears_of_changes_and_replaces_no_pod() {
    let cache = Cache::start("shards: 1");
    let pods = cache.pod_fields(".metadata.uid");
    cache.start_checker(cache.service(), KEYS);
    Kubectl::operator().run("rollout restart deployment/ringcache-operator");
    kind::wait_for_operator();
    cache.apply("shards: 1, maxEntries: 1000000");
    cache.wait_ready();

    let _dead = DeadApiConnections::of_the_operator();
    cache.apply("shards: 1, disruptionBudget: {enabled: false}");
    wait::until_equal("the budget to go", "", || cache.kubectl.run("get pdb -o name"));
    cache.wait_ready();
    assert_eq!(cache.pod_fields(".metadata.uid"), pods);
    cache.finish_checker().assert_flawless();
    kind::wait_for_operator();
}

#[test]
fn an_operator_that_has_never_seen_a_cache_gets_its_ring_back_and_fails_it_over_without_its_secrets_or_its_spec() {
    let ringless = Cache::namespace("demo");
    ringless.apply("shards: 2");
    let broken = Cache::namespace("demo");
    let issued = issue(&broken);
    broken.put_secret("mine", &[("word", "sesame")]);
    broken.put_secret("tls", &issued.files(&issued.authority));
    let plain_spec = "shards: 1, auth: {secretName: mine, secretKey: word}";
    let tls_spec = format!("{plain_spec}, tls: {{secretName: tls}}");
    broken.apply(&tls_spec);
    ringless.wait_ready();
    ringless.start_checker(ringless.pod(&ringless.replica(0)), KEYS);
    broken.wait_ready();
    broken.trust(&issued.authority);
    let service = Target { password: Some("sesame".into()), ..broken.service() };
    wait::until_ok("a write", || broken.try_command(&service, "SET kept yes"));

    let ring = ringless.ring();
    let stopped = StoppedOperator::begin();
    ringless.kubectl.run("delete configmap/demo-ring");
    broken.kubectl.run("delete secret/tls secret/mine");
    store_unreadable(&broken, &tls_spec);
    drop(stopped);

    broken.wait_for_reason("Ready", "InvalidSpec");
    broken.fail_over(0, |primary| signal_container(&broken.kubectl, primary, "KILL"));
    broken.put_secret("mine", &[("word", "sesame")]);
    broken.apply(plain_spec);

    wait::until("the nodes' ring", || ringless.ring().epoch > ring.epoch);
    assert_eq!(ringless.ring().shards, ring.shards);
    ringless.wait_ready();
    ringless.finish_checker().assert_flawless();

    broken.wait_ready();
    broken.trust("");
    assert_eq!(wait::until_ok("a read", || broken.try_command(&service, "GET kept")).unwrap(), "yes");
}
