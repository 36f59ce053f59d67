//! The memcached port: its protocols, and what it shares with the other ports.

mod differential;
mod faults;

use std::process::Command;

use ringcache_e2e::{
    memcached::{Memcached, Packet},
    process::{PortBlock, Server},
    wait,
};

use crate::{standalone_in, wire::Wire};

/// A node by itself, and its memcached port.
fn node(flags: &[&str]) -> ((Server, PortBlock, PortBlock), u16) {
    let other = PortBlock::reserve();
    let port = other.base;
    let (server, ports) = standalone_in(&[("RINGCACHE_MEMCACHED_PORT", &port.to_string())], flags);
    ((server, ports, other), port)
}

fn cas_of(client: &mut Memcached, key: &str) -> u64 {
    client.gets(&[key]).unwrap()[key].cas
}

#[test]
fn libmemcacheds_conformance_test_passes() {
    let (_node, port) = node(&[]);
    let output =
        Command::new("memccapable").args(["-h", "127.0.0.1", "-t", "60", "-p", &port.to_string()]).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("All tests passed"), "{said}");
}

#[test]
fn the_meta_protocols_cas_ids_fit_32_bits_and_are_the_same_in_the_text_protocol() {
    let ((server, ..), port) = &node(&[]);
    let mut client = Memcached::to(*port);
    Wire::to(server.port).expect(&[("SET k 1", "+OK")]);
    for request in ["mg k c", "ms k 1 c|2", "ma k c"] {
        let id: u32 = client.run(request).strip_prefix("HD c").unwrap().parse().unwrap();
        assert_eq!(cas_of(&mut client, "k"), u64::from(id));
        assert_eq!(client.run(&format!("ms k 1 C{id}|3|ms k 1 C{id}|4")), "HD|EX");
    }
}

#[test]
fn a_write_through_any_port_changes_the_cas_id_for_good() {
    let ((server, ..), port) = &node(&[]);
    let (mut client, mut redis) = (Memcached::to(*port), Wire::to(server.port));
    assert_eq!(client.run("set k 7 0 1|1"), "STORED");
    let mut ids = vec![cas_of(&mut client, "k")];
    for (writes, flags) in [
        (&["APPEND k 0"][..], 7),
        (&["RENAME k j", "RENAME j k"], 7),
        (&["SETRANGE k 0 1"], 7),
        (&["SET k 10"], 0),
        (&["INCR k", "DECR k"], 0),
        (&["DEL k", "SET k 10"], 0),
    ] {
        writes.iter().for_each(|write| assert!(!redis.run(write).starts_with('-')));
        ids.iter().for_each(|id| assert_eq!(client.run(&format!("cas k 0 0 1 {id}|x")), "EXISTS", "{writes:?}"));
        let item = client.gets(&["k"]).unwrap().remove("k").unwrap();
        assert_eq!((item.flags, &item.value[..]), (flags, &b"10"[..]), "{writes:?}");
        assert!(Some(&item.cas) > ids.last(), "{writes:?}");
        ids.push(item.cas);
    }
    // Neither a new deadline nor a script that is undone is a write to the value.
    redis.expect(&[("EXPIRE k 100", ":1"), ("WATCH k", "+OK")]);
    assert_eq!(Some(&cas_of(&mut client, "k")), ids.last());
    assert_eq!(client.run(&format!("cas k 3 0 1 {}|x", ids[ids.len() - 1])), "STORED");
    redis.expect(&[("MULTI", "+OK"), ("GET k", "+QUEUED"), ("EXEC", "*-1"), ("GET k", "$1 x"), ("HSET h f v", ":1")]);
    assert_eq!(client.run("get h|add h 0 0 1|x|delete h|incr h 1|mg h N9"), "END|NOT_STORED|NOT_FOUND|NOT_FOUND|EN");
    redis.expect(&[("HGET h f", "$1 v")]);
}

#[test]
fn counters_have_64_bits_and_wrap_upwards_only() {
    let (_node, port) = node(&[]);
    let replies =
        Memcached::to(port).run("set n 0 0 20|18446744073709551615|decr n 1|incr n 3|decr n 18446744073709551615");
    assert_eq!(replies, "STORED|18446744073709551614|1|0");
}

#[test]
fn both_ports_wait_for_one_lease() {
    let ((server, ..), port) = &node(&[]);
    let (mut client, mut redis) = (Memcached::to(*port), Wire::to(server.port));
    assert_eq!(client.run("mg k N30 s|mg k N30 s"), "HD s0 W|HD s0 Z");
    redis.expect(&[("LEASE.GET k", "*3 $4 busy $-1 $-1")]);
    assert_eq!(client.run("ms k 1|x|mg k v|md k I"), "HD|VA 1|x|HD");
    assert!(redis.run("LEASE.GET k").starts_with("*3 $5 lease $1 x"));
    assert_eq!(client.run("mg k v|ms k 1 E77|y|mg k c|md k x|mg k s"), "VA 1 Z X|x|HD|HD c77|HD|HD s0");
}

