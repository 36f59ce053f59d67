//! Routes each publication to the mailboxes on this node and the streams to others, within a bound on their memory.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use ringcache_topology::{Epoch, Incarnation, Offset};

use super::{
    Dismissal, EventFlags, EventOverride, Kind, Mailbox, Message, Name, Queued, Receipts,
    inbound::Source,
    index::{Audience, Index},
    keyspace::EventSetting,
    message::Meter,
    outbound::Outbox,
};
use crate::{
    chance::Chance,
    signal::{Listener, Signal},
    view::View,
};

/// Whose subscribers a question is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Node,
    Cache,
}

#[derive(Default)]
pub(super) struct State {
    pub index: Index,
    /// Those of this node's subscribers, by client id.
    pub mailboxes: BTreeMap<u64, Arc<Mailbox>>,
    pub own_subscriptions: usize,
    pub version: u64,
    pub outboxes: BTreeMap<Incarnation, Outbox>,
    pub sources: BTreeMap<Incarnation, Source>,
    events: EventSetting,
    /// The term that this node leads, and whether its writes wait for a majority.
    led: Option<(Epoch, bool)>,
    /// Messages about writes that a majority does not have yet, with where those end in the log.
    uncommitted: VecDeque<(Offset, Queued)>,
}

impl State {
    fn count(&self, audience: &Audience, scope: Scope) -> usize {
        let answers = |peer| scope == Scope::Cache && self.outboxes.get(peer).is_some_and(|outbox| !outbox.silent);
        let elsewhere = audience.peers.iter().filter(|(peer, _)| answers(peer)).map(|&(_, count)| count as usize);
        audience.clients.len() + elsewhere.sum::<usize>()
    }
}

/// A node's subscriptions, those of the other nodes, and the messages on their way to either.
pub struct Broker {
    pub(super) me: Incarnation,
    pub(super) chance: Chance,
    pub(super) state: Mutex<State>,
    pub(super) meter: Meter,
    pub(super) max_subscription_bytes: usize,
    max_queued_bytes: usize,
    /// Copies of parts of the state, for those who must not pay for the lock.
    wanted_events: AtomicU16,
    monitored: AtomicBool,
    subscription_bytes: AtomicUsize,
    /// Another node has confirmed something, or has stopped counting.
    pub(super) progress: Signal,
    demand: Signal,
    withheld: Signal,
}

impl Broker {
    /// Subscriptions may take half of `max_bytes`, and messages the other half.
    pub fn new(me: Incarnation, max_bytes: usize, chance: Chance) -> Self {
        Self {
            me,
            chance,
            state: Mutex::default(),
            meter: Meter::default(),
            max_subscription_bytes: max_bytes / 2,
            max_queued_bytes: max_bytes / 2,
            wanted_events: AtomicU16::new(0),
            monitored: AtomicBool::new(false),
            subscription_bytes: AtomicUsize::new(0),
            progress: Signal::default(),
            demand: Signal::default(),
            withheld: Signal::default(),
        }
    }

    /// The memory that subscriptions and queued messages take.
    pub fn bytes(&self) -> usize {
        self.subscription_bytes.load(Relaxed) + self.meter.bytes()
    }

    /// The largest message that leaves room for others.
    pub fn max_message_bytes(&self) -> usize {
        super::MAX_MESSAGE_BYTES.min(self.max_queued_bytes / 2)
    }

    /// The notifications that are switched on, or none while nobody could hear them.
    #[inline]
    pub fn wanted_events(&self) -> EventFlags {
        EventFlags(self.wanted_events.load(Relaxed))
    }

    #[inline]
    pub fn is_monitored(&self) -> bool {
        self.monitored.load(Relaxed)
    }

    pub(super) fn refresh(&self, state: &State) {
        let has = |kind| !state.index.of(kind).is_empty();
        let heard = has(Kind::Channel) || has(Kind::Pattern);
        self.wanted_events.store(if heard { state.events.flags().0 } else { 0 }, Relaxed);
        self.monitored.store(has(Kind::Monitor), Relaxed);
        self.subscription_bytes.store(state.index.bytes, Relaxed);
    }

