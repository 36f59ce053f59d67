//! `reads: Nearest` on workers in three zones, one of which is lost.

use std::collections::BTreeSet;

use ringcache_e2e::{
    kind::{self, Cache, Kubectl, LostNode, Order},
    wait,
};

use crate::KEYS;

fn replica_reads(cache: &Cache, pod: &str) -> u64 {
    let url = format!("http://{}:9090/metrics", cache.pod(pod).host);
    let (_, metrics): (u16, String) = cache.try_order(&Order::Http { method: "GET".into(), url, token: None }).unwrap();
    metrics.lines().find_map(|line| line.strip_prefix("cache_replica_reads_total ")).unwrap().parse().unwrap()
}

#[test]
fn replicas_answer_in_their_zone_and_nothing_is_lost_with_the_primarys_zone() {
    let cache = Cache::namespace("demo");
    let own = "{labelSelector: {matchLabels: {ringcache.dev/cluster: demo}}, topologyKey: topology.kubernetes.io/zone}";
    let apart = format!("affinity: {{podAntiAffinity: {{requiredDuringSchedulingIgnoredDuringExecution: [{own}]}}}}");
    cache.apply(&format!(
        "shards: 1, replicasPerShard: 2, writeConcern: Quorum, reads: Nearest, podTemplate: {{{apart}}}"
    ));
    cache.wait_ready();
    let zones: BTreeSet<_> = cache.ring_with_zones().members().filter_map(|member| member.zone.clone()).collect();
    assert_eq!(Vec::from_iter(zones), ["a", "b", "c"]);
    wait::until_equal("the zones to be covered", "True", || cache.condition("ZonesCovered", "status"));
    assert_eq!(cache.kubectl.field("service/demo", ".spec.trafficDistribution"), "PreferClose");

    let entry = cache.replica(0);
    cache.start_checker(cache.pod(&entry), KEYS);
    wait::until("the replica to answer", || replica_reads(&cache, &entry) > 0);
    let lost = cache.fail_over(0, |primary| LostNode::new(&cache.node_of(primary)));
    cache.wait_for_reason("ZonesCovered", "ZoneWithoutMember");
    cache.longest_wait();
    cache.finish_checker().assert_nothing_lost();

    drop(lost);
    cache.wait_ready();
    wait::until_equal("the zone to come back", "True", || cache.condition("ZonesCovered", "status"));
    Kubectl::operator().run("wait nodes --all --for=condition=Ready --timeout=180s");
    kind::wait_for_operator();
}
