//! Work across shards with large values, many keys, many clients and full shards.

use std::{sync::Barrier, thread};

use ringcache_e2e::{
    local::{LocalCluster, http},
    process::cpu_time,
    wait,
};

use super::across::keys_in_two_shards;
use crate::wire::{Wire, encode};

const TWO_SHARDS: &str = "shards: 2, replicasPerShard: 0, failoverTimeout: 20s";

#[test]
fn one_element_leaves_a_list_that_is_larger_than_any_request_and_the_rest_is_renamed_after_it() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, failoverTimeout: 20s");
    let ([here, there], mut wire) = (keys_in_two_shards(&cluster, "list"), Wire::to(cluster.primary(0).ports.plain));
    let element = "x".repeat(100_000);
    (1..=1100).for_each(|length| assert_eq!(wire.call(&["RPUSH", &here, &element]), format!(":{length}")));
    wire.expect(&[(&format!("RPUSH {here} last"), ":1101"), (&format!("LMOVE {here} {there} RIGHT LEFT"), "$4 last")]);
    wire.expect(&[(&format!("RENAME {here} {there}"), "+OK"), (&format!("LLEN {there}"), ":1100"), ("DBSIZE", ":1")]);
    cluster.wait_until_replicated(1);
    assert!(cluster.replicas(1)[0].info("db0").starts_with("keys=1,"));
}

#[test]
fn many_clients_each_take_an_id_and_store_under_it_and_the_keys_are_named_for_a_hash_tag() {
    const ORDER: &str = "local id = redis.call('INCR', KEYS[1]) redis.call('SET', 'order:' .. id, id) return id";
    let cluster = LocalCluster::start("shards: 3, replicasPerShard: 0, failoverTimeout: 20s");
    let (nodes, start) = (cluster.nodes(), Barrier::new(50));
    thread::scope(|scope| {
        for node in nodes.iter().cycle().take(50) {
            let (mut wire, start) = (Wire::to(node.ports.plain), &start);
            scope.spawn(move || {
                start.wait();
                for reply in (0..22).map(|_| wire.call(&["EVAL", ORDER, "1", "next-id"])) {
                    assert!(reply.starts_with(':'), "{reply}");
                }
            });
        }
    });
    let sum =
        "local sum = 0 for id = 1, redis.call('GET', KEYS[1]) do sum = sum + redis.call('GET', 'order:' .. id) end
        return sum";
    assert_eq!(Wire::to(nodes[0].ports.plain).call(&["EVAL", sum, "1", "next-id"]), format!(":{}", 1100 * 1101 / 2));

    let url = format!("http://127.0.0.1:{}/cluster/cross-shard", nodes[1].ports.http);
    wait::until_equal("the keys to be named", serde_json::json!(["next-id", "order:*"]), || {
        let body = http().get(&url).call().unwrap().body_mut().read_to_string().unwrap();
        serde_json::from_str::<serde_json::Value>(&body).unwrap()["groups"][0]["keys"].take()
    });
}

#[test]
fn full_shards_that_may_not_evict_refuse_work_across_them() {
    let cluster = LocalCluster::start(&format!("{TWO_SHARDS}, maxMemory: 8Mi, evictOnly: Expiring"));
    let (mut wire, value) = (Wire::to(cluster.primary(0).ports.plain), "x".repeat(100_000));
    let [full_here, full_there] = keys_in_two_shards(&cluster, "tag");
    for tag in [&full_here, &full_there] {
        let refusal = (0..).map(|n| wire.call(&["SET", &format!("{{{tag}}}{n}"), &value])).find(|reply| reply != "+OK");
        assert!(refusal.is_some_and(|reply| reply.starts_with("-OOM")));
    }
    let (keys, [here, there]) = (wire.run("DBSIZE"), keys_in_two_shards(&cluster, "new"));
    let script = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('SET', KEYS[2], ARGV[1])";
    for words in [
        &["EVAL", script, "2", &here, &there, &value][..],
        &["MSETNX", &here, &value, &there, &value],
        &["COPY", &format!("{{{full_here}}}0"), &there],
    ] {
        let reply = wire.call(words);
        assert!(reply.starts_with("-OOM"), "{}: {reply}", words[0]);
    }
    assert_eq!(wire.run("DBSIZE"), keys);
}

#[test]
fn a_slow_script_does_not_hold_up_other_clients_that_are_forwarded_to_its_node() {
    let cluster = LocalCluster::start(TWO_SHARDS);
    let (port, primary) = (cluster.primary(0).ports.plain, cluster.primary(1).pid.unwrap());
    let [[_, busy], [_, other]] = ["busy", "other"].map(|prefix| keys_in_two_shards(&cluster, prefix));
    let (mut slow, before) = (Wire::to(port), cpu_time(primary).as_millis());
    slow.write(&encode(&["EVAL", "while true do end", "1", &busy]));
    wait::until("the script to run", || cpu_time(primary).as_millis() > before + 200);
    Wire::to(port).expect(&[(&format!("INCR {other}"), ":1")]);
    slow.0.get_ref().set_nonblocking(true).unwrap();
    assert!(slow.0.get_ref().peek(&mut [0]).is_err(), "the script ended before the other client was served");
}

#[test]
fn a_pipeline_that_makes_progress_may_take_longer_than_a_request_waits() {
    // A request waits 3 s here, and the pipeline is sized to take about 5.
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, failoverTimeout: 500ms");
    let ([_, there], mut wire) = (keys_in_two_shards(&cluster, "k"), Wire::to(cluster.primary(0).ports.plain));
    let (request, started) =
        (encode(&["EVAL", "for n = 1, 300000 do end return 1", "1", &there]), std::time::Instant::now());
    assert_eq!(wire.call(&["EVAL", "for n = 1, 300000 do end return 1", "1", &there]), ":1");
    let count = (5.0 / started.elapsed().as_secs_f64()).clamp(50.0, 5000.0) as usize;
    wire.write(&request.repeat(count));
    (0..count).for_each(|_| assert_eq!(wire.reply(), ":1"));
}
