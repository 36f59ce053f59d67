//! Planned changes, which lose nothing.

use ringcache_e2e::{
    kind::{Cache, OTHER_IMAGE, Order, signal_container},
    wait,
};
use serde_json::json;

use crate::KEYS;

#[test]
fn a_new_image_and_more_memory_roll_out_and_a_bad_image_stops_at_one_pod() {
    let cache = Cache::start("shards: 2, maxMemory: 64Mi");
    cache.start_checker(cache.service(), KEYS);
    let good = format!("shards: 2, maxMemory: 128Mi, image: '{OTHER_IMAGE}'");
    cache.apply(&good);
    cache.wait_ready();
    assert_eq!(cache.pod_fields(".spec.containers[0].image"), [OTHER_IMAGE; 4]);
    let evictions = cache.operator_writes().into_iter().filter(|it| it.resource == "pods/eviction" && it.accepted);
    assert!(evictions.count() >= 4, "the pods went past their disruption budgets");
    assert_eq!(cache.ring().settings.max_memory_bytes, 128 << 20);

    // Kubernetes evicts no pod that is under two budgets, which must not stop an update.
    cache.kubectl.run("create pdb second --selector=ringcache.dev/cluster=demo --max-unavailable=1");
    let before = cache.pod_fields(".metadata.uid");
    cache.apply("shards: 2, maxMemory: 128Mi, image: localhost/missing:1");
    wait::until("a pod that cannot start", || {
        cache.pod_fields("..waiting.reason").iter().any(|reason| reason.contains("Image"))
    });
    cache.apply(&good);
    cache.wait_ready();
    let replaced = cache.pod_fields(".metadata.uid").iter().filter(|uid| !before.contains(uid)).count();
    assert_eq!(replaced, 1);
    cache.finish_checker().assert_nothing_lost();
}

#[test]
fn a_switchover_and_a_pause_replace_no_pod() {
    let cache = Cache::start("shards: 1");
    let (pods, replica) = (cache.pod_fields(".metadata.uid"), cache.replica(0));
    cache.start_checker(cache.service(), KEYS);
    let annotation = || cache.kubectl.field("cachecluster/demo", r".metadata.annotations.ringcache\.dev/switchover");

    cache
        .fail_over(0, |_| cache.kubectl.run(&format!("annotate cachecluster/demo ringcache.dev/switchover={replica}")));
    assert_eq!(cache.primary(0), replica);
    wait::until_equal("the annotation to go", "", annotation);
    cache.kubectl.run("annotate cachecluster/demo ringcache.dev/switchover=nobody");
    cache.wait_for_event("SwitchoverRefused");

    cache.apply("shards: 2, maxMemory: 1Gi, paused: true");
    wait::until_equal("the pause", "Paused", || cache.condition("Ready", "reason"));
    assert_eq!(cache.ring().shards.len(), 1);
    cache.apply("shards: 1, maxEntries: 1000000, defaultTTL: 1h, failoverTimeout: 3s");
    cache.wait_ready();
    cache.command("SET plain value");
    assert!(cache.command("TTL plain").unwrap().parse::<i64>().unwrap() > 0);

    cache.apply("shards: 1");
    cache.wait_ready();
    assert_eq!(cache.pod_fields(".metadata.uid"), pods);
    cache.finish_checker().assert_flawless();
}

fn evict(cache: &Cache, pod: &str) -> Result<String, String> {
    let eviction = json!({ "apiVersion": "policy/v1", "kind": "Eviction", "metadata": { "name": pod } });
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", cache.kubectl.0);
    cache.kubectl.try_with(&["create", "--raw", &path, "-f", "-"], &eviction.to_string())
}

