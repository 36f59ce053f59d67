//! The operator's care of its own objects, and its respect for others'.

use ringcache_e2e::{
    kind::{Cache, Frozen, signal_container},
    manifest, wait,
};

use crate::KEYS;

#[test]
fn deleted_and_edited_objects_are_restored_with_the_data_kept() {
    let cache = Cache::start("shards: 2");
    let kubectl = &cache.kubectl;
    cache.start_checker(cache.pod(&cache.replica(0)), KEYS);
    let password = cache.service().password;
    let restored = |what: &str, damage: &dyn Fn()| {
        let before = cache.ring();
        damage();
        wait::until(what, || cache.ring().epoch > before.epoch);
        assert_eq!(cache.ring().shards, before.shards);
    };

    kubectl.run("delete secret/demo-auth secret/demo-peer service/demo pdb/demo-shard-0 netpol/demo-ringcache");
    kubectl.run("delete statefulset/demo-shard-1 --cascade=orphan");
    kubectl.run(r#"patch service/demo-nodes -p {"spec":{"selector":{"ringcache.dev/cluster":"other"}}}"#);
    restored("a deleted ring", &|| drop(kubectl.run("delete configmap/demo-ring")));
    restored("an edited ring", &|| drop(kubectl.run(r#"patch configmap/demo-ring -p {"data":{"ring.json":"{}"}}"#)));
    wait::until_ok("the objects", || {
        kubectl.try_run("get netpol/demo-ringcache")?;
        kubectl.try_run("get secret/demo-auth secret/demo-peer service/demo pdb/demo-shard-0 statefulset/demo-shard-1")
    });
    assert_eq!(kubectl.field("service/demo-nodes", r".spec.selector.ringcache\.dev/cluster"), "demo");
    assert_eq!(cache.service().password, password);

    cache.wait_ready();
    cache.finish_checker().assert_flawless();
}

#[test]
fn others_objects_and_labels_are_left_alone_and_nothing_is_written_twice() {
    let cache = Cache::namespace("demo");
    let kubectl = &cache.kubectl;
    kubectl.run("create service clusterip demo --tcp=80");
    let spec = "shards: 1, auth: {secretName: mine}, podTemplate: {labels: {team: a}}";
    kubectl.try_apply(&manifest("demo, labels: {argocd.argoproj.io/instance: app}", spec)).unwrap();
    wait::until_equal("a missing Secret", "SecretMissing", || cache.condition("Ready", "reason"));
    kubectl.run("create secret generic mine --from-literal=password=sesame");
    wait::until_equal("a conflict", "NameConflict", || cache.condition("Ready", "reason"));
    assert!(cache.condition("Ready", "message").starts_with("Service demo exists"));
    assert_eq!(kubectl.field("service/demo", ".spec.ports[*].port"), "80");
    // The rest is made, and while the conflict lasts nothing more is written.
    wait::until_equal("the pods", "1", || kubectl.field("cachecluster/demo", ".status.shards[0].inSyncReplicas"));
    cache.wait_for_reason("Degraded", "Healthy");
    let written = || {
        kubectl.run("annotate cachecluster/demo ringcache.dev/switchover=nobody");
        wait::until("a reconcile", || !kubectl.field("cachecluster/demo", ".metadata.annotations").contains("nobody"));
        (kubectl.field("cachecluster/demo", ".status"), cache.count_events("NameConflict"))
    };
    let first = written();
    assert_eq!((written(), first.1), (first.clone(), 1));

    kubectl.run("delete service demo");
    cache.wait_ready();
    let mut target = cache.pod("demo-shard-0-0");
    target.password = Some("sesame".into());
    assert_eq!(cache.try_command(&target, "PING").unwrap().unwrap(), "PONG");
    let kinds = "statefulsets,pods,services,configmaps,pdb,netpol";
    assert_eq!(kubectl.run(&format!("get {kinds} -l argocd.argoproj.io/instance -o name")), "");
    assert_eq!(kubectl.run("get pods -l team=a -o name").lines().count(), 2);

    // An annotation on the CacheCluster makes the operator reconcile. A write that is refused counts as any other.
    let kinds = ["statefulsets", "services", "networkpolicies"];
    let applies = || cache.operator_writes().iter().filter(|write| kinds.contains(&&*write.resource)).count();
    let ring = cache.ring_with_zones();
    let before = (applies(), ring);
    assert!(before.0 > 0);
    for round in 1..=2 {
        kubectl.run("annotate cachecluster/demo ringcache.dev/switchover=nobody");
        wait::until("a reconcile", || !kubectl.field("cachecluster/demo", ".metadata.annotations").contains("nobody"));
        assert_eq!((applies(), cache.ring()), before, "round {round}");
    }
}

#[test]
fn a_cluster_whose_nodes_hang_or_whose_pod_is_pending_holds_up_no_other_repair() {
    let hanging = Cache::start("shards: 1");
    let _frozen = ["demo-shard-0-0", "demo-shard-0-1"].map(|pod| Frozen::new(&hanging.kubectl, pod));

    // The longest name that is allowed, and a third pod that the quota never lets in.
    let cache = Cache::namespace(&"n".repeat(42));
    cache.apply("shards: 1");
    cache.wait_ready();
    cache.kubectl.run("create quota pods --hard=pods=3");
    wait::until_equal("the quota", "3", || cache.kubectl.field("quota/pods", ".status.used.pods"));
    cache.apply("shards: 2");
    wait::until_equal("a shard that cannot start", "WaitingForPods", || cache.condition("Progressing", "reason"));

    cache.command("SET kept yes");
    let replica = cache.pod(&cache.replica(0));
    wait::until("the write to replicate", || {
        cache.try_command(&replica, "INFO keyspace").unwrap().unwrap().contains("keys=1")
    });
    cache.fail_over(0, |primary| signal_container(&cache.kubectl, primary, "KILL"));
    assert_eq!(cache.try_command(&replica, "GET kept").unwrap().unwrap(), "yes");
}

/// As after a downgrade: the CRD of a later release has let in a value that this operator does not know.
pub fn store_unreadable(cache: &Cache, rest_of_spec: &str) {
    let path = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/eviction/enum";
    let patch = |operation: &str| {
        cache.kubectl.run(&format!("patch crd/cacheclusters.ringcache.dev --type=json -p [{{{operation}}}]"))
    };
    patch(&format!(r#""op":"add","path":"{path}/0","value":"Later""#));
    wait::until_ok("the wider schema", || cache.try_apply(&format!("eviction: Later, {rest_of_spec}")));
    patch(&format!(r#""op":"remove","path":"{path}/0""#));
}

#[test]
fn a_stored_resource_that_cannot_be_read_says_so_and_holds_up_no_other() {
    let broken = Cache::namespace("broken");
    store_unreadable(&broken, "");
    wait::until_equal("the complaint", "InvalidSpec", || broken.condition("Ready", "reason"));
    assert!(broken.condition("Ready", "message").starts_with("spec.eviction: unknown variant `Later`"));

    assert_eq!(Cache::start("shards: 1, replicasPerShard: 0").command("PING").unwrap(), "PONG");
}
