//! Where a follower's tasks report, and its log is written.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use super::{
    State, Status, Verdict,
    left_out::{Tally, printable},
    verdict,
};
use crate::{
    cache::Vitals,
    failure::{Failure, Reason},
    queue::Backlog,
};

/// The pause between two summaries of the caches.
pub const HEARTBEAT: Duration = Duration::from_secs(1);
/// A heartbeat's pause and its round trips. A longer silence counts as lag.
const USUAL_SILENCE: Duration = Duration::from_secs(3);
const WARNING_PAUSE: Duration = Duration::from_secs(10);

/// A follower's current status. Clones share it.
#[derive(Clone)]
pub struct Board {
    facts: Arc<Mutex<Facts>>,
    pub(super) delays: Histogram,
}

struct Facts {
    status: Status,
    skipped: Tally,
    refused: Tally,
    /// Whether the current pass is the first to meet its keys.
    counting: bool,
    /// Since when changes may have been missed, until a sweep has made up for them.
    behind_since: Option<Instant>,
    oldest_change: Option<Instant>,
    heard_at: Instant,
    warned_at: Option<Instant>,
    /// The target's count of evictions when the last sweep began.
    evicted_before: Option<u64>,
    /// The source's [`Vitals::writes`] as last heard.
    writes: Option<String>,
    /// For a source with no tracking: its writes when the last whole sweep began.
    untracked: Option<Option<String>>,
}

impl Default for Board {
    fn default() -> Self {
        let (now, status, skipped, refused) = (Instant::now(), Status::default(), Tally::default(), Tally::default());
        let facts = Facts {
            status,
            skipped,
            refused,
            counting: true,
            behind_since: Some(now),
            oldest_change: None,
            heard_at: now,
            warned_at: None,
            evicted_before: None,
            writes: None,
            untracked: None,
        };
        Self { facts: Arc::new(Mutex::new(facts)), delays: Histogram::new(exponential_buckets(1.0 / 128.0, 2.0, 14)) }
    }
}

impl Facts {
    fn enter(&mut self, state: State, failure: Option<&Failure>) {
        self.status.state = state;
        (self.status.reason, self.status.message) = failure.map(|it| (it.reason, it.message.clone())).unzip();
    }

    fn error(&mut self, message: &str) {
        self.status.errors += 1;
        self.status.last_error = Some(message.into());
    }

    fn refusal(&self) -> Option<Failure> {
        let causes = verdict::counts(&self.refused.causes)?;
        Some(Failure::new(Reason::KeysRefused, format!("some keys could not be copied ({causes})")))
    }

    /// What is amiss although keys are being copied.
    fn flaw(&self) -> Option<Failure> {
        let evicted = Some(self.status.evicted_keys).filter(|&keys| keys > 0);
        let evicted = evicted.map(|keys| Failure::new(Reason::KeysEvicted, verdict::evictions(keys)));
        let untracked = "the source refuses CLIENT TRACKING, so its changes arrive only with each sweep";
        evicted.or(self.refusal()).or(self.untracked.as_ref().map(|_| Failure::new(Reason::NoTracking, untracked)))
    }

    fn end_sweep(&mut self, behind_since: Option<Instant>) {
        self.status.scanned_keys = self.status.total_keys;
        if std::mem::replace(&mut self.behind_since, behind_since).is_some() {
            self.status.sweeps += 1;
            let Status { copied_keys: copied, deleted_keys: deleted, .. } = self.status;
            let (skipped, refused) = (self.skipped.keys(), self.refused.keys());
            tracing::info!(copied, deleted, skipped, refused, "the sweep is over");
        }
    }
}