#[test]
fn a_drain_cannot_take_the_only_copy_unless_the_shard_is_meant_to_have_one() {
    // Both pods must share a node here, which the default spread allows. Taking the label away closes the node to them,
    // as a drain's cordon does, and leaves it open to other tests.
    let cache = Cache::namespace("demo");
    let label = &cache.kubectl.0;
    let set_open = |open: bool| cache.kubectl.run(&format!("label node/ringcache-worker --overwrite {label}={open}"));
    let spec = |replicas| {
        format!("shards: 1, replicasPerShard: {replicas}, podTemplate: {{nodeSelector: {{{label}: 'true'}}}}")
    };
    set_open(true);
    cache.apply(&spec(1));
    cache.wait_ready();
    cache.command("SET kept yes");

    set_open(false);
    cache.fail_over(0, |primary| wait::until_ok("an eviction", || evict(&cache, primary)));
    wait::until_equal("a replica that cannot be placed", "ReplicasMissing", || cache.condition("Degraded", "reason"));
    let refusal = evict(&cache, &cache.primary(0));
    set_open(true);
    assert!(refusal.unwrap_err().contains("disruption budget"));
    cache.wait_ready();

    // The pod that has to go is now the primary.
    cache.kubectl.run("annotate cachecluster/demo ringcache.dev/switchover=demo-shard-0-1");
    wait::until_equal("the switchover", "demo-shard-0-1", || cache.primary(0));
    cache.apply(&spec(0));
    cache.wait_ready();
    assert_eq!(cache.pod_fields(".metadata.name"), ["demo-shard-0-0"]);
    assert_eq!(cache.command("GET kept").unwrap(), "yes");

    cache.fail_over(0, |primary| wait::until_ok("an eviction", || evict(&cache, primary)));
    cache.wait_for_event("DataLost");
}

#[test]
fn an_update_waits_while_the_platform_forbids_evictions_and_failover_goes_on() {
    let cache = Cache::start("shards: 1");
    let (kubectl, name) = (&cache.kubectl, &cache.kubectl.0);
    let admission = |kind: &str, spec| {
        let object = json!({ "apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": { "name": name }, "spec": spec });
        kubectl.try_apply(&object.to_string()).unwrap();
    };
    let rule =
        json!({ "apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods/eviction"] });
    let freeze = json!({ "expression": format!("request.namespace != '{name}'"), "reason": "Forbidden", "message": "a change freeze" });
    admission(
        "ValidatingAdmissionPolicy",
        json!({ "matchConstraints": { "resourceRules": [rule] }, "validations": [freeze] }),
    );
    admission("ValidatingAdmissionPolicyBinding", json!({ "policyName": name, "validationActions": ["Deny"] }));
    wait::until("the policy to hold", || evict(&cache, "absent").is_err_and(|it| it.contains("a change freeze")));

    cache.command("SET kept yes");
    let pods = cache.pod_fields(".metadata.uid");
    cache.apply(&format!("shards: 1, image: '{OTHER_IMAGE}'"));
    wait::until_equal("the refusal", "ApiError", || cache.condition("Progressing", "reason"));
    assert!(cache.condition("Progressing", "message").contains("a change freeze"));
    cache.fail_over(0, |primary| signal_container(kubectl, primary, "KILL"));
    assert_eq!(cache.pod_fields(".metadata.uid"), pods);

    kubectl.run(&format!("delete validatingadmissionpolicybinding,validatingadmissionpolicy {name}"));
    cache.wait_ready();
    assert_eq!(cache.pod_fields(".spec.containers[0].image"), [OTHER_IMAGE; 2]);
    assert_eq!(cache.command("GET kept").unwrap(), "yes");
}

#[test]
fn a_cache_that_is_overfilled_during_a_sync_and_a_move_stays_within_its_memory_limit() {
    let cache = Cache::start("shards: 1, replicasPerShard: 0, maxMemory: 32Mi");
    let fill = Order::Fill { target: cache.pod(&cache.primary(0)), mebibytes: 96 };
    cache.try_order::<()>(&fill).unwrap();
    cache.apply("shards: 2, maxMemory: 32Mi");
    wait::until("the new shard to have its slots", || {
        cache.try_order::<()>(&fill).unwrap();
        cache.ring().shards.get(1).is_some_and(|shard| shard.slots.len() > 8000)
    });
    cache.wait_ready();
    assert_eq!(cache.pod_fields("..restartCount"), ["0"; 4]);
}
