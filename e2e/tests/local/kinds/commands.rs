//! Limits, random outcomes, and the edges of the protocol.

use std::collections::BTreeSet;

use ringcache_e2e::local::LocalCluster;

use super::{line, run_all, strings};
use crate::{standalone, wire::Wire};

#[test]
fn random_members_are_real_and_distinct_unless_the_count_is_negative() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    for (write, pick) in [("HSET @ # v", "HRANDFIELD"), ("SADD @ #", "SRANDMEMBER"), ("ZADD @ 1 #", "ZRANDMEMBER")] {
        for len in [5, 300] {
            let key = format!("{pick}{len}");
            run_all(&mut wire, (0..len).map(|member| line(write, &key, member)));
            let all: BTreeSet<String> = (0..len).map(|member| member.to_string()).collect();
            let some: BTreeSet<_> = strings(&wire.run(&format!("{pick} {key} {}", len - 1))).into_iter().collect();
            assert!(some.len() == len - 1 && some.is_subset(&all), "{pick}: {some:?}");
            let drawn = strings(&wire.run(&format!("{pick} {key} -20000")));
            assert_eq!((drawn.len(), drawn.into_iter().collect::<BTreeSet<_>>()), (20_000, all.clone()));
            assert!(all.contains(wire.run(&format!("{pick} {key}")).split(' ').nth(1).unwrap()));
            wire.expect(&[(&format!("{pick} {key} -9223372036854775807"), "-ERR value is out of range")]);
        }
    }
    let popped = [strings(&wire.run("SPOP SRANDMEMBER300 100")), strings(&wire.run("SMEMBERS SRANDMEMBER300"))];
    assert_eq!((popped[0].len(), popped[1].len()), (100, 200));
    assert_eq!(popped.concat().into_iter().collect::<BTreeSet<_>>().len(), 300);
}

#[test]
fn ranks_past_32_bits_and_replies_nested_in_exec_are_exact() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    wire.run("HELLO 3");
    wire.expect(&[
        ("ZADD z 1700000000.123456 a 9007199254740991 b", ":2"),
        ("ZRANGE z 4294967296 4294967297", "*0"),
        ("ZREMRANGEBYRANK z 4294967296 4294967296", ":0"),
        ("zRevRangeByScore z +inf -inf LIMIT 1 4294967296", "*1 $1 a"),
        ("HSET h f v", ":1"),
        ("SADD s m", ":1"),
        ("MULTI", "+OK"),
        ("ZRANGE z 0 4294967296 WITHSCORES", "+QUEUED"),
        ("HGETALL h", "+QUEUED"),
        ("SMEMBERS s", "+QUEUED"),
        ("ZPOPMIN z", "+QUEUED"),
        (
            "EXEC",
            "*4 *2 *2 $1 a ,1700000000.123456 *2 $1 b ,9007199254740991 %1 $1 f $1 v ~1 $1 m *2 $1 a ,1700000000.123456",
        ),
    ]);
}

#[test]
fn a_command_past_a_limit_changes_nothing() {
    let (server, _ports) = standalone(&["--max-memory=1Mi"]);
    let (mut wire, large) = (Wire::to(server.port), "x".repeat(2 << 20));
    wire.expect(&[
        ("HSET h f v", ":1"),
        (&format!("HSET h f w g {large}"), "-OOM"),
        ("HGETALL h", "*2 $1 f $1 v"),
        (&format!("RPUSH l a {large}"), "-OOM"),
        ("BITFIELD b SET u8 0 1 SET u8 100000000 1", "-OOM"),
        ("SETBIT b 4294967295 1", "-ERR string exceeds maximum allowed size"),
        ("EXISTS l b", ":0"),
        ("SETRANGE long 3000 x", ":3001"),
        ("LCS long long", "-ERR the lengths of the two strings multiply to more than"),
        ("FCALL f 0", "-ERR unknown command 'FCALL': ringcache has no functions"),
    ]);
}

#[test]
fn a_pop_whose_reply_would_be_too_large_takes_nothing() {
    let (server, _ports) = standalone(&["--max-memory=256Mi"]);
    let (mut wire, element) = (Wire::to(server.port), vec![b'x'; 10 << 20]);
    for len in 1..=10 {
        wire.write(&[&b"*3\r\n$5\r\nRPUSH\r\n$1\r\nl\r\n$10485760\r\n"[..], &element, b"\r\n"].concat());
        assert_eq!(wire.reply(), format!(":{len}"));
    }
    wire.expect(&[("LPOP l 10", "-ERR the reply would be larger"), ("LLEN l", ":10")]);
}

#[test]
fn encodings_and_sizes_follow_a_value_as_it_grows() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    for (write, small, large) in [
        ("HSET @ # v", "$8 listpack", "$9 hashtable"),
        ("SADD @ #", "$6 intset", "$9 hashtable"),
        ("ZADD @ 1 #", "$8 listpack", "$8 skiplist"),
        ("RPUSH @ #", "$8 listpack", "$9 quicklist"),
    ] {
        let bytes = [(1, small), (1000, large)].map(|(len, encoding)| {
            run_all(&mut wire, (0..len).map(|member| line(write, "k", member)));
            wire.expect(&[("OBJECT ENCODING k", encoding), ("LEASE.GET k", "-WRONGTYPE"), ("MGET k", "*1 $-1")]);
            wire.run("MEMORY USAGE k")[1..].parse::<usize>().unwrap()
        });
        assert!(bytes[0] < 200 && bytes[1] > 3000, "{write}: {bytes:?}");
        wire.expect(&[("DEL k", ":1")]);
    }
}

#[test]
fn the_cluster_port_has_one_database() {
    let cluster = LocalCluster::start("shards: 1, replicasPerShard: 0");
    Wire::to(cluster.primary(0).ports.plain).expect(&[("SELECT 1", "+OK"), ("SET {t}a other", "+OK")]);
    Wire::to(cluster.primary(0).ports.cluster).expect(&[
        ("SELECT 0", "+OK"),
        ("SELECT 1", "-ERR SELECT is not allowed in cluster mode"),
        ("SET {t}a 1", "+OK"),
        ("MOVE {t}a 2", "-ERR MOVE is not allowed in cluster mode"),
        ("COPY {t}a {t}b DB 1", "-ERR Copying to another database is not allowed in cluster mode"),
        ("COPY {t}a {t}b DB 0", ":1"),
        ("SUNION a b", "-CROSSSLOT"),
        ("MULTI", "+OK"),
        ("SELECT 1", "+QUEUED"),
        ("GET {t}a", "+QUEUED"),
        ("EXEC", "*2 -ERR SELECT is not allowed in cluster mode $1 1"),
    ]);
}
