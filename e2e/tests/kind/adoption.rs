//! Taking over what an earlier CacheCluster has left.

use ringcache_e2e::{
    kind::{Cache, Volume, signal_container},
    wait,
};
use serde_json::json;

use crate::KEYS;

const KINDS: &str = "statefulsets,services,configmaps,secrets,pdb,netpol";

#[test]
fn an_orphaned_cache_goes_on_serving_and_is_adopted_with_no_restart() {
    let cache = Cache::start("shards: 1");
    let kubectl = &cache.kubectl;
    let of_all = |kinds: &str, path: &str| {
        kubectl.run(&format!("get {kinds} -l ringcache.dev/cluster -o jsonpath={{.items[*].metadata{path}}}"))
    };
    let identities = || [KINDS, "pods"].map(|kinds| of_all(kinds, ".uid"));
    let before = identities();
    cache.start_checker(cache.service(), KEYS);

    kubectl.run("delete cachecluster/demo --cascade=orphan");
    cache.apply("shards: 1");
    cache.wait_ready();
    assert_eq!(identities(), before);
    cache.finish_checker().assert_flawless();
    cache.fail_over(0, |primary| signal_container(kubectl, primary, "KILL"));

    kubectl.run("delete cachecluster/demo");
    // This cluster does not let the operator give the Secrets an owner.
    wait::until_equal("the adopted objects to go", "", || of_all(&KINDS.replace("secrets", "pods"), ".uid"));
}

#[test]
fn a_cache_that_is_restored_beside_its_original_has_its_keys_and_leaves_the_original_alone() {
    // Few, so that the snapshot fits in a command line.
    const FEW: usize = 500;
    let (spec, pod) = ("shards: 1, replicasPerShard: 0, persistence: {size: 1Gi, interval: 1s}", "demo-shard-0-0");
    let original = Cache::start(spec);
    original.store_keys(FEW);
    let volume = Volume::of(&original.kubectl, pod);
    let last_key = format!("numbered:{}", FEW - 1);
    original.command("SET marker written-after-the-keys");
    let marked = format!("grep -q written-after-the-keys snapshot && grep -q {last_key} snapshot");
    wait::until_ok("a snapshot", || volume.run(&format!("{marked} && touch seen")));
    original.command("INCR changes");
    let snapshot =
        wait::until_ok("the next", || volume.run("find snapshot -newer seen | grep -q . && base64 -w0 snapshot"));
    let ring = original.ring_with_zones();

    // As a backup tool does it: new UIDs, no owners, no status, and the CacheCluster last.
    let copy = Cache::namespace("demo");
    let mut objects = original.kubectl.get("secrets,configmaps,statefulsets -l ringcache.dev/cluster");
    for object in objects["items"].as_array_mut().unwrap() {
        let metadata = object["metadata"].take();
        object["metadata"] =
            json!({ "name": metadata["name"], "labels": metadata["labels"], "annotations": metadata["annotations"] });
    }
    copy.kubectl.try_with(&["create", "-f", "-"], &objects.to_string()).unwrap();
    wait::until_equal("the pod", "Running", || copy.kubectl.field(&format!("pod/{pod}"), ".status.phase"));
    Volume::of(&copy.kubectl, pod).run(&format!("echo {snapshot} | base64 -d >snapshot")).unwrap();
    signal_container(&copy.kubectl, pod, "KILL");
    wait::until_equal("a restart", "1", || copy.kubectl.field(&format!("pod/{pod}"), "..restartCount"));
    copy.apply(spec);
    copy.wait_ready();

    assert_eq!(copy.keys_found(FEW), FEW);
    copy.command("FLUSHALL");
    assert_eq!((original.keys_found(FEW), original.ring()), (FEW, ring));
}
