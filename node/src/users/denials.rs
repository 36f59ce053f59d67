//! What `ACL LOG` shows: the latest requests and logins that this node has refused.

use std::collections::VecDeque;

use parking_lot::Mutex;

const MAX_ENTRIES: usize = 128;
/// A refusal that is like one of at most this age is counted with it.
const GROUPING_MS: u64 = 60_000;

/// One refusal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: &'static str,
    /// `toplevel`, `multi` or `lua`.
    pub context: &'static str,
    pub object: String,
    pub user: String,
}

/// Refusals that are alike.
#[derive(Clone)]
pub struct LoggedRefusal {
    pub refusal: Refusal,
    pub id: u64,
    pub count: u64,
    pub client: String,
    pub first_unix_ms: u64,
    pub last_unix_ms: u64,
}

/// The latest entries, newest first, and the number of all refusals so far.
#[derive(Default)]
pub struct DenialLog(Mutex<(VecDeque<LoggedRefusal>, u64)>);

impl DenialLog {
    pub fn add(&self, refusal: Refusal, client: String, unix_ms: u64) {
        let (entries, total) = &mut *self.0.lock();
        let alike = entries.iter().position(|it| it.refusal == refusal && unix_ms < it.last_unix_ms + GROUPING_MS);
        let earlier = alike.and_then(|at| entries.remove(at));
        let (id, count, first_unix_ms) = earlier.map_or((*total, 0, unix_ms), |it| (it.id, it.count, it.first_unix_ms));
        entries.truncate(MAX_ENTRIES - 1);
        entries.push_front(LoggedRefusal {
            refusal,
            id,
            count: count + 1,
            client,
            first_unix_ms,
            last_unix_ms: unix_ms,
        });
        *total += 1;
    }

    pub fn entries(&self) -> Vec<LoggedRefusal> {
        self.0.lock().0.iter().cloned().collect()
    }

    pub fn total(&self) -> u64 {
        self.0.lock().1
    }

    pub fn clear(&self) {
        self.0.lock().0.clear();
    }
}
