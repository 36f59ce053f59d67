//! Reading and changing collections.

use super::keys::Arrival;
use crate::{
    Action, Change, Collection, Deadline, Edit, Effect, Growth, Journal, Key, Kind, MAX_COLLECTION_BYTES, Members,
    PutError, Store, Txn, WriteError, WrongKind,
    collection::{Changes, Contents, MAX_PACKED_BYTES, Record},
    footprint_bytes,
    value::Value,
};

/// Whether a collection may take this much memory.
pub(super) fn check_size(store: &Store, needed: u64) -> Result<(), WriteError> {
    match store.totals.max_bytes() {
        _ if needed > MAX_COLLECTION_BYTES => Err(WriteError::CollectionTooLarge),
        limit if needed > limit => Err(PutError::DoesNotFit { needed, limit }.into()),
        _ => Ok(()),
    }
}

/// A collection that has been taken out of its entry to be changed.
pub(super) struct Taken {
    pub contents: Contents<'static>,
    pub deadline: Deadline,
    pub footprint_bytes: u64,
}

impl<J: Journal> Txn<'_, '_, J> {
    /// A read on a client's behalf, like [`Txn::get`].
    pub fn read<C: Collection>(&mut self, key: Key<'_>) -> Result<Option<C::View<'_>>, WrongKind> {
        let now_ms = self.now_ms();
        self.get(key).map(|entry| entry.collection::<C>(now_ms)).transpose()
    }

    /// A look that leaves the counters and the eviction order alone, like [`Txn::peek`].
    pub fn inspect<C: Collection>(&mut self, key: Key<'_>) -> Result<Option<C::View<'_>>, WrongKind> {
        let now_ms = self.now_ms();
        self.peek(key).map(|entry| entry.collection::<C>(now_ms)).transpose()
    }

    /// Whether [`Txn::edit`] would run.
    pub fn admits<C: Collection>(&mut self, key: Key<'_>, growth: Growth) -> Result<(), WriteError> {
        self.check_growth(key, C::KIND, growth).map(drop)
    }

    /// Returns whether the key is there.
    fn check_growth(&mut self, key: Key<'_>, kind: Kind, growth: Growth) -> Result<bool, WriteError> {
        let (store, added) = (self.session.store, growth.bytes(kind));
        let size = match self.peek(key) {
            Some(entry) if entry.kind() != kind => return Err(WriteError::WrongKind),
            entry => entry.map(|entry| entry.footprint_bytes()),
        };
        if added > 0 {
            store.admits(key.bytes.len(), growth.longest)?;
            check_size(store, size.unwrap_or_else(|| footprint_bytes(key.bytes.len(), 0)) + added)?;
        }
        Ok(size.is_some())
    }

    /// Changes a collection. A missing key is an empty collection, and one that ends empty is removed. Only what
    /// changed is recorded; if nothing did, the key's watches still hold. After an error `change` has not run.
    pub fn edit<C: Collection, T>(
        &mut self,
        key: Key<'_>,
        growth: Growth,
        change: impl FnOnce(&mut Edit<C>) -> T,
    ) -> Result<T, WriteError> {
        let (exists, now_ms) = (self.check_growth(key, C::KIND, growth)?, self.now_ms());
        let taken = exists.then(|| self.take(key, C::KIND, now_ms)).flatten();
        let new =
            || Taken { contents: Contents::empty(C::KIND, now_ms), deadline: growth.deadline, footprint_bytes: 0 };
        let taken = taken.unwrap_or_else(new);
        let mut edit = Edit::<C>::begin(taken.contents, !exists);
        let outcome = change(&mut edit);
        let (contents, changes) = edit.end();
        self.end_edit(key, Taken { contents, ..taken }, changes);
        Ok(outcome)
    }

    /// A shorter way than [`Txn::edit`] for the commonest change to a hash: a new value for a field of a small one that has
    /// no deadlines. If it returns `false` nothing has changed, and the long way must be taken.
    #[inline]
    pub fn replace_field(&mut self, key: Key<'_>, name: &[u8], value: &[u8]) -> bool {
        if name.len() + value.len() > MAX_PACKED_BYTES {
            return false;
        }
        self.save(key);
        let record = Record { value, ..Record::named(name) }.encoded();
        let Ok((mut found, used)) = self.live(key) else { return false };
        if !found.replace_field_in_place(name, value, &record) {
            return false;
        }
        found.touch(used);
        found.into_stripe().traffic.sets += 1;
        self.record(key, Change::Members(Members::new(Kind::Hash, Action::Put, &record)));
        true
    }

    /// Builds a collection from nothing, and replaces whatever the key holds with it, or removes the key if it is
    /// empty. Its members must be within [`MAX_VALUE_BYTES`](crate::MAX_VALUE_BYTES). After an error nothing has changed.
    pub fn replace<C: Collection, T>(
        &mut self,
        key: Key<'_>,
        deadline: Deadline,
        build: impl FnOnce(&mut Edit<C>) -> T,
    ) -> Result<T, WriteError> {
        self.session.store.admits(key.bytes.len(), 0)?;
        let mut edit = Edit::<C>::begin(Contents::empty(C::KIND, self.now_ms()), true);
        let outcome = build(&mut edit);
        let (contents, changes) = edit.end();
        if let Err(error) = check_size(self.session.store, footprint_bytes(key.bytes.len(), 0) + contents.bytes()) {
            self.discard(key, Value::Collection(contents));
            return Err(error);
        }
        self.peek(key);
        self.end_edit(key, Taken { contents, deadline, footprint_bytes: 0 }, changes);
        Ok(outcome)
    }

    /// `None` unless the key holds this kind. The caller must store the contents again, or remove the key.
    pub(super) fn take(&mut self, key: Key<'_>, kind: Kind, now_ms: u64) -> Option<Taken> {
        self.save(key);
        let mut found = self.stored(key).filter(|found| found.entry().kind() == kind && kind != Kind::String)?;
        let (deadline, footprint_bytes) = (found.entry().deadline(), found.entry().footprint_bytes());
        let Value::Collection(contents) = found.take_value(now_ms) else { return None };
        Some(Taken { contents, deadline, footprint_bytes })
    }

    pub(super) fn end_edit(&mut self, key: Key<'_>, taken: Taken, mut changes: Changes) {
        let Taken { contents, deadline, footprint_bytes } = taken;
        self.save(key);
        changes.cleared.take().into_iter().for_each(|cleared| self.discard(key, Value::Collection(cleared)));
        if changes.is_empty() {
            let used = self.session.next_use();
            if let Some(mut found) = self.stored(key) {
                found.put_back(contents);
                found.touch(used);
            }
            return;
        }
        let (kind, is_empty, value) = (contents.kind, contents.is_empty(), Value::Collection(contents));
        if is_empty {
            self.discard(key, value);
            return self.remove_stored(key);
        }
        let journal = &mut self.session.journal;
        if changes.from_empty {
            value.changes(deadline, &mut |change| journal.record(Effect::new(key.db(), key.bytes, change)));
        }
        changes.each(kind).for_each(|step| self.record(key, step.into()));
        let prior = self.install_value(key, value, deadline, Arrival::Beyond(footprint_bytes));
        self.announce(key, prior);
    }

    pub(super) fn discard(&mut self, key: Key<'_>, value: Value<'_>) {
        let stripe = self.parts(key.place.slot).0;
        stripe.externals().discard(value);
        stripe.queues.add_news();
    }
}
