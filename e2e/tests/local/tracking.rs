//! `CLIENT TRACKING`.

use std::{
    collections::{BTreeSet, HashMap},
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use ringcache_e2e::{
    local::LocalCluster,
    process::{PortBlock, Server, Signal},
    wait,
};
use ringcache_topology::Slot;

use crate::{scripts::keys_in_two_shards, standalone, wire::Wire};

const EVERYTHING: &str = "everything";
/// Keys with this tag share a slot, so their invalidations come in order.
const TAG: &str = "{t}";

/// A client that keeps what it has read until it is told not to.
struct Keeper {
    wire: Wire,
    told: BTreeSet<String>,
    kept: HashMap<String, String>,
}

impl Keeper {
    fn new(port: u16, options: &str) -> Self {
        let mut keeper = Self { wire: Wire::to(port), told: BTreeSet::new(), kept: HashMap::new() };
        keeper.run("HELLO 3");
        assert_eq!(keeper.run(format!("CLIENT TRACKING ON {options}").trim()), "+OK");
        keeper
    }

    fn run(&mut self, line: &str) -> String {
        let mut reply = self.wire.run(line);
        while let Some(keys) = reply.strip_prefix(">2 $10 invalidate ") {
            if keys == "_" {
                self.told.insert(EVERYTHING.into());
                self.kept.clear();
            }
            for key in keys.split(' ').skip(2).step_by(2) {
                self.told.insert(key.into());
                self.kept.remove(key);
            }
            reply = self.wire.reply();
        }
        reply
    }

    /// What it has been told by the time it is told of `key`.
    fn until_told(&mut self, key: &str) -> String {
        wait::until(key, || self.run("PING") == "+PONG" && self.told.remove(key));
        std::mem::take(&mut self.told).into_iter().collect::<Vec<_>>().join(" ").replace(TAG, "")
    }
}

/// Each case is the options, the tracking client's commands, and the keys that it hears of when all are written.
const CASES: &[(&str, &str, &str)] = &[
    ("", "GET {t}a; MGET {t}b {t}c; GET {t}z", "a b c"),
    ("", "MULTI; PTTL {t}a; EXEC; EXISTS {t}b; GETEX {t}c; GET {t}z", "a b"),
    ("OPTIN", "GET {t}a; CLIENT CACHING YES; GET {t}b; GET {t}c; CLIENT CACHING YES; GET {t}z", "b"),
    ("OPTIN", "CLIENT CACHING YES; MULTI; PTTL {t}a; GET {t}b; GET {t}z; EXEC; GET {t}c", "a b"),
    ("OPTOUT", "GET {t}a; CLIENT CACHING NO; GET {t}b; GET {t}c; GET {t}z", "a c"),
    ("", "GET {t}a; CLIENT TRACKING ON; GET {t}z", "a"),
    ("", "EVAL return{redis.call('GET',KEYS[1]),redis.call('GET',KEYS[2])} 2 {t}a {t}c; GET {t}z", "a c"),
    ("", "MULTI; EVAL_RO return{redis.call('MGET',KEYS[1],KEYS[2])} 2 {t}b {t}z; EXEC", "b"),
    ("OPTIN", "EVAL return{redis.call('GET',KEYS[1])} 1 {t}a; CLIENT CACHING YES; GET {t}z", ""),
    ("BCAST", "PING", "a b c"),
    ("BCAST PREFIX {t}b PREFIX {t}z", "GET {t}a", "b"),
    ("", "GET {t}d; SET {t}d own; GET {t}z", "d"),
    ("NOLOOP", "GET {t}d; SET {t}d own; GET {t}a; GET {t}z", "a"),
    ("BCAST NOLOOP PREFIX {t}d PREFIX {t}z", "SET {t}d own; MULTI; DEL {t}d; EXEC", ""),
];

fn check_cases(port: u16, writer_port: u16) {
    let mut writer = Wire::to(writer_port);
    for (options, commands, expected) in CASES {
        let mut keeper = Keeper::new(port, options);
        commands.split("; ").for_each(|line| assert!(!keeper.run(line).starts_with('-'), "{line}"));
        writer.expect(&[("SET {t}a 1", "+OK"), ("MSET {t}b 1 {t}c 1", "+OK"), ("SET {t}z 1", "+OK")]);
        assert_eq!(keeper.until_told("{t}z"), *expected, "{options}: {commands}");
    }
    let mut keeper = Keeper::new(port, "");
    writer.expect(&[("SET {t}a 1", "+OK")]);
    assert_eq!(keeper.run("GET {t}a"), "$1 1");
    writer.expect(&[("PEXPIRE {t}a 1", ":1")]);
    keeper.until_told("{t}a");
    writer.expect(&[("SET {t}e 1 PX 200", "+OK")]);
    if keeper.run("GET {t}e") != "_" {
        keeper.until_told("{t}e");
    }
    writer.expect(&[("FLUSHALL", "+OK")]);
    keeper.until_told(EVERYTHING);
}

#[test]
fn each_mode_tells_of_the_same_keys_as_redis_on_both_ports() {
    let ports = PortBlock::reserve();
    let redis = Server::start(Command::new("redis-server").args(["--bind", "127.0.0.1", "--save", ""]), ports.base);
    check_cases(redis.port, redis.port);
    let (server, _ports) = standalone(&[]);
    check_cases(server.port, server.port);

    // No timeout runs out on a slow machine, which would add a "drop everything".
    let cluster = LocalCluster::start("shards: 2, failoverTimeout: 2m");
    let own = usize::from(cluster.ring().owner(Slot::of(TAG.as_bytes())).unwrap().id.0);
    let (owner, other) = (cluster.primary(own).ports, cluster.primary(1 - own).ports);
    for port in [owner.cluster, owner.plain, other.plain, cluster.replicas(own)[0].ports.plain] {
        check_cases(port, other.plain);
    }
}

#[test]
fn what_a_script_reads_in_several_shards_is_tracked() {
    let cluster = LocalCluster::start("shards: 2, failoverTimeout: 2m");
    let (keys, mut writer) = (keys_in_two_shards(&cluster, "k"), Wire::to(cluster.primary(1).ports.plain));
    for node in cluster.nodes() {
        let mut keeper = Keeper::new(node.ports.plain, "");
        keeper.run(&format!("EVAL return{{redis.call('GET','{}'),redis.call('GET','{}')}} 0", keys[0], keys[1]));
        for key in &keys {
            writer.expect(&[(&format!("SET {key} 1"), "+OK")]);
            assert_eq!(keeper.until_told(key), "");
        }
    }
}

#[test]
fn what_cannot_be_tracked_is_refused() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[("CLIENT TRACKING ON", "-ERR CLIENT TRACKING needs RESP3")]);
    wire.run("HELLO 3");
    wire.expect(&[
        ("CLIENT TRACKING ON REDIRECT 1", "-ERR The client ID you want redirect to does not exist"),
        ("CLIENT TRACKING ON PREFIX a", "-ERR PREFIX option requires BCAST"),
        ("CLIENT TRACKING ON OPTIN BCAST", "-ERR OPTIN, OPTOUT and BCAST"),
        ("CLIENT CACHING YES", "-ERR CLIENT CACHING YES is only valid"),
        ("CLIENT TRACKING ON BCAST PREFIX a NOLOOP", "+OK"),
        ("CLIENT TRACKINGINFO", "%3 $5 flags ~3 $2 on $5 bcast $6 noloop $8 redirect :0 $8 prefixes *1 $1 a"),
        ("CLIENT TRACKING ON", "-ERR You can't switch"),
        ("HELLO 2", "-ERR CLIENT TRACKING needs RESP3"),
        ("MULTI", "+OK"),
        ("CLIENT TRACKING OFF", "+QUEUED"),
        ("RESET", "+RESET"),
        ("CLIENT TRACKINGINFO", "*6 $5 flags *1 $3 off $8 redirect :-1 $8 prefixes *0"),
    ]);
}

