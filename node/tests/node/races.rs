//! Races that the simulation reaches only once in thousands of seeds, each played in one fixed order.

use std::{
    collections::VecDeque,
    net::Ipv4Addr,
    sync::{Arc, Mutex},
};

use futures::{
    FutureExt,
    future::{BoxFuture, ready},
};
use ringcache_node::{
    clock::Now,
    commands::{Batch, Origin},
    routing::{
        AtomicWork, Host, Obstacle, Output, Pipeline, RequestDeadline, Requester, Router, Style, Written,
        forward::{self, Answer, Delivery},
    },
    state::Node,
};
use ringcache_topology::{
    Endpoint, Epoch, FeatureLevel, Incarnation, Member, Ports, Position, Settings, Shard, ShardId, Slot, SlotSet,
    Topology,
};

const NOW: Now = Now { clock_ms: 1000, unix_ms: 1000 };

/// A frame that the node is expected to send, its answer, and a topology that arrives just before the answer.
struct Step {
    commands: &'static str,
    delivery: Delivery,
    then: Option<Topology>,
}

/// Plays the primaries for a node that is none.
struct Primaries {
    node: Arc<Node>,
    steps: Mutex<VecDeque<Step>>,
}

impl Host for Primaries {
    fn now(&self) -> Now {
        NOW
    }

    fn clock_ms(&self) -> u64 {
        NOW.clock_ms
    }

    fn sleep_until(&self, _: u64) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        ready(()).boxed()
    }

    fn forward(&self, _: &Member, frame: Vec<u8>) -> BoxFuture<'static, Delivery> {
        let (_, mode, batch) = forward::decode_requests(&[&[0; 8][..], &frame].concat(), &self.node.store).unwrap();
        let commands = batch.iter().map(|request| request.command.name).collect::<Vec<_>>().join(" ");
        let commands = match mode.attempt {
            Some(attempt) => format!("call {}.{}: {commands}", attempt.call.number, attempt.number),
            None if mode.style == Style::Lead => format!("lead: {commands}"),
            None => commands,
        };
        let step = self.steps.lock().unwrap().pop_front().unwrap_or_else(|| panic!("{commands} was sent too"));
        assert_eq!(commands, step.commands);
        let node = self.node.clone();
        let deliver = async move {
            step.then.into_iter().for_each(|topology| node.install(topology.into(), NOW).unwrap());
            step.delivery
        };
        deliver.boxed()
    }

    fn tell(&self, _: &Member, _: Vec<u8>) {}
}

/// Every shard's primary was appointed in this epoch.
fn ring(epoch: u64, slots: &[SlotSet]) -> Topology {
    let shard = |(id, slots): (u16, &SlotSet)| {
        let (name, incarnation) = (format!("node-{id}"), Incarnation(epoch * 100 + u64::from(id)));
        let endpoint = Endpoint { host: Ipv4Addr::LOCALHOST.into(), ports: Ports::DEFAULT };
        let members = vec![Member {
            name: name.clone(),
            incarnation,
            joined: Epoch(epoch),
            endpoint,
            zone: None,
            max_memory_bytes: None,
        }];
        let (id, term) = (ShardId(id), Epoch(epoch));
        Shard { id, primary: Some(name), term, members, slots: slots.clone(), ..Shard::default() }
    };
    let settings = Settings { features: FeatureLevel::NEWEST, ..Settings::default() };
    let shards = (0..).zip(slots).map(shard).collect();
    Topology { epoch: Epoch(epoch), shards, ..Topology::empty("uid".into(), settings) }
}

fn answer(term: u64, replies: &[&str]) -> Delivery {
    let ends = (1..=replies.len()).map(|count| replies[..count].concat().len()).collect();
    let written = Some(Position { term: Epoch(term), ..Position::default() });
    Some(Answer { replies: replies.concat().into(), ends, written, ..Answer::default() })
}

