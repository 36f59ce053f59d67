//! A collection while it is being changed, and the account of those changes.

use std::ops::{Deref, Range};

use smallvec::SmallVec;

use super::{
    Collection,
    contents::Contents,
    members::{Action, Members},
    record::Record,
};
use crate::{Deadline, Kind};

/// What a member takes beyond its bytes, at most, in each tree that holds it.
const MEMBER_OVERHEAD_BYTES: u64 = 16;
/// Room for a few short records, so that the account of most edits is allocated once.
const USUAL_CHANGE_BYTES: usize = 256;

/// An upper bound on what an edit adds, so that the limits can be checked before anything changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    bytes: u64,
    pub(crate) longest: usize,
    pub(crate) deadline: Deadline,
}

impl Growth {
    /// For an edit that only removes members or changes their deadlines. It is never refused for its size.
    pub const NONE: Self = Self { bytes: 0, longest: 0, deadline: Deadline::NEVER };

    /// From every field, value, member or element that the edit may add.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        parts.into_iter().fold(Self::NONE, |sum, part| Self {
            bytes: sum.bytes + part.len() as u64 + MEMBER_OVERHEAD_BYTES,
            longest: sum.longest.max(part.len()),
            ..sum
        })
    }

    /// The deadline that the key gets if the edit creates it.
    pub fn deadline_if_new(self, deadline: Deadline) -> Self {
        Self { deadline, ..self }
    }

    pub(crate) fn bytes(self, kind: Kind) -> u64 {
        if kind == Kind::SortedSet { 2 * self.bytes } else { self.bytes }
    }
}

/// A collection that is being changed. It dereferences to the view, which shows the changes so far.
pub struct Edit<C> {
    pub(super) view: C,
    pub(super) changes: Changes,
}

impl<C> Deref for Edit<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.view
    }
}

impl<C: Collection> Edit<C> {
    /// With `from_empty`, the result will be logged whole, and no account of the steps is kept.
    pub(crate) fn begin(contents: Contents<'static>, from_empty: bool) -> Self {
        Self { view: C::from_contents(contents), changes: Changes { from_empty, ..Changes::default() } }
    }

    pub(crate) fn end(self) -> (Contents<'static>, Changes) {
        (self.view.into_contents(), self.changes)
    }
}

enum Step {
    Members(Action, Range<usize>),
    Trim { first: u64, last: u64 },
}

/// One step of an edit, as it is to be logged.
pub(crate) enum Edited<'a> {
    Members(Members<'a>),
    Trim { first: u64, last: u64 },
}

#[derive(Default)]
pub(crate) struct Changes {
    /// Nothing is left of an earlier collection.
    pub from_empty: bool,
    /// The earlier collection, if the edit removed all of it at once.
    pub cleared: Option<Contents<'static>>,
    records: Vec<u8>,
    steps: SmallVec<[Step; 2]>,
}

impl Changes {
    pub(super) fn note(&mut self, action: Action, record: Record<'_>) {
        if self.from_empty {
            return;
        }
        let start = self.records.len();
        self.records.reserve(USUAL_CHANGE_BYTES.saturating_sub(start));
        record.encode(&mut self.records);
        match self.steps.last_mut() {
            Some(Step::Members(last, place)) if *last == action => place.end = self.records.len(),
            _ => self.steps.push(Step::Members(action, start..self.records.len())),
        }
    }

    pub(super) fn note_trim(&mut self, first: u64, last: u64) {
        if !self.from_empty {
            self.steps.push(Step::Trim { first, last });
        }
    }

    /// Removes every member in one step, however many they are.
    pub(super) fn clear(&mut self, contents: &mut Contents<'_>) {
        let cleared = std::mem::replace(contents, Contents::empty(contents.kind, contents.now_ms)).into_owned();
        *self = Self { from_empty: true, cleared: self.cleared.take().or(Some(cleared)), ..Self::default() };
    }

    pub fn is_empty(&self) -> bool {
        !self.from_empty && self.steps.is_empty()
    }

    pub fn each(&self, kind: Kind) -> impl Iterator<Item = Edited<'_>> {
        self.steps.iter().map(move |step| match step {
            Step::Members(action, place) => Edited::Members(Members::new(kind, *action, &self.records[place.clone()])),
            &Step::Trim { first, last } => Edited::Trim { first, last },
        })
    }
}
