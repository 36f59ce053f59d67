use ringcache_topology::{DocumentError, Epoch, MovePhase, Slot, Topology, TransitionKind};
use serde_json::{Value, json};

/// A ring as users have it in their ConfigMaps. It must open, whole, in every release.
const VERSION_1: &str = include_str!("../samples/ring-v1.json");

#[test]
fn version_1_is_read_and_written_back_whole() {
    let topology = Topology::from_json(VERSION_1.as_bytes()).unwrap();
    assert_eq!(topology.epoch, Epoch(9));
    let primary = topology.owner(Slot::of(b"foo")).unwrap().primary().unwrap();
    assert_eq!((&*primary.name, primary.endpoint.peer().to_string()), ("demo-shard-1-0", "[fd00::3]:7379".into()));
    assert_eq!(topology.shards[0].transition.as_ref().unwrap().kind, TransitionKind::Handover);
    assert_eq!(topology.moves[0].phase, MovePhase::Sealing);
    assert_eq!(json!(topology), serde_json::from_str::<Value>(VERSION_1).unwrap());
}

#[test]
fn tells_a_later_version_from_a_broken_ring_and_ignores_new_fields() {
    let edited = |from, to| Topology::from_json(VERSION_1.replacen(from, to, 1).as_bytes());
    assert!(matches!(edited("\"version\": 1", "\"version\": 2"), Err(DocumentError::Version(2))));
    assert!(matches!(edited("[0, 8191]", "[0, 8192]"), Err(DocumentError::Inconsistent(_))));
    assert!(matches!(edited("\"epoch\": 9", "\"epoch\": -9"), Err(DocumentError::Malformed(_))));
    assert_eq!(edited("\"epoch\"", "\"later\": [], \"epoch\"").unwrap().epoch, Epoch(9));
}
