//! A node's replication state: its log, who follows it, and whom it follows.

mod backlog;
mod changes;
pub mod effects;
pub mod frame;
mod history;
mod shared;
mod sized;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use backlog::Backlog;
use frame::Ack;
use history::History;
use ringcache_topology::{
    Epoch, ImportReport, ImportStage, Incarnation, MoveId, Offset, Position, ReplicaReport, Settings,
};
pub use shared::SharedLog;

/// Who is at the other end of a feed. There is one feed for each at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reader {
    Replica(Incarnation),
    Move(MoveId),
}

/// What a primary knows of one follower.
pub struct Progress {
    /// Tells a feed from an earlier one to the same follower.
    pub serial: u64,
    pub sent: Offset,
    /// When the feed last had room to send.
    pub polled_ms: u64,
    heard_ms: u64,
    pub(crate) ack: Ack,
    /// The end of the log at some moment, until the follower has acknowledged it.
    mark: (Offset, u64),
    /// The latest moment up to which the follower is known to have everything.
    caught_up_ms: u64,
}

/// What a replica knows of its primary.
#[derive(Clone, Copy, Default)]
pub struct Upstream {
    pub heard_ms: u64,
    pub epoch: Epoch,
}

/// The ends of the target's own log when a move's copy and its last change arrived.
#[derive(Clone, Copy, Default)]
pub struct Import {
    pub copied: Option<Offset>,
    pub sealed: Option<Offset>,
}

/// A node's copy of its shard's log, with how far each follower has got.
#[derive(Default)]
pub struct Log {
    pub(crate) backlog: Backlog,
    pub(crate) history: History,
    /// Whether the store holds the whole shard as of the end of the backlog.
    pub(crate) whole: bool,
    /// During a new copy that keeps the old keys until it replaces them: where those were whole.
    pub(crate) old_position: Option<Position>,
    pub(crate) followers: BTreeMap<Reader, Progress>,
    feeds_opened: u64,
    pub capacity_bytes: u64,
    pub upstream: Upstream,
    pub imports: BTreeMap<MoveId, Import>,
    /// The sealed moves that the shard has finished without the operator. Replicas get them ahead of later entries.
    pub(crate) finished_moves: BTreeSet<MoveId>,
    /// How often this node has begun to replace its keys with a copy of its primary's.
    pub copies_begun: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
}

impl Log {
    #[inline]
    pub fn end(&self) -> Offset {
        self.backlog.end()
    }

    pub fn position(&self) -> Option<Position> {
        self.whole.then(|| self.history.position(self.end()))
    }

    /// The entries that a term which has ended has after `since`. `None` if they are no longer all held, or too many.
    pub fn rest_of_term(&self, since: Position, max_bytes: u64) -> Option<Vec<bytes::Bytes>> {
        let (start, end) = self.history.ended_term(since.term)?;
        let (mut at, mut segments) = (start.max(since.offset), Vec::new());
        (end.bytes_since(at) <= max_bytes).then_some(())?;
        while at < end {
            let mut segment = self.backlog.read(at).filter(|segment| !segment.is_empty())?;
            segment.truncate(end.bytes_since(at) as usize);
            at = at.plus(segment.len());
            segments.push(segment);
        }
        Some(segments)
    }

    /// The log from an offset on, as far as one segment goes. `None` if the backlog no longer holds it.
    pub fn read(&self, from: Offset) -> Option<bytes::Bytes> {
        self.backlog.read(from)
    }

    pub fn includes(&self, position: Position) -> bool {
        self.history.includes(position, self.end())
    }

    #[inline]
    pub(crate) fn append(&mut self, entries: &mut Vec<u8>) -> Offset {
        if self.backlog.append(entries) {
            self.trim();
        }
        self.end()
    }

    pub(crate) fn trim(&mut self) {
        self.backlog.trim(self.capacity_bytes, self.least_sent());
    }

    fn least_sent(&self) -> Offset {
        self.followers.values().map(|follower| follower.sent).min().unwrap_or(self.end())
    }

    /// Whether writes must wait for a follower. Waiting, unlike cutting it off, cannot end in copy after copy.
    pub fn is_congested(&self) -> bool {
        self.end().bytes_since(self.least_sent()) > self.capacity_bytes
    }

    /// Makes this node the author of the log. Without a whole copy it starts a new one, which no replica can resume.
    pub fn begin_term(&mut self, term: Epoch) {
        self.old_position = None;
        if !self.whole {
            (self.backlog, self.history, self.whole) = (Backlog::default(), History::default(), true);
        }
        self.history.begin(term, self.backlog.end());
    }

    /// Forgets everything that was about the previous primary.
    pub fn end_term(&mut self, now_ms: u64) {
        self.followers.clear();
        self.imports.clear();
        self.upstream = Upstream { heard_ms: now_ms, epoch: Epoch(0) };
    }

