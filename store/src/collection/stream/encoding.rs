//! The values of a stream's records. Numbers are varints, and a word is its length and its bytes.
//!
//! ```text
//! block     count:u8  then for each entry  milliseconds before the block's id  seq  body:word
//! body      template:u8  then the values as words; or with template 0, each after its name
//! template  the names as words
//! ```
//!
//! This is part of the log's and the snapshots' formats, and must not change. Malformed bytes read as too few items.

use super::StreamId;
use crate::collection::record::Record;

#[inline]
pub fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn take_number(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

pub fn numbers<const N: usize>(numbers: [u64; N]) -> Vec<u8> {
    let mut out = Vec::with_capacity(64);
    numbers.into_iter().for_each(|number| put_number(&mut out, number));
    out
}

#[inline]
pub fn take_numbers<const N: usize>(input: &mut &[u8]) -> [u64; N] {
    std::array::from_fn(|_| take_number(input).unwrap_or(0))
}

pub fn put_word(out: &mut Vec<u8>, word: &[u8]) {
    put_number(out, word.len() as u64);
    out.extend_from_slice(word);
}

#[inline]
fn take_word<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::try_from(take_number(input)?).ok()?;
    input.split_off(..len)
}

#[inline]
pub fn words(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || take_word(&mut bytes))
}

/// A number that may be absent.
pub fn of_option(number: Option<u64>) -> u64 {
    number.map_or(0, |number| number.saturating_add(1))
}

pub fn to_option(number: u64) -> Option<u64> {
    number.checked_sub(1)
}

/// Some entries that follow one another. Its record is named after the last.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub last: StreamId,
    bytes: &'a [u8],
}

impl<'a> Block<'a> {
    pub fn of(record: Record<'a>) -> Self {
        Self { last: StreamId::of_name(record.name), bytes: record.value }
    }

    /// There must be from 1 to 255 entries, each an id and a body.
    pub fn encode(entries: &[(StreamId, &[u8])]) -> (StreamId, Vec<u8>) {
        let last = entries[entries.len() - 1].0;
        let mut out = Vec::with_capacity(1 + entries.iter().map(|(_, body)| body.len() + 8).sum::<usize>());
        out.push(entries.len() as u8);
        for (id, body) in entries {
            put_number(&mut out, last.ms.wrapping_sub(id.ms));
            put_number(&mut out, id.seq);
            put_word(&mut out, body);
        }
        (last, out)
    }

    pub fn len(self) -> u64 {
        self.bytes.first().map_or(0, |&count| count.into())
    }

    /// Those from this id on.
    #[inline]
    pub fn entries(self, from: StreamId) -> impl Iterator<Item = (StreamId, &'a [u8])> + Clone {
        let mut rest = self.bytes.get(1..).unwrap_or_default();
        let next = move || {
            let id = StreamId { ms: self.last.ms.wrapping_sub(take_number(&mut rest)?), seq: take_number(&mut rest)? };
            Some((id, take_word(&mut rest)?))
        };
        std::iter::from_fn(next).filter(move |&(id, _)| id >= from)
    }
}
