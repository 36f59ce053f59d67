//! The node that fuzzed requests run on.

use std::sync::LazyLock;

use ringcache_node::{
    chance::Chance,
    clock::Now,
    commands::Batch,
    routing::{Mode, execute},
    state::Node,
};
use ringcache_topology::{
    Endpoint, Epoch, FeatureLevel, Incarnation, Member, Ports, Settings, Shard, SlotSet, Topology,
};

/// A small cache by itself, which lives from one input to the next and so gets full.
pub static NODE: LazyLock<Node> = LazyLock::new(|| {
    let settings = Settings { max_memory_bytes: 64 << 10, features: FeatureLevel::NEWEST, ..Settings::default() };
    let endpoint = Endpoint { host: [127, 0, 0, 1].into(), ports: Ports::DEFAULT };
    let member = Member {
        name: "node".into(),
        incarnation: Incarnation(1),
        joined: Epoch(0),
        endpoint,
        zone: None,
        max_memory_bytes: None,
    };
    let shard =
        Shard { primary: Some("node".into()), members: vec![member], slots: SlotSet::all(), ..Shard::default() };
    Node::with_chance(
        "node".into(),
        Incarnation(1),
        Topology { shards: vec![shard], ..Topology::empty(String::new(), settings) },
        Chance::seeded(0),
    )
});

/// Runs the requests, and checks that each RESP reply is one whole line or more.
pub fn run(batch: &Batch, mode: Mode) {
    let (answer, _) =
        execute(&NODE, batch, Mode { term: Epoch(0), ..mode }, Now { clock_ms: 0, unix_ms: 1 << 40 }, || 0);
    assert!(
        answer.replies().zip(batch.iter()).all(|(reply, request)| request.is_memcached() || reply.ends_with(b"\r\n"))
    );
}
