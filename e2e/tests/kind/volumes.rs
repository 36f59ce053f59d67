//! Volumes that are added, grown, kept and removed while the cache has data.

use ringcache_e2e::{kind::Cache, wait};
use serde_json::json;

use crate::KEYS;

#[test]
fn a_running_cache_gets_volumes_that_outlast_hibernation_and_go_only_with_a_scale_in() {
    let common = "shards: 1, commonLabels: {team: shop}, commonAnnotations: {example.com/owner: shop}";
    let cache = Cache::start(common);
    let (kubectl, class) = (&cache.kubectl, &cache.kubectl.0);
    let provisioner = kubectl.field("storageclass/standard", ".provisioner");
    let offer_class = |expandable: bool| {
        let class = json!({
            "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": { "name": class },
            "provisioner": provisioner, "volumeBindingMode": "WaitForFirstConsumer", "allowVolumeExpansion": expandable,
        });
        kubectl.try_apply(&class.to_string()).unwrap();
    };
    let apply = |size: &str, rest: &str| {
        cache.apply(&format!(
            "{common}, persistence: {{size: {size}, storageClassName: {class}, interval: 1h}}, {rest}"
        ));
    };
    let claims = |path: &str| kubectl.field("pvc", &format!(".items[*]{path}"));

    offer_class(false);
    cache.store_keys(KEYS);
    cache.start_checker(cache.service(), 2000);
    apply("1Gi", "");
    cache.wait_ready();
    cache.finish_checker().assert_nothing_lost();
    assert_eq!(claims(".metadata.name"), "data-demo-shard-0-0 data-demo-shard-0-1");
    let (first_claims, pods) = (claims(".metadata.uid"), cache.pod_fields(".metadata.uid"));

    let objects = kubectl.get("statefulsets,pods,pvc,services,configmaps,secrets,pdb,netpol -l ringcache.dev/cluster");
    for metadata in objects["items"].as_array().unwrap().iter().map(|object| &object["metadata"]) {
        assert!(
            metadata["labels"]["team"] == "shop" && metadata["annotations"]["example.com/owner"] == "shop",
            "{metadata}"
        );
    }

    apply("2Gi", "");
    cache.wait_for_message("Ready", "must support resize");
    apply("1Gi", "");
    cache.wait_ready();
    offer_class(true);
    apply("2Gi", "");
    cache.wait_ready();
    assert_eq!(claims(".spec.resources.requests.storage"), "2Gi 2Gi");
    wait::until_equal("the new template", "2Gi", || {
        kubectl.field("statefulset/demo-shard-0", ".spec..requests.storage")
    });
    assert_eq!(cache.pod_fields(".metadata.uid"), pods);

    // A tool that idles namespaces does this. While the cache is paused, the operator does not put it right at once.
    apply("2Gi", "paused: true");
    cache.wait_ready();
    kubectl.run("scale statefulset/demo-shard-0 --replicas=0");
    wait::until_equal("the pods to go", [""], || cache.pod_fields(".metadata.name"));
    apply("2Gi", "");
    cache.wait_ready();
    assert_eq!(cache.keys_found(KEYS), KEYS);

    cache.command("SET last write");
    apply("2Gi", "hibernate: true");
    cache.wait_for_reason("Ready", "Hibernated");
    assert_eq!((cache.pod_fields(".metadata.name"), claims(".metadata.uid")), (vec!["".into()], first_claims));
    apply("2Gi", "");
    cache.wait_ready();
    assert_eq!((cache.keys_found(KEYS), cache.command("GET last").unwrap()), (KEYS, "write".into()));

    apply("2Gi", "replicasPerShard: 0");
    wait::until_equal("a claim to go", "data-demo-shard-0-0", || claims(".metadata.name"));
    kubectl.run(&format!("delete storageclass/{class}"));
}
