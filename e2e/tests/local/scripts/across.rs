//! Work across shards while other clients work too, slots move and nodes die.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use ringcache_e2e::{
    local::{LocalCluster, Node, http},
    process::{self, Signal},
    wait,
};
use ringcache_topology::Slot;

use crate::wire::{Wire, encode};

const TRANSFER: &str = "redis.call('decr', KEYS[1]) return redis.call('incr', KEYS[2])";

pub fn shard_of(cluster: &LocalCluster, key: &str) -> usize {
    cluster.ring().shards.iter().position(|shard| shard.slots.contains(Slot::of(key.as_bytes()))).unwrap()
}

/// A key of the first shard, and one of the second.
pub fn keys_in_two_shards(cluster: &LocalCluster, prefix: &str) -> [String; 2] {
    [0, 1].map(|shard| (0..).map(|n| format!("{prefix}{n}")).find(|key| shard_of(cluster, key) == shard).unwrap())
}

pub fn slow_paths(node: &Node) -> u64 {
    let url = format!("http://127.0.0.1:{}/metrics", node.ports.metrics);
    let text = http().get(url).call().unwrap().body_mut().read_to_string().unwrap();
    let line = text.lines().find(|line| line.starts_with("cache_cross_shard_operations_total")).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// The strings of an array reply, as numbers.
fn numbers(reply: &str) -> Vec<i64> {
    assert!(reply.starts_with('*'), "{reply}");
    reply.split(' ').filter_map(|word| word.parse().ok()).collect()
}

/// Clients that each repeat a step until the test ends.
#[derive(Default)]
struct Load {
    ended: AtomicBool,
    steps: AtomicUsize,
    failed: AtomicBool,
}

/// Sets a flag when it is dropped, so that a panic in one thread does not leave the others running.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Load {
    fn repeat(&self, port: u16, mut step: impl FnMut(&mut Wire, usize)) {
        let (mut wire, _failed) = (Wire::to(port), SetOnDrop(&self.failed));
        for round in (0..).take_while(|_| !self.ended.load(Relaxed)) {
            step(&mut wire, round);
            self.steps.fetch_add(1, Relaxed);
        }
    }

    fn wait_for_steps(&self, count: usize) {
        let goal = self.steps.load(Relaxed) + count;
        wait::until("the clients to go on", || self.steps.load(Relaxed) >= goal || self.failed.load(Relaxed));
    }
}

#[test]
fn nobody_sees_work_half_done_even_while_slots_move() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 10s");
    let [first, second] = [0, 1].map(|shard| cluster.primary(shard).ports.plain);
    let accounts: Vec<String> = (0..12).map(|n| format!("account{n}")).collect();
    let ([here, there], all) = (keys_in_two_shards(&cluster, "token"), accounts.join(" "));
    let pair = |round: usize, stride: usize| (&accounts[round * stride % 12], &accounts[(round * stride + 5) % 12]);
    Wire::to(first).expect(&[(&format!("SET {here} 7"), "+OK")]);

    let load = Load::default();
    thread::scope(|scope| {
        let _end = SetOnDrop(&load.ended);
        let transfer = |stride| {
            move |wire: &mut Wire, round| {
                let (from, to) = pair(round, stride);
                let reply = wire.call(&["EVAL", TRANSFER, "2", from, to]);
                assert!(reply.starts_with(':'), "{reply}");
            }
        };
        let watched_transfer = |wire: &mut Wire, round| {
            let (from, to) = pair(round, 7);
            wire.expect(&[(&format!("WATCH {from} {to}"), "+OK")]);
            let [had, has] = [from, to].map(|key| numbers(&wire.run(&format!("MGET {key}"))).pop().unwrap_or(0));
            let write = format!("MSET {from} {} {to} {}", had - 3, has + 3);
            wire.expect(&[("MULTI", "+OK"), (&write, "+QUEUED")]);
            let reply = wire.run("EXEC");
            assert!(reply == "*1 +OK" || reply == "*-1", "{reply}");
        };
        let rename = |wire: &mut Wire, _| {
            wire.expect(&[(&format!("RENAME {here} {there}"), "+OK"), (&format!("RENAME {there} {here}"), "+OK")]);
        };
        let audit = |wire: &mut Wire, _| {
            assert_eq!(numbers(&wire.run(&format!("MGET {all}"))).iter().sum::<i64>(), 0);
            wire.expect(&[(&format!("EXISTS {here} {there}"), ":1"), ("MULTI", "+OK")]);
            wire.expect(&[(&format!("GET {here}"), "+QUEUED"), (&format!("GET {there}"), "+QUEUED")]);
            assert_eq!(numbers(&wire.run("EXEC")), [7]);
        };
        let load = &load;
        scope.spawn(move || load.repeat(first, transfer(1)));
        scope.spawn(move || load.repeat(second, transfer(11)));
        scope.spawn(move || load.repeat(second, watched_transfer));
        scope.spawn(move || load.repeat(first, rename));
        scope.spawn(move || load.repeat(second, audit));

        load.wait_for_steps(1000);
        cluster.edit("shards: 3, replicasPerShard: 1, failoverTimeout: 10s");
        wait::until("the third shard's slots", || cluster.ring().shards.get(2).is_some_and(|it| it.slots.len() > 5000));
        load.wait_for_steps(300);
    });
    assert_eq!(numbers(&Wire::to(first).run(&format!("MGET {all}"))).iter().sum::<i64>(), 0);
    assert!(slow_paths(&cluster.primary(0)) + slow_paths(&cluster.primary(1)) > 0);
}