/// Fails unless `work` makes the node send exactly the frames of the steps.
fn play<T>(
    first: Topology,
    requests: &[&str],
    steps: impl Into<VecDeque<Step>>,
    work: impl Fn(&Router, &Batch) -> T,
) -> T {
    let node = Arc::new(Node::new("near".into(), Incarnation(1), Topology::empty("uid".into(), Settings::default())));
    node.install(first.into(), NOW).unwrap();
    let mut batch = Batch::default();
    requests.iter().for_each(|line| _ = batch.push(line.split(' ').map(str::as_bytes), &node.store, Origin::Client));
    let host = Arc::new(Primaries { node: node.clone(), steps: Mutex::new(steps.into()) });
    let outcome = work(&Router { node, host: host.clone() }, &batch);
    assert_eq!(host.steps.lock().unwrap().len(), 0, "frames that were never sent");
    outcome
}

fn first_reply(router: &Router, batch: &Batch) -> String {
    let (budget, mut pipeline) = (&router.node.budget, Pipeline::default());
    let mut out = Output::new(budget, budget.client_account());
    pipeline.begin(0..1, RequestDeadline::default());
    while !pipeline.is_finished() {
        pipeline.step(router, batch, Requester::INTERNAL, &mut Written::default(), &mut out).now_or_never().unwrap();
    }
    String::from_utf8_lossy(out.front()).into()
}

/// Two shards, of which the second has only the slot of the key `b`.
fn apart() -> [SlotSet; 2] {
    let second = SlotSet::from_iter([Slot::of(b"b")]);
    [SlotSet::all().difference(&second), second]
}

#[test]
fn a_write_in_doubt_keeps_its_id_until_a_primary_has_looked_for_it() {
    let all = [SlotSet::all()];
    let steps = [
        Step { commands: "call 1.0: incr", delivery: None, then: Some(ring(2, &all)) },
        Step {
            commands: "call 1.1: incr",
            delivery: Some(Answer::refusal(Obstacle::NoLease)),
            then: Some(ring(3, &all)),
        },
        Step { commands: "call 1.2: incr", delivery: answer(3, &[":1\r\n"]), then: None },
    ];
    assert_eq!(play(ring(1, &all), &["INCR a"], steps, first_reply), ":1\r\n");
}

#[test]
fn a_write_is_uncertain_if_the_log_that_could_tell_is_lost() {
    let all = [SlotSet::all()];
    let steps = [
        Step { commands: "call 1.0: incr", delivery: None, then: Some(ring(2, &all)) },
        Step { commands: "call 1.1: incr", delivery: Some(Answer::refusal(Obstacle::Forgotten)), then: None },
    ];
    let reply = play(ring(1, &all), &["INCR a"], steps, first_reply);
    assert!(reply.starts_with("-UNCERTAIN"), "{reply}");
}

#[test]
fn a_write_in_doubt_goes_to_its_keys_new_shard_only_once_the_old_one_has_denied_it() {
    let denial = answer(2, &[]).map(|answer| Answer { obstacle: Some(Obstacle::NotServed), ..answer });
    let steps = [
        Step { commands: "call 1.0: del", delivery: None, then: Some(ring(2, &apart())) },
        Step { commands: "call 1.1: del", delivery: denial, then: None },
        Step { commands: "call 1.0: del", delivery: answer(2, &[":1\r\n"]), then: None },
    ];
    assert_eq!(play(ring(1, &[SlotSet::all()]), &["DEL b"], steps, first_reply), ":1\r\n");
}

#[test]
fn reads_whose_keys_part_ways_while_they_wait_are_done_again_with_the_keys_locked() {
    let missing = || answer(2, &["$-1\r\n"]);
    let refused = Some(Answer::refusal(Obstacle::NotServed));
    let steps = [
        Step { commands: "get get", delivery: refused, then: Some(ring(2, &apart())) },
        Step { commands: "get", delivery: missing(), then: None },
        Step { commands: "get", delivery: missing(), then: None },
        Step { commands: "lead: get get", delivery: answer(2, &["$-1\r\n", "$-1\r\n"]), then: None },
    ];
    play(ring(1, &[SlotSet::all()]), &["GET a", "GET b"], steps, |router, batch| {
        let (requests, account) = (&batch.iter().collect::<Vec<_>>(), &router.node.budget.client_account());
        let together = AtomicWork { requests, watched: &[], who: Requester::INTERNAL, account };
        together.run(router, &mut Written::default(), &mut RequestDeadline::default()).now_or_never().unwrap().unwrap();
    });
}
