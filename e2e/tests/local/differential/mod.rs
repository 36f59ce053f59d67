//! Random command sequences must get the same replies from ringcache as from a real `redis-server` 7.4. Commands that came
//! later are compared with the newest Redis, or with Valkey.
//!
//! `DIFFERENTIAL_SEEDS=1000` runs more sequences.

mod announcements;
mod replies;

use std::{env, num::NonZeroU64, ops::Range};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use replies::Tree;
use ringcache_e2e::local::LocalCluster;
use ringcache_node::commands::{Action, Group, table};
use ringcache_simulation::templates;

use crate::{
    real_redis, real_server, standalone,
    wire::{Wire, encode},
};

/// A single command, or a transaction, some of them watched.
fn draw(rng: &mut StdRng, families: &[Vec<String>], favourite: &[String]) -> Vec<Vec<String>> {
    let any = |rng: &mut StdRng| {
        let family = if rng.random_ratio(4, 5) { favourite } else { families.choose(rng).unwrap() };
        family.choose(rng).unwrap().as_str()
    };
    let templates = match rng.random_range(0..200) {
        0 => vec![*["FLUSHDB ASYNC?", "FLUSHALL"].choose(rng).unwrap()],
        1 => vec![*["EXEC", "DISCARD", "FLUSHALL NOW"].choose(rng).unwrap()],
        2..8 => vec!["DEL <own>"],
        8..18 => {
            let write =
                ["SET <tagged> <value> NX?", "SADD <tagged> <digit>", "LPOP <tagged>", "ZREM <tagged> <member>"];
            vec!["WATCH <tagged> <tagged>?", write.choose(rng).unwrap(), "MULTI", "TYPE <tagged>", "EXEC"]
        }
        18..30 => {
            let body: Vec<_> = (0..5).map(|_| any(rng)).collect();
            [&["MULTI"], &body[..], &[*["EXEC", "EXEC", "EXEC", "DISCARD"].choose(rng).unwrap()]].concat()
        }
        _ => vec![any(rng)],
    };
    let command = |template| {
        let words = templates::draw(template, rng);
        let is_on_data = table::find(words[0].as_bytes()).is_some_and(|it| matches!(it.action, Action::Data(_)));
        if is_on_data && rng.random_ratio(1, 12) { templates::as_script(words) } else { words }
    };
    // Redis's SORT takes a range error that an earlier command left in errno for its own. Reading a score clears it.
    let clearing = |template: &str| template.starts_with("SORT").then_some("ZADD never XX 1 a");
    templates.into_iter().flat_map(|template| clearing(template).into_iter().chain([template])).map(command).collect()
}

/// The command itself, or the one that it has a script call.
fn command_in(words: &[String]) -> &[String] {
    if words[0] == "EVAL" { &words[3..] } else { words }
}

/// Two connections that are sent the same commands.
struct Pair {
    redis: Wire,
    ours: Wire,
    /// The commands of the open transaction.
    queued: Vec<Vec<String>>,
    history: Vec<String>,
}

impl Pair {
    fn new(redis: u16, ours: u16, protocol: u64) -> Self {
        let [redis, ours] = [redis, ours].map(|port| {
            let mut wire = Wire::to(port);
            wire.run(&format!("HELLO {protocol}"));
            wire.expect(&[("FLUSHALL", "+OK")]);
            wire
        });
        Self { redis, ours, queued: Vec::new(), history: Vec::new() }
    }

    /// The latest commands, and before them the latest that name the same first argument.
    fn leading_up_to(&self, words: &[String]) -> String {
        let (earlier, latest) = self.history.split_at(self.history.len().saturating_sub(8));
        let key = format!("{:?}", words.get(1).unwrap_or(&words[0]));
        let related: Vec<_> = earlier.iter().filter(|line| line.contains(&key) || line.contains("EXEC")).collect();
        related[related.len().saturating_sub(20)..].iter().copied().chain(latest).map(|it| format!("{it}\n")).collect()
    }

    /// The commands go as one pipeline, so that order within a pipeline is tested too.
    #[track_caller]
    fn compare(&mut self, what: &str, commands: Vec<Vec<String>>) {
        let bytes: Vec<u8> = commands.iter().flat_map(|words| encode(words)).collect();
        self.redis.write(&bytes);
        self.ours.write(&bytes);
        for words in commands {
            let [expected, actual] = [&mut self.redis, &mut self.ours].map(|wire| {
                let mut reply = Tree::read(wire);
                reply.make_comparable(command_in(&words));
                if words[0] == "EXEC" {
                    reply
                        .1
                        .iter_mut()
                        .zip(&self.queued)
                        .for_each(|(inner, words)| inner.make_comparable(command_in(words)));
                }
                reply
            });
            self.history.push(format!("{:.200} -> {:.200}", format!("{words:?}"), format!("{expected:?}")));
            assert_eq!(actual, expected, "{what}:\n{}", self.leading_up_to(&words));
            if expected.0 == "+QUEUED" {
                self.queued.push(words);
            } else if words[0] == "MULTI" {
                self.queued.clear();
            }
        }
    }
}

