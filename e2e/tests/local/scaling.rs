//! Moving slots under load.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use ringcache_e2e::{
    checker::Checker,
    data,
    local::{LocalCluster, http},
    process::{self, Signal},
    wait,
};
use ringcache_topology::{Ring, Settings, Slot};
use serde_json::{Value, json};

use crate::{KEYS, PACE, wire::Wire};

/// Slow enough for a test to act in the middle of a move.
const SLOWLY: &str = "rebalance: {maxBandwidth: 256Ki}";

fn assert_on_the_ring(cluster: &LocalCluster, shards: u16) {
    cluster.wait_ready();
    let owned: Vec<_> = cluster.ring().shards.into_iter().map(|shard| shard.slots).collect();
    assert_eq!(owned, Ring::new(shards, 150).assignment());
    // Keys that have moved away are dropped, also by the replicas.
    for shard in 0..shards.into() {
        for node in cluster.replicas(shard).into_iter().chain([cluster.primary(shard)]) {
            wait::until("stray keys to go", || {
                node.info("db0").starts_with(&format!("keys={},", cluster.key_counts()[shard]))
            });
        }
    }
}

#[test]
fn clients_on_both_ports_notice_nothing_from_3_to_6_to_2_shards() {
    let cluster = LocalCluster::start("shards: 3");
    for shard in 0..3 {
        if cluster.primary(shard).name.ends_with("-0") {
            cluster.fail_over(shard, |primary| primary.signal(Signal::TERM));
        }
    }
    cluster.wait_ready();
    let checker = Checker::start(&cluster.replicas(0)[0].both_ports(), KEYS, PACE);
    for shards in [6, 2] {
        cluster.edit(&format!("shards: {shards}"));
        checker.wait_for_traffic();
        cluster.wait_ready();
    }
    checker.finish().assert_flawless();
    assert_on_the_ring(&cluster, 2);
    assert_eq!(cluster.nodes().len(), 4);
}

#[test]
fn a_move_survives_the_death_of_its_source_and_its_target_and_a_change_of_mind() {
    let spec = |shards, rest| format!("shards: {shards}, replicasPerShard: 2, writeConcern: Quorum, {rest}");
    let cluster = LocalCluster::start(&spec(1, ""));
    let checker = Checker::start(&cluster.replicas(0)[0].target(), KEYS, PACE);
    cluster.edit(&spec(3, SLOWLY));
    for victim in [0, 1] {
        wait::until("a move between whole shards", || {
            !cluster.ring().moves.is_empty() && cluster.status()["shards"][victim]["inSyncReplicas"] == 2
        });
        cluster.fail_over(victim, |primary| primary.signal(Signal::KILL));
    }
    wait::until("a move", || !cluster.ring().moves.is_empty());
    cluster.edit(&spec(2, ""));
    cluster.wait_ready();
    checker.finish().assert_nothing_lost();
    assert_on_the_ring(&cluster, 2);
}

