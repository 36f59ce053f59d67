//! What the comparison with Redis cannot cover: logging in, the cluster port, and keys in several shards.

use std::{collections::BTreeSet, process::Command};

use redis::TypedCommands;
use ringcache_e2e::{
    local::LocalCluster,
    process::{binary, info},
    wait,
};
use ringcache_topology::Slot;

use crate::{standalone, wire::Wire};

/// A key that the shard owns.
pub fn key_in(cluster: &LocalCluster, shard: usize) -> String {
    let slots = cluster.ring().shards.swap_remove(shard).slots;
    (0..).map(|n| format!("k{n}")).find(|key| slots.contains(Slot::of(key.as_bytes()))).unwrap()
}

#[test]
fn the_password_guards_every_command_and_can_be_replaced() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}sesame\r\n").unwrap();
    let (server, _ports) = standalone(&["--password-file", file.path().to_str().unwrap()]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[
        ("GET a", "-NOAUTH"),
        ("MULTI", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH wrong", "-WRONGPASS"),
        ("AUTH admin sesame", "-WRONGPASS"),
        ("AUTH sesame", "+OK"),
        ("GET a", "$-1"),
        ("ring.clear abcd", "-ERR unknown command"),
        ("RESET", "+RESET"),
        ("GET a", "-NOAUTH"),
    ]);
    assert!(
        wire.run("HELLO 3 AUTH default sesame SETNAME app")
            .starts_with("%8 $6 server $5 redis $7 version $5 7.4.0 $5 proto :3")
    );
    wire.expect(&[("GET a", "_"), ("CLIENT GETNAME", "$3 app")]);

    std::fs::write(&file, "other").unwrap();
    wait::until_equal("the new password", "+OK", || Wire::to(server.port).run("AUTH other"));
    wire.expect(&[("PING", "+PONG"), ("QUIT", "+OK")]);
    assert_eq!(wire.reply(), "");
}

#[test]
fn describes_itself_and_names_what_it_does_not_support() {
    let (server, _ports) = standalone(&["--max-memory", "16mb", "--eviction", "lru"]);
    let mut wire = Wire::to(server.port);
    wire.write(b"SET \"a b\" 'c'\r\n\r\nGET \"a b\"\n");
    assert_eq!([wire.reply(), wire.reply()], ["+OK", "$1 c"]);
    wire.expect(&[
        ("COMMAND INFO mset", "*1 *10 $4 mset :-3 *2 +write +denyoom :1 :-1 :2 *1 +@write *2 $26 request_policy:multi_shard $29 response_policy:all_succeeded *1 *6 $5 flags *3 +RW +access +update $12 begin_search *4 $4 type $5 index $4 spec *2 $5 index :1 $9 find_keys *4 $4 type $5 range $4 spec *6 $7 lastkey :-1 $7 keystep :2 $5 limit :0 *0"),
        ("COMMAND GETKEYS MSET a 1 b 2", "*2 $1 a $1 b"),
        ("COMMAND DOCS get", "*2 $3 get *4 $7 summary $14 Reads a value. $5 group $6 string"),
        ("CONFIG GET maxmem*y", "*4 $9 maxmemory $8 16777216 $16 maxmemory-policy $11 allkeys-lru"),
        ("CLIENT SETINFO lib-name tests", "+OK"),
        ("RANDOMKEY", "$3 a b"),
        ("SET k v", "+OK"),
        ("MEMORY USAGE k", ":42"),
        ("ROLE", "*3 $6 master :0 *0"),
        ("SLOWLOG RESET", "+OK"),
        ("SLOWLOG GET", "*0"),
        ("WAIT 0 0", ":0"),
        ("DUMP k", "-ERR unknown command 'DUMP'"),
        ("CLIENT PAUSE 10", "-ERR unknown subcommand 'PAUSE'"),
        ("CONFIG SET maxmemory 1", "-ERR CONFIG SET failed"),
        ("MEMORY NURSE", "-ERR unknown subcommand 'NURSE'"),
        ("CLUSTER SLOTS", "-ERR This instance has cluster support disabled"),
    ]);
    assert!(wire.run("CLIENT LIST").contains("lib-name=tests"));
    assert!(wire.run("TIME").starts_with("*2 $10 "));
    assert_eq!(wire.run("COMMAND COUNT")[1..], *wire.run("COMMAND")[1..].split(' ').next().unwrap());

    // What a browser would send if a page posted to this port.
    wire.write(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nFLUSHALL\r\n");
    assert_eq!(wire.reply(), "");
    Wire::to(server.port).expect(&[("DBSIZE", ":2")]);
}

#[test]
fn evicts_the_least_recently_used_and_frees_expired_keys_unasked() {
    let (server, _ports) = standalone(&["--max-entries", "3", "--default-ttl", "1h"]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[
        ("MSET a 1 b 2 c 3", "+OK"),
        ("GET a", "$1 1"),
        ("SET d 4", "+OK"),
        ("MGET a b c d", "*4 $1 1 $-1 $1 3 $1 4"),
    ]);
    wire.expect(&[("PERSIST a", ":1"), ("DEL a", ":1"), ("PEXPIRE c 1", ":1"), ("PEXPIRE d 1", ":1")]);
    let mut connection = server.connect();
    wait::until_equal("the memory", "0", || info(&mut connection, "used_memory"));
    let counters =
        ["keyspace_hits", "keyspace_misses", "evicted_keys", "expired_keys"].map(|name| info(&mut connection, name));
    assert_eq!(counters, ["4", "1", "1", "2"]);
}

#[test]
fn wrong_flags_get_a_clear_error() {
    for (flags, message) in [
        (&["--max-memory", "256m"][..], "thousandths of a byte"),
        (&["--eviction", "fifo"], "\"fifo\" is not supported"),
        (&["--password-file", "/nonexistent"], "cannot read /nonexistent"),
        (&["--peer-port", "1"], "--cluster-uid"),
    ] {
        let output = Command::new(binary("cache-server")).args(flags).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && stderr.contains(message), "{flags:?}: {stderr}");
    }
}

