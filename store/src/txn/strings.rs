//! Writing strings, whole or in part.

use std::sync::Arc;

use super::keys::{Arrival, Prior};
use crate::{
    Change, Deadline, Entry, Journal, Key, Logging, MAX_VALUE_BYTES, PutError, SHARED_STRING_BYTES, Tag, Txn,
    WriteError, footprint_bytes, value::Value,
};

/// A long string that has to grow takes this share more than it needs, so appending costs a constant on average.
const HEADROOM_DIVISOR: usize = 8;

impl<J: Journal> Txn<'_, '_, J> {
    /// Replaces whatever the key holds with a string. After an error nothing has changed.
    #[inline(always)]
    pub fn put(&mut self, key: Key<'_>, value: &[u8], deadline: Deadline) -> Result<(), PutError> {
        self.session.store.admits(key.bytes.len(), value.len())?;
        self.save(key);
        let prior = self.store(key, value, deadline, None);
        self.announce(key, prior);
        Ok(())
    }

    /// The same for a string of [`SHARED_STRING_BYTES`] or more, which is kept where it is and not copied.
    pub fn put_shared(&mut self, key: Key<'_>, value: &Arc<Vec<u8>>, deadline: Deadline) -> Result<(), PutError> {
        self.session.store.admits(key.bytes.len(), value.capacity())?;
        self.save(key);
        let prior = self.install_value(key, Value::SharedString(value.clone(), None), deadline, Arrival::Whole);
        self.record(key, Change::Put { value, deadline, tag: None });
        self.announce(key, prior);
        Ok(())
    }

    #[inline]
    pub(super) fn store(&mut self, key: Key<'_>, value: &[u8], deadline: Deadline, tag: Option<Tag>) -> Prior {
        let is_bare = key.db() == 0 && tag.is_none() && value.len() < SHARED_STRING_BYTES && !self.session.compresses;
        let prior = if is_bare {
            self.install(key, value.into(), deadline, footprint_bytes(key.bytes.len(), value.len()))
        } else {
            self.install_value(key, Value::String(value.into(), tag), deadline, Arrival::Whole)
        };
        self.record(key, Change::Put { value, deadline, tag });
        prior
    }

    /// Overwrites a part of a string, padding it with zeros up to `offset`, and returns its new length. A missing key
    /// is an empty string with `deadline_if_new`. The cost follows the bytes that are written, not the string's length.
    pub fn write_at(
        &mut self,
        key: Key<'_>,
        offset: usize,
        bytes: &[u8],
        deadline_if_new: Deadline,
    ) -> Result<usize, WriteError> {
        let old_len = self.peek(key).map(Entry::string_len).transpose()?;
        let len = offset.saturating_add(bytes.len()).max(old_len.unwrap_or(0));
        self.session.store.admits(key.bytes.len(), len)?;
        if old_len.is_none() {
            self.put(key, if offset == 0 { bytes } else { &[] }, deadline_if_new)?;
        }
        if old_len.is_some() || offset > 0 {
            self.overwrite(key, offset, bytes);
        }
        Ok(len)
    }

    /// Does nothing unless the key holds a string.
    pub(super) fn overwrite(&mut self, key: Key<'_>, offset: usize, bytes: &[u8]) {
        self.save_part(key, offset..offset + bytes.len());
        let (stripe, session) = self.parts(key.place.slot);
        let Some(mut found) = stripe.find(key).ok().filter(|found| found.entry().string_len().is_ok()) else { return };
        if found.write_in_place(offset, bytes) {
            found.touch(session.next_use());
            found.into_stripe().traffic.sets += 1;
        } else {
            let end = offset + bytes.len();
            let roomy = (end + end / HEADROOM_DIVISOR).min(MAX_VALUE_BYTES);
            let has_room = end >= SHARED_STRING_BYTES && session.store.admits(key.bytes.len(), roomy).is_ok();
            self.change_string(key, |string| {
                if end > string.capacity() {
                    string.reserve_exact(if has_room { roomy.max(end) } else { end } - string.len());
                }
                string.resize(string.len().max(end), 0);
                string[offset..end].copy_from_slice(bytes);
            });
        }
        let (stripe, session) = self.parts(key.place.slot);
        let Ok(found) = stripe.find(key) else { return };
        let change = match session.logging {
            Logging::Released => {
                Change::Put { value: &found.entry().value(), deadline: found.entry().deadline(), tag: None }
            }
            _ => Change::Write { offset: offset as u32, bytes },
        };
        session.journal.record(crate::Effect::new(key.db(), key.bytes, change));
    }

    /// A long string is changed where it is, unless a reader still shares it.
    pub(super) fn change_string(&mut self, key: Key<'_>, change: impl FnOnce(&mut Vec<u8>)) {
        let Some(mut found) = self.stored(key) else { return };
        let (deadline, earlier) = (found.entry().deadline(), found.entry().footprint_bytes());
        let mut value = found.take_value(0).after_write();
        match &mut value {
            Value::String(string, _) => change(string.to_mut()),
            Value::SharedString(string, _) => change(Arc::make_mut(string)),
            Value::Collection(_) => {}
        }
        self.install_value(key, value, deadline, Arrival::Beyond(earlier));
    }
}
