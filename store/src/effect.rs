//! Changes as data, for replicas to repeat.

use crate::Deadline;

/// A change with every choice already made. Applying one twice is the same as applying it once.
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
    ClearSlot {
        slot: u16,
    },
}

pub trait Journal {
    fn record(&mut self, effect: Effect<'_>);

    /// Ends a transaction: what was recorded since the last call is one atomic change. Its keys are still locked.
    fn commit(&mut self);
}

/// Keeps nothing.
impl Journal for () {
    fn record(&mut self, _: Effect<'_>) {}

    fn commit(&mut self) {}
}
