//! The cache as one server to its tools: `INFO`, `CLIENT`, `CONFIG` and `COMMAND`.

use ringcache_e2e::{
    local::LocalCluster,
    process::{self, Signal, info},
    wait,
};

use crate::{messages::listener, real_redis, standalone, wire::Wire};

#[test]
fn info_adds_up_the_whole_cache_and_goes_on_without_a_silent_shard() {
    let cluster = LocalCluster::start("shards: 3, replicasPerShard: 0, maxMemory: 64Mi");
    let mut wire = Wire::to(cluster.primary(1).ports.plain);
    for n in 0..90 {
        wire.run(&format!("SET key{n} value{}", if n < 30 { " EX 600" } else { "" }));
        wire.run(&format!("MGET key{n} absent{n} missing{n}"));
    }
    let (node, fields) = (cluster.primary(0), ["db0", "keyspace_hits", "keyspace_misses", "maxmemory_human"]);
    let (mut plain, expected) = (node.connect(), ["keys=90,expires=30,avg_ttl=0", "90", "180", "192.00M"]);
    wait::until_equal("the sums", expected, || fields.map(|field| info(&mut plain, field)));
    let parts = cluster.nodes().into_iter().map(|node| node.info("used_memory").parse::<u64>().unwrap());
    assert_eq!(info(&mut plain, "used_memory"), parts.sum::<u64>().to_string());
    let own = info(&mut process::connect("127.0.0.1", node.ports.cluster).unwrap(), "db0");
    assert!(own.starts_with(&format!("keys={},", cluster.key_counts()[0])));
    assert_eq!(info(&mut plain, "node_db0"), own);

    let frozen = cluster.primary(2);
    frozen.signal(Signal::STOP);
    let seen = (fields.map(|field| info(&mut plain, field)), info(&mut plain, "ring_silent_nodes"));
    frozen.signal(Signal::CONT);
    assert_eq!(seen.0, expected);
    assert_ne!(seen.1, "0");
    wait::until_equal("the node to answer again", "0", || info(&mut plain, "ring_silent_nodes"));

    assert_eq!(wire.run("CONFIG RESETSTAT"), "+OK");
    wait::until_equal("the counts to start again", "0", || info(&mut plain, "keyspace_hits"));
}

#[test]
fn clients_are_listed_and_killed_by_their_filters() {
    let (server, _ports) = standalone(&[]);
    let [mut admin, mut first, mut second] = [0; 3].map(|_| Wire::to(server.port));
    let mut subscriber = listener(server.port, "PSUBSCRIBE a*");
    let (id, address) = (first.run("CLIENT ID"), second.0.get_ref().local_addr().unwrap());
    second.run("PING");
    let listed = |reply: String| reply.matches("id=").count();
    assert_eq!(listed(admin.run(&format!("CLIENT LIST ID {} 1", &id[1..]))), 1);
    let subscribers = admin.run("CLIENT LIST TYPE pubsub");
    assert!(subscribers.contains("flags=P db=0 sub=0 psub=1 ssub=0") && listed(subscribers) == 1);
    admin.expect(&[
        ("CLIENT LIST TYPE other", "-ERR Unknown client type 'other'"),
        ("CLIENT KILL ID 0", "-ERR client-id should be greater than 0"),
        ("CLIENT KILL 127.0.0.1:1", "-ERR No such client"),
        ("CLIENT KILL MAXAGE 100000", ":0"),
        (&format!("CLIENT KILL ID {} TYPE pubsub", &id[1..]), ":0"),
        (&format!("CLIENT KILL ID {}", &id[1..]), ":1"),
        (&format!("CLIENT KILL {address}"), "+OK"),
        ("CLIENT KILL TYPE pubsub", ":1"),
    ]);
    assert_eq!([first.reply(), second.reply(), subscriber.reply()], ["", "", ""]);
    assert!(admin.run("CLIENT KILL USER default SKIPME no").starts_with(':'));
    assert_eq!(admin.reply(), "");
}

