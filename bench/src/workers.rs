//! A whole node with no sockets, to show what workers lose by sharing it. Each parses, routes, runs, logs and answers.

use std::{hint::black_box, net::Ipv4Addr, sync::Arc, thread, time::Instant};

use futures::{FutureExt, future::BoxFuture};
use ringcache_node::{
    clock::Now,
    commands::{Batch, Origin},
    per_worker,
    resp::{Bounds, Parser},
    routing::{Host, Output, Pipeline, RequestDeadline, Requester, Router, Written, forward::Delivery},
    state::Node,
};
use ringcache_topology::{
    Endpoint, Epoch, Eviction, FeatureLevel, Incarnation, Member, Ports, Settings, Shard, SlotSet, Topology,
};

use crate::{
    load::{KEYS, VALUE_BYTES, encode, in_turns, key},
    report::Table,
};

const PIPELINE: usize = 32;
const ZIPF_EXPONENT: f64 = 0.99;
/// It holds a little over half a million entries.
const MAX_MEMORY_BYTES: u64 = 64 << 20;
const ZIPF_KEYS: u64 = 20 * KEYS;
const REQUESTS_PER_ROUND: u64 = 300_000;
const NOW: Now = Now { clock_ms: 1, unix_ms: 1 };

/// The surroundings of a shard's only member, which never waits and has nobody to forward to.
struct Alone;

impl Host for Alone {
    fn now(&self) -> Now {
        NOW
    }

    fn clock_ms(&self) -> u64 {
        NOW.clock_ms
    }

    fn sleep_until(&self, _: u64) -> BoxFuture<'static, ()> {
        futures::future::pending().boxed()
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        async {}.boxed()
    }

    fn forward(&self, _: &Member, _: Vec<u8>) -> BoxFuture<'static, Delivery> {
        async { None }.boxed()
    }

    fn tell(&self, _: &Member, _: Vec<u8>) {}
}

/// The primary of a cache of one shard, with every entry that it has room for.
fn full_primary(eviction: Eviction, scale_down: u64) -> Router {
    let (name, incarnation, term) = ("only".to_owned(), Incarnation(1), Epoch(1));
    let max_memory_bytes = MAX_MEMORY_BYTES / scale_down;
    let settings = Settings { eviction, max_memory_bytes, features: FeatureLevel::NEWEST, ..Settings::default() };
    let empty = Topology::empty("bench".into(), settings);
    let node = Arc::new(Node::new(name.clone(), incarnation, empty.clone()));
    let endpoint = Endpoint { host: Ipv4Addr::LOCALHOST.into(), ports: Ports::DEFAULT };
    let members =
        vec![Member { name: name.clone(), incarnation, joined: term, endpoint, zone: None, max_memory_bytes: None }];
    let shard = Shard { primary: Some(name), term, members, slots: SlotSet::all(), ..Shard::default() };
    node.install(Topology { epoch: term, shards: vec![shard], ..empty }.into(), NOW).expect("its own cache");
    let router = Router { node, host: Arc::new(Alone) };
    serve(&router, &pipelines((0..KEYS / scale_down).rev().map(|rank| (rank, true))));
    assert!(router.node.store.stats().evictions > 0, "the cache is full");
    router
}

/// A rank from about a Zipf distribution, by inverting the continuous one.
fn zipf_rank(keys: u64) -> u64 {
    let power = 1.0 - ZIPF_EXPONENT;
    (1.0 + rand::random::<f64>() * ((keys as f64).powf(power) - 1.0)).powf(1.0 / power) as u64
}

/// What a client would send for these keys, each with whether it is written.
fn pipelines(requests: impl Iterator<Item = (u64, bool)>) -> Vec<Vec<u8>> {
    let add = |mut bytes, &(rank, writes): &(u64, bool)| {
        let name = key(rank);
        let words: &[&[u8]] =
            if writes { &[b"SET", name.as_bytes(), &[b'x'; VALUE_BYTES]] } else { &[b"GET", name.as_bytes()] };
        encode(&mut bytes, words.iter().copied());
        bytes
    };
    requests.collect::<Vec<_>>().chunks(PIPELINE).map(|requests| requests.iter().fold(Vec::new(), add)).collect()
}

/// Does what a connection does between reading and writing.
fn serve(router: &Router, pipelines: &[Vec<u8>]) {
    let (node, mut batch, mut pipeline) = (&router.node, Batch::default(), Pipeline::default());
    let (mut out, mut written) = (Output::new(&node.budget, node.budget.client_account()), Written::default());
    for bytes in pipelines {
        batch.drop_requests();
        batch.bytes.clone_from(bytes);
        let mut parser = Parser::default();
        while parser.next(&mut batch.bytes, Bounds::AUTHENTICATED, |span| batch.args.push(span.into())) == Ok(true) {
            batch.finish_request(&node.store, Origin::Client);
        }
        node.totals.commands.add(batch.len());
        pipeline.begin(0..batch.len(), RequestDeadline::default());
        while !pipeline.is_finished() {
            let step = pipeline.step(router, &batch, Requester::INTERNAL, &mut written, &mut out);
            step.now_or_never().expect("no request waits");
        }
        assert_ne!(out.front()[0], b'-', "{}", out.front().escape_ascii());
        out.advance(black_box(out.front()).len());
    }
}

/// Requests a second of all the workers together, each of which serves its own of these nodes.
fn rate(nodes: &[&Router], loads: &[Vec<Vec<u8>>]) -> f64 {
    let started = Instant::now();
    thread::scope(|scope| {
        for (number, (router, load)) in nodes.iter().zip(loads).enumerate() {
            scope.spawn(move || {
                per_worker::set_worker(number);
                serve(router, load);
            });
        }
    });
    (loads.iter().map(Vec::len).sum::<usize>() * PIPELINE) as f64 / started.elapsed().as_secs_f64()
}

pub fn run(workers: usize, scale_down: u64) -> Table {
    let (shared, separate) = (format!("{workers} workers in one node"), format!("{workers} nodes"));
    let mut table = Table::with_ratio(&["Requests a second", &shared, &separate]);
    for eviction in [Eviction::Lru, Eviction::Lfu, Eviction::Arc, Eviction::S3Fifo, Eviction::Adaptive] {
        let nodes: Vec<_> = (0..=workers).map(|_| full_primary(eviction, scale_down)).collect();
        let contenders = [vec![&nodes[0]; workers], nodes[1..].iter().collect()];
        for percent in [10, 50] {
            let request = |_| (zipf_rank(ZIPF_KEYS / scale_down), rand::random_ratio(percent, 100));
            let mut loads = Vec::new();
            let rounds = in_turns::<2>(|turn| {
                if turn == 0 {
                    loads =
                        (0..workers).map(|_| pipelines((0..REQUESTS_PER_ROUND / scale_down).map(request))).collect();
                }
                rate(&contenders[turn], &loads)
            });
            table.compare_rates(&format!("{eviction}, {percent}% writes"), &rounds);
        }
    }
    table
}