fn seeds(usually: u64) -> Range<u64> {
    0..env::var("DIFFERENTIAL_SEEDS").map_or(usually, |seeds| seeds.parse::<NonZeroU64>().unwrap().get())
}

/// Redis has no leases.
fn families_of_redis() -> Vec<Vec<String>> {
    templates::families(|command| command.group != Group::Lease)
}

fn compare_with_redis(ports: &[u16]) {
    compare_with("redis", &families_of_redis(), seeds(56), ports);
    for (package, family) in [("newest-redis", templates::NEWER), ("valkey", templates::OF_VALKEY)] {
        compare_with(package, &[family.iter().map(|&template| template.into()).collect()], seeds(8), ports);
    }
}

fn compare_with(package: &str, families: &[Vec<String>], seeds: Range<u64>, ports: &[u16]) {
    let (peer, _ports) = real_server(package);
    for seed in seeds {
        let (mut rng, favourite) = (StdRng::seed_from_u64(seed), &families[seed as usize % families.len()]);
        let mut pair = Pair::new(peer.port, *ports.choose(&mut rng).unwrap(), 2 + seed % 2);
        for _ in 0..40 {
            let commands = (0..rng.random_range(1..30)).flat_map(|_| draw(&mut rng, families, favourite));
            let commands =
                if seed / 2 % 2 == 0 { commands.collect() } else { commands.map(templates::without_tags).collect() };
            pair.compare(&format!("{package}, seed {seed}"), commands);
        }
    }
}

#[test]
fn one_node_answers_as_redis_does() {
    let (server, _ports) = standalone(&[]);
    compare_with_redis(&[server.port]);
}

#[test]
fn three_shards_answer_as_redis_does() {
    let cluster = LocalCluster::start("shards: 3");
    compare_with_redis(&[cluster.primary(0).ports.plain, cluster.replicas(1)[0].ports.plain]);
}

#[test]
fn scores_keep_every_digit_and_print_as_in_redis() {
    let ((redis, _ports), (ours, _our_ports)) = (real_redis(), standalone(&[]));
    let (Pair { mut redis, mut ours, .. }, mut rng) = (Pair::new(redis.port, ours.port, 3), StdRng::seed_from_u64(0));
    let mut spelled_otherwise = 0;
    for _ in 0..100 {
        let add = |at: usize| {
            let score = match at % 4 {
                0 => f64::from_bits(rng.random()),
                1 => rng.random::<f64>() * 10f64.powi(rng.random_range(-10..25)),
                2 => rng.random_range(0..100_000) as f64 * 10f64.powi(rng.random_range(-12..25)),
                _ => rng.random_range(1_600_000_000_000_000u64..1_900_000_000_000_000) as f64 / 1e6,
            };
            format!("ZADD scores INCR {score:e} {at}")
        };
        for line in (0..100).map(add).chain(["DEL scores".into()]) {
            let (expected, actual) = (redis.run(&line), ours.run(&line));
            if actual != expected {
                // Redis's algorithm now and then misses the shortest or the nearest digits.
                assert_eq!(actual[1..].parse::<f64>().unwrap(), expected[1..].parse::<f64>().unwrap(), "{line}");
                spelled_otherwise += 1;
            }
        }
    }
    assert!(spelled_otherwise < 100, "{spelled_otherwise} of 10,000 scores are spelled otherwise than in Redis");
}

/// Whether a reply says that a command may not be used where it was.
fn is_barred(reply: &str) -> bool {
    ["not allowed", "inside MULTI", "inside a transaction"].iter().any(|words| reply.contains(words))
}

#[test]
fn scripts_and_transactions_may_use_what_they_may_in_redis() {
    const REQUESTS: &str = "PING;ECHO a;TIME;SELECT 0;INFO;INFO cpu;COMMAND COUNT;SLOWLOG LEN;LASTSAVE;WAIT 0 0;DBSIZE;\
        RANDOMKEY;PUBSUB NUMPAT;PUBLISH a b;SPUBLISH a b;MEMORY STATS;MEMORY DOCTOR;MEMORY USAGE a;OBJECT IDLETIME a;ROLE;\
        CLIENT ID;CLIENT TRACKING OFF;CONFIG GET maxmemory;LATENCY LATEST;ACL WHOAMI;MODULE LIST;HELLO 2;UNWATCH;\
        SCRIPT FLUSH;FLUSHDB;UNSUBSCRIBE;SORT a BY w*";
    let ((redis, _ports), cluster) = (real_redis(), LocalCluster::start("shards: 2, replicasPerShard: 0"));
    let barred = |port| {
        let mut barred = Vec::new();
        for request in REQUESTS.split(';') {
            let mut wire = Wire::to(port);
            if is_barred(&wire.call(&templates::as_script(request.split(' ').map(String::from).collect()))) {
                barred.push(format!("{request} in a script"));
            }
            if ["MULTI", request, "EXEC"].map(|line| wire.run(line)).iter().any(|reply| is_barred(reply)) {
                barred.push(format!("{request} in a transaction"));
            }
        }
        barred
    };
    assert_eq!(barred(cluster.primary(0).ports.plain), barred(redis.port));
}
