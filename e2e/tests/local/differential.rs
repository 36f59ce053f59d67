//! Random command sequences must get the same bytes from ringcache as from a real `redis-server`.
//!
//! `DIFFERENTIAL_SEEDS=1000` runs more sequences.

use std::process::Command;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use ringcache_e2e::{
    local::LocalCluster,
    process::{PortBlock, Server},
};

use crate::{
    standalone,
    wire::{Wire, encode},
};

/// Words in angle brackets are drawn from the lists below. One with a question mark may be left out.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "SET <key> <value>", "SET <key> <number>", "set <tagged> <value>", "SET <key> <value> <set>? <set>? <set>?",
    "GET <key>", "GET <tagged>", "SETEX <key> <seconds> <value>", "PSETEX <key> <millis> <value>",
    "SETNX <key> <value>", "GETSET <key> <value>", "GETDEL <key>", "GETEX <key> <getex>? <getex>?",
    "MGET <key> <key> <key>?", "MSET <key> <value> <key> <number> <key>?", "MSETNX <tagged> <value> <tagged> <value>?",
    "INCR <key>", "DECR <key>", "INCRBY <key> <number>", "DECRBY <key> <number>", "INCRBYFLOAT <key> <float>",
    "INCRBYFLOAT float <float>", "APPEND <key> <value>", "STRLEN <key>", "GETRANGE <key> <index> <index>",
    "SETRANGE <key> <index> <value>", "DEL <key> <key>?", "UNLINK <key> <tagged>", "EXISTS <key> <key> <key>?",
    "TOUCH <key> <key>", "TYPE <key>", "RENAME <tagged> <tagged>", "RENAMENX <tagged> <tagged>",
    "COPY <tagged> <tagged> <copy>? <copy>?", "EXPIREAT <key> <unix> <when>? <when>?", "PEXPIREAT <key> <unixms> <when>?",
    "EXPIRE <key> <seconds> NX?", "PEXPIRE <key> <millis> XX?", "PERSIST <key>", "TTL <key>", "PTTL <key>",
    "EXPIRETIME <key>", "PEXPIRETIME <key>", "KEYS <pattern>", "DBSIZE", "PING <value>? <value>?", "ECHO <value>",
    "SELECT <database>", "GET", "GET <key> <key>", "NOSUCH <key>?", "UNWATCH",
];
/// Replies to these are compared outside transactions only, where they can be put in a comparable form.
const INEXACT: &[&str] = &["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "KEYS"];

#[rustfmt::skip]
fn choices(list: &str) -> &'static [&'static str] {
    match list {
        "key" => &["a", "b", "c", "d", "", "ü\r\n", "{t}a", "{t}b", "float"],
        "tagged" => &["{t}a", "{t}b", "{t}c"],
        "value" => &["", "x", "hello", "\0\r\n", "007", "-0", "+1", "1.5", "10"],
        "number" => &["0", "1", "-1", "42", "9223372036854775807", "-9223372036854775808", "9223372036854775808", "1.0", "x"],
        "float" => &["0.1", "0.2", "-0.3", "1000.1", "5.0e3", "1e-18", "1e30", "-1e30", ".5", "3.", "inf", "nan", "", "1e5000", "x"],
        "index" => &["0", "1", "3", "100", "-1", "-2", "-100", "x"],
        "seconds" => &["100000", "100000", "0", "-1", "x", "9223372036854775807"],
        "millis" => &["100000000", "100000000", "0", "-1", "9223372036854775807"],
        "unix" => &["4102444800", "4102444900", "1", "-5", "x", "9223372036854775807"],
        "unixms" => &["4102444800000", "4102444800499", "4102444800500", "1", "9223372036854775807"],
        "when" => &["NX", "XX", "gt", "LT", "NEVER"],
        "set" => &["NX", "xx", "GET", "KEEPTTL", "EX|<seconds>", "PX|<millis>", "EXAT|4102444800", "PXAT|4102444800123", "EX", "PERSIST"],
        "getex" => &["PERSIST", "EX|<seconds>", "PXAT|4102444800777", "NX"],
        "copy" => &["REPLACE", "DB|0", "DB|99", "DB", "OTHER"],
        "pattern" => &["*", "?", "[a-c]", "[^a]", "{t}*", "*a*", "\\a", "f*t", "[", "**?"],
        "database" => &["0", "99", "x"],
        other => panic!("no list called {other}"),
    }
}

