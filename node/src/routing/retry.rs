//! When to try a request again, and when to give up.

use bytes::Bytes;

use super::{Obstacle, Router};
use crate::{
    budget::Claim,
    commands::CommandError,
    resp::{Protocol, Reply},
};

const MAX_BACKOFF_MS: u64 = 16;
/// A request whose time is up when its turn comes is still tried once, and its answer is awaited for this long.
const LAST_ATTEMPT_MS: u64 = 1000;

/// How much longer a group of requests may wait for its shards.
#[derive(Clone, Copy, Default)]
pub struct RequestDeadline {
    /// What the requests had waited, behind earlier ones, when their turn came.
    spent_ms: u64,
    /// Set when they first have to wait.
    at_ms: Option<u64>,
    backoff_ms: u64,
    has_run_out: bool,
}

impl RequestDeadline {
    /// For requests that have already spent this long behind others.
    pub fn after(spent_ms: u64) -> Self {
        Self { spent_ms, ..Self::default() }
    }

    fn at_ms(&mut self, router: &Router) -> u64 {
        let left_ms = || router.node.view().settings().request_timeout_ms().saturating_sub(self.spent_ms);
        *self.at_ms.get_or_insert_with(|| router.host.clock_ms() + left_ms())
    }

    /// A copy for a call that is made now, which runs out when this one does.
    pub(super) fn begun(&mut self, router: &Router) -> Self {
        self.at_ms(router);
        *self
    }

    /// Until when to wait for the answer to an attempt that is made now.
    pub(super) fn attempt_deadline_ms(&mut self, router: &Router) -> u64 {
        self.at_ms(router).max(router.host.clock_ms() + LAST_ATTEMPT_MS)
    }

    pub fn is_exhausted(&mut self, router: &Router) -> bool {
        self.has_run_out = router.host.clock_ms() >= self.at_ms(router);
        self.has_run_out
    }

    /// Whether a request has had to wait and has found no time left.
    #[inline]
    pub fn has_run_out(&self) -> bool {
        self.has_run_out
    }

    /// Call it when a request has been served. Those behind it get their whole time, unless it has run out already.
    #[inline]
    pub(super) fn note_progress(&mut self) {
        if !self.has_run_out {
            (self.at_ms, self.backoff_ms) = (None, 0);
        }
    }

    /// Waits until another attempt is worthwhile. Returns `false` at once when the time is up.
    pub async fn wait(&mut self, router: &Router) -> bool {
        let mut changes = router.node.signals.on_change();
        if self.is_exhausted(router) {
            return false;
        }
        self.backoff_ms = (self.backoff_ms * 2).clamp(1, MAX_BACKOFF_MS);
        if router.before(router.host.clock_ms() + self.backoff_ms, changes.changed()).await.is_some() {
            self.backoff_ms = 0;
        }
        true
    }

    /// Waits for memory. That is no fault of any shard, so it does not use up the time that is left for them.
    pub(super) async fn grow(&mut self, router: &Router, claim: &mut Claim, bytes: usize) {
        let started_ms = router.host.clock_ms();
        claim.grow(bytes).await;
        self.at_ms = self.at_ms.map(|at_ms| at_ms + router.host.clock_ms() - started_ms);
    }
}

/// The reply to a request that ran out of time, and that has certainly not run.
pub fn gave_up(obstacle: Option<Obstacle>) -> Bytes {
    error_reply(&refusal(obstacle))
}

pub fn refusal(obstacle: Option<Obstacle>) -> CommandError {
    CommandError::fixed(match obstacle {
        Some(Obstacle::Held | Obstacle::Wounded) => {
            "TRYAGAIN Work across shards or a script kept the keys busy for too long; nothing was written"
        }
        Some(Obstacle::NoMajority) => "NOREPLICAS A majority of the shard is not in sync; nothing was written",
        Some(Obstacle::Congested) => "TRYAGAIN The shard's replicas cannot keep up; nothing was written",
        _ => "CLUSTERDOWN The key's shard has no primary that can be reached",
    })
}

pub fn error_reply(error: &CommandError) -> Bytes {
    let mut out = Vec::new();
    Reply::new(&mut out, Protocol::Resp2).error(&error.0);
    out.into()
}