#[test]
fn the_cluster_port_redirects_and_the_plain_port_spans_shards() {
    let cluster = LocalCluster::start("shards: 2");
    let (own, other) = (key_in(&cluster, 0), key_in(&cluster, 1));
    let (primary, replica) = (cluster.primary(0), cluster.replicas(0).remove(0));
    let moved = |key: &str, shard| {
        format!("-MOVED {} 127.0.0.1:{}", Slot::of(key.as_bytes()), cluster.primary(shard).ports.cluster)
    };

    Wire::to(replica.ports.plain).expect(&[
        (&format!("MSET {own} 1 {other} 2"), "+OK"),
        ("WAIT 1 0", ":1"),
        (&format!("RENAMENX {own} {other}"), ":0"),
        (&format!("MSETNX {own} 1 {other} 2"), ":0"),
        (&format!("WATCH {own}"), "+OK"),
        ("MULTI", "+OK"),
        (&format!("GET {other}"), "+QUEUED"),
        ("EXEC", "*1 $1 2"),
        (&format!("MGET {other} {own}"), "*2 $1 2 $1 1"),
        ("DBSIZE", ":2"),
    ]);
    assert_eq!((replica.info("role"), replica.info("ring_role")), ("master".into(), "replica".into()));

    Wire::to(primary.ports.cluster).expect(&[
        (&format!("GET {own}"), "$1 1"),
        (&format!("GET {other}"), &moved(&other, 1)),
        (&format!("MGET {own} {other}"), "-CROSSSLOT"),
        ("DBSIZE", ":1"),
        ("READONLY", "+OK"),
        ("CLUSTER KEYSLOT foo", ":12182"),
    ]);
    let mut wire = Wire::to(replica.ports.cluster);
    wire.expect(&[(&format!("GET {own}"), &moved(&own, 0)), ("READONLY", "+OK")]);
    wait::until_equal("a read from the replica", "$1 1", || wire.run(&format!("GET {own}")));
    wire.expect(&[(&format!("SET {own} 3"), &moved(&own, 0)), (&format!("GET {other}"), &moved(&other, 1))]);
    let id = wire.run("CLUSTER MYID")[4..].to_owned();
    assert!(
        wire.run("CLUSTER NODES")
            .contains(&format!("{id} 127.0.0.1:{}@{} myself,slave", replica.ports.cluster, replica.ports.peer))
    );
    assert!(wire.run("CLUSTER SHARDS").contains(&id) && wire.run("CLUSTER SLOTS").contains(&id));
    assert!(wire.run("CLUSTER INFO").contains("cluster_state:ok"));
}

#[test]
fn redis_cli_and_redis_benchmark_work_on_both_ports() {
    let cluster = LocalCluster::start("shards: 3");
    let node = cluster.primary(0);
    let run = |program: &str, port: u16, line: &str| {
        let output = Command::new(program).args(["-p", &port.to_string()]).args(line.split(' ')).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(
            output.status.success() && !text.contains("WARNING") && !text.contains("rror"),
            "{program} {line}: {text}"
        );
        text
    };
    let key = key_in(&cluster, 2);
    assert_eq!(run("redis-cli", node.ports.plain, &format!("SET {key} ada EX 600")), "OK\n");
    assert_eq!(run("redis-cli", node.ports.cluster, &format!("-c -3 GET {key}")), "ada\n");

    let load = "-q -n 3000 -c 6 -P 8 -r 500 -t ping,set,get,incr,mset";
    assert!(run("redis-benchmark", node.ports.plain, load).contains("MSET (10 keys): "));
    let mut connection = node.connect();
    let scanned: BTreeSet<String> = run("redis-cli", node.ports.plain, "--scan").lines().map(String::from).collect();
    assert_eq!(scanned, connection.keys("*").unwrap().into_iter().collect());
    assert_eq!(scanned.len(), cluster.key_counts().iter().sum::<usize>());

    connection.flushall().unwrap();
    assert!(run("redis-benchmark", node.ports.cluster, &format!("--cluster {load}")).contains("MSET (10 keys): "));
    assert!(cluster.key_counts().iter().all(|&keys| keys > 0));
}
