//! What memcached's clients keep beside a string. A string that none of them has used has no tag, and pays nothing.
//!
//! ```text
//! cas:u64  flags:u32  marks:u8       the marks are the freshness, and in the top bit whether the item has been fetched
//! ```

pub(crate) const TAG_BYTES: usize = 13;
const FETCHED: u8 = 0x80;
/// A CAS id is the time in milliseconds, followed by this many bits. That fits a signed 64-bit number until 2109.
const SEQUENCE_BITS: u32 = 21;
/// An id from further ahead than this was chosen by a client, and not by another node's clock.
const MAX_CLOCK_SKEW_MS: u64 = 24 * 3600 * 1000;

/// A string's client flags and CAS id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    pub flags: u32,
    /// Zero after a write that gave the string no new id. It gets one when a client asks for it.
    pub cas: u64,
    pub freshness: Freshness,
}

/// Whether somebody should compute the value. The numbers are part of the log's and the snapshots' formats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Freshness {
    #[default]
    Fresh = 0,
    /// It has been invalidated, and may be served until there is a new one.
    Stale = 1,
    /// It is empty, and stands in for a value that is being computed.
    Placeholder = 2,
}

impl Freshness {
    /// In the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Fresh, Self::Stale, Self::Placeholder];
}

impl Tag {
    /// What is left of it when a part of the string is changed, or the string is copied to another key.
    pub(crate) fn after_write(self) -> Self {
        Self { flags: self.flags, ..Self::default() }
    }

    #[inline]
    pub(crate) fn encode(self) -> [u8; TAG_BYTES] {
        let mut bytes = [self.freshness as u8; TAG_BYTES];
        bytes[..8].copy_from_slice(&self.cas.to_ne_bytes());
        bytes[8..12].copy_from_slice(&self.flags.to_ne_bytes());
        bytes
    }

    #[inline]
    pub(crate) fn decode(&[cas @ .., a, b, c, d, marks]: &[u8; TAG_BYTES]) -> Self {
        let freshness = Freshness::ALL[usize::from(marks & !FETCHED)];
        Self { flags: u32::from_ne_bytes([a, b, c, d]), cas: u64::from_ne_bytes(cas), freshness }
    }
}

#[inline]
pub(crate) fn is_fetched(encoded: &[u8; TAG_BYTES]) -> bool {
    encoded[TAG_BYTES - 1] & FETCHED != 0
}

pub(crate) fn mark_fetched(encoded: &mut [u8; TAG_BYTES]) {
    encoded[TAG_BYTES - 1] |= FETCHED;
}

/// Gives out the CAS ids of one stripe. A key has the same stripe in every store, so its ids grow through failovers and
/// moves, even to a node whose clock is behind.
pub(crate) struct CasIds {
    last: u64,
    /// Each store begins a millisecond at a number of its own, so it does not repeat an id that it never heard of.
    first_of_millisecond: u64,
    last_short: u32,
}

impl CasIds {
    pub fn new(seed: u64) -> Self {
        Self { last: 0, first_of_millisecond: seed % (1 << (SEQUENCE_BITS - 1)), last_short: (seed >> 33) as u32 }
    }

    #[inline]
    pub fn next(&mut self, now_ms: u64) -> u64 {
        self.last = (self.last + 1).max(now_ms << SEQUENCE_BITS | self.first_of_millisecond);
        self.last
    }

    /// An id of 32 bits, which leave no room for the time. Each store counts from a random number of its own.
    #[inline]
    pub fn next_short(&mut self) -> u32 {
        self.last_short = self.last_short.checked_add(1).unwrap_or(1);
        self.last_short
    }

    /// Takes note of an id that another store has given out.
    #[inline]
    pub fn note(&mut self, id: u64, now_ms: u64) {
        if id >> SEQUENCE_BITS <= now_ms + MAX_CLOCK_SKEW_MS {
            self.last = self.last.max(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_grow_on_a_node_whose_clock_is_behind() {
        let (mut old, mut new, now_ms) = (CasIds::new(900), CasIds::new(7), 1_800_000_000_000);
        let last = old.next(now_ms);
        new.note(last, now_ms - 60_000);
        new.note(u64::MAX, now_ms - 60_000);
        assert_eq!([new.next(now_ms - 60_000), new.next(now_ms - 59_000)], [last + 1, last + 2]);
        assert!(i64::try_from(new.next(4_102_444_800_000)).is_ok());
    }

    #[test]
    fn a_short_id_is_never_zero() {
        let mut ids = CasIds { last_short: u32::MAX - 1, ..CasIds::new(0) };
        assert_eq!([ids.next_short(), ids.next_short()], [u32::MAX, 1]);
    }
}
