//! Replies that are made of the members of collections, and so must be kept within [`MAX_REPLY_BYTES`].

use ringcache_store::Kind;

use super::{CommandError, Group, Locked, Outcome, Request, score};
use crate::{
    limits::MAX_REPLY_BYTES,
    resp::{Protocol, Reply},
};

/// A marker, any 64-bit number and a line break.
const SHORT_ITEM_BYTES: usize = 24;

/// Writes the items of one reply, as far as the reply has room for them, and fails before they pass the limit.
pub struct Items<'r, 'a> {
    reply: &'r mut Reply<'a>,
    left_bytes: usize,
    digits: String,
}

impl Items<'_, '_> {
    /// Counts the next item, and returns whether the reply has room for it.
    #[inline]
    fn take(&mut self, bytes: usize) -> Result<bool, CommandError> {
        let Some(left_bytes) = self.left_bytes.checked_sub(bytes) else {
            if self.reply.is_cut_short() {
                // Or the request would run again and again, each time with too little room to get this far.
                self.reply.admits(MAX_REPLY_BYTES);
            }
            return Err(CommandError::REPLY_TOO_BIG);
        };
        self.left_bytes = left_bytes;
        Ok(self.reply.admits(bytes))
    }

    pub fn bulk(&mut self, bytes: &[u8]) -> Outcome {
        self.optional(Some(bytes))
    }

    #[inline]
    pub fn optional(&mut self, bytes: Option<&[u8]>) -> Outcome {
        if self.take(framed_bytes(bytes.map_or(0, <[u8]>::len)))? {
            self.reply.optional(bytes);
        }
        Ok(())
    }

    pub fn integer(&mut self, number: usize) -> Outcome {
        if self.take(digits_of(number) + ":\r\n".len())? {
            self.reply.integer(number);
        }
        Ok(())
    }

    /// For an item that is short whatever it says.
    fn short(&mut self, write: impl FnOnce(&mut Reply<'_>)) -> Outcome {
        if self.take(SHORT_ITEM_BYTES)? {
            write(self.reply);
        }
        Ok(())
    }

    pub fn number(&mut self, number: impl itoa::Integer) -> Outcome {
        self.short(|reply| _ = reply.integer(number))
    }

    pub fn array(&mut self, len: usize) -> Outcome {
        if self.take(digits_of(len) + "*\r\n".len())? {
            self.reply.array(len);
        }
        Ok(())
    }

    pub fn map(&mut self, pairs: usize) -> Outcome {
        self.short(|reply| _ = reply.map(pairs))
    }

    pub fn null_array(&mut self) -> Outcome {
        self.short(|reply| _ = reply.null_array())
    }

    /// A double in RESP3, and its digits in RESP2.
    pub fn double(&mut self, digits: &str) -> Outcome {
        if self.take(framed_bytes(digits.len()))? {
            self.reply.printed_double(digits);
        }
        Ok(())
    }

    pub fn score(&mut self, score: f64) -> Outcome {
        score::print(score, &mut self.digits);
        if self.take(framed_bytes(self.digits.len()))? {
            self.reply.printed_double(&self.digits);
        }
        Ok(())
    }

    /// A score that is a string in both protocols.
    pub fn score_as_bulk(&mut self, score: f64) -> Outcome {
        score::print(score, &mut self.digits);
        if self.take(framed_bytes(self.digits.len()))? {
            self.reply.bulk(&self.digits);
        }
        Ok(())
    }

    /// Goes before each pair of a list that [`Reply::pairs`] began.
    pub fn begin_pair(&mut self, nested: bool) -> Outcome {
        if nested && self.take("*2\r\n".len())? {
            self.reply.array(2);
        }
        Ok(())
    }
}

#[inline]
fn digits_of(number: usize) -> usize {
    number.checked_ilog10().unwrap_or(0) as usize + 1
}

/// What a bulk string of this length takes in a reply.
#[inline]
fn framed_bytes(len: usize) -> usize {
    len + digits_of(len) + "$\r\n\r\n".len()
}

/// The replies of a transaction that reads or pops from a large collection cannot be sized beforehand. This makes it
/// revocable, so that it can run again if they find no room, and returns whether it did.
pub(crate) fn begin_undo_if_large(txn: &mut Locked, requests: &[Request<'_>]) -> bool {
    // A rollback restores neither a watch, which is an internal command, nor a lease.
    let is_revocable = |request: &Request| !matches!(request.command.group, Group::Internal | Group::Lease);
    let gives_members = |request: &&Request| request.command.may_run_again_for_room();
    let mut keys = requests.iter().filter(gives_members).flat_map(|request| request.keys());
    let begins = requests.iter().all(is_revocable)
        && keys.any(|key| txn.peek(key).is_some_and(|entry| entry.kind() != Kind::String && !entry.is_packed()));
    if begins {
        txn.begin_undo();
    }
    begins
}

impl<'a> Reply<'a> {
    /// Call it once for each reply.
    pub(super) fn items(&mut self) -> Items<'_, 'a> {
        Items { reply: self, left_bytes: MAX_REPLY_BYTES, digits: String::new() }
    }

    pub(super) fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    fn printed_double(&mut self, digits: &str) -> &mut Self {
        if self.is_resp3() { self.raw(b",").raw(digits.as_bytes()).raw(b"\r\n") } else { self.bulk(digits) }
    }

    /// A double in RESP3 and its digits in RESP2, or null.
    pub(super) fn score(&mut self, score: Option<f64>) -> &mut Self {
        let Some(score) = score else { return self.null() };
        let mut digits = String::new();
        score::print(score, &mut digits);
        self.printed_double(&digits)
    }

    /// The items of an array or a set that has been begun.
    pub(super) fn members<'m>(&mut self, members: impl IntoIterator<Item = &'m [u8]>) -> Outcome {
        let mut items = self.items();
        members.into_iter().try_for_each(|member| items.bulk(member))
    }

    /// Begins a list of pairs, which are each an array of two or else follow one another.
    pub(super) fn pairs(&mut self, count: usize, nested: bool) -> Items<'_, 'a> {
        self.array(if nested { count } else { count * 2 }).items()
    }

    /// A whole array of `count` members with their scores.
    pub(super) fn scored_pairs<'m>(
        &mut self,
        count: usize,
        mut members: impl Iterator<Item = (&'m [u8], f64)>,
        nested: bool,
    ) -> Outcome {
        let mut items = self.pairs(count, nested);
        members.try_for_each(|(member, score)| {
            items.begin_pair(nested)?;
            items.bulk(member).and_then(|()| items.score(score))
        })
    }

    /// A whole array of `count` members, in the form that `WITHSCORES` chooses.
    pub(super) fn ranked<'m>(
        &mut self,
        count: usize,
        members: impl Iterator<Item = (&'m [u8], f64)>,
        with_scores: bool,
    ) -> Outcome {
        match with_scores {
            true => self.scored_pairs(count, members, self.is_resp3()),
            false => self.array(count).members(members.map(|(member, _)| member)),
        }
    }
}