#[test]
fn a_sealed_batch_is_served_while_the_operator_is_frozen() {
    let cluster = LocalCluster::start("shards: 1");
    let (source, operator) = (cluster.primary(0), cluster.operator.id());
    let checker = Checker::start(&source.target(), KEYS, PACE);
    let info_at = |port: u64| -> Value {
        let mut response = http().get(format!("http://127.0.0.1:{port}/cluster/info")).call().unwrap();
        serde_json::from_reader(response.body_mut().as_reader()).unwrap()
    };
    let info = || info_at(source.ports.http.into());
    let is_sealing = |info: &Value| info["moves"][0]["phase"] == "Sealing";
    let settings: Settings = serde_json::from_value(info()["settings"].take()).unwrap();
    // A seal lasts for milliseconds, so the operator is stopped again and again until it is caught in one.
    let (mut shards, mut caught, mut unsealed_at) = (1, Value::Null, Instant::now());
    wait::until("the operator to be stopped during a seal", || {
        if cluster.is_ready().is_ok() {
            shards = 3 - shards;
            cluster.edit(&format!("shards: {shards}"));
        }
        (0..50).any(|_| {
            process::signal(operator, Signal::STOP);
            let asked_at = Instant::now();
            caught = info();
            if !is_sealing(&caught) {
                unsealed_at = asked_at;
            }
            // The nodes may have finished an older seal already, and `caught` has to show the slots before they move.
            let is_fresh = unsealed_at.elapsed() < Duration::from_millis(settings.seal_ms() / 2);
            let sealed = is_sealing(&caught) && is_fresh && (0..2).all(|_| is_sealing(&info()));
            if !sealed {
                process::signal(operator, Signal::CONT);
                std::thread::sleep(Duration::from_millis(1));
            }
            sealed
        })
    });

    // Some sixty of these keys are in the batch, and a write that stayed held would get an error.
    let mut connection = source.connect();
    data::strings(&mut connection, "while frozen:", 2000);
    // A node lists a move until the operator records it, so it is the slots' owner that shows that the move has ended.
    let batch = &caught["moves"][0];
    let shard = |info: &Value, end: &str| {
        info["shards"].as_array().unwrap().iter().find(|shard| shard["id"] == batch[end]).unwrap().clone()
    };
    let slots = |of: &Value| of["slots"].as_u64().unwrap();
    for end in ["from", "to"] {
        let port = shard(&caught, end)["primary"]["ports"]["http"].as_u64().unwrap();
        let moved = slots(&shard(&caught, "to")) + slots(batch);
        wait::until_equal("the move to end without the operator", moved, || slots(&shard(&info_at(port), "to")));
    }
    checker.wait_for_traffic();
    process::signal(operator, Signal::CONT);
    cluster.wait_ready();
    wait::until_equal("the operator to record the move", json!([]), || info()["moves"].take());
    checker.finish().assert_flawless();
    assert_on_the_ring(&cluster, shards);
    assert_eq!(data::query::<Vec<String>>(&mut connection, "KEYS while?frozen:*").len(), 2000);
}

#[test]
fn a_scan_misses_nothing_and_a_watch_aborts_across_a_move_and_a_failover() {
    let cluster = LocalCluster::start("shards: 2");
    let mut wire = Wire::to(cluster.replicas(0)[0].ports.plain);
    let keys: BTreeSet<String> = (0..3000).map(|n| format!("key:{n}")).collect();
    assert_eq!(
        wire.call(&["MSET"].into_iter().chain(keys.iter().flat_map(|key| [key, "v"])).collect::<Vec<_>>()),
        "+OK"
    );
    let ring = Ring::new(3, 150);
    let moving = keys.iter().find(|key| ring.owner(Slot::of(key.as_bytes())).0 == 2).unwrap();
    let mut watcher = Wire::to(cluster.replicas(0)[0].ports.plain);
    watcher.expect(&[(&format!("WATCH {moving}"), "+OK")]);

    let (mut seen, mut cursor) = (Vec::new(), "0".to_owned());
    for page in 0.. {
        match page {
            2 => cluster.edit(&format!("shards: 3, {SLOWLY}")),
            4 => wait::until("some slots to move", || {
                cluster.ring().shards.get(2).is_some_and(|it| !it.slots.is_empty())
            }),
            6 => drop(cluster.fail_over(1, |primary| primary.signal(Signal::TERM))),
            8 => cluster.wait_ready(),
            _ => {}
        }
        let reply = wire.run(&format!("SCAN {cursor} COUNT 200 MATCH key:* TYPE string"));
        cursor = reply.split(' ').nth(2).unwrap().into();
        seen.extend(reply.split(' ').filter(|word| word.starts_with("key:")).map(String::from));
        if cursor == "0" {
            assert!(page > 8);
            break;
        }
    }
    seen.sort();
    assert_eq!(seen, Vec::from_iter(keys.iter().cloned()));
    watcher.expect(&[("MULTI", "+OK"), (&format!("SET {moving} changed"), "+QUEUED"), ("EXEC", "*-1")]);
}

