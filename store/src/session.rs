//! One thread's use of the store at one moment in time.

use crate::{
    Change, Effect, Entry, Event, Journal, Logging, ScanCursor, Store,
    key::stripe_of,
    policy::{Arrivals, Rules},
    queues::Use,
    undo::Undo,
};

/// Who decides that an entry has to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Authority {
    /// This store does: it removes the expired entries that it meets.
    Own,
    /// Another store does, and will send the removal. Expired entries are only hidden.
    Borrowed,
}

/// One thread's access to the store, with the time and the journal that its transactions use.
pub struct Session<'s, J: Journal> {
    pub(crate) store: &'s Store,
    pub(crate) now_ms: u64,
    pub(crate) authority: Authority,
    pub(crate) journal: J,
    pub(crate) tick: u64,
    pub(crate) fresh_ticks: u64,
    pub(crate) rules: &'static dyn Rules,
    pub(crate) arrivals: Arrivals,
    pub(crate) logging: Logging,
    pub(crate) compresses: bool,
    pub(crate) dictionary: Option<std::sync::Arc<crate::Dictionary>>,
    /// Only while the open transaction can be rolled back.
    pub(crate) undo: Option<Box<Undo>>,
}

impl Store {
    #[inline]
    pub fn session<J: Journal>(&self, now_ms: u64, authority: Authority, journal: J) -> Session<'_, J> {
        let (tick, rules) = (self.tick(), self.policy().rules());
        Session {
            store: self,
            now_ms,
            authority,
            journal,
            tick,
            fresh_ticks: self.totals.fresh_ticks(),
            rules,
            arrivals: Default::default(),
            logging: self.logging(),
            compresses: self.dictionaries.is_active(),
            dictionary: None,
            undo: None,
        }
    }
}

impl<'s, J: Journal> Session<'s, J> {
    #[inline]
    pub fn journal(&mut self) -> &mut J {
        &mut self.journal
    }

    #[inline]
    pub fn set_logging(&mut self, logging: Logging) {
        self.logging = logging;
    }

    #[inline]
    pub(crate) fn next_use(&mut self) -> Use<'s> {
        self.tick += 1;
        Use { rules: self.rules, totals: &self.store.totals, tick: self.tick, fresh_ticks: self.fresh_ticks }
    }

    /// Shows a slot's entries to `visit`, those of every database and expired ones too, until it returns `false` and a
    /// few more have followed. Returns where to go on, or `None` at the end. An entry that is there from the first call
    /// to the last is visited exactly once.
    pub fn scan(&self, slot: u16, from: ScanCursor, visit: impl FnMut(Entry<'_>) -> bool) -> Option<ScanCursor> {
        self.store.lock(stripe_of(slot)).stripe.scan(&self.store.placer, slot, from, visit)
    }
}

impl<J: Journal> Drop for Session<'_, J> {
    #[inline]
    fn drop(&mut self) {
        self.store.advance_clock(self.tick);
    }
}

/// Tells a journal that the store itself is about to remove an entry.
#[inline]
pub(crate) fn record_removal(journal: &mut impl Journal, entry: Entry<'_>, event: Event) {
    journal.record(Effect::new(entry.db(), entry.key(), Change::Remove));
    journal.notify(event, entry.db(), entry.key());
}
