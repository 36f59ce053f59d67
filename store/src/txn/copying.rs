//! Copying a key's value: to another key, or as effects to another store.

use super::keys::{Arrival, Prior};
use crate::{Change, Deadline, Effect, Journal, Key, Logging, PutError, Txn, footprint_bytes, value::Value};

/// A copy of a value up to this size is logged whole. A follower that is still catching up has to read a larger one
/// again, so this keeps the frequent renames of small keys from holding it back.
const MAX_LOGGED_WHOLE_BYTES: u64 = 512 << 10;

impl<J: Journal> Txn<'_, '_, J> {
    /// Replaces `to` with a copy of `from` and its deadline, and returns whether there was a `from`. A large value is
    /// shared until one of the two changes, though each counts toward the memory limit.
    pub fn copy(&mut self, from: Key<'_>, to: Key<'_>) -> Result<bool, PutError> {
        let store = self.session.store;
        let Some(entry) = self.peek(from) else { return Ok(false) };
        if from == to {
            return Ok(true);
        }
        let (value, deadline) = (entry.to_value(0).into_owned(), entry.deadline());
        store.admits(to.bytes.len(), entry.value_len())?;
        let (needed, limit) = (footprint_bytes(to.bytes.len(), 0) + value.bytes(), store.totals.max_bytes());
        if needed > limit && to.bytes.len() > from.bytes.len() {
            return Err(PutError::DoesNotFit { needed, limit });
        }
        self.save(to);
        let prior = self.install_copy(from, to, value, deadline);
        self.announce(to, prior);
        Ok(true)
    }

    /// Moves `from` to `to`, which may be in another database, and returns whether there was a `from`.
    pub fn rename(&mut self, from: Key<'_>, to: Key<'_>) -> Result<bool, PutError> {
        Ok(self.copy(from, to)? && (from == to || self.remove(from)))
    }

    pub(super) fn install_copy(&mut self, from: Key<'_>, to: Key<'_>, value: Value<'_>, deadline: Deadline) -> Prior {
        let value = value.after_write();
        if self.session.logging == Logging::Compact && value.bytes() > MAX_LOGGED_WHOLE_BYTES {
            self.record(to, Change::CopyOf { db: from.db(), key: from.bytes });
        } else {
            value.changes(deadline, &mut |change| self.record(to, change));
        }
        let is_shared = !matches!(value, Value::String(..));
        self.install_value(to, value, deadline, if is_shared { Arrival::Shared } else { Arrival::Whole })
    }

    /// Emits the effects that make this key the same in another store, whatever it holds there.
    pub fn dump(&mut self, key: Key<'_>, mut emit: impl FnMut(Effect<'_>)) {
        let mut emit = |change: Change<'_>| emit(Effect::new(key.db(), key.bytes, change));
        match self.peek(key) {
            Some(entry) => entry.to_value(0).changes(entry.deadline(), &mut emit),
            None => emit(Change::Remove),
        }
    }
}
