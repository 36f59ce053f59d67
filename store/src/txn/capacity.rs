//! Whether a write fits, when some keys or all may not be evicted.

use super::Locks;
use crate::{Deadline, Journal, Key, Txn, footprint_bytes};

/// The reserve is this part of each limit, on top of it.
const RESERVE_DIVISOR: u64 = 16;

/// What a write is about to do to a key's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// Replace it with a string of this length.
    String(usize),
    /// Replace it with a value whose entry has this footprint.
    Footprint(u64),
    /// Add this many bytes to it.
    Added(u64),
}

/// The keys that may not be evicted leave no room for a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the keys with no deadline leave no room")]
pub struct OverCapacity;

impl<J: Journal> Txn<'_, '_, J> {
    /// Lets the rest of the transaction pass the limits by a sixteenth. It is for work that takes something out, such as a
    /// job from its queue, and needs room to note that. A full store could otherwise never be emptied.
    pub fn open_reserve(&mut self) {
        self.uses_reserve = true;
    }

    /// Whether the keys would fit beside those that may not be evicted, after a write with these demands. A write that
    /// takes no more than it replaces always fits.
    ///
    /// The writes themselves never refuse for this reason, so a command that checks first runs whole or not at all.
    /// Threads that check at the same moment may pass the limit together, by one write each.
    pub fn check_capacity<'k>(
        &mut self,
        demands: impl IntoIterator<Item = (Key<'k>, Demand)>,
    ) -> Result<(), OverCapacity> {
        self.check_capacity_beside(0, demands)
    }

    /// The same, for a writer whose earlier writes, of `promised_bytes`, are not in this store yet.
    pub fn check_capacity_beside<'k>(
        &mut self,
        promised_bytes: u64,
        demands: impl IntoIterator<Item = (Key<'k>, Demand)>,
    ) -> Result<(), OverCapacity> {
        let totals = &self.session.store.totals;
        if !totals.evicts_only_expiring() {
            return Ok(());
        }
        let (mut needed, mut replaced, mut entries) = (0u64, 0, 0);
        for (key, demand) in demands {
            let is_kept = |deadline| deadline == Deadline::NEVER || totals.evicts_nothing();
            let old = self.peek(key).map(|entry| (entry.footprint_bytes(), is_kept(entry.deadline())));
            let new = match (demand, old) {
                (Demand::String(bytes), _) => footprint_bytes(key.bytes.len(), bytes),
                (Demand::Footprint(bytes), _) => bytes,
                (Demand::Added(bytes), Some((old_bytes, _))) => old_bytes.saturating_add(bytes),
                (Demand::Added(bytes), None) => footprint_bytes(key.bytes.len(), 0).saturating_add(bytes),
            };
            needed = needed.saturating_add(new);
            match old {
                Some((old_bytes, true)) => replaced += old_bytes,
                _ => entries += 1,
            }
        }
        let reserve = |limit: u64| if self.uses_reserve { limit.div_ceil(RESERVE_DIVISOR) } else { 0 };
        let [max_bytes, max_entries] =
            [totals.max_bytes(), totals.max_entries()].map(|it| it.saturating_add(reserve(it)));
        let locks = match &mut self.locks {
            Locks::One(locked) => std::slice::from_mut(locked),
            Locks::Many(locks) => locks,
        };
        loop {
            // The transaction's own earlier writes count too.
            locks.iter_mut().for_each(|locked| locked.stripe.report_size(totals));
            let fits = |held: u64, added: u64, limit| added == 0 || held.saturating_add(added) <= limit;
            let (lasting_bytes, lasting_entries) = totals.lasting();
            if fits(lasting_bytes + promised_bytes, needed.saturating_sub(replaced), max_bytes)
                && fits(lasting_entries, entries, max_entries)
            {
                return Ok(());
            }
            // A large slot that was just cleared is not yet freed.
            if locks.iter_mut().find_map(|locked| locked.stripe.free_cleared()).is_none() {
                totals.refusals.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
                return Err(OverCapacity);
            }
        }
    }
}
