//! Scripts, and work that spans shards.

mod across;
mod at_scale;

use std::thread;

pub use across::keys_in_two_shards;
use ringcache_e2e::{local::LocalCluster, wait};

use crate::{
    messages::{listener, payload},
    standalone,
    wire::{Wire, encode},
};

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn compare_with_redis(port: u16) {
    let (redis, _ports) = crate::real_redis();
    let scripts = lines(include_str!("scripts/language.txt")).map(|line| ["EVAL", line, "0"].map(String::from).into());
    let commands = lines(include_str!("scripts/data.txt")).map(|line| {
        line.split(if line.contains(" | ") { " | " } else { " " }).map(|word| word.replace("\\n", "\n")).collect()
    });
    let commands: Vec<Vec<String>> = scripts.chain(commands).collect();
    let mut differences = Vec::new();
    for protocol in ["HELLO 2", "HELLO 3"] {
        let mut wires = [Wire::to(redis.port), Wire::to(port)];
        for wire in &mut wires {
            wire.run(protocol);
            wire.expect(&[("FLUSHALL", "+OK")]);
            wire.write(&commands.iter().flat_map(|words| encode(words)).collect::<Vec<_>>());
        }
        for words in &commands {
            let [expected, actual] = wires.each_mut().map(Wire::reply);
            // Unlike Redis, ringcache says which command it does not know.
            if actual.replace(": 'nosuch'", "") != expected {
                differences.push(format!("{protocol}: {words:?}\n  Redis: {expected}\n  ours:  {actual}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn one_node_runs_scripts_as_redis_does() {
    let (server, _ports) = standalone(&[]);
    compare_with_redis(server.port);
}

#[test]
fn three_shards_run_scripts_as_redis_does() {
    let cluster = LocalCluster::start("shards: 3");
    compare_with_redis(cluster.primary(0).ports.plain);
    compare_with_redis(cluster.replicas(1)[0].ports.plain);
}

/// Loads a script, and gives its digest.
fn load(wire: &mut Wire, source: &str) -> String {
    wire.call(&["SCRIPT", "LOAD", source]).strip_prefix("$40 ").expect("a digest").into()
}

#[test]
fn a_script_is_atomic_and_outlives_a_failover_with_its_effects() {
    let cluster = LocalCluster::start("shards: 2");
    let ports: Vec<_> = cluster.nodes().iter().map(|node| node.ports.plain).collect();
    let count = "local n = (redis.call('get', KEYS[1]) or 0) + 1 redis.call('set', KEYS[1], n) return n";
    let digest = load(&mut Wire::to(ports[0]), count);
    thread::scope(|scope| {
        for &port in &ports {
            let (mut wire, line) = (Wire::to(port), format!("EVALSHA {digest} 1 counter"));
            scope.spawn(move || (0..250).for_each(|_| assert!(wire.run(&line).starts_with(':'))));
        }
    });
    assert!(cluster.nodes().iter().all(|node| across::slow_paths(node) == 0));

    let shard = across::shard_of(&cluster, "counter");
    let replica = cluster.replicas(shard).remove(0);
    cluster.wait_until_replicated(shard);
    cluster.fail_over(shard, |primary| primary.signal(ringcache_e2e::process::Signal::KILL));
    Wire::to(replica.ports.plain).expect(&[(&format!("EVALSHA {digest} 1 counter"), ":1001")]);
}

#[test]
fn a_stopped_script_leaves_nothing_behind() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0");
    let [here, there] = across::keys_in_two_shards(&cluster, "k");
    let mut wire = Wire::to(cluster.primary(0).ports.plain);
    wire.expect(&[(&format!("MSET {here} old {there} old"), "+OK")]);
    let write = "for _, key in ipairs(KEYS) do redis.call('set', key, 'new') end";
    for (ending, error) in [("while true do end", "time"), ("local s = 'x' while true do s = s .. s end", "memory")] {
        let source = format!("{write} {ending}");
        for keys in [&["1", &here][..], &["1", &there], &["2", &here, &there]] {
            let reply = wire.call(&[&["EVAL", &source], keys].concat());
            assert!(reply.starts_with("-ERR the script was stopped") && reply.contains(error), "{reply}");
        }
    }
    wire.expect(&[("MULTI", "+OK"), (&format!("SET {here} new"), "+QUEUED")]);
    wire.call(&["EVAL", "return string.rep('x', 2^40)", "1", &here]);
    assert_eq!(wire.run("EXEC").matches("the script was stopped").count(), 2);
    wire.expect(&[(&format!("MGET {here} {there}"), "*2 $3 old $3 old")]);
}

#[test]
fn other_threads_serve_while_a_script_runs() {
    let (server, _ports) = standalone(&["--threads=2"]);
    let (mut running, mut other) = (Wire::to(server.port), Wire::to(server.port));
    let mut waiting: Vec<_> = (0..200).map(|_| Wire::to(server.port)).collect();
    other.expect(&[("PING", "+PONG")]);
    let cpu_time = || ringcache_e2e::process::cpu_time(server.child.id()).as_millis();
    let before = cpu_time();
    running.write(&encode(&["EVAL", "redis.call('set', KEYS[1], 1) while true do end", "1", "busy"]));
    wait::until("the script to run", || cpu_time() > before + 100);
    // These wait for the script's key, as do the node's background jobs by the time the script has run a little more.
    waiting.iter_mut().for_each(|wire| wire.write(&encode(&["GET", "busy"])));
    wait::until("the script to go on", || cpu_time() > before + 700);
    other.expect(&[("INCR other", ":1")]);
    running.0.get_ref().set_nonblocking(true).unwrap();
    assert!(running.0.get_ref().peek(&mut [0]).is_err(), "the script ended before the other client was served");
}

#[test]
fn a_script_hears_of_the_whole_cache_and_of_the_command_that_it_got_wrong() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, failoverTimeout: 20s");
    let ([here, there], mut wire) = (keys_in_two_shards(&cluster, "k"), Wire::to(cluster.primary(0).ports.plain));
    wire.expect(&[(&format!("MSET {here} 1 {there} 1"), "+OK")]);
    let count = "for _, key in ipairs(KEYS) do server.call('get', key) end
        return server.call('INFO', 'keyspace'):match('keys=(%d+)')";
    for keys in [&["0"][..], &["1", &there], &["2", &here, &there]] {
        wait::until_equal("INFO to count both", "$1 2", || wire.call(&[&["EVAL", count], keys].concat()));
    }
    assert!(wire.call(&["EVAL", "return redis.call('XYZZY')", "0"]).contains("'XYZZY'"));
}

#[test]
fn the_messages_of_one_connections_scripts_keep_their_order_whichever_shards_run_them() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 20s");
    let keys = keys_in_two_shards(&cluster, "k");
    let mut listeners: Vec<_> = cluster.nodes().iter().map(|node| listener(node.ports.plain, "SUBSCRIBE c")).collect();
    let (mut wire, source) = (
        Wire::to(cluster.replicas(0)[0].ports.plain),
        "redis.call('incr', KEYS[1]) redis.call('publish', 'c', ARGV[1])",
    );
    (0..500).for_each(|n| assert_eq!(wire.call(&["EVAL", source, "1", &keys[n % 2], &n.to_string()]), "$-1"));
    for listener in &mut listeners {
        (0..500).for_each(|n| assert_eq!(payload(listener), n.to_string()));
    }
}
