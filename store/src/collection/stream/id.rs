//! The id of a stream's entry.

use std::fmt;

/// A time in Unix milliseconds, and a number that tells the entries of one millisecond apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const ZERO: Self = Self { ms: 0, seq: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, seq: u64::MAX };
    /// See [`StreamId::key`].
    pub(super) const KEY_BITS: u32 = 46;

    pub fn next(self) -> Option<Self> {
        self.bits().checked_add(1).map(Self::of_bits)
    }

    pub fn previous(self) -> Option<Self> {
        self.bits().checked_sub(1).map(Self::of_bits)
    }

    fn bits(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn of_bits(bits: u128) -> Self {
        Self { ms: (bits >> 64) as u64, seq: bits as u64 }
    }

    /// The name of a record that is about this id. Names sort as their ids do.
    pub(super) fn name(self) -> [u8; 16] {
        self.bits().to_be_bytes()
    }

    pub(super) fn of_name(name: &[u8]) -> Self {
        Self::of_bits(name.try_into().map_or(0, u128::from_be_bytes))
    }

    /// A shorter number that never falls as the id grows. Few ids share one, whether they are times in any unit or, as in
    /// `0-1`, a count.
    pub(super) fn key(self) -> u64 {
        const COUNTS: u64 = 1 << 40;
        const TIMES: u64 = 1 << 44;
        match self.ms {
            ..16 => self.ms << 36 | self.seq.min((1 << 36) - 1),
            ms @ ..TIMES => COUNTS + ms,
            ms => COUNTS + TIMES + (ms >> 20),
        }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_follow_the_order_of_ids_and_fit_their_bits() {
        let edges = [0, 1, 15, 16, 1 << 36, 1_700_000_000_000, (1 << 44) - 1, 1 << 44, 1 << 60, u64::MAX];
        let keys: Vec<_> = edges.iter().flat_map(|&ms| edges.map(|seq| StreamId { ms, seq }.key())).collect();
        assert!(keys.is_sorted() && keys.iter().all(|key| key >> StreamId::KEY_BITS == 0));
    }
}
