//! What a transaction keeps so that it can be rolled back.
//!
//! The first write to a key saves what it held. A large collection is saved by sharing its nodes, and a part of a long
//! string by itself, so the cost follows what was changed.

use foldhash::HashSet;

use crate::{Deadline, Entry, Key, Place, value::Value};

/// What a key held.
pub(crate) enum Earlier {
    Missing,
    Whole(Value<'static>, Deadline),
    /// A long string's length, and its bytes from an offset.
    Part {
        len: usize,
        offset: usize,
        bytes: Vec<u8>,
    },
}

#[derive(Default)]
pub(crate) struct Undo {
    pub steps: Vec<(Box<[u8]>, Place, Earlier)>,
    /// By database, the keys that have been saved whole. Nothing that happens to them later matters.
    saved: Vec<HashSet<Box<[u8]>>>,
}

impl Undo {
    pub fn has(&self, key: Key<'_>) -> bool {
        self.saved.get(usize::from(key.db())).is_some_and(|saved| saved.contains(key.bytes))
    }

    pub fn save(&mut self, key: Key<'_>, entry: Option<Entry<'_>>) {
        if !self.has(key) {
            self.saved.resize_with(self.saved.len().max(usize::from(key.db()) + 1), HashSet::default);
            self.saved[usize::from(key.db())].insert(key.bytes.into());
            let whole = |entry: Entry<'_>| Earlier::Whole(entry.to_value(0).into_owned(), entry.deadline());
            self.steps.push((key.bytes.into(), key.place, entry.map_or(Earlier::Missing, whole)));
        }
    }
}