    pub(super) fn set_subscribed(&self, kind: Kind, name: &[u8], id: u64, mailbox: Option<&Arc<Mailbox>>) -> Name {
        let state = &mut *self.state.lock();
        let name = state.index.edit(kind, name, |audience| match mailbox {
            Some(mailbox) => _ = audience.clients.insert(id, mailbox.clone()),
            None => _ = audience.clients.remove(&id),
        });
        if state.own_subscriptions == 0 {
            self.demand.raise();
        }
        state.own_subscriptions =
            if mailbox.is_some() { state.own_subscriptions + 1 } else { state.own_subscriptions - 1 };
        state.version += 1;
        let topic = (kind, name);
        state.sources.values_mut().for_each(|source| source.topic_changed(&topic));
        self.refresh(state);
        topic.1
    }

    /// Changes when this node gets its first subscription, or a new [`EventOverride`].
    pub fn on_demand(&self) -> Listener {
        self.demand.listen()
    }

    /// Whether this node has subscribers, or has had some so lately that its streams are still open.
    pub fn needs_streams(&self) -> bool {
        let state = self.state.lock();
        state.own_subscriptions > 0 || !state.sources.is_empty()
    }

    /// Ends the streams from other nodes if there is no subscriber, in one step, so that a new one cannot rely on them.
    pub fn end_idle_streams(&self) {
        let mut state = self.state.lock();
        if state.own_subscriptions == 0 {
            std::mem::take(&mut state.sources).values().for_each(|source| source.news.raise());
            self.progress.raise();
        }
    }

    /// Returns the number of receivers in the whole cache.
    pub fn publish(&self, message: Message, receipts: &mut Receipts) -> usize {
        self.route(&mut self.state.lock(), &self.meter.hold(message), Some(receipts))
    }

    pub fn publish_all(&self, messages: impl IntoIterator<Item = Message>) {
        messages.into_iter().for_each(|message| _ = self.publish(message, &mut Receipts::default()));
    }

    /// For a client of this node, whether or not it has subscribed. Returns whether it will get the message.
    pub fn send_to(&self, mailbox: &Mailbox, message: Message) -> bool {
        if self.meter.bytes() > self.max_queued_bytes && mailbox.backlog_bytes() > 0 {
            mailbox.dismiss(Dismissal::NoRoom);
        }
        mailbox.push(&self.meter.hold(message), None)
    }

    /// Without `receipts` the message has come from another node, and goes to this node's clients only.
    pub(super) fn route(&self, state: &mut State, message: &Queued, receipts: Option<&mut Receipts>) -> usize {
        let (mut receivers, mut peers) = (0, Vec::new());
        state.index.reach(message.kind, &message.channel, |audience, pattern| {
            receivers += audience.clients.values().filter(|mailbox| mailbox.push(message, pattern)).count();
            peers.extend(audience.peers.iter().filter(|_| receipts.is_some()));
        });
        if let Some(receipts) = receipts {
            peers.sort_unstable();
            for subscriptions in peers.chunk_by(|a: &(Incarnation, u32), b| a.0 == b.0) {
                let Some(outbox) = state.outboxes.get_mut(&subscriptions[0].0) else { continue };
                outbox.push(message);
                if !outbox.silent {
                    receivers += subscriptions.iter().map(|&(_, count)| count as usize).sum::<usize>();
                    receipts.note(subscriptions[0].0, outbox.end());
                }
            }
        }
        if self.meter.bytes() > self.max_queued_bytes {
            self.shed(state);
        }
        receivers
    }

    /// Drops the longest backlogs until the rest fits. Clients that have been dismissed already go first.
    fn shed(&self, state: &mut State) {
        let clients = state.mailboxes.values().map(|it| ((it.dismissal().is_some(), it.backlog_bytes()), Ok(it)));
        let peers = state.outboxes.values_mut().map(|outbox| ((false, outbox.bytes), Err(outbox)));
        let mut backlogs: Vec<_> = clients.chain(peers).filter(|((_, bytes), _)| *bytes > 0).collect();
        backlogs.sort_by_key(|&(rank, _)| Reverse(rank));
        for (_, backlog) in backlogs.into_iter().take_while(|_| self.meter.bytes() > self.max_queued_bytes) {
            match backlog {
                Ok(mailbox) => mailbox.dismiss(Dismissal::NoRoom),
                Err(outbox) => outbox.drop_backlog(),
            }
        }
    }