#[test]
fn values_of_every_size_arrive_whole_and_one_past_the_limit_is_refused_in_step() {
    let (_node, port) = node(&["--max-memory=16Mi"]);
    let (mut text, mut binary) = (Memcached::to(port), Memcached::to(port));
    for len in [0, 1, 511, 70_000, 262_143, 262_144, 3 << 20] {
        let value: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        assert_eq!(text.store("set a 1 0", &value, None).unwrap(), "STORED");
        let set =
            Packet { opcode: 0x11, key: "b".into(), extras: vec![0; 8], value: value.clone(), ..Packet::default() };
        let responses = binary.exchange(&[set, Packet { key: "a".into(), ..Packet::default() }]).unwrap();
        assert!(responses.iter().map(|it| &it.value).eq([&value]), "{len}");
        assert!(text.gets(&["a", "none", "b"]).unwrap().values().map(|item| &item.value).eq([&value; 2]), "{len}");
    }
    assert_eq!(
        text.store("set a 0 0", &vec![b'x'; 17 << 20], None).unwrap(),
        "SERVER_ERROR object too large for cache"
    );
    assert_eq!(text.run("get a"), "END");
    assert_eq!(text.stats("settings")["item_size_max"], (16 << 20).to_string());
    let keys: Vec<_> = (0..20_000).map(|number| format!("key:{number}")).chain(["b".into()]).collect();
    assert_eq!(text.gets(&keys).unwrap().len(), 1);
    assert_eq!(text.run("set a 0 0 1|xyz"), "CLIENT_ERROR bad data chunk|closed");
    assert_eq!(Memcached::to(port).run("POST / HTTP/1.1||flush_all"), "closed");
}

#[test]
fn a_full_cache_that_may_not_evict_and_the_rate_limit_refuse_in_memcacheds_words() {
    let (_node, port) = node(&["--max-memory=1Mi", "--evict-only=Nothing"]);
    let mut client = Memcached::to(port);
    let mut replies = (0..20).map(|number| client.store(&format!("set {number} 0 0"), &[0; 100_000], None).unwrap());
    assert_eq!(replies.find(|reply| reply != "STORED").unwrap(), "SERVER_ERROR out of memory storing object");

    let (_node, port) = node(&["--rate-limit=2"]);
    let replies = Memcached::to(port).run(&["touch k 1"; 50].join("|"));
    assert!(replies.starts_with("NOT_FOUND|") && replies.contains("|SERVER_ERROR RATELIMIT"), "{replies}");
    assert_eq!(replies.split('|').count(), 50);
}

#[test]
fn the_port_needs_the_password_unless_it_is_anonymous() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("password"), "open sesame").unwrap();
    let flag = format!("--password-file={}", folder.path().join("password").display());
    let (_node, port) = node(&[&flag]);
    let replies = Memcached::to(port).run("get k|set x 0 0 7|a wrong|set x 0 0 13|a open sesame|get x");
    assert_eq!(replies, "CLIENT_ERROR unauthenticated|CLIENT_ERROR authentication failure|STORED|END");

    let login = |password| Packet {
        opcode: 0x21,
        key: "PLAIN".into(),
        value: format!("\0a\0{password}").into(),
        ..Packet::default()
    };
    let get = Packet { key: "k".into(), ..Packet::default() };
    let responses = Memcached::to(port).exchange(&[login("wrong"), login("open sesame"), get.clone()]).unwrap();
    assert!(responses.iter().map(|it| it.status).eq([0x20, 0, 1]));
    assert!(Memcached::to(port).exchange(&[get]).is_err());

    let ((server, ..), port) = &node(&[&flag, "--memcached-anonymous"]);
    assert_eq!(Memcached::to(*port).run("get k"), "END");
    Wire::to(server.port).expect(&[("GET k", "-NOAUTH")]);
}

#[test]
fn stats_count_what_was_done_and_a_flush_can_be_put_off() {
    let (_node, port) = node(&["--default-ttl=1h"]);
    let mut client = Memcached::to(port);
    assert_eq!(client.run("set a 0 0 1 noreply|1|mg a t|flush_all 1 noreply|flush_all 9999"), "HD t3600|OK");
    client.run("get a b c|incr a 1|decr b 1|cas a 0 0 1 1|x|touch a 9999|delete b");
    let stats = client.stats("");
    let names = "cmd_get get_hits get_misses cmd_set total_items curr_items incr_hits decr_misses cas_badval cmd_touch delete_misses";
    assert_eq!(names.split(' ').map(|name| &stats[name][..]).collect::<Vec<_>>().join(" "), "4 2 2 2 1 1 1 1 1 1 1");
    assert_eq!(client.run("stats reset|flush_all 1"), "RESET|OK");
    assert_eq!(client.stats("")["cmd_get"], "0");
    wait::until_equal("the flush", "END", || client.run("get a"));
}
