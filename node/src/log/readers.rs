//! Who reads a primary's log, and how far each has got.

use std::collections::BTreeMap;

use ringcache_topology::{Incarnation, MoveId, Offset, ReplicaReport, Settings};

use super::frame::Ack;

/// Who is at the other end of a feed. There is one feed for each at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reader {
    Replica(Incarnation),
    Move(MoveId),
}

/// What a primary knows of one reader.
pub struct Progress {
    /// Tells a feed from an earlier one to the same reader.
    serial: u64,
    pub sent: Offset,
    /// When the feed last had room to send.
    pub polled_ms: u64,
    /// Its copy cannot end while clients go on writing.
    pub holds_writes: bool,
    heard_ms: u64,
    pub(crate) ack: Ack,
    /// The end of the log at some moment, until the reader has acknowledged it.
    mark: (Offset, u64),
    /// The latest moment up to which the reader is known to have everything.
    caught_up_ms: u64,
}

/// The readers of one log. They know nothing of its entries: whatever depends on its end is given that.
#[derive(Default)]
pub struct Readers {
    all: BTreeMap<Reader, Progress>,
    feeds_opened: u64,
}

impl Readers {
    /// Begins a feed in the place of any earlier one to this reader, and gives its serial number.
    pub fn attach(&mut self, reader: Reader, from: Offset, end: Offset, now_ms: u64) -> u64 {
        self.feeds_opened += 1;
        let progress = Progress {
            serial: self.feeds_opened,
            sent: from,
            polled_ms: now_ms,
            holds_writes: false,
            heard_ms: now_ms,
            ack: Ack::default(),
            mark: (end, now_ms),
            caught_up_ms: 0,
        };
        self.all.insert(reader, progress);
        self.feeds_opened
    }

    /// `None` if the feed with this serial number has been cut off or replaced.
    pub fn progress(&mut self, reader: Reader, serial: u64) -> Option<&mut Progress> {
        self.all.get_mut(&reader).filter(|progress| progress.serial == serial)
    }

    pub fn detach(&mut self, reader: Reader) {
        self.all.remove(&reader);
    }

    pub fn detach_all(&mut self) {
        self.all.clear();
    }

    pub fn acknowledge(&mut self, reader: Reader, ack: Ack, end: Offset, now_ms: u64) {
        let Some(progress) = self.all.get_mut(&reader) else { return };
        progress.ack = ack;
        progress.heard_ms = now_ms;
        let (marked, marked_ms) = progress.mark;
        if ack.offset >= Some(marked) {
            progress.caught_up_ms = if ack.offset >= Some(end) { now_ms } else { marked_ms };
            progress.mark = (end, now_ms);
        }
    }

    /// Cuts off readers that are silent, no longer wanted, or holding up writes while taking nothing.
    pub fn shed(
        &mut self,
        timeout_ms: u64,
        now_ms: u64,
        holds_up_writes: impl Fn(Offset) -> bool,
        is_wanted: impl Fn(Reader) -> bool,
    ) {
        self.all.retain(|&reader, progress| {
            let is_stuck = now_ms.saturating_sub(progress.polled_ms) > timeout_ms / 4;
            let is_silent = now_ms.saturating_sub(progress.heard_ms) > timeout_ms * 3;
            let is_blocking = is_stuck && (progress.holds_writes || holds_up_writes(progress.sent));
            is_wanted(reader) && !is_silent && !is_blocking
        });
    }

    pub fn hold_writes(&self) -> bool {
        self.all.values().any(|progress| progress.holds_writes)
    }

    /// How far the log has been sent to the reader that is furthest behind.
    pub fn least_sent(&self) -> Option<Offset> {
        self.all.values().map(|progress| progress.sent).min()
    }

    fn replicas(&self) -> impl Iterator<Item = (Incarnation, &Progress)> {
        self.all.iter().filter_map(|(reader, progress)| match reader {
            Reader::Replica(incarnation) => Some((*incarnation, progress)),
            Reader::Move(_) => None,
        })
    }

    pub fn replica_count(&self) -> usize {
        self.replicas().count()
    }

    /// The highest value of `field` that at least `replicas` replicas have reached.
    pub fn reached_by<T: Ord + Copy>(&self, replicas: usize, field: impl Fn(&Ack) -> Option<T>) -> Option<T> {
        let values = || self.replicas().filter_map(|(_, replica)| field(&replica.ack));
        values().filter(|value| values().filter(|other| other >= value).count() >= replicas).max()
    }

    /// How many replicas have acknowledged this much.
    pub fn replicas_at(&self, offset: Offset) -> usize {
        self.replicas().filter(|(_, replica)| replica.ack.offset >= Some(offset)).count()
    }

    pub fn replica_reports(
        &self,
        settings: &Settings,
        end: Offset,
        now_ms: u64,
    ) -> impl Iterator<Item = ReplicaReport> {
        self.replicas().map(move |(incarnation, replica)| {
            let acknowledged = replica.ack.offset.unwrap_or_default();
            let lag_bytes = end.bytes_since(acknowledged);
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
}
