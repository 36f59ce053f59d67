//! Seeded random requests in each protocol get the same replies from ringcache as from a real memcached.
//!
//! CAS ids are each server's own, so a request names the latest one that its server has given for the key. memcached pads
//! a number that has become shorter with spaces, so counters are only ever read through arithmetic.

use std::{collections::BTreeMap, process::Command};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use ringcache_e2e::{
    local::LocalCluster,
    memcached::{Memcached, Packet},
    process::{PortBlock, Server},
};

const SEEDS: u64 = 12;
const PIPELINES: usize = 120;

/// `K` is a key, `N` that of a counter, `V` a value with its length, `X` an expiry, `#` a number, `$` a CAS id and `?` an
/// optional `noreply`.
#[rustfmt::skip]
const TEXT: &[&str] = &[
    "get K", "gets K K K", "get K K K K K", "gat X K K", "gats X K", "touch K X ?", "delete K ?", "delete N 0 ?", "set K # X V",
    "add K # X V", "replace K # X V", "append K # X V", "prepend K # X V", "cas K # X V$", "set N # 0 2|41", "incr N # ?",
    "decr N # ?", "incr K 1", "incr N x ?", "touch K x", "gat x K", "delete K 5 ?", "get", "touch K", "bogus K", "", "verbosity 0 ?",
];

/// The flags after the semicolon are each there or not, in any order.
#[rustfmt::skip]
const META: &[&str] = &[
    "mg K ; v f s k c O1 q u", "mg K ; v s k TX q", "mg K ; v N9000 s", "mg K ; v R20000 k", "mg SzE= b ; s v",
    "ms K V ; F# TX k O2 q c", "ms K V ME ; F# q", "ms K V MR ; TX k", "ms K V MA ; q", "ms K V MP ; k", "ms K V C$ ; F# q",
    "ms K V C$ I ; F#", "md K ; q k O3", "md K C$ ; q", "md K I ; T9000 q", "md N", "ma N ; v q k D#", "ma N N0 ; v J# MD O4",
    "ma K", "mg K v v", "mg K Y", "md K Y", "ma N MX", "mg K Tx",
];

/// One of the two servers, with the ids that it has given out.
struct Side {
    client: Memcached,
    ids: BTreeMap<String, u64>,
}

fn key(rng: &mut StdRng) -> String {
    format!("K{}", rng.random_range(0..6))
}

fn expiry(rng: &mut StdRng) -> i64 {
    *[0, 0, 0, 9000, 30_000, -1, 2_592_001, 2_100_000_000].choose(rng).unwrap()
}

/// Gives the request, in which `$` is still to be replaced, and its last key.
fn draw_line(templates: &[&str], rng: &mut StdRng) -> (String, String) {
    let template = templates.choose(rng).unwrap();
    let (fixed, optional) = template.split_once(" ; ").unwrap_or((template, ""));
    let mut flags: Vec<_> =
        optional.split_whitespace().map(|flag| (rng.random::<u8>(), flag)).filter(|it| it.0 < 128).collect();
    flags.sort_unstable();
    let (mut last_key, mut data) = (String::new(), String::new());
    let words = fixed.split(' ').chain(flags.into_iter().map(|it| it.1)).map(|word| match word {
        "K" => {
            last_key = key(rng);
            last_key.clone()
        }
        "N" => format!("N{}", rng.random_range(0..3)),
        "V" | "V$" => {
            let value = "v".repeat(*[0, 1, 9, 600].choose(rng).unwrap());
            data = format!("|{value}");
            format!("{}{}", value.len(), if word == "V$" { " $" } else { "" })
        }
        "?" => ["", "noreply"].choose(rng).unwrap().to_string(),
        "X" | "TX" => word.replace('X', &expiry(rng).to_string()),
        _ => word.replace('#', &[0, 1, 7, 99, u32::MAX].choose(rng).unwrap().to_string()),
    });
    let line = words.collect::<Vec<_>>().join(" ");
    (line + &data, last_key)
}

