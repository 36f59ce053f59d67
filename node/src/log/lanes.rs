//! Where workers put their entries on the way to the log.
//!
//! An entry gets its offset with one atomic addition, and is copied into its worker's own lane. Whoever next reads the
//! log first merges the lanes into it. An offset is only given out under the lock of a lane, so a thread that holds
//! them all finds no gap.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use parking_lot::Mutex;
use ringcache_topology::Offset;

use super::{Log, notes::Note};
use crate::per_worker::{Padded, PerWorker};

/// A lane that holds this much is merged by its own worker.
const LANE_BYTES: usize = 32 << 10;

/// The entries that have an offset and are not yet in the backlog.
#[derive(Default)]
pub struct Lanes {
    end: Padded<AtomicU64>,
    lanes: PerWorker<Mutex<Lane>>,
}

#[derive(Default)]
struct Lane {
    bytes: Vec<u8>,
    entries: Vec<Waiting>,
}

struct Waiting {
    start: Offset,
    contents: Contents,
    /// How much of its end is notes.
    note_bytes: usize,
}

enum Contents {
    InLane(Range<usize>),
    /// A large entry is never copied.
    Apart(Vec<u8>),
}

impl Lanes {
    /// Where the log ends, with the entries that wait here.
    #[inline]
    pub fn end(&self) -> Offset {
        Offset(self.end.0.load(SeqCst))
    }

    /// For a log that has been given another node's entries, or has begun anew. No worker may be writing.
    pub fn continue_from(&self, end: Offset) {
        self.end.0.store(end.0, SeqCst);
    }

    /// Takes an entry, and leaves it empty. Gives its end, and whether the lane should be merged now.
    #[inline]
    pub fn push(&self, entry: &mut Vec<u8>, note_bytes: usize) -> (Offset, bool) {
        let (Lane { bytes, entries }, len) = (&mut *self.lanes.own().lock(), entry.len());
        let start = Offset(self.end.0.fetch_add(len as u64, SeqCst));
        let contents = if len >= LANE_BYTES {
            Contents::Apart(std::mem::take(entry))
        } else {
            bytes.append(entry);
            Contents::InLane(bytes.len() - len..bytes.len())
        };
        entries.push(Waiting { start, contents, note_bytes });
        (start.plus(len), bytes.len().max(len) >= LANE_BYTES)
    }

    /// Moves all that waits into the log, in the order of the offsets. Workers go on writing meanwhile.
    pub fn merge_into(&self, log: &mut Log) {
        let mut locked = self.lanes.all().map(Mutex::lock);
        let used = locked.iter_mut().filter(|lane| !lane.entries.is_empty());
        let taken = used.map(|lane| {
            let like =
                Lane { bytes: Vec::with_capacity(lane.bytes.len()), entries: Vec::with_capacity(lane.entries.len()) };
            let Lane { bytes, entries } = std::mem::replace(&mut **lane, like);
            (bytes, entries.into_iter().peekable())
        });
        let mut taken: Vec<_> = taken.collect();
        drop(locked);
        while let Some((bytes, entry)) = taken
            .iter_mut()
            .find_map(|(bytes, entries)| Some((&*bytes, entries.next_if(|entry| entry.start == log.end())?)))
        {
            let is_sealed = match entry.contents {
                Contents::InLane(place) => {
                    take_notes(log, &bytes[place.end - entry.note_bytes..place.end]);
                    log.backlog.append_slice(&bytes[place])
                }
                Contents::Apart(mut large) => {
                    take_notes(log, &large[large.len() - entry.note_bytes..]);
                    log.backlog.append(&mut large)
                }
            };
            if is_sealed {
                log.trim();
            }
        }
        assert!(taken.iter().all(|(_, entries)| entries.len() == 0), "the log has a gap");
    }
}

#[inline]
fn take_notes(log: &mut Log, mut notes: &[u8]) {
    while !notes.is_empty() {
        log.notebook.add(Note::take(&mut notes).expect("this node wrote the notes"));
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::{log::SharedLog, per_worker};

    #[test]
    fn every_entry_is_where_its_writer_was_told_whoever_reads_meanwhile() {
        let log = SharedLog::default();
        log.lock().capacity_bytes = u64::MAX;
        let write = |worker: usize| {
            per_worker::set_worker(worker);
            let lengths = (0..3000).map(|n| if n % 500 == 7 { LANE_BYTES * (1 + n % 3) } else { 1 + n % 90 });
            let told = lengths.map(|len| (log.append(&mut vec![worker as u8; len], 0), len, worker as u8));
            told.inspect(|&(end, len, _)| assert!(len % 16 != 0 || log.lock().end() >= end)).collect::<Vec<_>>()
        };
        let told: Vec<_> = thread::scope(|scope| {
            let writers = [0, 1, 2, 17].map(|worker| scope.spawn(move || write(worker)));
            writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        let mut whole = Vec::new();
        while let Some(entries) = log.read(Offset(whole.len() as u64)).filter(|entries| !entries.is_empty()) {
            whole.extend(entries);
        }
        assert_eq!(whole.len(), told.iter().map(|&(_, len, _)| len).sum::<usize>());
        assert!(told.iter().all(|&(end, len, byte)| whole[end.0 as usize - len..end.0 as usize] == vec![byte; len]));
    }
}
