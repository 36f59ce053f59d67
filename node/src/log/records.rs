//! The replies to forwarded writes, kept so that a call which is repeated is answered and not run again.
//!
//! Each call says which of its origin's earlier calls have ended, so there are few records while all is well.

use std::collections::BTreeMap;

use ringcache_topology::Incarnation;

use super::notes::{CallId, Note};

/// What a record takes beside its replies.
const RECORD_BYTES: usize = 96;

/// The records of one shard, as of the end of its log.
#[derive(Default)]
pub struct Records {
    origins: BTreeMap<Incarnation, Origin>,
    bytes: usize,
}

#[derive(Default)]
struct Origin {
    /// Nothing is known of the calls below this number.
    floor: u64,
    calls: BTreeMap<u64, Record>,
    bytes: usize,
    /// Since when no call of this origin has been seen.
    quiet_since_ms: Option<u64>,
}

#[derive(Default)]
struct Record {
    replies: Vec<u8>,
    /// The latest attempt that has reached this node. An earlier one that arrives after it must not run.
    attempt: u32,
    is_running: bool,
}

/// Why an attempt at a call may not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Another attempt is running now, or a later one has arrived.
    Overtaken,
    /// The call has ended, or its record has been dropped for room.
    Forgotten,
}

impl Origin {
    fn raise_floor(&mut self, floor: u64) {
        self.floor = self.floor.max(floor);
        while let Some(first) = self.calls.first_entry().filter(|first| *first.key() < self.floor) {
            self.bytes -= RECORD_BYTES + first.remove().replies.len();
        }
    }

    fn record(&mut self, call: CallId) -> Option<&mut Record> {
        self.quiet_since_ms = None;
        if call.floor > self.floor {
            self.raise_floor(call.floor);
        }
        let new = || {
            self.bytes += RECORD_BYTES;
            Record::default()
        };
        (call.number >= self.floor).then(|| self.calls.entry(call.number).or_insert_with(new))
    }
}

impl Records {
    /// Changes one origin, and keeps the total of bytes right.
    #[inline]
    fn with_origin<T>(&mut self, origin: Incarnation, change: impl FnOnce(&mut Origin) -> T) -> T {
        let origin = self.origins.entry(origin).or_default();
        self.bytes -= origin.bytes;
        let outcome = change(origin);
        self.bytes += origin.bytes;
        outcome
    }

    #[inline]
    pub fn add(&mut self, call: CallId, replies: &[u8]) {
        self.with_origin(call.origin, |origin| {
            if let Some(record) = origin.record(call) {
                record.replies.extend_from_slice(replies);
                origin.bytes += replies.len();
            }
        });
    }

    /// Lets one attempt run until [`Records::end`], and gives the replies that earlier attempts have recorded.
    pub fn begin(&mut self, call: CallId, attempt: u32) -> Result<Vec<u8>, Rejection> {
        self.with_origin(call.origin, |origin| {
            let record = origin.record(call).ok_or(Rejection::Forgotten)?;
            if record.is_running || attempt < record.attempt {
                return Err(Rejection::Overtaken);
            }
            (record.is_running, record.attempt) = (true, attempt);
            Ok(record.replies.clone())
        })
    }

    /// Whether the call has a record, or may have had one.
    pub fn may_have_run(&self, call: CallId) -> bool {
        self.origins.get(&call.origin).is_some_and(|origin| {
            call.number < origin.floor || origin.calls.get(&call.number).is_some_and(|it| !it.replies.is_empty())
        })
    }

    pub fn end(&mut self, call: CallId) {
        if let Some(record) = self.origins.get_mut(&call.origin).and_then(|it| it.calls.get_mut(&call.number)) {
            record.is_running = false;
        }
    }

    /// Drops the oldest records of the origins that have the most, until the rest take no more than `max_bytes`.
    #[inline]
    pub fn trim(&mut self, max_bytes: usize) {
        while self.bytes > max_bytes
            && let Some((&largest, _)) = self.origins.iter().max_by_key(|(_, origin)| origin.bytes)
        {
            self.with_origin(largest, |origin| {
                origin.raise_floor(origin.calls.first_key_value().map_or(0, |(number, _)| number + 1));
            });
        }
    }

    /// Drops all that is known of origins that have been quiet for so long. Call it now and then.
    pub fn drop_quiet(&mut self, clock_ms: u64, quiet_ms: u64) {
        self.origins.retain(|_, origin| clock_ms - *origin.quiet_since_ms.get_or_insert(clock_ms) < quiet_ms);
        self.bytes = self.origins.values().map(|origin| origin.bytes).sum();
    }

    /// The notes from which another node makes the same records.
    pub fn notes(&self) -> impl Iterator<Item = Note<'_>> {
        self.origins.iter().flat_map(|(&origin, Origin { floor, calls, .. })| {
            let note = move |number, replies| Note::Replies(CallId { origin, number, floor: *floor }, replies);
            calls.iter().map(move |(&number, record)| note(number, &record.replies)).chain([note(*floor, &[])])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(number: u64, floor: u64) -> CallId {
        CallId { origin: Incarnation(1), number, floor }
    }

    #[test]
    fn a_repeat_gets_the_replies_and_shuts_out_the_attempts_before_it() {
        let mut records = Records::default();
        assert_eq!(records.begin(call(5, 5), 0), Ok(vec![]));
        records.add(call(5, 5), b"reply");
        assert_eq!(records.begin(call(5, 5), 1), Err(Rejection::Overtaken));
        records.end(call(5, 5));
        assert_eq!(records.begin(call(5, 5), 2), Ok(b"reply".into()));
        records.end(call(5, 5));
        assert_eq!(records.begin(call(5, 5), 1), Err(Rejection::Overtaken));
    }

    #[test]
    fn a_record_that_was_dropped_is_never_taken_for_a_call_that_did_not_run() {
        let mut records = Records::default();
        (1..=3).for_each(|number| records.add(call(number, 1), &[0; 1000]));
        records.add(call(4, 2), &[0; 1000]);
        records.trim(2500);
        let mut copy = Records::default();
        for note in records.notes() {
            let Note::Replies(call, replies) = note else { panic!("{note:?}") };
            copy.add(call, replies);
        }
        for mut records in [records, copy] {
            let lengths = [1, 2, 3].map(|number| records.begin(call(number, 1), 1).map(|replies| replies.len()));
            assert_eq!(lengths, [Err(Rejection::Forgotten), Err(Rejection::Forgotten), Ok(1000)]);
        }
    }
}
