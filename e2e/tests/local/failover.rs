//! Replication and failover with real processes.

use ringcache_e2e::{
    checker::Checker,
    local::{LocalCluster, http},
    process::Signal,
    wait,
};

use crate::{
    KEYS, PACE,
    wire::{Wire, encode},
};

const QUORUM: &str = "shards: 1, replicasPerShard: 2, writeConcern: Quorum";

#[test]
fn a_killed_primary_comes_back_as_a_replica_and_its_sibling_resumes() {
    let cluster = LocalCluster::start(QUORUM);
    let checker = Checker::start(&cluster.replicas(0)[0].target(), KEYS, PACE);
    let killed = cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    cluster.wait_ready();
    checker.finish().assert_nothing_lost();

    let primary = cluster.primary(0);
    assert_ne!(primary.name, killed.name);
    assert_eq!([primary.info("sync_partial_ok"), primary.info("sync_full")], ["1", "1"]);
    cluster.wait_until_replicated(0);
    assert_eq!(cluster.node(&killed.name).info("db0"), primary.info("db0"));
    assert!(primary.info("ring_replica0").contains("in_sync=1,lag_bytes="));
}

#[test]
fn a_thawed_primary_keeps_no_write_to_itself() {
    let cluster = LocalCluster::start(QUORUM);
    let checker = Checker::start(&cluster.replicas(0)[0].target(), KEYS, PACE);
    let (mut plain, mut direct) =
        (Wire::to(cluster.primary(0).ports.plain), Wire::to(cluster.primary(0).ports.cluster));
    let frozen = cluster.fail_over(0, |primary| primary.signal(Signal::STOP));
    plain.write(&encode(&["INCR", "plain"]));
    direct.write(&encode(&["INCR", "direct"]));
    checker.wait_for_traffic();
    frozen.signal(Signal::CONT);

    assert_eq!(plain.reply(), ":1");
    assert!(direct.reply().starts_with("-MOVED"));
    Wire::to(cluster.primary(0).ports.plain).expect(&[("MGET plain direct", "*2 $1 1 $-1")]);
    cluster.wait_ready();
    checker.finish().assert_nothing_lost();
}

#[test]
fn a_primary_that_is_told_to_stop_hands_over_without_quorum() {
    let cluster = LocalCluster::start("shards: 2");
    let checker = Checker::start(&cluster.primary(1).target(), KEYS, PACE);
    for _ in 0..2 {
        cluster.fail_over(0, |primary| primary.signal(Signal::TERM));
        cluster.wait_ready();
    }
    checker.finish().assert_flawless();
    assert_eq!(cluster.log().matches("no write was lost").count(), 2);
}

#[test]
fn without_a_majority_a_write_is_refused_and_reads_go_on() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 2");
    let (primary, replicas) = (cluster.primary(0), cluster.replicas(0));
    cluster.edit(QUORUM);
    cluster.wait_ready();
    let mut wire = Wire::to(primary.ports.plain);
    wire.expect(&[("SET a 1", "+OK"), ("WAIT 2 0", ":2")]);

    replicas[0].signal(Signal::STOP);
    wire.expect(&[("SET a 2", "+OK"), ("WAIT 2 200", ":1")]);
    replicas[1].signal(Signal::STOP);
    wait::until("the primary to miss both", || {
        !["ring_replica0", "ring_replica1"].map(|it| primary.info(it)).concat().contains("in_sync=1")
    });
    let refusal = wire.run("INCR a");
    replicas.iter().for_each(|replica| replica.signal(Signal::CONT));
    assert!(refusal.starts_with("-NOREPLICAS"), "{refusal}");
    wire.expect(&[("GET a", "$1 2"), ("INCR a", ":3")]);
}

#[test]
fn a_replica_that_never_finished_its_copy_is_not_promoted_over_one_that_did() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 2");
    let [behind, whole] = <[_; 2]>::try_from(cluster.replicas(0)).unwrap();
    let checker = Checker::start(&whole.target(), KEYS, PACE);
    checker.while_idle(|| {
        cluster.wait_until_replicated(0);
        // The frozen primary can send the restarted replica nothing.
        cluster.primary(0).signal(Signal::STOP);
        behind.signal(Signal::KILL);
        cluster.fail_over(0, |_| ()).signal(Signal::KILL);
    });
    assert_eq!(cluster.primary(0).name, whole.name);
    cluster.wait_ready();
    checker.finish().assert_flawless();
}

