//! A value of any kind apart from its entry, and the values that are too large to live in theirs.

use std::{borrow::Cow, sync::Arc};

use crate::{
    Action, Change, Deadline, Members, Tag,
    collection::{Body, Contents, Garbage, Index, encode_part, shapes::Shapes},
    dictionary::InUse,
};

/// A string of this length or more is held apart from its entry, so that readers, copies and renames can share it.
pub const SHARED_STRING_BYTES: usize = 256 << 10;
/// A collection that is logged whole goes in effects of about this size.
const PART_BYTES: usize = 64 << 10;
/// How much is freed at once when a collection is removed. Any but a large one is gone with that.
const FREED_AT_ONCE_BYTES: u64 = 256 << 10;

pub(crate) enum Value<'a> {
    String(Cow<'a, [u8]>, Option<Tag>),
    SharedString(Arc<Vec<u8>>, Option<Tag>),
    Collection(Contents<'a>),
}

impl Value<'_> {
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::String(bytes, tag) => Value::String(Cow::Owned(bytes.into_owned()), tag),
            Self::SharedString(bytes, tag) => Value::SharedString(bytes, tag),
            Self::Collection(contents) => Value::Collection(contents.into_owned()),
        }
    }

    #[inline]
    pub fn tag(&self) -> Option<Tag> {
        if let Self::String(_, tag) | Self::SharedString(_, tag) = self { *tag } else { None }
    }

    /// Does nothing to a collection.
    pub fn map_tag(mut self, change: impl FnOnce(Option<Tag>) -> Option<Tag>) -> Self {
        if let Self::String(_, tag) | Self::SharedString(_, tag) = &mut self {
            *tag = change(*tag);
        }
        self
    }

    /// See [`Tag::after_write`].
    pub fn after_write(self) -> Self {
        self.map_tag(|tag| tag.map(Tag::after_write))
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::String(bytes, _) => bytes.len() as u64,
            Self::SharedString(bytes, _) => bytes.capacity() as u64,
            Self::Collection(contents) => contents.bytes(),
        }
    }

    /// The changes that make a key hold this value, whatever it held.
    pub fn changes(&self, deadline: Deadline, emit: &mut dyn FnMut(Change<'_>)) {
        match self {
            Self::String(value, tag) => emit(Change::Put { value, deadline, tag: *tag }),
            Self::SharedString(value, tag) => emit(Change::Put { value, deadline, tag: *tag }),
            Self::Collection(Contents { kind, body: Body::Packed(bytes), .. }) => {
                emit(Change::Create { members: Members::new(*kind, Action::Put, bytes), deadline });
            }
            Self::Collection(contents) => {
                let mut part = Vec::new();
                let mut next = encode_part(contents.whole(), 0, PART_BYTES, &mut part);
                emit(Change::Create { members: Members::new(contents.kind, Action::Put, &part), deadline });
                while let Some(from) = next {
                    next = encode_part(contents.whole(), from, PART_BYTES, &mut part);
                    emit(Change::Members(Members::new(contents.kind, Action::Put, &part)));
                }
            }
        }
    }
}

/// A value that is held apart from its entry.
pub(crate) enum External {
    String(Arc<Vec<u8>>),
    Index(Index),
}

impl Default for External {
    fn default() -> Self {
        Self::Index(Index::default())
    }
}

/// One stripe's external values, dictionaries and shapes. Their entries know them by number.
#[derive(Default)]
pub(crate) struct Externals {
    values: Vec<External>,
    unused: Vec<u32>,
    pub garbage: Garbage,
    pub dictionaries: InUse,
    pub shapes: Shapes,
}

impl Externals {
    pub const fn new() -> Self {
        Self {
            values: Vec::new(),
            unused: Vec::new(),
            garbage: Garbage::new(),
            dictionaries: InUse::new(),
            shapes: Shapes::new(),
        }
    }

    #[inline]
    pub fn get(&self, number: u32) -> &External {
        &self.values[number as usize]
    }

    pub fn get_mut(&mut self, number: u32) -> &mut External {
        &mut self.values[number as usize]
    }

    pub fn add(&mut self, value: External) -> u32 {
        let number = self.unused.pop().unwrap_or_else(|| {
            self.values.push(External::default());
            self.values.len() as u32 - 1
        });
        *self.get_mut(number) = value;
        number
    }

    pub fn remove(&mut self, number: u32) {
        if let External::Index(index) = std::mem::take(self.get_mut(number)) {
            self.discard_index(index);
        }
        self.unused.push(number);
        if self.unused.len() == self.values.len() {
            (self.values, self.unused) = Default::default();
        }
    }

    /// Drops a value that is in no entry, in steps if it is large.
    pub fn discard(&mut self, value: Value<'_>) {
        if let Value::Collection(Contents { body: Body::Indexed(Cow::Owned(index)), .. }) = value {
            self.discard_index(index);
        }
    }

    fn discard_index(&mut self, index: Index) {
        index.discard(&mut self.garbage);
        self.garbage.free(&mut { FREED_AT_ONCE_BYTES });
    }
}