impl Side {
    /// The replies, without their CAS ids.
    fn run(&mut self, requests: &[(String, String)]) -> String {
        let with_id = |(line, key): &(String, String)| line.replace('$', &self.ids.get(key).unwrap_or(&1).to_string());
        let replies = self.client.run(&requests.iter().map(with_id).collect::<Vec<_>>().join("|"));
        let lines = replies.split('|').map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", key, flags, len, id] => {
                self.ids.insert(key.into(), id.parse().unwrap());
                format!("VALUE {key} {flags} {len} ID")
            }
            ref words => {
                let is_id = |word: &str| word.strip_prefix('c').and_then(|id| id.parse::<u64>().ok()) > Some(0);
                words.iter().map(|&word| if is_id(word) { "cID" } else { word }).collect::<Vec<_>>().join(" ")
            }
        });
        lines.collect::<Vec<_>>().join("|")
    }

    /// A request whose `cas` is 1 is sent with the key's latest id.
    fn exchange(&mut self, requests: &[Packet]) -> Vec<Packet> {
        let name = |packet: &Packet| String::from_utf8_lossy(&packet.key).into_owned();
        let with_id = |it: &Packet| Packet { cas: it.cas * self.ids.get(&name(it)).unwrap_or(&u64::MAX), ..it.clone() };
        let mut responses = self.client.exchange(&requests.iter().map(with_id).collect::<Vec<_>>()).unwrap();
        for response in responses.iter_mut().filter(|response| response.cas != 0) {
            self.ids.insert(name(&requests[response.opaque as usize]), std::mem::replace(&mut response.cas, 1));
        }
        responses
    }
}

fn draw_packet(opaque: u32, rng: &mut StdRng) -> Packet {
    let opcodes = [0, 1, 1, 2, 3, 4, 5, 6, 9, 12, 13, 14, 15, 17, 18, 19, 20, 21, 22, 25, 26, 28, 29, 30, 35, 36];
    let (opcode, seconds) = (*opcodes.choose(rng).unwrap(), (expiry(rng).max(0) as u32).to_be_bytes());
    let (mut key, value) = (key(rng), vec![b'v'; rng.random_range(0..40)]);
    let (extras, value, may_compare) = match opcode {
        1..=3 | 17..=19 => ([rng.random::<[u8; 4]>(), seconds].concat(), value, true),
        14 | 15 | 25 | 26 => (Vec::new(), value, true),
        4 | 20 => (Vec::new(), Vec::new(), true),
        5 | 6 | 21 | 22 => {
            key = key.replace('K', "N");
            // memcached 1.6.18 refuses a number of 2^63 or more if a `-` happens to lie behind it in its memory.
            let numbers = [0, 1].map(|_| [0u64, 3, 1000, 1 << 50].choose(rng).unwrap().to_be_bytes());
            ([numbers.as_flattened(), [[0; 4], [0xFF; 4]].choose(rng).unwrap()].concat(), Vec::new(), true)
        }
        28.. => (seconds.into(), Vec::new(), false),
        _ => (Vec::new(), Vec::new(), false),
    };
    Packet {
        opcode,
        opaque,
        cas: u64::from(may_compare && rng.random_ratio(1, 4)),
        extras,
        key: key.into(),
        value,
        status: 0,
    }
}

fn compare_with_memcached(port: u16) {
    let (ports, mut command) = (PortBlock::reserve(), Command::new("memcached"));
    let reference = Server::start(command.args(["-l", "127.0.0.1", "-u", "nobody"]), ports.base);
    let keys: Vec<_> = (0..6).flat_map(|number| ["K", "N"].map(|kind| format!("delete {kind}{number}"))).collect();
    for seed in 0..SEEDS {
        let (rng, ports) = (&mut StdRng::seed_from_u64(seed), [port, reference.port]);
        ports.iter().for_each(|&port| _ = Memcached::to(port).run(&keys.join("|")));
        let mut sides = ports.map(|port| Side { client: Memcached::to(port), ids: BTreeMap::new() });
        for _ in 0..PIPELINES {
            let count = rng.random_range(1..6);
            if let Some(templates) = [Some(TEXT), Some(META), None][seed as usize % 3] {
                let mut requests: Vec<_> = (0..count).map(|_| draw_line(templates, rng)).collect();
                requests.push((format!("gets {}", key(rng)), String::new()));
                let [ours, theirs] = sides.each_mut().map(|side| side.run(&requests));
                assert_eq!(ours, theirs, "seed {seed}: {requests:?}");
            } else {
                let requests: Vec<_> = (0..count).map(|opaque| draw_packet(opaque, rng)).collect();
                let [ours, theirs] = sides.each_mut().map(|side| side.exchange(&requests));
                assert_eq!(ours, theirs, "seed {seed}: {requests:?}");
            }
        }
    }
}

#[test]
fn one_node_answers_as_memcached_does() {
    let (_node, port) = super::node(&[]);
    compare_with_memcached(port);
}

#[test]
fn three_shards_answer_as_memcached_does() {
    let cluster = LocalCluster::start(&format!("shards: 3, replicasPerShard: 1, {}", crate::PATIENT_MEMCACHED));
    compare_with_memcached(cluster.primary(0).ports.memcached);
}