#[test]
fn a_shard_that_loses_everything_comes_back_empty_and_says_so() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 0");
    Wire::to(cluster.primary(0).ports.plain).expect(&[("SET a 1", "+OK")]);
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    cluster.wait_for_log("the shard starts empty", 1);
    Wire::to(cluster.primary(0).ports.plain).expect(&[("INCR a", ":1")]);
}

#[test]
fn values_larger_than_the_backlog_and_evictions_replicate_without_a_new_copy() {
    // The backlog is 2 MiB. The timeout is long so that a busy machine does not make the replica look stuck.
    let cluster = LocalCluster::start("shards: 1, maxMemory: 32Mi, failoverTimeout: 20s");
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    let mut wire = Wire::to(primary.ports.plain);
    for n in 0..12u8 {
        assert_eq!(wire.call(&[&b"SET"[..], &[n], &vec![n; 7 << 20]]), "+OK");
    }
    wire.expect(&[("SET brief 1 PX 1", "+OK")]);
    wait::until_equal("the key to expire", "1", || primary.info("expired_keys"));
    cluster.wait_until_replicated(0);
    assert_eq!(
        [primary.info("sync_full"), primary.info("sync_partial_ok"), primary.info("evicted_keys")],
        ["1", "0", "8"]
    );
    assert_eq!(replica.info("used_memory"), primary.info("used_memory"));
}

#[test]
fn a_frozen_replica_is_cut_off_and_takes_one_new_copy() {
    let cluster = LocalCluster::start("shards: 1, maxMemory: 16Mi");
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    replica.signal(Signal::STOP);
    let mut wire = Wire::to(primary.ports.plain);
    let replies: Vec<_> = (0..400u32).map(|n| wire.call(&[&b"SET"[..], &n.to_be_bytes(), &[0; 100_000]])).collect();
    replica.signal(Signal::CONT);
    assert_eq!(replies, ["+OK"; 400]);
    wait::until_equal("a new copy", "2", || primary.info("sync_full"));
    wait::until("the same keys", || replica.info("db0") == primary.info("db0"));
}

#[test]
fn a_replica_that_is_waiting_for_its_copy_is_live_but_not_ready() {
    let cluster = LocalCluster::start("shards: 1, failoverTimeout: 5m");
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    let probe = |path: &str| {
        let mut response = http().get(format!("http://127.0.0.1:{}{path}", replica.ports.metrics)).call().ok()?;
        Some((response.status().as_u16(), response.body_mut().read_to_string().ok()?))
    };
    primary.signal(Signal::STOP);
    replica.signal(Signal::KILL);
    wait::until_equal("a replica without a copy", Some((503, "copying the shard\n".into())), || probe("/readyz"));
    assert_eq!(probe("/livez").unwrap().0, 200);
    primary.signal(Signal::CONT);
    wait::until_equal("its copy", Some((200, "ready\n".into())), || probe("/readyz"));
}

#[test]
fn a_replica_that_copies_again_keeps_its_keys_until_they_are_replaced() {
    const COUNT: usize = 200_000;
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 1, maxMemory: 64Mi");
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    let mut wire = Wire::to(primary.ports.plain);
    for first in (0..COUNT).step_by(1000) {
        // Half of the keys share a slot, so that the copy spends long inside one.
        let name = |n| if n % 2 == 0 { format!("{{one}}{n}") } else { format!("key{n}") };
        let pairs = (first..first + 1000).flat_map(|n| [name(n), "x".repeat(100)]);
        assert_eq!(wire.call(&std::iter::once("MSET".into()).chain(pairs).collect::<Vec<_>>()), "+OK");
    }
    wire.expect(&[("SET busy 1", "+OK"), ("WAIT 1 30000", ":1")]);

    replica.signal(Signal::STOP);
    (0..400).for_each(|_| assert_eq!(wire.call(&["SET", "busy", &"y".repeat(100_000)]), "+OK"));
    replica.signal(Signal::CONT);
    let (agent, readyz) = (http(), format!("http://127.0.0.1:{}/readyz", replica.ports.metrics));
    // The copy takes a fraction of a second, so this does not pause between looks.
    while agent.get(&readyz).call().unwrap().status() == 200 && primary.info("sync_full") == "1" {}
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));

    assert_eq!(cluster.primary(0).name, replica.name);
    Wire::to(replica.ports.plain).expect(&[("DBSIZE", &format!(":{}", COUNT + 1))]);
    cluster.wait_ready();
    cluster.wait_until_replicated(0);
}
