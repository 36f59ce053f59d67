//! Collections, scripts and refused requests stay inside the container's memory, however many threads a node has.

use ringcache_e2e::{local::LocalCluster, process::memory_bytes, wait};

use crate::{
    memory::{all_at_once, assert_within_container, figure},
    standalone,
    wire::Wire,
};

#[test]
fn a_cache_that_evicts_large_lists_stays_full() {
    let row = "y".repeat(1000);
    for threads in ["2", "8", "32"] {
        let (server, _ports) = standalone(&["--max-memory=64Mi", "--memory-limit=314Mi", "--threads", threads]);
        all_at_once(16, |client| {
            let mut wire = Wire::to(server.port);
            for turn in 0..30 {
                let key = format!("page:{client}:{turn}");
                assert_eq!(wire.call(&[&["RPUSH", &key][..], &[&*row; 1000]].concat()), ":1000");
            }
        });
        assert!(figure(&server, "used_memory") > 56 << 20, "the cache emptied itself with {threads} threads");
        assert_within_container(server.child.id(), 64);
    }
}

#[test]
fn scripts_that_each_go_to_their_limits_share_the_nodes_memory() {
    const HOLD: &str = "local t = {} for i = 1, 12 do t[i] = string.rep(string.char(i), 2^20) end return #t";
    const WRITE: &str =
        "local s = string.rep('x', 2^20) for i = 1, 20 do redis.call('SET', KEYS[1] .. i, s) end return 12";
    const EXCEED: &str = "local t = {} for i = 1, 100 do t[i] = string.rep(string.char(i), 2^20) end";
    for threads in ["8", "32"] {
        let (server, _ports) = standalone(&["--max-memory=32Mi", "--threads", threads]);
        all_at_once(33, |client| {
            let (source, expected) = [(HOLD, ":12"), (WRITE, ":12"), (EXCEED, "16 MiB of memory")][client % 3];
            // On a busy machine the last in line wait for their turn for longer than a request may.
            let call = || Wire::to(server.port).call(&["EVAL", source, "1", &format!("{{{client}}}")]);
            let reply =
                wait::until_ok("a turn", || Some(call()).filter(|it| !it.starts_with("-TRYAGAIN")).ok_or("none"));
            assert!(reply.ends_with(expected), "{reply}");
        });
        assert_within_container(server.child.id(), 32);
    }
}

#[test]
fn a_read_of_several_shards_that_is_too_large_is_refused_before_it_is_fetched() {
    let cluster = LocalCluster::start("shards: 3, replicasPerShard: 0, failoverTimeout: 20s");
    let (front, value) = (cluster.primary(0), "x".repeat(100_000));
    let (mut wire, keys) = (Wire::to(front.ports.plain), (0..2700).map(|n| n.to_string()).collect::<Vec<_>>());
    keys.iter().for_each(|key| assert_eq!(wire.call(&["SET", key, &value]), "+OK"));
    let peak = || memory_bytes(front.pid.unwrap(), "VmHWM") >> 20;
    let before = peak();
    let reply = wire.call(&[&["MGET".into()], &keys[..]].concat());
    assert!(reply.starts_with('-') && reply.contains("96 MiB"), "{reply:.100}");
    assert!(peak() < before + 48, "the node went from {before} to {} MiB", peak());
}
