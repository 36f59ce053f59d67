//! What others hear of each command: keyspace events, and the invalidations of a client that tracks all keys.

use std::collections::BTreeSet;

use rand::{SeedableRng, rngs::StdRng};
use ringcache_e2e::local::LocalCluster;
use ringcache_simulation::templates;

use super::{Pair, draw, families_of_redis, replies::Tree, seeds};
use crate::{messages::listener, real_redis, scripts::keys_in_two_shards, standalone, wire::Wire};

/// The listeners to one server.
struct Audience {
    events: Wire,
    tracker: Wire,
    writer: Wire,
}

impl Audience {
    fn of(port: u16) -> Self {
        let (mut writer, mut tracker) = (Wire::to(port), Wire::to(port));
        writer.expect(&[("CONFIG SET notify-keyspace-events EAn", "+OK")]);
        tracker.run("HELLO 3");
        tracker.expect(&[("CLIENT TRACKING ON BCAST", "+OK")]);
        Self { events: listener(port, "PSUBSCRIBE __keyevent@*"), tracker, writer }
    }

    /// Each key's events in their order, and the invalidated keys. There is a marker for each shard, which is written now.
    fn hear(&mut self, markers: &[String]) -> (Vec<(String, String)>, BTreeSet<String>) {
        markers.iter().for_each(|marker| self.writer.expect(&[(&format!("SET {marker} 1"), "+OK")]));
        let is_marker = |key: &String| markers.iter().any(|marker| key.trim_matches('"') == marker);
        let (mut events, mut heard) = (Vec::new(), 0);
        while heard < markers.len() {
            let [_, _, Tree(channel, _), Tree(key, _)] = Tree::read(&mut self.events).1.try_into().unwrap();
            match is_marker(&key) {
                true => heard += usize::from(channel.contains(":set")),
                false => events.push((key, channel)),
            }
        }
        // Where a transaction has one shard compute a key of another, each announces its own changes to that key.
        if markers.len() > 1 {
            events.sort()
        } else {
            events.sort_by(|one, other| one.0.cmp(&other.0))
        }
        let mut invalidated = BTreeSet::new();
        while invalidated.iter().filter(|key| is_marker(key)).count() < markers.len() {
            invalidated.extend(Tree::read(&mut self.tracker).1.remove(1).1.into_iter().map(|key| key.0));
        }
        (events, invalidated)
    }
}

fn compare_with_redis(port: u16, markers: &[String]) {
    let ((redis, _ports), families, mut differences) = (real_redis(), families_of_redis(), Vec::new());
    for seed in seeds(14) {
        let (mut rng, favourite) = (StdRng::seed_from_u64(seed), &families[seed as usize % families.len()]);
        let mut pair = Pair::new(redis.port, port, 2);
        let mut audiences = [redis.port, port].map(Audience::of);
        for _ in 0..300 {
            let commands = draw(&mut rng, &families, favourite).into_iter();
            let commands: Vec<_> =
                if seed % 2 == 0 { commands.collect() } else { commands.map(templates::without_tags).collect() };
            // A flush tells trackers to drop everything, which takes the place of anything else that they were to hear.
            if commands[0][0].starts_with("FLUSH") {
                continue;
            }
            let what = format!("seed {seed}: {:.300}", format!("{commands:?}"));
            // Redis invalidates a list that LTRIM leaves as it is, and not a string that a failed BITFIELD has made.
            let is_careless = commands.iter().flatten().any(|word| word == "LTRIM" || word == "FAIL");
            // Nor does it invalidate a stream when only its groups or ids change. Its PFCOUNT writes to the sketch.
            let names = |names: &str| commands.iter().flatten().any(|word| names.split(' ').any(|name| name == word));
            let (may_be_more, may_be_fewer) =
                (names("XGROUP XREADGROUP XACK XCLAIM XAUTOCLAIM XSETID"), names("PFCOUNT"));
            pair.compare(&what, commands);
            let [expected, actual] = audiences.each_mut().map(|audience| audience.hear(markers));
            let is_alike = actual.0 == expected.0
                && (may_be_more || actual.1.is_subset(&expected.1))
                && (may_be_fewer || actual.1.is_superset(&expected.1));
            if !is_alike && !is_careless {
                differences.push(format!("{what}\n  Redis: {expected:?}\n  ours:  {actual:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn one_node_announces_what_redis_does() {
    let (server, _ports) = standalone(&[]);
    compare_with_redis(server.port, &["marker".into()]);
}

#[test]
fn two_shards_announce_what_redis_does() {
    let cluster = LocalCluster::start("shards: 2, replicasPerShard: 0, failoverTimeout: 2m, keyspaceEvents: EAn");
    compare_with_redis(cluster.primary(0).ports.plain, &keys_in_two_shards(&cluster, "marker"));
}
