//! Strings that are read from the socket into their final place, and sent from there.

use ringcache_e2e::{local::LocalCluster, wait};

use crate::{
    protocol::key_in,
    standalone,
    wire::{Wire, encode},
};

const LEAST_BYTES: usize = 256 << 10;

fn text(len: usize, seed: usize) -> String {
    (0..len).map(|at| char::from(b'a' + ((at / 3 + seed) % 26) as u8)).collect()
}

fn is_bulk(reply: &str, value: &str) -> bool {
    reply == format!("${} {value}", value.len())
}

/// One pipeline, which is sent in pieces of this size.
fn store_and_read(port: u16, [a, b]: [&str; 2], piece_bytes: usize) {
    let mut wire = Wire::to(port);
    for len in [LEAST_BYTES - 1, LEAST_BYTES, 3 * LEAST_BYTES + 1] {
        let (first, second) = (text(len, 1), text(len, 2));
        let requests: [&[&str]; 11] = [
            &["SET", a, &first, "EX", "1000"],
            &["GET", a],
            &["APPEND", a, "!"],
            &["GET", a],
            &["MSET", a, &second, b, &first],
            &["GET", b],
            &["GET", a],
            &["ECHO", &second],
            &["GET", &first],
            &[&first],
            &["PING"],
        ];
        requests.map(encode).concat().chunks(piece_bytes).for_each(|piece| wire.write(piece));
        let replies = requests.map(|_| wire.reply());
        let expected = [(1, &first), (3, &format!("{first}!")), (5, &first), (6, &second), (7, &second)];
        assert!(expected.iter().all(|(at, value)| is_bulk(&replies[*at], value)), "{len} bytes");
        assert_eq!(
            [&replies[0], &replies[2], &replies[4], &replies[10]],
            ["+OK", &format!(":{}", len + 1), "+OK", "+PONG"]
        );
        assert!(replies[8].starts_with("-ERR") && replies[9].starts_with("-ERR unknown command"));
    }
}

#[test]
fn they_come_back_whole_wherever_they_stand_in_a_request_and_however_they_arrive() {
    let (server, _ports) = standalone(&["--threads", "2"]);
    [usize::MAX, 4099].into_iter().for_each(|piece_bytes| store_and_read(server.port, ["a", "b"], piece_bytes));
}

#[test]
fn they_are_forwarded_and_replicated() {
    let cluster = LocalCluster::start("shards: 2");
    let (own, other) = (key_in(&cluster, 0), key_in(&cluster, 1));
    store_and_read(cluster.primary(0).ports.plain, [&own, &other], 65_537);
    let mut replica = Wire::to(cluster.replicas(0)[0].ports.cluster);
    replica.expect(&[("READONLY", "+OK")]);
    wait::until("the replica to have it", || is_bulk(&replica.call(&["GET", &own]), &text(3 * LEAST_BYTES + 1, 2)));
}

#[test]
fn a_slow_reader_gets_the_value_as_it_was_when_it_asked() {
    let (server, _ports) = standalone(&[]);
    let ([mut reader, mut writer], value) = ([(); 2].map(|()| Wire::to(server.port)), text(20 << 20, 0));
    assert_eq!(writer.call(&["SET", "a", &value]), "+OK");
    reader.write(&encode(&["GET", "a"]));
    wait::until("the read to run", || writer.run("INFO stats").contains("keyspace_hits:1"));
    writer.expect(&[("SETRANGE a 20000000 changed", ":20971520"), ("DEL a", ":1")]);
    assert!(is_bulk(&reader.reply(), &value));
}
