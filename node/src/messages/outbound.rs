//! The publishing end of a stream: what another node has subscribed to, and the messages that it has yet to confirm.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use ringcache_topology::Incarnation;

use super::{
    Broker, Frame, Kind, MAX_BACKLOG_BYTES, Queued, State, StreamEnd, StreamError,
    frame::{take_number, take_topic},
    message::Topic,
};
use crate::signal::{Listener, Signal};

/// A node that has subscribers, as this node sees it. It outlives a connection, so that a short break loses nothing.
#[derive(Default)]
pub(super) struct Outbox {
    stream: u64,
    connection: u64,
    /// It is not connected or does not answer, so nobody waits for it and its subscribers are not counted.
    pub silent: bool,
    topics: HashSet<Topic>,
    /// Those of the topics that the node has not named again since it reconnected.
    unconfirmed: HashSet<Topic>,
    version: u64,
    version_sent: u64,
    messages: VecDeque<Queued>,
    pub bytes: usize,
    /// The number of the first message in the queue, and of the next to send.
    pub first: u64,
    next: u64,
    news: Signal,
}

impl Outbox {
    /// The number that the next message will get.
    pub fn end(&self) -> u64 {
        self.first + self.messages.len() as u64
    }

    pub fn push(&mut self, message: &Queued) {
        if self.bytes > MAX_BACKLOG_BYTES {
            self.drop_backlog();
        }
        self.bytes += message.bytes();
        self.messages.push_back(message.clone());
        self.news.raise();
    }

    /// The other node sees the gap in the numbers, and tells its subscribers.
    pub fn drop_backlog(&mut self) {
        self.forget_before(self.end());
    }

    fn forget_before(&mut self, number: u64) {
        let count = number.min(self.end()).saturating_sub(self.first);
        self.bytes -= self.messages.drain(..count as usize).map(|message| message.bytes()).sum::<usize>();
        self.first += count;
        self.next = self.next.max(self.first);
        if self.messages.is_empty() {
            self.messages.shrink_to(256);
        }
    }
}

/// One connection from a node that has subscribers. Dropping it forgets that node, unless it has connected again.
pub struct Outbound {
    broker: Arc<Broker>,
    peer: Incarnation,
    connection: u64,
}

impl Outbound {
    pub fn new(broker: Arc<Broker>, peer: Incarnation) -> Self {
        let mut state = broker.state.lock();
        let outbox =
            state.outboxes.entry(peer).or_insert_with(|| Outbox { stream: broker.chance.draw(), ..Outbox::default() });
        let connection = broker.chance.draw();
        (outbox.connection, outbox.next, outbox.version, outbox.version_sent) = (connection, outbox.first, 0, 0);
        outbox.unconfirmed = outbox.topics.clone();
        outbox.news.raise();
        drop(state);
        Self { broker, peer, connection }
    }

    fn outbox<'s>(&self, state: &'s mut State) -> Result<&'s mut Outbox, StreamError> {
        state.outboxes.get_mut(&self.peer).filter(|it| it.connection == self.connection).ok_or(StreamError::Replaced)
    }

    /// The connection has ended. Messages for the node are kept for as long as this lives.
    pub fn disconnected(&self) {
        if let Ok(outbox) = self.outbox(&mut self.broker.state.lock()) {
            outbox.silent = true;
        }
        self.broker.progress.raise();
    }

    fn set_subscribers(&self, state: &mut State, (kind, name): (Kind, &[u8]), count: u32) -> Topic {
        let name = state.index.edit(kind, name, |audience| {
            audience.peers.retain(|(peer, _)| *peer != self.peer);
            audience.peers.extend((count > 0).then_some((self.peer, count)));
        });
        (kind, name)
    }
}

impl StreamEnd for Outbound {
    fn on_news(&self) -> Result<Listener, StreamError> {
        Ok(self.outbox(&mut self.broker.state.lock())?.news.listen())
    }

    fn next_frame(&self, heartbeat: bool) -> Result<Option<Frame>, StreamError> {
        let mut state = self.broker.state.lock();
        let outbox = self.outbox(&mut state)?;
        if !heartbeat && outbox.next == outbox.end() && outbox.version == outbox.version_sent {
            return Ok(None);
        }
        let mut frame = Frame::starting_with(&[outbox.stream, outbox.next, outbox.version]);
        outbox.version_sent = outbox.version;
        while let Some(message) =
            outbox.messages.get((outbox.next - outbox.first) as usize).filter(|_| !frame.is_full())
        {
            frame.add_message(message);
            outbox.next += 1;
        }
        Ok(Some(frame))
    }

    fn accept(&self, mut frame: Bytes) -> Result<(), StreamError> {
        let (received, version) = (take_number(&mut frame)?, take_number(&mut frame)?);
        let state = &mut *self.broker.state.lock();
        let outbox = self.outbox(state)?;
        outbox.silent = false;
        outbox.forget_before(received);
        while !frame.is_empty() {
            let (kind, name, count) = take_topic(&mut frame)?;
            let topic = self.set_subscribers(state, (kind, &name), count);
            let outbox = self.outbox(state)?;
            outbox.unconfirmed.remove(&topic);
            _ = if count > 0 { outbox.topics.insert(topic) } else { outbox.topics.remove(&topic) };
        }
        let outbox = self.outbox(state)?;
        if version > outbox.version {
            outbox.version = version;
            outbox.news.raise();
            for topic in std::mem::take(&mut outbox.unconfirmed) {
                self.outbox(state)?.topics.remove(&topic);
                self.set_subscribers(state, (topic.0, &topic.1), 0);
            }
        }
        self.broker.refresh(state);
        self.broker.progress.raise();
        Ok(())
    }
}

impl Drop for Outbound {
    fn drop(&mut self) {
        let state = &mut *self.broker.state.lock();
        let Ok(outbox) = self.outbox(state) else { return };
        for (kind, name) in std::mem::take(&mut outbox.topics) {
            self.set_subscribers(state, (kind, &name), 0);
        }
        state.outboxes.remove(&self.peer);
        self.broker.refresh(state);
        self.broker.progress.raise();
    }
}
