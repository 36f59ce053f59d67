//! Members as an effect carries them.

use super::{
    record::{NO_NUMBER, Record, number_of_score, records, score_of_number},
    run::Run,
    stream,
};
use crate::{Kind, MAX_VALUE_BYTES};

/// What is done to each of some members. The numbers are part of the log's and the snapshots' formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Stores it, in the place of any with its name or, in a list, its label.
    Put = 0,
    Remove = 1,
    /// Gives a hash's field a deadline, if the field is there.
    SetDeadline = 2,
}

impl Action {
    /// In the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Put, Self::Remove, Self::SetDeadline];
}

/// Some members of one kind of collection, encoded, and what is to be done with them. They are known to be well formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Members<'a> {
    kind: Kind,
    action: Action,
    bytes: &'a [u8],
}

impl<'a> Members<'a> {
    pub(crate) fn new(kind: Kind, action: Action, bytes: &'a [u8]) -> Self {
        Self { kind, action, bytes }
    }

    /// Checks bytes from outside. `None` unless they are what [`Members::bytes`] could have given.
    pub fn parse(kind: Kind, action: Action, bytes: &'a [u8]) -> Option<Self> {
        let fits: fn(Record<'_>) -> bool = match (kind, action) {
            (Kind::Hash, Action::Put) => |_| true,
            (Kind::Hash, Action::SetDeadline) => |it| it.value.is_empty(),
            (Kind::Set, Action::Put) | (Kind::Hash | Kind::Set | Kind::SortedSet, Action::Remove) => {
                |it| it.value.is_empty() && it.number == NO_NUMBER
            }
            (Kind::SortedSet, Action::Put) => {
                |it| it.value.is_empty() && number_of_score(score_of_number(it.number)) == it.number
            }
            (Kind::List, Action::Put) => |it| it.value.is_empty() && it.number != NO_NUMBER,
            (Kind::Stream, Action::Put | Action::Remove) => |it| it.number != NO_NUMBER,
            _ => return None,
        };
        let mut rest = bytes;
        while !rest.is_empty() {
            Record::take(&mut rest).filter(|&it| fits(it) && it.name.len().max(it.value.len()) <= MAX_VALUE_BYTES)?;
        }
        Some(Self { kind, action, bytes })
    }

    pub fn kind(self) -> Kind {
        self.kind
    }

    pub fn action(self) -> Action {
        self.action
    }

    /// Whether it adds elements, members or entries, and not only what a stream knows of those.
    pub fn adds(self) -> bool {
        self.action == Action::Put && (self.kind != Kind::Stream || records(self.bytes).any(stream::is_block))
    }

    pub fn removes_group(self) -> bool {
        (self.kind, self.action) == (Kind::Stream, Action::Remove) && records(self.bytes).any(stream::is_group)
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }
}

/// Encodes about `max_bytes` of a run's records from the key `from` on. Returns the key to go on from, if any.
pub(crate) fn encode_part(run: Run<'_>, from: u64, max_bytes: usize, out: &mut Vec<u8>) -> Option<u64> {
    out.clear();
    run.walk(from, |record| {
        record.encode(out);
        out.len() < max_bytes
    })
}
