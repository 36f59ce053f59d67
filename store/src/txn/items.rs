//! Strings with a [`Tag`], which memcached calls items.

use std::sync::Arc;

use super::keys::Arrival;
use crate::{
    Change, Deadline, Entry, Freshness, Journal, Key, Kind, PutError, Tag, Txn, payload::Prepared, tag::TAG_BYTES,
    value::Value,
};

impl<J: Journal> Txn<'_, '_, J> {
    /// An id that the key has never had.
    #[inline]
    pub fn next_cas(&mut self, key: Key<'_>) -> u64 {
        let (stripe, session) = self.parts(key.place.slot);
        stripe.cas_ids.next(session.now_ms)
    }

    /// An id for clients that keep only 32 bits. The chance that it equals a given earlier one is about one in two billion.
    #[inline]
    pub fn next_short_cas(&mut self, key: Key<'_>) -> u32 {
        self.parts(key.place.slot).0.cas_ids.next_short()
    }

    /// Like [`Txn::get`], and notes in the string's tag that it has been fetched.
    #[inline]
    pub fn fetch(&mut self, key: Key<'_>) -> Option<Entry<'_>> {
        let (mut found, used) = self.live(key).map_err(|stripe| stripe.count_miss(key.place)).ok()?;
        found.count_hit();
        found.touch(used);
        found.mark_fetched();
        Some(found.into_entry())
    }

    /// Like [`Txn::put`], with a tag. A long value that is also given as `shared` is kept where it is.
    pub fn put_item(
        &mut self,
        key: Key<'_>,
        (value, shared): (&[u8], Option<&Arc<Vec<u8>>>),
        deadline: Deadline,
        tag: Tag,
    ) -> Result<(), PutError> {
        self.session.store.admits(key.bytes.len(), value.len())?;
        self.save(key);
        let tag = Some(tag);
        let held = shared.map_or(Value::String(value.into(), tag), |shared| Value::SharedString(shared.clone(), tag));
        let prior = self.install_value(key, held, deadline, Arrival::Whole);
        self.record(key, Change::Put { value, deadline, tag });
        self.announce(key, prior);
        Ok(())
    }

    /// Gives a string another tag, or its first. That is no use of the key. It breaks a watch only if it spoils the value.
    pub fn retag(&mut self, key: Key<'_>, tag: Tag) {
        self.save(key);
        let (stripe, session) = self.parts(key.place.slot);
        if tag.freshness != Freshness::Fresh {
            stripe.watches.void(key.place);
        }
        let Some(mut found) = stripe.find(key).ok().filter(|found| found.entry().kind() == Kind::String) else {
            return;
        };
        if !found.replace_tag(tag) {
            let dictionary = found.entry().dictionary().cloned();
            let value = found.entry().to_value(0).into_owned().map_tag(|_| Some(tag));
            let prepared = Prepared::new(key, value, dictionary.as_ref(), found.into_stripe().externals());
            stripe.find(key).ok().expect("the stripe is still locked").repack(key.bytes, prepared.payload());
            session.arrivals.bytes += TAG_BYTES as u64;
        }
        self.record(key, Change::Retag(tag));
    }
}
