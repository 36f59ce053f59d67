//! The log as a node's threads share it.

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringcache_topology::{Offset, Position, Settings};

use super::Log;

/// Owns the [`Log`] and its lock. Commands and routing ask it questions and append to it. Only replication and the node's
/// changes of role work on the log itself.
#[derive(Default)]
pub struct SharedLog(Mutex<Log>);

/// What a primary must know of its log before it takes writes.
pub struct Headroom {
    pub end: Offset,
    /// A reader has fallen a whole backlog behind.
    pub is_congested: bool,
    pub has_copies: bool,
}

impl SharedLog {
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, Log> {
        self.0.lock()
    }

    /// Appends whole entries, leaving `entries` empty, and gives the new end.
    #[inline]
    pub(crate) fn append(&self, entries: &mut Vec<u8>) -> Offset {
        self.lock().append(entries)
    }

    #[inline]
    pub fn end(&self) -> Offset {
        self.lock().end()
    }

    /// The end of the log, if the node has a whole copy of its shard.
    pub fn position(&self) -> Option<Position> {
        self.lock().position()
    }

    /// Whether the log goes back through this position, which it does not if a failover has lost that.
    pub fn includes(&self, position: Position) -> bool {
        self.lock().includes(position)
    }

    /// See [`Log::read`].
    pub fn read(&self, from: Offset) -> Option<Bytes> {
        self.lock().read(from)
    }

    /// See [`Log::rest_of_term`].
    pub fn rest_of_term(&self, since: Position, max_bytes: u64) -> Option<Vec<Bytes>> {
        self.lock().rest_of_term(since, max_bytes)
    }

    /// How many replicas have acknowledged this much.
    pub fn replicas_at(&self, offset: Offset) -> usize {
        self.lock().readers.replicas_at(offset)
    }

    /// How many full copies and how many resumptions this node has served.
    pub fn syncs(&self) -> (u64, u64) {
        let log = self.lock();
        (log.full_syncs, log.partial_syncs)
    }

    /// `copies` is how many replicas must be in sync.
    #[inline]
    pub fn headroom(&self, copies: usize, settings: &Settings, now_ms: u64) -> Headroom {
        let log = self.lock();
        let in_sync = || log.replica_reports(settings, now_ms).filter(|replica| replica.in_sync).count();
        Headroom { end: log.end(), is_congested: log.is_congested(), has_copies: copies == 0 || in_sync() >= copies }
    }
}
