//! The names of the keys that must be copied.
//!
//! A name is here once, however often it changes, and only one task works on it at a time. So an older value never
//! overwrites a newer one. After its copy a changed key rests, which gathers a busy key's changes into one. A long rest
//! ends as soon as the key is quiet.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, HashMap, VecDeque},
    time::{Duration, Instant},
};

use bytes::Bytes;

use crate::databases::Databases;

/// Past this, changes are dropped and a sweep makes up for them.
const MAX_BYTES: usize = 64 << 20;
/// What the map and the lanes need for a name, beside its bytes.
const ENTRY_BYTES: usize = 256;
/// A key that has not changed for this long is no longer busy.
const QUIET: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

/// Each lane has tasks of its own, so that neither a sweep nor a large collection holds up the changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Changes,
    Sweep,
    Large,
}

/// Why a name is in the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    pub databases: Databases,
    /// When the oldest change that is not yet copied was announced.
    pub noticed: Option<Instant>,
    /// Whether a sweep waits for it.
    pub swept: bool,
}

impl Need {
    fn and(self, other: Option<Self>) -> Self {
        let Some(other) = other else { return self };
        let noticed = self.noticed.into_iter().chain(other.noticed).min();
        Self { databases: self.databases | other.databases, noticed, swept: self.swept || other.swept }
    }

    fn lane(self) -> Lane {
        if self.noticed.is_some() { Lane::Changes } else { Lane::Sweep }
    }
}

/// How the work on a name ended. Of the outcomes in several databases, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    /// With the time to rest.
    Done(Duration),
    Retry,
    /// It must be copied in steps.
    Large,
}

/// It is in a lane, or being worked on, or resting.
#[derive(Default)]
struct Entry {
    working: Option<Need>,
    next: Option<Need>,
    changed_at: Option<Instant>,
    rests_until: Option<Instant>,
}

impl Entry {
    fn needs(&self) -> impl Iterator<Item = Need> {
        self.working.into_iter().chain(self.next)
    }

    fn swept(&self) -> usize {
        self.needs().any(|need| need.swept).into()
    }
}

/// The names that wait, are being copied, or rest.
#[derive(Default)]
pub struct Queue {
    entries: HashMap<Bytes, Entry>,
    lanes: [VecDeque<Bytes>; 3],
    resting: BinaryHeap<Reverse<(Instant, Bytes)>>,
    bytes: usize,
    swept: usize,
}

impl Queue {
    /// Tracking names no database, so all are read. Returns false if there is no room.
    #[must_use]
    pub fn changed(&mut self, key: &[u8], now: Instant) -> bool {
        let fits = self.bytes < MAX_BYTES || self.entries.contains_key(key);
        if fits {
            self.add(key, Need { databases: Databases::ALL, noticed: Some(now), swept: false });
        }
        fits
    }

    /// The sweep bounds these itself, by [`Self::swept`].
    pub fn sweep(&mut self, key: &[u8], database: u8) {
        self.add(key, Need { databases: Databases::only(database), noticed: None, swept: true });
    }

    fn add(&mut self, key: &[u8], need: Need) {
        if let Some(entry) = self.entries.get_mut(key) {
            self.swept -= entry.swept();
            (entry.next, entry.changed_at) = (Some(need.and(entry.next)), need.noticed.or(entry.changed_at));
            self.swept += entry.swept();
            return;
        }
        // A copy, so that the name does not keep a whole read buffer alive.
        let key = Bytes::copy_from_slice(key);
        self.bytes += key.len() + ENTRY_BYTES;
        self.swept += usize::from(need.swept);
        self.lanes[need.lane() as usize].push_back(key.clone());
        self.entries.insert(key, Entry { next: Some(need), changed_at: need.noticed, ..Entry::default() });
    }

    /// Each name that this gives must be passed to [`Self::finish`].
    pub fn take(&mut self, lane: Lane, most: usize) -> Vec<(Bytes, Need)> {
        let lane = &mut self.lanes[lane as usize];
        let start = |key: Bytes| {
            let entry = self.entries.get_mut(&key)?;
            entry.working = entry.next.take();
            Some((key, entry.working?))
        };
        lane.drain(..most.min(lane.len())).filter_map(start).collect()
    }