fn expand(template: &str, rng: &mut StdRng, words: &mut Vec<String>) {
    for word in template.split([' ', '|']) {
        let required = word.strip_suffix('?').filter(|word| word.len() > 1 && !word.ends_with('*'));
        if required.is_some() && rng.random() {
            continue;
        }
        let word = required.unwrap_or(word);
        match word.strip_prefix('<').and_then(|word| word.strip_suffix('>')) {
            Some(list) => expand(choices(list).choose(rng).unwrap(), rng, words),
            None => words.push(word.into()),
        }
    }
}

/// A single command, or a transaction, some of them watched.
fn draw(rng: &mut StdRng) -> Vec<Vec<String>> {
    let templates = match rng.random_range(0..200) {
        0 => vec!["FLUSHDB ASYNC?"],
        1 => vec![*["EXEC", "DISCARD", "FLUSHALL NOW"].choose(rng).unwrap()],
        2..12 => {
            vec!["WATCH <tagged> <tagged>?", "SET <tagged> <value> NX?", "MULTI", "APPEND <tagged> <value>", "EXEC"]
        }
        12..30 => {
            let exact = |template: &&str| !INEXACT.contains(&template.split(' ').next().unwrap());
            let body: Vec<_> = TEMPLATES.sample(rng, 5).copied().filter(exact).collect();
            [&["MULTI"], &body[..], &[*["EXEC", "EXEC", "EXEC", "DISCARD"].choose(rng).unwrap()]].concat()
        }
        _ => vec![*TEMPLATES.choose(rng).unwrap()],
    };
    let command = |template| {
        let mut words = Vec::new();
        expand(template, rng, &mut words);
        words
    };
    templates.into_iter().map(command).collect()
}

/// Leaves out what depends on the moment at which a server ran a command, and the order of a list of keys.
fn comparable(command: &str, reply: String) -> String {
    match (command, reply.strip_prefix(':').and_then(|number| number.parse::<i64>().ok())) {
        ("TTL" | "PTTL", Some(left @ 1..)) => format!("about 10^{:.0}", (left as f64).log10()),
        ("EXPIRETIME", Some(1..4_000_000_000)) | ("PEXPIRETIME", Some(1..4_000_000_000_000)) => "soon".into(),
        ("KEYS", _) => {
            let mut keys: Vec<_> = reply.split(" $").collect();
            keys.sort_unstable();
            keys.join(" ")
        }
        _ => reply,
    }
}

fn compare_with_redis(port: u16) {
    let ports = PortBlock::reserve();
    let redis = Server::start(Command::new("redis-server").args(["--bind", "127.0.0.1", "--save", ""]), ports.base);
    for seed in 0..std::env::var("DIFFERENTIAL_SEEDS").map_or(60, |seeds| seeds.parse().unwrap()) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut wires = [Wire::to(redis.port), Wire::to(port)];
        for wire in &mut wires {
            wire.run(if seed % 2 == 0 { "HELLO 2" } else { "HELLO 3" });
            wire.expect(&[("FLUSHALL", "+OK")]);
        }
        let mut history = Vec::new();
        for _ in 0..25 {
            // Sent as one pipeline, so that order within a pipeline is tested too.
            let commands: Vec<_> = (0..rng.random_range(1..30)).flat_map(|_| draw(&mut rng)).collect();
            wires
                .iter_mut()
                .for_each(|wire| wire.write(&commands.iter().flat_map(|words| encode(words)).collect::<Vec<_>>()));
            for words in commands {
                let [expected, actual] = wires.each_mut().map(|wire| comparable(&words[0], wire.reply()));
                history.push(format!("{words:?} -> {expected}"));
                assert_eq!(
                    actual,
                    expected,
                    "seed {seed}:\n{}",
                    history[history.len().saturating_sub(15)..].join("\n")
                );
            }
        }
    }
}

#[test]
fn one_node_answers_as_redis_does() {
    let (server, _ports) = standalone(&[]);
    compare_with_redis(server.port);
}

#[test]
fn three_shards_answer_as_redis_does() {
    let cluster = LocalCluster::start("shards: 3");
    compare_with_redis(cluster.primary(0).ports.plain);
    compare_with_redis(cluster.replicas(1)[0].ports.plain);
}
