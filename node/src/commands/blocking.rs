//! What a blocking command waits for, and the internal commands with which its client stands in [line](crate::state::Lines).
//!
//! The commands' own handlers never wait. They answer as in a transaction, with a null if they find nothing.

use ringcache_store::{Key, List, SortedSet, Stream};

use super::{
    CommandError, Context, Group, KeyUse, Keys, Outcome, Request, score,
    streams::reading::{Reading, position},
};
use crate::state::{Awaited, Crowded, Ticket, Unblocked};

/// With a key, a ticket and a [`Wish`]. It answers 1 if it is the client's turn. Otherwise it answers 0, or for a reader of
/// a stream outside any group, the id that it is waiting behind.
pub const JOIN: &str = "ring.line.join";
/// With the same arguments.
pub const LEAVE: &str = "ring.line.leave";
/// With the ids of some of the receiving node's clients.
pub const WAKE: &str = "ring.line.wake";
/// With the arguments of `CLIENT UNBLOCK`.
pub const UNBLOCK: &str = "ring.line.unblock";

const MALFORMED: CommandError = CommandError::fixed("ERR the request to stand in line is malformed");
const CROWDED: CommandError = CommandError::fixed("OOM the clients that are blocked on this shard take 32 MiB already");

/// What a client waits for at one key, as two words: a kind, and a stream's id or group.
#[derive(Clone, Copy)]
pub struct Wish<'a> {
    /// Where the key is in the request, and where its id is if it has one.
    pub key_at: usize,
    pub id_at: Option<usize>,
    pub words: [&'a [u8]; 2],
}

impl<'a> Request<'a> {
    /// How long it waits if it finds nothing, where zero is for ever. `None` if it does not wait, or is wrong.
    #[inline]
    pub fn block_ms(self) -> Option<u64> {
        match self.command.group {
            _ if !self.command.may_block => None,
            Group::Stream => Reading::parse(self).ok()?.block_ms,
            _ => self.pop_timeout_ms().ok(),
        }
    }

    /// A blocking pop has its timeout, in seconds, before its count of keys or else at its end.
    pub(crate) fn pop_timeout_ms(self) -> Result<u64, CommandError> {
        let word = self.arg(if matches!(self.command.keys, Keys::Counted { .. }) { 1 } else { self.words() - 1 });
        let seconds = score::parse(word).ok_or(CommandError::fixed("ERR timeout is not a float or out of range"))?;
        match (seconds * 1000.0).ceil() {
            ms if ms >= i64::MAX as f64 => Err(CommandError::fixed("ERR timeout is out of range")),
            ms if ms < 0.0 => Err(CommandError::NEGATIVE_TIMEOUT),
            ms => Ok(ms as u64),
        }
    }

    /// Refuses a blocking pop whose timeout is wrong.
    pub(crate) fn check_pop_timeout(self) -> Outcome {
        if self.command.may_block { self.pop_timeout_ms().map(drop) } else { Ok(()) }
    }

    /// For a request that blocks.
    pub fn wishes(self) -> Vec<Wish<'a>> {
        let reading = (self.command.group == Group::Stream).then(|| Reading::parse(self).ok()).flatten();
        let wish = |key_at: usize| {
            let (id_at, words): (_, [&[u8]; 2]) =
                match (reading.as_ref().map(|it| (it.group(), it.streams)), self.command.group) {
                    (Some((Some(group), _)), _) => (None, [b"group", group]),
                    (Some((None, streams)), _) => (Some(key_at + streams), [b"entry", self.arg(key_at + streams)]),
                    (None, Group::List) => (None, [b"element", b""]),
                    (None, _) => (None, [b"member", b""]),
                };
            Wish { key_at, id_at, words }
        };
        let sources = if self.command.key_use == KeyUse::MoveElement { 1 } else { usize::MAX };
        self.key_positions().take(sources).map(wish).collect()
    }
}

/// What a key has for a client in line.
struct Finding<'a> {
    line: (Key<'a>, Awaited),
    ticket: Ticket,
    is_there: bool,
    behind: Option<String>,
}

/// A key of another kind has nothing, except for a group's reader, which is then to get its error.
fn look<'a>(cx: &mut Context, request: Request<'a>) -> Result<Finding<'a>, CommandError> {
    let (key, ticket, detail) = (request.key(1), Ticket::decode(request.arg(2)).ok_or(MALFORMED)?, request.arg(4));
    let mut behind = None;
    let (awaited, is_there) = match request.arg(3) {
        b"element" => (Awaited::Element, matches!(cx.txn.inspect::<List>(key), Ok(Some(_)))),
        b"member" => (Awaited::Member, matches!(cx.txn.inspect::<SortedSet>(key), Ok(Some(_)))),
        b"entry" => {
            let stream = cx.txn.inspect::<Stream>(key).ok().flatten();
            let after = position(stream.as_ref(), detail)?;
            behind = Some(after.to_string());
            (Awaited::Entry, stream.is_some_and(|stream| stream.top_id() > Some(after)))
        }
        b"group" => {
            let stream = cx.txn.inspect::<Stream>(key).ok().flatten();
            let has_more = stream.and_then(|stream| Some(stream.top_id() > Some(stream.group(detail)?.last_id)));
            (Awaited::EntryForGroup(detail.into()), has_more.unwrap_or(true))
        }
        _ => return Err(MALFORMED),
    };
    cx.node.sleepers().note_answer(ticket);
    Ok(Finding { line: (key, awaited), ticket, is_there, behind })
}

pub fn join(cx: &mut Context, request: Request) -> Outcome {
    let Finding { line, ticket, is_there, behind } = look(cx, request)?;
    let has_turn = cx.node.lines().join(cx.node.sleepers(), line, ticket, is_there, cx.clock_ms);
    match (has_turn.map_err(|Crowded| CROWDED)?, behind) {
        (false, Some(id)) => cx.reply.bulk(id.as_bytes()),
        (has_turn, _) => cx.reply.flag(has_turn),
    };
    Ok(())
}

pub fn leave(cx: &mut Context, request: Request) -> Outcome {
    let Finding { line, ticket, is_there, .. } = look(cx, request)?;
    cx.node.lines().leave(cx.node.sleepers(), line, ticket, is_there);
    cx.reply.ok();
    Ok(())
}

pub fn wake(cx: &mut Context, request: Request) -> Outcome {
    request.arg(1).as_chunks().0.iter().for_each(|&client| cx.node.sleepers().wake(u64::from_le_bytes(client)));
    cx.reply.ok();
    Ok(())
}

/// The client that a request to unblock names from its word `at` on, and how it is to be told.
pub fn whom_to_unblock(request: Request, at: usize) -> Result<(u64, Unblocked), CommandError> {
    let wrong = |_| CommandError::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
    let with_error = request.words() > at + 1 && request.either(at + 1, [b"TIMEOUT", b"ERROR"]).map_err(wrong)?;
    Ok((request.integer(at)?.cast_unsigned(), if with_error { Unblocked::WithError } else { Unblocked::AsByTimeout }))
}

pub fn unblock(cx: &mut Context, request: Request) -> Outcome {
    let (client, how) = whom_to_unblock(request, 1)?;
    cx.reply.flag(cx.node.sleepers().unblock(client, how));
    Ok(())
}
