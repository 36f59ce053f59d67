//! A shard's part in work that another shard leads, when something gets between the steps.

use std::{
    future::pending,
    sync::{Arc, mpsc},
    thread,
};

use futures::{
    executor::block_on,
    future::{BoxFuture, FutureExt},
};
use ringcache_node::{
    clock::Now,
    commands::{Batch, Origin, internal},
    log::notes::WorkId,
    replication::{Feed, FollowRequest, Subject},
    routing::{
        Frame, Host, Mode, Obstacle, Router, Step, Style, Task,
        forward::{self, Answer, Delivery},
    },
    state::Node,
};
use ringcache_topology::{Epoch, FeatureLevel, Incarnation, Member, Settings, ShardId, Slot, SlotSet, Topology};

use crate::ring::{TERM, shard};

const NOW: Now = Now { clock_ms: 1000, unix_ms: 1000 };
const WORK: WorkId = WorkId { since_micros: 1, nonce: 1, leader: ShardId(1), term: TERM };

/// A world in which no time passes, so that nothing times out. A short pause ends whenever it is looked at again.
struct Standstill;

impl Host for Standstill {
    fn now(&self) -> Now {
        NOW
    }

    fn clock_ms(&self) -> u64 {
        NOW.clock_ms
    }

    fn sleep_until(&self, clock_ms: u64) -> BoxFuture<'static, ()> {
        if clock_ms < NOW.clock_ms + 100 { self.yield_now() } else { pending().boxed() }
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        async { futures::pending!() }.boxed()
    }

    fn forward(&self, to: &Member, _: Vec<u8>) -> BoxFuture<'static, Delivery> {
        panic!("a participant has sent a request to {}", to.name)
    }

    fn tell(&self, to: &Member, _: Vec<u8>) {
        panic!("a participant has sent a request to {}", to.name)
    }
}

/// The primary of shard 0, which has every slot.
struct Participant(Router);

impl Participant {
    fn new() -> Self {
        let settings = Settings { features: FeatureLevel::NEWEST, replicas_per_shard: 2, ..Settings::default() };
        let shards = vec![shard(0, SlotSet::all()), shard(1, SlotSet::default())];
        let ring = Topology { epoch: Epoch(1), shards, ..Topology::empty("uid".into(), settings) };
        let node = Node::new("0-1".into(), Incarnation(1), Topology::empty("uid".into(), Settings::default()));
        node.install(ring.into(), NOW).unwrap();
        node.renew(&node.view(), NOW.clock_ms, NOW);
        Self(Router { node: Arc::new(node), host: Arc::new(Standstill) })
    }

    fn send(&self, style: Style, requests: &[&[&[u8]]]) -> BoxFuture<'_, Answer> {
        let (node, mut batch) = (&self.0.node, Batch::default());
        requests.iter().for_each(|words| _ = batch.push(words.iter().copied(), &node.store, Origin::Node));
        let (id, body) = (1u64.to_be_bytes(), forward::encode_requests(Mode::internal(style, TERM), batch.iter()));
        let frame = Frame::decode(node, [&id[..], &body].concat()).unwrap();
        frame.run(&self.0).map(|ran| ran.answer).boxed()
    }

    fn set_a(&self) -> BoxFuture<'_, Answer> {
        self.send(Style::Step(WORK, Step::Work { task: Task::Run, is_first: true }), &[&[b"SET", b"a", b"1"]])
    }

    fn step(&self, step: Step) -> Answer {
        self.send(Style::Step(WORK, step), &[]).now_or_never().unwrap()
    }

    fn prepare_a(&self) {
        assert_eq!(&block_on(self.set_a()).replies[..], b"+OK\r\n");
        assert_eq!(&self.step(Step::Prepare { writes: true }).replies[..], b":1\r\n");
    }

    fn list(&self, command: &str, arguments: &[&[u8]]) -> BoxFuture<'_, Answer> {
        let slots = internal::encode_slots(&SlotSet::all());
        self.send(Style::Atomic, &[&[&[command.as_bytes(), &slots], arguments].concat()])
    }
}

#[test]
fn listings_wait_for_a_prepared_part_whose_client_may_have_been_answered() {
    let listings: [(_, &[&[u8]], &str); 3] = [
        (internal::COUNT, &[], ":1\r\n"),
        (internal::RANDOM, &[], "*1\r\n$1\r\na\r\n"),
        (internal::SCAN, &[b"10", b"*"], "*2\r\n:16384\r\n*1\r\n$1\r\na\r\n"),
    ];
    for (command, arguments, expected) in listings {
        let participant = Participant::new();
        participant.prepare_a();
        let mut listing = participant.list(command, arguments);
        assert!((&mut listing).now_or_never().is_none(), "{command}");
        participant.step(Step::Commit);
        assert_eq!(listing.now_or_never().unwrap().replies, expected);
    }
}

#[test]
fn a_listing_does_not_wait_for_a_part_that_is_still_running() {
    let participant = Participant::new();
    block_on(participant.set_a());
    assert_eq!(participant.list(internal::COUNT, &[]).now_or_never().unwrap().replies, ":0\r\n");
}

#[test]
fn a_prepared_part_commits_although_a_replica_holds_up_other_writes() {
    let participant = Participant::new();
    let (node, subject) = (&participant.0.node, Subject::Shard);
    let request =
        FollowRequest { incarnation: Incarnation(2), term: TERM, subject, position: None, has_old_keys: false };
    let _replica = Feed::open(node, request, NOW).unwrap();
    participant.prepare_a();

    let value = vec![0; 1 << 20];
    let refusal = (0..1000).find_map(|_| block_on(participant.send(Style::Each, &[&[b"SET", b"b", &value]])).obstacle);
    assert_eq!(refusal, Some(Obstacle::Congested));
    assert_eq!(participant.step(Step::Commit).obstacle, None);
    assert_eq!(participant.send(Style::Each, &[&[b"GET", b"a"]]).now_or_never().unwrap().replies, "$1\r\n1\r\n");
}

#[test]
fn a_step_waits_for_a_stripe_that_stays_locked_and_the_work_goes_on() {
    let participant = Participant::new();
    let (node, slot) = (&participant.0.node, Slot::of(b"a").number());
    let ((is_locked, locked), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let mut step = participant.set_a();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut session = node.session(NOW);
            let _txn = session.lock([slot]);
            is_locked.send(()).unwrap();
            released.recv().ok();
        });
        locked.recv().unwrap();
        scope.spawn(|| drop(node.session(NOW).lock([slot])));
        while !node.store.stalls().includes(slot) {
            thread::yield_now();
        }
        let early = (&mut step).now_or_never();
        drop(release);
        assert!(early.is_none());
    });
    assert_eq!(step.now_or_never().unwrap().replies, "+OK\r\n");
}
