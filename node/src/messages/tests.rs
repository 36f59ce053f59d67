//! Two brokers, with the frames between them carried by hand.

use std::sync::Arc;

use ringcache_topology::Incarnation;

use super::*;
use crate::{
    chance::Chance,
    resp::{Protocol, Reply},
};

const BUDGET_BYTES: usize = 256 << 20;

struct Client {
    subscriber: Subscriber,
    mailbox: Arc<Mailbox>,
}

impl Client {
    fn new(broker: &Arc<Broker>, id: u64, channel: &str) -> Self {
        let mailbox = Arc::new(Mailbox::default());
        let mut subscriber = Subscriber::new(broker.clone(), id, mailbox.clone());
        subscriber.subscribe(Kind::Channel, channel.as_bytes());
        Self { subscriber, mailbox }
    }

    /// The payloads that are waiting, and how the writing ended.
    fn read(&self) -> (Vec<String>, Progress) {
        let mut out = Vec::new();
        let end = loop {
            match self.mailbox.write_to(&mut Reply::new(&mut out, Protocol::Resp2), usize::MAX, true, |_| true) {
                Progress::Inside(_) | Progress::Between(1..) => {}
                end => break end,
            }
        };
        (String::from_utf8(out).unwrap().lines().skip(6).step_by(7).map(String::from).collect(), end)
    }
}

fn publish(broker: &Broker, channel: &str, payload: &str) -> usize {
    broker.publish(Message::new(Kind::Channel, channel.as_bytes(), payload.as_bytes()), &mut Receipts::default())
}

fn carry(from: &impl StreamEnd, to: &impl StreamEnd) {
    while let Some(frame) = from.next_frame(false).unwrap() {
        to.accept([&frame.head, frame.body()].concat().into()).unwrap();
    }
}

struct Pair {
    publishing: Arc<Broker>,
    subscribing: Arc<Broker>,
    outbound: Outbound,
    inbound: Inbound,
}

impl Pair {
    fn new() -> Self {
        let [publishing, subscribing] =
            [1, 2].map(|id| Arc::new(Broker::new(Incarnation(id), BUDGET_BYTES, Chance::seeded(id))));
        let inbound = Inbound::new(subscribing.clone(), Incarnation(1));
        inbound.connected().unwrap();
        Self { outbound: Outbound::new(publishing.clone(), Incarnation(2)), publishing, subscribing, inbound }
    }

    fn exchange(&self) {
        carry(&self.inbound, &self.outbound);
        carry(&self.outbound, &self.inbound);
        carry(&self.inbound, &self.outbound);
    }

    fn reconnect(&mut self) {
        self.inbound.disconnected();
        self.outbound = Outbound::new(self.publishing.clone(), Incarnation(2));
        self.inbound.connected().unwrap();
    }
}

#[test]
fn a_broken_connection_neither_loses_nor_repeats_a_message() {
    let mut pair = Pair::new();
    let (staying, leaving) = (Client::new(&pair.subscribing, 1, "a"), Client::new(&pair.subscribing, 2, "b"));
    pair.exchange();
    publish(&pair.publishing, "a", "arrived but not confirmed");
    carry(&pair.outbound, &pair.inbound);
    publish(&pair.publishing, "a", "lost on the way");
    pair.outbound.next_frame(false).unwrap();
    drop(leaving);
    pair.reconnect();
    publish(&pair.publishing, "a", "during the break");
    carry(&pair.outbound, &pair.inbound);
    pair.exchange();
    assert_eq!(staying.read().0, ["arrived but not confirmed", "lost on the way", "during the break"]);
    assert_eq!([publish(&pair.publishing, "a", ""), publish(&pair.publishing, "b", "")], [1, 0]);
    drop(staying);
    pair.exchange();
    assert_eq!([pair.publishing.bytes(), pair.subscribing.bytes()], [0, 0]);
}

#[test]
fn subscribers_are_told_when_their_node_has_missed_messages() {
    let pair = Pair::new();
    let client = Client::new(&pair.subscribing, 1, "a");
    pair.exchange();
    carry(&pair.outbound, &pair.inbound);
    let payload = "x".repeat(1 << 20);
    (0..40).for_each(|_| _ = publish(&pair.publishing, "a", &payload));
    assert!(pair.publishing.bytes() < MAX_BACKLOG_BYTES);
    pair.exchange();
    assert_eq!(client.read(), (Vec::new(), Progress::Dismissed(Dismissal::Missed)));
}

#[test]
fn more_topics_than_fit_in_a_frame_are_confirmed_only_when_all_have_arrived() {
    let pair = Pair::new();
    let mut client = Client::new(&pair.subscribing, 1, "a");
    (0..20_000).for_each(|n| client.subscriber.subscribe(Kind::Channel, format!("room:{n}").as_bytes()));
    pair.outbound.accept(pair.inbound.next_frame(false).unwrap().unwrap().head.into()).unwrap();
    assert!(pair.outbound.next_frame(false).unwrap().is_none());
    pair.exchange();
    assert_eq!(pair.publishing.topics(Kind::Channel, Scope::Cache).len(), 20_001);
}

#[test]
fn when_memory_runs_out_the_longest_backlog_goes_first() {
    let broker = Arc::new(Broker::new(Incarnation(1), 2 << 20, Chance::seeded(1)));
    let (slow, quick) = (Client::new(&broker, 1, "a"), Client::new(&broker, 2, "a"));
    let payload = "x".repeat(100_000);
    for _ in 0..20 {
        publish(&broker, "a", &payload);
        assert_eq!(quick.read(), (vec![payload.clone()], Progress::Between(0)));
        assert!(broker.bytes() < 2 << 20);
    }
    assert_eq!(slow.read(), (Vec::new(), Progress::Dismissed(Dismissal::NoRoom)));
}

#[test]
fn a_frame_that_is_cut_short_is_refused() {
    let pair = Pair::new();
    let _client = Client::new(&pair.subscribing, 1, "a");
    pair.exchange();
    publish(&pair.publishing, "a", "payload");
    let frame = pair.outbound.next_frame(false).unwrap().unwrap().head;
    for cut in (0..frame.len()).filter(|&cut| cut != 24) {
        assert_eq!(pair.inbound.accept(frame[..cut].to_vec().into()), Err(StreamError::Malformed));
    }
}
