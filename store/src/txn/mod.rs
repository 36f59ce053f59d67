//! Reads and writes that happen as one.

mod apply;
mod begin;
mod capacity;
mod collections;
mod copying;
mod detached;
mod items;
mod keys;
mod rollback;
mod slots;
mod strings;
mod traffic;

pub use capacity::{Demand, OverCapacity};
pub use detached::Detached;

use crate::{Journal, Session, key::stripe_of, store::Locked, stripe::Stripe};

/// Holds the locks of some slots. Using a key of any other slot is a bug, and panics.
///
/// Writes may take the store past its limits; [`Session::make_room`] afterwards brings it back.
pub struct Txn<'t, 's, J: Journal> {
    pub(crate) session: &'t mut Session<'s, J>,
    stripes: u64,
    /// One for each bit of `stripes`. They are waited for only in ascending order, so transactions cannot deadlock.
    locks: Locks<'s>,
    uses_reserve: bool,
}

enum Locks<'s> {
    One(Locked<'s>),
    Many(Vec<Locked<'s>>),
}

impl<'t, 's, J: Journal> Txn<'t, 's, J> {
    #[inline]
    pub(crate) fn begin(session: &'t mut Session<'s, J>, stripes: u64) -> Self {
        if stripes.is_power_of_two() {
            let locks = Locks::One(session.store.lock(stripes.trailing_zeros() as usize));
            return Self { session, stripes, locks, uses_reserve: false };
        }
        Self::begin_many(session, stripes)
    }

    fn begin_many(session: &'t mut Session<'s, J>, stripes: u64) -> Self {
        let mut locks = Vec::with_capacity(stripes.count_ones() as usize);
        let mut rest = stripes;
        while rest != 0 {
            locks.push(session.store.lock(rest.trailing_zeros() as usize));
            rest &= rest - 1;
        }
        Self { session, stripes, locks: Locks::Many(locks), uses_reserve: false }
    }

    /// Whether the transaction may use keys of this slot.
    pub fn holds(&self, slot: u16) -> bool {
        self.stripes & 1 << stripe_of(slot) != 0
    }

    /// Adds a slot to the transaction, unless it is busy and waiting for it could deadlock. Returns whether it is held.
    pub fn try_lock(&mut self, slot: u16) -> bool {
        if self.holds(slot) {
            return true;
        }
        let (store, stripe) = (self.session.store, stripe_of(slot));
        let is_highest = self.stripes >> stripe == 0;
        let Some(locked) = (if is_highest { Some(store.lock(stripe)) } else { store.try_lock(stripe) }) else {
            return false;
        };
        let mut locks = match std::mem::replace(&mut self.locks, Locks::Many(Vec::new())) {
            Locks::One(only) => vec![only],
            Locks::Many(locks) => locks,
        };
        locks.insert((self.stripes & ((1 << stripe) - 1)).count_ones() as usize, locked);
        (self.locks, self.stripes) = (Locks::Many(locks), self.stripes | 1 << stripe);
        true
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.session.now_ms
    }

    pub fn journal(&self) -> &J {
        &self.session.journal
    }

    pub fn journal_mut(&mut self) -> &mut J {
        &mut self.session.journal
    }

    #[inline]
    pub(crate) fn parts(&mut self, slot: u16) -> (&mut Stripe, &mut Session<'s, J>) {
        let bit = 1 << stripe_of(slot);
        assert!(self.stripes & bit != 0, "slot {slot} is not part of the transaction");
        let locked = match &mut self.locks {
            Locks::One(locked) => locked,
            Locks::Many(locks) => &mut locks[(self.stripes & (bit - 1)).count_ones() as usize],
        };
        (&mut locked.stripe, self.session)
    }
}

impl<J: Journal> Drop for Txn<'_, '_, J> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.session.undo.is_some() {
            self.end_undo();
        }
        self.session.journal.commit();
    }
}
