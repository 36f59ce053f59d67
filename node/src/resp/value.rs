//! Reads this server's own RESP2 replies back, to merge them or to answer over HTTP.

use ringcache_topology::resp::{self, Token};

/// A reply from another node, parsed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    Array(Vec<Value<'a>>),
}

/// Deeper than any reply that is read back.
const MAX_DEPTH: usize = 8;

impl<'a> Value<'a> {
    /// Takes one value off the front of `input`.
    pub fn read(input: &mut &'a [u8]) -> Option<Self> {
        Self::read_within(input, MAX_DEPTH)
    }

    pub fn of(mut input: &'a [u8]) -> Option<Self> {
        Self::read(&mut input)
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = *self { Some(number) } else { None }
    }

    /// The strings in an array.
    pub fn into_bulks(self) -> impl Iterator<Item = &'a [u8]> {
        let items = if let Self::Array(items) = self { items } else { Vec::new() };
        items.into_iter().filter_map(|item| if let Self::Bulk(bytes) = item { Some(bytes) } else { None })
    }

    fn read_within(input: &mut &'a [u8], depth: usize) -> Option<Self> {
        let (token, length) = resp::token(input).ok()??;
        *input = &input[length..];
        Some(match token {
            Token::Null => Self::Null,
            Token::Line(line) => Self::Status(line),
            Token::Error(line) => Self::Error(line),
            Token::Integer(number) => Self::Integer(number),
            Token::Bulk(length) => Self::Bulk(input.split_off(..length.checked_add(2)?)?.strip_suffix(b"\r\n")?),
            Token::List(count) | Token::Push(count) => {
                let depth = depth.checked_sub(1)?;
                Self::Array((0..count).map(|_| Self::read_within(input, depth)).collect::<Option<_>>()?)
            }
        })
    }
}

/// An integer by Redis's rules: no plus sign, no leading zeros, no spaces.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        &[digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}