#[test]
fn an_eviction_is_told_even_to_a_client_that_skips_its_own_writes() {
    let (server, _ports) = standalone(&["--max-entries", "1"]);
    let mut keeper = Keeper::new(server.port, "NOLOOP");
    assert_eq!(["SET a 1", "GET a", "SET b 1"].map(|line| keeper.run(line)), ["+OK", "$1 1", "+OK"]);
    keeper.until_told("a");
}

#[test]
fn readers_of_a_replica_are_told_of_writes_and_of_a_lost_primary() {
    let cluster = LocalCluster::start("shards: 1");
    let primary = cluster.primary(0);
    let mut keeper = Keeper::new(cluster.replicas(0)[0].ports.cluster, "");
    keeper.run("READONLY");
    wait::until("a replica read", || keeper.run("GET a") == "_");
    Wire::to(primary.ports.plain).expect(&[("SET a 1", "+OK")]);
    keeper.until_told("a");

    // With no operator to announce anything, the replica has to notice by itself.
    ringcache_e2e::process::signal(cluster.operator.id(), Signal::STOP);
    primary.signal(Signal::STOP);
    keeper.until_told(EVERYTHING);
    primary.signal(Signal::CONT);
    ringcache_e2e::process::signal(cluster.operator.id(), Signal::CONT);
}

#[test]
fn no_copy_stays_stale_through_a_crash_a_freeze_and_a_scale_out() {
    let cluster = LocalCluster::start("shards: 2");
    let (port, stop) = (cluster.replicas(1)[0].ports.plain, AtomicBool::new(false));
    let keys: Vec<_> = (0..200).map(|n| format!("k{n}")).collect();
    let mut keeper = Keeper::new(port, "");
    let mut read_all = || {
        for key in &keys {
            if !keeper.kept.contains_key(key) {
                let value = keeper.run(&format!("GET {key}"));
                keeper.kept.extend((!value.starts_with('-')).then(|| (key.clone(), value)));
            }
        }
        keeper.run("PING");
        (keeper.kept.clone(), keeper.told.remove(EVERYTHING))
    };
    let faults: [&(dyn Fn() + Sync); 3] = [
        &|| _ = cluster.fail_over(0, |primary| primary.signal(Signal::KILL)),
        &|| cluster.fail_over(0, |primary| primary.signal(Signal::STOP)).signal(Signal::CONT),
        &|| cluster.edit("shards: 3"),
    ];
    let mut writer = Wire::to(port);
    for fault in faults {
        stop.store(false, Relaxed);
        let mut dropped_everything = false;
        thread::scope(|scope| {
            scope.spawn(|| {
                for round in (0..).take_while(|_| !stop.load(Relaxed)) {
                    writer.run(&format!("SET {} {round}", keys[round * 7 % keys.len()]));
                    thread::sleep(crate::PACE);
                }
            });
            let faulting = scope.spawn(|| {
                fault();
                cluster.wait_ready();
            });
            wait::until("the fault to pass", || {
                dropped_everything |= read_all().1;
                faulting.is_finished()
            });
            stop.store(true, Relaxed);
        });
        writer.run("HELLO 3");
        let truth: HashMap<_, _> = keys.iter().map(|key| (key.clone(), writer.run(&format!("GET {key}")))).collect();
        wait::until("the copies to be true", || read_all().0 == truth);
        assert!(dropped_everything);
    }
}
