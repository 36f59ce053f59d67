//! Which members `HRANDFIELD`, `SRANDMEMBER`, `ZRANDMEMBER` and `SPOP` pick.

use super::{CommandError, Request, arguments::check_held};
use crate::chance::Chance;

/// The most members that a negative count may ask for. It alone is not bounded by the size of the collection.
const MAX_DRAWS: usize = 1 << 20;

/// The count that a command was given, and its option.
pub struct Sample {
    count: usize,
    repeats: bool,
    /// `WITHVALUES` or `WITHSCORES` was given.
    pub paired: bool,
}

impl Sample {
    /// `None` if the request has no count. `option` is the keyword that may follow one.
    pub fn parse(request: Request, option: Option<&[u8]>) -> Result<Option<Self>, CommandError> {
        let count = match request.words() {
            2 => return Ok(None),
            4.. if option.is_none() => return Err(CommandError::SYNTAX),
            _ => request.signed_count(2)?,
        };
        let paired = request.words() > 3;
        if paired && (request.words() > 4 || Some(request.keyword(3).as_bytes()) != option) {
            return Err(CommandError::SYNTAX);
        }
        if paired && count.abs() > i64::MAX / 2 {
            return Err(CommandError::fixed("ERR value is out of range"));
        }
        Ok(Some(Self { count: count.unsigned_abs() as usize, repeats: count < 0, paired }))
    }

    /// Places among `len` members.
    pub fn draw(&self, len: usize, chance: &Chance) -> Result<Vec<usize>, CommandError> {
        match self.count {
            count if len == 0 || !self.repeats => distinct(len, count, chance),
            count @ ..=MAX_DRAWS => Ok((0..count).map(|_| chance.below(len)).collect()),
            _ => Err(CommandError::new(format!("ERR value is out of range: at most {MAX_DRAWS} members can be drawn"))),
        }
    }
}

/// `count` different places among `len` members, or all of them in their order.
pub fn distinct(len: usize, count: usize, chance: &Chance) -> Result<Vec<usize>, CommandError> {
    check_held(len.min(count))?;
    Ok(if count >= len { (0..len).collect() } else { chance.distinct_below(len, count) })
}