    pub fn finish(&mut self, key: Bytes, outcome: Outcome, now: Instant) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        self.swept -= entry.swept();
        let Some(need) = entry.working.take() else { return };
        if !matches!(outcome, Outcome::Done(_)) {
            entry.next = Some(need.and(entry.next));
        }
        self.swept += entry.swept();
        match outcome {
            Outcome::Large => self.lanes[Lane::Large as usize].push_back(key),
            Outcome::Retry => self.resting.push(Reverse((now + RETRY, key))),
            Outcome::Done(rest) if need.noticed.is_some() => {
                entry.rests_until = Some(now + rest);
                self.resting.push(Reverse((now + rest.min(QUIET), key)));
            }
            Outcome::Done(_) => self.release(key),
        }
    }

    /// Ends the rests that are over.
    pub fn wake(&mut self, now: Instant) {
        while self.resting.peek().is_some_and(|Reverse((until, _))| *until <= now)
            && let Some(Reverse((_, key))) = self.resting.pop()
        {
            // A sweep would otherwise wait out the rest of every busy key that it meets.
            let entry = self.entries.get(&key).filter(|entry| entry.swept() == 0);
            match entry.and_then(|entry| Some(entry.rests_until?.min(entry.changed_at? + QUIET))) {
                Some(until) if until > now => self.resting.push(Reverse((until, key))),
                _ => self.release(key),
            }
        }
    }

    fn release(&mut self, key: Bytes) {
        if let Some(need) = self.entries.get(&key).and_then(|entry| entry.next) {
            self.lanes[need.lane() as usize].push_back(key);
        } else if self.entries.remove(&key).is_some() {
            self.bytes -= key.len() + ENTRY_BYTES;
        }
    }

    /// Whether a change was announced since the name was taken.
    pub fn changed_again(&self, key: &[u8]) -> bool {
        self.entries.get(key).and_then(|entry| entry.next?.noticed).is_some()
    }

    /// The names that a sweep still waits for.
    pub fn swept(&self) -> usize {
        self.swept
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn backlog(&self, now: Instant) -> Backlog {
        let mut backlog = Backlog::default();
        for (key, entry) in &self.entries {
            let Some(at) = entry.needs().find_map(|need| need.noticed) else { continue };
            (backlog.keys, backlog.oldest) = (backlog.keys + 1, Some(at.min(backlog.oldest.unwrap_or(at))));
            if now.saturating_duration_since(at) > QUIET && backlog.late.len() < Backlog::MAX_NAMED {
                backlog.late.push(key.clone());
            }
        }
        backlog
    }
}

/// The names whose changes are not yet copied.
#[derive(Debug, Default)]
pub struct Backlog {
    pub keys: u64,
    /// When the oldest was announced.
    pub oldest: Option<Instant>,
    /// Some of those that have waited for over a second.
    pub late: Vec<Bytes>,
}

impl Backlog {
    const MAX_NAMED: usize = 10;
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const REST: Duration = Duration::from_millis(100);
    const LANES: [Lane; 3] = [Lane::Changes, Lane::Sweep, Lane::Large];

    #[test]
    fn a_busy_key_is_copied_once_for_each_rest() {
        let (mut queue, start, mut copies) = (Queue::default(), Instant::now(), 0);
        for now in (0..1000).map(|ms| start + Duration::from_millis(ms)) {
            assert!(queue.changed(b"busy", now));
            queue.wake(now);
            for (key, _) in queue.take(Lane::Changes, 10) {
                copies += 1;
                queue.finish(key, Outcome::Done(REST), now);
            }
        }
        assert_eq!(copies, 10);
        assert_eq!(queue.backlog(start).oldest, Some(start + Duration::from_millis(901)));
    }

    #[test]
    fn a_long_rest_lasts_while_the_key_is_busy_and_ends_once_it_is_quiet() {
        let (mut queue, start, mut copied_at) = (Queue::default(), Instant::now(), Vec::new());
        for tenth in 0..200 {
            let now = start + Duration::from_millis(100 * tenth);
            assert!(tenth >= 50 || queue.changed(b"large", now));
            queue.wake(now);
            assert_eq!(queue.backlog(now).late.len(), usize::from((12..=59).contains(&tenth)), "at {tenth}");
            for (key, _) in queue.take(Lane::Changes, 1) {
                copied_at.push(tenth);
                queue.finish(key, Outcome::Done(Duration::from_secs(30)), now);
            }
        }
        assert_eq!(copied_at, [0, 59]);
    }

    #[test]
    fn a_full_queue_takes_only_names_that_it_has() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        let name = |number: u8| vec![number; 1 << 20];
        assert_eq!((0..100).filter(|&number| queue.changed(&name(number), now)).count(), 64);
        assert!(queue.changed(&name(0), now));
    }

    proptest! {
        /// Whatever the order of events, no name is worked on twice at once, and the last version is the one copied.
        #[test]
        fn every_change_is_copied_in_order(events in prop::collection::vec((0..7u8, 0..4u8), 0..200)) {
            let (mut queue, mut now) = (Queue::default(), Instant::now());
            let (mut source, mut target, mut working) = ([0; 4], [0; 4], VecDeque::<(Bytes, u32)>::new());
            let settling = (0..60).flat_map(|_| [(2, 0), (2, 1), (2, 2), (3, 0), (6, 0)]);
            for (event, number) in events.into_iter().chain(settling) {
                match event {
                    0 | 1 => {
                        source[usize::from(number)] += 1;
                        if event == 0 { prop_assert!(queue.changed(&[number], now)) } else { queue.sweep(&[number], 0) }
                    }
                    2 => for (key, _) in queue.take(LANES[usize::from(number) % 3], 2) {
                        prop_assert!(working.iter().all(|(other, _)| *other != key));
                        working.push_back((key.clone(), source[usize::from(key[0])]));
                    },
                    3..=5 => if let Some((key, version)) = working.pop_front() {
                        if event == 3 {
                            target[usize::from(key[0])] = version;
                        }
                        let outcome = [Outcome::Done(REST), Outcome::Retry, Outcome::Large][usize::from(event) - 3];
                        queue.finish(key, outcome, now);
                    },
                    _ => {
                        now += RETRY;
                        queue.wake(now);
                    }
                }
            }
            prop_assert_eq!(source, target);
            prop_assert!(queue.is_empty());
            prop_assert_eq!((queue.bytes, queue.swept()), (0, 0));
        }
    }
}
