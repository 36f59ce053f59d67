//! Strings that are held compressed against a shared dictionary.
//!
//! Values that look alike hardly compress one by one, but shrink several times over against a dictionary of what they
//! have in common. The store has one current [`Dictionary`] for new values. An entry names its own, so an earlier one
//! stays until its last value has gone or has been [compressed again](Store::recompress). Values of a kind that the current
//! one does not know go on using an earlier one that does.
//!
//! Only entries are compressed. Effects, and so logs and snapshots, have the plain bytes.

mod training;

use std::sync::{Arc, atomic::Ordering::Relaxed};

pub use training::Sample;

use crate::{
    Journal, Key, SLOTS, ScanCursor, Session, Store,
    dictionary::{Dictionary, is_candidate, is_far_better, is_poor},
    key::{STRIPES, stripe_of},
    payload::Prepared,
    value::Value,
};

/// No further dictionary is taken while values still need this many.
const MAX_DICTIONARIES: usize = 16;
/// The values that are compressed again under one lock.
const STEP_BYTES: usize = 16 << 10;
/// What looking at an entry or a slot counts for in such a step.
const LOOK_BYTES: usize = 32;

/// How far a pass of [`Store::recompress`] has come.
#[derive(Clone, Copy, Default)]
pub struct Recompression {
    slot: u16,
    cursor: ScanCursor,
}

impl Store {
    /// Switches compression on or off for the sessions that begin from now on. Values that are compressed stay so.
    pub fn set_compression(&self, enabled: bool) {
        let all = self.dictionaries.all.lock();
        self.dictionaries.is_enabled.store(enabled, Relaxed);
        self.dictionaries.update(&all);
    }

    /// Whether compression is switched on.
    pub fn compresses(&self) -> bool {
        self.dictionaries.is_enabled.load(Relaxed)
    }

    /// The dictionary for new values.
    pub fn dictionary(&self) -> Option<Arc<Dictionary>> {
        self.dictionaries.all.lock().last().cloned()
    }

    /// Makes a dictionary the current one. It gives the store's own handle to it, or `None` if the store has too many.
    pub fn adopt(&self, dictionary: Dictionary) -> Option<Arc<Dictionary>> {
        let mut all = self.dictionaries.all.lock();
        let adopted = match all.iter().position(|known| known.bytes() == dictionary.bytes()) {
            Some(known) => all.remove(known),
            None if all.len() >= MAX_DICTIONARIES => return None,
            None => {
                self.totals.add(dictionary.footprint_bytes() as i64, 0);
                Arc::new(dictionary)
            }
        };
        all.push(adopted.clone());
        self.dictionaries.update(&all);
        Some(adopted)
    }

    /// Whether another store's dictionary knows values like this one, and the current one does not.
    pub fn would_gain_from(&self, other: &Dictionary, value: &[u8]) -> bool {
        let held = |dictionary: &Dictionary| dictionary.compress(value).map_or(value.len(), |it| it.len());
        let bytes = self.dictionary().map_or(value.len(), |current| held(&current));
        is_poor(bytes, value) && is_far_better(held(other), bytes)
    }

    /// Frees the dictionaries that no value needs and nobody holds, but not the current one while compression is on.
    pub fn free_dictionaries(&self) {
        let mut all = self.dictionaries.all.lock();
        let spare = ..all.len().saturating_sub(self.compresses().into());
        for unused in all.extract_if(spare, |dictionary| Arc::strong_count(dictionary) == 1) {
            self.totals.add(-(unused.footprint_bytes() as i64), 0);
        }
        self.dictionaries.update(&all);
    }

    /// How many more bytes the compressed values would take if they were plain.
    pub fn saved_bytes(&self) -> u64 {
        (0..STRIPES).map(|index| self.lock(index).stripe.externals().dictionaries.saved_bytes).sum()
    }

    /// One short step of a pass that holds every string as it would be held if it were written now with `dictionary`.
    /// No key counts as used or changed. Gives where to go on, or `None` at the end.
    pub fn recompress(&self, dictionary: &Arc<Dictionary>, from: Recompression) -> Option<Recompression> {
        let (mut at, mut spent) = (from, 0);
        while spent < STEP_BYTES {
            let (mut locked, mut values) = (self.lock(stripe_of(at.slot)), Vec::new());
            let rest = locked.stripe.scan(&self.placer, at.slot, at.cursor, |entry| {
                spent += LOOK_BYTES;
                let is_current = entry.dictionary().is_some_and(|its| Arc::ptr_eq(its, dictionary));
                if !is_current && entry.string_len().is_ok_and(is_candidate) {
                    spent += entry.value_len();
                    values.push((
                        entry.db(),
                        entry.key().to_vec(),
                        Value::String(entry.value(), entry.tag()).into_owned(),
                    ));
                }
                spent < STEP_BYTES
            });
            for (db, name, value) in values {
                let key = Key { bytes: &name, place: self.placer.place_in(at.slot, &name).in_db(db) };
                let prepared = Prepared::new(key, value, Some(dictionary), locked.stripe.externals());
                locked.stripe.find(key).ok().expect("the stripe is still locked").repack(&name, prepared.payload());
            }
            spent += LOOK_BYTES;
            at = match rest {
                Some(cursor) => Recompression { cursor, ..at },
                None if usize::from(at.slot) + 1 == SLOTS => return None,
                None => Recompression { slot: at.slot + 1, cursor: ScanCursor::default() },
            };
        }
        Some(at)
    }
}

impl<J: Journal> Session<'_, J> {
    /// Compresses this session's values whether or not compression is on. A copy of a store that holds compressed values
    /// needs that to fit in the same memory.
    pub fn compress_with(&mut self, dictionary: Arc<Dictionary>) {
        (self.compresses, self.dictionary) = (true, Some(dictionary));
    }

    /// The dictionary for a value that is written now. A session that only reads never asks the store for it.
    pub(crate) fn dictionary(&mut self) -> Option<&Arc<Dictionary>> {
        if self.compresses && self.dictionary.is_none() {
            self.dictionary = self.store.dictionary();
        }
        self.dictionary.as_ref()
    }
}
