//! The log as a node's threads share it.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringcache_topology::{Offset, Position, Settings};

use super::{Log, lanes::Lanes};

/// Owns the [`Log`] and its lock. Commands and routing ask it questions and append to it. Only replication and the node's
/// changes of role work on the log itself.
#[derive(Default)]
pub struct SharedLog {
    log: Mutex<Log>,
    lanes: Lanes,
}

/// The log, with every entry that had been written when it was locked.
pub(crate) struct LockedLog<'l> {
    log: MutexGuard<'l, Log>,
    lanes: &'l Lanes,
    end_before: Offset,
}

impl Deref for LockedLog<'_> {
    type Target = Log;

    fn deref(&self) -> &Log {
        &self.log
    }
}

impl DerefMut for LockedLog<'_> {
    fn deref_mut(&mut self) -> &mut Log {
        &mut self.log
    }
}

impl Drop for LockedLog<'_> {
    fn drop(&mut self) {
        if self.log.end() != self.end_before {
            self.lanes.continue_from(self.log.end());
        }
    }
}

/// What a primary must know of its log before it takes writes.
pub struct Headroom {
    pub end: Offset,
    /// A reader has fallen a whole backlog behind.
    pub is_congested: bool,
    pub has_copies: bool,
}

impl SharedLog {
    #[inline]
    pub(crate) fn lock(&self) -> LockedLog<'_> {
        let mut log = self.log.lock();
        if log.end() != self.lanes.end() {
            self.lanes.merge_into(&mut log);
        }
        LockedLog { end_before: log.end(), log, lanes: &self.lanes }
    }

    /// Appends an entry, leaving it empty, and gives the new end. Its last `note_bytes` are notes.
    #[inline]
    pub(crate) fn append(&self, entry: &mut Vec<u8>, note_bytes: usize) -> Offset {
        let (end, is_lane_full) = self.lanes.push(entry, note_bytes);
        if is_lane_full {
            drop(self.lock());
        }
        end
    }

    #[inline]
    pub fn end(&self) -> Offset {
        self.lanes.end()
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

    /// How many replicas have acknowledged this much.
    pub fn replicas_at(&self, offset: Offset) -> usize {
        self.lock().readers.replicas_at(offset)
    }

    /// Whether a replica is in sync, and less than `lag_ms` behind.
    pub fn has_replica_within(&self, lag_ms: u64, settings: &Settings, now_ms: u64) -> bool {
        self.lock().replica_reports(settings, now_ms).any(|replica| replica.in_sync && replica.lag_ms < lag_ms)
    }

    /// How many parts of work across shards wait here for their decision, and how many decisions for their parts.
    pub fn unresolved_work(&self) -> usize {
        let log = self.lock();
        log.notebook.prepared.len() + log.notebook.decided.len()
    }

    pub fn backlog_bytes(&self) -> u64 {
        let log = self.lock();
        log.end().bytes_since(log.backlog.start())
    }

    /// How many full copies and how many resumptions this node has served.
    pub fn syncs(&self) -> (u64, u64) {
        let log = self.lock();
        (log.full_syncs, log.partial_syncs)
    }

    /// `copies` is how many replicas must be in sync.
    #[inline]
    pub fn headroom(&self, copies: usize, settings: &Settings, now_ms: u64) -> Headroom {
        // None of this needs the entries themselves, so they stay in their lanes.
        let (log, end) = (self.log.lock(), self.end());
        let in_sync = || log.replica_reports(settings, now_ms).filter(|replica| replica.in_sync).count();
        Headroom { end, is_congested: log.is_congested_at(end), has_copies: copies == 0 || in_sync() >= copies }
    }
}
