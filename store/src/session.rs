//! One thread's use of the store at one moment in time.

use crate::{Effect, Entry, Journal, Store, Txn, key::stripe_of};

/// Who decides that an entry has to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// This store does: it removes the expired entries that it meets.
    Own,
    /// Another store does, and will send the removal. Expired entries are only hidden.
    Borrowed,
}

/// How far a [`Session::scan`] of one slot has got. It means nothing to another store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanCursor(u32);

pub struct Session<'s, J: Journal> {
    pub(crate) store: &'s Store,
    pub(crate) now_ms: u64,
    pub(crate) authority: Authority,
    pub(crate) journal: J,
    pub(crate) tick: u64,
    /// The bytes and entries stored since room was last made.
    pub(crate) written: (u64, u64),
}

impl<'s, J: Journal> Session<'s, J> {
    #[inline]
    pub fn journal(&mut self) -> &mut J {
        &mut self.journal
    }

    /// Begins a transaction on keys of these slots.
    #[inline]
    pub fn lock(&mut self, slots: impl IntoIterator<Item = u16>) -> Txn<'_, 's, J> {
        let stripes = slots.into_iter().fold(0, |stripes, slot| stripes | 1 << stripe_of(slot));
        Txn::begin(self, stripes)
    }

    /// Repeats changes that another store made, as one transaction. They are applied whatever the limits and the time.
    pub fn apply<'e>(&mut self, effects: impl IntoIterator<Item = Effect<'e>>) {
        let store = self.store;
        let placed: smallvec::SmallVec<[_; 2]> = effects
            .into_iter()
            .map(|effect| match effect {
                Effect::Put { key, .. } | Effect::SetDeadline { key, .. } | Effect::Remove { key } => {
                    (effect, store.place(key))
                }
                Effect::ClearSlot { slot } => (effect, store.placer.place_in(slot % crate::SLOTS as u16, &[])),
            })
            .collect();
        let mut txn = self.lock(placed.iter().map(|(_, place)| place.slot));
        placed.into_iter().for_each(|(effect, place)| txn.apply(effect, place));
    }

    /// Evicts to make up for what this session has stored. After a limit was lowered, it stops at twice that amount
    /// and leaves the rest to [`Session::evict`], so that no single write pays for it all.
    #[inline]
    pub fn make_room(&mut self) {
        let (bytes, entries) = std::mem::take(&mut self.written);
        self.evict_up_to(2 * bytes, 2 * entries);
    }

    /// Evicts the least recently used entries until the store is within its limits or `budget_bytes` have been freed.
    /// Returns whether it is within them.
    pub fn evict(&mut self, budget_bytes: u64) -> bool {
        self.evict_up_to(budget_bytes, 0)
    }

    #[inline]
    fn evict_up_to(&mut self, mut bytes: u64, mut entries: u64) -> bool {
        while self.store.is_over_limit() {
            if bytes == 0 && entries == 0 {
                return false;
            }
            // Another thread may have emptied the stripe meanwhile. That costs a byte, so the loop still ends.
            bytes = bytes.saturating_sub(self.evict_one().unwrap_or(1));
            entries = entries.saturating_sub(1);
        }
        true
    }

    fn evict_one(&mut self) -> Option<u64> {
        let placer = &self.store.placer;
        let mut locked = self.store.lock(self.store.coldest_stripe());
        let oldest = locked.stripe.oldest(placer)?;
        let entry = oldest.entry();
        let (bytes, expired) = (entry.footprint_bytes(), entry.deadline().has_passed(self.now_ms));
        self.journal.record(Effect::Remove { key: entry.key() });
        self.journal.commit();
        let stats = &mut oldest.remove(placer).stats;
        *(if expired { &mut stats.expirations } else { &mut stats.evictions }) += 1;
        Some(bytes)
    }

    /// Removes a slot's expired entries, about `*budget` at most, and takes their number off it. Returns whether none
    /// is left.
    pub fn sweep(&mut self, slot: u16, budget: &mut usize) -> bool {
        let mut locked = self.store.lock(stripe_of(slot));
        let finished = locked.stripe.remove_expired(&self.store.placer, slot, self.now_ms, *budget, |entry| {
            self.journal.record(Effect::Remove { key: entry.key() });
            *budget = budget.saturating_sub(1);
        });
        self.journal.commit();
        finished
    }

    /// Shows a slot's entries to `visit`, expired ones too, until it returns `false` and a few more have followed.
    /// Returns where to go on, or `None` at the end. An entry that is there from the first call to the last is
    /// visited exactly once.
    pub fn scan(&self, slot: u16, from: ScanCursor, mut visit: impl FnMut(Entry<'_>) -> bool) -> Option<ScanCursor> {
        let locked = self.store.lock(stripe_of(slot));
        let (mut hash, mut wanted) = (from.0, true);
        while wanted {
            let place_of = |key: &[u8]| self.store.placer.place_in(slot, key);
            hash = locked.stripe.table(slot).scan(hash, place_of, |entry| wanted &= visit(entry))?;
        }
        Some(ScanCursor(hash))
    }
}

impl<J: Journal> Drop for Session<'_, J> {
    #[inline]
    fn drop(&mut self) {
        self.store.advance_clock(self.tick);
    }
}
