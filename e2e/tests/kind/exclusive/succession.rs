//! The leading operator dies with its work half done, and the standby finishes it.

use ringcache_e2e::{
    kind::{self, Cache, Frozen, Kubectl, signal_container},
    wait,
};
use ringcache_topology::Ring;

use crate::{KEYS, QUORUM};

/// Returns when another pod leads. `half_done` looks at what the dead one left.
fn kill_the_leader(half_done: impl FnOnce()) {
    let (operators, leader) = (Kubectl::operator(), kind::leader());
    signal_container(&operators, &leader, "KILL");
    half_done();
    // Or its restarted container could lead again.
    operators.run(&format!("delete pod {leader}"));
    wait::until("another leader", || kind::leader() != leader);
}

#[test]
fn the_standby_operator_promotes_when_the_leader_is_lost_with_the_primary() {
    let cache = Cache::start(QUORUM);
    let leader = kind::leader();
    cache.start_checker(cache.pod(&cache.replica(0)), KEYS);
    let frozen = cache.fail_over(0, |primary| {
        let frozen = Frozen::new(&Kubectl::operator(), &leader);
        signal_container(&cache.kubectl, primary, "KILL");
        frozen
    });
    assert_ne!(kind::leader(), leader);
    drop(frozen);
    cache.wait_ready();
    assert_eq!(cache.finish_checker().lost(), 0);
    // The old leader stays on as the standby.
    wait::until("it to notice", || {
        Kubectl::operator().run(&format!("logs {leader}")).contains("another replica has become")
    });
    assert_eq!(Kubectl::operator().field(&format!("pod/{leader}"), "..restartCount"), "0");
    kind::wait_for_operator();
}

#[test]
fn an_election_is_finished_by_the_next_operator() {
    // An election waits 15 of these timeouts for a silent replica that the quorum needs.
    let cache = Cache::start("shards: 1, replicasPerShard: 2, writeConcern: Quorum, failoverTimeout: 10s");
    let before = cache.ring().shards.swap_remove(0);
    let replicas: Vec<_> = before.replicas().map(|member| member.name.clone()).collect();
    cache.start_checker(cache.pod(&replicas[0]), KEYS);

    cache.fail_over(0, |primary| {
        let _silent = Frozen::new(&cache.kubectl, &replicas[1]);
        signal_container(&cache.kubectl, primary, "KILL");
        wait::until("an election", || cache.ring().shards[0].transition.is_some());
        kill_the_leader(|| assert_eq!(cache.ring().shards[0].term, before.term));
    });
    cache.wait_ready();
    assert_eq!(cache.finish_checker().lost(), 0);
    let primary = cache.primary(0);
    assert!(replicas.contains(&primary), "{primary}");
    wait::until_equal("one pod to be the primary", primary, || {
        cache.kubectl.run("get pods -l ringcache.dev/role=primary -o jsonpath={..metadata.name}")
    });
    kind::wait_for_operator();
}

#[test]
fn a_move_is_finished_by_the_next_operator() {
    let cache = Cache::start("shards: 1");
    cache.start_checker(cache.service(), KEYS);
    let goal = Ring::new(2, 150).assignment();
    let owned = || cache.ring().shards.into_iter().map(|shard| shard.slots).collect::<Vec<_>>();

    cache.apply("shards: 2, rebalance: {maxBandwidth: 64Ki}");
    wait::until("a move", || !cache.ring().moves.is_empty());
    kill_the_leader(|| assert_ne!(owned(), goal));
    cache.apply("shards: 2");
    cache.wait_ready();
    cache.finish_checker().assert_nothing_lost();
    assert_eq!(owned(), goal);
    kind::wait_for_operator();
}
