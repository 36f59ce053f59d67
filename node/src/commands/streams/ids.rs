//! The ways in which a request can give an entry's id.

use ringcache_store::StreamId;

use crate::commands::CommandError;

const INVALID: CommandError = CommandError::fixed("ERR Invalid stream ID specified as stream command argument");

fn number(digits: &[u8]) -> Result<u64, CommandError> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}

fn parse(word: &[u8], missing_seq: u64) -> Result<StreamId, CommandError> {
    Ok(match memchr::memchr(b'-', word) {
        Some(dash) => StreamId { ms: number(&word[..dash])?, seq: number(&word[dash + 1..])? },
        None => StreamId { ms: number(word)?, seq: missing_seq },
    })
}

/// Milliseconds, and a sequence number that is 0 if it is left out.
pub fn exact(word: &[u8]) -> Result<StreamId, CommandError> {
    parse(word, 0)
}

/// The same, or `-` for the lowest and `+` for the highest.
pub fn or_extreme(word: &[u8], missing_seq: u64) -> Result<StreamId, CommandError> {
    match word {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => parse(word, missing_seq),
    }
}

/// The first id of a range. After `(`, the one that is named is left out.
pub fn start(word: &[u8]) -> Result<StreamId, CommandError> {
    match word {
        [b'(', id @ ..] => exact(id)?.next().ok_or(CommandError::fixed("ERR invalid start ID for the interval")),
        _ => or_extreme(word, 0),
    }
}

/// The last id of a range.
pub fn end(word: &[u8]) -> Result<StreamId, CommandError> {
    match word {
        [b'(', id @ ..] => {
            parse(id, u64::MAX)?.previous().ok_or(CommandError::fixed("ERR invalid end ID for the interval"))
        }
        _ => or_extreme(word, u64::MAX),
    }
}

/// What `XADD` is told of its entry's id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    Any,
    InMillisecond(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(word: &[u8]) -> Result<Self, CommandError> {
        match word {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] => number(ms).map(Self::InMillisecond),
            _ => exact(word).map(Self::Exactly),
        }
    }

    /// The id for a stream whose last is this. It follows that even if the clock is behind, as a new primary's may be.
    pub fn after(self, last: StreamId, now_ms: u64) -> Result<StreamId, CommandError> {
        let exhausted = "ERR The stream has exhausted the last possible ID, unable to add more items";
        let next = last.next().ok_or(CommandError::fixed(exhausted))?;
        let id = match self {
            Self::Any => next.max(StreamId { ms: now_ms, seq: 0 }),
            Self::InMillisecond(ms) if ms == next.ms => next,
            Self::InMillisecond(ms) => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        };
        let too_small = "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        if id > last { Ok(id) } else { Err(CommandError::fixed(too_small)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_keep_growing_when_the_clock_is_behind() {
        let after = |ms, seq, now_ms| NewId::Any.after(StreamId { ms, seq }, now_ms).ok().map(|id| id.to_string());
        assert_eq!(after(5000, 7, 1000).as_deref(), Some("5000-8"));
        assert_eq!(after(5000, u64::MAX, 1000).as_deref(), Some("5001-0"));
        assert_eq!(after(5000, 7, 6000).as_deref(), Some("6000-0"));
        assert_eq!(after(u64::MAX, u64::MAX, 1000), None);
    }
}
