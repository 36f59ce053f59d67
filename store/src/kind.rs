//! The kinds of value.

/// What a key holds. The numbers are part of the log's and the snapshots' formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String = 0,
    Hash = 1,
    Set = 2,
    SortedSet = 3,
    List = 4,
    Stream = 5,
}

impl Kind {
    /// In the order of their numbers.
    pub const ALL: [Self; 6] = [Self::String, Self::Hash, Self::Set, Self::SortedSet, Self::List, Self::Stream];

    /// The name that Redis's `TYPE` gives it.
    pub fn name(self) -> &'static str {
        ["string", "hash", "set", "zset", "list", "stream"][self as usize]
    }
}