    pub(crate) fn attach(&mut self, reader: Reader, from: Offset, now_ms: u64) -> u64 {
        self.feeds_opened += 1;
        let progress = Progress {
            serial: self.feeds_opened,
            sent: from,
            polled_ms: now_ms,
            heard_ms: now_ms,
            ack: Ack::default(),
            mark: (self.end(), now_ms),
            caught_up_ms: 0,
        };
        self.followers.insert(reader, progress);
        self.feeds_opened
    }

    pub(crate) fn acknowledge(&mut self, reader: Reader, ack: Ack, now_ms: u64) {
        let end = self.end();
        let Some(follower) = self.followers.get_mut(&reader) else { return };
        (follower.ack, follower.heard_ms) = (ack, now_ms);
        if ack.offset >= Some(follower.mark.0) {
            follower.caught_up_ms = if ack.offset >= Some(end) { now_ms } else { follower.mark.1 };
            follower.mark = (end, now_ms);
        }
    }

    /// Cuts off followers that are silent, no longer wanted, or holding up writes while taking nothing.
    pub fn shed(&mut self, settings: &Settings, now_ms: u64, wanted: impl Fn(Option<Incarnation>) -> bool) {
        let (end, capacity_bytes, timeout_ms) = (self.end(), self.capacity_bytes, settings.failover_timeout_ms);
        self.followers.retain(|reader, follower| {
            let stuck = now_ms.saturating_sub(follower.polled_ms) > timeout_ms / 4;
            let blocking = stuck && end.bytes_since(follower.sent) > capacity_bytes;
            let replica = if let Reader::Replica(incarnation) = reader { Some(*incarnation) } else { None };
            wanted(replica) && !blocking && now_ms.saturating_sub(follower.heard_ms) <= timeout_ms * 3
        });
        self.trim();
    }

    fn replicas(&self) -> impl Iterator<Item = (Incarnation, &Progress)> {
        self.followers.iter().filter_map(|(reader, follower)| match reader {
            Reader::Replica(incarnation) => Some((*incarnation, follower)),
            Reader::Move(_) => None,
        })
    }

    /// The highest value of `field` that at least `replicas` replicas have reached.
    pub(crate) fn reached_by<T: Ord + Copy>(&self, replicas: usize, field: impl Fn(&Ack) -> Option<T>) -> Option<T> {
        let values = || self.replicas().filter_map(|(_, replica)| field(&replica.ack));
        values().filter(|value| values().filter(|other| other >= value).count() >= replicas).max()
    }

    pub fn replicas_at(&self, offset: Offset) -> usize {
        self.replicas().filter(|(_, replica)| replica.ack.offset >= Some(offset)).count()
    }

    pub fn replica_reports(&self, settings: &Settings, now_ms: u64) -> impl Iterator<Item = ReplicaReport> {
        self.replicas().map(move |(incarnation, replica)| {
            let acknowledged = replica.ack.offset.unwrap_or_default();
            let lag_bytes = self.end().bytes_since(acknowledged);
            let behind_ms = now_ms.saturating_sub(replica.caught_up_ms);
            ReplicaReport {
                incarnation,
                acknowledged,
                in_sync: replica.ack.offset.is_some() && behind_ms < settings.failover_timeout_ms,
                lag_bytes,
                lag_ms: if lag_bytes == 0 { 0 } else { behind_ms },
            }
        })
    }

    /// Where a move's last change is in this log, once every connected replica has that and they are at least `least`.
    pub(crate) fn replicated_seal(&self, id: MoveId, least: usize) -> Option<Offset> {
        self.imports.get(&id)?.sealed.filter(|&end| self.replicas_at(end) >= self.replicas().count().max(least))
    }

    /// A stage counts once every connected replica has it too.
    pub fn import_reports(&self) -> impl Iterator<Item = ImportReport> {
        let safe = |end: Option<Offset>| end.is_some_and(|end| self.replicas_at(end) == self.replicas().count());
        self.imports.iter().map(move |(&id, import)| {
            let stage = match (safe(import.sealed), safe(import.copied)) {
                (true, _) => ImportStage::Sealed,
                (_, true) => ImportStage::Streaming,
                _ => ImportStage::Copying,
            };
            ImportReport { id, stage }
        })
    }
}

/// Why a stream ended. The follower connects again if the topology still asks for it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("the topology does not call for this stream")]
    Obsolete,
    #[error("the follower stalled or was replaced")]
    Detached,
    #[error("the primary is loading its snapshot")]
    Restoring,
    #[error("malformed frame")]
    Malformed,
}

impl From<StreamError> for std::io::Error {
    fn from(error: StreamError) -> Self {
        Self::other(error)
    }
}
