//! Writes that depend on what a string holds: `DELEX`, `DELIFEQ`, and the `IF` options of `SET`.

use ringcache_store::{Entry, Kind};

use super::{CommandError, Context, Outcome, Request, strings};

const DIGEST_DIGITS: usize = 16;

fn digest_of(value: &[u8]) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(value))
}

/// One of `IFEQ`, `IFNE`, `IFDEQ` and `IFDNE`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Comparison {
    is_of_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    const EQUAL: Self = Self { is_of_digest: false, wants_equal: true };

    pub fn of_option(keyword: &[u8]) -> Option<Self> {
        let is_one = matches!(keyword, b"IFEQ" | b"IFNE" | b"IFDEQ" | b"IFDNE");
        is_one.then(|| Self { is_of_digest: keyword[2] == b'D', wants_equal: keyword.ends_with(b"EQ") })
    }

    /// A missing key equals nothing.
    pub fn holds(self, entry: Option<Entry<'_>>, operand: &[u8]) -> Result<bool, CommandError> {
        let Some(value) = entry.map(Entry::string).transpose()? else { return Ok(!self.wants_equal) };
        let is_equal = match self.is_of_digest {
            true if operand.len() != DIGEST_DIGITS => {
                return Err(CommandError::fixed("ERR must be exactly 16 hexadecimal characters"));
            }
            true => operand.eq_ignore_ascii_case(digest_of(&value).as_bytes()),
            false => *value == *operand,
        };
        Ok(is_equal == self.wants_equal)
    }
}

pub fn digest(cx: &mut Context, request: Request) -> Outcome {
    let digest = strings::read(cx.txn, request.key(1))?.map(|value| digest_of(&value));
    cx.reply.optional(digest.as_deref().map(str::as_bytes));
    Ok(())
}

pub fn delifeq(cx: &mut Context, request: Request) -> Outcome {
    let deleted = Comparison::EQUAL.holds(cx.txn.peek(request.key(1)), request.arg(2))? && cx.delete(request.key(1));
    cx.reply.flag(deleted);
    Ok(())
}

pub fn delex(cx: &mut Context, request: Request) -> Outcome {
    let allowed = match (request.words(), cx.txn.peek(request.key(1))) {
        (2, _) | (4, None) => true,
        (4, Some(entry)) if entry.kind() != Kind::String => {
            return Err(CommandError::fixed("ERR Key should be of string type if conditions are specified"));
        }
        (4, entry) => Comparison::of_option(request.keyword(2).as_bytes())
            .ok_or(CommandError::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?
            .holds(entry, request.arg(3))?,
        _ => return Err(CommandError::arity(request.command.name)),
    };
    let deleted = allowed && cx.delete(request.key(1));
    cx.reply.flag(deleted);
    Ok(())
}
