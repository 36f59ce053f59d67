//! Redis Cluster's hash slots.

use std::fmt;

use crc::{CRC_16_XMODEM, Crc, Table};

pub const SLOT_COUNT: usize = 16384;

static CRC16: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// One of the [`SLOT_COUNT`] buckets that keys hash to, and the unit in which shards own data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    #[inline]
    pub fn new(number: u16) -> Option<Self> {
        (usize::from(number) < SLOT_COUNT).then_some(Self(number))
    }

    /// The slot of a number of any size, such as a checksum.
    #[inline]
    pub fn wrapping(number: u16) -> Self {
        Self(number % SLOT_COUNT as u16)
    }

    /// CRC16 of the key, or of its hash tag if it has one.
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self::wrapping(CRC16.checksum(hash_tag(key).unwrap_or(key)))
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..SLOT_COUNT as u16).map(Self)
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What stands between the first `{` and the first `}` after it, unless that is nothing.
#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    may_have_brace(key).then_some(())?;
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let length = rest.iter().position(|&byte| byte == b'}')?;
    (length > 0).then(|| &rest[..length])
}

/// Most keys have no `{`, and this finds that out eight bytes at a time.
#[inline]
fn may_have_brace(key: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    let has_brace = |word: &[u8; 8]| {
        // A brace becomes a zero byte, which is the only kind that gains its top bit when one is taken from it.
        let word = u64::from_ne_bytes(*word) ^ (ONES * u64::from(b'{'));
        word.wrapping_sub(ONES) & !word & (ONES << 7) != 0
    };
    key.last_chunk().is_none_or(has_brace) || key.as_chunks().0.iter().any(has_brace)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_is_found_anywhere_in_a_key() {
        for (before, after) in (0..20).flat_map(|before| (0..20).map(move |after| (before, after))) {
            let key = [&vec![0xFB; before][..], b"{t}", &vec![b'z'; after]].concat();
            assert_eq!(Slot::of(&key), Slot::of(b"t"));
        }
    }

    #[test]
    fn matches_redis_cluster() {
        for (key, slot) in [("123456789", 0x31C3), ("foo", 12182), ("bar", 5061), ("", 0)] {
            assert_eq!(Slot::of(key.as_bytes()).number(), slot, "{key}");
        }
    }

    #[test]
    fn only_the_first_non_empty_braces_are_a_tag() {
        assert_eq!(Slot::of(b"{foo}.a"), Slot::of(b"foo"));
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a}b{"), None);
    }
}