impl Board {
    pub fn status(&self) -> Status {
        let facts = self.facts.lock();
        let silence = Some(facts.heard_at).filter(|at| at.elapsed() > USUAL_SILENCE);
        let is_unchanged = facts.writes.is_some() && facts.untracked.as_ref() == Some(&facts.writes);
        let since =
            [facts.behind_since.filter(|_| !is_unchanged), facts.oldest_change, silence].into_iter().flatten().min();
        let mut status = Status {
            lag_seconds: since.map_or(0.0, |since| since.elapsed().as_millis() as f64 / 1e3),
            skipped: facts.skipped.causes.clone(),
            refused: facts.refused.causes.clone(),
            ..facts.status.clone()
        };
        if status.reason.is_none() {
            (status.reason, status.message) = facts.flaw().map(|it| (it.reason, it.message)).unzip();
        }
        Status { switch: Verdict::of(&status), ..status }
    }

    /// A pass over about this many keys begins.
    pub(crate) fn begin(&self, state: State, keys: u64) {
        let mut facts = self.facts.lock();
        // Sweeping again and again is how a source with no tracking is followed.
        let state = if facts.untracked.is_some() { State::Following } else { state };
        if facts.status.state != state && keys > 0 {
            tracing::info!(keys, "{}", format!("{state:?}").to_lowercase());
        }
        facts.enter(state, None);
        (facts.status.scanned_keys, facts.status.total_keys) = (0, keys);
    }

    /// Counting again does not end a hold.
    pub(crate) fn begin_unless_held(&self, state: State, keys: u64) {
        if self.facts.lock().status.state != State::Held {
            self.begin(state, keys);
        }
    }

    pub(crate) fn advance(&self, keys: usize) {
        let status = &mut self.facts.lock().status;
        status.scanned_keys = status.total_keys.min(status.scanned_keys + keys as u64);
    }

    pub(crate) fn hold(&self, hold: Failure) {
        let mut facts = self.facts.lock();
        if facts.status.reason != Some(hold.reason) {
            tracing::warn!(reason = ?hold.reason, "{hold}");
        }
        facts.untracked = None;
        facts.enter(State::Held, Some(&hold));
    }

    pub(crate) fn behind_since(&self, since: Instant) {
        self.facts.lock().behind_since.get_or_insert(since);
    }

    /// A sweep has ended, but another is due.
    pub(crate) fn caught_up_to(&self, since: Instant) {
        self.facts.lock().end_sweep(Some(since));
    }

    /// A sweep of a source with no tracking has ended. It began at this time, when the source had these writes.
    pub(crate) fn swept_untracked(&self, began: Instant, writes: Option<String>) {
        let mut facts = self.facts.lock();
        (facts.behind_since, facts.untracked) = (Some(began), Some(writes));
        (facts.status.sweeps, facts.status.scanned_keys) = (facts.status.sweeps + 1, facts.status.total_keys);
        facts.enter(State::Following, None);
    }

    pub(crate) fn note_vitals(&self, source: &Vitals, target: &Vitals) {
        let mut facts = self.facts.lock();
        let evicted = facts.evicted_before.map_or(0, |before| target.evicted_keys.saturating_sub(before));
        if evicted > 0 && facts.status.evicted_keys == 0 {
            tracing::warn!("the target is evicting keys, so it is too small for a whole copy");
        }
        (facts.status.evicted_keys, facts.writes) = (evicted.max(facts.status.evicted_keys), source.writes.clone());
    }

    pub(crate) fn lacks_commands(&self, commands: BTreeMap<String, u64>) {
        let commands: BTreeMap<_, _> =
            commands.into_iter().map(|(name, calls)| (printable(name.as_bytes()), calls)).collect();
        let known = &mut self.facts.lock().status.lacking_commands;
        if commands.keys().any(|name| !known.contains_key(name)) {
            tracing::warn!("{}", verdict::lacking(&commands));
        }
        *known = commands;
    }

    pub(crate) fn following(&self) {
        let mut facts = self.facts.lock();
        facts.end_sweep(None);
        facts.enter(State::Following, None);
        tracing::info!("following");
    }

    pub(crate) fn done(&self) {
        let mut facts = self.facts.lock();
        facts.end_sweep(None);
        (facts.oldest_change, facts.status.pending_keys) = (None, 0);
        facts.enter(State::Done, None);
        tracing::info!("the copy is complete and checked");
    }

