//! Changes as data, for replicas to repeat.
//!
//! A follower gets the log interleaved with a copy that is read at later moments, so it may apply an effect to a key
//! that it has not got yet, has only a part of, or has from the future. That works because an effect sets parts of a
//! key (its deadline, a member, an element with a label, a byte) to stated values, whatever they were before. Each
//! part then ends as the log's last effect on it says, or as it was copied if there is none. The one exception is
//! [`Change::CopyOf`], which the [`Copier`](crate::Copier) makes up for.

use crate::{Deadline, Members, Tag, collection::Edited};

/// A change with every choice already made. Applying one twice is the same as applying it once.
///
/// The first three are for database 0. [`Effect::new`] picks them where it can, since every release reads them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect<'a> {
    Put {
        key: &'a [u8],
        value: &'a [u8],
        deadline: Deadline,
    },
    SetDeadline {
        key: &'a [u8],
        deadline: Deadline,
    },
    /// A delete, an eviction or an expiry.
    Remove {
        key: &'a [u8],
    },
    /// Removes the slot's keys in every database.
    ClearSlot {
        slot: u16,
    },
    /// Removes the slot's keys in one database.
    ClearDatabase {
        slot: u16,
        db: u8,
    },
    Change {
        db: u8,
        key: &'a [u8],
        change: Change<'a>,
    },
}

/// What happens to one key. A change to a part of a value does nothing to a key that is missing or of another kind, so
/// a follower that has evicted a collection does not get a part of it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Replaces the key with a string.
    Put {
        value: &'a [u8],
        deadline: Deadline,
        tag: Option<Tag>,
    },
    SetDeadline(Deadline),
    Retag(Tag),
    Remove,
    /// Overwrites a part of a string, which is padded with zeros if it is shorter than `offset`. It loses its CAS id.
    Write {
        offset: u32,
        bytes: &'a [u8],
    },
    /// Replaces the key with a collection of these members. More may follow.
    Create {
        members: Members<'a>,
        deadline: Deadline,
    },
    /// Ends the copy of a collection that took several steps, and gives it its deadline. Until then it is hidden.
    Finish(Deadline),
    Members(Members<'a>),
    /// Removes the elements of a list whose labels are in this range, or the records of a stream whose keys are.
    Trim {
        first: u64,
        last: u64,
    },
    /// Replaces the key with a copy of this other one, which may be in another slot. Only large values are logged so.
    CopyOf {
        db: u8,
        key: &'a [u8],
    },
}

impl<'a> From<Edited<'a>> for Change<'a> {
    fn from(step: Edited<'a>) -> Self {
        match step {
            Edited::Members(members) => Self::Members(members),
            Edited::Trim { first, last } => Self::Trim { first, last },
        }
    }
}

impl<'a> Effect<'a> {
    #[inline(always)]
    pub fn new(db: u8, key: &'a [u8], change: Change<'a>) -> Self {
        match (db, change) {
            (0, Change::Put { value, deadline, tag: None }) => Self::Put { key, value, deadline },
            (0, Change::SetDeadline(deadline)) => Self::SetDeadline { key, deadline },
            (0, Change::Remove) => Self::Remove { key },
            _ => Self::Change { db, key, change },
        }
    }

    /// What [`Effect::new`] was given, or else the slot that the effect clears.
    #[inline(always)]
    pub fn parts(self) -> Result<(u8, &'a [u8], Change<'a>), u16> {
        match self {
            Self::Put { key, value, deadline } => Ok((0, key, Change::Put { value, deadline, tag: None })),
            Self::SetDeadline { key, deadline } => Ok((0, key, Change::SetDeadline(deadline))),
            Self::Remove { key } => Ok((0, key, Change::Remove)),
            Self::Change { db, key, change } => Ok((db, key, change)),
            Self::ClearSlot { slot } | Self::ClearDatabase { slot, .. } => Err(slot),
        }
    }

    /// The database and the key that the effect changes, unless it clears a slot.
    #[inline]
    pub fn key(self) -> Option<(u8, &'a [u8])> {
        self.parts().ok().map(|(db, key, _)| (db, key))
    }

    /// The other database and key that the effect reads, if there is one.
    #[inline]
    pub fn source(self) -> Option<(u8, &'a [u8])> {
        match self {
            Self::Change { change: Change::CopyOf { db, key }, .. } => Some((db, key)),
            _ => None,
        }
    }

    /// Whether the outcome is the same whatever the key held. Any other effect does nothing to a key that is missing.
    pub fn replaces_key(self) -> bool {
        use Change::{CopyOf, Create, Put, Remove};
        matches!(self.parts(), Ok((_, _, Put { .. } | Remove | Create { .. } | CopyOf { .. })))
    }

    /// Whether the first release, which has only strings and one database, can read it.
    pub fn is_released(self) -> bool {
        !matches!(self, Self::Change { .. } | Self::ClearDatabase { .. })
    }
}

/// Which effects a session may record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Logging {
    /// A string is always logged whole, so a session that uses no collection and only database 0 records nothing that
    /// the first release cannot read.
    Released,
    /// No effect reads another key than its own.
    SelfContained,
    /// Every effect holds only what changed.
    #[default]
    Compact,
}

impl Logging {
    pub(crate) const ALL: [Self; 3] = [Self::Released, Self::SelfContained, Self::Compact];
}

/// Something that happened to a key, which its effect alone does not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The key was not there before this write.
    Created,
    Expired,
    Evicted,
    /// Expired fields were removed from a hash.
    FieldsExpired,
    /// The key went because the last of its fields expired.
    Emptied,
}

/// Where a session's changes go.
pub trait Journal {
    fn record(&mut self, effect: Effect<'_>);

    /// Ends a transaction: what was recorded since the last call is one atomic change. Its keys are still locked.
    fn commit(&mut self);

    /// Comes beside the effect, before the commit. Effects that are repeated from another store come without it.
    #[inline]
    fn notify(&mut self, _event: Event, _db: u8, _key: &[u8]) {}

    /// Marks the point that [`Journal::rollback`] goes back to.
    fn savepoint(&mut self) {}

    /// Forgets what was recorded since the savepoint, and returns whether it could. If not, the store records further
    /// effects that put the earlier values back.
    fn rollback(&mut self) -> bool {
        false
    }
}

/// Keeps nothing.
impl Journal for () {
    fn record(&mut self, _: Effect<'_>) {}

    fn commit(&mut self) {}

    fn rollback(&mut self) -> bool {
        true
    }
}
