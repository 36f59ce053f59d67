//! Carries the store's changes into the log, to clients that keep copies or are blocked, and to subscribers.

use ringcache_store::{Effect, Event};
use ringcache_topology::Offset;

use super::Node;
use crate::{
    log::{SharedLog, effects, notes::Note},
    messages::{EventClass, MAX_BACKLOG_BYTES, Message},
    tracking::{Notice, Source},
};

/// Once a transaction has this much to publish, each further event is kept only if somebody has subscribed to it.
const UNSORTED_BYTES: usize = 1 << 20;
const USUAL_ENTRY_BYTES: usize = 512;

/// Takes down the changes of one session on the store, a transaction at a time.
pub struct Journal<'n> {
    /// `None` on a node outside any cluster, which nobody will ever follow.
    log: Option<&'n SharedLog>,
    entry: Vec<u8>,
    /// How much of the end of `entry` is notes.
    note_bytes: usize,
    end: Option<Offset>,
    node: &'n Node,
    /// `None` for a scratch store, whose changes nobody hears of.
    source: Option<Source>,
    cleared: bool,
    /// What is to be published when the transaction commits.
    messages: Vec<Message>,
    message_bytes: usize,
    /// The lengths of `entry` and `messages` that a rollback returns to.
    savepoint: (usize, usize),
    /// Whether a script has published a message in this session.
    pub has_published: bool,
    /// The tracking client whose command is running, or zero.
    pub writer: u64,
}

impl<'n> Journal<'n> {
    #[inline]
    pub fn new(node: &'n Node, source: Source) -> Self {
        let log = (node.clustered && source == Source::Own).then_some(&node.log);
        Self { log, source: Some(source), ..Self::scratch(node) }
    }

    /// For work on a scratch store. It only collects, for [`Journal::take_entry`] and [`Journal::take_messages`].
    #[inline]
    pub fn scratch(node: &'n Node) -> Self {
        let (entry, messages, message_bytes, savepoint) = Default::default();
        Self {
            log: None,
            entry,
            note_bytes: 0,
            end: None,
            node,
            source: None,
            cleared: false,
            messages,
            message_bytes,
            savepoint,
            has_published: false,
            writer: 0,
        }
    }

    /// Notes a keyspace event, if its class is switched on and anyone could hear it.
    #[inline]
    pub fn raise(&mut self, class: EventClass, event: &str, database: u8, key: &[u8]) {
        let wanted = self.node.messages.wanted_events();
        if !wanted.is_empty() && self.source != Some(Source::Replicated) {
            wanted.announce(class, event, database, key, |message| self.post_event(message));
        }
    }

    /// More than a backlog's worth closes the subscribers when it is published, so there is no use in keeping it all.
    fn post_event(&mut self, message: Message) {
        let is_heard = || self.node.messages.has_audience(&message);
        if self.message_bytes < UNSORTED_BYTES || self.message_bytes < 2 * MAX_BACKLOG_BYTES && is_heard() {
            self.post(message);
        }
    }

    /// Adds a note to the open transaction, after its last effect.
    #[inline]
    pub fn note(&mut self, note: Note<'_>) {
        self.open_entry();
        let start = self.entry.len();
        note.encode(&mut self.entry);
        self.note_bytes += self.entry.len() - start;
    }

    #[inline]
    fn open_entry(&mut self) {
        if self.entry.is_empty() {
            self.entry.reserve(USUAL_ENTRY_BYTES);
            self.entry.extend_from_slice(&[0; effects::ENTRY_HEADER_BYTES]);
        }
    }

    /// Keeps a message until the transaction commits.
    pub fn post(&mut self, message: Message) {
        self.message_bytes += message.bytes();
        self.messages.push(message);
    }

    /// Counts messages of the same work that are kept elsewhere.
    pub fn count_message_bytes(&mut self, bytes: usize) {
        self.message_bytes += bytes;
    }

    pub fn message_bytes(&self) -> usize {
        self.message_bytes
    }

    pub fn take_messages(&mut self) -> Vec<Message> {
        self.message_bytes = 0;
        std::mem::take(&mut self.messages)
    }

    /// The effects so far, as an entry of a log.
    pub fn take_entry(&mut self) -> Vec<u8> {
        if !self.entry.is_empty() {
            effects::close_entry(&mut self.entry);
        }
        std::mem::take(&mut self.entry)
    }

    /// Where the last entry that this journal wrote ends.
    pub fn end(&self) -> Option<Offset> {
        self.end
    }

    /// Gives what a transaction has done to the log and to those who listen.
    fn hand_on(&mut self) {
        let Some(source) = self.source else { return };
        if std::mem::take(&mut self.cleared) {
            self.node.tracker.cleared(source);
        }
        if let Some(log) = self.log.filter(|_| !self.entry.is_empty()) {
            effects::close_entry(&mut self.entry);
            self.end = Some(log.append(&mut self.entry, std::mem::take(&mut self.note_bytes)));
        }
        if !self.messages.is_empty() {
            self.node.messages.publish_committed(self.take_messages().into_iter(), self.end);
        }
    }

    /// The size of the open transaction.
    pub fn pending_bytes(&self) -> usize {
        self.entry.len()
    }
}

impl ringcache_store::Journal for Journal<'_> {
    #[inline]
    fn record(&mut self, effect: Effect<'_>) {
        match (effect.key(), self.source) {
            (Some((database, key)), Some(source)) => {
                self.node.tracker.changed(source, Notice { key, database: Some(database), writer: self.writer });
            }
            (Some(_), None) => {}
            (None, _) => self.cleared = true,
        }
        if self.node.lines.any() && self.source == Some(Source::Own) {
            self.node.lines.note(&self.node.sleepers, effect);
        }
        if self.log.is_some() || self.source.is_none() {
            debug_assert_eq!(self.note_bytes, 0, "an effect after a note");
            self.open_entry();
            effects::encode(effect, &mut self.entry);
        }
    }

    #[inline(always)]
    fn commit(&mut self) {
        if self.cleared || !self.entry.is_empty() || !self.messages.is_empty() {
            self.hand_on();
        }
    }

    #[inline]
    fn notify(&mut self, event: Event, database: u8, key: &[u8]) {
        let (class, name) = match event {
            Event::Created => (EventClass::New, "new"),
            Event::Expired => (EventClass::Expired, "expired"),
            Event::Evicted => (EventClass::Evicted, "evicted"),
            Event::FieldsExpired => (EventClass::Hash, "hexpired"),
            Event::Emptied => (EventClass::Generic, "del"),
        };
        self.raise(class, name, database, key);
    }

    fn savepoint(&mut self) {
        self.savepoint = (self.entry.len(), self.messages.len());
    }

    /// Clients that keep copies have been told already, which costs them only a read.
    fn rollback(&mut self) -> bool {
        self.entry.truncate(self.savepoint.0);
        self.messages.truncate(self.savepoint.1);
        self.message_bytes = self.messages.iter().map(Message::bytes).sum();
        true
    }
}
