//! Using and changing one entry of a stripe.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::{Stripe, table_of};
use crate::{
    Deadline, Entry, Kind, Place, Tag,
    collection::{Body, Contents, MAX_PACKED_BYTES, place_of},
    entry::{DESCRIBED, EXTENDED, Payload, encoded_bytes},
    handle::Handle,
    key::Placer,
    queues::Use,
    size_class::rounded_bytes,
    table::Cell,
    tag::{self, TAG_BYTES},
    value::{External, Value},
};

/// An entry that was found, with the stripe borrowed so that it cannot move or go.
pub(crate) struct Found<'a> {
    pub(super) stripe: &'a mut Stripe,
    pub(super) place: Place,
    pub(super) at: Cell,
    pub(super) handle: Handle,
}

impl<'a> Found<'a> {
    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        self.stripe.heap.get(self.handle)
    }

    #[inline]
    pub fn into_entry(self) -> Entry<'a> {
        self.stripe.heap.get(self.handle)
    }

    pub fn into_stripe(self) -> &'a mut Stripe {
        self.stripe
    }

    pub fn last_tick(&self) -> u64 {
        self.stripe.queues.tick_of(self.entry())
    }

    #[inline]
    pub fn count_hit(&mut self) {
        self.stripe.traffic.hits += 1;
    }

    #[cold]
    pub fn count_expiration(&mut self) {
        self.stripe.stats.expirations += 1;
    }

    #[inline(always)]
    pub fn touch(&mut self, used: Use<'_>) {
        self.stripe.queues.touch(&mut self.stripe.heap, self.handle, used);
    }

    /// [`Found::touch`] must follow, which moves the key to or from those that may not be evicted.
    #[inline(always)]
    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.stripe.watches.void(self.place);
        let change = match (self.entry().deadline() == Deadline::NEVER, deadline == Deadline::NEVER) {
            (true, true) => return,
            (was_lasting, is_lasting) => i64::from(was_lasting) - i64::from(is_lasting),
        };
        if change != 0 {
            self.stripe.stats.expiring = self.stripe.stats.expiring.wrapping_add_signed(change);
            self.stripe.counts.add_expiring(self.place.db, change);
            let bytes = self.entry().footprint_bytes() as i64;
            self.stripe.lasting_bytes = self.stripe.lasting_bytes.wrapping_add_signed(-change * bytes);
            self.stripe.queues.add_news();
        }
        self.stripe.heap.get_mut(self.handle).set_deadline(deadline);
        self.stripe.tables[table_of(self.place.slot)].note_deadline(self.at, deadline);
    }

    /// Gives the entry new contents, which counts as a use. `key` is its key.
    #[inline(always)]
    pub fn set(&mut self, key: &[u8], value: Payload<'_>, deadline: Deadline, used: Use<'_>) {
        self.set_deadline(deadline);
        self.touch(used);
        let mut entry = self.stripe.heap.get_mut(self.handle);
        let fits = rounded_bytes(entry.read().encoded_bytes()) == rounded_bytes(encoded_bytes(key.len(), value.len()));
        if fits && value.flags == 0 && !entry.read().has(DESCRIBED) {
            return entry.fill(key, value);
        }
        self.replace(key, value, deadline, used, fits);
    }

    /// The rest of [`Found::set`], for a value of another size or form. `fits` says that it has room where the old one is.
    #[inline(never)]
    fn replace(&mut self, key: &[u8], value: Payload<'_>, deadline: Deadline, used: Use<'_>, fits: bool) {
        let stripe = &mut *self.stripe;
        if fits {
            stripe.forget(self.handle);
            stripe.heap.get_mut(self.handle).fill(key, value);
            stripe.count(self.handle);
            stripe.queues.add_news();
        } else {
            let policy_state = stripe.heap.get(self.handle).policy_state();
            stripe.release(self.handle);
            self.handle = stripe.heap.allocate(key, value, deadline);
            stripe.tables[table_of(self.place.slot)].replace(self.at, self.handle);
            stripe.queues.push(&mut stripe.heap, self.handle, policy_state, used.tick);
            stripe.count(self.handle);
        }
        if value.flags & EXTENDED != 0 {
            self.note_due();
        }
    }

    /// Holds the same string in another form. The entry keeps its place in its queue, and no watch is broken.
    pub fn repack(self, key: &[u8], value: Payload<'_>) {
        let Self { stripe, place, at, handle: old } = self;
        let entry = stripe.heap.get(old);
        let (newer, older, policy_state, stamp) = (entry.newer(), entry.older(), entry.policy_state(), entry.stamp());
        let new = stripe.heap.allocate(key, value, entry.deadline());
        let mut entry = stripe.heap.get_mut(new);
        entry.set_newer(newer);
        entry.set_older(older);
        entry.set_position(policy_state, stamp);
        stripe.queues.follow(&mut stripe.heap, new);
        stripe.tables[table_of(place.slot)].replace(at, new);
        stripe.forget(old);
        stripe.heap.free(old);
        stripe.count(new);
        stripe.queues.add_news();
    }

    /// Tells the table when the sweep has to look at the entry next.
    pub fn note_due(&mut self) {
        let due = self.entry().due();
        self.stripe.tables[table_of(self.place.slot)].note_deadline(self.at, due);
    }

    /// The value, to be changed and then given to [`Found::set`] or [`Found::put_back`]. An external value is moved out,
    /// so that it is changed in place.
    pub fn take_value(&mut self, now_ms: u64) -> Value<'static> {
        let (entry, kind, tag) = (self.entry(), self.entry().kind(), self.entry().tag());
        let Some(number) = entry.external_number() else { return entry.to_value(now_ms).into_owned() };
        match std::mem::take(self.stripe.heap.externals.get_mut(number)) {
            External::String(bytes) => Value::SharedString(bytes, tag),
            External::Index(index) => {
                Value::Collection(Contents { kind, body: Body::Indexed(Cow::Owned(index)), now_ms })
            }
        }
    }

    /// Returns a collection that was taken and has not changed.
    pub fn put_back(&mut self, contents: Contents<'static>) {
        if let (Some(number), Body::Indexed(index)) = (self.entry().external_number(), contents.body) {
            *self.stripe.heap.externals.get_mut(number) = External::Index(index.into_owned());
        }
    }

    /// Overwrites a part of a string that is in the entry, if the result fits where it is. Returns whether it did.
    pub fn write_in_place(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let (len, end) = (self.entry().value_len(), offset + bytes.len());
        if self.entry().external_number().is_some() || self.entry().compressed().is_some() {
            return false;
        }
        let mut entry = self.stripe.heap.get_mut(self.handle);
        let Some(value) = entry.extend(end.saturating_sub(len), end.max(len)) else { return false };
        value[offset..end].copy_from_slice(bytes);
        self.entry().tag().map(|tag| self.replace_tag(tag.after_write()));
        self.stripe.watches.void(self.place);
        true
    }

    /// Returns whether the string had a tag. If not, nothing has changed.
    pub fn replace_tag(&mut self, tag: Tag) -> bool {
        self.encoded_tag().map(|encoded| *encoded = tag.encode()).is_some()
    }

    #[inline]
    pub fn mark_fetched(&mut self) {
        if !self.entry().was_fetched() {
            self.encoded_tag().into_iter().for_each(tag::mark_fetched);
        }
    }

    fn encoded_tag(&mut self) -> Option<&mut [u8; TAG_BYTES]> {
        self.entry().is_tagged().then(|| self.stripe.heap.get_mut(self.handle).into_payload()[1..].first_chunk_mut())?
    }

    /// Replaces a field of a packed hash with one that has no deadline, if the field is there and the result fits where the
    /// hash is. `record` is the new field, encoded. Returns whether it did.
    #[inline]
    pub fn replace_field_in_place(&mut self, name: &[u8], value: &[u8], record: &[u8]) -> bool {
        let entry = self.entry();
        if entry.kind() != Kind::Hash || !entry.is_packed() || entry.has(EXTENDED) {
            return false;
        }
        // Only the descriptor comes before the fields.
        let (fields, mut short) = (&entry.payload()[1..], SmallVec::<[u8; 64]>::new());
        let (place, new) = if entry.shaped().is_some() {
            let (Some(old), Ok(len)) = (entry.externals.shapes.find(fields, name), u8::try_from(value.len())) else {
                return false;
            };
            short.push(len);
            short.extend_from_slice(value);
            (old.start - 1..old.end, &short[..])
        } else {
            let (place, Some(_)) = place_of(name, fields) else { return false };
            (place, record)
        };
        let fits = fields.len() + new.len() - place.len() <= MAX_PACKED_BYTES
            && self.stripe.heap.get_mut(self.handle).splice(place.start + 1..place.end + 1, new);
        if fits {
            self.stripe.watches.void(self.place);
        }
        fits
    }

    #[inline]
    pub fn remove(self, placer: &Placer) -> &'a mut Stripe {
        let Self { stripe, place, at, handle } = self;
        stripe.watches.void(place);
        stripe.tables[table_of(place.slot)].remove(&stripe.heap, place, at, |it| placer.place_in(place.slot, it.key()));
        stripe.release(handle);
        stripe.counts.add_to_slot(place, -1);
        stripe
    }
}
