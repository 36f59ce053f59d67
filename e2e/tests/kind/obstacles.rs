//! Webhooks, quotas, mistakes and dead connections: what they may hold up, and what they may not.

use ringcache_e2e::{
    checker::Target,
    kind::{Admission, Cache, signal_container},
    wait,
};

use crate::KEYS;

#[test]
fn a_slow_ring_delays_a_failover_by_two_writes_and_a_refused_one_is_reported_once() {
    let cache = Cache::start("shards: 1");
    let (kubectl, before) = (&cache.kubectl, cache.ring_with_zones());
    cache.store_keys(KEYS);
    let kill = |primary: &str| signal_container(kubectl, primary, "KILL");

    let slow = Admission::delaying_config_maps(&cache);
    let old = cache.primary(0);
    cache.fail_over(0, |primary| {
        kill(primary);
        cache.wait_for_reason("Ready", "PrimaryUnavailable");
    });
    assert_eq!(cache.ring().shards[0].term.0, before.epoch.0 + 2);
    cache.wait_ready();
    cache.fail_over(0, |_| kubectl.run(&format!("annotate cachecluster/demo ringcache.dev/switchover={old}")));
    cache.wait_for_event("HandedOver");
    assert_eq!(cache.count_events("PrimaryLost"), 1);
    drop(slow);
    cache.wait_ready();

    let refusing = Admission::refusing_config_maps(&cache, "a change freeze");
    cache.fail_over(0, |primary| {
        kill(primary);
        cache.wait_for_message("Ready", "a change freeze");
        cache.wait_for_reason("Degraded", "PrimaryUnavailable");
        assert_eq!(cache.condition("Ready", "reason"), "RingUnavailable");
        // The rest is not frozen.
        kubectl.run("delete service/demo");
        wait::until_ok("the Service", || kubectl.try_run("get service/demo"));
        drop(refusing);
    });
    cache.wait_ready();
    assert_eq!((cache.keys_found(KEYS), cache.count_events("RingUnavailable")), (KEYS, 1));
}

#[test]
fn whatever_keeps_a_pod_from_starting_is_named_and_undone_by_putting_the_spec_back() {
    let good = "shards: 1, maxMemory: 16Mi";
    let cache = Cache::start(good);
    let kubectl = &cache.kubectl;
    let primary = kubectl.field(&format!("pod/{}", cache.primary(0)), ".metadata.uid");
    cache.store_keys(KEYS);
    let privileged = "extraContainers: [{name: root, image: none}]";
    kubectl.run("create quota cpu --hard=requests.cpu=1");
    for (mistake, words) in [
        ("podTemplate: {priorityClassName: absent}", "no PriorityClass with name absent"),
        ("resources: {requests: {cpu: 1.5}}", "exceeded quota: cpu"),
        (&format!("podTemplate: {{{privileged}}}"), "violates PodSecurity"),
        ("podTemplate: {nodeSelector: {absent: 'true'}}", "didn't match Pod's node affinity/selector"),
        ("image: 'localhost/missing:1', imagePullPolicy: Never", "is not present with pull policy of Never"),
    ] {
        // Each mistake replaces the one before it, with the replica already gone.
        cache.apply(&format!("{good}, {mistake}"));
        cache.wait_for_message("Ready", words);
    }
    cache.apply(good);
    cache.wait_ready();
    assert_eq!(kubectl.field(&format!("pod/{}", cache.primary(0)), ".metadata.uid"), primary);
    assert_eq!((cache.keys_found(KEYS), cache.count_events("PodBlocked")), (KEYS, 1));

    // A secrets controller puts its own Secret in the place of the generated one.
    let theirs = "{apiVersion: v1, kind: Secret, metadata: {name: demo-auth}, stringData: {password: theirs}}";
    kubectl.try_with(&["replace", "-f", "-"], &format!("---\n{theirs}")).unwrap();
    cache.apply(&format!("{good}, logging: {{level: warn}}, disruptionBudget: {{enabled: false}}"));
    wait::until_equal("the budget to go", "", || kubectl.run("get pdb -o name"));
    cache.wait_ready();
    let target = Target { password: Some("theirs".into()), ..cache.pod(&cache.primary(0)) };
    assert_eq!(cache.try_command(&target, "PING").unwrap().unwrap(), "PONG");
    assert_eq!(kubectl.field("secret/demo-auth", ".metadata.labels"), "");
}

#[test]
fn primaries_are_spread_from_the_start_and_again_after_a_failover() {
    let zones = "{key: topology.kubernetes.io/zone, operator: In, values: [a, b]}";
    let required = format!(
        "requiredDuringSchedulingIgnoredDuringExecution: {{nodeSelectorTerms: [{{matchExpressions: [{zones}]}}]}}"
    );
    let cache = Cache::start(&format!("shards: 2, podTemplate: {{affinity: {{nodeAffinity: {{{required}}}}}}}"));
    let are_apart = || cache.node_of(&cache.primary(0)) != cache.node_of(&cache.primary(1));
    assert!(are_apart());

    cache.fail_over(0, |primary| signal_container(&cache.kubectl, primary, "KILL"));
    assert!(!are_apart());
    cache.wait_ready();
    cache.start_checker(cache.service(), KEYS);
    wait::until("a hand-over", are_apart);
    cache.finish_checker().assert_nothing_lost();
}
