//! Keys that may not be evicted, in a running server and in a cluster.

use redis::{Commands, Connection, RedisResult, Value};
use ringcache_e2e::{
    local::{LocalCluster, http},
    process::{Signal, info},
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

/// The ways in which queue libraries take a job, each with the key `from`, the key `to` and the job `$`.
const WAYS_TO_TAKE: [&[&str]; 4] = [
    &["EVAL|redis.call('LPOP', KEYS[1]) return redis.call('RPUSH', KEYS[2], ARGV[1])|2|from|to|$"],
    &["MULTI", "LPOP|from", "RPUSH|to|$", "EXEC"],
    &["WATCH|from", "MULTI", "LPOP|from", "RPUSH|to|$", "EXEC"],
    &["LMOVE|from|to|LEFT|RIGHT"],
];

/// Gives the last reply.
fn send(client: &mut Wire, requests: &[&str], [from, to, job]: [&str; 3]) -> String {
    let fill = |word| [("from", from), ("to", to), ("$", job)].iter().find(|it| it.0 == word).map_or(word, |it| it.1);
    let replies = requests.iter().map(|request| client.call(&request.split('|').map(fill).collect::<Vec<_>>()));
    replies.reduce(|_, last| last).unwrap()
}

#[test]
fn a_full_cache_lets_workers_take_jobs_and_never_does_half_of_a_script_or_a_transaction() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 1, maxMemory: 4Mi, evictOnly: Nothing");
    let (mut client, job) = (Wire::to(cluster.primary(0).ports.plain), "j".repeat(2000));
    let [here, there] = crate::scripts::keys_in_two_shards(&cluster, "tag").map(|tag| format!("{{{tag}}}"));
    let (waiting, note) = (format!("{here}waiting"), format!("{here}note"));
    (0..100).for_each(|_| assert!(client.call(&["RPUSH", &waiting, &job]).starts_with(':')));
    for tag in [&here, &there] {
        assert!((0..).any(|n| client.call(&["SET", &format!("{tag}{n}"), &job]).starts_with("-OOM")));
    }
    for taken in [format!("{here}taken"), format!("{there}taken")] {
        let lengths = |client: &mut Wire| [&waiting, &taken].map(|key| client.call(&["LLEN", key]));
        let (before, larger, too_large) = (lengths(&mut client), job.repeat(3), job.repeat(200));
        for way in &WAYS_TO_TAKE[..3] {
            let reply = send(&mut client, way, [&waiting, &taken, &too_large]);
            assert!(reply.contains("-OOM") && lengths(&mut client) == before, "{way:?} to {taken}: {reply:.99}");
        }
        for adding in [
            &["EVAL|redis.call('SET', KEYS[1], 1) redis.pcall('RPUSH', KEYS[2], ARGV[1])|2|from|to|$"][..],
            &["MULTI", "SET|from|1", "RPUSH|to|$", "EXEC"],
            &["MSET|from|1|to|$"],
        ] {
            assert!(send(&mut client, adding, [&note, &taken, &larger]).contains("-OOM"), "{adding:?} to {taken}");
            assert_eq!((lengths(&mut client), client.call(&["EXISTS", &note])), (before.clone(), ":0".into()));
        }
        for way in WAYS_TO_TAKE {
            let reply = send(&mut client, way, [&waiting, &taken, &larger]);
            assert!(!reply.contains("-OOM"), "{way:?} to {taken}: {reply:.99}");
        }
        let allowed = "EVAL|#!lua flags=allow-oom\nreturn redis.call('RPUSH', KEYS[2], ARGV[1])|2|from|to|$";
        assert_eq!(send(&mut client, &[allowed], [&waiting, &taken, &larger]), ":5");
        client.expect(&[(&format!("LLEN {taken}"), ":5"), (&format!("DEL {taken}"), ":1")]);
        assert!((0..).any(|n| client.call(&["SET", &format!("{here}more{n}"), &job]).starts_with("-OOM")));
    }
    cluster.wait_until_replicated(0);
    cluster.fail_over(0, |primary| primary.signal(Signal::KILL));
    Wire::to(cluster.primary(1).ports.plain).expect(&[(&format!("LLEN {waiting}"), ":92")]);
}
