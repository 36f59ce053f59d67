//! A change of size that restarts nothing.

use ringcache_e2e::kind::Cache;

use crate::KEYS;

#[test]
fn pods_grow_and_shrink_in_place_and_are_replaced_where_they_cannot() {
    let cache = Cache::start("shards: 1, maxMemory: 32Mi");
    let processes = || cache.ring().members().map(|member| member.incarnation).collect::<Vec<_>>();
    let limits = || cache.pod_fields(".status.containerStatuses[0].resources.limits.memory");
    let (before, first_limits) = (processes(), limits());
    cache.start_checker(cache.service(), KEYS);

    cache.apply("shards: 1, maxMemory: 128Mi, resources: {requests: {cpu: 0.15}}");
    cache.wait_ready();
    assert_ne!(limits(), first_limits);
    assert!(cache.command("INFO memory").unwrap().contains(&format!("maxmemory:{}", 128 << 20)));
    cache.apply("shards: 1, maxMemory: 32Mi");
    cache.wait_ready();
    assert_eq!((processes(), limits()), (before.clone(), first_limits));
    cache.finish_checker().assert_flawless();

    // Kubernetes does not let a running pod change its class of service.
    cache.apply("shards: 1, maxMemory: 32Mi, resources: {limits: {cpu: 500m}}");
    cache.wait_for_event("ResizeRefused");
    cache.wait_ready();
    assert!(processes().iter().all(|process| !before.contains(process)));
}
