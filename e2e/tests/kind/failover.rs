//! Crashes, freezes, partitions and outages.

use ringcache_e2e::{
    checker::{Succession, Target},
    kind::{Cache, Frozen, Kubectl, Order, Partition, signal_container},
    wait,
};
use ringcache_topology::Ports;

use crate::{KEYS, QUORUM};

fn operator_addresses() -> Vec<String> {
    Kubectl::operator().field("pods", ".items[*].status.podIP").split(' ').map(String::from).collect()
}

/// Runs a fault on the primary under a checker that is connected to a replica.
fn survives<T>(cache: &Cache, fault: impl FnOnce(&str) -> T) {
    cache.start_checker(cache.pod(&cache.replica(0)), KEYS);
    let lasting = cache.fail_over(0, fault);
    cache.longest_wait();
    drop(lasting);
    cache.wait_ready();
    let tally = cache.finish_checker();
    tally.assert_nothing_lost();
    assert_eq!(tally.disconnects, 0, "{tally:#?}");
}

#[test]
fn quorum_loses_nothing_when_the_primary_is_killed_frozen_or_cut_off() {
    let cache = Cache::start(QUORUM);
    // The container is back within a second, at the same address and empty.
    survives(&cache, |primary| signal_container(&cache.kubectl, primary, "KILL"));
    survives(&cache, |primary| Frozen::new(&cache.kubectl, primary));
    survives(&cache, |primary| Partition::new(&cache.kubectl, primary, &["0.0.0.0/0".into()]));
    wait::until_equal("an Event for each", 3, || cache.events().iter().filter(|reason| *reason == "Promoted").count());
}

#[test]
fn a_primary_that_only_clients_can_reach_acknowledges_nothing_once_it_is_replaced() {
    let cache = Cache::start("shards: 1");
    let (old, new) = (cache.pod(&cache.primary(0)), cache.pod(&cache.replica(0)));
    let others = [operator_addresses(), vec![new.host.clone()]].concat();
    let direct = |target: &Target| Target { port: Ports::DEFAULT.cluster, ..target.clone() };
    cache.try_order::<()>(&Order::StartRivals { old: direct(&old), new: direct(&new) }).unwrap();
    let partition = cache.fail_over(0, |primary| Partition::new(&cache.kubectl, primary, &others));

    cache.try_command(&new, "SET key new").unwrap();
    // One client has been connected all along, and the other connects now.
    let (succession, refusal) = std::thread::scope(|scope| {
        let refusal = scope.spawn(|| cache.try_command(&old, "SET key old").unwrap_err());
        (cache.try_order::<Succession>(&Order::FinishRivals).unwrap(), refusal.join().unwrap())
    });
    assert!(succession.acknowledged > 0 && succession.too_late == 0, "{succession:?}");
    for refusal in [succession.last_error.unwrap(), refusal] {
        assert!(refusal.to_uppercase().contains("CLUSTERDOWN"), "{refusal}");
    }
    drop(partition);
    cache.wait_ready();
    assert_eq!(cache.try_command(&old, "GET key").unwrap().unwrap(), "new");
}

#[test]
fn a_primary_that_only_the_operator_cannot_reach_stays() {
    let cache = Cache::start("shards: 1");
    let before = cache.ring_with_zones();
    cache.start_checker(cache.service(), KEYS);
    let partition = Partition::new(&cache.kubectl, &cache.primary(0), &operator_addresses());
    wait::until_equal("the operator to notice", "PrimaryUnavailable", || cache.condition("Degraded", "reason"));
    cache.finish_checker().assert_flawless();
    drop(partition);
    cache.wait_ready();
    assert_eq!(cache.ring(), before);
}

#[test]
fn the_cluster_forms_again_when_every_pod_is_replaced_and_says_what_was_lost() {
    let cache = Cache::start("shards: 2");
    let before = cache.ring();
    cache.kubectl.run("delete pods -l ringcache.dev/cluster --grace-period=1");
    wait::until("all members to be new", || {
        cache.ring().members().all(|new| before.members().all(|old| old.incarnation != new.incarnation))
    });
    cache.wait_for_status();
    cache.wait_ready();
    cache.wait_for_event("DataLost");
    assert_eq!(cache.command("MSET a 1 b 2 c 3").unwrap(), "OK");
}
