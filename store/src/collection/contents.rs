//! A collection of any kind in either encoding, as records.

use std::{borrow::Cow, ops::Range};

use super::{
    index::Index,
    members::{Action, Members},
    record::{NO_NUMBER, Record, bytes_of_first, place_of, records},
    run::Run,
    stream,
};
use crate::{Deadline, Kind};

/// A collection is packed for as long as it has never passed either of these.
const MAX_PACKED_MEMBERS: usize = 128;
pub(crate) const MAX_PACKED_BYTES: usize = 8 << 10;

#[derive(Clone)]
pub(crate) enum Body<'a> {
    /// A sorted set's and a list's records are in the order of their numbers, and the others in that of their arrival.
    Packed(Cow<'a, [u8]>),
    Indexed(Cow<'a, Index>),
}

/// What the typed views are made of. It cannot be named outside the crate.
#[derive(Clone)]
pub struct Contents<'a> {
    pub(crate) kind: Kind,
    pub(crate) body: Body<'a>,
    /// The moment at which a hash's fields are judged.
    pub(crate) now_ms: u64,
}

impl Contents<'_> {
    pub(crate) fn empty(kind: Kind, now_ms: u64) -> Self {
        let body = match kind {
            Kind::Stream => Body::Indexed(Cow::Owned(Index::new())),
            _ => Body::Packed(Cow::Borrowed(&[])),
        };
        Self { kind, body, now_ms }
    }

    pub(crate) fn into_owned(self) -> Contents<'static> {
        let body = match self.body {
            Body::Packed(bytes) => Body::Packed(Cow::Owned(bytes.into_owned())),
            Body::Indexed(index) => Body::Indexed(Cow::Owned(index.into_owned())),
        };
        Contents { kind: self.kind, body, now_ms: self.now_ms }
    }

    pub(crate) fn bytes(&self) -> u64 {
        match &self.body {
            Body::Packed(bytes) => bytes.len() as u64,
            Body::Indexed(index) => index.bytes(),
        }
    }

    /// Every record, whole, with the expired fields of a hash.
    pub(crate) fn whole(&self) -> Run<'_> {
        match &self.body {
            Body::Packed(bytes) => Run::Packed(bytes),
            Body::Indexed(index) => Run::Tree(index.whole(self.kind)),
        }
    }

    /// A sorted set's, a list's or a stream's records, in their order.
    pub(super) fn sorted(&self) -> Run<'_> {
        match &self.body {
            Body::Packed(bytes) => Run::Packed(bytes),
            Body::Indexed(index) => Run::Tree(&index.by_number),
        }
    }

    /// The number of members, without expired fields.
    pub(crate) fn len(&self) -> usize {
        match &self.body {
            _ if self.kind == Kind::Stream => stream::summary_of(self).len as usize,
            _ if self.kind != Kind::Hash => self.whole().len(),
            Body::Packed(bytes) => records(bytes).filter(|field| field.number >= self.now_ms).count(),
            Body::Indexed(_) => self.whole().len() - self.sorted().first_from(self.now_ms).0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        match &self.body {
            Body::Packed(bytes) if self.kind != Kind::Hash => bytes.is_empty(),
            Body::Packed(bytes) => records(bytes).all(|field| field.number < self.now_ms),
            Body::Indexed(_) if self.kind == Kind::Stream => self.whole().len() == 0,
            Body::Indexed(_) => self.len() == 0,
        }
    }

    /// The earliest deadline of a field.
    pub(crate) fn first_deadline(&self) -> Deadline {
        let first = match &self.body {
            _ if self.kind != Kind::Hash => None,
            Body::Packed(bytes) => records(bytes).map(|field| field.number).min(),
            Body::Indexed(_) => self.sorted().get(0).map(|field| field.number),
        };
        Deadline(first.unwrap_or(NO_NUMBER))
    }

    pub(super) fn find(&self, name: &[u8]) -> Option<Record<'_>> {
        match &self.body {
            Body::Packed(bytes) => records(bytes).find(|record| record.name == name),
            Body::Indexed(index) => index.find(name).1,
        }
    }

    /// A page of a scan: about `count` records from `cursor` on. Returns the next cursor, or zero at the end.
    pub(super) fn scan<'s>(&'s self, cursor: u64, mut count: usize, mut visit: impl FnMut(Record<'s>)) -> u64 {
        let next = self.whole().walk(cursor, |record| {
            visit(record);
            count = count.saturating_sub(1);
            count > 0
        });
        next.unwrap_or(0)
    }

    /// In a stream, the rank that a record has or would have, and the record if it is there.
    pub(super) fn locate(&self, number: u64, name: &[u8]) -> (usize, Option<Record<'_>>) {
        let (rank, record) = self.sorted().find(number, name);
        (rank, record.filter(|record| record.number == number))
    }

    /// For a stream. Returns whether the record was there.
    pub(super) fn delete_numbered(&mut self, number: u64, name: &[u8]) -> bool {
        let (rank, record) = self.locate(number, name);
        let was_there = record.is_some();
        self.splice_sorted(rank..rank + usize::from(was_there), &[]);
        was_there
    }

    /// Stores a record in the place of the one with its name, or in a list its number, or in a stream both. Returns that
    /// one's number.
    pub(super) fn put(&mut self, record: Record<'_>) -> Option<u64> {
        let old = if matches!(self.kind, Kind::List | Kind::Stream) {
            let (rank, next) = match self.kind {
                Kind::List => self.sorted().first_from(record.number),
                _ => self.locate(record.number, record.name),
            };
            let old = next.map(|next| next.number).filter(|&number| number == record.number);
            self.splice_sorted(rank..rank + usize::from(old.is_some()), &record.encoded());
            old
        } else {
            self.set(record.name, Some(record))
        };
        if let Body::Packed(bytes) = &self.body
            && (bytes.len() > MAX_PACKED_BYTES || old.is_none() && self.whole().len() > MAX_PACKED_MEMBERS)
        {
            let mut indexed = Self { body: Body::Indexed(Cow::Owned(Index::new())), ..*self };
            records(bytes).for_each(|record| _ = indexed.put(record));
            *self = indexed;
        }
        old
    }

    /// Returns the number of the record that was there.
    pub(super) fn delete(&mut self, name: &[u8]) -> Option<u64> {
        self.set(name, None)
    }

    fn set(&mut self, name: &[u8], record: Option<Record<'_>>) -> Option<u64> {
        let bytes = match &mut self.body {
            Body::Indexed(index) => return index.to_mut().set(name, record),
            Body::Packed(bytes) => bytes.to_mut(),
        };
        let ((place, old), new) = (place_of(name, bytes), record.map(Record::encoded).unwrap_or_default());
        if let (Kind::SortedSet, Some(record)) = (self.kind, record) {
            bytes.drain(place);
            let rank = self.sorted().find(record.number, name).0;
            self.splice_sorted(rank..rank, &new);
        } else {
            replace(bytes, place, &new);
        }
        old
    }

    /// Gives a field that is there another deadline.
    pub(super) fn renumber(&mut self, name: &[u8], number: u64) {
        if let Some(value) = self.find(name).map(|field| field.value.to_vec()) {
            self.put(Record { name, value: &value, number });
        }
    }

    /// Only for a list or a stream, or for packed records: there is no tree by name to keep in step.
    pub(super) fn splice_sorted(&mut self, ranks: Range<usize>, new: &[u8]) {
        match &mut self.body {
            Body::Indexed(index) => index.to_mut().by_number.splice(ranks.start, ranks.len(), new),
            Body::Packed(bytes) => {
                let start = bytes_of_first(ranks.start, bytes);
                let end = start + bytes_of_first(ranks.len(), &bytes[start..]);
                replace(bytes.to_mut(), start..end, new);
            }
        }
    }

    /// Repeats a change to the members of a collection of this kind.
    pub(crate) fn apply(&mut self, members: Members<'_>) {
        for record in records(members.bytes()) {
            match members.action() {
                Action::Put => _ = self.put(record),
                Action::Remove if self.kind == Kind::Stream => _ = self.delete_numbered(record.number, record.name),
                Action::Remove => _ = self.delete(record.name),
                Action::SetDeadline => self.renumber(record.name, record.number),
            }
        }
    }

    /// Removes the elements of a list, or the records of a stream, whose numbers are from `first` to `last`.
    pub(crate) fn trim(&mut self, first: u64, last: u64) {
        let (start, end) = (self.sorted().first_from(first).0, self.sorted().first_from(last.saturating_add(1)).0);
        self.splice_sorted(start..end.max(start), &[]);
    }
}

fn replace(bytes: &mut Vec<u8>, place: Range<usize>, new: &[u8]) {
    let (len, end) = (bytes.len(), place.start + new.len());
    bytes.resize(len.max(len + new.len() - place.len()), 0);
    bytes.copy_within(place.end..len, end);
    bytes[place.start..end].copy_from_slice(new);
    bytes.truncate(len + new.len() - place.len());
}
