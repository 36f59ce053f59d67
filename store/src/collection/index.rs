//! A large collection: its records in one tree by name, in one by number, or in both.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{
    record::{NO_NUMBER, Order, Record, hash_of},
    run::Run,
    tree::{Garbage, Tree},
};
use crate::Kind;

#[derive(Clone)]
pub(crate) struct Index {
    /// Tells a collection from the one that replaces it under the same key. Clones share it.
    pub identity: u64,
    /// Every record, except in a list or a stream.
    pub(super) by_name: Tree,
    /// The records that have a number. Only those of a stream have their values here.
    pub(super) by_number: Tree,
}

impl Default for Index {
    fn default() -> Self {
        Self { identity: 0, by_name: Tree::new(Order::Hashed), by_number: Tree::new(Order::Numbered) }
    }
}

impl Index {
    pub(super) fn new() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(1);
        Self { identity: MADE.fetch_add(1, Relaxed), ..Self::default() }
    }

    /// The tree that has the whole of every record.
    pub fn whole(&self, kind: Kind) -> &Tree {
        if matches!(kind, Kind::List | Kind::Stream) { &self.by_number } else { &self.by_name }
    }

    /// The memory that it takes, with its roots and its place among its stripe's large values.
    pub fn bytes(&self) -> u64 {
        self.by_name.bytes + self.by_number.bytes + 2 * size_of::<Self>() as u64
    }

    pub fn discard(self, garbage: &mut Garbage) {
        garbage.add(self.by_name);
        garbage.add(self.by_number);
    }

    pub(super) fn find(&self, name: &[u8]) -> (usize, Option<Record<'_>>) {
        Run::Tree(&self.by_name).find(hash_of(name), name)
    }

    /// Stores or removes the record of a name. Returns the number of the one that was there.
    pub(super) fn set(&mut self, name: &[u8], record: Option<Record<'_>>) -> Option<u64> {
        let (rank, old) = self.find(name);
        if old == record {
            return old.map(|old| old.number);
        }
        let old = old.map(|old| old.number);
        self.by_name.splice(rank, usize::from(old.is_some()), &record.map(Record::encoded).unwrap_or_default());
        let (before, after) = (old.unwrap_or(NO_NUMBER), record.map_or(NO_NUMBER, |record| record.number));
        if before != after && before != NO_NUMBER {
            self.by_number.splice(Run::Tree(&self.by_number).find(before, name).0, 1, &[]);
        }
        if before != after && after != NO_NUMBER {
            let rank = Run::Tree(&self.by_number).find(after, name).0;
            self.by_number.splice(rank, 0, &Record::numbered(name, after).encoded());
        }
        old
    }
}
