//! The work that a session has been given and has not yet done.

use std::{collections::VecDeque, time::Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{databases::Databases, queue::Queue, scope::Scope, wire::Reply};

/// A follower writes and deletes such a key at its target, and others pass it on. If it returns, there is a loop.
pub const PROBE: &str = "ringcache:follow:probe:";
const REMEMBERED_PROBES: usize = 256;

/// What the source has announced, and what the summaries have found.
#[derive(Default)]
pub struct Work {
    pub queue: Queue,
    /// Since when changes may have been missed. A sweep is due.
    pub gap: Option<Instant>,
    /// Databases whose first keys have just appeared.
    pub new_databases: Databases,
    /// Whether the source has said that every key changed. Redis says so only when a database is emptied.
    pub flush_announced: bool,
    pub probes_to_pass_on: VecDeque<Bytes>,
    seen_probes: VecDeque<Bytes>,
}

impl Work {
    pub fn sweep_is_due(&mut self, now: Instant) {
        self.gap.get_or_insert(now);
    }

    pub fn invalidated(&mut self, keys: &Reply, scope: &Scope, now: Instant) {
        let Some(keys) = keys.list() else {
            self.flush_announced = true;
            return self.sweep_is_due(now);
        };
        for key in keys.iter().filter_map(Reply::bytes) {
            if key.starts_with(PROBE.as_bytes()) {
                self.probed(key);
            } else if scope.includes(key) && !self.queue.changed(key, now) {
                self.sweep_is_due(now);
            }
        }
    }

    /// Each is passed on once, so that none can circle for ever.
    fn probed(&mut self, key: &Bytes) {
        if !self.seen_probes.contains(key) {
            for probes in [&mut self.seen_probes, &mut self.probes_to_pass_on] {
                probes.truncate(REMEMBERED_PROBES - 1);
                probes.push_front(Bytes::copy_from_slice(key));
            }
        }
    }
}

/// [`Work`], shared by the tasks of a session.
#[derive(Default)]
pub struct Inbox {
    work: Mutex<Work>,
    updated: Notify,
}

impl Inbox {
    pub fn update<T>(&self, change: impl FnOnce(&mut Work) -> T) -> T {
        let result = change(&mut self.work.lock());
        self.updated.notify_waiters();
        result
    }

    pub fn read<T>(&self, look: impl FnOnce(&Work) -> T) -> T {
        look(&self.work.lock())
    }

    pub async fn until(&self, holds: impl Fn(&Work) -> bool) {
        loop {
            let updated = self.updated.notified();
            if self.read(&holds) {
                return;
            }
            updated.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_what_the_source_announces() {
        let (mut work, scope, now) = (Work::default(), Scope::new(&["a*".into()]).unwrap(), Instant::now());
        let keys = ["a", "b", "ringcache:follow:probe:1", "ringcache:follow:probe:1", "ringcache:follow:part:1"];
        work.invalidated(&Reply::List(keys.map(|key| Reply::Bytes(key.into())).into()), &scope, now);
        assert_eq!((work.queue.backlog(now).keys, work.probes_to_pass_on.len(), work.gap), (1, 1, None));
        work.invalidated(&Reply::Nil, &scope, now);
        assert_eq!((work.flush_announced, work.gap), (true, Some(now)));
    }
}
