//! Keys that may not be evicted, in a running server and in a cluster.

use redis::{Commands, Connection, RedisResult, Value};
use ringcache_e2e::{
    local::{LocalCluster, http},
    process::info,
    wait,
};

use crate::{standalone, wire::Wire};

fn run(connection: &mut Connection, line: &str) -> RedisResult<Value> {
    let mut words = line.split(' ');
    redis::cmd(words.next().unwrap()).arg(words.collect::<Vec<_>>()).query(connection)
}

#[test]
fn keys_with_no_ttl_stay_and_a_write_that_cannot_fit_is_refused() {
    let (server, _ports) = standalone(&["--max-memory", "1Mi", "--evict-only", "expiring", "--eviction", "adaptive"]);
    let (mut connection, value) = (server.connect(), "v".repeat(2000));
    assert_eq!(info(&mut connection, "maxmemory_policy"), "volatile-adaptive");
    run(&mut connection, "SET lock holder").unwrap();
    run(&mut connection, "SADD tag a b").unwrap();
    (0..1000).for_each(|n| connection.set_ex(format!("cached:{n}"), &value, 3600).unwrap());

    let kept = (0..1000).take_while(|n| connection.set::<_, _, ()>(format!("kept:{n}"), &value).is_ok()).count();
    assert!((490..520).contains(&kept), "{kept}");
    let keys: Vec<_> = (0..kept).map(|n| format!("kept:{n}")).chain(["lock".into(), "tag".into()]).collect();
    assert_eq!(connection.exists(&keys), Ok(kept + 2));
    assert!(info(&mut connection, "used_memory").parse::<u64>().unwrap() <= 1 << 20);

    let long = "v".repeat(4000);
    for line in [
        format!("SET new {long} EX 60"),
        format!("MSET new 1 lock {long}"),
        format!("APPEND lock {long}"),
        format!("SADD tag {long}"),
        format!("HSET new field {long}"),
        "SETRANGE lock 4000 x".into(),
        "SETBIT new 40000 1".into(),
        "COPY kept:0 new".into(),
    ] {
        assert_eq!(run(&mut connection, &line).unwrap_err().code(), Some("OOM"), "{line:.20}");
    }
    assert_eq!((connection.exists("new"), connection.get("lock")), (Ok(false), Ok("holder".to_owned())));

    let (overwrite, write) = (format!("SET kept:0 {value}"), format!("SET new {long}"));
    for line in [&overwrite, "SREM tag a", "RENAME kept:1 kept:x", "DEL kept:2", "EXPIRE kept:3 60", &write] {
        run(&mut connection, line).unwrap();
    }
}

#[test]
fn a_scale_in_waits_until_the_keys_that_may_not_be_evicted_will_fit() {
    let spec = |shards| format!("shards: {shards}, replicasPerShard: 0, maxMemory: 32Mi, evictOnly: Nothing");
    let (cluster, value) = (LocalCluster::start(&spec(3)), "v".repeat(100_000));
    let mut client = Wire::to(cluster.primary(0).ports.plain);
    let kept: Vec<_> =
        (0..1100).map(|n| format!("job:{n}")).filter(|key| client.call(&["SET", key, &value]) == "+OK").collect();

    // This brings the operator's figures up to date.
    assert_eq!(http().post(cluster.url("/admin/health-check")).send_empty().unwrap().status(), 200);
    cluster.edit(&spec(1));
    wait::until("the scale-in to be held", || cluster.status().to_string().contains("DataWillNotFit"));
    cluster.wait_for_log("so no slot will move", 1);

    kept[200..].iter().for_each(|key| client.expect(&[(&format!("DEL {key}"), ":1")]));
    cluster.wait_ready();
    client.expect(&[("DBSIZE", ":200")]);
}
