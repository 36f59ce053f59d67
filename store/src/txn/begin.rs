//! The ways in which a session begins a transaction.

use smallvec::SmallVec;

use super::Txn;
use crate::{Effect, Journal, Session, key::stripe_of};

impl<'s, J: Journal> Session<'s, J> {
    /// Begins a transaction on keys of these slots.
    #[inline]
    pub fn lock(&mut self, slots: impl IntoIterator<Item = u16>) -> Txn<'_, 's, J> {
        let stripes = slots.into_iter().fold(0, |stripes, slot| stripes | 1 << stripe_of(slot));
        Txn::begin(self, stripes)
    }

    /// Begins a transaction that may use any key. Every other one waits for it.
    pub fn lock_all(&mut self) -> Txn<'_, 's, J> {
        Txn::begin(self, u64::MAX)
    }

    /// Repeats changes that another store made, as one transaction. They are applied whatever the limits and the time.
    pub fn apply<'e>(&mut self, effects: impl IntoIterator<Item = Effect<'e>>) {
        let (store, mut stripes, mut placed) = (self.store, 0, SmallVec::<[_; 2]>::new());
        for effect in effects {
            let place = store.place_of(effect);
            stripes |= 1 << stripe_of(place.slot);
            stripes |= effect.source().map_or(0, |(_, source)| 1 << stripe_of(store.place(source).slot));
            placed.push((effect, place));
        }
        let earlier_bytes = self.arrivals.bytes;
        let mut txn = Txn::begin(self, stripes);
        placed.into_iter().for_each(|(effect, place)| txn.apply_at(effect, place));
        drop(txn);
        store.help_reclaim(self.arrivals.bytes - earlier_bytes);
        // A former primary's ghosts give way to what the new one has room for.
        while store.totals.is_over_limit() && self.forget_any() {}
    }

    /// Removes a slot's expired entries and fields, about `*budget` at most, and takes their number off it; a large one
    /// counts as several. Returns whether none is left.
    #[inline]
    pub fn sweep(&mut self, slot: u16, budget: &mut usize) -> bool {
        !self.store.may_hold_keys(slot) || self.lock([slot]).sweep(slot, budget)
    }

    /// Removes a slot's keys as one transaction, and returns how many they were.
    #[inline]
    pub fn clear_slot(&mut self, slot: u16) -> usize {
        if !self.store.may_hold_keys(slot) {
            return 0;
        }
        let mut txn = self.lock([slot]);
        let count = txn.slot_len(slot);
        txn.clear_slot(slot);
        count
    }
}