#[test]
fn housekeeping_commands_work_or_say_why_not() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[
        ("CLIENT NO-EVICT on", "+OK"),
        ("CLIENT NO-TOUCH on", "-ERR CLIENT NO-TOUCH is not supported"),
        ("MODULE LIST", "*0"),
        ("CLIENT GETREDIR", ":-1"),
        ("ACL WHOAMI", "$7 default"),
        ("ACL SETUSER ada", "-ERR users cannot be changed here"),
        ("LATENCY LATEST", "*0"),
        ("CONFIG SET appendonly no", "+OK"),
        (
            "CONFIG SET notify-keyspace-events Ex maxmemory 1",
            "-ERR CONFIG SET failed (possibly related to argument 'maxm",
        ),
        ("CONFIG SET notify-keyspace-events Em", "-ERR CONFIG SET failed"),
        ("CONFIG GET notify-*", "*2 $22 notify-keyspace-events $0 "),
        ("CONFIG SET notify-keyspace-events Egx", "+OK"),
        ("CONFIG GET notify-*", "*2 $22 notify-keyspace-events $3 gxE"),
    ]);
    assert!(wire.run("LASTSAVE")[1..].parse::<u64>().unwrap() > 1_000_000_000);
}

#[test]
fn info_counts_the_commands_and_errors_of_all_nodes() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, failoverTimeout: 20s");
    let mut wires = [0, 1].map(|shard| Wire::to(cluster.primary(shard).ports.plain));
    for (n, wire) in wires.iter_mut().enumerate() {
        (0..10).for_each(|key| _ = wire.run(&format!("SET {key} {}", "x".repeat(100_000))));
        wire.expect(&[(&format!("LPUSH {n} a"), "-WRONGTYPE"), ("LPUSH", "-ERR wrong number")]);
    }
    wires[0].expect(&[("FLUSHALL", "+OK")]);
    let all: redis::InfoDict = redis::cmd("INFO").arg("everything").query(&mut cluster.primary(0).connect()).unwrap();
    let field = |name: &str| all.get::<String>(name).unwrap_or_else(|| panic!("there is no {name}"));
    assert!(field("cmdstat_set").starts_with("calls=20,usec="), "{all:?}");
    assert!(field("cmdstat_lpush").starts_with("calls=2,"), "{all:?}");
    assert!(field("cmdstat_lpush").ends_with("rejected_calls=2,failed_calls=2"), "{all:?}");
    assert_eq!(["errorstat_WRONGTYPE", "errorstat_ERR", "total_error_replies"].map(field), ["count=2", "count=2", "4"]);
    assert!(field("latency_percentiles_usec_set").starts_with("p50="));
    let number = |name| field(name).parse::<f64>().unwrap();
    assert!(number("used_cpu_user") + number("used_cpu_sys") > 0.0 && number("mem_fragmentation_ratio") > 1.0);
    assert!(number("total_net_input_bytes") > 1e6 && number("used_memory_peak") >= number("used_memory"));
    assert!(wires[0].run("MEMORY STATS").contains("peak.allocated"));
}

#[test]
fn keys_and_clients_that_are_left_alone_grow_idle() {
    let (server, _ports) = standalone(&[]);
    let [mut admin, mut other] = [0; 2].map(|_| Wire::to(server.port));
    let listing = format!("CLIENT LIST ID {}", &other.run("CLIENT ID")[1..]);
    other.expect(&[("SET old 1", "+OK"), ("WATCH old", "+OK"), ("MULTI", "+OK"), ("GET old", "+QUEUED")]);
    admin.expect(&[("OBJECT IDLETIME absent", "$-1")]);
    wait::until("the key to be idle", || admin.run("OBJECT IDLETIME old")[1..].parse::<u64>().unwrap() >= 3);
    let listed = admin.run(&listing);
    assert!(["flags=x", "multi=1 watch=1", "cmd=get"].iter().all(|it| listed.contains(it)), "{listed}");
    assert!(!listed.contains("idle=0"), "{listed}");
    admin.expect(&[("GET old", "$1 1")]);
    assert!(admin.run("OBJECT IDLETIME old")[1..].parse::<u64>().unwrap() < 3);
}

#[test]
fn replies_are_switched_off_and_skipped_as_in_redis() {
    let ((redis, _ports), cluster) = (real_redis(), LocalCluster::start("shards: 2, replicasPerShard: 0"));
    let requests = "CLIENT REPLY OFF\r\nINCR a\r\nINCR b\r\nNOSUCH\r\nCLIENT REPLY ON\r\nCLIENT REPLY SKIP\r\nINCR a\r\n\
        INCR b\r\nCLIENT REPLY NEVER\r\nMGET a b\r\n";
    let [expected, actual] = [redis.port, cluster.primary(0).ports.plain].map(|port| {
        let mut wire = Wire::to(port);
        wire.write(requests.as_bytes());
        [0; 4].map(|_| wire.reply())
    });
    assert_eq!(actual, expected);
}
