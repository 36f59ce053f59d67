//! When the source of a move may tell the target that it has everything.

use ringcache_node::{
    clock::Now,
    commands::{Batch, Origin},
    replication::{Ack, Feed, FollowRequest, Frame, Subject},
    routing::{Mode, Style, execute},
    state::Node,
};
use ringcache_topology::{
    Epoch, FeatureLevel, Incarnation, Move, MoveId, MovePhase, Settings, ShardId, Slot, SlotSet, Topology, WriteConcern,
};

use crate::ring::{TERM, shard};

const MOVE: MoveId = MoveId(1);

/// The slot of the key `a` is on its way from shard 0 to shard 1.
fn ring(write_concern: WriteConcern, epoch: u64, phase: MovePhase) -> Topology {
    let settings =
        Settings { features: FeatureLevel::NEWEST, write_concern, replicas_per_shard: 2, ..Settings::default() };
    let slots = SlotSet::from_iter([Slot::of(b"a")]);
    Topology {
        epoch: Epoch(epoch),
        shards: vec![shard(0, SlotSet::all()), shard(1, SlotSet::default())],
        moves: vec![Move {
            id: MOVE,
            from: ShardId(0),
            to: ShardId(1),
            phase,
            started_unix_ms: 0,
            slots,
            recalled: None,
        }],
        ..Topology::empty("uid".into(), settings)
    }
}

/// The primary of shard 0, with one replica connected and the target reading.
struct Source {
    node: Node,
    replica: Feed,
    target: Feed,
    now: Now,
}

impl Source {
    /// It has taken a write to the moving slot, and has then sealed the batch. The replica has said nothing since before the
    /// write, for so long that it is no longer in sync, and the operator has kept the lease alive.
    fn cut_off_after_a_write(write_concern: WriteConcern) -> Self {
        let now = Now { clock_ms: 1000, unix_ms: 1000 };
        let node = Node::new("0-1".into(), Incarnation(1), Topology::empty("uid".into(), Settings::default()));
        node.install(ring(write_concern, 1, MovePhase::Copying).into(), now).unwrap();
        let open = |incarnation, subject| {
            let request = FollowRequest { incarnation, term: TERM, subject, position: None, has_old_keys: false };
            Feed::open(&node, request, now).unwrap()
        };
        let (replica, target) = (open(Incarnation(2), Subject::Shard), open(Incarnation(11), Subject::Move(MOVE)));
        let mut source = Self { node, replica, target, now };
        source.hear_replica();

        let mut batch = Batch::default();
        batch.push([&b"INCR"[..], b"a"], &source.node.store, Origin::Client);
        let (answer, _) = execute(&source.node, &batch, Mode::internal(Style::Each, TERM), now, || now.clock_ms);
        assert_eq!(&answer.replies[..], b":1\r\n");

        source.now.clock_ms += source.node.view().settings().failover_timeout_ms;
        source.node.renew(&source.node.view(), source.now.clock_ms, source.now);
        source.node.install(ring(write_concern, 2, MovePhase::Sealing).into(), source.now).unwrap();
        source
    }

    fn hear_replica(&mut self) {
        let ack = Ack { offset: Some(self.node.log.end()), clock_ms: Some(self.now.clock_ms), reader_clock_ms: None };
        self.replica.handle(&self.node, ack, self.now).unwrap();
    }

    fn seals(&mut self) -> bool {
        std::iter::from_fn(|| self.target.poll(&self.node, self.now).unwrap()).any(|frame| frame == Frame::Sealed)
    }
}

#[test]
fn under_quorum_a_write_leaves_its_shard_only_once_a_majority_has_it() {
    let mut source = Source::cut_off_after_a_write(WriteConcern::Quorum);
    assert!(!source.seals());
    source.hear_replica();
    assert!(source.seals());
}

#[test]
fn under_async_a_replica_that_is_out_of_sync_does_not_hold_up_a_move() {
    assert!(Source::cut_off_after_a_write(WriteConcern::Async).seals());
}