    /// The last failure is not logged, since the caller is given it.
    pub(crate) fn interrupted(&self, failure: &Failure, last: bool) {
        let mut facts = self.facts.lock();
        if !last && facts.status.message.as_ref() != Some(&failure.message) {
            tracing::warn!(reason = ?failure.reason, "{failure}; trying again");
        }
        facts.behind_since =
            [facts.behind_since, facts.oldest_change, Some(facts.heard_at)].into_iter().flatten().min();
        (facts.oldest_change, facts.status.pending_keys, facts.untracked) = (None, 0, None);
        facts.status.waiting_keys.clear();
        facts.error(&failure.message);
        facts.enter(if last { State::Failed } else { State::Interrupted }, Some(failure));
    }

    pub(crate) fn heard_from_both(&self, at: Instant) {
        self.facts.lock().heard_at = at;
    }

    pub(crate) fn backlog(&self, Backlog { keys, oldest, late }: Backlog) {
        let mut facts = self.facts.lock();
        (facts.status.pending_keys, facts.oldest_change) = (keys, oldest);
        facts.status.waiting_keys = late.iter().map(|key| printable(key)).collect();
    }

    pub(crate) fn changes_applied(&self, delays: impl Iterator<Item = Duration>) {
        delays.for_each(|delay| self.delays.observe(delay.as_secs_f64()));
    }

    pub(crate) fn copied(&self, keys: u64, bytes: usize) {
        let status = &mut self.facts.lock().status;
        status.copied_keys += keys;
        status.copied_bytes += bytes as u64;
    }

    pub(crate) fn deleted(&self, keys: u64) {
        self.facts.lock().status.deleted_keys += keys;
    }

    /// About a key that will be tried again.
    pub(crate) fn error(&self, message: &str) {
        let mut facts = self.facts.lock();
        if facts.warned_at.is_none_or(|at| at.elapsed() > WARNING_PAUSE) {
            facts.warned_at = Some(Instant::now());
            tracing::warn!("{message}; trying those keys again");
        }
        facts.error(message);
    }

    pub(crate) fn skipped(&self, kind: &str, key: &[u8], swept: bool) {
        let mut facts = self.facts.lock();
        let listed = swept && facts.counting;
        if let Some(key) = facts.skipped.add(kind, key, listed) {
            tracing::warn!(key, kind, "skipped a key of a kind that ringcache does not hold");
        }
    }

    pub(crate) fn refused(&self, cause: &str, error: &str, key: &[u8], swept: bool) {
        let detail = if error.is_empty() { cause.into() } else { format!("{cause}: {error}") };
        let mut facts = self.facts.lock();
        let listed = swept && facts.counting;
        facts.error(&detail);
        if let Some(key) = facts.refused.add(cause, key, listed) {
            tracing::warn!(key, "could not copy a key: {detail}");
        }
    }

    pub(crate) fn refused_database(&self, database: u32, keys: u64) {
        tracing::warn!(database, keys, "could not copy a database that is past 15, or that cannot be selected");
        self.facts.lock().refused.entry(&format!("database {database}")).keys = keys;
    }

    /// Every key is about to be copied again. The target has evicted this many so far.
    pub(crate) fn forget_left_out(&self, evicted_keys: u64) {
        let mut facts = self.facts.lock();
        // With no tracking the state stays Following, which must not seem flawless at the start of each sweep.
        if facts.untracked.is_some() {
            facts.counting = false;
            return;
        }
        (facts.evicted_before, facts.status.evicted_keys) = (Some(evicted_keys), 0);
        (facts.skipped, facts.refused, facts.counting) = (Tally::default(), Tally::default(), true);
    }

    /// The same keys are about to be listed again.
    pub(crate) fn stop_counting_left_out(&self) {
        self.facts.lock().counting = false;
    }

    pub(crate) fn refusal(&self) -> Option<Failure> {
        self.facts.lock().refusal()
    }
}
