//! A node's replication state: its log, who reads it, and whose log it reads.

mod backlog;
pub(crate) mod changes;
pub mod effects;
pub mod frame;
mod history;
mod lanes;
mod notebook;
pub mod notes;
mod readers;
mod records;
mod shared;
mod sized;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use backlog::Backlog;
use history::History;
use notebook::Notebook;
use readers::Readers;
pub use readers::{Progress, Reader};
pub use records::Rejection;
use ringcache_topology::{Epoch, ImportReport, ImportStage, MoveId, Offset, Position, ReplicaReport, Settings};
pub use shared::SharedLog;

/// What a replica knows of its primary.
#[derive(Clone, Copy, Default)]
pub struct Upstream {
    pub heard_ms: u64,
    pub epoch: Epoch,
    /// The latest moment on this node's clock up to which it has all the primary's writes, and the primary's epoch then.
    pub caught_up: Option<(u64, Epoch)>,
    /// Where the log will end once the entries that are being applied are in it.
    pub applying_to: Offset,
}

/// The ends of the target's own log when a move's copy and its last change arrived.
#[derive(Clone, Copy, Default)]
pub struct Import {
    pub copied: Option<Offset>,
    pub sealed: Option<Offset>,
}

/// A node's copy of its shard's log, and what it knows of the nodes that it comes from and goes to.
#[derive(Default)]
pub struct Log {
    pub(crate) backlog: Backlog,
    pub(crate) history: History,
    /// Whether the store holds the whole shard as of the end of the backlog.
    pub(crate) whole: bool,
    /// During a new copy that keeps the old keys until it replaces them: where those were whole.
    pub(crate) old_position: Option<Position>,
    pub(crate) readers: Readers,
    pub(crate) notebook: Notebook,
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

    /// The log from an offset on, as far as one segment goes. `None` if the backlog no longer holds it.
    pub fn read(&self, from: Offset) -> Option<bytes::Bytes> {
        self.backlog.read(from)
    }

    pub fn includes(&self, position: Position) -> bool {
        self.history.includes(position, self.end())
    }

    pub(crate) fn trim(&mut self) {
        self.backlog.trim(self.capacity_bytes, self.least_sent());
    }

    fn least_sent(&self) -> Offset {
        self.readers.least_sent().unwrap_or(self.end())
    }

    /// Whether writes must wait for a reader. Waiting, unlike cutting it off, cannot end in copy after copy.
    pub fn is_congested(&self) -> bool {
        self.is_congested_at(self.end())
    }

    fn is_congested_at(&self, end: Offset) -> bool {
        self.readers.least_sent().is_some_and(|sent| end.bytes_since(sent) > self.capacity_bytes)
            || self.readers.hold_writes()
    }

    /// Makes this node the author of the log. Without a whole copy it starts a new one, which no replica can resume.
    pub fn begin_term(&mut self, term: Epoch) {
        self.old_position = None;
        if !self.whole {
            (self.backlog, self.history, self.whole) = (Backlog::default(), History::default(), true);
            self.notebook.clear();
        }
        self.history.begin(term, self.backlog.end());
    }

    /// Forgets everything that was about the previous primary.
    pub fn end_term(&mut self, now_ms: u64) {
        self.readers.detach_all();
        self.imports.clear();
        self.upstream = Upstream { heard_ms: now_ms, ..Upstream::default() };
    }

    /// See [`Readers::shed`].
    pub fn shed(&mut self, settings: &Settings, now_ms: u64, is_wanted: impl Fn(Reader) -> bool) {
        let (end, capacity_bytes) = (self.end(), self.capacity_bytes);
        let holds_up_writes = |sent| end.bytes_since(sent) > capacity_bytes;
        self.readers.shed(settings.failover_timeout_ms, now_ms, holds_up_writes, is_wanted);
        self.trim();
    }

    pub fn replica_reports(&self, settings: &Settings, now_ms: u64) -> impl Iterator<Item = ReplicaReport> {
        self.readers.replica_reports(settings, self.end(), now_ms)
    }

    /// Where a move's last change is in this log, once every connected replica has that and they are at least `least`.
    pub(crate) fn replicated_seal(&self, id: MoveId, least: usize) -> Option<Offset> {
        self.imports
            .get(&id)?
            .sealed
            .filter(|&end| self.readers.replicas_at(end) >= self.readers.replica_count().max(least))
    }

    /// A stage counts once every connected replica has it too.
    pub fn import_reports(&self) -> impl Iterator<Item = ImportReport> {
        let safe =
            |end: Option<Offset>| end.is_some_and(|end| self.readers.replicas_at(end) == self.readers.replica_count());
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

/// Why a stream ended. The reader connects again if the topology still asks for it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("the topology does not call for this stream")]
    Obsolete,
    #[error("the reader stalled or was replaced")]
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
