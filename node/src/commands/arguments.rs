//! Arguments that the commands of several kinds share.

use std::ops::Range;

use ringcache_store::Key;

use super::{CommandError, Outcome, Request};
use crate::limits::MAX_HELD_MEMBERS;

impl<'a> Request<'a> {
    /// An integer of at least `least`. Anything else gets the one error.
    pub(super) fn at_least(self, index: usize, least: usize, error: &'static str) -> Result<usize, CommandError> {
        let number = self.integer(index).ok().and_then(|number| usize::try_from(number).ok());
        number.filter(|&number| number >= least).ok_or(CommandError::fixed(error))
    }

    /// How many members to pop, if the request says.
    pub(super) fn pop_count(self) -> Result<Option<usize>, CommandError> {
        (self.words() > 2).then(|| self.at_least(2, 0, "ERR value is out of range, must be positive")).transpose()
    }

    /// An integer whose sign gives a direction, so that it must have an opposite.
    pub(super) fn signed_count(self, index: usize) -> Result<i64, CommandError> {
        Some(self.integer(index)?).filter(|&count| count != i64::MIN).ok_or(CommandError::fixed(
            "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ))
    }

    /// Whether a word is the second of two keywords. It must be one of them.
    pub(crate) fn either(self, index: usize, [no, yes]: [&[u8]; 2]) -> Result<bool, CommandError> {
        match self.keyword(index).as_bytes() {
            word if word == no || word == yes => Ok(word == yes),
            _ => Err(CommandError::SYNTAX),
        }
    }
}

/// For a command that is about to keep a note of this many members while it works.
pub fn check_held(members: usize) -> Outcome {
    if members > MAX_HELD_MEMBERS {
        return Err(CommandError::new(format!("ERR the command would work on more than {MAX_HELD_MEMBERS} members")));
    }
    Ok(())
}

/// The places from `first` to `last` among `len` members. A negative one counts from the end.
pub fn index_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = resolve(last).saturating_add(1).clamp(0, len as i64);
    resolve(first).clamp(0, end) as usize..end as usize
}

/// The first or the last `count` of some places.
pub fn end_of(places: Range<usize>, count: usize, back: bool) -> Range<usize> {
    let count = count.min(places.len());
    if back { places.end - count..places.end } else { places.start..places.start + count }
}

/// The items in their order, or against it.
pub fn directed<I: DoubleEndedIterator>(mut items: I, reversed: bool) -> impl Iterator<Item = I::Item> {
    std::iter::from_fn(move || if reversed { items.next_back() } else { items.next() })
}

/// What `LMPOP` and `ZMPOP` ask for.
pub struct MultiplePop<'a> {
    pub keys: Vec<Key<'a>>,
    pub back: bool,
    pub count: usize,
}

impl<'a> MultiplePop<'a> {
    /// `ends` are the command's words for the front and the back.
    pub fn parse(request: Request<'a>, ends: [&[u8]; 2]) -> Result<Self, CommandError> {
        let count_at = 1 + usize::from(request.command.may_block);
        let end_at = request.at_least(count_at, 1, "ERR numkeys should be greater than 0")? + count_at + 1;
        if end_at >= request.words() {
            return Err(CommandError::SYNTAX);
        }
        let (back, mut count) = (request.either(end_at, ends)?, None);
        for at in (end_at + 1..request.words()).step_by(2) {
            if count.is_some() || request.keyword(at).as_bytes() != b"COUNT" || at + 1 == request.words() {
                return Err(CommandError::SYNTAX);
            }
            count = Some(request.at_least(at + 1, 1, "ERR count should be greater than 0")?);
        }
        request.check_pop_timeout()?;
        Ok(Self { keys: request.keys().collect(), back, count: count.unwrap_or(1) })
    }
}

#[cfg(test)]
mod tests {
    use super::index_range;

    #[test]
    fn indices_past_32_bits_are_not_cut_short() {
        assert_eq!(index_range(1 << 32, (1 << 32) + 1, 3), 3..3);
        assert_eq!(index_range(1, 1 << 32, 3), 1..3);
        assert_eq!(index_range(i64::MIN, i64::MAX, 3), 0..3);
        assert_eq!(index_range(0, -(1 << 32) - 1, 3), 0..0);
        assert_eq!(index_range(-2, -1, 1 << 33), (1 << 33) - 2..1 << 33);
    }
}
