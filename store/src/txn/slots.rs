//! Work on all the keys of a slot: listing, counting, clearing and expiring them.

use super::collections::Taken;
use crate::{DATABASES, Edit, Effect, Entry, Event, Hash, Journal, Key, Kind, Place, ScanCursor, Txn};

/// Freeing an entry may copy another of its size, and this many bytes take as long as a small entry does.
const SWEPT_BYTES_PER_UNIT: usize = 2 << 10;
/// An expired field leaves two trees, which takes as long as this many small entries do.
const UNITS_PER_FIELD: usize = 4;

impl<'t, 's, J: Journal> Txn<'t, 's, J> {
    /// A slot's entries that have not expired, in every database and in no useful order.
    pub fn entries(&mut self, slot: u16) -> impl Iterator<Item = Entry<'_>> + use<'_, 't, 's, J> {
        let now_ms = self.now_ms();
        self.parts(slot).0.entries(slot).filter(move |entry| !entry.has_expired(now_ms))
    }

    /// Like [`Txn::entries`], for one database.
    pub fn entries_in(&mut self, slot: u16, db: u8) -> impl Iterator<Item = Entry<'_>> + use<'_, 't, 's, J> {
        let count = self.slot_len_in(slot, db);
        self.entries(slot).filter(move |entry| entry.db() == db).take(count)
    }

    /// Like [`Session::scan`](crate::Session::scan).
    pub fn scan(&mut self, slot: u16, from: ScanCursor, visit: impl FnMut(Entry<'_>) -> bool) -> Option<ScanCursor> {
        let (stripe, session) = self.parts(slot);
        stripe.scan(&session.store.placer, slot, from, visit)
    }

    /// Like [`Txn::scan`], for the entries of one database that have not expired.
    pub fn scan_in(
        &mut self,
        slot: u16,
        db: u8,
        from: ScanCursor,
        mut visit: impl FnMut(Entry<'_>) -> bool,
    ) -> Option<ScanCursor> {
        let now_ms = (self.slot_len_in(slot, db) > 0).then_some(self.now_ms())?;
        self.scan(slot, from, |entry| entry.db() != db || entry.has_expired(now_ms) || visit(entry))
    }

    /// The number of entries in a slot, with those that have expired and are not yet removed.
    pub fn slot_len(&mut self, slot: u16) -> usize {
        self.parts(slot).0.table(slot).len()
    }

    /// Like [`Txn::slot_len`], for one database.
    pub fn slot_len_in(&mut self, slot: u16, db: u8) -> usize {
        let stripe = self.parts(slot).0;
        stripe.counts.in_slot(slot, db, stripe.table(slot).len())
    }

    /// Removes a slot's keys in every database. If they are many, they go from sight at once, and from memory and the
    /// statistics as [`Store::reclaim`](crate::Store::reclaim) is called.
    pub fn clear_slot(&mut self, slot: u16) {
        let (stripe, session) = self.parts(slot);
        if let Some(undo) = &mut session.undo {
            for entry in stripe.entries(slot) {
                undo.save(session.store.key(entry.key()).in_db(entry.db()), Some(entry));
            }
        }
        if stripe.table(slot).len() > 0 {
            session.journal.record(Effect::ClearSlot { slot });
        }
        stripe.clear_slot(&session.store.placer, slot);
        session.store.occupancy.remove(slot);
    }

    /// Removes a slot's keys in one database. If other databases use the slot too, they are removed one by one.
    pub fn clear_slot_in(&mut self, slot: u16, db: u8) {
        let (db, count) = (db % DATABASES, self.slot_len_in(slot, db));
        if count == self.slot_len(slot) {
            return self.clear_slot(slot);
        }
        if count == 0 {
            return;
        }
        let (stripe, session) = self.parts(slot);
        let handles: Vec<_> = stripe.table(slot).handles().filter(|&handle| stripe.entry(handle).db() == db).collect();
        for handle in handles {
            let (entry, placer) = (stripe.entry(handle), &session.store.placer);
            let key = Key { bytes: entry.key(), place: placer.place_in(slot, entry.key()).in_db(db) };
            session.undo.iter_mut().for_each(|undo| undo.save(key, Some(entry)));
            let place = key.place;
            stripe.find_handle(place, handle).remove(placer);
        }
        session.journal.record(Effect::ClearDatabase { slot, db });
    }

    /// See [`Session::sweep`](crate::Session::sweep).
    pub fn sweep(&mut self, slot: u16, budget: &mut usize) -> bool {
        let (stripe, session) = self.parts(slot);
        let (due, mut finished) = stripe.collect_due(slot, session.now_ms, *budget);
        let (mut name, mut hashes) = (Vec::new(), Vec::<(Vec<u8>, Place)>::new());
        for handle in due {
            let entry = stripe.entry(handle);
            let place = session.store.placer.place_in(slot, entry.key()).in_db(entry.db());
            if entry.has_expired(session.now_ms) {
                *budget = budget.saturating_sub(entry.encoded_bytes().div_ceil(SWEPT_BYTES_PER_UNIT));
                entry.key().clone_into(&mut name);
                session.expire(Key { bytes: &name, place }, stripe.find_handle(place, handle));
            } else {
                hashes.push((entry.key().into(), place));
                stripe.find_handle(place, handle).note_due();
            }
        }
        for (name, place) in hashes {
            finished &= *budget > 0 && self.sweep_fields(Key { bytes: &name, place }, budget);
        }
        finished
    }

    /// Returns whether no expired field is left.
    fn sweep_fields(&mut self, key: Key<'_>, budget: &mut usize) -> bool {
        let now_ms = self.now_ms();
        let Some(taken) = self.take(key, Kind::Hash, now_ms) else { return true };
        let (mut edit, limit) = (Edit::<Hash>::begin(taken.contents, false), budget.div_ceil(UNITS_PER_FIELD));
        let removed = edit.remove_expired(limit);
        *budget = budget.saturating_sub(removed * UNITS_PER_FIELD);
        let (contents, changes) = edit.end();
        let finished = !contents.first_deadline().has_passed(now_ms);
        self.end_edit(key, Taken { contents, ..taken }, changes);
        self.session.journal.notify(Event::FieldsExpired, key.db(), key.bytes);
        finished
    }
}
