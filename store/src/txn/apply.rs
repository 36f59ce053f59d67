//! Repeating the changes that another store made.

use super::{collections::Taken, keys::Arrival};
use crate::{
    Change, Deadline, Effect, Journal, Key, Kind, MAX_VALUE_BYTES, Place, Txn, collection::Contents, value::Value,
};

impl<J: Journal> Txn<'_, '_, J> {
    /// Repeats a change that another store made, whatever the limits and the time. The transaction must hold the slot
    /// of the effect's key, and that of its [source](Effect::source).
    pub fn apply(&mut self, effect: Effect<'_>) {
        self.apply_at(effect, self.session.store.place_of(effect));
    }

    #[inline]
    pub(crate) fn apply_at(&mut self, effect: Effect<'_>, place: Place) {
        match (effect, effect.parts()) {
            (_, Ok((_, bytes, change))) => self.apply_change(Key { bytes, place }, change),
            (Effect::ClearDatabase { db, .. }, _) => self.clear_slot_in(place.slot, db),
            _ => self.clear_slot(place.slot),
        }
    }

    #[inline]
    fn apply_change(&mut self, key: Key<'_>, change: Change<'_>) {
        if !matches!(change, Change::Write { .. }) {
            self.save(key);
        }
        if let Change::Put { tag: Some(tag), .. } | Change::Retag(tag) = change {
            let (stripe, session) = self.parts(key.place.slot);
            stripe.cas_ids.note(tag.cas, session.now_ms);
        }
        match change {
            Change::Put { value, deadline, tag } => _ = self.store(key, value, deadline, tag),
            Change::Retag(tag) => self.retag(key, tag),
            Change::Remove => self.remove_stored(key),
            Change::SetDeadline(deadline) | Change::Finish(deadline) => {
                let used = self.session.next_use();
                let Some(mut found) = self.stored(key) else { return };
                let entry = found.entry();
                let is_unfinished = entry.deadline() == Deadline::UNFINISHED && entry.kind() != Kind::String;
                if !is_unfinished || matches!(change, Change::Finish(_)) {
                    found.set_deadline(deadline);
                    found.touch(used);
                    self.record(key, change);
                }
            }
            Change::Write { offset, bytes } if offset as usize + bytes.len() <= MAX_VALUE_BYTES => {
                self.overwrite(key, offset as usize, bytes);
            }
            Change::Write { .. } => {}
            Change::Create { members, deadline } => {
                let mut contents = Contents::empty(members.kind(), 0);
                contents.apply(members);
                self.install_value(key, Value::Collection(contents), deadline, Arrival::Whole);
                self.record(key, change);
            }
            Change::Members(members) => self.apply_to_members(key, members.kind(), change, |it| it.apply(members)),
            Change::Trim { first, last } => {
                let is_stream = self.stored(key).is_some_and(|found| found.entry().kind() == Kind::Stream);
                let kind = if is_stream { Kind::Stream } else { Kind::List };
                self.apply_to_members(key, kind, change, |it| it.trim(first, last));
            }
            Change::CopyOf { db, key: source } => {
                let from = self.session.store.key(source).in_db(db);
                match self.stored(from).map(|found| (found.entry().to_value(0).into_owned(), found.entry().deadline()))
                {
                    Some((value, deadline)) => _ = self.install_copy(from, key, value, deadline),
                    None => self.remove_stored(key),
                }
            }
        }
    }

    /// A collection that this leaves empty stays: only a part of it may have been copied so far.
    fn apply_to_members(
        &mut self,
        key: Key<'_>,
        kind: Kind,
        change: Change<'_>,
        apply: impl FnOnce(&mut Contents<'_>),
    ) {
        let Some(Taken { mut contents, deadline, footprint_bytes }) = self.take(key, kind, 0) else { return };
        apply(&mut contents);
        self.install_value(key, Value::Collection(contents), deadline, Arrival::Beyond(footprint_bytes));
        self.record(key, change);
    }
}
