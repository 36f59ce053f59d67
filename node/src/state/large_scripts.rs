//! Whose turn it is to run a script that needs much memory.
//!
//! Every thread can run a script, so the limits on one script say nothing about a node. A script therefore starts with
//! little memory. One that outgrows that is undone, and runs again with the whole limits when it has a turn.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Node;

/// One more script may be large at a time for each this much of `maxMemory`.
const BYTES_PER_TURN: u64 = 1 << 30;

/// The right to run one large script, until this is dropped.
pub struct LargeTurn<'n>(&'n AtomicU64);

impl Node {
    /// `None` while all the turns are taken. Nobody waits for one with keys locked, so the caller tries again later.
    pub(crate) fn take_large_turn(&self) -> Option<LargeTurn<'_>> {
        let turns = (self.store.limits().max_bytes / BYTES_PER_TURN).max(1);
        let taken = self.scripts.large.try_update(Relaxed, Relaxed, |taken| (taken < turns).then_some(taken + 1));
        taken.ok().map(|_| LargeTurn(&self.scripts.large))
    }
}

impl Drop for LargeTurn<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
