//! Clients that ask too much get a clear error, and nobody else notices.

use std::{io::Write, process::Command};

use ringcache_e2e::{
    process::{PortBlock, Server, binary, info},
    wait,
};

use crate::{
    standalone,
    wire::{Wire, encode},
};

const MIB: usize = 1 << 20;

#[test]
fn sizes_at_the_limits_are_stored_and_larger_ones_are_refused() {
    let (server, _ports) = standalone(&[]);
    let (mut wire, mut connection) = (Wire::to(server.port), server.connect());
    let (key, value) = (vec![b'k'; 64 << 10], vec![b'v'; 64 * MIB]);
    redis::cmd("SET").arg(&key).arg(&value).exec(&mut connection).unwrap();
    assert!(redis::cmd("GET").arg(&key).query::<Vec<u8>>(&mut connection).unwrap() == value);

    assert_eq!(wire.call(&[&b"GET"[..], &[b'k'; (64 << 10) + 1]]), "-ERR key is longer than 65536 bytes");
    assert!(wire.call(&[&b"APPEND"[..], &key, b"v"]).starts_with("-ERR string exceeds maximum allowed size"));
    assert_eq!(wire.call(&[&b"MGET"[..], &key, &key]), "-ERR the reply would be larger than 96 MiB");
    wire.expect(&[
        ("SETRANGE a 9223372036854775807 v", "-ERR string exceeds"),
        (&format!("KEYS {}", "*".repeat(1025)), "-ERR pattern is longer"),
    ]);

    for (request, error) in [
        ("*2\r\n$3\r\nGET\r\n$67108865\r\n", "the limit is 67108864 bytes"),
        ("*1048577\r\n", "the limit is 1048576 arguments"),
    ] {
        let mut wire = Wire::to(server.port);
        wire.write(format!("PING\r\n{request}").as_bytes());
        assert_eq!(wire.reply(), "+PONG");
        assert!(wire.reply().ends_with(error));
        assert_eq!(wire.reply(), "");
    }
    wire.expect(&[("DBSIZE", ":1")]);
}

#[test]
fn a_value_that_cannot_fit_evicts_nothing() {
    let (server, _ports) = standalone(&["--max-memory", "1Mi"]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[("SET a kept", "+OK")]);
    assert!(wire.call(&[&b"SET"[..], b"a", &vec![0; MIB]]).starts_with("-OOM"));
    assert!(wire.call(&[&b"MSET"[..], b"b", b"1", b"a", &vec![0; MIB]]).starts_with("-OOM"));
    wire.expect(&[("MGET a b", "*2 $4 kept $-1")]);
}

#[test]
fn an_announced_size_is_not_allocated_and_a_request_may_come_a_byte_at_a_time() {
    let (server, _ports) = standalone(&[]);
    let mut announcers: Vec<_> = (0..20).map(|_| Wire::to(server.port)).collect();
    for wire in &mut announcers {
        wire.write(b"PING\r\n*3\r\n$3\r\nSET\r\n$1\r\na\r\n$67108864\r\nx");
        assert_eq!(wire.reply(), "+PONG");
    }
    let mut wire = Wire::to(server.port);
    [encode(&["SET", "a", "slow"]), b"GET a\r\n".into()].concat().chunks(1).for_each(|byte| wire.write(byte));
    assert_eq!([wire.reply(), wire.reply()], ["+OK", "$4 slow"]);
    assert!(info(&mut server.connect(), "mem_clients_normal").parse::<usize>().unwrap() < MIB);
}

#[test]
fn a_client_that_reads_late_is_served_and_one_that_never_reads_is_dropped() {
    let (server, _ports) = standalone(&["--max-memory", "8Mi", "--threads", "1"]);
    let (mut late, mut other) = (Wire::to(server.port), Wire::to(server.port));
    let echo = encode(&["ECHO", &"x".repeat(10_000)]);
    late.write(&echo.repeat(2000));
    other.expect(&[("PING", "+PONG")]);
    assert!((0..2000).all(|_| late.reply().starts_with("$10000 x")));

    let written = (0..20_000).take_while(|_| late.0.get_mut().write_all(&echo).is_ok()).count();
    assert!(written < 20_000, "the server took 200 MB from a client that read nothing");
    other.expect(&[("PING", "+PONG")]);
    let mut connection = server.connect();
    wait::until("its buffers to be freed", || {
        info(&mut connection, "mem_clients_normal").parse::<usize>().unwrap() < MIB
    });
}

#[test]
fn a_transaction_has_a_size_limit() {
    let (server, _ports) = standalone(&[]);
    let mut wire = Wire::to(server.port);
    wire.expect(&[("MULTI", "+OK")]);
    let replies: Vec<_> = (0..25).map(|_| wire.call(&[&b"SET"[..], b"a", &vec![0; 4 * MIB]])).collect();
    assert_eq!(replies[22..24], ["+QUEUED", "-ERR a transaction is limited to 96 MiB and 1048576 arguments"]);
    wire.expect(&[("EXEC", "-EXECABORT"), ("DBSIZE", ":0")]);
}

#[test]
fn a_stranger_gets_little_room_and_little_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame").unwrap();
    let (server, _ports) = standalone(&["--password-file", file.path().to_str().unwrap()]);
    let (mut idle, mut greedy, mut proper) = (Wire::to(server.port), Wire::to(server.port), Wire::to(server.port));
    greedy.write(b"*2\r\n$4\r\nAUTH\r\n$20000\r\n");
    assert!(greedy.reply().ends_with("the limit is 16384 bytes"));

    proper.write(&[encode(&["AUTH", "sesame"]), encode(&["SET", "a", &"v".repeat(100_000)])].concat());
    assert_eq!([proper.reply(), proper.reply()], ["+OK", "+OK"]);
    assert!(idle.reply().starts_with("-NOAUTH"));
    assert_eq!(idle.reply(), "");
    proper.expect(&[("STRLEN a", ":100000")]);
}

#[test]
fn clients_past_the_limit_are_turned_away() {
    let (server, _ports) = standalone(&["--max-clients", "2"]);
    let admitted = || {
        wait::until_ok("a place", || {
            Some(Wire::to(server.port)).and_then(|mut it| (it.run("PING") == "+PONG").then_some(it)).ok_or(())
        })
    };
    let (first, _second) = (admitted(), admitted());
    assert_eq!(Wire::to(server.port).run("PING"), "-ERR max number of clients reached");
    drop(first);
    admitted();
}

#[test]
fn running_out_of_descriptors_only_delays_new_clients() {
    let ports = PortBlock::reserve();
    let mut command = Command::new("sh");
    command
        .args(["-c", "ulimit -n 32 && exec \"$@\"", "sh"])
        .arg(binary("cache-server"))
        .args(["--http-port=0", "--log-level=error"]);
    let server = Server::start(&mut command, ports.base);
    let mut first = Wire::to(server.port);
    first.expect(&[("SET a kept", "+OK")]);
    let mut crowd: Vec<_> = (0..60).map(|_| Wire::to(server.port)).collect();
    first.expect(&[("GET a", "$4 kept")]);
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    last.expect(&[("GET a", "$4 kept")]);
}
