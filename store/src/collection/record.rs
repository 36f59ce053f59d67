//! One member of a collection as bytes. Packed entries, the leaves of trees and effects all hold runs of these.
//!
//! ```text
//! name length × 4 + flags:varint  [value length:varint]  [number:u64]  name  value
//! ```
//!
//! | Kind       | Name    | Value | Number                         |
//! |------------|---------|-------|--------------------------------|
//! | hash       | field   | value | its deadline, if it has one    |
//! | set        | member  |       |                                |
//! | sorted set | member  |       | its score, in bits that sort   |
//! | list       | element |       | a label that gives it its turn |
//! | stream     | see [the layout](super::stream) | | |
//!
//! The number is big-endian. This encoding is part of the log's and the snapshots' formats, and must not change.

use std::{
    hash::{BuildHasher, Hasher},
    ops::Range,
};

/// The number of a record that has none. As a deadline it reads "never".
pub(crate) const NO_NUMBER: u64 = u64::MAX;

const HAS_NUMBER: usize = 1;
const HAS_VALUE: usize = 2;
const FLAG_BITS: u32 = 2;
const MAX_VARINT_BYTES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub number: u64,
}

impl<'a> Record<'a> {
    pub fn named(name: &'a [u8]) -> Self {
        Self::numbered(name, NO_NUMBER)
    }

    pub fn numbered(name: &'a [u8], number: u64) -> Self {
        Self { name, value: &[], number }
    }

    /// Takes a record off the front. `None` at the end, and where the bytes are malformed.
    #[inline(always)]
    pub fn take(input: &mut &'a [u8]) -> Option<Self> {
        let head = take_varint(input)?;
        let value_bytes = if head & HAS_VALUE == 0 { 0 } else { take_varint(input)? };
        let mut number = NO_NUMBER;
        if head & HAS_NUMBER != 0 {
            let (bytes, rest) = input.split_first_chunk()?;
            (number, *input) = (u64::from_be_bytes(*bytes), rest);
        }
        let (name, rest) = input.split_at_checked(head >> FLAG_BITS)?;
        let (value, rest) = rest.split_at_checked(value_bytes)?;
        *input = rest;
        Some(Self { name, value, number })
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        out.reserve(self.name.len() + self.value.len() + 2 * MAX_VARINT_BYTES + size_of::<u64>());
        let (has_value, has_number) = (!self.value.is_empty(), self.number != NO_NUMBER);
        let flags = usize::from(has_value) * HAS_VALUE + usize::from(has_number) * HAS_NUMBER;
        put_varint(out, self.name.len() << FLAG_BITS | flags);
        if has_value {
            put_varint(out, self.value.len());
        }
        if has_number {
            out.extend_from_slice(&self.number.to_be_bytes());
        }
        out.extend_from_slice(self.name);
        out.extend_from_slice(self.value);
    }

    pub fn encoded(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.encode(&mut bytes);
        bytes
    }
}

#[inline]
pub(crate) fn records(mut bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || Record::take(&mut bytes))
}

/// Where the record of this name is, and its number. Without one, the place is empty and at the end.
#[inline]
pub(crate) fn place_of(name: &[u8], bytes: &[u8]) -> (Range<usize>, Option<u64>) {
    let (mut rest, mut start) = (bytes, 0);
    while let Some(record) = Record::take(&mut rest) {
        let end = bytes.len() - rest.len();
        if record.name == name {
            return (start..end, Some(record.number));
        }
        start = end;
    }
    (start..start, None)
}

/// The bytes that the first `count` records take.
pub(crate) fn bytes_of_first(count: usize, bytes: &[u8]) -> usize {
    let mut rest = bytes;
    for _ in 0..count {
        Record::take(&mut rest);
    }
    bytes.len() - rest.len()
}

#[inline(always)]
fn take_varint(input: &mut &[u8]) -> Option<usize> {
    let (mut number, mut shift) = (0u64, 0);
    while shift < 7 * MAX_VARINT_BYTES {
        let (&byte, rest) = input.split_first()?;
        *input = rest;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return usize::try_from(number).ok();
        }
        shift += 7;
    }
    None
}

#[inline]
fn put_varint(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// How a run of records is sorted: by a key, and by name where keys are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Hashed,
    Numbered,
}

impl Order {
    #[inline(always)]
    pub fn key(self, record: Record<'_>) -> u64 {
        match self {
            Self::Hashed => hash_of(record.name),
            Self::Numbered => record.number,
        }
    }
}

/// It is also a scan's cursor. So it has 52 bits, which a JavaScript number can hold, and a fixed seed, which keeps it
/// valid on another node. Names that are made to collide stay cheap to find, since a tree orders them by name.
#[inline]
pub(crate) fn hash_of(name: &[u8]) -> u64 {
    let mut hasher = foldhash::quality::FixedState::with_seed(0).build_hasher();
    hasher.write(name);
    hasher.finish() >> 12
}

const SIGN: u64 = 1 << 63;

/// Bits that sort as the scores do. Both zeros get the same.
pub(crate) fn number_of_score(score: f64) -> u64 {
    let bits = if score == 0.0 || score.is_nan() { 0 } else { score.to_bits() };
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

pub(crate) fn score_of_number(number: u64) -> f64 {
    f64::from_bits(if number & SIGN == 0 { !number } else { number & !SIGN })
}