#[test]
fn a_rename_happens_once_and_whole_when_a_primary_dies_or_hands_over() {
    let cluster = LocalCluster::start("shards: 3, replicasPerShard: 2, writeConcern: Quorum");
    let port = cluster.primary(2).ports.plain;
    let pairs: Vec<_> = ["a", "b", "c", "d"].map(|prefix| keys_in_two_shards(&cluster, prefix)).into();
    pairs.iter().for_each(|[here, _]| Wire::to(port).expect(&[(&format!("SET {here} 7"), "+OK")]));
    cluster.wait_until_replicated(0);

    let load = Load::default();
    thread::scope(|scope| {
        let _end = SetOnDrop(&load.ended);
        for [here, there] in &pairs {
            let step = move |wire: &mut Wire, round: usize| {
                let (from, to) = if round.is_multiple_of(2) { (here, there) } else { (there, here) };
                wire.expect(&[(&format!("RENAME {from} {to}"), "+OK"), (&format!("MGET {from} {to}"), "*2 $-1 $1 7")]);
            };
            let load = &load;
            scope.spawn(move || load.repeat(port, step));
        }
        for (shard, signal) in [(0, Signal::KILL), (1, Signal::KILL), (0, Signal::TERM), (1, Signal::TERM)] {
            load.wait_for_steps(100);
            cluster.fail_over(shard, |primary| primary.signal(signal));
            cluster.wait_ready();
        }
        load.wait_for_steps(100);
    });
}

#[test]
fn keys_are_free_again_when_the_leader_of_their_work_is_lost() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, failoverTimeout: 4s");
    let ([here, there], [neighbour, _]) = (keys_in_two_shards(&cluster, "k"), keys_in_two_shards(&cluster, "n"));
    let (leader, mut other) = (cluster.primary(1), Wire::to(cluster.primary(0).ports.plain));
    let cpu_time = || process::cpu_time(leader.pid.unwrap()).as_millis();
    let (mut doomed, before) = (Wire::to(leader.ports.plain), cpu_time());
    let endless = "redis.call('mset', KEYS[1], 5, KEYS[2], 5) while true do end";
    doomed.write(&encode(&["EVAL", endless, "2", &there, &here]));
    wait::until("the script to run", || cpu_time() > before + 200);
    leader.signal(Signal::KILL);

    let mut waiting = Wire::to(cluster.primary(0).ports.plain);
    waiting.write(&encode(&["INCR", &here]));
    other.expect(&[(&format!("INCR {neighbour}"), ":1")]);
    assert_eq!(waiting.reply(), ":1");
    other.expect(&[(&format!("RENAME {here} {there}"), "+OK"), (&format!("GET {there}"), "$1 1")]);
}

#[test]
fn stopping_the_node_that_clients_are_connected_to_tears_nothing() {
    const CLIENTS: usize = 16;
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 10s");
    let pairs: Vec<_> = (0..CLIENTS).map(|n| keys_in_two_shards(&cluster, &format!("account{n}:"))).collect();
    // The second key is emptied into the first and removed, or the other way round, so the shards commit in turn.
    let empty_into_other = "local from, to = KEYS[1], KEYS[2]
        if redis.call('EXISTS', from) == 0 then from, to = to, from end
        redis.call('INCRBY', to, redis.call('GET', from)) return redis.call('DEL', from)";
    let mut auditor = Wire::to(cluster.primary(0).ports.plain);
    pairs.iter().for_each(|[first, _]| assert_eq!(auditor.call(&["SET", first, "100"]), "+OK"));

    for _ in 0..4 {
        let (replica, transfers) = (cluster.replicas(1).remove(0), AtomicUsize::new(0));
        thread::scope(|scope| {
            for pair in &pairs {
                let (mut connection, transfers) =
                    (process::connect("127.0.0.1", replica.ports.plain).unwrap(), &transfers);
                scope.spawn(move || {
                    while redis::cmd("EVAL").arg(empty_into_other).arg(2).arg(pair).exec(&mut connection).is_ok() {
                        transfers.fetch_add(1, Relaxed);
                    }
                });
            }
            wait::until("the clients to be busy", || transfers.load(Relaxed) > 10 * CLIENTS);
            replica.signal(Signal::TERM);
        });
        for [first, second] in &pairs {
            assert_eq!(numbers(&auditor.run(&format!("MGET {first} {second}"))), [100]);
        }
        wait::until("its successor", || cluster.node(&replica.name).pid.is_some_and(|pid| Some(pid) != replica.pid));
        cluster.wait_ready();
    }
}