#[test]
fn transactions_stay_whole_while_their_slots_move() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 0");
    let mut wire = Wire::to(cluster.primary(0).ports.plain);
    let mut counts = [0; 200];
    for shards in [4, 1] {
        cluster.edit(&format!("shards: {shards}, replicasPerShard: 0"));
        wait::until("the rebalance", || {
            for (tag, count) in counts.iter_mut().enumerate() {
                *count += 1;
                wire.write(format!("MULTI\nINCR {{{tag}}}a\nINCR {{{tag}}}b\nEXEC\n").as_bytes());
                assert_eq!([(); 4].map(|()| wire.reply())[3], format!("*2 :{count} :{count}"));
            }
            wire.expect(&[("DBSIZE", ":400")]);
            cluster.is_ready().is_ok()
        });
    }
}

#[test]
fn data_that_will_not_fit_is_announced_and_evicted() {
    let cluster = LocalCluster::start("shards: 2, maxMemory: 4Mi");
    let mut wire = Wire::to(cluster.primary(0).ports.plain);
    (0..1000u32).for_each(|n| assert_eq!(wire.call(&[&b"SET"[..], &n.to_be_bytes(), &[0; 10_000]]), "+OK"));
    let admin = |method: &str, route| {
        http().run(ureq::http::Request::builder().method(method).uri(cluster.url(route)).body("").unwrap()).unwrap()
    };
    // The operator's figures are from the nodes' last reports, which a change of spec makes fresh.
    cluster.edit("shards: 2, maxMemory: 4Mi, maxEntries: 100000");
    cluster.wait_ready();

    assert_eq!(admin("DELETE", "/admin/node").status(), 202);
    assert_on_the_ring(&cluster, 1);
    assert!(cluster.log().contains("the rest will be evicted"));
    let used: u64 = cluster.primary(0).info("used_memory").parse().unwrap();
    assert!((3 << 20..=4 << 20).contains(&used), "{used}");
    assert_eq!(admin("DELETE", "/admin/node").status(), 422);
    assert!(
        admin("POST", "/admin/health-check").body_mut().read_to_string().unwrap().starts_with(r#"{"healthy":true"#)
    );
}

#[test]
fn a_value_at_the_size_limit_moves_without_a_failover() {
    let cluster = LocalCluster::start("shards: 1");
    let ring = Ring::new(2, 150);
    let key = (0..).map(|n| format!("k{n}")).find(|key| ring.owner(Slot::of(key.as_bytes())).0 == 1).unwrap();
    let (mut connection, value) = (cluster.primary(0).connect(), vec![7u8; 64 << 20]);
    redis::cmd("SET").arg(&key).arg(&value).exec(&mut connection).unwrap();
    cluster.edit("shards: 2");
    cluster.wait_ready();
    assert_eq!(cluster.key_counts(), [0, 1]);
    assert!(redis::cmd("GET").arg(&key).query::<Vec<u8>>(&mut connection).unwrap() == value);
    assert!(!cluster.log().contains("PrimaryLost"));
}

#[test]
fn a_move_ends_although_a_large_list_keeps_being_replaced() {
    let spec = |shards| format!("shards: {shards}, replicasPerShard: 0, rebalance: {{maxBandwidth: 1Mi}}");
    let (cluster, parts) = (LocalCluster::start(&spec(1)), Ring::new(2, 150).assignment());
    let [draft, live] = [0, 1].map(|shard| {
        (0..).map(|n| format!("k{n}")).find(|key| parts[shard].contains(Slot::of(key.as_bytes()))).unwrap()
    });
    let (mut wire, row) = (Wire::to(cluster.primary(0).ports.plain), "x".repeat(4096));
    let mut publish = || {
        assert_eq!(wire.call(&[&["RPUSH", &draft][..], &[&*row; 512]].concat()), ":512");
        wire.expect(&[(&format!("RENAME {draft} {live}"), "+OK"), (&format!("LLEN {live}"), ":512")]);
    };
    publish();
    cluster.edit(&spec(2));
    wait::until("the move to end", || {
        publish();
        cluster.is_ready().is_ok() && cluster.ring().shards.len() == 2
    });
    assert_eq!(cluster.key_counts(), [0, 1]);
}