    /// Publishes what a transaction raised, once the log up to `end` has met the write concern. Call it with the
    /// transaction's keys still locked, so that each key's messages are in the order of its changes.
    pub fn publish_committed(&self, messages: impl Iterator<Item = Message>, end: Option<Offset>) {
        let state = &mut *self.state.lock();
        let waits = state.led.is_some_and(|(_, needs_majority)| needs_majority);
        let end = end.filter(|_| waits).max(state.uncommitted.back().map(|&(end, _)| end));
        for message in messages.map(|message| self.meter.hold(message)) {
            match end {
                Some(end) => state.uncommitted.push_back((end, message)),
                None => _ = self.route(state, &message, Some(&mut Receipts::default())),
            }
        }
        if end.is_some() {
            self.withheld.raise();
        }
    }

    /// Changes when messages begin to wait for [`Broker::release`].
    pub fn on_withheld(&self) -> Listener {
        self.withheld.listen()
    }

    /// A majority has the log up to `committed`. Returns whether any message still waits.
    pub fn release(&self, committed: Offset) -> bool {
        let state = &mut *self.state.lock();
        while let Some((_, message)) = state.uncommitted.pop_front_if(|(end, _)| *end <= committed) {
            self.route(state, &message, Some(&mut Receipts::default()));
        }
        state.uncommitted.shrink_to(1024.max(2 * state.uncommitted.len()));
        !state.uncommitted.is_empty()
    }

    /// Call it before any request runs under the view.
    pub fn adopt(&self, view: &View) {
        let led = view.led_shard().map(|shard| (shard.term, view.copies_needed() > 0));
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.led, led).map(|(term, _)| term) != led.map(|(term, _)| term) {
            state.uncommitted.clear();
        }
        if !view.topology.shards.is_empty() {
            state.events.set_spec(view.settings().keyspace_events.parse().unwrap_or_default());
        }
        self.refresh(&state);
        self.withheld.raise();
    }

    /// How many would get a publication now.
    pub fn receivers(&self, kind: Kind, channel: &[u8]) -> usize {
        let (state, mut receivers) = (self.state.lock(), 0);
        state.index.reach(kind, channel, |audience, _| receivers += state.count(audience, Scope::Cache));
        receivers
    }

    /// Whether a publication would be queued for anyone, on a silent node too.
    pub fn has_audience(&self, message: &Message) -> bool {
        let mut found = false;
        self.state.lock().index.reach(message.kind, &message.channel, |_, _| found = true);
        found
    }

    /// How many have subscribed to exactly this topic.
    pub fn subscribers(&self, kind: Kind, name: &[u8], scope: Scope) -> usize {
        let state = self.state.lock();
        state.index.of(kind).get(name).map_or(0, |audience| state.count(audience, scope))
    }

    /// The topics that have a subscriber.
    pub fn topics(&self, kind: Kind, scope: Scope) -> Vec<Name> {
        let state = self.state.lock();
        let heard = state.index.of(kind).iter().filter(|(_, audience)| state.count(audience, scope) > 0);
        heard.map(|(name, _)| name.clone()).collect()
    }

    /// How many topics have a subscriber, counting those on nodes that have only just gone silent.
    pub fn topic_count(&self, kind: Kind) -> usize {
        self.state.lock().index.of(kind).len()
    }

    /// The value of `notify-keyspace-events`.
    pub fn event_flags(&self) -> EventFlags {
        self.state.lock().events.flags()
    }

    pub fn set_event_flags(&self, flags: EventFlags, unix_ms: u64) {
        self.change_events(|events| events.set(flags, unix_ms));
    }

    pub fn event_override(&self) -> Option<EventOverride> {
        self.state.lock().events.latest
    }

    /// Takes an override from another node, unless this node has a later one.
    pub fn learn_event_override(&self, theirs: Option<EventOverride>) {
        self.change_events(|events| events.latest = events.latest.max(theirs));
    }

    fn change_events(&self, change: impl FnOnce(&mut EventSetting)) {
        let mut state = self.state.lock();
        change(&mut state.events);
        self.refresh(&state);
        self.demand.raise();
    }
}
