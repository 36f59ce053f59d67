//! Rolling a transaction back.

use std::{collections::BTreeMap, ops::Range};

use super::keys::Arrival;
use crate::{Change, Entry, Journal, Key, Txn, undo::Earlier};

impl<J: Journal> Txn<'_, '_, J> {
    /// Makes the changes from here on revocable by [`Txn::rollback`]. Those before it stay.
    pub fn begin_undo(&mut self) {
        self.end_undo();
        self.session.undo = Some(Box::default());
        self.session.journal.savepoint();
    }

    /// Keeps the changes since [`Txn::begin_undo`]. So does the end of the transaction.
    #[cold]
    pub fn end_undo(&mut self) {
        for (name, place, earlier) in self.session.undo.take().map(|undo| undo.steps).unwrap_or_default() {
            if let Earlier::Whole(value, _) = earlier {
                self.discard(Key { bytes: &name, place }, value);
            }
        }
    }

    /// Puts every key back as it was at [`Txn::begin_undo`], and takes back what the journal recorded. The counters, the
    /// order of eviction and the watches stay as the changes left them.
    pub fn rollback(&mut self) {
        let Some(undo) = self.session.undo.take() else { return };
        let (store, is_forgotten) = (self.session.store, self.session.journal.rollback());
        // Sorted, so that the order of the journal's records is the same in every process.
        let mut changed = BTreeMap::new();
        for (name, place, earlier) in undo.steps.into_iter().rev() {
            let key = Key { bytes: &name, place };
            match earlier {
                Earlier::Missing => _ = self.stored(key).map(|found| found.remove(&store.placer)),
                Earlier::Whole(value, deadline) => _ = self.install_value(key, value, deadline, Arrival::Shared),
                Earlier::Part { len, offset, bytes } => self.change_string(key, |string| {
                    string.truncate(len);
                    string[offset..offset + bytes.len()].copy_from_slice(&bytes);
                }),
            }
            changed.extend((!is_forgotten).then_some(((place.db, name), place)));
        }
        for ((_, name), place) in changed {
            let key = Key { bytes: &name, place };
            match self.stored(key).map(|found| (found.entry().to_value(0).into_owned(), found.entry().deadline())) {
                Some((value, deadline)) => value.changes(deadline, &mut |change| self.record(key, change)),
                None => self.record(key, Change::Remove),
            }
        }
    }

    /// Must come before any change to a key.
    #[inline(always)]
    pub(super) fn save(&mut self, key: Key<'_>) {
        if self.session.undo.is_some() {
            self.save_whole(key);
        }
    }

    #[cold]
    fn save_whole(&mut self, key: Key<'_>) {
        let (stripe, session) = self.parts(key.place.slot);
        let entry = stripe.find(key).ok().map(|found| found.into_entry());
        session.undo.iter_mut().for_each(|undo| undo.save(key, entry));
    }

    /// Like [`Txn::save`], before a change to these bytes of a string.
    pub(super) fn save_part(&mut self, key: Key<'_>, part: Range<usize>) {
        let (stripe, session) = self.parts(key.place.slot);
        let Some(undo) = session.undo.as_mut().filter(|undo| !undo.has(key)) else { return };
        let entry = stripe.find(key).ok().map(|found| found.into_entry());
        let has_no_cas = |entry: &Entry<'_>| entry.tag().is_none_or(|tag| tag.cas == 0);
        let Some(string) = entry.filter(has_no_cas).and_then(Entry::shared_value) else { return undo.save(key, entry) };
        let (len, offset) = (string.len(), part.start.min(string.len()));
        let bytes = string[offset..part.end.min(len)].to_vec();
        undo.steps.push((key.bytes.into(), key.place, Earlier::Part { len, offset, bytes }));
    }
}
