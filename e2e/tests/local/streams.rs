//! Streams and HyperLogLogs, where random commands beside Redis cannot judge them.

use ringcache_e2e::{local::LocalCluster, process::Signal, wait};
use tempfile::TempDir;

use crate::{real_redis, scripts::keys_in_two_shards, standalone, wire::Wire};

const READS: [&str; 3] = ["XINFO STREAM @ FULL COUNT 0", "XREVRANGE @ + - COUNT 3", "XPENDING @ g"];

/// The first streams have many blocks.
fn fill(wire: &mut Wire) {
    for (key, entries) in (0..20).map(|at| (format!("s{at}"), if at < 4 { 1500 } else { at - 4 })) {
        let add =
            "for n = 1, ARGV[1] do redis.call('XADD', KEYS[1], '*', 'job', n, 'f' .. n % 20, string.rep('x', n)) end";
        assert_eq!(wire.call(&["EVAL", add, "1", &key, &entries.to_string()]), "$-1");
        for line in [
            "XGROUP CREATE @ g 0 MKSTREAM",
            "XREADGROUP GROUP g ann COUNT 700 STREAMS @ >",
            "XTRIM @ MAXLEN 1234",
            "XAUTOCLAIM @ g bob 0 0 COUNT 30",
        ] {
            assert!(!wire.run(&line.replace('@', &key)).starts_with('-'), "{line}");
        }
    }
}

fn contents(wire: &mut Wire) -> Vec<String> {
    (0..20).flat_map(|at| READS.map(|read| read.replace('@', &format!("s{at}")))).map(|read| wire.run(&read)).collect()
}

#[test]
fn streams_stay_whole_through_a_move_and_a_failover_and_ids_keep_growing() {
    let cluster = LocalCluster::start("shards: 1");
    let mut wire = Wire::to(cluster.replicas(0)[0].ports.plain);
    fill(&mut wire);
    // This is what a primary with a clock far ahead would leave.
    wire.expect(&[("XADD ahead MAXLEN 0 4102444800000-7 f v", "$15 4102444800000-7")]);
    let before = contents(&mut wire);
    cluster.edit("shards: 2");
    wait::until("two shards", || cluster.is_ready().is_ok() && cluster.ring().shards.len() == 2);
    for shard in 0..2 {
        cluster.wait_until_replicated(shard);
        cluster.fail_over(shard, |primary| primary.signal(Signal::KILL));
        cluster.wait_ready();
    }
    assert!(contents(&mut wire) == before);
    wire.expect(&[("XADD ahead * f v", "$15 4102444800000-8")]);
}

#[test]
fn streams_stay_whole_through_a_restart() {
    let folder = TempDir::new().unwrap();
    let flags = ["--data-dir", folder.path().to_str().unwrap()];
    let (server, _ports) = standalone(&flags);
    let mut wire = Wire::to(server.port);
    fill(&mut wire);
    let before = contents(&mut wire);
    wire.expect(&[("SAVE", "+OK")]);
    drop(server);
    let (server, _ports) = standalone(&flags);
    assert!(contents(&mut Wire::to(server.port)) == before);
}

#[test]
fn a_cache_that_evicts_nothing_refuses_what_does_not_fit_and_can_still_be_worked_off() {
    let (server, _ports) = standalone(&["--max-memory=4Mi", "--evict-only=nothing"]);
    let (mut wire, job) = (Wire::to(server.port), "x".repeat(1000));
    wire.expect(&[("SET brief 1 EX 1000", "+OK"), ("XGROUP CREATE jobs g 0 MKSTREAM", "+OK")]);
    let added = (0..10_000).take_while(|_| !wire.call(&["XADD", "jobs", "*", "job", &job]).starts_with("-OOM")).count();
    assert!((3000..4200).contains(&added), "{added}");
    assert!(wire.run("XREADGROUP GROUP g c STREAMS jobs >").contains(&format!("*{added} ")));
    wire.expect(&[
        ("XLEN jobs", &format!(":{added}")),
        ("GET brief", "$1 1"),
        ("XTRIM jobs MAXLEN 0", &format!(":{added}")),
    ]);
    assert!(wire.call(&["XADD", "jobs", "*", "job", &job]).starts_with('$'));
}

#[test]
fn entries_that_nobody_acknowledges_do_not_grow_a_shard_that_evicts_nothing_without_end() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, maxMemory: 1Mi, evictOnly: Nothing");
    let (mut wire, consumer) = (Wire::to(cluster.primary(0).ports.plain), "c".repeat(2000));
    let [here, there] = keys_in_two_shards(&cluster, "jobs");
    for key in [&here, &there] {
        wire.expect(&[(&format!("XGROUP CREATE {key} g 0 MKSTREAM"), "+OK")]);
        (1..=1000).for_each(|id| assert!(wire.run(&format!("XADD {key} {id}-0 job 1")).starts_with('$')));
    }
    let read = |streams: &str| format!("XREADGROUP GROUP g {consumer} COUNT 100 STREAMS {streams}");
    let (one, both) = (read(&format!("{there} >")), read(&format!("{here} {there} > >")));
    let served = (0..10).take_while(|_| !wire.run(&one).starts_with("-OOM")).count();
    assert!((3..=5).contains(&served), "{served} reads of 200 kB each");
    wire.expect(&[(&both, "-OOM"), (&format!("XPENDING {here} g"), "*4 :0 $-1 $-1 *-1")]);
    let ids: Vec<_> = (1..=100).map(|id| format!("{id}-0")).collect();
    wire.expect(&[(&format!("XACK {there} g {}", ids.join(" ")), ":100")]);
    assert!(wire.run(&both).starts_with("*2 "));
}

#[test]
fn a_hyperloglog_has_the_bytes_and_the_count_of_redis_at_every_size() {
    let ((redis, _ports), (ours, _our_ports)) = (real_redis(), standalone(&[]));
    let mut wires = [redis.port, ours.port].map(Wire::to);
    for size in (0..18).map(|power| 1 << power) {
        let add: Vec<_> = ["PFADD".into(), "seen".into()]
            .into_iter()
            .chain((size..2 * size).map(|it| format!("user:{it}")))
            .collect();
        let [expected, actual] = wires.each_mut().map(|wire| {
            let added = wire.call(&add);
            (
                added,
                ["GETRANGE seen 0 7", "GETRANGE seen 16 -1", "PFCOUNT seen", "PFMERGE all seen", "PFCOUNT all"]
                    .map(|line| wire.run(line)),
            )
        });
        assert!(actual == expected, "with {size} more");
    }
}
